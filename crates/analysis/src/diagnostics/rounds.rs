//! How the fit went over the iterations or MDA steps, and whether to go on.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;
use utoipa::ToSchema;

use super::Findings;
use super::assess::{Side, member_misfit, posterior, prior};
use super::conflict::Conflict;
use super::fit::{Mean, ascending, finite, quantile};
use super::hindcast::Hindcast;
use super::stale::{self, Fingerprint};
use crate::record::{IterationRecord, Record};
use crate::stall::{SETTLED, has_stalled};

/// A round has changed the misfit if it did so by more than this factor.
const CHANGED: f64 = 1.25;

/// By how much the misfit of the truth itself may differ from 1: three standard deviations.
pub(super) fn chance(observations: usize) -> f64 {
    3.0 * (2.0 / observations as f64).sqrt()
}

/// Where an analysis stands among its MDA steps or iterations.
#[derive(Default)]
pub struct Schedule {
    /// The updates before this one.
    pub updates: usize,
    /// The names of its two ensembles.
    pub prior: String,
    pub posterior: String,
    /// Whether more MDA steps are to come.
    pub unfinished: bool,
    /// By group, the share of the variance that the earlier rounds kept.
    pub variance_kept: BTreeMap<String, f64>,
    /// The priors of the earlier rounds, oldest first.
    pub earlier: Vec<RoundFit>,
    /// Those of the first round's prior, if that is an earlier one and is still known.
    pub first_innovations: Vec<f64>,
    pub(super) first_hindcast: Option<Hindcast>,
    pub(super) first_conflicts: Vec<Conflict>,
    /// By set, the rows that an earlier round assimilated.
    pub(super) assimilated: HashMap<String, Vec<bool>>,
}

impl Schedule {
    /// Where an analysis stands that follows so many updates.
    pub fn new(updates: usize, [prior, posterior]: [&str; 2], unfinished: bool) -> Self {
        let (prior, posterior) = (prior.to_owned(), posterior.to_owned());
        Self { updates, prior, posterior, unfinished, ..Self::default() }
    }

    /// Takes in an earlier round, whose prior `updates` updates made. The oldest comes first.
    pub fn add(&mut self, updates: usize, name: &str, record: &Record, found: Option<&Findings>) {
        for group in &record.groups {
            let kept = found.map_or(group.variance_ratio, |found| found.change_of(group).2);
            *self.variance_kept.entry(group.name.clone()).or_insert(1.0) *= kept;
        }
        let Some(found) = found else { return };
        self.earlier.push(found.round(record, prior, updates, name));
        for set in &found.sets {
            let rows = self.assimilated.entry(set.name.clone()).or_default();
            rows.resize(set.values.len(), false);
            rows.iter_mut().enumerate().for_each(|(row, used)| *used |= set.is_used(row));
        }
        if updates == 0 {
            self.first_innovations = found.innovations(record);
            self.first_hindcast = Hindcast::of(&found.sets, prior, None);
            self.first_conflicts = found.conflicts.clone();
        }
    }
}

/// How one of a history match's ensembles fits the data.
#[derive(Clone, Serialize, ToSchema)]
pub struct RoundFit {
    /// How many updates made it: 0 for the first prior.
    pub updates: usize,
    pub ensemble: String,
    /// Over all members. Outliers count here, so that rounds compare.
    pub misfit: Option<f64>,
    /// The median member's, over the observations that were used.
    pub median_misfit: Option<f64>,
    /// By set and series.
    #[serde(skip)]
    series: HashMap<String, HashMap<String, Mean>>,
    #[serde(skip)]
    pub(super) fingerprint: Fingerprint,
}

impl RoundFit {
    pub(super) fn of(&self, set: &str, series: &str) -> Option<f64> {
        self.series.get(set)?.get(series)?.get()
    }
}

impl Findings {
    /// The prior's fit, and the posterior's if it has responses.
    pub(super) fn own_rounds(
        &self,
        record: &Record,
        at: &Schedule,
    ) -> (RoundFit, Option<RoundFit>) {
        let after = |_| self.round(record, posterior, at.updates + 1, &at.posterior);
        (
            self.round(record, prior, at.updates, &at.prior),
            self.posterior_summary(record).map(after),
        )
    }

