//! Learns H from the members: a sparse regression of each response on sites and local averages.
//!
//! Every choice is cross-validated, so the residuals are out of sample. In-sample ones are several
//! times too small, and would make the update trust H far too much.

mod candidates;
mod features;
mod paths;
mod response;

use std::ops::Range;

use ndarray::{Array2, ArrayView2, Axis};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::candidates::{Candidate, Screen, Weight};
pub(super) use self::features::Features;
use self::paths::Kind;
use self::response::{Fit, Fitter};
use crate::analysis::monitor::Phase;
use crate::analysis::step::Step;
use crate::model::{Result, fail};
use crate::numeric::single;
use crate::numeric::special::gaspari_cohn;

const FOLDS: usize = 5;

/// With fewer members than this, none can be spared for holding out.
pub(super) const MIN_MEMBERS: usize = 6;

/// Responses that share one pass over the features.
const BLOCK: usize = 32;

/// How often the residuals are searched for features that the response itself did not point to.
const FURTHER_PASSES: usize = 3;

/// They are searched again only if the last search cut the error to this share.
const WORTH_ANOTHER_PASS: f32 = 0.7;

/// How H is learned for observations that have no operator.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct OperatorOptions {
    /// The regression.
    pub learner: Learner,
    /// Weights each feature by the Gaspari-Cohn taper of its distance to the observation, which is
    /// 0 from twice this far.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub half_width: Option<f64>,
}

/// The regression of responses on parameters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Learner {
    /// Boosting and ridge regression on cells and local averages, mixed as held-out members say.
    #[default]
    Auto,
    /// Boosting on single cells.
    Boosting,
    /// The LASSO on single cells.
    Lasso,
}

impl OperatorOptions {
    pub(crate) fn check(&self) -> Result<()> {
        match self.half_width {
            Some(width) if !(width > 0.0 && width.is_finite()) => {
                fail!(InvalidOption, "operator.half_width is {width}; it must be positive")
            }
            _ => Ok(()),
        }
    }
}

/// One response as a sum of features in their own units.
pub(super) struct Regression {
    pub terms: Vec<(usize, f64)>,
    /// Each member's residual, out of sample.
    pub residual: Vec<f64>,
}

/// Regresses these rows of the data, whose anomalies are `centred`, and advances the phase for each.
pub(super) fn regress(
    step: &Step,
    (rows, centred): (&[usize], ArrayView2<f64>),
    features: &Features,
    options: &OperatorOptions,
    phase: &Phase,
) -> Result<Vec<Regression>> {
    let (n, everyone) = (step.members(), [Range::default()]);
    let folds: Vec<_> = (0..FOLDS).map(|fold| fold * n / FOLDS..(fold + 1) * n / FOLDS).collect();
    let folds = if n < MIN_MEMBERS { &everyone } else { &folds[..] };
    let learning = Learning {
        step,
        features,
        options,
        folds,
        screen: Screen::new(features, folds),
        verify: Screen::new(features, &everyone),
        count: (5 * n / 2).clamp(128, 1024),
    };
    let blocks = rows.par_chunks(BLOCK).map(|rows| {
        let responses = centred.select(Axis(0), rows);
        let lengths = responses.map_axis(Axis(1), |y| y.dot(&y).sqrt());
        let unit = Array2::from_shape_fn(responses.dim(), |(i, j)| {
            (responses[[i, j]] / lengths[i]) as f32
        });
        let fits = learning.fit_block(rows, &unit, phase)?;
        phase.advance(rows.len())?;
        let in_units = |(fit, length): (Fit, f64)| {
            let term = |(feature, c): (u32, f32)| {
                (feature as usize, f64::from(c) * length / features.std(feature as usize))
            };
            let residual = fit.residual.iter().map(|&r| f64::from(r) * length).collect();
            Regression { terms: fit.terms.into_iter().map(term).collect(), residual }
        };
        Ok(fits.into_iter().zip(lengths).map(in_units).collect::<Vec<_>>())
    });
    Ok(blocks.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
}

struct Learning<'a> {
    step: &'a Step<'a>,
    features: &'a Features<'a>,
    options: &'a OperatorOptions,
    folds: &'a [Range<usize>],
    screen: Screen<'a>,
    verify: Screen<'a>,
    /// Candidates per response and fold.
    count: usize,
}

