//! Any groups, any forward model, and several rounds.

use assimilo_analysis::{self as analysis, Problem, Record};
use assimilo_model::{Fitted, Grid, Group, ObservationSet, Result};
use ndarray::{Array2, Axis};
use serde_json::{Value, json};

pub type Members = Vec<Array2<f64>>;

#[derive(Clone)]
pub struct Study {
    pub groups: Vec<Group>,
    pub members: Members,
    pub ids: Vec<u32>,
    pub set: ObservationSet,
    pub perturbations: Option<Array2<f64>>,
    pub fitted: Fitted,
}

pub fn field(name: &str, shape: &[usize]) -> Group {
    Group::on_grid(name, Grid::new(shape).unwrap())
}

pub fn observed(values: &[f64], std: f64) -> ObservationSet {
    ObservationSet::new("data", values.to_vec(), vec![std; values.len()]).unwrap()
}

impl Study {
    pub fn new(parts: Vec<(Group, Array2<f64>)>, set: ObservationSet) -> Self {
        let (groups, members): (_, Members) = parts.into_iter().unzip();
        let ids = (0..members[0].ncols() as u32).collect();
        Self { groups, members, ids, set, perturbations: None, fitted: Fitted::default() }
    }

    /// Replaces the members with their update.
    pub fn try_update(&mut self, responses: &Array2<f64>, settings: Value) -> Result<Record> {
        let mut problem = Problem::new().member_ids(&self.ids).previous(&self.fitted);
        for (group, members) in self.groups.iter().zip(&self.members) {
            problem = problem.group(group, members);
        }
        let draws = self.perturbations.as_ref().map(|draws| draws.view());
        let problem = problem.observed_with(&self.set, Some(responses.view()), draws);
        let posterior = analysis::update(&problem, &support::settings(settings))?;
        self.members = posterior.groups.into_iter().map(|group| group.into_f64()).collect();
        (self.ids, self.fitted) = (posterior.record.members.clone(), posterior.fitted);
        // They are sent with the first prior alone.
        self.perturbations = None;
        Ok(posterior.record)
    }

    #[track_caller]
    pub fn update(&mut self, responses: &Array2<f64>, settings: Value) -> Record {
        self.try_update(responses, settings).unwrap()
    }

    /// Runs these rounds of an iteration, and returns the last one's record.
    #[track_caller]
    pub fn iterate(
        &mut self,
        rounds: std::ops::RangeInclusive<usize>,
        forward: &dyn Fn(&Members) -> Array2<f64>,
        mut settings: Value,
    ) -> Record {
        let records = rounds.map(|round| {
            settings["iteration"] = round.into();
            self.update(&forward(&self.members), settings.clone())
        });
        records.collect::<Vec<_>>().pop().unwrap()
    }

    /// Runs the default schedule.
    #[track_caller]
    pub fn mda(&mut self, forward: &dyn Fn(&Members) -> Array2<f64>, mut settings: Value) {
        for step in 1..=3 {
            settings["mda"] = json!({ "step": step });
            self.update(&forward(&self.members), settings.clone());
        }
    }

    /// The members' mean squared residual, in errors.
    pub fn misfit(&self, responses: &Array2<f64>) -> f64 {
        let [values, std] = [self.set.values(), self.set.std()]
            .map(|column| ndarray::aview1(column).insert_axis(Axis(1)));
        ((responses - &values) / std).pow2().mean().unwrap()
    }
}
