//! EnIF's solvers and its learned operator.

use assimilo_analysis::{self as analysis, Problem, enif};
use assimilo_model::{Grid, Group, ObservationSet};
use ndarray::{Array2, Axis, concatenate, s};
use serde_json::json;
use support::dense::{self, assert_close};
use support::{normals, rng};

use crate::case::{Case, ar1, ar1_precision};
use crate::priors::{exponential, plane};

const ROUTES: [&str; 4] = ["auto", "observation_space", "iterative", "factorization"];

fn with_known_precision(mut case: Case) -> Case {
    case.group = case.group.with_precision(ar1_precision(case.prior.nrows(), 0.8)).unwrap();
    case.known()
}

#[test]
fn with_known_precision_and_operator_every_route_is_the_kalman_update() {
    let line = Case::line(70, 1, 5);
    let wide = normals(&mut rng(2), 90, 70).mapv(|x| if x > 1.5 { x } else { 0.0 });
    let wide = Case::with_operator(line.group, line.sigma, wide, 21);
    for case in [Case::line(70, 9, 20), Case::line(70, 35, 2).correlated(), wide.correlated()] {
        let case = with_known_precision(case);
        for route in ROUTES {
            let error = case.error(json!({"name": "enif", "solver": route}));
            assert!(error < 1e-8, "{route}: {error:e}");
        }
    }
}

#[test]
fn the_routes_agree_on_an_estimated_prior_and_operator() {
    let mut case = plane(&[20, 20], exponential([12.0, 6.0]), 30, 40).correlated();
    case.responses.mapv_inplace(|y| y + 0.3 * y * y);
    let updates =
        ROUTES.map(|route| case.run(json!({"method": {"name": "enif", "solver": route}})));
    for ((update, record), route) in updates.iter().zip(ROUTES).skip(1) {
        assert_eq!(record.methods[0].details["solver"]["route"], route);
        assert!(dense::update_error(update, &updates[0].0, &case.prior) < 1e-4, "{route}");
    }
}

#[test]
fn many_observations_take_the_iterative_route() {
    let case = plane(&[36, 36], exponential([12.0, 6.0]), 36 * 36, 16).known();
    let (update, record) = case.run(json!({"method": {"name": "enif"}}));
    assert_eq!(record.methods[0].details["solver"]["route"], "iterative");
    assert!(dense::update_error(&update, &case.exact(), &case.prior) < 0.1);
}

#[test]
fn groups_and_sets_update_jointly() {
    // Two independent groups, as one vector, and observations that mix them.
    let mut sigma = Array2::zeros((50, 50));
    sigma.slice_mut(s![..30, ..30]).assign(&ar1(30, 0.8));
    sigma.slice_mut(s![30.., 30..]).assign(&ar1(20, 0.5));
    let h = normals(&mut rng(3), 10, 50).mapv(|x| if x > 1.0 { x } else { 0.0 });
    let case = Case::with_operator(Group::new("both", 50).unwrap(), sigma, h, 12);
    let a = Group::new("a", 30).unwrap().with_precision(ar1_precision(30, 0.8)).unwrap();
    let b = Group::new("b", 20).unwrap().with_precision(ar1_precision(20, 0.5)).unwrap();
    let sets = [("early", 0..4), ("late", 4..10)].map(|(name, rows)| {
        let part = |values: &ndarray::Array1<f64>| values.slice(s![rows.clone()]).to_vec();
        let set = ObservationSet::new(name, part(&case.values), part(&case.std)).unwrap();
        let set =
            set.with_operator(&a, support::sparse(case.h.slice(s![rows.clone(), ..30]))).unwrap();
        let set =
            set.with_operator(&b, support::sparse(case.h.slice(s![rows.clone(), 30..]))).unwrap();
        (set, case.perturbations.slice(s![rows, ..]))
    });
    let (x, y) = case.prior.view().split_at(Axis(0), 30);
    let problem = Problem::new().group(&a, &x).group(&b, &y);
    let problem = sets.iter().fold(problem, |problem, (set, draws)| {
        problem.observed_with(set, None, Some(draws.view()))
    });
    let posterior =
        analysis::update(&problem, &support::settings(json!({"method": {"name": "enif"}})))
            .unwrap();
    let [x, y] = [0, 1].map(|group| posterior.groups[group].clone().into_f64());
    assert_close(&concatenate![Axis(0), x, y], &case.exact(), 1e-10);
    assert_close(
        &enif::operator(&posterior.fitted, &b).unwrap().to_dense(),
        &case.h.slice(s![.., 30..]).to_owned(),
        1e-14,
    );
    assert_close(
        &enif::precision(&posterior.fitted, &b).unwrap().to_dense(),
        &ar1_precision(20, 0.5).to_dense(),
        1e-12,
    );
}

