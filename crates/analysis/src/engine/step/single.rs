//! The Kalman update with a sparse prior factor, for every method that estimates one.
//!
//! With prior covariance Sigma, operator H, errors N and innovations D, the members move by
//!
//! ```text
//! Sigma H^T (H Sigma H^T + N)^-1 D
//! ```
//!
//! Under MDA the first step's prior is kept, and each earlier step's rows of H and N are stacked
//! above this one's with zero innovation. That adds their H^T N^-1 H to the precision, as in
//! appendix F of Lunde (2025), "An ensemble information filter".

use assimilo_model::Result;
use ndarray::{Axis, s};

use super::Choices;
use super::members::Members;
use super::outcome::Outcome;
use crate::engine::prior::FitPrior;
use crate::engine::sensitivity::{Sensitivity, budget};
use crate::engine::solve::{self, System, increments};
use crate::engine::state::earlier::Earlier;
use crate::shared::step::{Step, Update};

/// Whether this is a later step of an MDA schedule that release 0.1.0 began.
pub(crate) fn continues_first_release(step: &Step) -> bool {
    budget::Budget::began_sparsely(step)
}

/// Fits H and N, fits Sigma or takes the first MDA step's, and solves.
pub(crate) fn update<'a>(
    step: &'a Step<'a>,
    choices: Choices,
    fit_prior: FitPrior,
) -> Result<Update<'a>> {
    let earlier = Earlier::find(step, choices.method)?;
    let mut members = Members::load(step, earlier.as_ref(), choices.operator)?;
    let fields = members.fields();

    let Sensitivity { operator, errors, responses, notes, .. } =
        members.fit_operator(step, choices.operator)?;
    let (system, priors) = match earlier {
        None => {
            let (prior, priors) = members.into_prior(step, fit_prior)?;
            (System { prior, operator, errors }, priors)
        }
        Some(earlier) => {
            members.discard();
            (earlier.system()?.condensed().stacked(&operator, &errors), Default::default())
        }
    };

    let shortfalls = step.data.shortfalls_of(responses.view());
    let innovations = solve::innovations(&system, step.data, shortfalls, step.monitor)?;
    let solved = increments::solve(step, &system, &fields, innovations.view(), choices.route)?;

    let own = innovations.slice(s![innovations.nrows() - step.data.len().., ..]);
    let innovations = own.sum_axis(Axis(1)) / step.members() as f64;
    Ok(Outcome { fields, system, priors, notes, solved, innovations }
        .into_update(step, choices.method))
}
