//! Learns H from the members: a sparse regression of each response on sites and local averages.
//!
//! Every choice is cross-validated, so the residuals are out of sample. In-sample ones are several
//! times too small, and would make the update trust H far too much.

mod candidates;
mod families;
mod features;
mod nearby;
mod paths;
mod response;

use std::ops::Range;

use assimilo_model::{Result, fail};
use assimilo_numeric::special::gaspari_cohn;
use assimilo_numeric::{permutation, single, strip};
use ndarray::{Array2, ArrayView2, Axis};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::candidates::{Candidate, Screen, Weight};
pub(crate) use self::features::Features;
use self::paths::Kind;
use self::response::{Fit, Fitter};
use crate::shared::folds::Folds;
use crate::shared::monitor::Phase;
use crate::shared::step::Step;

/// With fewer members than this, none can be spared for holding out.
pub(crate) const MIN_MEMBERS: usize = 6;

/// The most families of responses that share one pass over the features.
const BLOCK: usize = 96;

/// How often the residuals are searched for features that the response itself did not point to.
const FURTHER_PASSES: usize = 3;

/// They are searched again only if the last search cut the error to this share.
const WORTH_ANOTHER_PASS: f32 = 0.7;

/// The unexplained share below which the searches have found what a response reads. A blurred fit
/// beside theirs then helps each fold, but not the folds' mean.
const WORTH_LOOKING_NEARBY: f32 = 0.05;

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
    /// Whether the features around an observation's location are offered. A taper already favours them.
    pub(crate) fn looks_nearby(&self) -> bool {
        self.learner == Learner::Auto && self.half_width.is_none()
    }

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
pub(crate) struct Regression {
    pub terms: Vec<(usize, f64)>,
    /// Each member's residual, out of sample.
    pub residual: Vec<f64>,
}

/// The folds in which H and its residuals are checked.
pub(crate) fn folds(members: usize) -> Folds {
    Folds { count: 5, members }
}

/// Regresses these rows of the data, whose anomalies are `centred`.
pub(crate) fn regress(
    learning: &Learning,
    (rows, centred): (&[usize], ArrayView2<f64>),
    phase: &Phase,
) -> Result<Vec<Regression>> {
    let Learning { step, features, options, .. } = *learning;
    let by_fold = folds(step.members()).order();
    let by_id = permutation::sorting(&by_fold);
    let responses = centred.select(Axis(0), rows);
    let lengths = responses.map_axis(Axis(1), |y| y.dot(&y).sqrt());
    let unit = Array2::from_shape_fn(responses.dim(), |(i, j)| {
        (responses[[i, by_fold[j]]] / lengths[i]) as f32
    });
    // Looking for a family must cost little beside a search, and a taper is each response's own.
    let latest = if options.half_width.is_some() { 0 } else { features.len() / 64 };
    let families = families::group(&unit, latest);

    // Each family is fitted by itself, so the blocks' size has no part in the result.
    let block = families.len().div_ceil(6 * rayon::current_num_threads());
    let blocks = families.par_chunks(block.next_multiple_of(strip::COLUMNS).min(BLOCK));
    let blocks = blocks.with_max_len(1).map(|families| {
        let members = families.iter().flat_map(|family| family.iter().map(|&at| (at, family[0])));
        let targets: Vec<_> = (members.clone())
            .map(|(at, family)| Target { row: rows[at], family, values: single::row(&unit, at) })
            .collect();
        let in_units = |((at, _), fit): ((usize, _), Fit)| {
            let term = |(feature, c): (u32, f32)| {
                (feature as usize, f64::from(c) * lengths[at] / features.std(feature as usize))
            };
            let residual =
                by_id.iter().map(|&j| f64::from(fit.residual[j]) * lengths[at]).collect();
            (at, Regression { terms: fit.terms.into_iter().map(term).collect(), residual })
        };
        let fits = learning.fit_block(&targets, phase)?;
        phase.advance(targets.len() / 2).map(|()| members.zip(fits).map(in_units).collect())
    });
    let mut all: Vec<_> = blocks.collect::<Result<Vec<Vec<_>>>>()?.into_iter().flatten().collect();
    all.sort_unstable_by_key(|(at, _)| *at);
    Ok(all.into_iter().map(|(_, regression)| regression).collect())
}

