//! Which block each pixel is in, and the blocks' means.

use assimilo_model::{Sparse, sparse};
use ndarray::{Array2, ArrayView2};

use super::plane::Plane;

/// Finer blocks would resolve little more, and the covariance grows with the square of this.
const BLOCKS_A_RANGE: f64 = 3.0;

/// Blocks are widened until a map has no more than this many.
pub(crate) const MOST_BLOCKS: usize = 4096;

/// The block of a pixel that is in none.
pub(super) const UNUSED: u32 = u32::MAX;

/// Whether most members that ran have a response for each pixel. The others lie outside the model,
/// and would cost their blocks.
pub(super) fn answered(responses: ArrayView2<f64>) -> Vec<bool> {
    let counts = responses.rows().into_iter().map(|row| row.iter().filter(|y| !y.is_nan()).count());
    let counts: Vec<usize> = counts.collect();
    let ran = counts.iter().copied().max().unwrap_or(0);
    counts.iter().map(|&count| 2 * count > ran || ran == 0).collect()
}

/// Each pixel's block, numbered line after line.
pub(super) fn cut(plane: &Plane, range: f64, used: &[bool]) -> Vec<u32> {
    let side = plane.side_for(MOST_BLOCKS).0.max(range / BLOCKS_A_RANGE);
    let tiles = Vec::from_iter(plane.tiles(side).into_iter().map(|[i, j]| [j, i]));
    let mut distinct = Vec::from_iter(tiles.iter().zip(used).filter(|own| *own.1).map(|own| own.0));
    distinct.sort_unstable();
    distinct.dedup();
    let block = |(tile, &used)| match used {
        true => distinct.partition_point(|&other| other < tile) as u32,
        false => UNUSED,
    };
    tiles.iter().zip(used).map(block).collect()
}

/// The means of the blocks, in which a pixel counts by 1 over its error's variance.
pub(crate) struct Averages {
    /// For each pixel.
    pub blocks: Vec<u32>,
    pub weights: Vec<f64>,
}

impl Averages {
    pub(super) fn new(blocks: Vec<u32>, std: &[f64]) -> Self {
        let mut own = Self { weights: vec![0.0; blocks.len()], blocks };
        let used = Vec::from_iter(own.used());
        let (mut least, mut totals) = (vec![f64::MAX; own.count()], vec![0.0; own.count()]);
        used.iter().for_each(|&(pixel, block)| least[block] = least[block].min(std[pixel]));
        for &(pixel, block) in &used {
            own.weights[pixel] = (least[block] / std[pixel]).powi(2);
            totals[block] += own.weights[pixel];
        }
        used.iter().for_each(|&(pixel, block)| own.weights[pixel] /= totals[block]);
        own
    }

    /// The pixels that are in a block, each with that block.
    pub fn used(&self) -> impl Iterator<Item = (usize, usize)> {
        let all = self.blocks.iter().enumerate();
        all.filter(|(_, block)| **block != UNUSED).map(|(pixel, &block)| (pixel, block as usize))
    }

    pub fn count(&self) -> usize {
        self.used().map(|(_, block)| block + 1).max().unwrap_or(0)
    }

    /// From a row for each pixel to a row for each block.
    pub fn of(&self, pixels: ArrayView2<f64>) -> Array2<f64> {
        let mut means = Array2::zeros((self.count(), pixels.ncols()));
        for (pixel, block) in self.used() {
            means.row_mut(block).scaled_add(self.weights[pixel], &pixels.row(pixel));
        }
        means
    }

    /// Each block's pixels and their weights.
    pub(super) fn matrix(&self) -> Sparse {
        let mut rows = vec![Vec::new(); self.count()];
        self.used().for_each(|(pixel, block)| rows[block].push((pixel, self.weights[pixel])));
        sparse::from_rows((rows.len(), self.blocks.len()), |block, out| out.extend(&rows[block]))
    }
}
