//! The estimates, their standard errors and the likelihood.

use assimilo_model::{Fault, Fitted, Grid, Group};
use ndarray::{Array1, Array2, Axis};
use rand::RngExt;
use serde_json::json;
use support::fields::{GaussianField, exponential, matern32};
use support::papers::parametric::{RANGE, Square, as_published};
use support::{normals, rng};

use super::{analyse, assert_recovered, details, draw, fitted, lattice, log_likelihood};

#[test]
fn the_estimate_is_the_maximum_of_the_dense_likelihood() {
    let square = Square::new(7);
    let members = square.sample(&mut rng(1), 30) * 3.0;
    let mut options = as_published("stationary");
    options["parents"] = 48.into();
    // Among points, unlike on a grid, the search for parents reaches every earlier cell.
    let points = Array2::from_shape_fn((49, 2), |(cell, axis)| [cell % 7, cell / 7][axis] as f64);
    let fit = fitted(&square.group.clone().with_coordinates(points).unwrap(), &members, options);
    let [variance, range] =
        ["variance", "range"].map(|name| fit["estimates"][name].as_f64().unwrap());
    let at = |variance: f64, range: f64| {
        log_likelihood(&square.distances.mapv(|d| variance * (-3.0 * d / range).exp()), &members)
    };
    let best = at(variance, range);
    assert!((best - fit["log_likelihood"].as_f64().unwrap()).abs() < 1e-3, "{best}: {fit}");
    for (a, b) in [(1.02, 1.0), (0.98, 1.0), (1.0, 1.02), (1.0, 0.98), (1.02, 1.02), (0.98, 0.98)] {
        assert!(at(a * variance, b * range) < best);
    }
}

#[test]
fn standard_errors_match_the_scatter_of_estimates() {
    let square = Square::new(8);
    let score = |seed| {
        let fit =
            fitted(&square.group, &square.sample(&mut rng(seed), 40), as_published("stationary"));
        (fit["estimates"]["range"].as_f64().unwrap() - RANGE)
            / fit["standard_errors"]["range"].as_f64().unwrap()
    };
    let scores: Array1<f64> = (0..60).map(score).collect();
    assert!(
        scores.mean().unwrap().abs() < 0.4 && (0.75..1.3).contains(&scores.std(1.0)),
        "{scores}"
    );
}

#[test]
fn the_default_finds_smoothness_ranges_angle_and_nugget() {
    let field = GaussianField::new(&[72, 64], matern32(&[18.0, 7.0], 0.5));
    let members =
        field.sample(&mut rng(1), 30) * 3.0 + normals(&mut rng(2), field.size(), 30) + 100.0;
    let group =
        Group::on_grid("x", Grid::new(&[72, 64]).unwrap().with_spacing(&[50.0, 50.0]).unwrap());
    let fit = fitted(&group, &members, json!({"variance": "stationary"}));
    let ranges = [("range_1", 900.0), ("range_2", 350.0), ("angle", 0.5_f64.to_degrees())];
    assert_recovered(&fit, &ranges);
    assert_recovered(&fit, &[("variance", 10.0), ("nugget", 0.1), ("smoothness", 1.5)]);
}

#[test]
fn three_ranges_are_found_on_a_masked_grid() {
    let field = GaussianField::new(&[16, 14, 8], exponential(&[9.0, 5.0, 2.5], -0.7));
    let mask: Vec<_> = (0..field.size()).map(|cell| cell % 11 != 5).collect();
    let group = lattice(&[16, 14, 8]).with_active(&mask).unwrap();
    let options =
        json!({"covariance": {"kind": "exponential"}, "nugget": false, "variance": "stationary"});
    let fit = fitted(&group, &field.sample(&mut rng(1), 20), options);
    let angle = (-0.7_f64).to_degrees();
    assert_recovered(
        &fit,
        &[("range_1", 9.0), ("range_2", 5.0), ("range_3", 2.5), ("angle", angle)],
    );
}

#[test]
fn layers_that_are_almost_copies_of_each_other_converge() {
    let layer = GaussianField::new(&[20, 18], exponential(&[10.0, 4.0], 0.6));
    let (mut rng, mut members) = (rng(1), Array2::zeros((0, 20)));
    let shared = layer.sample(&mut rng, 20);
    for _ in 0..4 {
        members.append(Axis(0), (&shared + &normals(&mut rng, 360, 20) * 0.3).view()).unwrap();
    }
    let fit = fitted(&lattice(&[20, 18, 4]), &members, json!({"variance": "stationary"}));
    assert!(fit["estimates"]["range_1"].as_f64().unwrap() > 100.0, "{fit}");
    assert_recovered(&fit, &[("range_2", 10.0), ("range_3", 4.0)]);
}