/// For each of these `centred` responses, the few features that it correlates with best, if beyond
/// chance. Each has its odds of being the best, which add up to 1 at most.
pub(crate) fn strongest(
    centred: ArrayView2<f64>,
    features: &Features,
    phase: &Phase,
) -> Result<Vec<Vec<(usize, f64)>>> {
    const RIVALS: usize = 4;
    let (n, everyone) = (centred.ncols(), vec![Range::default()]);
    if centred.is_empty() {
        return Ok(Vec::new());
    }
    let (screen, least) = (Screen::new(features, everyone), beyond_chance(features, n));
    let lengths = centred.map_axis(Axis(1), |y| y.dot(&y).sqrt().max(f64::MIN_POSITIVE));
    let unit = Array2::from_shape_fn(centred.dim(), |(i, j)| (centred[[i, j]] / lengths[i]) as f32);
    let weighed = |lists: Vec<Vec<Candidate>>| {
        let evidence = |score: f32| -0.5 * n as f64 * f64::from(1.0 - score).max(1e-6).ln();
        let best = lists[0].iter().fold(least, |best, candidate| best.max(candidate.score));
        let odds = |score: f32| (evidence(score) - evidence(best)).exp();
        let total = odds(least) + lists[0].iter().map(|c| odds(c.score)).sum::<f64>();
        let found =
            lists[0].iter().map(|c| (c.feature as usize, (odds(c.score) - odds(least)) / total));
        found.filter(|feature| feature.1 > 1e-4).collect()
    };
    let block = unit.nrows().div_ceil(rayon::current_num_threads());
    let blocks =
        unit.axis_chunks_iter(Axis(0), block.next_multiple_of(strip::COLUMNS).min(2 * BLOCK));
    let found = blocks.into_par_iter().map(|block| screen.run(block, (RIVALS, least), None, phase));
    Ok(found.collect::<Result<Vec<_>>>()?.into_iter().flatten().map(weighed).collect())
}

/// The score that chance gives any feature about one time in a hundred. A search that sees every
/// member may pass on only what is beyond doubt.
fn beyond_chance(features: &Features, members: usize) -> f32 {
    // 1 - r^2 falls below x with probability about x^(n / 2); the score itself already
    // discounts for the root of the number of features.
    let odds = 100.0 * (features.len() as f32).sqrt();
    1.0 - odds.powf(-2.0 / (members as f32 - 2.0).max(1.0))
}

/// A response, or what is left of one.
#[derive(Clone, Copy)]
struct Target<'a> {
    /// In the data.
    row: usize,
    family: usize,
    values: &'a [f32],
}

/// What all regressions on one set of features share.
pub(crate) struct Learning<'a> {
    step: &'a Step<'a>,
    features: &'a Features<'a>,
    options: &'a OperatorOptions,
    screen: Screen<'a>,
    verify: Screen<'a>,
    /// Candidates per response and fold.
    count: usize,
}

impl<'a> Learning<'a> {
    /// The features' members must be in the [`Folds::order`].
    pub fn new(
        step: &'a Step<'a>,
        features: &'a Features<'a>,
        options: &'a OperatorOptions,
    ) -> Self {
        let (n, everyone) = (step.members(), || vec![Range::default()]);
        let dealt = folds(n);
        let folds = (0..dealt.count).map(|fold| dealt.range(fold));
        Self {
            step,
            features,
            options,
            screen: Screen::new(
                features,
                if n < MIN_MEMBERS { everyone() } else { folds.collect() },
            ),
            verify: Screen::new(features, everyone()),
            count: (if features.is_whole() { 5 * n / 2 } else { n }).clamp(128, 1024),
        }
    }

