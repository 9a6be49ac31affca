//! What an update leaves for the record and for the next MDA step.

use ndarray::Array1;
use serde_json::json;

use crate::engine::prior::Fields;
use crate::engine::prior::Priors;
use crate::engine::sensitivity::Notes;
use crate::engine::solve::System;
use crate::engine::solve::increments::Solved;
use crate::engine::state::model::{LinearModel, Rows};
use crate::shared::step::{Step, Update};

pub(crate) struct Outcome {
    pub fields: Fields,
    pub system: System,
    /// What each field's prior chose; empty where the prior was carried over.
    pub priors: Priors,
    pub notes: Notes,
    pub solved: Solved,
    /// Their mean over the members, for this step's rows.
    pub innovations: Array1<f64>,
}

impl Outcome {
    /// Keeps the model under the name of the `method`.
    pub fn into_update<'a>(self, step: &Step, method: &str) -> Update<'a> {
        let Self { fields, system, priors, notes, solved, innovations } = self;
        let details = json!({
            "priors": priors.choices,
            "ties": priors.ties,
            "prior_carried": step.number > 1,
            "operator": notes.details,
            "solver": {"route": solved.route, "iterations": solved.iterations},
        });
        let rows = Rows {
            scale: step.data.scale.clone(),
            innovation: innovations.to_vec(),
            explained: notes.explained,
        };
        let mut fitted = LinearModel { fields, system, rows }.save(method);
        fitted.vectors.extend(notes.fitted.vectors);
        Update { fields: solved.updates, details, warnings: notes.warnings, fitted }
    }
}
