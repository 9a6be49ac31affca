//! One round of a damped Gauss-Newton smoother.
//!
//! Each member x seeks the least of its own objective, as in randomised maximum likelihood (Oliver,
//! He and Reynolds 1996, "Conditioning permeability fields to pressure data"):
//!
//! ```text
//! |x - x0|^2 under Sigma  +  |d + e - y(x)|^2 under R
//! ```
//!
//! With sensitivity J, damping lambda, and the pull p = 1 / (1 + lambda) back to x0, its step is
//!
//! ```text
//! -p (x - x0)  +  Sigma J^T (J Sigma J^T + N)^-1 (d + e - y + p J (x - x0))
//! ```
//!
//! Sigma is fitted once, to the first prior. N is (1 + lambda) R and more: see [`damping`].

use assimilo_model::Result;
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::memory;
use ndarray::{Array2, ArrayView2, Axis};
use rayon::prelude::*;

use super::Choices;
use super::damping::Damping;
use crate::engine::prior::Fields;
use crate::engine::prior::{self, FitPrior};
use crate::engine::scale::warp;
use crate::engine::sensitivity::choose;
use crate::engine::sensitivity::jacobian::{Jacobian, Lesson, Secant};
use crate::engine::sensitivity::moves::{Move, Part, ensemble};
use crate::engine::sensitivity::{Notes, Sensitivity};
use crate::engine::solve::increments::{self, Solved};
use crate::engine::solve::{Layered, MAX_ROWS, Reduced, Route, System};
use crate::engine::state::earlier::Earlier;
use crate::engine::state::kept::Kept;
use crate::engine::step::outcome::Outcome;
use crate::shared::monitor::Phase;
use crate::shared::round::{Iterated, Round};
use crate::shared::step::{Size, Step};
use crate::shared::tiled::BLOCK;

/// What a round holds beside a single update: each thread's block of a move or of contrasts, and the
/// last step in the features that H may read.
pub(crate) fn bytes(size: Size) -> u64 {
    size.parameters as u64 * (rayon::current_num_threads() as u64 * 100 + 2 * size.members as u64)
}

pub(crate) fn iterate<'a>(
    step: &'a Step<'a>,
    round: &mut Round<'a>,
    choices: Choices,
    fit_prior: FitPrior,
) -> Result<Iterated<'a>> {
    let phase = step.phase("read the prior", 1);
    let (data, fields) = (step.data, prior::fields(&round.samples));
    let pyramids = Sensitivity::pyramids(step, &round.samples, choices.operator, &phase)?;
    let kept = Kept::load(step, round)?;

    // A member's place in a later round depends on its own unexplained part, so a regression on
    // those places would be biased. It is made on the first places, with the moves undone.
    let Round { samples, last, .. } = &mut *round;
    let [from, to] = [last.as_ref().map(|last| &last.from), last.as_ref().map(|last| &last.to)]
        .map(|arrays| ensemble(arrays.into_iter().flatten()));
    let secant = last.as_ref().map(|last| {
        let on_scale = |responses: &Array2<f64>| warp::warped(&kept.warps, data, responses.view());
        let change = on_scale(&last.responses_to) - on_scale(&last.responses_from);
        Secant { from: &from, to: &to, change, sizes: &kept.sizes }
    });
    let (options, responses, warping) = (choices.operator, &kept.undone, secant.is_none());
    let layering = choices.route == Route::Auto;
    let lesson = Lesson { step, options, responses, secant, smoothly: true, warping, layering };
    let mut jacobian = choose::learn(&lesson, samples, &pyramids)?;
    let damping = Damping::new(&lesson, &jacobian, &kept);
    if !warping {
        jacobian.warps.clone_from(&kept.warps);
    }
    let undone =
        if warping { warp::warped(&jacobian.warps, data, responses.view()) } else { kept.undone };

    let (prior, priors) = match Earlier::find(step, choices.method)? {
        Some(earlier) => {
            drop(pyramids);
            (earlier.prior()?, Default::default())
        }
        None => prior::fit_priors(step, &round.samples, pyramids, fit_prior)?,
    };
    round.settle()?;
    let (errors, shrinkage) = damping.errors(data, &jacobian);
    let system = System { prior, operator: jacobian.operator(), errors };

    let (origin, base, pull) = (ensemble(&round.origins), ensemble(&round.bases), damping.pull());
    let so_far = Move::between(&round.samples, &origin, &base);
    let responses = warp::warped(&jacobian.warps, data, data.responses.view());
    let mut innovations = data.innovations_of(responses.view());
    if step.number > 1 {
        innovations.scaled_add(pull, &jacobian.changes(Move { along: 1.0, ..so_far }, &phase)?);
    }
    let task = Task { step, round, system: &system, jacobian: &jacobian, fields: &fields };
    let mut solved = task.solve(innovations.view(), choices.route, &phase)?;
    let next = round.advance(step, &solved.updates, &|origin, base| (&base - &origin) * pull)?;
    if step.number > 1 || !increments::priors_are_known(step) {
        solved.updates.clear();
    }

    let moved = ensemble(&next);
    let this_step = Move::between(&round.samples, &base, &moved);
    let predicted = jacobian.changes(this_step, &phase)?;
    let mut offsets = predicted.clone();
    if step.number > 1 {
        offsets += &jacobian.changes(so_far, &phase)?;
    }
    let sizes = sizes(&system.prior, this_step)?;
    let outlook = damping.outlook(data, &jacobian, &responses, &predicted, &sizes);

    let mut notes = Notes::new(step, &jacobian, options, shrinkage);
    notes.details["linearity"] = damping.linearity[0].into();
    let warps = jacobian.warps;
    let kept = Kept { warps, undone, offsets, sizes, linearity: damping.linearity };
    let innovations = innovations.sum_axis(Axis(1)) / step.members() as f64;
    let outcome = Outcome { fields, system, priors, notes, solved, innovations };
    let mut update = outcome.into_update(step, choices.method);
    kept.save(step, &mut update.fitted);
    Ok(Iterated { update, next, outlook })
}

