//! Reads all that an analysis needs, and settles who the members are.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use ndarray::Array2;

use super::files::{self, Crashes, Files};
use super::parameters::Parameters;
use super::plan::{Flag, Input};
use super::runs::Runs;
use super::spool::Selection;
use crate::analysis::{Problem, Record};
use crate::cli::Outcome;
use crate::model::{Error, ObservationSet, Result, fail};

pub(super) struct Inputs {
    /// Every member that the parameters mention.
    pub listed: Vec<u32>,
    /// Those that have all their parameters.
    pub members: Vec<u32>,
    pub crashes: Crashes,
    /// A file that lacks some of a member's responses.
    gaps: BTreeMap<u32, String>,
    warnings: Vec<String>,
    pub parameters: Vec<Parameters>,
    pub data: Vec<Data>,
}

pub(super) struct Data {
    pub set: ObservationSet,
    pub responses: Option<Array2<f64>>,
    perturbations: Option<Array2<f64>>,
}

impl Inputs {
    pub fn read(files: Files, with_parameters: bool) -> Result<Self> {
        let (mut sets, mut runs) = (Vec::new(), Vec::new());
        for input in files.plan.all(Flag::Observations) {
            let set = read_set(files, input)?;
            let responses = files.plan.own(Flag::Responses, set.name());
            runs.push(responses.map(|input| Runs::read(files, input, &set)).transpose()?);
            sets.push(set);
        }
        let ran: BTreeSet<_> = runs.iter().flatten().flat_map(Runs::members).collect();
        let count = match (files.previous, ran.first().zip(ran.last())) {
            (Some(previous), _) => Some(previous.members.len()),
            (None, ends) => ends.map(|(first, last)| (last - first) as usize + 1),
        };
        let groups = files.plan.all(Flag::Parameters).filter(|_| with_parameters);
        let parameters: Vec<_> =
            groups.map(|input| Parameters::read(files, input, count)).collect::<Result<_>>()?;
        check_distinct(&parameters)?;

        let listed = list_members(files, &parameters, ran)?;
        let mut crashes = Crashes::new();
        for Parameters { input, ids, crashes: own, .. } in &parameters {
            let absent =
                listed.iter().filter(|id| ids.as_ref().is_some_and(|ids| !ids.contains(id)));
            crashes.extend(absent.map(|&id| (id, files::absence(input, id))).chain(own.clone()));
        }
        let members = listed.iter().copied().filter(|id| !crashes.contains_key(id)).collect();
        let (gaps, data) = Default::default();
        let stale = |runs: &Runs| runs.staleness(files.previous?);
        let warnings = runs.iter().flatten().filter_map(stale).collect();
        let mut inputs = Self { listed, members, crashes, gaps, warnings, parameters, data };
        for (set, runs) in sets.into_iter().zip(runs) {
            inputs.add(files, set, runs)?;
        }
        inputs.blank_the_crashed();
        Ok(inputs)
    }

    fn add(&mut self, files: Files, mut set: ObservationSet, runs: Option<Runs>) -> Result<()> {
        for Parameters { group, .. } in &self.parameters {
            let pair = format!("{}:{}", set.name(), group.name());
            if let Some(input) = files.plan.own(Flag::Operator, &pair) {
                let fits = |rows, _| set.check_rows("the rows", rows);
                let operator = files.read(input, |reader, file| reader.sparse(file, &fits))?;
                set = set.with_operator(group, operator)?;
            }
        }
        let responses = runs.map(|runs| self.responses(&runs)).transpose()?;
        let draws = |input| Runs::read(files, input, &set)?.arrange(&self.members);
        let perturbations =
            files.plan.own(Flag::Perturbations, set.name()).map(draws).transpose()?;
        self.data.push(Data { set, responses, perturbations: perturbations.map(|(all, _)| all) });
        Ok(())
    }

    fn responses(&mut self, runs: &Runs) -> Result<Array2<f64>> {
        if let Some(id) = runs.stranger(&self.members) {
            let (path, cause) = (runs.path(id).display(), self.why_lacking(id));
            fail!(UnknownName, "{path} has member {id}, which the parameters lack{cause}");
        }
        let (all, crashes) = runs.arrange(&self.members)?;
        for (&id, column) in self.members.iter().zip(all.columns()) {
            if column.iter().any(|y| y.is_nan()) {
                self.gaps.entry(id).or_insert_with(|| runs.path(id).display().to_string());
            }
        }
        for (id, cause) in crashes {
            self.crashes.entry(id).or_insert(cause);
        }
        Ok(all)
    }

    fn why_lacking(&self, id: u32) -> String {
        if let Some(cause) = self.crashes.get(&id) {
            return format!(" ({cause})");
        }
        let Some(unnamed) = self.parameters.iter().find(|group| group.ids.is_none()) else {
            return String::new();
        };
        format!(
            "; {} has {} columns and no ids. If it has a row for each member, add --option {}:members=rows",
            unnamed.input.value,
            unnamed.spool.shape.1,
            unnamed.group.name()
        )
    }

