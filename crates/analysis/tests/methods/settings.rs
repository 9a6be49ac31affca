//! The settings that every method shares.

use assimilo_analysis::{self as analysis, DropReason, Problem};
use assimilo_model::{Fault, Group};
use ndarray::{Array2, Axis, array, s};
use serde_json::{Value, json};
use support::dense::{self, assert_close};
use support::{normals, rng};

use crate::case::Case;

fn transformed(method: &str, group: Value) -> Value {
    json!({"method": {"name": method}, "groups": {"x": group}})
}

#[test]
fn a_transformed_group_is_updated_on_its_transformed_scale() {
    let case = Case::line(30, 5, 20);
    type Inverse = fn(f64) -> f64;
    let inverses: [(Value, Inverse); 3] = [
        (json!({"transform": "log"}), f64::exp),
        (json!({"transform": "log10"}), |x| 10_f64.powf(x)),
        (json!({"transform": "logit", "bounds": {"min": 2.0, "max": 5.0}}), |x| {
            2.0 + 3.0 / (1.0 + (-x).exp())
        }),
    ];
    for (group, inverse) in inverses {
        for method in ["enkf", "enif"] {
            let natural = Case { prior: case.prior.mapv(inverse), ..case.clone() };
            let expected = case.update(json!({ "name": method })).mapv(inverse);
            assert_close(&natural.run(transformed(method, group.clone())).0, &expected, 1e-6);
        }
    }
}

#[test]
fn normal_scores_go_by_rank_and_come_back_by_interpolation() {
    // The standard normal quantile at 5 / 6.
    let q = 0.967_421_566_101_701;
    let case = Case {
        prior: array![[2.0, 10.0, 1.0]],
        responses: array![[0.0, q, -q]],
        perturbations: Array2::zeros((1, 3)),
        values: array![1.5 * q],
        std: array![q],
        ..Case::line(1, 1, 3)
    };
    // The gain is 1 / 2, so the scores become 0.75 q, 1.25 q and 0.25 q. Between the knots the
    // slope is 8 / q, and beyond them 9 / 2q.
    let (update, _) = case.run(transformed("enkf", json!({"transform": "normal_score"})));
    assert_close(&update, &array![[8.0, 11.125, 4.0]], 1e-12);
}

#[test]
fn a_value_outside_the_transforms_domain_is_named() {
    let mut case = Case::line(5, 2, 6);
    case.prior.mapv_inplace(f64::exp);
    case.prior[[3, 4]] = -1.0;
    let error = case.try_run(transformed("enkf", json!({"transform": "log"}))).unwrap_err();
    assert_eq!(error.fault, Fault::InvalidValue);
    assert!(error.detail.contains("-1 at row 3 of member 4"), "{error}");
}

#[test]
fn roles_and_methods_go_by_group() {
    let mut case = Case::line(30, 5, 60);
    let (other, values) = (Group::new("shift", 1).unwrap(), normals(&mut rng(2), 1, 60));
    case.responses += &values;
    let set = case.set();
    let problem = Problem::new()
        .group(&case.group, &case.prior)
        .group(&other, &values)
        .observed(&set, case.responses.view());
    let run = |method: &str, shift: Value| {
        let settings =
            support::settings(json!({"method": {"name": method}, "groups": {"shift": shift}}));
        let posterior = analysis::update(&problem, &settings).unwrap();
        let explained = posterior.record.methods[0].details["operator"]["mean_explained"].as_f64();
        (posterior.groups.into_iter().map(|group| group.into_f64()).collect::<Vec<_>>(), explained)
    };
    let ((both, _), (by_enkf, _)) = (run("enif", json!({})), run("enkf", json!({})));
    assert_ne!(both[1], values);
    let (explaining, with_shift) = run("enif", json!({"role": "explain"}));
    assert_eq!(explaining, [both[0].clone(), values.clone()]);
    let (carried, without_shift) = run("enif", json!({"role": "carry"}));
    assert_eq!(carried[1], values);
    assert!(with_shift.unwrap() > 0.99 && without_shift.unwrap() < 0.7);
    // The first turn is that method's own update.
    support::dense::assert_close(
        &run("enif", json!({"method": {"name": "enkf"}})).0[1],
        &by_enkf[1],
        1e-12,
    );
}

