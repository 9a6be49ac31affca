//! Solves a round's least squares for every member.

use assimilo_model::{Relation, Result};
use ndarray::{Array1, Array2, Axis, s};

use super::learned::Learned;
use super::trust;
use super::width::{self, Width};
use crate::engine::prior::Fields;
use crate::engine::sensitivity::jacobian::times;
use crate::engine::sensitivity::moves::{Ensemble, Move, ensemble};
use crate::engine::solve::increments::{self, Solved};
use crate::engine::solve::{
    Covariance, Layered, MAX_ROWS, MOST_COMPONENTS, Own, Reduced, Route, Rows, System,
};
use crate::shared::data::one_sided;
use crate::shared::distrust::Distrust;
use crate::shared::round::Round;
use crate::shared::step::Step;
use crate::shared::tiled::Tiled;

pub(super) struct Stride {
    /// The step, but for the pull back to the prior.
    pub solved: Solved,
    /// Their mean over the members.
    pub innovations: Array1<f64>,
    pub distrust: Distrust,
    pub width: Width,
    /// The members once they are spread, if they are.
    pub spread: Option<Vec<Tiled>>,
}

/// The `system` comes with N, and is left with the errors of the linear step: N / p and any widening.
pub(super) fn take(
    step: &Step,
    round: &Round,
    learned: &Learned,
    system: &mut System,
    (fields, route): (&Fields, Route),
) -> Result<Stride> {
    let (data, phase) = (step.data, step.phase("solve", 1));
    let Learned { jacobian, bounds, emulator, .. } = learned;
    let (reading, rank) = (bounds.reading(&jacobian.reading), jacobian.mixing.cols());
    let (origin, base) = (ensemble(&round.origins), ensemble(&round.bases));
    // The pull acts where the members are, so their layered terms count by their slope there.
    let along_slopes = |from: Option<Ensemble>| -> Result<_> {
        Ok(reading
            .changes(Move { samples: &round.samples, from, to: &base, along: 1.0 }, &phase)?
            .total())
    };
    let mut so_far = match reading.layered.is_some() && step.number > 1 {
        true => along_slopes(Some(&origin))?,
        false => &learned.base - &learned.first,
    };
    let mut shortfalls = data.shortfalls_of(learned.responses.view());
    let mean = |rows: &Array2<f64>| rows.sum_axis(Axis(1)) / step.members() as f64;

    let held = bounds.rows(learned.base.slice(s![rank.., ..]));
    let is_small = (1..=MOST_COMPONENTS).contains(&rank);
    let binds = held.relations.iter().chain(&data.relations).any(|&own| own != Relation::Equal);
    let own_steps = is_small && (binds || emulator.len() > 0);
    let layered = reading.layered.as_ref().filter(|_| rank <= MAX_ROWS / 2);
    let adapts = is_small && step.adapts && !step.priors_are_known();
    let covariance = (own_steps || adapts || layered.is_some())
        .then(|| {
            Covariance::new(&system.prior, &reading.linear, learned.layered.view(), step.monitor)
        })
        .transpose()?;

    let (mut distrust, mut width) =
        (Distrust::default(), Width::new(if step.adapts { learned.width } else { 1.0 }, learned));
    if let Some(Covariance { matrix, .. }) = covariance.as_ref().filter(|_| adapts) {
        let from_prior = &shortfalls + times(&jacobian.mixing, so_far.view());
        let of_mean = mean(&from_prior).insert_axis(Axis(1));
        let widening =
            trust::widening(data, jacobian, matrix.view(), learned.first.view(), of_mean.view());
        distrust = Distrust::of(widening.view());
        system.errors.widen(widening);
        if step.number <= width::ROUNDS {
            width = Width::find(learned, &system.errors, matrix.view(), from_prior.view())
                .unwrap_or(width);
        }
    }
    // From here on, the pull times `so_far` is what `Width::pulled` does to the components.
    if width.factor != 1.0 {
        let origins = along_slopes(None)? - &so_far;
        so_far.scaled_add(1.0 - width.factor, &origins);
    }
    let spread = (width.growth != 0.0).then(|| round.spread(width.growth)).transpose()?;
    if let Some(spread) = &spread {
        let changes =
            reading.changes(Move::between(&round.samples, &base, &ensemble(spread)), &phase)?;
        so_far.scaled_add(-width.lambda, &changes.total());
    }
    shortfalls.scaled_add(width.of_errors - 1.0, &data.perturbations);
    system.errors.scale(width.ratio.recip());
    let innovations = one_sided(shortfalls.clone(), &data.relations)
        + times(&jacobian.mixing, so_far.view()) * width.pull();
    let (mixing, relations) = (jacobian.mixing.clone(), data.relations.clone());
    let rows = Rows { mixing, errors: system.errors.clone(), shortfalls, relations }.stacked(held);
    system.errors.scale(1.0 + width.lambda);

    let weights = covariance.as_ref().filter(|_| own_steps).map(|covariance| {
        let (so_far, lambda, doubt) = (so_far.view(), width.lambda, learned.doubt() * width.ratio);
        Own { covariance, rows: &rows, emulator, so_far, lambda, doubt: doubt.view() }
            .weights(&phase)
    });
    let weights = weights.transpose()?;
    let solved = match (layered.zip(covariance), weights) {
        (None, None) => increments::solve(step, system, fields, innovations.view(), route)?,
        (None, Some(weights)) => {
            increments::along(step, &system.prior, &reading.linear, weights.view(), fields)?
        }
        (Some(((layered, columns), Covariance { matrix: mean, .. })), weights) => {
            let data = match weights {
                None => Reduced::new(&jacobian.mixing, &system.errors, innovations.view())?,
                Some(weights) => {
                    let mut errors = rows.errors;
                    errors.scale(1.0 + width.lambda);
                    Reduced::with_solution(&rows.mixing, &errors, mean.view(), weights.view())?
                }
            };
            let members = Move { along: 1.0, ..Move::from_mean(&round.samples, &base) };
            let problem = Layered {
                prior: &system.prior,
                linear: &reading.linear,
                layered,
                columns,
                members,
                mean,
                data,
            };
            increments::solve_layered(step, &problem, fields)?
        }
    };
    Ok(Stride { solved, innovations: mean(&innovations), distrust, width, spread })
}
