//! A group's change on the scale of its update. On its own scale, the variance of a log-normal
//! field grows wherever its mean does, however much the data have taught.

use assimilo_model::{Result, RowSource};
use assimilo_numeric::special::mean_and_std;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Findings;
use super::fit::Mean;
use crate::record::GroupRecord;
use crate::shared::transform::{Bounds, Transform};
use crate::write::CellChange;

/// The scale on which a group was updated.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum UpdateScale {
    /// Any logarithm. Maps show the one to base 10.
    Log,
    Logit,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Rescaled {
    group: String,
    pub scale: UpdateScale,
    mean_shift: f64,
    variance_ratio: f64,
}

impl Findings {
    /// A group's scale, and the shift of its mean and its ratio of variances on that.
    pub(super) fn change_of(&self, group: &GroupRecord) -> (Option<UpdateScale>, f64, f64) {
        match self.rescaled.iter().find(|own| own.group == group.name) {
            Some(own) => (Some(own.scale), own.mean_shift, own.variance_ratio),
            None => (None, group.mean_shift, group.variance_ratio),
        }
    }
}

/// Makes a [`Rescaled`] from a group's rows as they go by.
pub(super) struct Rescaler {
    scale: UpdateScale,
    bounds: Bounds,
    /// The prior's columns that the posterior has.
    columns: Vec<usize>,
    squared_shift: Mean,
    variance_ratio: Mean,
}

impl Rescaler {
    /// Normal scores need none: they keep the histogram, and so the scale.
    pub fn new(transform: Transform, bounds: Bounds, columns: &[usize]) -> Option<Self> {
        let scale = match transform {
            Transform::Log | Transform::Log10 => UpdateScale::Log,
            Transform::Logit => UpdateScale::Logit,
            _ => return None,
        };
        let (squared_shift, variance_ratio) = Default::default();
        let mut columns = columns.to_vec();
        columns.sort_unstable();
        Some(Self { scale, bounds, columns, squared_shift, variance_ratio })
    }

    /// The changes of the posterior's rows from `first` on, given those on the group's own scale.
    pub fn changes(
        &mut self,
        prior: &dyn RowSource,
        first: usize,
        (posterior, own): (&[f64], &[CellChange]),
    ) -> Result<Vec<CellChange>> {
        let (width, n) = (prior.shape().1, self.columns.len());
        let mut before = vec![0.0; posterior.len() / n * width];
        if !before.is_empty() {
            prior.read(first, &mut before)?;
        }
        let transform = match self.scale {
            UpdateScale::Log => Transform::Log10,
            UpdateScale::Logit => Transform::Logit,
        };
        let moments = |row: &mut Vec<f64>| {
            let varies = row.iter().any(|&x| x != row[0]);
            transform.forward(self.bounds, row);
            let (mean, std) = mean_and_std(row);
            if mean.is_finite() {
                (mean, if varies { std } else { 0.0 })
            } else {
                (f64::NAN, f64::NAN)
            }
        };
        let rows = before.par_chunks(width).zip(posterior.par_chunks(n)).zip(own);
        let rows = rows.map_init(Vec::new, |row, ((before, after), own)| {
            // An inactive cell may hold any number.
            if own.prior_mean.is_nan() {
                return ((f64::NAN, f64::NAN), (f64::NAN, f64::NAN));
            }
            row.clear();
            row.extend(self.columns.iter().map(|&column| before[column]));
            let before = moments(row);
            row.copy_from_slice(after);
            (before, moments(row))
        });
        let rows: Vec<_> = rows.collect();
        let change = |((mean, std), (new_mean, new_std)): ((f64, f64), (f64, f64))| {
            self.squared_shift.add(((new_mean - mean) / std).powi(2));
            self.variance_ratio.add((new_std / std).powi(2));
            CellChange {
                prior_mean: mean as f32,
                prior_std: std as f32,
                mean_change: (new_mean - mean) as f32,
                posterior_std: new_std as f32,
            }
        };
        Ok(rows.into_iter().map(change).collect())
    }

    pub fn finish(self, group: &str) -> Rescaled {
        Rescaled {
            group: group.to_owned(),
            scale: self.scale,
            mean_shift: self.squared_shift.get().unwrap_or(0.0).sqrt(),
            variance_ratio: self.variance_ratio.get().unwrap_or(1.0),
        }
    }
}
