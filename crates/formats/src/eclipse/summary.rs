//! A run's time series: an SMSPEC file and then its steps, and again for each restart.

use std::collections::HashMap;
use std::io::Read;

use chrono::{NaiveDateTime, TimeDelta};

use super::records::Records;
use super::vectors::{Clock, Specification};
use crate::Limits;
use crate::keys::{self, Catalogue, Index, Rows};
use crate::time::Time;
use assimilo_model::{Dtype, Result, fail};

const SECONDS_PER_DAY: f64 = 86_400.0;

/// Longer than any simulation, and short enough for any calendar.
const MOST_DAYS: f64 = 1e7;

struct Step {
    days: f64,
    date: NaiveDateTime,
    /// Whether a report step ends with it.
    reported: bool,
    /// The report step that it is part of, from 1.
    report: usize,
    /// By series, with NaN for those that its case lacks.
    values: Vec<f32>,
}

#[derive(Default)]
struct Summary {
    steps: Vec<Step>,
    /// Whether any case has the series.
    known: Vec<bool>,
    /// The case that the first is a restart of, if it is one.
    base: String,
}

/// A case whose steps have begun.
struct Case {
    clock: Clock,
    vectors: usize,
    /// Each wanted vector's place and series.
    picked: Vec<(usize, usize)>,
    steps: usize,
    /// The report step of its base from which it starts, if it says.
    restart: Option<usize>,
    /// Its report steps so far.
    reports: usize,
}

/// How far a time in days may be off: a second, or what single precision rounds away.
pub(super) fn slack(days: f64) -> f64 {
    (days.abs() * f64::from(f32::EPSILON)).max(1.0 / SECONDS_PER_DAY)
}

impl Step {
    fn new(clock: &Clock, time: f64, values: Vec<f32>) -> Result<Self> {
        let days = time * clock.days_per_unit;
        let (seconds, slack) = (days * SECONDS_PER_DAY, slack(days) * SECONDS_PER_DAY);
        let nearest = |unit: f64| (seconds / unit).round() * unit;
        let round = [3600.0, 60.0].map(nearest).into_iter().find(|r| (r - seconds).abs() <= slack);
        let since = (days.abs() < MOST_DAYS).then(|| round.unwrap_or(seconds.round()) as i64);
        match since.and_then(|since| clock.start.checked_add_signed(TimeDelta::seconds(since))) {
            Some(date) => Ok(Self { days, date, reported: true, report: 0, values }),
            None => fail!(Malformed, "a step has the TIME {time}"),
        }
    }

    /// The days by which it comes after a time.
    fn after(&self, time: Time) -> f64 {
        (if time.is_date() { Time::Date(self.date).position() } else { self.days })
            - time.position()
    }

    fn value(&self, series: usize) -> f64 {
        self.values.get(series).map_or(f64::NAN, |&value| value.into())
    }
}

impl Summary {
    /// `pick` gives the series, if any, that a vector with these names belongs to.
    fn read(
        input: &mut dyn Read,
        limits: Limits,
        pick: &mut dyn FnMut(&[String]) -> Vec<usize>,
    ) -> Result<Self> {
        let (mut records, mut summary) = (Records::new(input, limits), Self::default());
        let (mut specification, mut case) = (Specification::default(), None::<Case>);
        let (mut reported, mut announced) = (true, false);
        while let Some(heading) = records.next()? {
            let keyword = heading.keyword.as_str();
            if keyword == "WELLETC" {
                fail!(
                    Malformed,
                    "an RFT file gives responses only, and is sent alone or after its EGRID file"
                );
            }
            if matches!(keyword, "GRIDHEAD" | "LOGIHEAD") {
                fail!(Malformed, "this is not a summary; give the SMSPEC and UNSMRY files");
            }
            if !matches!(keyword, "SEQHDR" | "MINISTEP" | "PARAMS") {
                if matches!(keyword, "INTEHEAD" | "RESTART" | "DIMENS" | "KEYWORDS")
                    && case.take().is_some()
                {
                    specification = Specification::default();
                }
                specification.read(&mut records, &heading)?;
                continue;
            }
            let case = match &mut case {
                Some(case) => case,
                none => none.insert(summary.start(&specification, pick)?),
            };
            announced = keyword != "PARAMS";
            if announced {
                reported |= keyword == "SEQHDR";
                records.skip(&heading)?;
                continue;
            }
            summary.add(case, &records.numbers(&heading)?, std::mem::take(&mut reported))?;
            let bytes = 4 * summary.known.len() + size_of::<Step>();
            limits.check_memory("the summary", summary.steps.len(), bytes)?;
        }
        if case.is_none_or(|case| case.steps == 0) {
            fail!(
                Incomplete,
                "the summary has no steps: the run has crashed, or its UNSMRY file is missing"
            );
        }
        if announced {
            fail!(Incomplete, "the summary is cut short");
        }
        Ok(summary)
    }