    /// A run that crashed gives nothing to any set, however small the one that showed it.
    fn blank_the_crashed(&mut self) {
        for responses in self.data.iter_mut().filter_map(|data| data.responses.as_mut()) {
            let columns = responses.columns_mut().into_iter().zip(&self.members);
            (columns.filter(|(_, id)| self.crashes.contains_key(id)))
                .for_each(|(mut column, _)| column.fill(f64::NAN));
        }
    }

    /// Each group's prior.
    pub fn priors(&self) -> Result<Vec<Selection<'_>>> {
        self.parameters.iter().map(|group| group.select(&self.members, &self.listed)).collect()
    }

    pub fn problem<'a>(&'a self, priors: &'a [Selection]) -> Problem<'a> {
        let mut problem = Problem::new().member_ids(&self.members);
        for (parameters, prior) in self.parameters.iter().zip(priors) {
            problem = problem.group(&parameters.group, prior);
        }
        for Data { set, responses, perturbations } in &self.data {
            let [responses, perturbations] =
                [responses, perturbations].map(|array| array.as_ref().map(|a| a.view()));
            problem = problem.observed_with(set, responses, perturbations);
        }
        problem
    }

    /// Adds the first crash to a failure that crashes may have caused.
    pub fn explain(&self, mut error: Error) -> Error {
        if let Some((id, cause)) = self.crashes.first_key_value() {
            error.detail +=
                &format!("\n{} crashed, such as member {id}: {cause}", self.crashes.len());
        }
        error
    }

    /// Names the file behind each member that was left out, and adds what the analysis never saw.
    pub fn annotate(&self, record: &mut Record) -> Outcome {
        for dropped in &mut record.dropped_members {
            if let Some(cause) = self.crashes.get(&dropped.id) {
                dropped.detail.clone_from(cause);
            } else if let Some(path) = self.gaps.get(&dropped.id) {
                dropped.detail = format!("{path}: {}", dropped.detail);
            }
        }
        for (id, cause) in self.crashes.iter().filter(|(id, _)| !self.members.contains(id)) {
            let dropped = serde_json::json!({"id": id, "detail": cause});
            record.dropped_members.push(serde_json::from_value(dropped)?);
        }
        record.dropped_members.sort_by_key(|dropped| dropped.id);
        record.warnings.extend(self.warnings.iter().cloned());
        for Parameters { input, skipped, .. } in &self.parameters {
            if !skipped.is_empty() {
                let (path, names) = (&input.value, skipped.join(", "));
                record
                    .warnings
                    .push(format!("{path}: {names}: text is neither updated nor written"));
            }
        }
        Ok(())
    }
}

fn read_set(files: Files, input: &Input) -> Result<ObservationSet> {
    let (name, directory) =
        (input.name(), Path::new(&input.value).parent().unwrap_or(".".as_ref()));
    let mut set =
        files.read(input, |reader, file| reader.observations_in(file, name, directory))?;
    if let Some(input) = files.plan.own(Flag::Wells, name) {
        set = files.read(input, |reader, file| reader.locate(file, set))?;
    }
    if let Some(input) = files.plan.own(Flag::Covariance, name) {
        let fits = |rows, _| set.check_rows("the rows", rows);
        let covariance = files.read(input, |reader, file| reader.sparse(file, &fits))?;
        set = set.with_covariance(covariance)?;
    }
    Ok(set)
}

/// One keyword for all groups must not make two groups of one field.
fn check_distinct(parameters: &[Parameters]) -> Result<()> {
    let sharing = parameters.iter().map(|group| &group.input).filter(|input| input.shares_keyword);
    let mut read = BTreeMap::new();
    for input in sharing {
        let (name, keyword) = (input.name(), input.options["keyword"].to_uppercase());
        if let Some(other) = read.insert((&input.value, keyword.clone()), name) {
            fail!(
                Ambiguous,
                "groups {other} and {name} would both be {keyword} of {}; give each its own, as in \
                 --option {other}:keyword=PORO",
                input.value
            );
        }
    }
    Ok(())
}

/// Those of the round before, or else all that the parameters name. `ran` serves with no parameters.
fn list_members(files: Files, parameters: &[Parameters], ran: BTreeSet<u32>) -> Result<Vec<u32>> {
    let named: BTreeSet<_> = parameters.iter().flat_map(|group| &group.ids).flatten().collect();
    let listed: Vec<_> = match (files.previous, parameters.first()) {
        (Some(previous), _) => previous.members.clone(),
        (None, None) => ran.into_iter().collect(),
        (None, Some(first)) if named.is_empty() => (0..first.spool.shape.1 as u32).collect(),
        (None, Some(_)) => named.into_iter().copied().collect(),
    };
    for Parameters { input, ids, crashes, spool, .. } in parameters {
        let (path, given, wanted) = (&input.value, spool.shape.1, listed.len());
        let is_new = |id: &&u32| {
            !(listed.contains(id) || crashes.contains_key(id) || files.was_dropped(**id))
        };
        if let Some(id) = ids.iter().flatten().find(is_new) {
            fail!(UnknownName, "{path} has member {id}, which --previous does not know");
        }
        if ids.is_none() && given != wanted {
            fail!(WrongShape, "{path} has {given} members, but the ensemble has {wanted}");
        }
    }
    Ok(listed)
}
