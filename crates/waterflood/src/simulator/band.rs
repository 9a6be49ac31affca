//! L D L' of a small symmetric band matrix, which needs none of a sparse solver's bookkeeping.

use assimilo_numeric::small::dot;
use assimilo_numeric::vectorized;

pub(super) struct Band {
    /// The entries below the diagonal in each column.
    width: usize,
    /// Each column from its diagonal down, and `width` more so that no loop needs an end case.
    entries: Vec<f64>,
}

impl Band {
    pub fn zeros(size: usize, width: usize) -> Self {
        Self { width, entries: vec![0.0; (size + width) * (width + 1)] }
    }

    /// Adds to the entry that lies `below` rows under the diagonal.
    pub fn add(&mut self, column: usize, below: usize, value: f64) {
        self.entries[column * (self.width + 1) + below] += value;
    }

    /// Leaves L below the diagonal, and the reciprocals of D on it.
    pub fn factorize(mut self) -> BandFactor {
        let height = self.width + 1;
        let size = self.entries.len() / height - self.width;
        vectorized!(for at in 0..size {
            let (column, later) = self.entries[at * height..].split_at_mut(height);
            column[0] = column[0].recip();
            for (below, target) in (1..height).zip(later.chunks_exact_mut(height)) {
                let factor = column[below] * column[0];
                target.iter_mut().zip(&column[below..]).for_each(|(a, b)| *a -= factor * b);
                column[below] = factor;
            }
        });
        self.entries.truncate(size * height);
        BandFactor(self)
    }
}

pub(super) struct BandFactor(Band);

impl BandFactor {
    pub fn solve(&self, x: &mut Vec<f64>) {
        let (size, height) = (x.len(), self.0.width + 1);
        let columns = || self.0.entries.chunks_exact(height).enumerate();
        x.resize(size + height, 0.0);
        vectorized!({
            for (at, column) in columns() {
                let own = x[at];
                x[at + 1..].iter_mut().zip(&column[1..]).for_each(|(x, l)| *x -= l * own);
                x[at] = own * column[0];
            }
            for (at, column) in columns().rev() {
                x[at] -= dot(&column[1..], &x[at + 1..at + height]);
            }
        });
        x.truncate(size);
    }
}
