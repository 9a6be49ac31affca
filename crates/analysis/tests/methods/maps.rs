//! Maps: their blocks and errors, and the stencil that their pixels share.

use assimilo_analysis::{self as analysis, Posterior, Problem, enif};
use assimilo_model::{Fault, Grid, Group, ObservationSet, Survey};
use ndarray::linalg::kron;
use ndarray::{Array1, Array2, Axis, s};
use serde_json::{Value, json};
use support::fields::{GaussianField, matern32};
use support::{dense, normals, rng};

use crate::case::{ar1, ar1_precision};
use crate::large::members;

fn spherical(lag: &[f64], range: f64) -> f64 {
    let h = (lag[0].hypot(lag[1]) / range).min(1.0);
    1.0 - 1.5 * h + 0.5 * h.powi(3)
}

/// A pixel on each cell of a square.
fn places(side: usize) -> Array2<f64> {
    Array2::from_shape_fn((side * side, 2), |(at, axis)| [at % side, at / side][axis] as f64)
}

fn located(values: Array1<f64>, std: f64, places: Array2<f64>) -> ObservationSet {
    let set = ObservationSet::new("map", values.to_vec(), vec![std; values.len()]).unwrap();
    set.with_locations(places).unwrap()
}

fn survey(json: Value) -> Survey {
    serde_json::from_value(json).unwrap()
}

fn by_enif(problem: &Problem) -> Posterior {
    analysis::update(problem, &support::settings(json!({"method": {"name": "enif"}}))).unwrap()
}

#[test]
fn a_map_gives_the_kalman_update_on_its_blocks_means() {
    let (side, range, rng) = (18, 9.0, &mut rng(1));
    let (pixels, cells) = (side * side, places(side));
    let (line, precision) = (ar1(side, 0.8), ar1_precision(side, 0.8).to_dense());
    let (sigma, precision) = (kron(&line, &line), kron(&precision, &precision));
    let group = Group::on_grid("x", Grid::new(&[side, side]).unwrap());
    let group = group.with_precision(support::sparse(precision.view())).unwrap();
    let (prior, draws) = (normals(rng, pixels, 20), normals(rng, pixels, 20));
    let values = normals(rng, pixels, 1);
    let std = Array1::from_shape_fn(pixels, |at| 0.3 + 0.1 * (at % 4) as f64);

    let r = Array2::from_shape_fn((pixels, pixels), |(i, j)| {
        std[i] * std[j] * spherical(&(&cells.row(i) - &cells.row(j)).to_vec(), range)
    });
    let block = |at: usize| at % side / 3 + 6 * (at / side / 3);
    let weights = |(own, at): (usize, usize)| f64::from(block(at) == own) / std[at].powi(2);
    let a = Array2::from_shape_fn((36, pixels), weights);
    let a = &a / &dense::column(a.sum_axis(Axis(1)).view());
    let gain = dense::kalman_gain(&sigma, &a, &a.dot(&r).dot(&a.t()));
    let exact = &prior + &gain.dot(&a.dot(&(&values + &draws - &prior)));

    // The map's lattice is turned, and far from the origin.
    let turned = cells.dot(&ndarray::array![[0.8, 0.6], [-0.6, 0.8]]) * 25.0 + 5e5;
    let set = ObservationSet::new("map", values.column(0).to_vec(), std.to_vec()).unwrap();
    let set = set.with_locations(turned).unwrap();
    let set = set.with_survey(survey(json!({"range": 25.0 * range * (1.0 - 1e-9)}))).unwrap();
    let set = set.with_operator(&group, assimilo_model::Sparse::eye(pixels)).unwrap();
    let problem = Problem::new().group(&group, &prior);
    let mut posterior = by_enif(&problem.observed_with(&set, None, Some(draws.view())));
    assert_eq!(posterior.record.observations_used, 36);
    dense::assert_close(&posterior.groups.remove(0).into_f64(), &exact, 1e-6);
}

#[test]
fn pixels_that_share_their_errors_do_not_drown_the_wells() {
    let (side, range, rng) = (48, 20.0, &mut rng(2));
    let group = Group::on_grid("x", Grid::new(&[side, side]).unwrap());
    let field = GaussianField::new(&[side, side], matern32(&[25.0, 25.0], 0.0));
    let (prior, truth) = (field.sample(rng, 60), field.sample(rng, 1));
    let errors = GaussianField::new(&[side, side], |lag| spherical(lag, range)).sample(rng, 1);
    let pixels = located((&truth + 0.5 * &errors).column(0).to_owned(), 0.5, places(side));
    let cells = Vec::from_iter((0..16).map(|at| 6 + 12 * (at % 4) + side * (6 + 12 * (at / 4))));
    let seen = truth.select(Axis(0), &cells) + 0.15 * normals(rng, 16, 1);
    let wells = ObservationSet::new("wells", seen.column(0).to_vec(), vec![0.15; 16]).unwrap();
    let wells = wells.with_operator(&group, support::selection(&cells, side * side)).unwrap();

    // The wells' misfit, and the field's error over its spread. Both are 1 if all is well.
    let scores = |map: &ObservationSet| {
        let problem = Problem::new().group(&group, &prior).observed(map, prior.view());
        let x = by_enif(&problem.observed_with(&wells, None, None)).groups.remove(0).into_f64();
        let misfit = ((x.select(Axis(0), &cells) - &seen) / 0.15).pow2().mean().unwrap();
        (misfit, dense::rmse(&x, truth.column(0)) / dense::spread(&x))
    };
    let as_map = scores(&pixels.clone().with_survey(survey(json!({"range": range}))).unwrap());
    let as_independent = scores(&pixels);
    assert!(as_map.0 < 2.0 && (0.7..1.4).contains(&as_map.1), "{as_map:?}");
    assert!(as_independent.0 > 2.0 && as_independent.1 > 2.0, "{as_independent:?}");
}

