//! The adjustable parameters as groups of the analysis, and the way back to PEST's ensemble.

use std::collections::{BTreeMap, HashSet};

use ndarray::Array2;

use super::members::Members;
use crate::analysis::{Bounds, CellChange, Problem, Record, RowSink, Settings};
use crate::formats::pest::{Control, Ensemble, Kind, Parameter};
use crate::model::{Dtype, Group, Result, fail};

pub(super) struct Parameters<'a> {
    control: &'a Control,
    prior: &'a Ensemble,
    /// The ensemble's column of each of the control file's parameters.
    columns: Vec<Option<usize>>,
    blocks: Vec<Block<'a>>,
    pub warnings: Vec<String>,
}

/// The adjustable parameters of one of PEST's groups.
struct Block<'a> {
    group: Group,
    /// Each with its column in the ensemble.
    parameters: Vec<(&'a Parameter, usize)>,
    /// On the transforms' scales, with a column for each member.
    values: Array2<f64>,
}

impl<'a> Parameters<'a> {
    pub fn new(control: &'a Control, prior: &'a Ensemble, members: &Members) -> Result<Self> {
        let columns = prior.columns(control.parameters.iter().map(|own| &*own.name))?;
        let (mut groups, mut warnings) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for (own, &column) in control.parameters.iter().zip(&columns) {
            match (own.kind, column) {
                (Kind::Fixed | Kind::Tied { .. }, _) => {}
                (_, Some(column)) => groups.entry(&own.group).or_default().push((own, column)),
                (_, None) => fail!(MissingInput, "it lacks the adjustable parameter {}", own.name),
            }
        }
        if groups.is_empty() {
            fail!(MissingInput, "the control file has no adjustable parameter");
        }
        let known: HashSet<_> = columns.iter().flatten().collect();
        if let Some(at) = (0..prior.names.len()).find(|at| !known.contains(at)) {
            let (count, name) = (prior.names.len() - known.len(), &prior.names[at]);
            warnings.push(format!("{count} parameters, such as {name}, are not in the control file, and stay as they are"));
        }
        let mut blocks = Vec::new();
        for (name, parameters) in groups {
            let (group, values) =
                (group(name, &parameters, &mut warnings)?, scaled(&parameters, prior, members)?);
            blocks.push(Block { group, parameters, values });
        }
        Ok(Self { control, prior, columns, blocks, warnings })
    }

    pub fn groups(&self) -> Vec<&str> {
        self.blocks.iter().map(|block| block.group.name()).collect()
    }

    pub fn has_places(&self) -> bool {
        self.blocks.iter().any(|block| block.group.coordinates().is_some())
    }

    pub fn add_to<'b>(&'b self, problem: Problem<'b>) -> Problem<'b> {
        self.blocks
            .iter()
            .fold(problem, |problem, block| problem.group(&block.group, &block.values))
    }

    /// The settings with the widest bounds of each group's parameters, on their transforms' scales.
    /// With none, the analysis would guess limits from the prior, and take logarithms for fractions.
    pub fn bounded(&self, settings: &Settings) -> Settings {
        let mut settings = settings.clone();
        for block in &self.blocks {
            let ends = |side: usize| {
                block.parameters.iter().map(move |(own, _)| on_scale(own, own.bounds[side]))
            };
            let (min, max) = (ends(0).fold(f64::MAX, f64::min), ends(1).fold(f64::MIN, f64::max));
            let [min, max] = [min, max].map(|end| (end.is_finite() && min < max).then_some(end));
            settings.groups.entry(block.group.name().into()).or_default().bounds =
                Bounds { min, max };
        }
        settings
    }