#[test]
fn every_learner_finds_a_sparse_operator() {
    // The second cell of each pair is too weak to show until the first is explained.
    let mut h = Array2::zeros((3, 600));
    for row in 0..3 {
        (h[[row, 40 + 100 * row]], h[[row, 550 - 20 * row]]) = (2.0, -0.2);
    }
    let line = Case::line(600, 1, 2);
    let case = Case::with_operator(line.group, line.sigma, h, 100);
    for learner in ["auto", "boosting", "lasso"] {
        let settings = json!({"method": {"name": "enif", "operator": {"learner": learner}}});
        let errors = case.shuffles().map(|case| {
            let fitted = case.try_run(settings.clone()).unwrap().fitted;
            let learned = enif::operator(&fitted, &case.group).unwrap().to_dense();
            dense::norm(&(learned - &case.h)) / dense::norm(&case.h)
        });
        assert!(mean(&errors) <= 0.02, "{learner}: {errors:?}");
    }
}

#[test]
fn local_averages_learn_a_wide_response_better_than_single_cells() {
    let field = plane(&[30, 30], exponential([8.0, 8.0]), 1, 2);
    let h = Array2::from_shape_fn((6, 900), |(row, cell)| {
        let (x, y) = (
            (cell % 30) as f64 - 5.0 - 4.0 * row as f64,
            (cell / 30) as f64 - 8.0 - 13.0 * (row % 2) as f64,
        );
        (-x.hypot(y) / 3.0).exp() / 20.0
    });
    let case = Case::with_operator(field.group, field.sigma, h, 60);
    let error = |learner| case.error(json!({"name": "enif", "operator": {"learner": learner}}));
    let (averages, cells) = (error("auto"), error("boosting"));
    assert!(averages < 0.3 && averages < 0.7 * cells, "{averages} against {cells}");
}

#[test]
fn responses_that_are_pure_noise_move_nothing_much() {
    let mut case = plane(&[30, 30], exponential([8.0, 8.0]), 20, 60);
    let informed = dense::norm(&(case.exact() - &case.prior));
    case.responses = normals(&mut rng(5), 20, 60);
    let (update, record) = case.run(json!({"method": {"name": "enif"}}));
    // In sample, 900 cells would explain nearly all of it.
    let explained = record.methods[0].details["operator"]["mean_explained"].as_f64().unwrap();
    assert!(explained < 0.1, "{explained}");
    assert!(dense::norm(&(update - &case.prior)) < 0.4 * informed);
}

#[test]
fn an_unexplained_residual_counts_as_correlated_error() {
    // One nuisance that no group holds disturbs all the responses alike.
    let mut case = with_known_precision(Case::line(40, 8, 4000));
    case.responses += &normals(&mut rng(6), 1, 4000);
    let gain = dense::kalman_gain(&case.sigma, &case.h, &(case.r() + 1.0));
    let exact = &case.prior + &gain.dot(&case.innovations());
    let error = dense::update_error(&case.update(json!({"name": "enif"})), &exact, &case.prior);
    assert!(error < 0.03, "{error}");
}

