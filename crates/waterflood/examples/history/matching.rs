//! One history match through the library, and its scores.

use assimilo_analysis::{self as analysis, Problem, Settings};
use assimilo_model::{Array, Fitted, Grid, Group, ObservationSet};
use assimilo_waterflood::{Data, Study, Twin, Unknown, Until};
use clap::ValueEnum;
use ndarray::Array2;
use serde_json::json;

use crate::Outcome;
use crate::table::Row;

#[derive(Clone, Copy, ValueEnum)]
pub enum Method {
    /// `enif`, iterated
    EnifIterated,
    /// `enif` under MDA
    EnifMda,
    /// `enkf` with distance localisation, iterated
    EnkfIterated,
    /// ES-MDA with adaptive localisation
    EsMdaAdaptive,
    /// ES-MDA with distance localisation
    EsMdaDistance,
}

impl Method {
    /// For round `round` of `rounds`. MDA's weights halve from step to step.
    fn settings(self, study: &Study, round: usize, rounds: usize) -> Outcome<Settings> {
        let enkf = |localization| json!({"name": "enkf", "localization": localization});
        let method = match self {
            Self::EnifIterated | Self::EnifMda => json!({"name": "enif"}),
            Self::EsMdaAdaptive => enkf(json!({"kind": "adaptive"})),
            // Scalars have no distance.
            _ if study.unknowns().iter().all(|unknown| !unknown.on_grid) => json!({"name": "enkf"}),
            Self::EnkfIterated | Self::EsMdaDistance => {
                enkf(json!({"kind": "distance", "half_width": study.half_width()}))
            }
        };
        let weights: Vec<_> = (0..rounds as i32).rev().map(|power| 2_f64.powi(power)).collect();
        Ok(serde_json::from_value(match self {
            Self::EnifIterated | Self::EnkfIterated => {
                json!({"method": method, "iteration": round})
            }
            _ => json!({"method": method, "mda": {"weights": weights, "step": round}}),
        })?)
    }
}

/// A twin experiment in the library's terms.
pub struct Case {
    twin: Twin,
    groups: Vec<Group>,
    set: ObservationSet,
    seed: u64,
}

impl Case {
    pub fn new(study: Study, members: usize, seed: u64) -> Outcome<Self> {
        let twin = Twin::new(study, members, seed)?;
        let grid = Grid::new(&study.grid.shape)?.with_spacing(&study.grid.spacing)?;
        let group = |Unknown { name, size, on_grid }| match on_grid {
            true => Ok(Group::on_grid(name, grid.clone())),
            false => Group::new(name, size),
        };
        let groups = study.unknowns().into_iter().map(group).collect::<Result<_, _>>()?;
        let Data { keys, values, std, locations } = &twin.data;
        let set = ObservationSet::keyed("wells", keys.clone(), values.clone(), std.clone())?
            .with_locations(Array2::from(locations.clone()))?;
        Ok(Self { twin, groups, set, seed })
    }

    pub fn history_match(&self, method: Method, rounds: usize) -> Outcome<Row> {
        let Self { twin, groups, set, seed } = self;
        let (mut members, mut runs) = (twin.prior.clone(), twin.prior_runs.clone());
        let (mut ids, mut fitted) = (Vec::from_iter(0..members[0].ncols() as u32), None::<Fitted>);
        for round in 1..=rounds {
            let mut problem = Problem::new().member_ids(&ids).observed(set, runs.responses.view());
            for (group, values) in groups.iter().zip(&members) {
                problem = problem.group(group, values);
            }
            let mut settings = method.settings(&twin.study, round, rounds)?;
            settings.seed = *seed;
            let problem = fitted.iter().fold(problem, Problem::previous);
            let posterior = analysis::update(&problem, &settings)?;
            members = posterior.groups.into_iter().map(Array::into_f64).collect();
            (ids, fitted) = (posterior.record.members, Some(posterior.fitted));
            let until = if round < rounds { Until::EndOfHistory } else { Until::EndOfForecast };
            runs = twin.simulate(&members, until, &|| ());
        }
        let problem = Problem::new().member_ids(&ids).observed(set, runs.responses.view());
        let conditioned = analysis::condition_forecasts(&problem, runs.forecasts.view(), *seed)?;
        Ok(Row::new(twin.score(&members[0], &runs), twin.score_forecasts(&conditioned)))
    }
}