    /// The members that survived, in the prior's order. The record gets the counts of clipped values.
    pub fn updated(
        &self,
        posterior: &Posterior,
        members: &Members,
        record: &mut Record,
    ) -> Ensemble {
        // For each survivor, its column before the analysis and after it.
        let after =
            |(at, id): (usize, &u32)| Some((at, record.members.iter().position(|own| own == id)?));
        let survivors: Vec<_> = members.ids.iter().enumerate().filter_map(after).collect();
        let mut ensemble =
            self.prior.select(&Vec::from_iter(survivors.iter().map(|&(at, _)| members.rows[at])));
        for (block, values) in self.blocks.iter().zip(&posterior.0) {
            let mut clipped = 0;
            let rows = block.values.rows().into_iter().zip(values.chunks(record.members.len()));
            for (&(own, column), (old, new)) in block.parameters.iter().zip(rows) {
                let cells = ensemble.values.column_mut(column).into_iter().zip(&survivors);
                for (cell, &(_, after)) in cells.filter(|(_, at)| new[at.1] != old[at.0]) {
                    let (scaled, [low, high]) = (new[after], own.bounds);
                    *cell = match own.kind {
                        _ if scaled <= on_scale(own, low) => low,
                        _ if scaled >= on_scale(own, high) => high,
                        Kind::Log => 10_f64.powf(scaled).clamp(low, high),
                        _ => scaled,
                    };
                    clipped += usize::from(own.bounds.contains(cell));
                }
            }
            let of_block = record.groups.iter_mut().filter(|own| own.name == block.group.name());
            of_block.for_each(|own| own.clipped = clipped);
        }
        for (own, &column) in self.control.parameters.iter().zip(&self.columns) {
            if let (Kind::Tied { parent, ratio }, Some(column)) = (own.kind, column) {
                let parent = self.columns[parent].expect("a parent is adjustable");
                ensemble
                    .values
                    .rows_mut()
                    .into_iter()
                    .for_each(|mut row| row[column] = ratio * row[parent]);
            }
        }
        ensemble
    }
}

/// With coordinates, if each of its parameters has a place of its own.
fn group(
    name: &str,
    parameters: &[(&Parameter, usize)],
    warnings: &mut Vec<String>,
) -> Result<Group> {
    let names = parameters.iter().map(|(own, _)| own.name.clone()).collect();
    let (count, places) = (parameters.len(), parameters.iter().map(|(own, _)| &own.place));
    let group = Group::new(name, count)?.with_names(names)?;
    if count == 1 || places.clone().all(Vec::is_empty) {
        return Ok(group);
    }
    let axes = places.clone().map(Vec::len).min().unwrap_or(0);
    let bits = |place: &Vec<f64>| Vec::from_iter(place[..axes].iter().map(|x| x.to_bits()));
    if places.map(bits).collect::<HashSet<_>>().len() < count {
        warnings.push(format!("group {name} is taken to have no places, since some of its parameters lack one or share one"));
        return Ok(group);
    }
    group.with_coordinates(Array2::from_shape_fn((count, axes), |(i, axis)| {
        parameters[i].0.place[axis]
    }))
}

fn on_scale(parameter: &Parameter, value: f64) -> f64 {
    if parameter.kind == Kind::Log { value.log10() } else { value }
}

fn scaled(
    parameters: &[(&Parameter, usize)],
    prior: &Ensemble,
    members: &Members,
) -> Result<Array2<f64>> {
    let mut values = Array2::zeros((parameters.len(), members.rows.len()));
    for ((i, j), scaled) in values.indexed_iter_mut() {
        let (own, value) = (parameters[i].0, prior.values[[members.rows[j], parameters[i].1]]);
        *scaled = on_scale(own, value);
        if !scaled.is_finite() {
            let needed = if own.kind == Kind::Log {
                "positive, since it is log-transformed"
            } else {
                "a number"
            };
            fail!(
                InvalidValue,
                "{} is {value} in member {}; it must be {needed}",
                own.name,
                members.names[j]
            );
        }
    }
    Ok(values)
}

/// Each group's rows, one after another.
#[derive(Default)]
pub(super) struct Posterior(Vec<Vec<f64>>);

impl RowSink for Posterior {
    fn start(&mut self, _: &str, (rows, members): (usize, usize), _: Dtype) -> Result<()> {
        self.0.push(Vec::with_capacity(rows * members));
        Ok(())
    }

    fn write(&mut self, rows: &[f64], _: &[CellChange]) -> Result<()> {
        self.0.last_mut().expect("a group was started").extend_from_slice(rows);
        Ok(())
    }
}
