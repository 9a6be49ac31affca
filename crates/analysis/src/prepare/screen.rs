//! Which members and observations take part.

use assimilo_model::{ObservationSet, Relation, Result, fail};
use assimilo_numeric::special::mean_and_std;
use ndarray::ArrayView1;

use super::wild::{Limits, within};
use crate::problem::Problem;
use crate::record::{DropReason, DroppedMember};
use crate::settings::{MissingRule, Settings};

/// A member is left out if more than this share of its responses are odd, and at least this many.
/// After a first update the rest lie close together, so that it takes twice the share.
const ODD_SHARE: f64 = 0.25;
const LEAST_ODD: usize = 4;

/// Under [`MissingRule::Auto`], a member may lack this share of the responses.
const TOLERATED_SHARE: f64 = 0.1;

/// The members that take part, in the order of their ids.
pub(crate) struct Survivors {
    pub columns: Vec<usize>,
    pub ids: Vec<u32>,
    pub dropped: Vec<DroppedMember>,
}

/// What one member lacks among the responses that were sent.
#[derive(Clone, Default)]
struct Gaps {
    lacking: usize,
    /// Of those that most members have.
    lacking_common: usize,
    wild: Option<String>,
    odd: usize,
    first_odd: Option<String>,
}

pub(crate) fn survivors(problem: &Problem, settings: &Settings) -> Result<Survivors> {
    let (all_ids, members) = (problem.ids(), problem.members());
    let mut gaps = vec![Gaps::default(); members];
    let (mut sent, mut answered, mut common) = (0, 0, 0);
    for observed in &problem.sets {
        let (set, Some(responses)) = (observed.set, observed.responses) else { continue };
        let held_out = settings.held_out(set);
        for (row, responses) in responses.rows().into_iter().enumerate() {
            if held_out[row] {
                continue;
            }
            sent += 1;
            let value = set.values()[row];
            let limits = Limits::of(responses, value, set.std()[row]);
            let usable = |y: &f64| within(limits.usable, *y);
            for (gaps, y) in gaps.iter_mut().zip(responses) {
                if y.is_finite() && !within(limits.usual, *y) {
                    gaps.odd += 1;
                    gaps.first_odd.get_or_insert_with(|| format!("{y:e} for {}", set.label(row)));
                }
            }
            let have = responses.iter().filter(|y| usable(y)).count();
            let is_common = usize::from(2 * have > members);
            (answered, common) = (answered + usize::from(have > 0), common + is_common);
            for (gaps, y) in gaps.iter_mut().zip(responses).filter(|(_, y)| have > 0 && !usable(y))
            {
                gaps.lacking += 1;
                gaps.lacking_common += is_common;
                if !y.is_nan() {
                    gaps.wild.get_or_insert_with(|| format!("{y:e} for {}", set.label(row)));
                }
            }
        }
    }
    let odd_share = ODD_SHARE * if settings.step() > 1 { 2.0 } else { 1.0 };
    let is_odd = |gaps: &Gaps| {
        gaps.odd >= LEAST_ODD && gaps.odd as f64 > odd_share * common as f64 && gaps.wild.is_none()
    };
    let left_out = |gaps: &Gaps| {
        let many = gaps.lacking_common as f64 > (TOLERATED_SHARE * common as f64).max(1.0);
        (sent > 0 && gaps.lacking == answered)
            || is_odd(gaps)
            || match settings.missing {
                MissingRule::Auto => many,
                MissingRule::DropObservations => false,
                MissingRule::DropMembers => gaps.lacking > 0,
            }
    };
    let (lost, mut columns): (Vec<_>, Vec<_>) = (0..members).partition(|&j| left_out(&gaps[j]));
    let describe = |&j: &usize| {
        if let Some(first) = gaps[j].first_odd.as_ref().filter(|_| is_odd(&gaps[j])) {
            let odd = gaps[j].odd;
            let detail = format!(
                "{odd} of its {sent} responses lie far from all other members', such as {first}"
            );
            return DroppedMember { id: all_ids[j], detail };
        }
        let lacking = gaps[j].lacking + sent - answered;
        let wild = gaps[j].wild.as_ref().map(|wild| format!(" or wild, such as {wild}"));
        let detail =
            format!("{lacking} of its {sent} responses are missing{}", wild.unwrap_or_default());
        DroppedMember { id: all_ids[j], detail }
    };
    let dropped: Vec<_> = lost.iter().map(describe).collect();
    if columns.len() < settings.min_members {
        let (left, least) = (columns.len(), settings.min_members);
        let cause = dropped.first().map_or(String::new(), |DroppedMember { id, detail }| {
            format!("; {} were left out, such as member {id}: {detail}", dropped.len())
        });
        fail!(
            TooFewMembers,
            "{left} of {members} members are usable, and {least} are needed{cause}"
        );
    }
    columns.sort_unstable_by_key(|&j| all_ids[j]);
    Ok(Survivors { ids: columns.iter().map(|&j| all_ids[j]).collect(), columns, dropped })
}

