//! What looks wrong with an update, in plain words, and how to mend it.

use assimilo_model::Relation;
use serde::Serialize;
use utoipa::ToSchema;

use super::Findings;
use super::assess::{Diagnostics, GroupChange};
use super::fit::Mean;
use super::rounds::{Outlook, Schedule, chance};
use crate::record::Record;

/// A group with more cells than members has collapsed if it keeps less than this share of its
/// variance. Data may well pin down a few parameters, so a smaller group must lose nearly all.
const COLLAPSED_FIELD: f64 = 0.2;
const COLLAPSED_LIST: f64 = 1e-4;

/// A normalised innovation beyond this is outside the prior; more than this share of them is many.
const FAR: f64 = 3.0;
const MANY_FAR: f64 = 0.05;

const MANY_LOST: f64 = 0.1;

/// The members of a sound posterior have a misfit near 1, and so between these.
const OVERFIT: f64 = 0.5;
const POOR_FIT: f64 = 4.0;

/// A misfit that grows by less than this factor may have done so by chance.
const RISE: f64 = 1.1;

/// Something that looks wrong.
#[derive(Serialize, ToSchema)]
pub struct Warning {
    /// `ensemble_collapse`, `data_outside_prior`, `members_lost`, `overfit`, `poor_fit`,
    /// `misfit_rose`, or `analysis` for one of the record's own warnings.
    pub code: &'static str,
    pub message: String,
    /// What to do, unless the message says so.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mend: Option<&'static str>,
}

fn warning(code: &'static str, message: String, mend: &'static str) -> Warning {
    Warning { code, message, mend: Some(mend) }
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
    let misfit = match &numbers.iteration {
        Some(outlook) => iterate(outlook),
        None => step(numbers, record.observations_used, schedule),
    };
    let collapsed = numbers.groups.iter().filter_map(|group| collapse(group, record.members.len()));
    let own = record.warnings.iter().map(|text| Warning {
        code: "analysis",
        message: text.clone(),
        mend: None,
    });
    collapsed
        .chain(outside(&innovations))
        .chain(lost(record))
        .chain(misfit.or_else(|| overfit(findings, numbers)))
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
fn iterate(outlook: &Outlook) -> Option<Warning> {
    let (before, after) = (outlook.prior_misfit?, outlook.misfit?);
    if outlook.went_wrong() {
        Some(warning(
            "misfit_rose",
            format!("The median member's misfit rose from {before:.2} to {after:.2}."),
            "Check that the responses belong to these members. If they do, run another round: it \
             takes back what made the fit worse.",
        ))
    } else if after > POOR_FIT.max(outlook.settled) && !outlook.another_round_pays {
        Some(warning(
            "poor_fit",
            format!(
                "The members still miss the data: the median one has a misfit of {after:.1}, where \
                 the truth has about 1, and another round is not likely to help."
            ),
            "If a few keys hold most of the misfit, check their errors and whether the model can \
             match them at all. If not, widen the prior or add the parameters that it lacks.",
        ))
    } else {
        None
    }
}

/// Inequalities are left out, since members that meet them all have done nothing wrong.
fn overfit(findings: &Findings, numbers: &Diagnostics) -> Option<Warning> {
    numbers.posterior?;
    let mut misfit = Mean::default();
    for set in &findings.sets {
        let fit = set.posterior.as_ref()?;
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
