//! From the stored findings to the numbers that a client reads.

use std::collections::HashMap;

use assimilo_model::Relation;
use ndarray::Array2;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::fit::{Mean, SetFit, finite};
use super::hindcast::Hindcast;
use super::rescaled::UpdateScale;
use super::rounds::{Outlook, RoundFit, Schedule};
use super::stragglers::{Census, Straggler};
use super::warnings::{self, Warning};
use super::{Findings, SetFindings};
use crate::record::{DropReason, DroppedObservation, GroupRecord, Record};

/// The normalised innovation within which 95% of the data should lie.
const COVERED: f64 = 1.96;

/// Whether an update can be trusted. A misfit is a mean of squared residuals over their errors'
/// variances, before any inflation; the truth has about 1.
#[derive(Serialize, ToSchema)]
pub struct Diagnostics {
    /// What looks wrong, and how to mend it.
    pub warnings: Vec<Warning>,
    pub prior: FitSummary,
    /// Absent until the posterior has responses.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub posterior: Option<FitSummary>,
    /// Absent unless the analysis is an iteration.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub iteration: Option<Outlook>,
    /// Absent unless data are held out, and the posterior has responses to some of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hindcast: Option<Hindcast>,
    /// The posterior's members that fit far worse than the rest, worst first.
    pub stragglers: Vec<Straggler>,
    /// The ids of the others that have responses, which are fit to forecast with. Absent until the
    /// posterior has responses.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fit_members: Option<Vec<u32>>,
    /// The prior of each iteration or MDA step so far, and this posterior once it has responses.
    pub rounds: Vec<RoundFit>,
    pub groups: Vec<GroupChange>,
    pub keys: Vec<KeyFit>,
    pub members: Vec<MemberFit>,
}

/// How an ensemble fits the data.
#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
pub struct FitSummary {
    /// Over the members and the observations that were used.
    pub misfit: Option<f64>,
    /// The same with outliers and collapsed responses too, so that it compares between steps.
    pub unscreened_misfit: Option<f64>,
    /// The share of the data, outliers included, within the members' 95% prediction interval.
    pub coverage: Option<f64>,
}

/// What the update did to a group.
#[derive(Serialize, ToSchema)]
pub struct GroupChange {
    pub name: String,
    /// The scale of the update and of these figures. Absent if it is the group's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scale: Option<UpdateScale>,
    /// The cells that were updated.
    pub updated: usize,
    /// The root mean square change of their means, in prior standard deviations.
    pub mean_shift: f64,
    /// Their posterior variance over their prior variance, on average.
    pub variance_ratio: f64,
    /// The product of that ratio over this and the earlier MDA steps or iterations.
    pub cumulative_variance_ratio: f64,
}

/// The observations whose keys agree up to the `@`, or a whole set that has no keys.
#[derive(Serialize, ToSchema)]
pub struct KeyFit {
    pub set: String,
    pub key: String,
    pub observations: usize,
    pub used: usize,
    /// Over those that were used.
    pub misfit: Option<f64>,
    pub posterior_misfit: Option<f64>,
    /// One for each of `rounds`. Outliers count here, so that rounds compare.
    pub misfit_by_round: Vec<Option<f64>>,
    /// The mean share of the responses' variance that the method's linear model explains.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub explained: Option<f64>,
}

/// One member's misfit to the observations that were used.
#[derive(Serialize, ToSchema)]
pub struct MemberFit {
    pub id: u32,
    pub misfit: Option<f64>,
    pub posterior_misfit: Option<f64>,
}

/// One observation against the members.
#[derive(Serialize, ToSchema)]
pub struct ObservationFit<'a> {
    set: &'a str,
    row: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<&'a str>,
    value: f64,
    std: f64,
    /// Absent unless it is an inequality.
    #[serde(skip_serializing_if = "Option::is_none")]
    relation: Option<Relation>,
    status: Use,
    /// Why it was dropped.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<DropReason>,
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<&'a str>,
    /// The prior responses' mean and standard deviation.
    mean: Option<f64>,
    spread: Option<f64>,
    /// (value - mean) / sqrt(spread^2 + std^2), which should be about standard normal.
    innovation: Option<f64>,
    misfit: Option<f64>,
    posterior_misfit: Option<f64>,
    /// The share of the responses' variance that the method's linear model explains.
    #[serde(skip_serializing_if = "Option::is_none")]
    explained: Option<f64>,
}