struct Task<'a> {
    step: &'a Step<'a>,
    round: &'a Round<'a>,
    system: &'a System,
    jacobian: &'a Jacobian,
    fields: &'a Fields,
}

impl Task<'_> {
    /// Sigma J^T (J Sigma J^T + N)^-1 times the innovations.
    fn solve(&self, innovations: ArrayView2<f64>, route: Route, phase: &Phase) -> Result<Solved> {
        let Self { step, round, system, jacobian, fields } = *self;
        let Jacobian { reading, mixing, .. } = jacobian;
        let layered = reading.layered.as_ref().filter(|_| mixing.cols() <= MAX_ROWS / 2);
        let Some((layered, columns)) = layered else {
            return increments::solve(step, system, fields, innovations, route);
        };
        let base = ensemble(&round.bases);
        let from_mean = Move::from_mean(&round.samples, &base);
        let problem = Layered {
            prior: &system.prior,
            linear: &reading.linear,
            layered,
            columns,
            members: Move { along: 1.0, ..from_mean },
            terms: reading.changes(from_mean, phase)?.layered,
            data: Reduced::new(mixing, &system.errors, innovations)?,
        };
        increments::solve_layered(step, &problem, fields)
    }
}

/// The squared length of each member's move, in the prior's metric.
fn sizes(prior: &Gaussian, step: Move) -> Result<Vec<f64>> {
    // Where a tie is exact, single precision's round-off would pass for a long way.
    let spreads = step.samples.iter().flat_map(|sample| &sample.std);
    let least: Vec<f64> = spreads.map(|std| 1e-6 * std * std).collect();
    let mut sizes = vec![0.0; step.members()];
    let blocks = sizes.chunks_mut(BLOCK).enumerate().par_bridge();
    blocks.try_for_each_init(Vec::new, |x, (block, sizes)| -> Result<()> {
        memory::resize(x, prior.len());
        step.read(block, &mut |Part { first, changes, .. }| {
            x[first..][..changes.len()].copy_from_slice(changes)
        })?;
        sizes.iter_mut().zip(prior.squared_lengths(x, &least).0).for_each(|(to, size)| *to = size);
        Ok(())
    })?;
    Ok(sizes)
}
