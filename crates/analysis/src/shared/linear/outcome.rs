//! What an update leaves for the record and for the next MDA step.

use ndarray::Axis;
use serde_json::{Map, Value, json};

use super::increments::Solved;
use super::model::{Fields, LinearModel, Rows};
use super::sensitivity::Notes;
use super::solve::System;
use crate::shared::step::{Step, Update};

pub(super) struct Outcome {
    pub fields: Fields,
    pub system: System,
    /// What each field's prior chose; empty where the prior was carried over.
    pub priors: Map<String, Value>,
    pub notes: Notes,
    pub solved: Solved,
}

impl Outcome {
    /// Keeps the model under the name of the `method`.
    pub fn into_update<'a>(self, step: &Step, method: &str) -> Update<'a> {
        let Self { fields, system, priors, notes, solved } = self;
        let details = json!({
            "priors": priors,
            "prior_carried": step.number > 1,
            "operator": notes.details,
            "solver": {"route": solved.route, "iterations": solved.iterations},
        });
        let innovation = step.data.innovations().sum_axis(Axis(1)) / step.members() as f64;
        let rows = Rows {
            scale: step.data.scale.clone(),
            innovation: innovation.to_vec(),
            explained: notes.explained,
        };
        let mut fitted = LinearModel { fields, system, rows }.save(method);
        notes.budget.save(&mut fitted);
        Update { fields: solved.updates, details, warnings: notes.warnings, fitted }
    }
}
