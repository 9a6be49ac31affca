//! Updates against analytic posteriors.

use assimilo_analysis::{self as analysis, Problem, Role};
use assimilo_model::{Group, ObservationSet};
use ndarray::{Array2, array};
use serde_json::json;
use support::dense::{assert_close, covariance, inverse, kalman_gain, mean, norm};
use support::{normals, rng};

use super::{Case, UPDATES, settings};

#[test]
fn every_update_nears_the_true_posterior() {
    let case = Case::new(&[18, 16], 40);
    for update in UPDATES {
        let (posterior, record) =
            case.update(json!({"update": update, "block_size": 9, "overlap": 3}));
        case.assert_near_posterior(&posterior, 0.25);
        assert_eq!(record.methods[0].details["update"], update);
    }
}

#[test]
fn the_exact_update_moves_members_least_and_one_block_equals_it() {
    let case = Case::new(&[15, 14], 12);
    let [exact, block, perturbed, square_root] =
        UPDATES.map(|update| case.update(json!({"update": update, "tolerance": 1e-10})).0);
    assert_close(&block, &exact, 1e-8);
    let [exact, square_root, perturbed] =
        [exact, square_root, perturbed].map(|x| norm(&(x - &case.prior)));
    assert!(
        exact <= square_root && square_root < 0.95 * perturbed,
        "{exact}, {square_root}, {perturbed}"
    );
}

#[test]
fn mda_reaches_the_posterior_of_one_step() {
    let case = Case::new(&[16, 14], 40);
    let members = support::mda((&case.group, &case.prior), &case.observed(), settings(json!({}))).0;
    case.assert_near_posterior(&members, 0.3);
}

#[test]
fn a_learned_operator_serves_when_none_is_sent() {
    let case = Case::new(&[12, 12], 80);
    let responses = case.h.dot(&case.prior);
    for update in ["exact", "perturbed"] {
        let (data, settings) = ((&case.set, Some(&responses)), settings(json!({"update": update})));
        let posterior = support::update((&case.group, &case.prior), data, None, &settings).0;
        case.assert_near_posterior(&posterior, 0.3);
    }
}

/// Three scalars in groups of their own and in units far apart, with correlated errors.
#[test]
fn groups_share_observations_and_one_may_only_explain_them() {
    let (n, units) = (2000, [1e-13, 1.0, 1e9]);
    let groups = ["a", "b", "c"].map(|name| Group::new(name, 1).unwrap());
    let mut rng = rng(1);
    let members = units.map(|unit| normals(&mut rng, 1, n) * unit);
    let (h, errors) = (array![[1.0, 1.0, 0.5], [0.0, 1.0, -1.0]], array![[0.5, 0.3], [0.3, 0.5]]);
    let mut set = ObservationSet::new("y", vec![2.0, -1.0], vec![0.5_f64.sqrt(); 2]).unwrap();
    set = set.with_covariance(support::sparse(errors.view())).unwrap();
    for (j, group) in groups.iter().enumerate() {
        let part = h.slice(ndarray::s![.., j..=j]).mapv(|h| h / units[j]);
        set = set.with_operator(group, support::sparse(part.view())).unwrap();
    }
    let exact_mean = kalman_gain(&Array2::eye(3), &h, &errors).dot(&array![2.0, -1.0]);
    let exact = inverse(&(Array2::eye(3) + h.t().dot(&inverse(&errors)).dot(&h)));

    for update in UPDATES {
        let mut settings = settings(json!({"update": update}));
        settings.groups.entry("c".into()).or_default().role = Role::Explain;
        let problem = groups.iter().zip(&members).fold(Problem::new(), |p, (g, x)| p.group(g, x));
        let result = analysis::update(&problem.observed_with(&set, None, None), &settings).unwrap();
        let after: Vec<_> = result.groups.into_iter().map(|group| group.into_f64()).collect();
        assert_eq!(after[2], members[2]);
        let x = Array2::from_shape_fn((2, n), |(i, j)| after[i][[0, j]] / units[i]);
        let (mean, covariance) = (mean(&x), covariance(&x, &x));
        for i in 0..2 {
            assert!((mean[i] - exact_mean[i]).abs() < 0.07, "{update}: {mean}");
            assert!(
                (covariance[[i, i]] / exact[[i, i]] - 1.0).abs() < 0.12,
                "{update}: {covariance}"
            );
        }
        assert!((covariance[[0, 1]] - exact[[0, 1]]).abs() < 0.04, "{update}: {covariance}");
    }
}

