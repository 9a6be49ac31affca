//! The schedule of multiple data assimilation, and the order of its steps and of iterations.
//!
//! Emerick and Reynolds (2013), "Ensemble smoother with multiple data assimilation".

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Result, fail};

/// One step of multiple data assimilation: the same data are assimilated once per weight, with
/// errors inflated so that together they count once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Mda {
    /// The steps' factors on the error covariance, up to a scale that makes their reciprocals sum
    /// to 1: weights 4, 2, 1 give 7, 3.5, 1.75.
    #[serde(default = "default_weights")]
    #[schema(default = default_weights)]
    pub weights: Vec<f64>,
    /// Which step this is, from 1.
    #[schema(minimum = 1)]
    pub step: usize,
}

fn default_weights() -> Vec<f64> {
    vec![4.0, 2.0, 1.0]
}

impl Mda {
    /// Step `step`, from 1, of the schedule with these weights.
    pub fn new(weights: &[f64], step: usize) -> Self {
        Self { weights: weights.to_vec(), step }
    }

    /// The factor on the error covariance at this step.
    pub fn inflation(&self) -> Result<f64> {
        let Self { weights, step } = self;
        let scale: f64 = weights.iter().map(|weight| weight.recip()).sum();
        if weights.is_empty() || !weights.iter().all(|&w| w > 0.0 && (w * scale).is_finite()) {
            fail!(InvalidOption, "mda.weights is {weights:?}; give one or more positive numbers");
        }
        if *step == 0 {
            fail!(InvalidOption, "mda.step is 0; steps are counted from 1");
        }
        match weights.get(step - 1) {
            Some(weight) => Ok(weight * scale),
            None => fail!(
                MdaConflict,
                "mda.step is {step}, past the end of a schedule of {} steps",
                weights.len()
            ),
        }
    }

    /// Checks that `next` may be applied to an ensemble that `previous` made. A finished schedule
    /// leaves the ensemble free for a new one.
    #[doc(hidden)]
    pub fn check_order(previous: Option<&Self>, next: Option<&Self>) -> Result<()> {
        next.map(Self::inflation).transpose()?;
        match (previous.filter(|mda| mda.step < mda.weights.len()), next) {
            (None, None | Some(Self { step: 1, .. })) => Ok(()),
            (None, Some(Self { step, .. })) => fail!(
                MdaConflict,
                "mda.step is {step}, but the prior is not the result of step {}; start at step 1",
                step - 1
            ),
            (Some(done), Some(next)) if next.weights != done.weights => fail!(
                MdaConflict,
                "mda.weights is {:?}, but the prior was made with {:?}; keep the same weights",
                next.weights,
                done.weights
            ),
            (Some(done), Some(next)) if next.step == done.step + 1 => Ok(()),
            (Some(done), _) => fail!(
                MdaConflict,
                "the prior is the result of MDA step {} of {}, so step {} must come next",
                done.step,
                done.weights.len(),
                done.step + 1
            ),
        }
    }
}

/// The place of an analysis in a series: an MDA step, an iteration, or neither.
#[derive(Clone, Copy, Debug, Default)]
pub struct Round<'a> {
    /// Its step of a schedule.
    pub mda: Option<&'a Mda>,
    /// Its iteration, from 1.
    pub iteration: Option<usize>,
}

impl Round<'_> {
    /// From 1. Any later round goes on from what the one before it fitted.
    pub fn number(self) -> usize {
        self.iteration.or(self.mda.map(|mda| mda.step)).unwrap_or(1)
    }

    /// Checks that this round may be applied to an ensemble that `previous` made.
    pub fn check_follows(self, previous: Round) -> Result<()> {
        match self.iteration {
            Some(_) if self.mda.is_some() => {
                fail!(InvalidOption, "both iteration and mda are given; choose one of them")
            }
            Some(0) => fail!(InvalidOption, "iteration is 0; iterations are counted from 1"),
            _ => Mda::check_order(previous.mda, self.mda)?,
        }
        match (self.iteration, previous.iteration) {
            (None | Some(1), _) => Ok(()),
            (Some(next), Some(done)) if next - 1 == done => Ok(()),
            (Some(next), Some(done)) => fail!(
                MdaConflict,
                "iteration is {next}, but the prior is the result of iteration {done}, so iteration \
                 {} must come next",
                done.saturating_add(1)
            ),
            (Some(next), None) => fail!(
                MdaConflict,
                "iteration is {next}, but the prior is not the result of iteration {}; start at \
                 iteration 1",
                next - 1
            ),
        }
    }
}
