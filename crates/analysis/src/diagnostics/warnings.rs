//! What looks wrong with an update, in plain words, and how to mend it.

use assimilo_model::Relation;
use serde::Serialize;
use utoipa::ToSchema;

use super::assess::{Diagnostics, GroupChange};
use super::fit::Mean;
use super::limits::{self, Match};
use super::rounds::{Outlook, Schedule, chance};
use super::{Findings, SetFindings, conflict, stale, stragglers, unplaced};
use crate::record::{DropReason, Record};

/// A group with more cells than members has collapsed if it keeps less than this share of its
/// variance. Data may well pin down a few parameters, so a smaller group must lose nearly all.
const COLLAPSED_FIELD: f64 = 0.2;
const COLLAPSED_LIST: f64 = 1e-4;

/// A normalised innovation beyond this is outside the prior; more than this share of them is many.
const FAR: f64 = 3.0;
const MANY_FAR: f64 = 0.05;

/// A series is lost if over half of its data are outliers, and at least this many.
const LEAST_OUTLIERS: usize = 3;

/// A message names this many things, and counts the rest.
const MOST_NAMED: usize = 6;

const MANY_LOST: f64 = 0.1;

/// The members of a sound posterior have a misfit near 1, and so between these.
const OVERFIT: f64 = 0.5;
pub(super) const POOR_FIT: f64 = 4.0;

/// A misfit that grows by less than this factor may have done so by chance.
const RISE: f64 = 1.1;

/// Something that looks wrong.
#[derive(Serialize, ToSchema)]
pub struct Warning {
    /// `ensemble_collapse`, `data_outside_prior`, `data_conflict`, `members_lost`, `stragglers`,
    /// `responses_unchanged`, `overfit`, `poor_fit`, `misfit_rose`, `no_locations`,
    /// `hindcast_seen`, or `analysis` for one of the record's own warnings.
    pub code: &'static str,
    pub message: String,
    /// What to do, unless the message says so.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mend: Option<&'static str>,
    /// The ids of the members that it is about, if it is about some.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub members: Vec<u32>,
    /// The observations or series that it is about, if it is about some.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub keys: Vec<String>,
}

pub(super) fn warning(code: &'static str, message: String, mend: &'static str) -> Warning {
    Warning { code, message, mend: Some(mend), members: Vec::new(), keys: Vec::new() }
}

/// "a, b and c", or the first few and how many more.
pub(super) fn listed(names: &[impl ToString]) -> String {
    let mut named: Vec<_> = names.iter().take(MOST_NAMED).map(ToString::to_string).collect();
    named.extend((names.len() > MOST_NAMED).then(|| format!("{} more", names.len() - MOST_NAMED)));
    match named.split_last() {
        Some((last, rest @ [_, ..])) => format!("{} and {last}", rest.join(", ")),
        _ => named.concat(),
    }
}

pub(super) fn find(
    findings: &Findings,
    numbers: &Diagnostics,
    record: &Record,
    schedule: &Schedule,
) -> Vec<Warning> {
    // An iterate is narrow on purpose, and says nothing of whether the prior covers the data.
    let innovations = match &numbers.iteration {
        Some(Outlook { number: 2.., .. }) => schedule.first_innovations.clone(),
        _ => findings.innovations(record),
    };
    let conflicts = match schedule.updates {
        0 => &findings.conflicts,
        _ => &schedule.first_conflicts,
    };
    let misfit = match &numbers.iteration {
        Some(outlook) => iterate(
            outlook,
            Match { sets: &findings.sets, record, groups: &numbers.groups, conflicts },
        ),
        None => step(numbers, record.observations_used, schedule),
    };
    let unchanged = stale::warning(&numbers.rounds, schedule.updates);
    // Responses that are not the members' say nothing of their fit.
    let misfit = misfit.or_else(|| overfit(findings, numbers)).filter(|_| unchanged.is_none());
    let median = numbers.rounds.last().and_then(|round| round.median_misfit);
    let collapsed = numbers.groups.iter().filter_map(|group| collapse(group, record.members.len()));
    let own = (record.warnings.iter())
        .map(|text| Warning { mend: None, ..warning("analysis", text.clone(), "") });
    (unchanged.into_iter().chain(collapsed))
        .chain(outside(&innovations).or_else(|| screened_out(&findings.sets, record)))
        .chain(conflict::warning(conflicts))
        .chain(lost(record))
        .chain(misfit)
        .chain(stragglers::warning(&numbers.stragglers, median))
        .chain(unplaced::warning(&findings.unplaced))
        .chain(seen(findings, schedule))
        .chain(own)
        .collect()
}

fn collapse(group: &GroupChange, members: usize) -> Option<Warning> {
    let GroupChange { name, cumulative_variance_ratio: kept, .. } = group;
    let least = if group.updated > members { COLLAPSED_FIELD } else { COLLAPSED_LIST };
    let since = if *kept == group.variance_ratio { "" } else { " since the first round" };
    (*kept < least).then(|| {
        warning(
            "ensemble_collapse",
            format!(
                "Group {name} has lost {:.1}% of its variance{since}, so its members are likely to \
                 understate the uncertainty.",
                100.0 * (1.0 - kept)
            ),
            "Use enif or localisation, turn on auto_scale if many observations repeat each other, \
             or add members.",
        )
    })
}