#[test]
fn screening_follows_its_stated_limits() {
    // Each row has mean 0 and standard deviation 1, or none; each error is 0.5.
    let responses =
        array![[-1.0, 0.0, 1.0], [-1.0, 0.0, 1.0], [-4e-7, 0.0, 4e-7], [-6e-7, 0.0, 6e-7]];
    let case = Case {
        responses,
        values: array![4.49, 4.51, 0.0, 0.0],
        std: array![0.5, 0.5, 0.5, 0.5],
        ..Case::line(4, 4, 3)
    };
    let dropped = |settings: Value| -> Vec<_> {
        case.run(settings).1.dropped_observations.iter().map(|o| (o.row, o.reason)).collect()
    };
    let method = json!({"name": "enkf"});
    assert_eq!(
        dropped(json!({"method": method, "screening": true})),
        [(1, DropReason::Outlier), (2, DropReason::Collapsed)]
    );
    assert_eq!(
        dropped(
            json!({"method": method, "screening": true, "outlier_threshold": 4, "collapse_threshold": 0})
        ),
        []
    );
    assert_eq!(dropped(json!({"method": method, "screening": false})), []);
}

#[test]
fn auto_scaling_counts_copies_of_an_observation_once() {
    let case = Case::line(60, 3, 200);
    let rows = [0, 1, 1, 2, 1, 1];
    let copies = Case {
        responses: case.responses.select(Axis(0), &rows),
        values: case.values.select(Axis(0), &rows),
        std: case.std.select(Axis(0), &rows),
        perturbations: Array2::zeros((6, 200)),
        locations: None,
        ..case.clone()
    };
    let method = json!({"name": "enkf", "update": "square_root"});
    assert_close(
        &copies.run(json!({"method": method, "auto_scale": true})).0,
        &case.update(method),
        1e-10,
    );
}

#[test]
fn drawn_perturbations_have_the_errors_covariance_and_differ_between_steps() {
    // With a nearly flat prior the posterior is the perturbed data.
    let mut case = Case::line(3, 3, 20_000).correlated();
    case.prior *= 1e4;
    let (set, responses) = (case.set(), case.prior.clone());
    let draws = |step: usize| {
        let settings =
            json!({"method": {"name": "enkf"}, "mda": {"weights": [1, 1], "step": step}});
        support::update(
            (&case.group, &case.prior),
            (&set, Some(&responses)),
            None,
            &support::settings(settings),
        )
        .0
    };
    let (first, second) = (draws(1), draws(2));
    assert_close(&dense::covariance(&first, &first), &(2.0 * case.r()), 0.03);
    assert!(
        dense::norm(&dense::covariance(&first, &second)) < 0.03 * dense::norm(&(2.0 * case.r()))
    );
}

#[test]
fn a_masked_array_comes_back_in_the_form_it_was_sent() {
    let mut full = Case::line(30, 3, 20).known();
    full.group =
        full.group.with_active(&(0..30).map(|cell| cell >= 4).collect::<Vec<_>>()).unwrap();
    let compact = Case { prior: full.prior.slice(s![4.., ..]).to_owned(), ..full.clone() };
    let settings = support::settings(json!({"method": {"name": "enif"}}));
    let run = |case: &Case| {
        support::update((&case.group, &case.prior), (&case.set(), None), None, &settings).0
    };
    assert_eq!(run(&full).slice(s![..4, ..]), full.prior.slice(s![..4, ..]));
    assert_eq!(run(&full).slice(s![4.., ..]), run(&compact));
}
