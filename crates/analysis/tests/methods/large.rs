//! The short cuts that `enif` takes on large fields.

use assimilo_analysis::{self as analysis, Problem, enif};
use assimilo_model::{Fitted, Grid, Group, Mda, ObservationSet};
use ndarray::{Array2, Axis};
use serde_json::json;

/// An autoregression along each axis, with a variance of 1.
pub fn members(shape: [usize; 3], members: usize, seed: u64) -> Array2<f64> {
    let cells = shape.iter().product();
    let x = support::normals(&mut support::rng(seed), cells, members);
    let mut x = x.into_shape_with_order((shape[2], shape[1], shape[0], members)).unwrap();
    for axis in 0..3 {
        x.accumulate_axis_inplace(Axis(axis), |before, x| *x = 0.8 * before + 0.6 * *x);
    }
    x.into_shape_with_order((cells, members)).unwrap()
}

#[test]
fn a_weak_cell_far_from_the_strong_one_is_still_found() {
    let shape = [160, 160, 1];
    let (group, prior) = (Group::on_grid("x", Grid::new(&shape).unwrap()), members(shape, 100, 0));
    let responses = (&prior.row(3000) * 2.0 + &prior.row(22_000) * 0.3).insert_axis(Axis(0));
    let set = ObservationSet::new("y", vec![1.0], vec![0.1]).unwrap();
    let problem = Problem::new().group(&group, &prior).observed(&set, responses.view());
    let settings = support::settings(json!({"method": {"name": "enif"}}));
    let h = enif::operator(&analysis::update(&problem, &settings).unwrap().fitted, &group).unwrap();
    let h = h.to_dense();
    assert!((h[[0, 3000]] - 2.0).abs() < 0.05 && (h[[0, 22_000]] - 0.3).abs() < 0.05);
}

#[test]
fn what_mda_keeps_stops_growing_after_its_second_step() {
    let shape = [30, 30, 1];
    let (group, mut x) = (Group::on_grid("x", Grid::new(&shape).unwrap()), members(shape, 50, 1));
    // Five wells, each of whose forty reports blends two cells.
    let h = Array2::from_shape_fn((200, 900), |(row, cell)| {
        let (well, late) = (100 + 170 * (row / 40), (row % 40) as f64 / 40.0);
        f64::from(cell == well) * (1.0 - 0.3 * late) + f64::from(cell == well + 1) * 0.3 * late
    });
    let set = ObservationSet::new("y", vec![0.5; 200], vec![0.5; 200]).unwrap();
    let (mut fitted, mut rows) = (Fitted::default(), Vec::new());
    let mut settings = support::settings(json!({"method": {"name": "enif"}}));
    for step in 1..=4 {
        settings.mda = Some(Mda::new(&[1.0; 4], step));
        let responses = h.dot(&x);
        let problem = Problem::new().group(&group, &x).observed(&set, responses.view());
        let mut posterior = analysis::update(&problem.previous(&fitted), &settings).unwrap();
        (x, fitted) = (posterior.groups.remove(0).into_f64(), posterior.fitted);
        rows.push(fitted.sparse("enif/operator/rows").unwrap().rows());
    }
    assert!(rows.iter().all(|&rows| rows <= 220), "{rows:?}");
    assert!((h.dot(&x).mean().unwrap() - 0.5).abs() < 0.1);
}

#[test]
fn a_large_iterative_solve_stops_close_to_the_direct_one() {
    let shape = [210, 210, 1];
    let (group, prior) = (Group::on_grid("x", Grid::new(&shape).unwrap()), members(shape, 100, 2));
    let cells = Vec::from_iter((0..group.size()).step_by(211));
    let set = ObservationSet::new("y", vec![1.0; cells.len()], vec![0.5; cells.len()]).unwrap();
    let set = set.with_operator(&group, support::selection(&cells, group.size())).unwrap();
    let [direct, iterative] = ["observation_space", "iterative"].map(|solver| {
        let settings = support::settings(json!({"method": {"name": "enif", "solver": solver}}));
        support::update((&group, &prior), (&set, None), None, &settings).0 - &prior
    });
    let error = ((iterative - &direct).pow2().sum() / direct.pow2().sum()).sqrt();
    assert!(error < 5e-3, "{error}");
}
