use assimilo_analysis::{self as analysis, Problem};
use assimilo_model::{Fault, Fitted, Mda};
use ndarray::Array2;
use serde_json::{Value, json};
use support::{dense, normals, rng};

use crate::case::{Case, ar1_precision};

/// The whole schedule, with responses H X + `residuals` and drawn perturbations.
fn assimilate(case: &Case, method: &Value, residuals: &Array2<f64>) -> Array2<f64> {
    let (set, mut members, mut fitted) = (case.set(), case.prior.clone(), Fitted::default());
    for step in 1..=3 {
        let responses = case.h.dot(&members) + residuals;
        let problem = Problem::new().group(&case.group, &members).observed(&set, responses.view());
        let settings =
            support::settings(json!({"method": method, "mda": {"step": step}, "seed": 3}));
        let mut posterior = analysis::update(&problem.previous(&fitted), &settings).unwrap();
        (members, fitted) = (posterior.groups.remove(0).into_f64(), posterior.fitted);
    }
    members
}

#[track_caller]
fn assert_posterior(members: &Array2<f64>, case: &Case, errors: &Array2<f64>) {
    let gain = dense::kalman_gain(&case.sigma, &case.h, errors);
    let covariance = &case.sigma - &gain.dot(&case.h).dot(&case.sigma);
    let (std, root_n) = (covariance.diag().sqrt(), (members.ncols() as f64).sqrt());
    // In standard errors; an estimated gain adds about as much again to those of the draws.
    let mean = (dense::mean(members) - gain.dot(&case.values)) / &std * root_n;
    let spread =
        (dense::covariance(members, members) - covariance) / &std / dense::column(std.view())
            * root_n;
    assert!(mean.iter().chain(&spread).all(|error| error.abs() < 7.0), "{mean} {spread}");
}

#[test]
fn linear_mda_reaches_the_analytic_posterior() {
    let case = Case::line(12, 4, 6000).correlated();
    let mut known = case.clone().known();
    known.group = known.group.with_precision(ar1_precision(12, 0.8)).unwrap();
    let runs = [
        (&case, json!({"name": "enkf"})),
        (&case, json!({"name": "enkf", "update": "square_root"})),
        (&case, json!({"name": "enkf", "localization": {"kind": "adaptive", "threshold": 0.01}})),
        (&case, json!({"name": "enkf", "localization": {"kind": "distance", "half_width": 500.0}})),
        (&case, json!({"name": "enif"})),
        (&known, json!({"name": "enif"})),
        (&known, json!({"name": "enif", "solver": "iterative"})),
    ];
    for (case, method) in runs {
        assert_posterior(&assimilate(case, &method, &Array2::zeros((4, 6000))), case, &case.r());
    }
}

#[test]
fn an_unexplained_residual_counts_once_over_the_steps() {
    let mut case = Case::line(12, 4, 6000).known();
    case.group = case.group.with_precision(ar1_precision(12, 0.8)).unwrap();
    let members = assimilate(&case, &json!({"name": "enif"}), &normals(&mut rng(8), 4, 6000));
    assert_posterior(&members, &case, &(case.r() + Array2::<f64>::eye(4)));
}

#[test]
fn the_weights_become_inflations_whose_reciprocals_sum_to_one() {
    assert_eq!(
        [1, 2, 3].map(|step| Mda::new(&[4.0, 2.0, 1.0], step).inflation().unwrap()),
        [7.0, 3.5, 1.75]
    );
}

#[test]
fn steps_must_come_in_order() {
    let step = |step| Some(Mda::new(&[4.0, 2.0, 1.0], step));
    let check = |done: Option<Mda>, next: Option<Mda>| {
        Mda::check_order(done.as_ref(), next.as_ref()).map_err(|e| e.fault)
    };
    for (done, next) in
        [(None, None), (None, step(1)), (step(1), step(2)), (step(3), step(1)), (step(3), None)]
    {
        assert_eq!(check(done, next), Ok(()));
    }
    let other = Some(Mda::new(&[1.0, 1.0, 1.0], 2));
    for (done, next) in [
        (None, step(2)),
        (step(1), step(1)),
        (step(1), step(3)),
        (step(3), step(4)),
        (step(1), other),
        (step(2), None),
    ] {
        assert_eq!(check(done, next), Err(Fault::MdaConflict));
    }
}

#[test]
fn enif_refuses_a_later_step_without_the_earlier_model() {
    let error = Case::line(12, 4, 20)
        .try_run(json!({"method": {"name": "enif"}, "mda": {"step": 2}}))
        .unwrap_err();
    assert_eq!(error.fault, Fault::MdaConflict);
}
