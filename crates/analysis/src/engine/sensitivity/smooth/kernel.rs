//! Each window's F^T F, as the evidence needs it: summed under the windows' variances, and
//! measured against the fit.
//!
//! The variances take a dozen steps. A wide window's matrix is therefore worked out once, and each
//! step then costs its entries and not the window's features times as many.

use assimilo_numeric::{dense, single, vectorized};
use ndarray::{Array2, ArrayView2, Axis, s};

use super::design::Design;

/// A window is wide if it has a feature for every so many runs.
const RUNS_A_FEATURE: usize = 8;

/// Triangles are padded to whole vectors of any processor.
const PADDING: usize = 16;

pub(super) struct Kernel {
    pub runs: usize,
    /// How many of the runs are members. Any others are their steps.
    pub members: usize,
    /// The wide windows, and the lower triangle of each one's matrix.
    wide: Vec<usize>,
    triangles: Array2<f32>,
    /// The other windows' features, and the window of each.
    features: Array2<f32>,
    owners: Vec<usize>,
}

impl Kernel {
    pub fn new(design: &Design) -> Self {
        let (runs, windows) = (design.runs.ncols(), &design.windows);
        let (wide, narrow): (Vec<usize>, Vec<usize>) =
            (0..windows.len()).partition(|&at| RUNS_A_FEATURE * windows[at].len() >= runs);
        let mut triangles = Array2::zeros((wide.len(), triangle_length(runs)));
        let mut square = Array2::zeros((runs, runs));
        for (&at, triangle) in wide.iter().zip(triangles.rows_mut()) {
            let own = design.runs.slice(s![windows[at].clone(), ..]);
            dense::multiply_into(square.view_mut(), own.t(), own);
            let mut rest = triangle.into_slice().expect("rows are contiguous");
            for run in 0..runs {
                let row = rest.split_off_mut(..=run).expect("room for the triangle");
                row.copy_from_slice(&single::row(&square, run)[..=run]);
            }
        }
        let rows = narrow.iter().flat_map(|&at| windows[at].clone().map(move |row| (row, at)));
        let (rows, owners): (Vec<usize>, Vec<usize>) = rows.unzip();
        let features = design.runs.select(Axis(0), &rows);
        Self { runs, members: design.members, wide, triangles, features, owners }
    }

    /// The sum of the windows' matrices times their `variances`. Only its lower triangle is right.
    pub fn sum(&self, variances: &[f64]) -> Array2<f64> {
        let mut weighted = self.features.clone();
        for (mut row, &window) in weighted.rows_mut().into_iter().zip(&self.owners) {
            row *= variances[window] as f32;
        }
        let mut sum = dense::product(weighted.t(), self.features.view()).mapv(f64::from);
        let weights = Vec::from_iter(self.wide.iter().map(|&at| variances[at] as f32));
        let mut triangle = vec![0.0; self.triangles.ncols()];
        single::combine(self.triangles.as_slice().expect("contiguous"), &weights, &mut triangle);
        for (run, row) in sum.rows_mut().into_iter().enumerate() {
            let own = triangle[run * (run + 1) / 2..][..=run].iter();
            let row = row.into_slice().expect("rows are contiguous");
            row.iter_mut().zip(own).for_each(|(to, &entry)| *to += f64::from(entry));
        }
        sum
    }

    /// For each window, the sum of squares of its features' products with these `directions`.
    pub fn squares(&self, directions: ArrayView2<f64>, windows: usize) -> Vec<f64> {
        let (directions, mut squares) = (directions.mapv(|x| x as f32), vec![0.0; windows]);
        let products = dense::product(self.features.view(), directions.t());
        vectorized!(for (at, &window) in self.owners.iter().enumerate() {
            let row = single::row(&products, at);
            squares[window] += f64::from(single::dot(row, row));
        });
        if !self.wide.is_empty() {
            let square = dense::product(directions.t(), directions.view());
            let mut triangle = Vec::with_capacity(self.triangles.ncols());
            for run in 0..self.runs {
                let row = single::row(&square, run);
                triangle.extend(row[..run].iter().map(|entry| 2.0 * entry));
                triangle.push(row[run]);
            }
            triangle.resize(self.triangles.ncols(), 0.0);
            let mut sums = vec![0.0; self.wide.len()];
            single::dots(self.triangles.as_slice().expect("contiguous"), &triangle, &mut sums);
            self.wide.iter().zip(sums).for_each(|(&at, sum)| squares[at] = sum.max(0.0).into());
        }
        squares
    }
}

fn triangle_length(runs: usize) -> usize {
    (runs * (runs + 1) / 2).next_multiple_of(PADDING)
}

#[cfg(test)]
mod tests {
    use ndarray::Array1;

    use super::*;

    #[test]
    fn wide_and_narrow_windows_give_their_features_products() {
        let wave = |(i, j): (usize, usize)| ((1 + i * i + 3 * j * j + i * j) as f64).sin();
        let (features, windows) = (Array2::from_shape_fn((13, 21), wave), [0..1, 1..10, 10..12]);
        let (runs, variances) = (features.mapv(|x| x as f32), [0.5, 2.0, 3.0]);
        let (scales, step_scales) = (Vec::new(), Array1::zeros(0));
        let design = Design { runs, members: 21, windows: windows.to_vec(), scales, step_scales };
        let (kernel, directions) = (Kernel::new(&design), features.slice(s![9.., ..]));
        assert_eq!(kernel.wide, [1]);

        let (mut sum, squares) = (kernel.sum(&variances), kernel.squares(directions, 3));
        for ((window, variance), squares) in windows.into_iter().zip(variances).zip(squares) {
            let own = features.slice(s![window, ..]);
            sum.scaled_add(-variance, &own.t().dot(&own));
            assert!((squares / own.dot(&directions.t()).pow2().sum() - 1.0).abs() < 1e-5);
        }
        assert!(sum.indexed_iter().all(|((i, j), left)| j > i || left.abs() < 1e-4));
    }
}
