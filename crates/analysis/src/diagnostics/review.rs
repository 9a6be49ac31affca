//! The verdict on members that were run, for a caller that keeps no findings.

use assimilo_model::{Fitted, Result};
use serde::Serialize;

use super::assess::prior;
use super::hindcast::Hindcast;
use super::stragglers::{self, Census, Straggler};
use super::warnings::{self, POOR_FIT, Warning, warning};
use super::{SetFindings, conflict, limits, stale, unplaced};
use crate::maps::{Maps, Source};
use crate::prepare::{self, screen};
use crate::problem::Problem;
use crate::record::{DropReason, IterationRecord, Record};
use crate::settings::Settings;
use crate::shared::monitor::Unwatched;
use crate::stall;

/// How the members of a problem stand to its data.
#[derive(Serialize)]
pub struct Review {
    pub warnings: Vec<Warning>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hindcast: Option<Hindcast>,
    pub stragglers: Vec<Straggler>,
    pub fit_members: Vec<u32>,
}

impl Review {
    /// `update` is what the members' update left, if they were updated.
    pub fn of(
        problem: &Problem,
        settings: &Settings,
        update: Option<(&Record, &Fitted)>,
    ) -> Result<Self> {
        problem.check_parts()?;
        let (record, fitted) = update.unzip();
        let maps = Maps::of(problem, fitted.map_or(Source::Found, Source::Kept))?;
        let problem = &maps.problem(problem);
        settings.hold_out.iter().try_for_each(|held| held.check(problem))?;
        let survivors = screen::survivors(problem, settings)?;
        let plain = Settings::new(settings.method.clone());
        let fields = prepare::fields(problem, &plain, &survivors);
        let responses = prepare::responses(problem, &fields, &survivors, &Unwatched)?;
        let mut sets = Vec::new();
        for (set, responses) in problem.sets.iter().map(|own| own.set).zip(&responses) {
            let held = settings.held_out(set).into_iter().enumerate().filter(|own| own.1);
            let held: Vec<_> = held.map(|(row, _)| (row, DropReason::HeldOut)).collect();
            sets.push(match record {
                Some(record) => SetFindings::of_record(set, record, responses.view()),
                None => SetFindings::new(set, &held, responses.view()),
            });
        }
        let Census { median, stragglers, fit } = Census::take(&sets, &survivors.ids, prior);
        let mut warnings = Vec::new();
        if let Some(record) = record {
            let iteration = record.iteration.as_ref();
            warnings.extend(iteration.and_then(|own| no_gain(own, &sets, record)));
            warnings.extend(warnings::screened_out(&sets, record));
            if settings.step() == 1 {
                warnings.extend(conflict::warning(&conflict::find(problem, &sets, &responses)));
                warnings.extend(unplaced::warning(&unplaced::wells(problem, record)));
            }
        }
        // A prior has not tried to fit the data.
        if record.is_none() || settings.step() > 1 {
            warnings.extend(stragglers::warning(&stragglers, Some(median)));
        }
        let hindcast = Hindcast::of(&sets, prior, None);
        Ok(Self { warnings, hindcast, stragglers, fit_members: fit })
    }
}

fn no_gain(own: &IterationRecord, sets: &[SetFindings], record: &Record) -> Option<Warning> {
    let last = *own.misfits.last()?;
    if let Some(earlier) = stall::repeats(&own.misfits) {
        let message = format!(
            "The members moved, but their misfit is still the {last:.2} of those that went into \
             round {}.",
            earlier + 1
        );
        return Some(warning("responses_unchanged", message, stale::MEND));
    }
    (last > POOR_FIT && stall::has_stalled(&own.misfits)).then(|| {
        limits::poor_fit(last, true, limits::Match { sets, record, groups: &[], conflicts: &[] })
    })
}