fn outside(innovations: &[f64]) -> Option<Warning> {
    let (far, all) = (innovations.iter().filter(|z| z.abs() > FAR).count(), innovations.len());
    (far as f64 > MANY_FAR * all as f64).then(|| {
        warning(
            "data_outside_prior",
            format!("{far} of {all} observations lie more than {FAR} standard deviations from what the prior predicts."),
            "Check their units, times and errors. If those are right and no earlier step has \
             collapsed the ensemble, widen the prior or add the parameters that the model lacks.",
        )
    })
}

/// The series that the update has lost, though they may be a small share of all the data.
pub(super) fn screened_out(sets: &[SetFindings], record: &Record) -> Option<Warning> {
    let mut keys = Vec::new();
    for set in sets {
        let mut is_outlier = vec![false; set.values.len()];
        for dropped in record.dropped_observations.iter().filter(|own| own.set == set.name) {
            is_outlier[dropped.row] = dropped.reason == DropReason::Outlier;
        }
        for (name, rows) in set.series() {
            let outliers = rows.iter().filter(|&&row| is_outlier[row]).count();
            let used = rows.iter().filter(|&&row| set.is_used(row)).count();
            keys.extend((outliers >= LEAST_OUTLIERS && outliers > used).then(|| name.to_owned()));
        }
    }
    let message =
        format!("Most of the data of {} lie beyond the members, and were left out.", listed(&keys));
    let mend = "Check their units, times and errors. A later round takes them back if its members \
                reach them. If they are right and stay out, widen the prior.";
    (!keys.is_empty()).then(|| Warning { keys, ..warning("data_outside_prior", message, mend) })
}

fn seen(findings: &Findings, schedule: &Schedule) -> Option<Warning> {
    let seen_of = |set: &SetFindings| {
        let used = schedule.assimilated.get(&set.name).map_or(&[][..], Vec::as_slice);
        set.held.iter().filter(|&&row| used.get(row) == Some(&true)).count()
    };
    let seen: usize = findings.sets.iter().map(seen_of).sum();
    (seen > 0).then(|| {
        warning(
            "hindcast_seen",
            format!(
                "An earlier round assimilated {seen} of the data that are held out, so the \
                 hindcast flatters the match."
            ),
            "Start again from the first prior, and give every round the same hold_out.",
        )
    })
}

fn lost(record: &Record) -> Option<Warning> {
    let lost = record.dropped_members.len();
    let all = lost + record.members.len();
    (lost as f64 > MANY_LOST * all as f64).then(|| {
        warning(
            "members_lost",
            format!("{lost} of {all} members were left out, and the rest may be a biased sample."),
            "Find out why their runs failed; if it is extreme values, give the group bounds or a \
             transform. Then run them again.",
        )
    })
}

fn step(numbers: &Diagnostics, observations: usize, schedule: &Schedule) -> Option<Warning> {
    let (before, after) = (numbers.prior.misfit?, numbers.posterior?.misfit?);
    if after > RISE * before && after > 1.0 + chance(observations) {
        Some(warning(
            "misfit_rose",
            format!("The misfit rose from {before:.2} to {after:.2}."),
            "The step was too long for so non-linear a model: take more MDA steps. Check too that \
             the responses belong to these members.",
        ))
    } else if after > POOR_FIT.max(1.0 + chance(observations)) && !schedule.unfinished {
        Some(warning(
            "poor_fit",
            format!(
                "The members still miss the data: their misfit is {after:.1}, where the truth has about 1."
            ),
            "Take more MDA steps. If a few keys hold most of the misfit, check their errors and \
             whether the model can match them at all.",
        ))
    } else {
        None
    }
}

/// An iteration goes by its median member, since the next round takes back the few that went astray.
fn iterate(outlook: &Outlook, known: Match) -> Option<Warning> {
    let before = outlook.prior_misfit?;
    let after = outlook.misfit.or(outlook.stalled.then_some(before))?;
    if outlook.went_wrong() && !(outlook.stalled && after > POOR_FIT) {
        Some(warning(
            "misfit_rose",
            format!("The median member's misfit rose from {before:.2} to {after:.2}."),
            "Check that the responses belong to these members. If they do, run another round: it \
             takes back what made the fit worse.",
        ))
    } else if after > POOR_FIT.max(outlook.settled) && !outlook.another_round_pays {
        Some(limits::poor_fit(after, outlook.stalled, known))
    } else {
        None
    }
}

/// Inequalities are left out, since members that meet them all have done nothing wrong.
fn overfit(findings: &Findings, numbers: &Diagnostics) -> Option<Warning> {
    numbers.posterior?;
    let mut misfit = Mean::default();
    for set in &findings.sets {
        let Some(fit) = &set.posterior else { continue };
        let rows = (0..set.values.len()).filter(|&row| set.relation(row) == Relation::Equal);
        rows.filter(|&row| set.is_used(row)).for_each(|row| misfit.add(fit.misfit[row]));
    }
    let after = misfit.get()?;
    (after < OVERFIT.min(1.0 - chance(misfit.count))).then(|| {
        warning(
            "overfit",
            format!(
                "The members fit the data more closely than its errors allow: their misfit is \
                 {after:.2}, where the truth has about 1."
            ),
            "Check that these data were not assimilated before, and that the stated errors are \
             not too large.",
        )
    })
}
