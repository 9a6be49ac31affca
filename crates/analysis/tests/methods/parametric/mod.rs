//! The `parametric` method through the library's interface.

mod fit;
mod spde;
mod update;

use assimilo_analysis::{self as analysis, Posterior, Problem, Settings};
use assimilo_model::{Fitted, Grid, Group, ObservationSet, Result};
use ndarray::Array2;
use serde_json::{Value, json};

/// Settings for `parametric` with these options.
fn settings(mut options: Value) -> Settings {
    options["name"] = "parametric".into();
    support::settings(json!({"method": options, "seed": 1}))
}

fn lattice(shape: &[usize]) -> Group {
    Group::on_grid("x", Grid::new(shape).unwrap())
}

/// Updates on one observation of the first cell.
fn analyse(
    group: &Group,
    members: &Array2<f64>,
    options: Value,
    previous: &Fitted,
) -> Result<Posterior> {
    let set = ObservationSet::new("y", vec![1.0], vec![0.5])?;
    let set = set.with_operator(group, support::selection(&[0], members.nrows()))?;
    let problem = Problem::new().group(group, members).observed_with(&set, None, None);
    analysis::update(&problem.previous(previous), &settings(options))
}

fn details(posterior: &Posterior) -> &Value {
    &posterior.record.methods[0].details["priors"]["x"]
}

/// The record of a fit that converged.
#[track_caller]
fn fitted(group: &Group, members: &Array2<f64>, options: Value) -> Value {
    let fit = details(&analyse(group, members, options, &Fitted::default()).unwrap()).clone();
    assert_eq!(fit["converged"], true, "{fit}");
    fit
}

/// Each truth lies within four standard errors, and those are at most a tenth of it or of 1.
#[track_caller]
fn assert_recovered(fit: &Value, truths: &[(&str, f64)]) {
    for &(name, truth) in truths {
        let [estimate, error] =
            ["estimates", "standard_errors"].map(|of| fit[of][name].as_f64().unwrap());
        assert!((estimate - truth).abs() < 4.0 * error, "{name} is {truth}: {fit}");
        assert!(error < 0.1 * truth.abs().max(1.0), "{name} is vague: {fit}");
    }
}

/// Members with this covariance.
fn draw(covariance: &Array2<f64>, members: usize, seed: u64) -> Array2<f64> {
    support::dense::cholesky(covariance).dot(&support::normals(
        &mut support::rng(seed),
        covariance.nrows(),
        members,
    ))
}

/// Eq. (12), with the degrees of freedom that the mean leaves.
fn log_likelihood(covariance: &Array2<f64>, members: &Array2<f64>) -> f64 {
    use support::dense::{cholesky, covariance as sample, inverse};
    let log_determinant = 2.0 * cholesky(covariance).diag().ln().sum();
    let trace = (inverse(covariance) * sample(members, members)).sum();
    let constant = members.nrows() as f64 * std::f64::consts::TAU.ln();
    -0.5 * (members.ncols() - 1) as f64 * (log_determinant + trace + constant)
}
