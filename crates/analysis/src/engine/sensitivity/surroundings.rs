//! The sparse regression in a large field, where each series sees only the features around it.

use assimilo_model::Result;
use assimilo_numeric::skeleton::Skeleton;
use ndarray::Array2;
use rayon::prelude::*;

use crate::engine::sensitivity::jacobian::{Fit, Lesson};
use crate::engine::sensitivity::learn::{self, Features};
use crate::engine::sensitivity::sparsely::{self, Contender};
use crate::shared::monitor::Phase;

/// A series must see all features if the odds are this high that its residuals point to others.
const ELSEWHERE: f64 = 0.9;

pub(crate) struct Nearby<'a> {
    pub lesson: &'a Lesson<'a>,
    pub centred: &'a Array2<f64>,
    pub features: &'a Features<'a>,
    pub phase: &'a Phase<'a>,
}

#[expect(clippy::large_enum_variant, reason = "nearly all are fitted")]
pub(crate) enum Verdict {
    /// `None` if the series is better off as it is.
    Fitted(Option<Fit>),
    LookElsewhere,
}

impl Nearby<'_> {
    /// Takes series that have a fit, and each one's `own` features.
    pub fn fit(&self, series: Vec<Contender>, own: &[&[usize]]) -> Result<Vec<Verdict>> {
        let Self { lesson, centred, features, phase, .. } = *self;
        let mut largest = Array2::zeros((series.len(), centred.ncols()));
        for (mut out, fit) in largest.rows_mut().into_iter().zip(series.iter().flat_map(|s| s.held))
        {
            let row = Skeleton::of(fit.residuals.view(), |_| 0.0, 1).rows;
            row.into_iter().for_each(|row| out.assign(&fit.residuals.row(row)));
        }
        let found = learn::strongest(largest.view(), features, phase)?;
        let by_fold = learn::folds(centred.ncols()).order();
        let all = series.into_par_iter().zip(own).zip(found).with_max_len(1);
        all.map(|((series, own), found)| {
            let around = self.with_sources(own);
            let elsewhere = found.iter().filter(|found| around.binary_search(&found.0).is_err());
            if elsewhere.map(|found| found.1).sum::<f64>() > ELSEWHERE {
                return Ok(Verdict::LookElsewhere);
            }
            let features = features.among(&around, &by_fold);
            let mut fit =
                sparsely::fit(lesson, &[series], centred.view(), &features, phase)?.remove(0);
            let components = fit.iter_mut().flat_map(|fit| &mut fit.components);
            components.flat_map(|c| &mut c.linear).for_each(|term| term.0 = around[term.0]);
            Ok(Verdict::Fitted(fit))
        })
        .collect()
    }

    /// These features and those that they average, ascending.
    fn with_sources(&self, features: &[usize]) -> Vec<usize> {
        let mut finer = Vec::new();
        features.iter().for_each(|&feature| self.features.sources(feature, &mut finer));
        let mut all = Vec::from_iter(features.iter().copied().chain(finer.iter().map(|s| s.0)));
        all.sort_unstable();
        all.dedup();
        all
    }
}
