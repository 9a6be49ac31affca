//! The regression of one site on its parents, from their correlation matrix.

use assimilo_numeric::single;
use ndarray::Array2;

/// Added to every variance, since correlations summed in single precision are no finer than this.
const NUGGET: f64 = 1e-6;

/// Columns that are eliminated together, in registers.
const CHUNK: usize = 8;

/// The prior on the weights, as a ridge. It is in units of the residual variance, so that it does
/// not blunt the regression in a smooth field, where the residual is tiny.
#[derive(Clone, Copy, Debug)]
pub(super) enum Ridge {
    /// The weight of the j-th nearest parent is expected to be about 1 / j.
    Decaying(f64),
    /// The squared weights are expected to sum to about 1.
    Flat(f64),
}

/// The upper triangle of the correlations among k parents and then their site, beside the values
/// that some members take there. Elimination takes the parents in turn, so one pass gives the
/// regression on the nearest j, for every j.
#[derive(Clone, Default)]
pub(super) struct Local {
    size: usize,
    stride: usize,
    values: Vec<f64>,
    /// The residual variance, given the first 0, 1, ... parents.
    pub variances: Vec<f64>,
}

/// The anomalies at a few sites, copied side by side for the vector kernels.
#[derive(Default)]
pub(super) struct Members {
    rows: Vec<f32>,
    /// 1 over each row's length.
    scales: Vec<f64>,
    products: Vec<f32>,
}

impl Members {
    #[inline(always)]
    pub fn gather(
        &mut self,
        anomalies: &Array2<f32>,
        sites: &[u32],
        held_out: &[usize],
    ) -> &mut Self {
        let (n, width) = (anomalies.ncols(), anomalies.ncols().next_multiple_of(single::LANES));
        self.rows.resize(sites.len() * width, 0.0);
        self.scales.clear();
        for (row, &site) in self.rows.chunks_exact_mut(width).zip(sites) {
            row[..n].copy_from_slice(single::row(anomalies, site as usize));
            held_out.iter().for_each(|&member| row[member] = 0.0);
            let squares =
                if held_out.is_empty() { (n - 1) as f64 } else { single::dot(row, row).into() };
            self.scales.push(squares.max(NUGGET).sqrt().recip());
        }
        self
    }
}

impl Local {
    /// Makes room for `size` sites and that many members, all zero.
    #[inline(always)]
    pub fn reset(&mut self, size: usize, members: usize) {
        (self.size, self.stride) = (size, (size + members).next_multiple_of(CHUNK));
        self.values.clear();
        self.values.resize(size * self.stride, 0.0);
    }

    /// Becomes a copy of `other` with its correlations multiplied by `weight`.
    #[inline(always)]
    pub fn copy_from(&mut self, other: &Self, weight: f64) {
        (self.size, self.stride) = (other.size, other.stride);
        self.values.clone_from(&other.values);
        for row in self.values.chunks_exact_mut(other.stride) {
            row[..other.size].iter_mut().for_each(|x| *x *= weight);
        }
    }

    /// Row i: its correlations with sites 0 to k, of which only those after i count, and then the
    /// members' values.
    #[inline(always)]
    pub fn row(&mut self, i: usize) -> &mut [f64] {
        &mut self.values[i * self.stride..][..self.stride]
    }

    /// Adds `weight` times the members' own correlations.
    #[inline(always)]
    pub fn add_sample(&mut self, members: &mut Members, weight: f64) {
        let Members { rows, scales, products } = members;
        let (size, width) = (self.size, rows.len() / self.size);
        products.resize(size, 0.0);
        for i in 0..size {
            let (own, later) = rows[i * width..].split_at(width);
            single::dots(later, own, &mut products[i + 1..]);
            let entries = self.row(i)[..size].iter_mut().zip(products.iter().zip(&*scales));
            for (entry, (product, scale)) in entries.skip(i + 1) {
                *entry += weight * scales[i] * scale * f64::from(*product);
            }
        }
    }

    /// Cholesky's elimination. A pooled matrix need not be positive definite; a parent that would
    /// show that it is not is passed over.
    #[inline(always)]
    pub fn eliminate(&mut self, ridge: Ridge) {
        let (parents, stride) = (self.size - 1, self.stride);
        let mut variance = 1.0 + NUGGET;
        self.variances.clear();
        self.variances.push(variance);
        for j in 0..parents {
            let (above, below) = self.values.split_at_mut(j * stride);
            let row = &mut below[..stride];
            row[j] = 1.0 + NUGGET;
            for start in (j / CHUNK * CHUNK..stride).step_by(CHUNK) {
                let mut sums = *row[start..].first_chunk::<CHUNK>().expect("whole chunks");
                for earlier in above.chunks_exact(stride) {
                    let (scale, part) = (earlier[j], &earlier[start..start + CHUNK]);
                    for lane in 0..CHUNK {
                        sums[lane] -= scale * part[lane];
                    }
                }
                row[start..start + CHUNK].copy_from_slice(&sums);
            }
            let unridged = variance - row[parents] * row[parents] / row[j];
            if row[j] > 0.5 * NUGGET && unridged > 0.5 * NUGGET {
                row[j] += unridged
                    * match ridge {
                        Ridge::Decaying(strength) => strength * ((j + 1) * (j + 1)) as f64,
                        Ridge::Flat(strength) => strength * parents as f64,
                    };
                let scale = row[j].sqrt().recip();
                row[..j].fill(0.0);
                row[j..].iter_mut().for_each(|x| *x *= scale);
                variance -= row[parents] * row[parents];
            } else {
                row.fill(0.0);
                row[j] = 1.0;
            }
            self.variances.push(variance);
        }
    }

    /// After elimination, the weights of all the parents; returns the residual variance.
    #[inline(always)]
    pub fn weights(&self, out: &mut [f64]) -> f64 {
        let parents = self.size - 1;
        for j in (0..parents).rev() {
            let row = &self.values[j * self.stride..][..=parents];
            let later = assimilo_numeric::small::dot(&row[j + 1..parents], &out[j + 1..]);
            out[j] = (row[parents] - later) / row[j];
        }
        self.variances[parents]
    }

    /// After elimination, takes parent j's part out of the members' values at the site, and
    /// returns what is left. Call it for j = 0, 1, ... in turn.
    #[inline(always)]
    pub fn residuals_after(&mut self, j: usize) -> &[f64] {
        let (parents, site) = self.values.split_at_mut((self.size - 1) * self.stride);
        let row = &parents[j * self.stride..][..self.stride];
        for (residual, white) in site[self.size..].iter_mut().zip(&row[self.size..]) {
            *residual -= row[self.size - 1] * white;
        }
        &site[self.size..]
    }
}
