//! The Levenberg-Marquardt ensemble smoother of Chen and Oliver (2013), "Levenberg-Marquardt forms
//! of the iterative ensemble smoother for efficient history matching and uncertainty quantification".
//!
//! With the members' covariance P, the first prior's C, the pull p = 1 / (1 + lambda), and the gain K
//! for errors of covariance (1 + lambda) R, a member moves by
//!
//! ```text
//! -p b  +  K (d + e - y + p G b),    b = P C^-1 (x - x0)
//! ```
//!
//! where G is the members' own sensitivity. Localisation tapers K. It also takes x - x0 out of the
//! members' span, so P C^-1 is then taken for a number: the share of the responses' variance that is left.

use assimilo_model::{Error, Fault, Result, Vector};
use assimilo_numeric::dense;
use assimilo_numeric::special::{median, smooth_step};
use ndarray::{Array2, ArrayView2, Axis};

use super::Enkf;
use super::transform::System;
use crate::shared::data::Data;
use crate::shared::round::{Iterated, LastStep, Outlook, Pull, Rival, Round};
use crate::shared::step::{Algorithm, RowUpdate, Step, Update};
use crate::shared::tiled::{Tiled, tiles};

const DAMPING: &str = "iteration/damping";

/// The factors on the damping after a step that helped, and after one that did not.
const DOWN: f64 = 3.0;
const UP: f64 = 10.0;

/// A step has gained, or stalled, if it multiplied the misfit by these.
const STALLED: [f64; 2] = [0.8, 0.95];

/// Directions of the first prior with less than this share of the largest variance are round-off.
const ROUND_OFF: f64 = 1e-10;

pub(super) fn iterate<'a>(options: &Enkf, step: &Step, round: &mut Round) -> Result<Iterated<'a>> {
    round.settle()?;
    let before = round.last.as_ref().map(|last| last.numbers(DAMPING, 1)).transpose()?;
    advance(options, step, round, before.map(|kept| kept[0]), options.localization.is_none())
}

impl Rival for Enkf {
    fn least_misfit(&self, data: &Data) -> Result<f64> {
        expected_misfit(self, data, data)
    }

    fn step(
        &self,
        step: &Step,
        round: &Round,
        damping: Option<f64>,
    ) -> Result<(Vec<Tiled>, Outlook)> {
        advance(self, step, round, damping, false).map(|done| (done.next, done.outlook))
    }
}

/// Takes the damping of the step before, if that was this method's, and whether all steps so far
/// have kept to the span of the first members.
fn advance<'a>(
    options: &Enkf,
    step: &Step,
    round: &Round,
    before: Option<f64>,
    is_in_span: bool,
) -> Result<Iterated<'a>> {
    let data = step.data;
    let misfit = median(data.misfits(data.responses.view()));
    let (damping, trend) = match round.last.as_ref().zip(before) {
        // Rounds of another method have taken the long steps already.
        None if round.last.is_some() => {
            ((misfit - 1.0).max(0.0).sqrt() / DOWN, misfit.sqrt().recip())
        }
        None => ((misfit - 1.0).max(0.0).sqrt(), misfit.sqrt().recip()),
        Some((last, before)) => {
            let trend = misfit / median(data.misfits(last.responses_from.view()));
            let accepted = last.accepted.iter().sum::<f64>() / last.accepted.len() as f64;
            // A tapered gain has no point of rest, so once it stops gaining it must be held still.
            let is_tapered = options.localization.is_some();
            let helped =
                accepted * if is_tapered { 1.0 - smooth_step(STALLED, trend) } else { 1.0 };
            ((before / DOWN).powf(helped) * (UP * (1.0 + before)).powf(1.0 - helped), trend)
        }
    };
    let pull = (1.0 + damping).recip();
    let back = match is_in_span && round.last.is_some() {
        true => Back::in_span(round)?,
        false => Back::Share(variance_left(data, round)),
    };
    let mut shortfalls = data.shortfalls_of(data.responses.view());
    if let Some(LastStep { first_responses, .. }) = &round.last {
        shortfalls.scaled_add(pull, &back.of(first_responses.view(), data.responses.view()));
    }
    let damped = data.inflated(1.0 + damping, shortfalls);
    let inner = Step { fields: step.fields.clone(), data: &damped, ..*step };
    let mut update = options.update(&inner)?;
    let pull_back: Pull = &|origin, base| back.of(origin, base) * pull;
    let next = round.advance(step, &update.fields, round.last.as_ref().map(|_| pull_back))?;

    // The members' own sensitivity flatters them, so expect no faster a fall than the last.
    let expected_misfit = expected_misfit(options, data, &damped)?.max(misfit * trend.min(1.0));
    let outlook = Outlook { expected_misfit, damping, room: 1.0 - expected_misfit / misfit };
    update.fitted.put(DAMPING, Vector::F64(vec![damping]));
    let Update { details, warnings, fitted, .. } = update;
    let update = Update { fields: Vec::new(), details, warnings, fitted };
    Ok(Iterated { update, next, outlook })
}