/// Whether an observation was assimilated.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = ObservationStatus)]
enum Use {
    Used,
    Dropped,
}

impl Findings {
    /// Takes in the posterior's responses to one set, with a column for each of its members.
    pub fn add_responses(&mut self, at: usize, responses: &Array2<f64>) {
        let set = &mut self.sets[at];
        let blocks = match self.pictures.iter_mut().find(|picture| picture.set == at) {
            Some(picture) if picture.pixels() != responses.nrows() => return,
            picture => picture.map(|picture| picture.add_posterior(responses.view())),
        };
        let responses = blocks.as_ref().unwrap_or(responses);
        if responses.dim() != (set.values.len(), set.prior.member_sums.len()) {
            return;
        }
        set.posterior = Some(SetFit::new(responses.view(), set));
        for series in self.series.iter_mut().filter(|series| series.set == at) {
            series.posterior = series.lines(responses.view());
        }
    }

    pub fn assess(&self, record: &Record, schedule: &Schedule) -> Diagnostics {
        let change = |group: &GroupRecord| {
            let (scale, mean_shift, variance_ratio) = self.change_of(group);
            let before = schedule.variance_kept.get(&group.name).unwrap_or(&1.0);
            GroupChange {
                name: group.name.clone(),
                scale,
                updated: group.updated,
                mean_shift,
                variance_ratio,
                cumulative_variance_ratio: variance_ratio * before,
            }
        };
        let member = |(column, &id)| MemberFit {
            id,
            misfit: member_misfit(&self.sets, column, prior),
            posterior_misfit: member_misfit(&self.sets, column, posterior),
        };
        let (before, after) = self.own_rounds(record, schedule);
        let census = after.is_some().then(|| Census::take(&self.sets, &record.members, posterior));
        let rounds: Vec<_> =
            schedule.earlier.iter().cloned().chain([before]).chain(after).collect();
        let iteration = record.iteration.as_ref().map(|own| Outlook::new(own, &rounds, record));
        let first_prior = match schedule.updates {
            0 => Hindcast::of(&self.sets, prior, None),
            _ => schedule.first_hindcast.clone(),
        };
        let (stragglers, fit_members) = census.map(|all| (all.stragglers, all.fit)).unzip();
        let mut diagnostics = Diagnostics {
            warnings: Vec::new(),
            prior: self.prior_summary(record),
            posterior: self.posterior_summary(record),
            groups: record.groups.iter().map(change).collect(),
            keys: self.sets.iter().flat_map(|set| set.by_key(&rounds)).collect(),
            iteration,
            hindcast: Hindcast::of(&self.sets, posterior, first_prior.as_ref()),
            stragglers: stragglers.unwrap_or_default(),
            fit_members,
            rounds,
            members: record.members.iter().enumerate().map(member).collect(),
        };
        diagnostics.warnings = warnings::find(self, &diagnostics, record, schedule);
        diagnostics
    }

    pub fn prior_summary(&self, record: &Record) -> FitSummary {
        self.summary(record, prior)
    }

    /// There is one once every set has responses, since a part would not compare with the prior.
    pub fn posterior_summary(&self, record: &Record) -> Option<FitSummary> {
        let complete = self.sets.iter().all(|set| set.posterior.is_some() || !set.has_data());
        complete.then(|| self.summary(record, posterior)).filter(|fit| fit.misfit.is_some())
    }

    /// The prior's normalised innovations, but for the inequalities that its mean satisfies.
    pub fn innovations(&self, record: &Record) -> Vec<f64> {
        let innovation = |(set, row): (&SetFindings, usize)| {
            finite(set.prior.innovation(set, row))
                .filter(|&z| z != 0.0 || set.relation(row) == Relation::Equal)
        };
        self.sound_rows(record).filter_map(innovation).collect()
    }

