//! How the responses depend on the sites: H, known or learned, and what it leaves unexplained.

use assimilo_model::{Result, Sparse, sparse};
use assimilo_numeric::{dense, permutation};
use ndarray::{Array2, ArrayView2};
use serde_json::json;

use super::budget::Budget;
use super::errors::Errors;
use super::learn::{self, Features, Learner, OperatorOptions};
use super::operator::Operator;
use super::pyramid::Pyramid;
use crate::shared::field::Sample;
use crate::shared::monitor::Phase;
use crate::shared::step::Step;

/// A residual with less than this share of the response's variance is single precision's
/// round-off.
const NEGLIGIBLE: f64 = 1e-11;

/// The data as d = H x + a constant + errors.
pub(crate) struct Sensitivity {
    /// From all fields' sites, one field after another and in their own units, to the data.
    pub operator: Operator,
    /// The measurement error and the unexplained residual, each with its MDA inflation.
    pub errors: Errors,
    pub notes: Notes,
}

/// What the fit says besides.
pub(crate) struct Notes {
    /// The share of each response's variance that H explains, out of sample.
    pub explained: Vec<f64>,
    /// For the next MDA step.
    pub(super) budget: Budget,
    /// For the record.
    pub details: serde_json::Value,
    pub warnings: Vec<String>,
}

impl Sensitivity {
    /// Each sample's pyramid, or none if [`Self::fit`] would read no averages.
    pub fn pyramids(
        step: &Step,
        samples: &[Sample<f32>],
        options: &OperatorOptions,
        phase: &Phase,
    ) -> Result<Vec<Pyramid>> {
        let wanted = options.learner == Learner::Auto && step.data.known.contains(&false);
        samples.iter().filter(|_| wanted).map(|sample| Pyramid::of(&sample.domain, phase)).collect()
    }

    /// Takes a sample of each of the step's fields, and its pyramid; with no pyramids, H reads
    /// single sites only. The samples are reordered in place, to spare a copy, and then put back.
    pub fn fit(
        step: &Step,
        samples: &mut [Sample<f32>],
        pyramids: &[Pyramid],
        options: &OperatorOptions,
    ) -> Result<Self> {
        let (data, n) = (step.data, step.members());
        let centred = dense::centred(data.responses.view());
        let squares = |rows: &Array2<f64>, row: usize| rows.row(row).dot(&rows.row(row));
        let varies =
            |row: usize| data.responses.row(row).iter().any(|&y| y != data.responses[[row, 0]]);
        let to_learn: Vec<_> =
            (0..data.len()).filter(|&row| !data.known[row] && varies(row)).collect();

        let phase = step.phase("fit the operator", to_learn.len());
        let pyramids = if to_learn.is_empty() { &[] } else { pyramids };
        let located = to_learn.iter().any(|&row| data.location(row).is_some());
        let with_places = located && (options.half_width.is_some() || options.looks_nearby());
        let known: Vec<Sparse> =
            step.fields.iter().zip(&*samples).map(|(f, s)| data.operator(f, &s.domain)).collect();
        let mut residuals = unexplained(centred.view(), &known, samples);
        let by_fold = if to_learn.is_empty() { Vec::new() } else { learn::folds(n).order() };
        reorder_members(samples, &by_fold);
        let features = Features::new(samples, pyramids, with_places, &phase)?;
        let mut learned = vec![Vec::new(); data.len()];
        if !to_learn.is_empty() {
            let fits =
                learn::regress(step, (&to_learn, centred.view()), &features, options, &phase)?;
            for (&row, fit) in to_learn.iter().zip(fits) {
                residuals.row_mut(row).assign(&ndarray::aview1(&fit.residual));
                learned[row] = fit.terms;
            }
        }
        let rows = sparse::from_rows((data.len(), features.len()), |row, out| {
            out.append(&mut learned[row]);
            let mut first = 0;
            for h in &known {
                out.extend(sparse::row(h, row).map(|(site, weight)| (first + site, weight)));
                first += h.cols();
            }
        });
        let operator =
            Operator::new(features.sites, &rows, |feature, out| features.sources(feature, out));
        drop(features);
        reorder_members(samples, &permutation::sorting(&by_fold));

        let mut explained = vec![1.0; data.len()];
        for (row, explained) in explained.iter_mut().enumerate() {
            let share = squares(&residuals, row) / squares(&centred, row);
            if share > NEGLIGIBLE && varies(row) {
                *explained = (1.0 - share).max(0.0);
            } else {
                residuals.row_mut(row).fill(0.0);
            }
        }
        let (inflation, budget) = Budget::spend(step, residuals.view());
        let (errors, shrinkage) = Errors::new(&data.noise, residuals.view(), inflation);
        let details = json!({
            "known_rows": data.known.iter().filter(|known| **known).count(),
            "learned_rows": to_learn.len(),
            "learner": options.learner,
            "entries": rows.nnz(),
            "mean_explained": explained.iter().sum::<f64>() / explained.len() as f64,
            "residual_shrinkage": shrinkage,
            "residual_inflation": inflation,
        });
        let warning = if rows.nnz() == 0 {
            Some("no response could be related to any parameter, so the members are unchanged; check that \
                  the responses are in the members' order, or use more members".to_owned())
        } else {
            (n < learn::MIN_MEMBERS && !to_learn.is_empty()).then(|| {
                format!("H was learned from {n} members, too few to check it; send the operator, or use more members")
            })
        };
        let notes = Notes { explained, budget, details, warnings: warning.into_iter().collect() };
        Ok(Self { operator, errors, notes })
    }
}

fn reorder_members(samples: &mut [Sample<f32>], order: &[usize]) {
    for sample in samples {
        permutation::apply(order, sample.anomalies.as_slice_mut().expect("rows are contiguous"));
    }
}

/// The responses' anomalies less those of H X.
fn unexplained(centred: ArrayView2<f64>, known: &[Sparse], samples: &[Sample<f32>]) -> Array2<f64> {
    let mut residuals = centred.to_owned();
    for (h, sample) in known.iter().zip(samples) {
        for (weight, (row, site)) in h {
            let scale = weight * sample.std[site];
            let anomalies = sample.anomalies.row(site);
            residuals.row_mut(row).zip_mut_with(&anomalies, |r, &z| *r -= scale * f64::from(z));
        }
    }
    residuals
}
