//! H of eq. (16), from the state to the observations.

use assimilo_model::{Sparse, sparse};

use crate::engine::Sensitivity;

/// The operator, known or learned, on the sites, plus a factor of the covariance of what it leaves
/// unexplained on the latent variables.
pub(super) struct Response {
    /// The operator's two stages: averages of the sites in their own units, and rows that read both.
    pub averages: Sparse,
    pub rows: Sparse,
    /// What one unit of the state is in each site's own units.
    pub scale: Vec<f64>,
    pub latent: Sparse,
}

impl Response {
    pub fn new(Sensitivity { operator, errors, .. }: Sensitivity, scale: Vec<f64>) -> Self {
        // The measurement errors have unit variance; the rest of the diagonal is unexplained.
        let excess = errors.sparse_diagonal().mapv(|variance| variance - 1.0);
        let own = excess.iter().filter(|&&excess| excess > 1e-12).count();
        let mut next = errors.low_rank.ncols();
        let latent = sparse::from_rows((operator.rows(), next + own), |row, out| {
            let shared = errors.low_rank.row(row).into_iter().copied().enumerate();
            out.extend(shared.filter(|entry| entry.1 != 0.0));
            if excess[row] > 1e-12 {
                out.push((next, excess[row].sqrt()));
                next += 1;
            }
        });
        let (averages, rows) = operator.stages();
        Self { averages, rows, scale, latent }
    }

    pub fn rows(&self) -> usize {
        self.rows.rows()
    }

    /// The entries that one product reads.
    pub fn entries(&self) -> usize {
        self.averages.nnz() + self.rows.nnz() + self.latent.nnz()
    }

    /// H x.
    pub fn apply(&self, x: &[f64]) -> Vec<f64> {
        let (averages, rows) = (&self.averages, &self.rows);
        let sum = |matrix: &Sparse, row: usize, x: &[f64]| -> f64 {
            sparse::row(matrix, row).map(|(j, weight)| weight * x[j]).sum()
        };
        let mut features = Vec::with_capacity(rows.cols());
        features.extend(x.iter().zip(&self.scale).map(|(x, scale)| x * scale));
        (0..averages.rows()).for_each(|at| features.push(sum(averages, at, &features)));
        let latent = &x[self.scale.len()..];
        (0..self.rows())
            .map(|row| sum(rows, row, &features) + sum(&self.latent, row, latent))
            .collect()
    }

    /// H^T w.
    pub fn apply_transposed(&self, w: &[f64]) -> Vec<f64> {
        let ((averages, rows), sites) = ((&self.averages, &self.rows), self.scale.len());
        let scatter = |matrix: &Sparse, row: usize, value: f64, x: &mut [f64]| {
            if value != 0.0 {
                sparse::row(matrix, row).for_each(|(j, weight)| x[j] += weight * value);
            }
        };
        let (mut x, mut latent) = (vec![0.0; rows.cols()], vec![0.0; self.latent.cols()]);
        for (row, &w) in w.iter().enumerate() {
            scatter(rows, row, w, &mut x);
            scatter(&self.latent, row, w, &mut latent);
        }
        (0..averages.rows()).rev().for_each(|at| scatter(averages, at, x[sites + at], &mut x));
        x.truncate(sites);
        x.iter_mut().zip(&self.scale).for_each(|(x, scale)| *x *= scale);
        x.extend(latent);
        x
    }

    /// H as one matrix; `None` if spelling out its averages takes more than `max_entries`.
    pub fn matrix(&self, max_entries: usize) -> Option<Sparse> {
        let (sites, mut room) = (self.scale.len(), Some(max_entries));
        let matrix = sparse::from_rows((self.rows(), sites + self.latent.cols()), |row, out| {
            let entries = sparse::row(&self.rows, row);
            if entries.clone().all(|entry| entry.0 < sites) {
                out.extend(entries.map(|(site, h)| (site, h * self.scale[site])));
                out.extend(sparse::row(&self.latent, row).map(|(latent, h)| (sites + latent, h)));
            } else if let Some(left) = room {
                let unit: Vec<_> = (0..self.rows()).map(|other| f64::from(other == row)).collect();
                let entries = self.apply_transposed(&unit).into_iter().enumerate();
                out.extend(entries.filter(|entry| entry.1 != 0.0));
                room = left.checked_sub(out.len());
            }
        });
        room.map(|_| matrix)
    }
}
