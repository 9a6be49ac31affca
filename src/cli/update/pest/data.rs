//! The observations with a weight, the members' responses to them, and the rest as forecasts.

use ndarray::Array2;

use super::members::Members;
use crate::analysis::{Problem, Settings};
use crate::cli::update::forecasts::Forecasts;
use crate::formats::pest::{Control, Ensemble, Observation};
use crate::model::{Forecast, ObservationSet, Relation, Result, fail};

/// PEST's tools write about minus this for a response that a run did not give.
const NO_DATA: f64 = 1e30;

pub(super) struct Data {
    pub set: ObservationSet,
    pub responses: Array2<f64>,
    /// The members that have no run.
    pub absent: Vec<u32>,
    forecast: Option<Forecast>,
}

impl Data {
    /// `placed` is whether any parameters have places, without which the observations need none.
    pub fn new(
        control: &Control,
        runs: &Ensemble,
        members: &Members,
        placed: bool,
    ) -> Result<Self> {
        let mut rows = vec![None; members.ids.len()];
        for (row, name) in runs.members.iter().enumerate() {
            members.place(name)?.into_iter().for_each(|at| rows[at] = Some(row));
        }
        let gather = |columns: &[usize]| {
            Array2::from_shape_fn((columns.len(), rows.len()), |(i, j)| {
                let value = rows[j].map(|row| runs.values[[row, columns[i]]]);
                value.filter(|value| value.abs() < NO_DATA).unwrap_or(f64::NAN)
            })
        };
        let columns = runs.columns(control.observations.iter().map(|own| &*own.name))?;
        let (mut observed, mut matched, mut keys, mut foretold) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (own, column) in control.observations.iter().zip(columns) {
            match (column, own.data.len()) {
                (None, 0) => {}
                (None, _) => {
                    fail!(MissingInput, "it has no response for the observation {}", own.name)
                }
                (Some(column), 0) => {
                    keys.push(own.name.clone());
                    foretold.push(column);
                }
                (Some(column), count) => {
                    observed.extend(own.data.iter().map(|&datum| (own, datum)));
                    matched.extend(std::iter::repeat_n(column, count));
                }
            }
        }
        let forecast = (!keys.is_empty()).then(|| Forecast {
            members: members.ids.clone(),
            keys: Some(keys),
            values: gather(&foretold),
        });
        let absent = members.ids.iter().zip(&rows).filter(|(_, row)| row.is_none());
        let absent = absent.map(|(&id, _)| id).collect();
        Ok(Self { set: set_of(&observed, placed)?, responses: gather(&matched), absent, forecast })
    }

    pub fn forecasts(&self, problem: &Problem, settings: &Settings) -> Result<Option<Forecasts>> {
        self.forecast
            .clone()
            .map(|raw| Forecasts::of("forecasts", raw, problem, settings))
            .transpose()
    }
}

fn set_of(observed: &[(&Observation, (Relation, f64))], placed: bool) -> Result<ObservationSet> {
    let key = |(own, (relation, _)): &(&Observation, (Relation, f64))| match relation {
        _ if own.data.len() == 1 => own.name.clone(),
        Relation::AtMost => format!("{}:less_than", own.name),
        _ => format!("{}:greater_than", own.name),
    };
    let (relations, values) = observed.iter().map(|(_, datum)| *datum).unzip();
    let std = observed.iter().map(|(own, _)| own.std).collect();
    let set =
        ObservationSet::keyed("observations", observed.iter().map(key).collect(), values, std)?;
    let set = set.with_relations(relations)?;
    match observed.iter().map(|(own, _)| own.place.len()).max() {
        Some(axes @ 1..) if placed => {
            let along = |(i, axis): (usize, usize)| {
                observed[i].0.place.get(axis).copied().unwrap_or(f64::NAN)
            };
            set.with_locations(Array2::from_shape_fn((observed.len(), axes), along))
        }
        _ => Ok(set),
    }
}
