//! The experiments of Lunde (2025), "An ensemble information filter".

pub mod chains;
pub mod field;
pub mod heat;
pub mod lorenz;

use assimilo_analysis::{self as analysis, Problem, enif};
use assimilo_model::{Group, ObservationSet};
use ndarray::Array2;
use serde_json::{Value, json};

/// EnIF as in the paper: the complete factor of the graph, by maximum likelihood.
fn complete(hops: usize) -> Value {
    json!({"name": "enif", "prior": {"kind": "complete", "hops": hops, "ridge": 0.0}})
}

/// The prior precision that a method fits to these members.
fn fitted_precision(group: &Group, members: &Array2<f64>, method: Value) -> Array2<f64> {
    let set = ObservationSet::new("any", vec![0.0], vec![1.0]).unwrap();
    let set = set.with_operator(group, crate::selection(&[0], group.size())).unwrap();
    let problem = Problem::new().group(group, members).observed_with(&set, None, None);
    let posterior =
        analysis::update(&problem, &crate::settings(json!({ "method": method }))).unwrap();
    enif::precision(&posterior.fitted, group).unwrap().to_dense()
}

fn log_determinant(matrix: &Array2<f64>) -> f64 {
    2.0 * crate::dense::cholesky(matrix).diag().ln().sum()
}
