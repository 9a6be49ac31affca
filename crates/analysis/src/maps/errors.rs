//! The covariance of the blocks' errors, from the correlation of the pixels'.

use std::collections::HashMap;

use assimilo_model::{Sparse, sparse};

use super::blocks::Averages;
use super::plane::{Place, Plane, Square, distance};

/// A block's pixels that lie within this share of the range are taken for one point. That bounds
/// the pairs, and raises a block's variance by a few hundredths at most.
const ONE_POINT: f64 = 1.0 / 9.0;

/// The spherical model, which is exactly 0 beyond its range, beside a share that is independent.
#[derive(Clone, Copy, Debug)]
pub(super) struct Correlation {
    pub range: f64,
    pub nugget: f64,
}

impl Correlation {
    pub fn with_range(range: f64) -> Self {
        Self { range, nugget: if range > 0.0 { 0.0 } else { 1.0 } }
    }

    /// Between two pixels, and so without the nugget.
    pub fn at(self, distance: f64) -> f64 {
        let h = distance / self.range;
        if h < 1.0 { (1.0 - self.nugget) * (1.0 - 1.5 * h + 0.5 * h * h * h) } else { 0.0 }
    }
}

struct Point {
    block: usize,
    place: Place,
    /// The standard deviation that it gives the block's mean.
    share: f64,
}

/// Ordered by block.
fn points(plane: &Plane, averages: &Averages, std: &[f64], side: f64) -> Vec<Point> {
    let square = |pixel: usize| plane.square(plane.places[pixel], side);
    let mut all = Vec::from_iter(averages.used().map(|(at, block)| (block, square(at), at)));
    all.sort_unstable();
    let point = |same: &[(usize, Square, usize)]| {
        let pixels = || same.iter().map(|own| own.2);
        let mean = |axis: usize| {
            pixels().map(|pixel| plane.places[pixel][axis]).sum::<f64>() / same.len() as f64
        };
        let share = pixels().map(|pixel| averages.weights[pixel] * std[pixel]).sum();
        Point { block: same[0].0, place: [0, 1].map(mean), share }
    };
    all.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)).map(point).collect()
}

/// A R A^T, where A takes the blocks' means and R is the covariance of the pixels' errors.
pub(super) fn covariance(
    plane: &Plane,
    averages: &Averages,
    std: &[f64],
    correlation: Correlation,
) -> Sparse {
    let (count, Correlation { range, nugget }) = (averages.count(), correlation);
    let mut independent = vec![0.0; count];
    for (pixel, block) in averages.used() {
        independent[block] += nugget * (averages.weights[pixel] * std[pixel]).powi(2);
    }
    let points =
        if range > 0.0 { points(plane, averages, std, ONE_POINT * range) } else { Vec::new() };
    let mut squares = HashMap::<Square, Vec<&Point>>::new();
    for point in &points {
        squares.entry(plane.square(point.place, range)).or_default().push(point);
    }
    let (mut rest, mut sums) = (&points[..], vec![0.0; count]);
    // The diagonal is halved, since the transpose is added.
    let lower = sparse::from_rows((count, count), |block, out| {
        let own = rest.partition_point(|point| point.block == block);
        for point in rest.split_off(..own).expect("within the points") {
            let [i, j] = plane.square(point.place, range);
            let around = (0..9).filter_map(|at| squares.get(&[i + at % 3 - 1, j + at / 3 - 1]));
            for other in around.flatten().filter(|other| other.block <= block) {
                let shared = correlation.at(distance(point.place, other.place));
                sums[other.block] += point.share * other.share * shared;
            }
        }
        out.push((block, 0.5 * (sums[block] + independent[block])));
        out.extend(sums[..block].iter().copied().enumerate().filter(|entry| entry.1 != 0.0));
        sums[..=block].fill(0.0);
    });
    &lower + &lower.transpose_view().to_csr()
}
