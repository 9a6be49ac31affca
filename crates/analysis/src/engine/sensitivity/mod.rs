//! How the responses depend on the sites: H, known or learned, and what it leaves unexplained.

pub(crate) mod budget;
mod carried;
pub(crate) mod choose;
pub(crate) mod emulator;
pub(crate) mod jacobian;
pub(crate) mod layering;
pub(crate) mod learn;
pub(crate) mod moves;
mod numbering;
pub(crate) mod operator;
mod pixels;
pub(crate) mod reading;
mod series;
mod smooth;
mod sparsely;
mod surroundings;

use assimilo_model::{Fitted, Result};
use ndarray::Array2;
use serde_json::json;

use self::budget::Budget;
use self::carried::Carried;
use self::jacobian::{Jacobian, Lesson};
use self::learn::{Learner, OperatorOptions};
use self::numbering::Numbering;
use self::operator::Operator;
use crate::engine::scale::errors::Errors;
use crate::engine::scale::warp;
use crate::shared::field::Sample;
use crate::shared::monitor::Phase;
use crate::shared::pyramid::Pyramid;
use crate::shared::step::Step;

/// An H that explains less than this share of the responses' variance explains next to nothing.
const NEXT_TO_NOTHING: f64 = 0.1;

/// The data as d = H x + a constant + errors.
pub(crate) struct Sensitivity {
    /// From all fields' sites, one field after another and in their own units, to the data.
    pub operator: Operator,
    /// The measurement error and the unexplained residual, each with its MDA inflation.
    pub errors: Errors,
    /// The members' responses, on the scales that H is for.
    pub responses: Array2<f64>,
    /// From 0 to 1. Where it is low, the residuals come from curvature.
    pub linearity: f64,
    pub notes: Notes,
}

/// What the fit says besides.
pub(crate) struct Notes {
    /// The share of each response's variance that H explains, out of sample.
    pub explained: Vec<f64>,
    /// For the next MDA step.
    pub fitted: Fitted,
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
    /// single sites only.
    pub fn fit(
        step: &Step,
        samples: &mut [Sample<f32>],
        pyramids: &[Pyramid],
        options: &OperatorOptions,
    ) -> Result<Self> {
        let (data, smoothly) = (step.data, !Budget::began_sparsely(step));
        let responses = &data.responses;
        let lesson = Lesson {
            step,
            options,
            responses,
            secant: None,
            smoothly,
            warping: true,
            layering: false,
        };
        let phase = step.phase("fit the operator", 1);
        let mut carried = Carried::load(step, &Numbering::new(samples, pyramids), samples, &phase)?;
        let fresh = choose::fit(&lesson, &carried.fits, samples, pyramids)?;
        let mut fits = std::mem::take(&mut carried.fits);
        fits.extend(fresh);
        let mut fitted = match smoothly && step.inflation > 1.0 {
            true => {
                carried::save(step, &fits, &Numbering::new(samples, pyramids), samples, &phase)?
            }
            false => Fitted::default(),
        };
        let jacobian = Jacobian::assemble(&lesson, fits, samples, pyramids, &phase)?;
        let (inflation, budget) = Budget::spend(step, &jacobian, &carried);
        budget.save(step, &mut fitted);
        let (errors, shrinkage) = Errors::new(&data.noise, jacobian.residuals.view(), inflation);
        let mut notes = Notes { fitted, ..Notes::new(step, &jacobian, options, shrinkage) };
        notes.details["residual_inflation"] = inflation.into();
        let responses = warp::warped(&jacobian.warps, data, responses.view());
        let linearity = budget.linearity;
        Ok(Self { operator: jacobian.operator(), errors, responses, linearity, notes })
    }
}

impl Notes {
    /// Says that the members' own covariance took the step, in place of what was said of H.
    pub(crate) fn stand_aside(&mut self, step: &Step, on_trial: bool) {
        self.warnings.clear();
        let explained = self.explained.iter().sum::<f64>() / self.explained.len() as f64;
        if on_trial && step.number == 1 && explained < NEXT_TO_NOTHING {
            self.warnings.push(format!(
                "H explains only {:.0}% of the responses' variance, so this round moved the members by \
                 their own covariance; check that the responses are in the members' order",
                100.0 * explained
            ));
        }
    }

    pub(crate) fn new(
        step: &Step,
        jacobian: &Jacobian,
        options: &OperatorOptions,
        shrinkage: f64,
    ) -> Self {
        let (Jacobian { explained, learned_rows, .. }, n) = (jacobian, step.members());
        let mean_explained = explained.iter().sum::<f64>() / explained.len() as f64;
        let details = json!({
            "known_rows": step.data.known.iter().filter(|known| **known).count(),
            "learned_rows": learned_rows,
            "learner": options.learner,
            "components": jacobian.mixing.cols(),
            "warped_rows": jacobian.warps.iter().filter(|warp| warp.bends()).count(),
            "layering": jacobian.reading.layered.is_some(),
            "entries": jacobian.entries,
            "mean_explained": mean_explained,
            "residual_shrinkage": shrinkage,
        });
        let advice = "check that the responses are in the members' order, or use more members";
        let warning = if jacobian.entries == 0 {
            Some(format!(
                "no response could be related to any parameter, so the members are unchanged; {advice}"
            ))
        } else if n < learn::MIN_MEMBERS && *learned_rows > 0 {
            Some(format!(
                "H was learned from {n} members, too few to check it; send the operator, or use more members"
            ))
        } else {
            (mean_explained < NEXT_TO_NOTHING && step.number == 1).then(|| {
                let percent = 100.0 * mean_explained;
                format!("H explains only {percent:.0}% of the responses' variance, so the members hardly move; {advice}")
            })
        };
        Self {
            explained: explained.clone(),
            fitted: Fitted::default(),
            details,
            warnings: warning.into_iter().collect(),
        }
    }
}