    fn fit_block(&self, targets: &[Target], phase: &Phase) -> Result<Vec<Fit>> {
        let mut candidates = self.search(&self.screen, targets, (self.count, f32::MIN), phase)?;
        let mut open: Vec<usize> = (0..targets.len()).collect();
        let fit = |open: &[usize], candidates: &[Vec<Vec<Candidate>>]| {
            self.each(open, phase, |fitter, at| fitter.fit(targets[at].values, &candidates[at]))
        };
        let mut fits = fit(&open, &candidates)?;
        for _ in 0..if self.features.len() > self.count { FURTHER_PASSES } else { 0 } {
            open.retain(|&at| fits[at].error() > response::EXACT);
            if open.is_empty() {
                break;
            }
            let residuals: Vec<_> = open
                .iter()
                .map(|&at| Target { values: &fits[at].residual, ..targets[at] })
                .collect();
            let wanted = (self.count / 4, beyond_chance(self.features, self.step.members()));
            let mut found = self.search(&self.verify, &residuals, wanted, phase)?.into_iter();
            open.retain(|&at| admit(&mut candidates[at], &found.next().expect("one each")[0]));
            let mut refitted = fit(&open, &candidates)?.into_iter();
            open.retain(|&at| {
                let before = std::mem::replace(&mut fits[at], refitted.next().expect("one each"));
                fits[at].error() < WORTH_ANOTHER_PASS * before.error()
            });
        }
        if self.options.looks_nearby() {
            self.look_nearby(targets, &mut fits, phase)?;
        }
        Ok(fits)
    }

    /// Runs `fit` for each of the `chosen`, on any threads that are free.
    fn each(
        &self,
        chosen: &[usize],
        phase: &Phase,
        fit: impl Fn(&mut Fitter, usize) -> Fit + Sync,
    ) -> Result<Vec<Fit>> {
        let kinds: &[Kind] = match self.options.learner {
            Learner::Auto => &[Kind::Boosting, Kind::Ridge],
            Learner::Boosting => &[Kind::Boosting],
            Learner::Lasso => &[Kind::Lasso],
        };
        let fitter = || Fitter::new(self.features, &self.screen.folds, kinds);
        let fit = |fitter: &mut Fitter, &at: &usize| phase.advance(0).map(|()| fit(fitter, at));
        chosen.par_iter().with_min_len(8).map_init(fitter, fit).collect()
    }

    /// Comes after the searches, since a blurred fit would hide from them what is left to find.
    fn look_nearby(&self, targets: &[Target], fits: &mut [Fit], phase: &Phase) -> Result<()> {
        let place = |at: usize| self.step.data.location(targets[at].row);
        let open = |at: &usize| place(*at).is_some() && fits[*at].error() > WORTH_LOOKING_NEARBY;
        let open: Vec<_> = (0..fits.len()).filter(open).collect();
        let mixed = self.each(&open, phase, |fitter, at| {
            let near = place(at).map(|place| nearby::candidates(self.features, place));
            fitter.mix_nearby(fits[at].clone(), targets[at].values, &near.unwrap_or_default())
        })?;
        open.into_iter().zip(mixed).for_each(|(at, fit)| fits[at] = fit);
        Ok(())
    }

    /// Each target's candidates in each fold. Neighbours in a family share theirs if they are alike.
    fn search(
        &self,
        screen: &Screen,
        targets: &[Target],
        wanted: (usize, f32),
        phase: &Phase,
    ) -> Result<Vec<Vec<Vec<Candidate>>>> {
        let (mut leaders, mut counts) = (Vec::<Target>::new(), Vec::new());
        for target in targets {
            match leaders.last().zip(counts.last_mut()) {
                Some((leader, count))
                    if leader.family == target.family
                        && families::alike(leader.values, target.values) =>
                {
                    *count += 1
                }
                _ => {
                    leaders.push(*target);
                    counts.push(1);
                }
            }
        }
        let by_distance = |leader: usize, feature: usize| {
            let place = self.step.data.location(leaders[leader].row).zip(self.options.half_width);
            place.map_or(1.0, |(at, width)| {
                gaspari_cohn(self.features.distance(feature, at) / width) as f32
            })
        };
        let weight = self.options.half_width.map(|_| &by_distance as Weight);
        let shape = (leaders.len(), self.step.members());
        let responses = Array2::from_shape_fn(shape, |(i, j)| leaders[i].values[j]);
        let found = screen.run(responses.view(), wanted, weight, phase)?.into_iter().zip(counts);
        Ok(found.flat_map(|(lists, count)| std::iter::repeat_n(lists, count)).collect())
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