/// That of the responses if they were updated as parameters are, with no localisation.
fn expected_misfit(options: &Enkf, data: &Data, damped: &Data) -> Result<f64> {
    let mut responses = data.responses.clone();
    System::new(damped, options)?.transform()?.apply(&[], responses.view_mut())?;
    Ok(median(data.misfits(responses.view())))
}

fn variance_left(data: &Data, round: &Round) -> f64 {
    let Some(last) = &round.last else { return 1.0 };
    let [now, first] =
        [&data.responses, &last.first_responses].map(|y| y.var_axis(Axis(1), 0.0).sum());
    (now / first).min(1.0)
}

/// Finds b for rows of the parameters, and G b for rows of the responses.
enum Back {
    /// b is this share of x - x0.
    Share(f64),
    /// b is the members' anomalies times `left` times `right`.
    InSpan { left: Array2<f64>, right: Array2<f64> },
}

impl Back {
    /// With the first prior's anomalies U S V^T, P C^-1 is X' X'^T U S^-2 U^T.
    fn in_span(round: &Round) -> Result<Self> {
        let Round { origins, bases, .. } = round;
        let wide = |members: &Tiled, sites| members.rows(sites).map(|rows| rows.mapv(f64::from));
        let tiles = || {
            let of_field = |(field, origin): (usize, &Tiled)| {
                tiles(origin.dim().0).map(move |sites| (field, sites))
            };
            origins.iter().enumerate().flat_map(of_field)
        };
        let (sites, n) = (origins.iter().map(|o| o.dim().0).sum::<usize>(), origins[0].dim().1);
        let overflow = || Error::new(Fault::Numerical, "the first prior's members overflow");
        let (squares, v) = if sites < n {
            let mut all = Array2::zeros((0, n));
            for (field, sites) in tiles() {
                all.append(Axis(0), wide(&origins[field], sites)?.view()).expect("one width");
            }
            let svd = dense::thin_svd(all.view()).ok_or_else(overflow)?;
            (svd.values.pow2(), svd.v)
        } else {
            let mut gram = Array2::zeros((n, n));
            for (field, sites) in tiles() {
                let x = wide(&origins[field], sites)?;
                dense::multiply_add(gram.view_mut(), 1.0, x.t(), x.view());
            }
            dense::eigen(gram.view()).ok_or_else(overflow)?
        };
        let least = ROUND_OFF * squares.fold(0.0, |most, &square| square.max(most));
        let scaled = v * squares.mapv(|square| if square > least { square.recip() } else { 0.0 });
        let mut left = Array2::zeros(scaled.dim());
        let mut right = Array2::zeros((scaled.ncols(), n));
        for (field, sites) in tiles() {
            let (origin, base) =
                (wide(&origins[field], sites.clone())?, wide(&bases[field], sites)?);
            let basis = dense::product(origin.view(), scaled.view());
            dense::multiply_add(
                left.view_mut(),
                1.0,
                dense::centred(base.view()).t(),
                basis.view(),
            );
            dense::multiply_add(right.view_mut(), 1.0, basis.t(), (base - origin).view());
        }
        Ok(Self::InSpan { left, right })
    }

    fn of(&self, first: ArrayView2<f64>, now: ArrayView2<f64>) -> Array2<f64> {
        match self {
            Self::InSpan { left, right } => {
                let along = dense::product(dense::centred(now).view(), left.view());
                dense::product(along.view(), right.view())
            }
            Self::Share(share) => (&now - &first) * *share,
        }
    }
}
