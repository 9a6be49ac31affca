//! What keeps a match from the data, and what to try.

use super::SetFindings;
use super::assess::GroupChange;
use super::conflict::Conflict;
use super::fit::{Datum, finite};
use super::warnings::{Warning, listed, warning};
use crate::record::Record;

/// The misfit is concentrated if this share of it lies in this share of the series.
const MOST: f64 = 0.7;
const FEW: f64 = 0.25;

/// Bounds are in the way if they clip this share of a group's values.
const CLIPPED: f64 = 0.05;

/// Members that keep less of their variance in every group have no room left to move.
const SPENT: f64 = 0.02;

/// What is known of a match.
#[derive(Clone, Copy)]
pub(super) struct Match<'a> {
    pub sets: &'a [SetFindings],
    pub record: &'a Record,
    pub groups: &'a [GroupChange],
    pub conflicts: &'a [Conflict],
}

/// How the latest misfit is made up.
#[derive(Default)]
struct Parts<'a> {
    total: f64,
    /// What the members' mean accounts for. The rest is their scatter.
    common: f64,
    /// Each series' part, largest first.
    series: Vec<(&'a str, f64)>,
}

impl<'a> Parts<'a> {
    fn of(sets: &'a [SetFindings]) -> Self {
        let mut parts = Self::default();
        for set in sets {
            let fit = set.posterior.as_ref().unwrap_or(&set.prior);
            for (name, rows) in set.series() {
                let mut own = 0.0;
                for row in rows.into_iter().filter(|&row| set.is_used(row)) {
                    let miss = Datum::of(set, row).miss(fit.mean[row]) / set.std[row];
                    own += finite(fit.misfit[row]).unwrap_or(0.0);
                    parts.common += finite(miss * miss).unwrap_or(0.0);
                }
                parts.total += own;
                parts.series.push((name, own));
            }
        }
        parts.series.sort_by(|a, b| b.1.total_cmp(&a.1));
        parts
    }

    /// The few series that hold most of it, and their share.
    fn concentrated(&self) -> Option<(Vec<String>, f64)> {
        let (mut keys, mut share) = (Vec::new(), 0.0);
        for (name, own) in self.series.iter().take((FEW * self.series.len() as f64) as usize) {
            keys.push((*name).to_owned());
            share += own / self.total;
            if share >= MOST {
                return Some((keys, share));
            }
        }
        None
    }
}

/// The warning for an iteration that ends at this misfit.
pub(super) fn poor_fit(misfit: f64, stalled: bool, known: Match) -> Warning {
    let parts = Parts::of(known.sets);
    let (cause, mend) = cause(&parts, known);
    let state = if stalled { "The match has stalled" } else { "The members still miss the data" };
    let mut message = format!(
        "{state}: the median member has a misfit of {misfit:.1}, where the truth has about 1, and \
         another round is not likely to help. {cause}"
    );
    let (keys, share) = parts.concentrated().unwrap_or_default();
    if !keys.is_empty() {
        message += &format!(" {:.0}% of the misfit is in {}.", 100.0 * share, listed(&keys));
    }
    Warning { keys, ..warning("poor_fit", message, mend) }
}

/// In a sentence, and what to try.
fn cause(parts: &Parts, Match { record, groups, conflicts, .. }: Match) -> (String, &'static str) {
    let members = record.members.len();
    let bounded = (record.groups.iter())
        .find(|group| group.clipped as f64 > CLIPPED * (group.updated * members) as f64);
    let updated = groups.iter().filter(|group| group.updated > 0);
    let most_kept = updated.map(|group| group.cumulative_variance_ratio).reduce(f64::max);
    if !conflicts.is_empty() {
        (
            "Some of the data contradict each other.".to_owned(),
            "Mend the data that the warning data_conflict names.",
        )
    } else if let Some(group) = bounded {
        (
            format!("The members press against the bounds of group {}.", group.name),
            "Check those bounds, and widen them if the geology allows it.",
        )
    } else if 2.0 * parts.common < parts.total {
        (
            "The members scatter around the data, so their responses do not follow the steps as \
             the method expects."
                .to_owned(),
            "Check that the responses belong to these members, and that the simulator gives the \
             same answer twice. Then try a transform that makes the responses smoother in the \
             parameters, locations for the wells, or more members.",
        )
    } else if most_kept.is_some_and(|kept| kept < SPENT) {
        (
            "The members have become nearly alike, and have no room left to move.".to_owned(),
            "Start again with more members or a wider prior, and check that the stated errors are \
             not too small.",
        )
    } else {
        (
            "The members all miss in the same way, which no parameter seems able to change."
                .to_owned(),
            "Check the units, times and errors of the data that fit worst. If they are right, widen \
             the prior or add the parameters that the model lacks.",
        )
    }
}