/// One observation's row of the inputs.
pub(super) struct Responses<'a> {
    pub now: ArrayView1<'a, f64>,
    pub first: Option<ArrayView1<'a, f64>>,
    pub perturbations: ArrayView1<'a, f64>,
}

pub(super) fn relation(set: &ObservationSet, row: usize) -> Relation {
    set.relations().map_or(Relation::Equal, |relations| relations[row])
}

/// Why an observation must be dropped, given the survivors' responses.
pub(super) fn verdict(
    (set, row): (&ObservationSet, usize),
    Responses { now, first, perturbations }: Responses,
    ids: &[u32],
    settings: &Settings,
) -> Option<(DropReason, String)> {
    let (value, error) = (set.values()[row], set.std()[row]);
    let responses = now.to_slice().expect("rows are contiguous");
    let usable = Limits::of(now, value, error).usable;
    if let Some(j) = responses.iter().position(|&y| !y.is_nan() && !within(usable, y)) {
        let (id, y) = (ids[j], responses[j]);
        let detail = format!("member {id} responds with {y:e}, where {value} was observed");
        return Some((DropReason::WildResponse, detail));
    }
    if let Some(j) = responses.iter().position(|y| y.is_nan()) {
        let count = responses.iter().filter(|y| y.is_nan()).count();
        let detail = format!("{count} of {} members lack it, such as member {}", ids.len(), ids[j]);
        return Some((DropReason::Missing, detail));
    }
    let judges = first.map_or(responses, |first| first.to_slice().expect("rows are contiguous"));
    let (mean, spread) = mean_and_std(judges);
    if !mean.is_finite() {
        return Some((
            DropReason::Missing,
            "most members lacked it in an earlier iteration".to_owned(),
        ));
    }
    // How far a response is from a datum, on the side that counts.
    let beyond = |response: f64, datum: f64| match relation(set, row) {
        Relation::AtMost => response - datum,
        Relation::AtLeast => datum - response,
        _ => (response - datum).abs(),
    };
    let inflated = error * settings.inflation().unwrap_or(1.0).sqrt();
    let satisfies = |(&y, draw): (&f64, &f64)| beyond(y, value + inflated * draw) < 0.0;
    let least = settings.collapse_threshold * error;
    let is_beyond = |members: &[f64], (mean, spread): (f64, f64)| {
        // Rates are skewed, and an iteration can follow them far out: judge by the datum's own tail.
        let tail =
            members.iter().fold(0.0, |most: f64, y| most.max((y - mean) * (value - mean).signum()));
        let reach = if settings.iteration.is_some() { spread.max(0.5 * tail) } else { spread };
        beyond(mean, value) > settings.outlier_threshold * (reach + inflated)
    };
    let reason = if responses.iter().zip(perturbations).all(satisfies) {
        DropReason::Satisfied
    } else if !settings.screening {
        return None;
    } else if spread <= least && mean_and_std(responses).1 <= least {
        DropReason::Collapsed
    } else if is_beyond(judges, (mean, spread)) && is_beyond(responses, mean_and_std(responses)) {
        // What the first prior could not reach is taken back once later members do.
        DropReason::Outlier
    } else {
        return None;
    };
    let observed = format!("observed {value} with error {error}");
    Some((reason, format!("{observed}; the responses have mean {mean:.6e} and std {spread:.3e}")))
}