    pub fn observations<'a>(&'a self, record: &'a Record) -> Vec<ObservationFit<'a>> {
        let (dropped, mut all) = (dropped_by_row(record), Vec::new());
        for set in &self.sets {
            for (row, explained) in set.explained().enumerate() {
                let dropped = dropped.get(&(set.name.as_str(), row));
                all.push(ObservationFit {
                    set: &set.name,
                    row,
                    key: set.key(row),
                    value: set.values[row],
                    std: set.std[row],
                    relation: Some(set.relation(row)).filter(|&own| own != Relation::Equal),
                    status: if dropped.is_some() { Use::Dropped } else { Use::Used },
                    reason: dropped.map(|dropped| dropped.reason),
                    detail: dropped.map(|dropped| dropped.detail.as_str()),
                    mean: finite(set.prior.mean[row]),
                    spread: finite(set.prior.spread[row]),
                    innovation: finite(set.prior.innovation(set, row)),
                    misfit: finite(set.prior.misfit[row]),
                    posterior_misfit: set
                        .posterior
                        .as_ref()
                        .and_then(|fit| finite(fit.misfit[row])),
                    explained: finite(explained),
                });
            }
        }
        all
    }

    /// The observations but for those that simulators failed at.
    pub(super) fn sound_rows<'a>(
        &'a self,
        record: &'a Record,
    ) -> impl Iterator<Item = (&'a SetFindings, usize)> {
        let dropped = dropped_by_row(record);
        let rows =
            self.sets.iter().flat_map(|set| (0..set.values.len()).map(move |row| (set, row)));
        rows.filter(move |&(set, row)| {
            set.is_used(row)
                || (dropped.get(&(set.name.as_str(), row))).is_some_and(|d| {
                    matches!(
                        d.reason,
                        DropReason::Outlier | DropReason::Collapsed | DropReason::Satisfied
                    )
                })
        })
    }

    fn summary(&self, record: &Record, side: Side) -> FitSummary {
        let [mut used, mut all, mut covered] = [Mean::default(); 3];
        for (set, row) in self.sound_rows(record) {
            let Some(fit) = side(set) else { continue };
            all.add(fit.misfit[row]);
            if set.is_used(row) {
                used.add(fit.misfit[row]);
            }
            if let Some(innovation) = finite(fit.innovation(set, row)) {
                covered.add(f64::from(innovation.abs() <= COVERED));
            }
        }
        FitSummary { misfit: used.get(), unscreened_misfit: all.get(), coverage: covered.get() }
    }
}

pub(super) fn member_misfit(sets: &[SetFindings], column: usize, side: Side) -> Option<f64> {
    let mut mean = Mean::default();
    for set in sets.iter().filter(|set| set.has_data()) {
        let fit = side(set)?;
        mean.total += fit.member_sums[column];
        mean.count += fit.member_rows[column] as usize;
    }
    mean.get()
}

pub(super) type Side = fn(&SetFindings) -> Option<&SetFit>;

pub(super) fn prior(set: &SetFindings) -> Option<&SetFit> {
    Some(&set.prior)
}

pub(super) fn posterior(set: &SetFindings) -> Option<&SetFit> {
    set.posterior.as_ref()
}

fn dropped_by_row(record: &Record) -> HashMap<(&str, usize), &DroppedObservation> {
    record.dropped_observations.iter().map(|d| ((d.set.as_str(), d.row), d)).collect()
}

impl SetFindings {
    /// Whether any of it is not held out.
    fn has_data(&self) -> bool {
        self.held.len() < self.values.len()
    }

    /// Each row's explained share, or NaN.
    fn explained(&self) -> impl Iterator<Item = f64> {
        let mut shares = self.explained.iter().flat_map(|shares| shares.iter().copied());
        let share =
            move |row| self.is_used(row).then(|| shares.next()).flatten().unwrap_or(f64::NAN);
        (0..self.values.len()).map(share)
    }

    fn by_key(&self, rounds: &[RoundFit]) -> Vec<KeyFit> {
        let shares: Vec<_> = self.explained().collect();
        let fit = |(key, rows): (&str, Vec<usize>)| {
            let used = || rows.iter().filter(|&&row| self.is_used(row));
            let mean = |values: &[f64]| {
                let mut mean = Mean::default();
                used().for_each(|&row| mean.add(values[row]));
                mean.get()
            };
            KeyFit {
                set: self.name.clone(),
                key: key.to_owned(),
                observations: rows.len(),
                used: used().count(),
                misfit: mean(&self.prior.misfit),
                posterior_misfit: self.posterior.as_ref().and_then(|fit| mean(&fit.misfit)),
                misfit_by_round: rounds.iter().map(|round| round.of(&self.name, key)).collect(),
                explained: mean(&shares),
            }
        };
        self.series().into_iter().map(fit).collect()
    }
}