#[test]
fn every_family_is_recovered_on_scattered_points() {
    let mut rng = rng(1);
    let mut points = Array2::from_shape_simple_fn((250, 2), || rng.random_range(0.0..1000.0));
    // Two cells in one place differ by the nugget alone.
    (points[[7, 0]], points[[7, 1]]) = (points[[3, 0]], points[[3, 1]]);
    let group = Group::new("x", 250).unwrap().with_coordinates(&points + 6e6).unwrap();
    type Correlation = fn(f64) -> f64;
    let families: [(_, Correlation); 4] = [
        (json!({"kind": "exponential"}), |h| (-3.0 * h).exp()),
        (json!({"kind": "gaussian"}), |h| (-3.0 * h * h).exp()),
        (json!({"kind": "spherical"}), |h| 1.0 - 1.5 * h.min(1.0) + 0.5 * h.min(1.0).powi(3)),
        (json!({"kind": "matern", "smoothness": 1.5}), |h| (1.0 + 4.75 * h) * (-4.75 * h).exp()),
    ];
    for (family, rho) in families {
        let covariance = Array2::from_shape_fn((250, 250), |(i, j)| {
            let distance = (&points.row(i) - &points.row(j)).pow2().sum().sqrt();
            if i == j { 1.0 } else { 0.95 * rho(distance / 300.0) }
        });
        let options = json!({"covariance": family, "anisotropy": false, "variance": "stationary"});
        let fit = fitted(&group, &draw(&covariance, 40, 2), options);
        assert_recovered(&fit, &[("variance", 1.0), ("nugget", 0.05), ("range", 300.0)]);
    }
}

#[test]
fn a_variance_per_cell_leaves_the_correlation_to_be_found() {
    let square = Square::new(16);
    let std = Array1::from_shape_fn(256, |cell| (cell as f64 / 20.0).exp()).insert_axis(Axis(1));
    let members = square.sample(&mut rng(1), 100) * std;
    for variance in ["per_cell", "pooled"] {
        assert_recovered(
            &fitted(&square.group, &members, as_published(variance)),
            &[("range", RANGE)],
        );
    }
}

#[test]
fn white_noise_and_very_smooth_fields_converge() {
    let group = lattice(&[20, 20]);
    fitted(&group, &normals(&mut rng(1), 400, 20), json!({}));
    let smooth =
        GaussianField::new(&[20, 20], |lag| (-(lag[0].powi(2) + lag[1].powi(2)) / 12.0).exp());
    let fit = fitted(&group, &smooth.sample(&mut rng(1), 20), json!({}));
    assert!(fit["at_bound"].as_array().unwrap().contains(&json!("smoothness")), "{fit}");
}

#[test]
fn a_fit_starts_from_the_previous_estimate_and_says_when_it_stops_short() {
    let (square, none) = (Square::new(14), Fitted::default());
    let members = square.sample(&mut rng(1), 30);
    let cold = analyse(&square.group, &members, json!({}), &none).unwrap();
    let warm = analyse(&square.group, &members, json!({}), &cold.fitted).unwrap();
    let iterations = |posterior| details(posterior)["iterations"].as_u64().unwrap();
    assert!(iterations(&warm) <= 1 && iterations(&cold) >= 4, "{}", details(&warm));
    assert!(details(&warm)["warm_start"] == true && cold.record.warnings.is_empty());

    let hurried = analyse(&square.group, &members, json!({"max_iterations": 1}), &none).unwrap();
    assert_eq!(details(&hurried)["converged"], false);
    assert!(hurried.record.warnings[0].contains("did not converge"));
}

#[test]
fn what_cannot_be_fitted_is_refused_by_name() {
    let members = normals(&mut rng(1), 16, 5);
    let points =
        Group::new("x", 16).unwrap().with_coordinates(normals(&mut rng(2), 16, 2)).unwrap();
    let given = |values| json!({"covariance": {"kind": "spde", "basis": {"kind": "given", "values": values}}});
    let cases = [
        (Group::new("x", 16).unwrap(), json!({}), Fault::MissingGeometry, "group x has neither"),
        (points, json!({"covariance": {"kind": "spde"}}), Fault::MissingGeometry, "on a grid"),
        (
            lattice(&[2; 4]),
            json!({"covariance": {"kind": "spherical"}}),
            Fault::InvalidOption,
            "three dim",
        ),
        (lattice(&[16]), json!({"parents": 0}), Fault::InvalidOption, "parents is 0"),
        (
            lattice(&[16]),
            json!({"covariance": {"kind": "matern", "smoothness": 0}}),
            Fault::InvalidOption,
            "smoothness",
        ),
        (lattice(&[16]), given(json!({"y": [1]})), Fault::MissingInput, "no entry for group x"),
        (lattice(&[16]), given(json!({"x": [1]})), Fault::WrongShape, "1 given"),
    ];
    for (group, options, fault, words) in cases {
        let error = analyse(&group, &members, options, &Fitted::default()).unwrap_err();
        assert!(error.fault == fault && error.detail.contains(words), "{error}");
    }
}
