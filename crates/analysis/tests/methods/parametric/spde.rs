//! The SPDE against its dense discretisation.

use assimilo_model::{Fitted, Grid, Group};
use ndarray::{Array1, Array2};
use serde_json::{Value, json};
use support::dense::{assert_close, inverse};

use super::{analyse, assert_recovered, details, draw, fitted, log_likelihood};

const SHAPE: [usize; 2] = [18, 14];
const SPACING: [f64; 2] = [2.0, 3.0];
const CELLS: usize = SHAPE[0] * SHAPE[1];

fn group() -> Group {
    Group::on_grid("x", Grid::new(&SHAPE).unwrap().with_spacing(&SPACING).unwrap())
}

/// A ramp from 0 to 1 along the first axis.
fn psi() -> Array1<f64> {
    Array1::from_shape_fn(CELLS, |cell| (cell % SHAPE[0]) as f64 / (SHAPE[0] - 1) as f64)
}

/// Eqs. (28) and (31), with a theta_1 for each axis.
fn covariance(theta_1: [f64; 2], theta_2: f64, theta_3: f64) -> Array2<f64> {
    let mut k =
        Array2::from_diag(&psi().mapv(|psi| (theta_2.exp() * (1.0 + theta_3 * psi)).powi(2)));
    for cell in 0..CELLS {
        let before = [(cell % SHAPE[0] > 0).then(|| cell - 1), cell.checked_sub(SHAPE[0])];
        for (axis, other) in (0..2).filter_map(|axis| Some((axis, before[axis]?))) {
            let flow = theta_1[axis].exp() / SPACING[axis].powi(2);
            for (a, b) in [(cell, other), (other, cell)] {
                k[[a, a]] += flow;
                k[[a, b]] -= flow;
            }
        }
    }
    inverse(&(k.dot(&k) * SPACING[0] * SPACING[1]))
}

fn spde(basis: Value) -> Value {
    json!({"covariance": {"kind": "spde", "basis": basis}, "variance": "stationary", "anisotropy": false})
}

#[test]
fn a_stationary_spde_is_recovered_with_a_diffusion_for_each_axis() {
    let members = draw(&covariance([1.0, 0.2], -1.2, 0.0), 40, 1);
    let fit = fitted(
        &group(),
        &members,
        json!({"covariance": {"kind": "spde"}, "variance": "stationary"}),
    );
    assert_recovered(&fit, &[("theta_1_axis_0", 1.0), ("theta_1_axis_1", 0.2), ("theta_2", -1.2)]);
}

#[test]
fn a_given_basis_is_recovered_and_the_update_follows_the_fitted_covariance() {
    let members = draw(&covariance([0.5; 2], -1.5, 2.0), 40, 1);
    let options = spde(json!({"kind": "given", "values": {"x": (psi() * 7.0).to_vec()}}));
    let posterior = analyse(&group(), &members, options, &Fitted::default()).unwrap();
    let fit = details(&posterior);
    assert_recovered(fit, &[("theta_1", 0.5), ("theta_2", -1.5)]);
    let [a, b, c] =
        ["theta_1", "theta_2", "theta_3"].map(|name| fit["estimates"][name].as_f64().unwrap());
    assert!((c - 2.0).abs() < 3.0 * fit["standard_errors"]["theta_3"].as_f64().unwrap(), "{fit}");

    let estimate = covariance([a; 2], b, c);
    assert!(
        (log_likelihood(&estimate, &members) - fit["log_likelihood"].as_f64().unwrap()).abs()
            < 1e-2
    );
    let change = posterior.groups[0].clone().into_f64() - &members;
    let expected = Array2::from_shape_fn(change.dim(), |(i, j)| {
        estimate[[i, 0]] / estimate[[0, 0]] * change[[0, j]]
    });
    assert_close(&change, &expected, 1e-5);
}

#[test]
fn the_members_variance_serves_as_a_basis() {
    let members = draw(&covariance([0.5; 2], -1.5, 2.0), 40, 1);
    let [flat, varying] =
        ["none", "variance"].map(|kind| fitted(&group(), &members, spde(json!({"kind": kind}))));
    let gain =
        varying["log_likelihood"].as_f64().unwrap() - flat["log_likelihood"].as_f64().unwrap();
    assert!(
        gain > 50.0 && varying["estimates"]["theta_3"].as_f64().unwrap() < -0.3,
        "{gain}: {varying}"
    );
}