    fn round(&self, record: &Record, side: Side, updates: usize, ensemble: &str) -> RoundFit {
        let (mut all, mut series) = (Mean::default(), HashMap::<&str, HashMap<&str, Mean>>::new());
        for (set, row) in self.sound_rows(record) {
            let Some(fit) = side(set) else { continue };
            all.add(fit.misfit[row]);
            let of_set = series.entry(&set.name).or_default();
            of_set.entry(set.series_name(row)).or_default().add(fit.misfit[row]);
        }
        let owned = |means: HashMap<&str, Mean>| {
            means.into_iter().map(|(name, mean)| (name.to_owned(), mean)).collect()
        };
        let members =
            (0..record.members.len()).filter_map(|at| member_misfit(&self.sets, at, side));
        RoundFit {
            updates,
            ensemble: ensemble.to_owned(),
            misfit: all.get(),
            median_misfit: quantile(&ascending(members), 0.5),
            series: series.into_iter().map(|(set, means)| (set.to_owned(), owned(means))).collect(),
            fingerprint: Fingerprint::of(&self.sets, record, side),
        }
    }
}

/// What an iteration achieved, and whether to run another. Its misfits are the median member's.
#[derive(Serialize, ToSchema)]
#[schema(as = IterationOutlook)]
pub struct Outlook {
    /// The iteration, from 1.
    pub number: usize,
    pub prior_misfit: Option<f64>,
    /// What the method predicted for the posterior.
    pub expected_misfit: Option<f64>,
    /// What the posterior has; null until it has responses.
    pub misfit: Option<f64>,
    /// The record's prediction, corrected by the posterior's responses once they are there.
    pub another_round_pays: bool,
    /// Why, in a sentence.
    pub reason: &'static str,
    /// The members that the round before had made worse, and that this one took back.
    pub members_recovered: usize,
    /// A misfit up to this is as good as any.
    #[serde(skip)]
    pub(super) settled: f64,
    #[serde(skip)]
    pub(super) stalled: bool,
}

impl Outlook {
    /// `rounds` ends with this round's prior, and then its posterior if that has responses.
    pub(super) fn new(own: &IterationRecord, rounds: &[RoundFit], record: &Record) -> Self {
        let median =
            |updates: usize| rounds.iter().find(|round| round.updates == updates)?.median_misfit;
        let (before, after) = (median(own.number - 1), median(own.number));
        let mut misfits: Vec<_> = rounds.iter().filter_map(|round| round.median_misfit).collect();
        if rounds[0].updates > 0 {
            // Some earlier analyses are gone, and the record still knows of them.
            misfits = own.misfits.iter().copied().chain(after).collect();
        }
        let noise = 1.0 + chance(record.observations_used);
        let mut outlook = Self {
            number: own.number,
            prior_misfit: before,
            expected_misfit: finite(own.expected_misfit),
            misfit: after,
            another_round_pays: own.another_round_pays,
            reason: "",
            members_recovered: own.members_recovered,
            settled: SETTLED.max(noise),
            stalled: has_stalled(&misfits),
        };
        let still_falling = |after: f64| {
            after > outlook.settled.max(CHANGED * own.expected_misfit)
                && before.is_some_and(|before| CHANGED * after < before)
        };
        (outlook.another_round_pays, outlook.reason) = match outlook.misfit {
            Some(after) if after <= noise.min(SETTLED) => {
                (false, "The members fit the data as closely as the truth would.")
            }
            _ if stale::repeated(rounds, rounds.len() - 1).is_some() => {
                (false, "The responses did not change, and no round helps until they do.")
            }
            _ if outlook.stalled => (false, "The last two rounds hardly lowered the misfit."),
            _ if outlook.went_wrong() => {
                (true, "This round made the fit worse, and the next would take that back.")
            }
            _ if own.another_round_pays => {
                (true, "The method expects to lower the misfit further.")
            }
            Some(after) if still_falling(after) => {
                (true, "The misfit is still falling, and is above what the method expected.")
            }
            _ => (false, "The method expects little more from these data."),
        };
        outlook
    }

    pub(super) fn went_wrong(&self) -> bool {
        let both = self.prior_misfit.zip(self.misfit);
        both.is_some_and(|(before, after)| after > self.settled.max(CHANGED * before))
    }
}
