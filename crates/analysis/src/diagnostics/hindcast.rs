//! How well an ensemble predicts the data that were held out.

use std::collections::HashMap;

use assimilo_model::Relation;
use assimilo_numeric::special::{normal_cdf, normal_quantile};
use ndarray::ArrayView2;
use rayon::prelude::*;
use serde::Serialize;
use utoipa::ToSchema;

use super::SetFindings;
use super::assess::Side;
use super::fit::{Datum, Mean, ascending};
use super::packed::Packed;
use crate::keys;

/// The share of a prediction that lies below its P10, and above its P90.
const TAIL: f64 = 0.1;

/// Its multiples, less their whole parts, spread evenly between 0 and 1.
const GOLDEN: f64 = 0.618_033_988_749_895;

/// How well the members predict the data that were held out. A prediction is the members'
/// responses plus the datum's error.
#[derive(Clone, Serialize, ToSchema)]
pub struct Hindcast {
    /// The data that are held out and have responses.
    pub observations: usize,
    /// The share of them within P10 to P90 of their prediction; about 0.8 if that is honest.
    pub covers: f64,
    /// The predictions' continuous ranked probability score, in errors. Lower is better, and the
    /// truth itself scores about 0.56.
    pub score: f64,
    /// The same for the first round's prior, if that is known.
    pub prior_covers: Option<f64>,
    pub prior_score: Option<f64>,
    pub series: Vec<SeriesHindcast>,
}

/// The same for the data whose keys agree up to the `@`.
#[derive(Clone, Serialize, ToSchema)]
pub struct SeriesHindcast {
    pub set: String,
    pub key: String,
    pub observations: usize,
    pub covers: f64,
    pub score: f64,
    pub prior_score: Option<f64>,
}

impl Hindcast {
    pub(super) fn of(sets: &[SetFindings], side: Side, prior: Option<&Self>) -> Option<Self> {
        let before: HashMap<_, _> = (prior.iter().flat_map(|prior| &prior.series))
            .map(|own| ((own.set.as_str(), own.key.as_str()), own.score))
            .collect();
        let (mut all_covered, mut all_scores, mut series) = <(Mean, Mean, Vec<_>)>::default();
        for (set, fit) in sets.iter().filter_map(|set| Some((set, side(set)?))) {
            for (key, places) in keys::group(set.held.len(), |at| set.series_name(set.held[at])) {
                let [mut covered, mut scores] = [Mean::default(); 2];
                for at in places {
                    [&mut covered, &mut all_covered]
                        .into_iter()
                        .for_each(|m| m.add(fit.covered[at]));
                    [&mut scores, &mut all_scores].into_iter().for_each(|m| m.add(fit.scores[at]));
                }
                series.extend(covered.get().zip(scores.get()).map(|(covers, score)| {
                    SeriesHindcast {
                        set: set.name.clone(),
                        key: key.to_owned(),
                        observations: covered.count,
                        covers,
                        score,
                        prior_score: before.get(&(set.name.as_str(), key)).copied(),
                    }
                }));
            }
        }
        // Scores compare only over the same data.
        let prior = prior.filter(|prior| prior.observations == all_covered.count);
        Some(Self {
            observations: all_covered.count,
            covers: all_covered.get()?,
            score: all_scores.get()?,
            prior_covers: prior.map(|prior| prior.covers),
            prior_score: prior.map(|prior| prior.score),
            series,
        })
    }
}

/// Whether each row that is held out is covered, and its score.
pub(super) fn of_rows(responses: ArrayView2<f64>, set: &SetFindings) -> (Packed<f64>, Packed<f64>) {
    let error = |member: usize| normal_quantile((0.5 + GOLDEN * member as f64).fract());
    let errors: Vec<_> = (0..responses.ncols()).map(error).collect();
    let judge = |&row: &usize| {
        let datum = Datum::of(set, row);
        // In errors above the datum, and in an order that the members' has no part in.
        let members = ascending(responses.row(row).iter().map(|y| (y - datum.value) / datum.std));
        if members.len() < 2 {
            return (f64::NAN, f64::NAN);
        }
        let n = members.len() as f64;
        let below = members.iter().map(|z| normal_cdf(-z)).sum::<f64>() / n;
        let (is_covered, [low, high]) = match datum.relation {
            Relation::AtMost => (below >= TAIL, [0.0, f64::INFINITY]),
            Relation::AtLeast => (below <= 1.0 - TAIL, [f64::NEG_INFINITY, 0.0]),
            _ => ((TAIL..=1.0 - TAIL).contains(&below), [f64::NEG_INFINITY, f64::INFINITY]),
        };
        let draws = ascending(members.iter().zip(&errors).map(|(z, e)| (z + e).clamp(low, high)));
        let term = |(rank, z): (usize, &f64)| z.abs() - z * (2.0 * rank as f64 + 1.0 - n) / n;
        (f64::from(is_covered), draws.iter().enumerate().map(term).sum::<f64>() / n)
    };
    let (covered, scores) = set.held.par_iter().map(judge).unzip();
    (Packed(covered), Packed(scores))
}
