//! Notices responses that are an earlier ensemble's, as when the simulator reads old files.
//!
//! A member's misfit to a set stands for its responses, so that ensembles can be compared after
//! they were deleted. An update that moves the members by s standard deviations changes those
//! misfits by about s times their spread among the members.

use std::collections::HashMap;

use super::SetFindings;
use super::assess::Side;
use super::fit::{ascending, finite, quantile};
use super::rounds::RoundFit;
use super::warnings::{self, Warning, listed};
use crate::record::Record;
use crate::stall::SETTLED;

/// An update that moves the members by less, in standard deviations, may well change nothing.
const LEAST_MOVE: f64 = 0.01;

/// A misfit is unchanged if it changed by less than this share of what the move should do.
const UNCHANGED: f64 = 0.01;

pub(super) const MEND: &str = "Check that the simulator reads the updated members' files and not \
    the earlier ones, and that its new results are the ones that are sent. Then run those members \
    again, and go on from them.";

/// What tells one ensemble's responses from another's.
#[derive(Clone, Default)]
pub(super) struct Fingerprint {
    /// For each set, each member's misfit by its id.
    sets: Vec<(String, HashMap<u32, f64>)>,
    /// How far the analysis that this belongs to moved the members.
    moved: f64,
}

impl Fingerprint {
    pub fn of(sets: &[SetFindings], record: &Record, side: Side) -> Self {
        let of_set = |set: &SetFindings| {
            let fit = side(set)?;
            let members = record.members.iter().zip(fit.member_sums.iter().zip(&*fit.member_rows));
            let misfits = members
                .filter_map(|(&id, (sum, &rows))| Some((id, finite(sum / f64::from(rows))?)));
            Some((set.name.clone(), misfits.collect::<HashMap<_, _>>()))
        };
        let moves = record.groups.iter().map(|g| g.mean_shift.hypot(1.0 - g.variance_ratio.sqrt()));
        let sets = sets.iter().filter_map(of_set).filter(|set| !set.1.is_empty());
        Self { sets: sets.collect(), moved: moves.fold(0.0, f64::max).min(1.0) }
    }

    /// The sets in which `later` repeats this.
    fn repeated_in<'a>(&self, later: &'a Self) -> Vec<&'a str> {
        let mut stale = Vec::new();
        for (name, now) in later.sets.iter().filter(|_| self.moved >= LEAST_MOVE) {
            let Some((_, then)) = self.sets.iter().find(|set| set.0 == *name) else { continue };
            let sorted = ascending(then.values().copied());
            let at = |share| quantile(&sorted, share).unwrap_or(0.0);
            let tolerance = UNCHANGED * self.moved * (at(0.75) - at(0.25));
            // Members that agree, as dry ones do, may keep their responses wherever they go.
            let is_own = |misfit: f64| {
                sorted.get(sorted.partition_point(|&other| other < misfit) + 1) != Some(&misfit)
            };
            let is_same = |(id, now): &(&u32, &f64)| {
                then.get(*id).is_some_and(|&then| is_own(then) && (*now - then).abs() <= tolerance)
            };
            if 2 * now.iter().filter(is_same).count() > now.len() {
                stale.push((name.as_str(), at(0.5)));
            }
        }
        // Where other sets changed, one that is matched already had no reason to.
        let all = stale.len() == later.sets.len();
        stale.into_iter().filter(|set| all || set.1 > SETTLED).map(|set| set.0).collect()
    }
}

/// The earlier round whose responses round `at` repeats, and in which sets.
pub(super) fn repeated(rounds: &[RoundFit], at: usize) -> Option<(&RoundFit, Vec<&str>)> {
    let later = &rounds[at].fingerprint;
    let compared = rounds[..at].iter().map(|own| (own, own.fingerprint.repeated_in(later)));
    { compared }.find(|(_, sets)| !sets.is_empty())
}

/// For an analysis whose prior `updates` updates made. A stale prior spoils it too.
pub(super) fn warning(rounds: &[RoundFit], updates: usize) -> Option<Warning> {
    let mut own = (0..rounds.len()).filter(|&at| rounds[at].updates >= updates);
    let (later, (earlier, sets)) = own.find_map(|at| Some((&rounds[at], repeated(rounds, at)?)))?;
    let message = format!(
        "The members moved, but the responses of ensemble {} to {} are still those of ensemble {}.",
        later.ensemble,
        listed(&sets),
        earlier.ensemble
    );
    Some(warnings::warning("responses_unchanged", message, MEND))
}
