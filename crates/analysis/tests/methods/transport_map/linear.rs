//! With linear terms alone, the maps are ensemble Kalman filters.

use assimilo_model::Group;
use ndarray::{Array1, Array2, Axis, array, concatenate};
use serde_json::json;
use support::{dense, normals, rng};

use super::{enkf, map, maps_used, observations, update};

const DATA: [f64; 3] = [0.5, -1.0, 2.0];

/// Errors with mean 0 and covariance I, uncorrelated with `rows`, exactly in the sample. With
/// these, observations taken in turn give the same members as all at once.
fn exact_errors(rows: &Array2<f64>, count: usize) -> Array2<f64> {
    let draws = normals(&mut rng(9), count, rows.ncols());
    let slopes =
        dense::covariance(&draws, rows).dot(&dense::inverse(&dense::covariance(rows, rows)));
    let rest = draws - slopes.dot(rows);
    let rest = &rest - &dense::column(dense::mean(&rest).view());
    dense::inverse(&dense::cholesky(&dense::covariance(&rest, &rest))).dot(&rest)
}

/// Eq. (3.19).
fn perturbed_observation_update(x: &Array2<f64>, simulated: &Array2<f64>) -> Array2<f64> {
    let precision = dense::inverse(&dense::covariance(simulated, simulated));
    let misses = simulated - &dense::column(Array1::from(DATA.to_vec()).view());
    x - &dense::covariance(x, simulated).dot(&precision).dot(&misses)
}

#[test]
fn the_linear_map_is_the_stochastic_enkf() {
    for (parameters, kind) in [(6, "global"), (90, "mean_field")] {
        let hidden = normals(&mut rng(1), 6, 40);
        let x = normals(&mut rng(2), parameters, 6).dot(&hidden) + 3.0;
        let y = normals(&mut rng(3), 3, 6).dot(&hidden).mapv(|y| y + y.sin());
        let errors = exact_errors(&concatenate![Axis(0), hidden, y], 3) * 0.7;
        let set = observations(&DATA, 0.7);
        let linear = map(json!({"basis_functions": 0}));
        let (members, record) = update((&x, &y), &set, Some(&errors), &linear);
        assert_eq!(maps_used(&record), [kind]);
        dense::assert_close(&members, &perturbed_observation_update(&x, &(&y + &errors)), 1e-11);

        // `enkf` adds the perturbations to the data, where the maps add them to the responses.
        let inflated = map(json!({"basis_functions": 0, "inflation": 1.1}));
        let filter = update((&x, &y), &set, Some(&-&errors), &enkf(json!({"inflation": 1.1})));
        dense::assert_close(&update((&x, &y), &set, Some(&errors), &inflated).0, &filter.0, 1e-11);
    }
}

#[test]
fn correlated_errors_and_a_known_operator_give_the_same_update() {
    let (x, h) = (normals(&mut rng(1), 5, 30), normals(&mut rng(2), 3, 5));
    let r = array![[2.0, 0.0, 0.9], [0.0, 0.3, 0.0], [0.9, 0.0, 1.0]];
    let errors = dense::cholesky(&r).dot(&exact_errors(&x, 3));
    let group = Group::new("x", 5).unwrap();
    let set = observations(&DATA, 1.0).with_covariance(support::sparse(r.view())).unwrap();
    let set = set.with_operator(&group, support::sparse(h.view())).unwrap();
    let linear = map(json!({"basis_functions": 0}));
    let (members, _) = support::update((&group, &x), (&set, None), Some(&errors), &linear);
    dense::assert_close(&members, &perturbed_observation_update(&x, &(h.dot(&x) + errors)), 1e-11);
}

#[test]
fn the_deterministic_linear_map_has_the_kalman_moments_after_any_mda_schedule() {
    let (prior, h) = (normals(&mut rng(1), 5, 12), normals(&mut rng(2), 3, 5));
    let sigma = dense::covariance(&prior, &prior);
    let gain = dense::kalman_gain(&sigma, &h, &(Array2::eye(3) * 0.25));
    let mean = dense::mean(&prior)
        + gain.dot(&(Array1::from(DATA.to_vec()) - h.dot(&dense::mean(&prior))));
    for weights in [vec![1.0], vec![4.0, 2.0, 1.0]] {
        let mut x = prior.clone();
        for step in 1..=weights.len() {
            let mut settings = map(json!({"update": "deterministic", "basis_functions": 0}));
            settings.mda = Some(assimilo_model::Mda::new(&weights, step));
            x = update((&x, &h.dot(&x)), &observations(&DATA, 0.5), None, &settings).0;
        }
        dense::assert_close(
            &dense::column(dense::mean(&x).view()),
            &dense::column(mean.view()),
            1e-11,
        );
        dense::assert_close(
            &dense::covariance(&x, &x),
            &(&sigma - &gain.dot(&h).dot(&sigma)),
            1e-11,
        );
    }
}

#[test]
fn by_default_gaussian_problems_are_never_much_worse_than_with_enkf() {
    for members in [5, 10, 20, 50, 200] {
        let mut errors = [0.0; 2];
        for seed in 0..30 {
            let rng = &mut rng(seed);
            let (x, h, data) =
                (normals(rng, 8, members), normals(rng, 4, 8), normals(rng, 4, 1) * 2.0);
            let exact = dense::kalman_gain(&Array2::eye(8), &h, &Array2::eye(4)).dot(&data);
            let set = observations(data.as_slice().unwrap(), 1.0);
            for (error, mut settings) in errors.iter_mut().zip([map(json!({})), enkf(json!({}))]) {
                settings.seed = seed;
                *error += dense::rmse(
                    &update((&x, &h.dot(&x)), &set, None, &settings).0,
                    exact.column(0),
                );
            }
        }
        assert!(errors[0] < 1.1 * errors[1], "{members} members: {errors:?}");
    }
}