impl Learning<'_> {
    fn fit_block(
        &self,
        rows: &[usize],
        responses: &Array2<f32>,
        phase: &Phase,
    ) -> Result<Vec<Fit>> {
        let kinds: &[Kind] = match self.options.learner {
            Learner::Auto => &[Kind::Boosting, Kind::Ridge],
            Learner::Boosting => &[Kind::Boosting],
            Learner::Lasso => &[Kind::Lasso],
        };
        let mut candidates =
            self.search(&self.screen, rows, responses.view(), (self.count, f32::MIN), phase)?;
        let mut fitter = Fitter::new(self.features, self.folds, kinds);
        let mut fit = |at: usize, candidates: &[Vec<Candidate>]| {
            phase.advance(0).map(|()| fitter.fit(single::row(responses, at), candidates))
        };
        let mut fits: Vec<Fit> =
            (0..rows.len()).map(|at| fit(at, &candidates[at])).collect::<Result<_>>()?;

        let mut open: Vec<usize> = (0..rows.len()).collect();
        for _ in 0..if self.features.len() > self.count { FURTHER_PASSES } else { 0 } {
            open.retain(|&at| fits[at].error() > response::EXACT);
            if open.is_empty() {
                break;
            }
            let n = responses.ncols();
            let residuals =
                Array2::from_shape_fn((open.len(), n), |(i, j)| fits[open[i]].residual[j]);
            let open_rows: Vec<_> = open.iter().map(|&at| rows[at]).collect();
            let wanted = (self.count / 4, self.beyond_chance(n));
            let mut found =
                self.search(&self.verify, &open_rows, residuals.view(), wanted, phase)?.into_iter();
            open.retain(|&at| admit(&mut candidates[at], &found.next().expect("one each")[0]));
            let mut gaining = Vec::new();
            for at in open {
                let before = std::mem::replace(&mut fits[at], fit(at, &candidates[at])?);
                gaining
                    .extend((fits[at].error() < WORTH_ANOTHER_PASS * before.error()).then_some(at));
            }
            open = gaining;
        }
        Ok(fits)
    }

    fn search(
        &self,
        screen: &Screen,
        rows: &[usize],
        responses: ArrayView2<f32>,
        wanted: (usize, f32),
        phase: &Phase,
    ) -> Result<Vec<Vec<Vec<Candidate>>>> {
        let by_distance = |response: usize, feature: usize| {
            let place = self.step.data.location(rows[response]).zip(self.options.half_width);
            place.map_or(1.0, |(at, width)| {
                gaspari_cohn(self.features.distance(feature, at) / width) as f32
            })
        };
        screen.run(
            responses,
            wanted,
            self.options.half_width.map(|_| &by_distance as Weight),
            phase,
        )
    }

    /// The score that chance gives any feature about one time in a hundred. The search of the
    /// residuals sees every member, so only what is beyond doubt may come from it.
    fn beyond_chance(&self, members: usize) -> f32 {
        // 1 - r^2 falls below x with probability about x^(n / 2); the score itself already
        // discounts for the root of the number of features.
        let odds = 100.0 * (self.features.len() as f32).sqrt();
        1.0 - odds.powf(-2.0 / (members as f32 - 2.0).max(1.0))
    }
}

/// Adds features to every fold's candidates, and returns whether any was new.
fn admit(folds: &mut [Vec<Candidate>], found: &[Candidate]) -> bool {
    let mut any = false;
    for candidates in folds {
        let known = candidates.len();
        for new in found {
            if !candidates[..known].iter().any(|old| old.feature == new.feature) {
                candidates.push(*new);
                any = true;
            }
        }
    }
    any
}
