//! Groups that are not a full lattice of two axes.

use assimilo_model::{Graph, Grid, Group, ObservationSet};
use ndarray::{Array2, Axis};
use serde_json::json;
use support::dense::{cholesky, mean};
use support::{normals, rng};

use super::{Case, UPDATES};

fn assert_every_update_works(case: &Case, tolerance: f64) {
    for update in UPDATES {
        let options = json!({"update": update, "block_size": 7, "overlap": 3, "margin": 2});
        case.assert_near_posterior(&case.update(options).0, tolerance);
    }
}

#[test]
fn a_masked_grid_of_three_axes() {
    let mut case = Case::new(&[9, 6, 4], 30);
    let mask: Vec<_> = (0..216).map(|cell| cell % 7 == 0 || cell % 5 != 1).collect();
    let active: Vec<_> = (0..216).filter(|&cell| mask[cell]).collect();
    case.group = case.group.with_active(&mask).unwrap();
    (case.prior, case.h) = (case.prior.select(Axis(0), &active), case.h.select(Axis(1), &active));
    case.covariance = case.covariance.select(Axis(0), &active).select(Axis(1), &active);
    assert_every_update_works(&case, 0.3);
}

#[test]
fn a_bare_graph() {
    let mut case = Case::new(&[14, 12], 40);
    let across = (0..168).filter(|cell| cell % 14 > 0).map(|cell| [cell - 1, cell]);
    let edges: Vec<_> = across.chain((14..168).map(|cell| [cell - 14, cell])).collect();
    let graph = Graph::from_edges(168, &edges).unwrap();
    case.group = Group::new("x", 168).unwrap().with_graph(graph).unwrap();
    assert_every_update_works(&case, 0.35);
}

#[test]
fn points() {
    let mut case = Case::new(&[14, 12], 40);
    let points =
        Array2::from_shape_fn((168, 2), |(cell, axis)| [cell % 14, cell / 14][axis] as f64);
    case.group = Group::new("x", 168).unwrap().with_coordinates(points).unwrap();
    assert_every_update_works(&case, 0.35);
}

#[test]
fn an_update_crosses_the_seam_of_a_periodic_axis() {
    let mut case = Case::new(&[40], 60);
    case.covariance = Array2::from_shape_fn((40, 40), |(i, j)| {
        (-(i.abs_diff(j).min(40 - i.abs_diff(j)) as f64) / 4.0).exp()
    });
    case.prior = cholesky(&case.covariance).dot(&normals(&mut rng(1), 40, 60));
    case.group = Group::on_grid("x", Grid::new(&[40]).unwrap().with_periodic(&[true]).unwrap());
    case.h = support::selection(&[0], 40).to_dense();
    case.set = ObservationSet::new("y", vec![2.5], vec![super::STD]).unwrap();
    for update in UPDATES {
        let posterior = case.update(json!({"update": update, "block_size": 10})).0;
        let change = mean(&posterior) - mean(&case.prior);
        assert!((change[39] / change[0] - (-0.25_f64).exp()).abs() < 0.12, "{update}: {change}");
    }
}

#[test]
fn a_group_with_no_geometry_changes_only_where_it_is_observed() {
    let mut case = Case::new(&[300], 8);
    case.group = Group::new("x", 300).unwrap();
    for update in UPDATES {
        let change = case.update(json!({"update": update, "tolerance": 1e-9})).0 - &case.prior;
        for (cell, change) in change.outer_iter().enumerate() {
            assert_eq!(change.dot(&change) > 1e-12, cell % 7 == 0, "{update}: cell {cell}");
        }
    }
}
