//! The transport-map filters, against dense formulas, quadrature and twin experiments.

mod filters;
mod linear;
mod localization;
mod robustness;
mod scalar;

use assimilo_analysis::{Record, Settings};
use assimilo_model::{Group, ObservationSet};
use ndarray::Array2;
use serde_json::{Value, json};

/// Settings for `transport_map` with these options.
fn map(mut options: Value) -> Settings {
    options["name"] = "transport_map".into();
    support::settings(json!({"method": options}))
}

fn enkf(mut options: Value) -> Settings {
    options["name"] = "enkf".into();
    support::settings(json!({"method": options}))
}

fn observations(values: &[f64], std: f64) -> ObservationSet {
    ObservationSet::new("seen", values.to_vec(), vec![std; values.len()]).unwrap()
}

/// Updates parameters with no geometry from their responses.
fn update(
    (members, responses): (&Array2<f64>, &Array2<f64>),
    set: &ObservationSet,
    perturbations: Option<&Array2<f64>>,
    settings: &Settings,
) -> (Array2<f64>, Record) {
    let group = Group::new("x", members.nrows()).unwrap();
    support::update((&group, members), (set, Some(responses)), perturbations, settings)
}

/// The kinds of map that an analysis used.
fn maps_used(record: &Record) -> Vec<&str> {
    let stages = record.methods[0].details["stages"].as_array().unwrap();
    stages.iter().map(|stage| stage["map"].as_str().unwrap()).collect()
}