#[test]
fn the_range_is_estimated_in_the_first_round_and_then_kept() {
    let (side, rng) = (90, &mut rng(3));
    let group = Group::on_grid("x", Grid::new(&[side, side]).unwrap());
    let field = GaussianField::new(&[side, side], matern32(&[30.0, 30.0], 0.0));
    let (prior, truth) = (field.sample(rng, 30), field.sample(rng, 1));
    let round =
        |number: usize| support::settings(json!({"method": {"name": "enkf"}, "iteration": number}));
    let map_with = |errors: &Array2<f64>, options: Value| {
        let set = located((&truth + errors).column(0).to_owned(), 1.0, places(side));
        set.with_survey(survey(options)).unwrap()
    };
    let range_of = |posterior: &Posterior| {
        posterior.record.methods[0].details["maps"][0]["range"].as_f64().unwrap()
    };
    let problem = Problem::new().group(&group, &prior);
    let first = |set| analysis::update(&problem.clone().observed(&set, prior.view()), &round(1));

    let white = normals(rng, side * side, 1);
    assert!(range_of(&first(map_with(&white, json!({}))).unwrap()) < 2.0);
    for range in [6.0, 18.0] {
        let errors = GaussianField::new(&[side, side], |lag| spherical(lag, range)).sample(rng, 1);
        let before = first(map_with(&errors, json!({}))).unwrap();
        assert!((range_of(&before) / range).ln().abs() < 0.4, "{}", range_of(&before));

        let x = before.groups[0].clone().into_f64();
        let second = |set| {
            let problem = Problem::new().group(&group, &x).previous(&before.fitted);
            analysis::update(&problem.observed(&set, x.view()), &round(2))
        };
        assert_eq!(range_of(&second(map_with(&errors, json!({}))).unwrap()), range_of(&before));
        let changed = second(map_with(&errors, json!({"range": 40.0})));
        assert_eq!(changed.unwrap_err().fault, Fault::MdaConflict);
    }
}

#[test]
fn a_datum_in_every_cell_has_its_stencil_and_its_gain_found() {
    let side = 36;
    let (cells, prior) = (side * side, members([side, side, 1], 30, 4));
    let group = Group::on_grid("x", Grid::new(&[side, side]).unwrap());
    let h = Array2::from_shape_fn((cells, cells), |(pixel, cell)| {
        let offset = |of: fn(usize, usize) -> usize| of(cell, side) as i32 - of(pixel, side) as i32;
        let weight = match (offset(|at, side| at % side), offset(|at, side| at / side)) {
            (0, 0) => 1.0,
            (1, 0) => 0.5,
            (-1, 2) => -0.25,
            _ => 0.0,
        };
        weight * (1.0 + (pixel / side) as f64 / side as f64)
    });
    let (set, responses) = (located(Array1::zeros(cells), 0.01, places(side)), h.dot(&prior));
    let posterior = by_enif(&Problem::new().group(&group, &prior).observed(&set, responses.view()));
    dense::assert_close(&enif::operator(&posterior.fitted, &group).unwrap().to_dense(), &h, 1e-5);
}

#[test]
fn a_map_on_a_coarser_lattice_reads_its_zone_or_whole_columns() {
    let (side, depth) = (24, 5);
    let (area, prior) = (side * side, members([side, side, depth], 30, 5));
    let group = Group::on_grid("x", Grid::new(&[side, side, depth]).unwrap());
    for (options, layers) in
        [(json!({"layers": [2, 3], "range": 0}), 1..3), (json!({"range": 0}), 0..5)]
    {
        // Each pixel lies between four columns, and is their mean.
        let h = Array2::from_shape_fn((144, area * depth), |(pixel, cell)| {
            let is_read = pixel == cell % side / 2 + 12 * (cell % area / side / 2);
            f64::from(is_read && layers.contains(&(cell / area))) / (4 * layers.len()) as f64
        });
        let set = located(Array1::zeros(144), 0.05, places(12) * 2.0 + 0.5);
        let (set, responses) = (set.with_survey(survey(options)).unwrap(), h.dot(&prior));
        let problem = Problem::new().group(&group, &prior).observed(&set, responses.view());
        let found = enif::operator(&by_enif(&problem).fitted, &group).unwrap();
        dense::assert_close(&found.to_dense(), &h, 1e-5);
    }
}

#[test]
fn pixels_outside_the_model_and_crashed_members_cost_no_block() {
    let prior = members([12, 12, 1], 20, 6);
    let group = Group::on_grid("x", Grid::new(&[12, 12]).unwrap());
    let set = located(Array1::zeros(144), 1.0, places(12));
    let (set, mut responses) =
        (set.with_survey(survey(json!({"range": 9}))).unwrap(), prior.clone());
    responses.slice_mut(s![..12, ..]).fill(f64::NAN);
    responses.column_mut(3).fill(f64::NAN);
    let problem = Problem::new().group(&group, &prior);
    let record = by_enif(&problem.clone().observed(&set, responses.view())).record;
    assert_eq!((record.observations_used, record.members.len()), (16, 19));
    assert_eq!(record.methods[0].details["maps"][0]["pixels"], 132);

    let deep = set.with_survey(survey(json!({"layers": [1, 2]}))).unwrap();
    let settings = support::settings(json!({"method": {"name": "enif"}}));
    let refusal = analysis::check(&problem.observed(&deep, responses.view()), &settings);
    assert!(refusal.unwrap_err().detail.contains("reads layer 2"));
}
