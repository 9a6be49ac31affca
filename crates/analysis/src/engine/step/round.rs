//! One round of a damped Gauss-Newton smoother.
//!
//! Each member x seeks the least of its own objective, as in randomised maximum likelihood (Oliver,
//! He and Reynolds 1996, "Conditioning permeability fields to pressure data"):
//!
//! ```text
//! |x - x0|^2 under Sigma  +  |d + e - y(x)|^2 under N  +  the step's expected miss
//! ```
//!
//! Sigma is fitted once, to the first prior. y is what the runs so far say of the responses, and a
//! step of squared length s is expected to miss it by lambda s and more: see [`super::damping`].
//! Where y is linear with slope J, and with the pull p = 1 / (1 + lambda) back to x0, the step is
//!
//! ```text
//! -p (x - x0)  +  Sigma J^T (J Sigma J^T + N / p)^-1 (d + e - y + p J (x - x0))
//! ```

use assimilo_model::Result;
use assimilo_numeric::special::median;

use super::course::{self, Choice, Prospect};
use super::learned::{Effect, Learned};
use super::outcome::Outcome;
use super::stride::Stride;
use super::width::Width;
use super::{Choices, stride};
use crate::engine::prior::{self, FitPrior};
use crate::engine::sensitivity::{Notes, Sensitivity, emulator};
use crate::engine::solve::{MOST_COMPONENTS, MOST_HELD, System};
use crate::engine::state::earlier::Earlier;
use crate::engine::state::kept::{Course, Kept};
use crate::shared::data::Data;
use crate::shared::distrust::Distrust;
use crate::shared::round::{Iterated, Outlook, Pull, Rival, Round};
use crate::shared::step::{Size, Step};

/// What a round holds beside a single update: each thread's block of a move or of contrasts, the last
/// step in the features that H may read, the bends, and the dense matrices among the components.
pub(crate) fn bytes(size: Size) -> u64 {
    let [p, m, n] = [size.parameters, size.observations, size.members].map(|count| count as u64);
    let components = (m + p.min(MOST_HELD as u64)).min(MOST_COMPONENTS as u64);
    let dense = emulator::bytes_of_fitting(size).max(64 * components * (components + n));
    // The output's buffers are counted elsewhere, and are not yet in use.
    let dense = dense.saturating_sub(1 << 24);
    p * (rayon::current_num_threads() as u64 * 100 + 2 * n) + emulator::bytes(size) + dense
}

/// The `rival` takes the step in place of H where that promises clearly more.
pub(crate) fn iterate<'a>(
    step: &'a Step<'a>,
    round: &mut Round<'a>,
    choices: Choices,
    fit_prior: FitPrior,
    rival: Option<&dyn Rival>,
) -> Result<Iterated<'a>> {
    let phase = step.phase("read the prior", 1);
    let (data, fields) = (step.data, prior::fields(&round.samples));
    let pyramids = Sensitivity::pyramids(step, &round.samples, choices.operator, &phase)?;
    let kept = Kept::load(step, round)?;
    let course = kept.course;
    let learned = Learned::new(step, round, kept, choices.operator, &pyramids)?;
    let Learned { jacobian, damping, .. } = &learned;
    let (prior, priors) = match Earlier::find(step, choices.method)? {
        Some(earlier) => {
            drop(pyramids);
            (earlier.prior()?, Default::default())
        }
        None => prior::fit_priors(step, &round.samples, pyramids, fit_prior)?,
    };
    round.settle()?;
    let (errors, shrinkage) = damping.errors(data, &learned.misses);
    let mut system = System { prior, operator: jacobian.operator(), errors };

    let Stride { mut solved, innovations, mut distrust, mut width, spread } =
        stride::take(step, round, &learned, &mut system, (&fields, choices.route))?;
    let pull: Pull = &|origin, base| width.pulled(origin, base);
    let mut next = round.advance(
        step,
        &solved.updates,
        Some(pull).filter(|_| step.number > 1 || spread.is_some()),
    )?;
    if step.number > 1 || !step.priors_are_known() {
        solved.updates.clear();
    }
    let mut effect = learned.effect(round, spread.as_deref(), &next, &system.prior, &phase)?;
    let (mut outlook, share_left) = outlook(data, &learned, &effect);

    let (unexplained, curvature) = (learned.unexplained(), damping.curvature);
    let prospect = Prospect { share_left, unexplained, curvature, distrusts: distrust.is_told() };
    let rival = rival.filter(|_| data.known.contains(&false));
    let choice =
        rival.map(|rival| course::choose(course, rival, data, round.last.as_ref(), &prospect));
    let mut notes = Notes::new(step, jacobian, choices.operator, shrinkage);
    let course = match rival.zip(choice.transpose()?) {
        None => course,
        Some((_, Choice::Fitted(course))) => course,
        Some((rival, choice)) => {
            let before = if let Choice::Members(damping) = choice { Some(damping) } else { None };
            drop((next, spread));
            (next, outlook) = rival.step(step, round, before)?;
            (width, distrust) = (Width::new(learned.width, &learned), Distrust::default());
            solved.updates.clear();
            effect = learned.effect(round, None, &next, &system.prior, &phase)?;
            notes.stand_aside(step, before.is_none());
            let damping = outlook.damping;
            if before.is_none() { Course::Trial { damping } } else { Course::Members { damping } }
        }
    };
    let is_fitted = matches!(course, Course::Open | Course::Fitted);

    notes.details["linearity"] = damping.linearity[0].into();
    notes.details["bent_series"] = learned.emulator.len().into();
    notes.warnings.extend(distrust.warning(data).into_iter().chain(width.warning()));
    let outcome = Outcome { fields, system, priors, notes, solved, innovations };
    let mut update = outcome.into_update(step, choices.method);
    update.details["covariance"] = if is_fitted { "fitted" } else { "members" }.into();
    update.details["widened_errors"] = distrust.details(data);
    update.details["prior_width"] = width.factor.into();
    distrust.save(data, &mut update.fitted);
    learned.into_kept(effect, course, width.factor).save(step, &mut update.fitted);
    Ok(Iterated { update, next, outlook })
}

/// What a step is expected to do, and the share of the misfit that it is expected to leave.
fn outlook(
    data: &Data,
    learned: &Learned,
    Effect { responses: predicted, misses, .. }: &Effect,
) -> (Outlook, f64) {
    let Learned { jacobian, damping, responses, misses: left, .. } = learned;
    let misfits = data.misfits(predicted.view());
    let each = misfits.iter().zip(misses).map(|(fit, miss)| fit + miss / data.len() as f64);
    let (expected, now) = (median(each.collect()), median(data.misfits(responses.view())));
    let room = match left.steps {
        // Only a second round can tell what is not linear from what is merely unexplained.
        None => jacobian.residuals.pow2().mean().unwrap_or(0.0) / expected,
        Some(_) => {
            let all_known = jacobian.learned_rows == 0;
            (1.0 - damping.linearity[usize::from(all_known)]) * (1.0 - expected / now)
        }
    };
    (Outlook { expected_misfit: expected, damping: damping.lambda, room }, expected / now)
}