#[test]
fn distance_weighting_keeps_the_operator_near_its_observation() {
    let mut case = Case::line(200, 2, 50);
    // The first response also reads a far cell, which the weighting must rule out.
    case.responses.row_mut(0).scaled_add(1.0, &case.prior.row(190));
    case.group = Group::on_grid("x", Grid::new(&[200]).unwrap());
    let weight_far_off = |operator| {
        let posterior =
            case.try_run(json!({"method": {"name": "enif", "operator": operator}})).unwrap();
        enif::operator(&posterior.fitted, &case.group)
            .unwrap()
            .to_dense()
            .slice(s![0, 80..])
            .abs()
            .sum()
    };
    assert!(weight_far_off(json!({"learner": "boosting"})) > 0.8);
    assert_eq!(weight_far_off(json!({"learner": "boosting", "half_width": 10.0})), 0.0);
}

#[test]
fn repeated_and_empty_rows_of_the_operator_give_the_kalman_update() {
    let line = Case::line(70, 1, 2);
    let mut h = Array2::zeros((40, 70));
    for row in 0..37 {
        // Rows with the same cells are multiples of each other, but for every fifth.
        let (cell, factor) = (9 * (row % 7), row as f64 - 10.3);
        h[[row, cell]] = factor;
        h[[row, cell + 3]] = factor * if row % 5 == 4 { 0.301 } else { 0.3 };
    }
    let case = with_known_precision(Case::with_operator(line.group, line.sigma, h, 20));
    let error = case.error(json!({"name": "enif", "solver": "observation_space"}));
    assert!(error < 1e-8, "{error:e}");
}

/// Wells in a 30 x 30 field. Each report reads a little further than the one before, and holds a
/// part that no cell explains.
fn wells(count: usize, reports: usize) -> Case {
    let field = plane(&[30, 30], exponential([8.0, 8.0]), 1, 2);
    let well = |row: usize| (row / reports * 367 + 100) % 900;
    let places = Array2::from_shape_fn((count * reports, 2), |(row, axis)| {
        [well(row) % 30, well(row) / 30][axis] as f64
    });
    let h = Array2::from_shape_fn((count * reports, 900), |(row, cell)| {
        let (x, y) = ((cell % 30) as f64 - places[[row, 0]], (cell / 30) as f64 - places[[row, 1]]);
        0.1 * (-x.hypot(y) / (2.0 + 0.05 * (row % reports) as f64)).exp()
    });
    let mut case = Case::with_operator(field.group, field.sigma, h, 60);
    let outside = normals(&mut rng(5), count, 60);
    case.responses.indexed_iter_mut().for_each(|((i, j), y)| *y += 0.5 * outside[[i / reports, j]]);
    case.locations = Some(places);
    case
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The error of the learned H X, as a share of the true one, over the whole prior and several folds.
fn operator_error(case: &Case) -> f64 {
    let variance = |h: &Array2<f64>| (h.dot(&case.sigma) * h).sum();
    mean(&case.shuffles().map(|case| {
        let fitted = case.try_run(json!({"method": {"name": "enif"}})).unwrap().fitted;
        let learned = enif::operator(&fitted, &case.group).unwrap().to_dense();
        (variance(&(learned - &case.h)) / variance(&case.h)).sqrt()
    }))
}

#[test]
fn locations_sharpen_the_operator_and_wrong_ones_do_no_harm() {
    let mut case = wells(24, 2);
    let located = operator_error(&case);
    case.locations = case.locations.map(|places| (places + 15.0) % 30.0);
    let misplaced = operator_error(&case);
    case.locations = None;
    let unplaced = operator_error(&case);
    assert!(located < 0.9 * unplaced, "{located} against {unplaced}");
    assert!(misplaced < 1.03 * unplaced, "{misplaced} against {unplaced}");
}

#[test]
fn responses_that_share_a_search_ignore_the_threads() {
    // Enough wells that one thread and three cut them into different blocks.
    let case = wells(200, 2);
    let update = || case.update(json!({"name": "enif"}));
    assert_eq!(support::on_threads(1, update), support::on_threads(3, update));
}
