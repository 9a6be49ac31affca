//! Adaptive localisation: each cell is updated on the responses that it correlates with.
//!
//! The rule is that of section 2.3 in Lunde (2025), "An ensemble information filter".

use std::sync::Arc;

use assimilo_model::Result;
use assimilo_numeric::{dense, small};
use ndarray::{Array2, ArrayView1, ArrayViewMut1, ArrayViewMut2, Axis};

use super::Scheme;
use super::transform::System;
use crate::shared::monitor::{Monitor, check_cancelled};
use crate::shared::step::{RowUpdate, Step};

/// Up to this many observations, Y' Y'^T + R is kept whole, so that a cell only picks from it.
pub(super) const MAX_GRAM: usize = 4000;

/// Cells times observations in one block of covariances.
const BLOCK_VALUES: usize = 1 << 17;

/// Three standard errors of a sample correlation that is truly zero.
pub(super) fn threshold(members: usize) -> f64 {
    3.0 / (members as f64).sqrt()
}

pub(super) struct Adaptive<'a> {
    system: Arc<System>,
    /// The threshold times each response's standard deviation.
    cutoffs: Vec<f64>,
    gram: Option<Array2<f64>>,
    monitor: &'a dyn Monitor,
}

#[derive(Default)]
struct Scratch {
    rows: Vec<usize>,
    matrix: Vec<f64>,
    gain: Vec<f64>,
}

impl<'a> Adaptive<'a> {
    pub fn new(system: Arc<System>, threshold: f64, step: &Step<'a>) -> Self {
        let y = &system.anomalies;
        let cutoffs = y.rows().into_iter().map(|row| threshold * row.dot(&row).sqrt()).collect();
        let gram = (y.nrows() <= MAX_GRAM).then(|| {
            let mut gram = dense::tall_product(y.view(), y.t());
            system.noise.add_to(gram.view_mut());
            gram
        });
        Self { system, cutoffs, gram, monitor: step.monitor }
    }

    /// The stochastic update's gain on the chosen rows, by the normal equations in the smaller of
    /// the two spaces. Returns whether they could be solved.
    fn gain(&self, anomaly: ArrayView1<f64>, covariances: &[f64], scratch: &mut Scratch) -> bool {
        let (Scratch { rows, matrix, gain }, n) = (scratch, anomaly.len());
        gain.clear();
        if let Some(gram) = self.gram.as_ref().filter(|_| rows.len() <= n) {
            let size = rows.len();
            matrix.resize(size * size, 0.0);
            for (i, (out, &row)) in matrix.chunks_exact_mut(size).zip(rows.iter()).enumerate() {
                let from = gram.row(row).to_slice().expect("rows are contiguous");
                out.iter_mut().zip(&rows[..=i]).for_each(|(to, &column)| *to = from[column]);
            }
            gain.extend(rows.iter().map(|&row| covariances[row]));
            if !small::factorize(matrix, size) {
                return false;
            }
            small::forward(matrix, size, gain);
            small::backward(matrix, size, gain);
            return true;
        }
        if self.system.noise.correlation().is_some() {
            return false;
        }
        // (Y' Y'^T + I)^-1 Y' = Y' (Y'^T Y' + I)^-1
        let y = self.system.anomalies.select(Axis(0), rows);
        let narrow = if rows.len() <= n { y.view() } else { y.t() };
        let mut normal = dense::product(narrow, narrow.t());
        normal.diag_mut().mapv_inplace(|value| value + 1.0);
        let Some(factor) = dense::Cholesky::new(normal.view()) else { return false };
        let mut solved = if rows.len() <= n { y.dot(&anomaly) } else { anomaly.to_owned() };
        factor.solve(solved.view_mut().insert_axis(Axis(1)));
        gain.extend(if rows.len() <= n { solved } else { y.dot(&solved) });
        true
    }

    fn update_cell(
        &self,
        mut members: ArrayViewMut1<f64>,
        anomaly: ArrayView1<f64>,
        covariances: &[f64],
        scratch: &mut Scratch,
    ) -> Result<()> {
        let std = anomaly.dot(&anomaly).sqrt();
        scratch.rows.clear();
        let pairs = covariances.iter().zip(&self.cutoffs).enumerate();
        scratch.rows.extend(pairs.filter(|(_, (c, cut))| c.abs() > *cut * std).map(|(row, _)| row));
        if scratch.rows.is_empty() {
            return Ok(());
        }
        if self.system.scheme == Scheme::Stochastic && self.gain(anomaly, covariances, scratch) {
            for (&row, &gain) in scratch.rows.iter().zip(&scratch.gain) {
                members.scaled_add(gain, &self.system.innovations.row(row));
            }
            return Ok(());
        }
        let local = self.system.local(&scratch.rows, &vec![1.0; scratch.rows.len()])?;
        local.transform()?.apply(&[], members.insert_axis(Axis(0)))
    }
}

impl RowUpdate for Adaptive<'_> {
    fn apply(&self, _: &[u32], mut members: ArrayViewMut2<f64>) -> Result<()> {
        let (m, n) = self.system.anomalies.dim();
        let mut scratch = Scratch::default();
        for mut block in members.axis_chunks_iter_mut(Axis(0), (BLOCK_VALUES / m).max(8)) {
            let anomalies = dense::centred(block.view()) / (n as f64 - 1.0).sqrt();
            let covariances = dense::product(anomalies.view(), self.system.anomalies.t());
            let covariances = covariances.as_slice().expect("rows are contiguous").chunks_exact(m);
            for ((cell, anomaly), with_data) in
                block.rows_mut().into_iter().zip(anomalies.rows()).zip(covariances)
            {
                check_cancelled(self.monitor)?;
                self.update_cell(cell, anomaly, with_data, &mut scratch)?;
            }
        }
        Ok(())
    }
}
