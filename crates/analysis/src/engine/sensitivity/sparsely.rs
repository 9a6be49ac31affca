//! Fits whole series by the sparse regression: a few of their rows, and the rest as mixtures of those.

use assimilo_model::Result;
use assimilo_numeric::dense;
use assimilo_numeric::skeleton::Skeleton;
use ndarray::{Array2, ArrayView2, Axis};
use rayon::prelude::*;

use crate::engine::scale::warp::Warp;
use crate::engine::sensitivity::jacobian::{Component, Fit, Lesson};
use crate::engine::sensitivity::learn::{self, Features, Learning, Regression};
use crate::engine::sensitivity::series::{NEGLIGIBLE_SHARE, NEGLIGIBLE_VARIANCE};
use crate::shared::monitor::Phase;

/// The most rows of a series that are regressed.
const MOST_REGRESSED: usize = 24;

/// So many of them go first, and the others follow only if those beat the fit that the series has.
const AUDITIONED: usize = 2;

/// A series, and the fit that it has.
pub(crate) struct Contender<'a> {
    pub rows: &'a [usize],
    pub held: Option<&'a Fit>,
}

/// A fit for each series, but for those that are better off as they are. The features' members
/// must be in the order of their folds.
pub(crate) fn fit(
    lesson: &Lesson,
    series: &[Contender],
    centred: ArrayView2<f64>,
    features: &Features,
    phase: &Phase,
) -> Result<Vec<Option<Fit>>> {
    let n = centred.ncols() as f64;
    let tolerated = |sum: f64| (NEGLIGIBLE_VARIANCE * n).min(NEGLIGIBLE_SHARE * sum);
    let skeleton = |own: &Contender| {
        Skeleton::of(centred.select(Axis(0), own.rows).view(), tolerated, MOST_REGRESSED)
    };
    let skeletons: Vec<Skeleton> = series.par_iter().map(skeleton).collect();
    let mut regressions: Vec<Vec<Regression>> = series.iter().map(|_| Vec::new()).collect();
    let learning = Learning::new(lesson.step, features, lesson.options);
    for audition in [true, false] {
        let mut wanted = Vec::new();
        for (at, (own, Skeleton { rows, .. })) in series.iter().zip(&skeletons).enumerate() {
            let first = if own.held.is_some() { rows.len().min(AUDITIONED) } else { rows.len() };
            let (first, later) = rows.split_at(first);
            let is_promising = || own.is_beaten_by(lesson, first, &regressions[at], centred);
            let rows = if audition {
                first
            } else if is_promising() {
                later
            } else {
                &[]
            };
            wanted.extend(rows.iter().map(|&row| (at, own.rows[row])));
        }
        if !wanted.is_empty() {
            let rows: Vec<usize> = wanted.iter().map(|wanted| wanted.1).collect();
            let found = learn::regress(&learning, (&rows, centred), phase)?;
            wanted.iter().zip(found).for_each(|(&(at, _), found)| regressions[at].push(found));
        }
    }
    let all = series.iter().zip(skeletons).zip(regressions);
    let fit = |((own, skeleton), regressions): ((&Contender, Skeleton), Vec<Regression>)| {
        (regressions.len() == skeleton.rows.len())
            .then(|| mixed(centred.select(Axis(0), own.rows), skeleton, regressions))
    };
    Ok(all.map(fit).collect())
}

impl Contender<'_> {
    /// Whether regressions of some of its rows leave a smaller share of them than its fit does.
    fn is_beaten_by(
        &self,
        lesson: &Lesson,
        rows: &[usize],
        regressions: &[Regression],
        centred: ArrayView2<f64>,
    ) -> bool {
        let Some(held) = self.held else { return true };
        let gain = |(&own, regression): (&usize, &Regression)| {
            let (row, left) = (self.rows[own], ndarray::aview1(&regression.residual));
            let datum = lesson.step.data.values[row];
            let warped = lesson.responses.row(row).mapv(|y| held.warps[own].apply(y, datum));
            held.residuals.row(own).pow2().sum() / (warped.var(0.0) * warped.len() as f64)
                - left.dot(&left) / centred.row(row).pow2().sum()
        };
        rows.iter().zip(regressions).map(gain).sum::<f64>() > 0.0
    }
}

fn mixed(responses: Array2<f64>, skeleton: Skeleton, regressions: Vec<Regression>) -> Fit {
    let Skeleton { rows, mixing } = skeleton;
    let (mut predicted, mut components) = (responses.select(Axis(0), &rows), Vec::new());
    for (mut row, regression) in predicted.rows_mut().into_iter().zip(regressions) {
        row -= &ndarray::aview1(&regression.residual);
        components.push(Component { linear: regression.terms, layered: Vec::new() });
    }
    let residuals = &responses - dense::product(mixing.view(), predicted.view());
    let (warps, squares) = (vec![Warp::default(); responses.nrows()], responses.pow2().sum());
    Fit { mixing, components, warps, residuals, step_residuals: None, squares }
}