    fn start(
        &mut self,
        specification: &Specification,
        pick: &mut dyn FnMut(&[String]) -> Vec<usize>,
    ) -> Result<Case> {
        let (clock, vectors) = (specification.clock()?, specification.keywords.len());
        if self.steps.is_empty() {
            self.base.clone_from(&specification.base);
        } else if specification.base.is_empty() {
            fail!(
                Ambiguous,
                "a second summary follows that is no restart; send each run by itself"
            );
        }
        let (mut picked, mut owners) = (Vec::new(), HashMap::new());
        for place in 0..vectors {
            let names = specification.names(place);
            for series in pick(&names) {
                let (own, first) = (&names[0], owners.entry(series).or_insert(names[0].clone()));
                if own != first {
                    fail!(Ambiguous, "one key stands for both {first} and {own}; write it in full");
                }
                self.known.resize(self.known.len().max(series + 1), false);
                self.known[series] = true;
                picked.push((place, series));
            }
        }
        Ok(Case { clock, vectors, picked, steps: 0, restart: specification.restart(), reports: 0 })
    }

    /// `new_report` says that the step before ended a report step.
    fn add(&mut self, case: &mut Case, numbers: &[f64], new_report: bool) -> Result<()> {
        if numbers.len() != case.vectors {
            let (given, listed) = (numbers.len(), case.vectors);
            fail!(
                Malformed,
                "a step has {given} values, but the SMSPEC file lists {listed}; are they of one run?"
            );
        }
        let mut values = vec![f32::NAN; self.known.len()];
        case.picked
            .iter()
            .rev()
            .for_each(|&(place, series)| values[series] = numbers[place] as f32);
        let mut step = Step::new(&case.clock, numbers[case.clock.place], values)?;
        case.reports += usize::from(new_report || case.steps == 0);
        step.report = case.restart.unwrap_or(0) + case.reports;
        if case.steps == 0 {
            // A restart replaces whatever its base went on to do.
            self.steps.retain(|earlier| match case.restart {
                Some(report) => earlier.report <= report && earlier.date <= step.date,
                None => earlier.date < step.date,
            });
        } else if let Some(last) = self.steps.last_mut() {
            if step.days < last.days {
                fail!(
                    Malformed,
                    "day {} follows day {}; send the steps' files in order",
                    step.days,
                    last.days
                );
            }
            last.reported = new_report;
        }
        case.steps += 1;
        self.steps.push(step);
        Ok(())
    }

