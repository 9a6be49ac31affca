//! How the fit went over the iterations or MDA steps, and whether to go on.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;
use utoipa::ToSchema;

use super::Findings;
use super::assess::{Side, posterior, prior};
use super::fit::{Mean, ascending, finite, quantile};
use crate::record::{IterationRecord, Record};

/// The members of a sound posterior have a misfit of 1 to 2, and wander within that as they settle.
const SETTLED: f64 = 2.0;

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
}

impl RoundFit {
    pub(super) fn of(&self, set: &str, series: &str) -> Option<f64> {
        self.series.get(set)?.get(series)?.get()
    }
}

impl Findings {
    /// The fit of this analysis's prior, which so many updates made.
    pub fn prior_round(&self, record: &Record, updates: usize, ensemble: &str) -> RoundFit {
        self.round(record, prior, updates, ensemble)
    }

    /// The prior's fit, and the posterior's if it has responses.
    pub(super) fn own_rounds(
        &self,
        record: &Record,
        at: &Schedule,
    ) -> (RoundFit, Option<RoundFit>) {
        let after = |_| self.round(record, posterior, at.updates + 1, &at.posterior);
        (self.prior_round(record, at.updates, &at.prior), self.posterior_summary(record).map(after))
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
        let members = (0..record.members.len()).filter_map(|at| self.member_misfit(at, side));
        RoundFit {
            updates,
            ensemble: ensemble.to_owned(),
            misfit: all.get(),
            median_misfit: quantile(&ascending(members), 0.5),
            series: series.into_iter().map(|(set, means)| (set.to_owned(), owned(means))).collect(),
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
}

impl Outlook {
    pub(super) fn new(
        own: &IterationRecord,
        before: &RoundFit,
        after: Option<&RoundFit>,
        record: &Record,
    ) -> Self {
        let noise = 1.0 + chance(record.observations_used);
        let mut outlook = Self {
            number: own.number,
            prior_misfit: before.median_misfit,
            expected_misfit: finite(own.expected_misfit),
            misfit: after.and_then(|fit| fit.median_misfit),
            another_round_pays: own.another_round_pays,
            reason: "",
            members_recovered: own.members_recovered,
            settled: SETTLED.max(noise),
        };
        let still_falling = |after: f64| {
            after > outlook.settled.max(CHANGED * own.expected_misfit)
                && before.median_misfit.is_some_and(|before| CHANGED * after < before)
        };
        (outlook.another_round_pays, outlook.reason) = match outlook.misfit {
            Some(after) if after <= noise.min(SETTLED) => {
                (false, "The members fit the data as closely as the truth would.")
            }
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