#[test]
fn blocks_that_cut_an_observation_keep_the_spread_and_warn() {
    let mut case = Case::new(&[16, 16], 30);
    case.h = Array2::from_elem((1, 256), 0.1);
    case.set = ObservationSet::new("total", vec![15.0], vec![super::STD]).unwrap();
    let options = json!({"update": "blocks", "block_size": 4, "overlap": 1, "margin": 1});
    let (posterior, record) = case.update(options);
    case.assert_near_posterior(&posterior, 0.3);
    assert!(record.warnings[0].starts_with("1 observations reach beyond a block"));
}

#[test]
fn two_members_follow_precise_and_repeated_data() {
    let mut case = Case::new(&[6, 5], 2);
    case.h = support::selection(&[3, 3, 20], 30).to_dense();
    case.set = ObservationSet::new("y", vec![1.0, 1.0, -1.0], vec![1e-5; 3]).unwrap();
    for update in UPDATES {
        for kind in ["pooled", "fixed"] {
            let posterior = case.update(json!({"update": update, "hyper_prior": {"kind": kind}})).0;
            let expected = array![[1.0, 1.0], [1.0, 1.0], [-1.0, -1.0]];
            assert_close(
                &case.h.dot(&posterior),
                &expected,
                if kind == "fixed" { 0.05 } else { 1e-3 },
            );
        }
    }
}

#[test]
fn units_change_the_result_by_round_off() {
    // The larger problem is iterated, as the square root always is, and agrees to within the default
    // tolerance.
    for (shape, tolerance) in [([14, 12], 1e-10), ([32, 30], 1e-4)] {
        let mut case = Case::new(&shape, 5);
        let options =
            |update| json!({"update": update, "block_size": 8, "overlap": 1, "margin": 1});
        let before = UPDATES.map(|update| case.update(options(update)).0);
        (case.prior, case.h) = (&case.prior * 1e-13, &case.h * 1e13);
        for (update, before) in UPDATES.into_iter().zip(before) {
            let tolerance = if update == "square_root" { 1e-4 } else { tolerance };
            assert_close(&(case.update(options(update)).0 * 1e13), &before, tolerance);
        }
    }
}

#[test]
fn a_result_ignores_the_threads_and_follows_the_members_ids() {
    let case = Case::new(&[26, 24], 6);
    for update in UPDATES {
        let options = json!({"update": update, "block_size": 10, "overlap": 2});
        let [one, three] =
            [1, 3].map(|n| support::on_threads(n, || case.update(options.clone()).0));
        assert_eq!(one, three);

        let (set, reversed) =
            (case.observed(), case.prior.slice(ndarray::s![.., ..;-1]).to_owned());
        let problem = Problem::new().group(&case.group, &reversed).member_ids(&[5, 4, 3, 2, 1, 0]);
        let problem = problem.observed_with(&set, None, None);
        let after = analysis::update(&problem, &settings(options)).unwrap().groups.remove(0);
        assert_close(&after.into_f64().slice(ndarray::s![.., ..;-1]).to_owned(), &one, 1e-4);
    }
}

#[test]
fn a_central_datum_favours_neither_diagonal() {
    use support::fields::{GaussianField, exponential, matern32};
    let group = Group::on_grid("x", assimilo_model::Grid::new(&[31, 31]).unwrap());
    let set = ObservationSet::new("y", vec![10.0], vec![0.3]).unwrap();
    let set = set.with_operator(&group, support::selection(&[480], 961)).unwrap();
    let rough = GaussianField::new(&[31, 31], exponential(&[12.0, 12.0], 0.0));
    for field in [rough, GaussianField::new(&[31, 31], matern32(&[12.0, 12.0], 0.0))] {
        let prior = field.sample(&mut rng(2), 400);
        let settings = settings(json!({"update": "perturbed"}));
        let moved =
            mean(&(support::update((&group, &prior), (&set, None), None, &settings).0 - &prior));
        let along = |step: usize| {
            (2..=5).map(|k| moved[480 + k * step] + moved[480 - k * step]).sum::<f64>()
        };
        assert!((along(32) / along(30) - 1.0).abs() < 0.04, "{} against {}", along(32), along(30));
    }
}