    /// The step at a key's time. Of several that single precision cannot tell apart, it is the
    /// first that ends a report step, since a well may be shut a moment later.
    fn step_at(&self, key: &str, time: Time) -> Result<&Step> {
        let later = self.steps.partition_point(|step| step.after(time) < -slack(step.days));
        let near = self.steps[later..].iter().take_while(|s| s.after(time) <= slack(s.days));
        let rank = |step: &Step| (!step.reported, step.after(time).abs().to_bits());
        if let Some(step) = near.min_by_key(|step| rank(step)) {
            return Ok(step);
        }
        let shown = |step: &Step| format!("{} (day {})", Time::Date(step.date), step.days as f32);
        match self.steps.get(later) {
            None => {
                let end = self.steps.last().map(shown).unwrap_or_default();
                fail!(Incomplete, "the run stopped at {end}, before the observation {key}")
            }
            Some(_) if later == 0 && !self.base.is_empty() => fail!(
                MissingInput,
                "{key} comes before this restart of {}; give that case's files too, first",
                self.base
            ),
            Some(next) => fail!(
                MissingInput,
                "the summary has no step at {key}, and the next is at {}; nothing is interpolated, \
                 so add that time to the deck's DATES",
                shown(next)
            ),
        }
    }

    /// The days from `time` to the first report step at which a series has reached a threshold, or
    /// NaN if it never does.
    fn breakthrough(&self, key: &str, series: usize, threshold: f64, time: Time) -> Result<f64> {
        let reaches = |step: &Step| step.reported && step.value(series) >= threshold;
        let first_report = self.steps.iter().position(|step| step.reported);
        match self.steps.iter().position(reaches) {
            found if found == first_report && !self.base.is_empty() => fail!(
                MissingInput,
                "{key} may come before this restart of {}; give that case's files too, first",
                self.base
            ),
            Some(at) => Ok(self.steps[at].after(time)),
            None if self.steps.last().is_some_and(|last| last.after(time) < 0.0) => {
                self.step_at(key, time).map(|_| f64::NAN)
            }
            None => Ok(f64::NAN),
        }
    }
}

/// The run's value for each observation.
pub(super) fn responses(input: &mut dyn Read, keys: &[String], limits: Limits) -> Result<Vec<f64>> {
    Index::new(keys)?;
    // A breakthrough is read from its vector.
    fn vector_of(key: &str) -> (&str, Option<f64>) {
        let name = keys::split(key).0;
        keys::breakthrough(name).map_or((name, None), |(vector, level)| (vector, Some(level)))
    }
    let mut index = Index::of_names(keys.iter().map(|key| vector_of(key).0));
    let pick = &mut |names: &[String]| names.iter().filter_map(|name| index.series(name)).collect();
    let summary = Summary::read(input, limits, pick)?;
    let mut places = Vec::new();
    for key in keys {
        let ((name, threshold), time) = (vector_of(key), keys::split(key).1);
        let Some(series) = index.series(name).filter(|&s| summary.known.get(s) == Some(&true))
        else {
            fail!(
                MissingInput,
                "the summary has no vector {name}; add it to the deck's SUMMARY section, or if \
                 another file has it, make a set for each file with the option keys"
            );
        };
        let Some(time) = time else {
            fail!(MissingInput, "observation {key} has no time, so no step of a summary fits it");
        };
        places.push((key, series, time, threshold));
    }
    let value = |(key, series, time, threshold): (&String, usize, Time, _)| match threshold {
        Some(threshold) => summary.breakthrough(key, series, threshold, time),
        None => Ok(summary.step_at(key, time)?.value(series)),
    };
    places.into_iter().map(value).collect()
}

/// The chosen vectors at the end of each report step, in the order of the catalogue's keys.
pub(crate) fn forecasts(
    input: &mut dyn Read,
    catalogue: &mut Catalogue,
    limits: Limits,
) -> Result<Vec<f64>> {
    let pick =
        &mut |names: &[String]| Vec::from_iter(names.iter().find_map(|n| catalogue.series(n)));
    let (summary, mut values) = (Summary::read(input, limits, pick)?, Vec::new());
    for series in 0..summary.known.len() {
        for step in summary.steps.iter().filter(|step| step.reported) {
            let times = [Some(Time::Date(step.date)), Some(Time::Number(step.days))];
            if catalogue.row(series, times)? == Some(values.len()) {
                values.push(step.value(series));
                limits.check_array(values.len(), 1, Dtype::F64)?;
            }
        }
    }
    catalogue.check_not_empty().map(|()| values)
}
