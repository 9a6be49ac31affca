//! EnIF's estimated prior on every kind of geometry, against the update with the true covariance.

use assimilo_analysis::enif;
use assimilo_model::{Graph, Grid, Group};
use ndarray::{Array2, Axis, s};
use rand::RngExt;
use serde_json::{Value, json};
use support::fields::index_of;
use support::{dense, rng};

use crate::case::{Case, ar1};

pub fn exponential<const N: usize>(ranges: [f64; N]) -> impl Fn(&[f64], &[f64]) -> f64 {
    move |a, b| {
        (-3.0 * (0..N).map(|k| ((a[k] - b[k]) / ranges[k]).powi(2)).sum::<f64>().sqrt()).exp()
    }
}

pub fn places(shape: &[usize]) -> Vec<Vec<f64>> {
    let place = |cell| index_of(cell, shape).into_iter().map(|i| i as f64).collect();
    (0..shape.iter().product()).map(place).collect()
}

/// Point values at random among these places.
pub fn scattered(
    group: Group,
    places: &[Vec<f64>],
    kernel: impl Fn(&[f64], &[f64]) -> f64,
    m: usize,
    n: usize,
) -> Case {
    let sigma = Array2::from_shape_fn((places.len(), places.len()), |(i, j)| {
        kernel(&places[i], &places[j])
    });
    let cells = rand::seq::index::sample(&mut rng(1), places.len(), m).into_vec();
    Case::with_operator(group, sigma, support::selection(&cells, places.len()).to_dense(), n)
}

pub fn grid(shape: &[usize]) -> Group {
    Group::on_grid("x", Grid::new(shape).unwrap())
}

pub fn plane(shape: &[usize], kernel: impl Fn(&[f64], &[f64]) -> f64, m: usize, n: usize) -> Case {
    scattered(grid(shape), &places(shape), kernel, m, n)
}

fn unpooled() -> Value {
    json!({"name": "enif", "prior": {"kind": "pooled", "weight": 0.0}})
}

/// The default must come within `limit` of the exact update, and clearly beat no pooling.
#[track_caller]
fn assert_pooling_pays(case: Case, limit: f64) {
    let case = case.known();
    let (update, exact) = (case.update(json!({"name": "enif"})), case.exact());
    let (pooled, own) = (dense::update_error(&update, &exact, &case.prior), case.error(unpooled()));
    let spread = dense::spread(&update) / dense::spread(&exact);
    assert!(pooled < limit && pooled < 0.7 * own, "{pooled} against {own} unpooled");
    assert!((spread - 1.0).abs() < 0.05, "spread {spread}");
}

#[test]
fn a_stationary_field() {
    assert_pooling_pays(plane(&[33, 28], exponential([14.0, 6.0]), 20, 50), 0.15);
}

#[test]
fn a_very_smooth_field() {
    let gaussian = |a: &[f64], b: &[f64]| {
        (-(a[0] - b[0]).hypot(a[1] - b[1]).powi(2) / 20.0).exp() + 1e-9 * f64::from(a == b)
    };
    assert_pooling_pays(plane(&[30, 30], gaussian, 20, 50), 0.2);
}

#[test]
fn a_masked_volume() {
    let all = places(&[16, 14, 6]);
    let mask: Vec<bool> =
        all.iter().map(|at| (at[0] - 8.0).hypot(at[1] - 7.0) < 7.5 && at[2] != 2.0).collect();
    let active: Vec<_> =
        all.into_iter().zip(&mask).filter(|(_, on)| **on).map(|(at, _)| at).collect();
    let group = grid(&[16, 14, 6]).with_active(&mask).unwrap();
    assert_pooling_pays(scattered(group, &active, exponential([9.0, 6.0, 4.0]), 20, 50), 0.2);
}

#[test]
fn layers_that_differ() {
    let layered = |a: &[f64], b: &[f64]| {
        let (ranges, variance) =
            [([14.0, 3.0], 1.0), ([3.0, 14.0], 4.0), ([6.0, 6.0], 0.5)][a[2] as usize];
        f64::from(a[2] == b[2]) * variance * exponential(ranges)(a, b)
    };
    assert_pooling_pays(plane(&[18, 18, 3], layered, 24, 50), 0.25);
}

#[test]
fn regions_that_interleave() {
    let zone = |at: &[f64]| (at[0] as usize / 5 + at[1] as usize / 5) % 2;
    let zoned = |a: &[f64], b: &[f64]| {
        let (ranges, variance) = [([16.0, 4.0], 1.0), ([4.0, 10.0], 3.0)][zone(a)];
        f64::from(zone(a) == zone(b)) * variance * exponential(ranges)(a, b)
    };
    let mut case = plane(&[30, 30], zoned, 24, 50).known();
    let unaware = case.error(json!({"name": "enif"}));
    case.group = case
        .group
        .with_regions(places(&[30, 30]).iter().map(|at| 7 * zone(at) as i64).collect())
        .unwrap();
    let aware = case.error(json!({"name": "enif"}));
    assert!(aware < 0.3 && aware < 0.7 * unaware, "{aware} against {unaware}");
}

#[test]
fn a_periodic_grid_has_no_seam() {
    let chord = |step: f64, length: f64| {
        (std::f64::consts::PI * step / length).sin() * length / std::f64::consts::PI
    };
    let torus = |a: &[f64], b: &[f64]| {
        (-0.3 * chord(a[0] - b[0], 27.0).hypot(chord(a[1] - b[1], 22.0))).exp()
    };
    let group =
        Group::on_grid("x", Grid::new(&[27, 22]).unwrap().with_periodic(&[true, true]).unwrap());
    let field = scattered(group, &places(&[27, 22]), torus, 1, 2);
    let reading = |cells: &[usize], members| {
        let h = support::selection(cells, 27 * 22).to_dense();
        Case::with_operator(field.group.clone(), field.sigma.clone(), h, members).known()
    };
    // With this many members what is left is the factor's own error, which a seam would raise.
    for cells in [[0, 27 * 11, 27 * 21 + 13], [27 * 11 + 13, 27 * 5 + 6, 27 * 16 + 20]] {
        let error = reading(&cells, 1000).error(json!({"name": "enif"}));
        assert!(error < 0.08, "{cells:?}: {error}");
    }
}

#[test]
fn a_point_cloud_whose_axes_differ() {
    let rng = &mut rng(4);
    let cloud: Vec<Vec<f64>> =
        (0..900).map(|_| vec![1000.0 * rng.random::<f64>(), 20.0 * rng.random::<f64>()]).collect();
    let points = Array2::from_shape_vec((900, 2), cloud.concat()).unwrap();
    let group = Group::new("x", 900).unwrap().with_coordinates(points).unwrap();
    assert_pooling_pays(scattered(group, &cloud, exponential([600.0, 4.0]), 20, 50), 0.2);
}

#[test]
fn a_bare_mesh_beats_both_kinds_of_enkf() {
    let edges = (0..900)
        .flat_map(|v| [[v, v + 1], [v, v + 30]])
        .filter(|[a, b]| *b < 900 && (b - a == 30 || b % 30 != 0));
    let graph = Graph::from_edges(900, &edges.collect::<Vec<_>>()).unwrap();
    let group = Group::new("x", 900).unwrap().with_graph(graph).unwrap();
    let case = scattered(group, &places(&[30, 30]), exponential([10.0, 10.0]), 20, 100);
    let ours = case.error(json!({"name": "enif"}));
    assert!(
        ours < case.error(json!({"name": "enkf", "localization": {"kind": "adaptive"}})),
        "{ours}"
    );
    assert!(ours < 0.6 * case.error(json!({"name": "enkf"})), "{ours}");
}

#[test]
fn a_stated_graph_is_honoured_even_against_the_members() {
    // The members correlate across the cut, and the graph says that they do not.
    let edges: Vec<_> = (0..59).filter(|&v| v != 29).map(|v| [v, v + 1]).collect();
    let group = grid(&[60]).with_graph(Graph::from_edges(60, &edges).unwrap()).unwrap();
    let case =
        Case::with_operator(group, ar1(60, 0.9), support::selection(&[28], 60).to_dense(), 50)
            .known();
    for kind in ["pooled", "complete", "k_hop", "direct"] {
        let posterior =
            case.try_run(json!({"method": {"name": "enif", "prior": {"kind": kind}}})).unwrap();
        let moved = posterior.groups[0].clone().into_f64() - &case.prior;
        assert!(moved.slice(s![30.., ..]).iter().all(|&step| step == 0.0), "{kind}");
        assert!(moved.row(26).abs().mean().unwrap() > 0.3, "{kind}");
        let widest = enif::precision(&posterior.fitted, &case.group)
            .unwrap()
            .iter()
            .map(|(_, (i, j))| i.abs_diff(j))
            .max();
        assert_eq!(widest, Some(if kind == "k_hop" { 2 } else { 1 }), "{kind}");
    }
}

#[test]
fn the_papers_estimators_converge_on_a_markov_field() {
    let group = grid(&[30]);
    let case = Case::new(group, ar1(30, 0.8), 5, 5000);
    for kind in ["complete", "k_hop", "direct"] {
        let error = case.error(json!({"name": "enif", "prior": {"kind": kind}}));
        assert!(error < 0.05, "{kind}: {error}");
    }
}

#[test]
fn an_isotropic_prior_gives_a_round_update() {
    let field = plane(&[31, 31], exponential([12.0, 12.0]), 1, 2);
    let centre = support::selection(&[15 * 31 + 15], 961).to_dense();
    let mut case = Case::with_operator(field.group, field.sigma, centre, 100).known();
    case.values.fill(10.0);
    let moved = (case.update(json!({"name": "enif"})) - &case.prior).mean_axis(Axis(1)).unwrap();
    let at = |(i, j): (i32, i32)| moved[(15 + i + 31 * (15 + j)) as usize] / moved[15 * 31 + 15];
    for offset in
        [(5, 0), (0, 5), (-5, 0), (0, -5), (3, 4), (-3, 4), (3, -4), (-3, -4), (4, 3), (-4, 3)]
    {
        assert!((at(offset) - (-1.25_f64).exp()).abs() < 0.04, "{offset:?}: {}", at(offset));
    }
}

#[test]
fn cells_pinned_by_hard_data_stay_pinned() {
    let mut case = plane(&[24, 24], exponential([12.0, 12.0]), 12, 50).known();
    let wells = support::selection(&[125, 300, 440], 576).to_dense();
    let gain = dense::kalman_gain(&case.sigma, &wells, &(1e-4 * Array2::<f64>::eye(3)));
    let conditioned = &case.sigma - &gain.dot(&wells).dot(&case.sigma);
    case = Case::with_operator(case.group, conditioned, case.h, 50).known();
    let moved = case.update(json!({"name": "enif"})) - &case.prior;
    assert!(wells.dot(&moved).abs().iter().all(|&step| step < 0.02));
    assert!(dense::update_error(&(moved + &case.prior), &case.exact(), &case.prior) < 0.3);
}

#[test]
fn a_hub_costs_no_more_than_a_chain() {
    // Coarsening a star leaves a star, which must not go on for as many rounds as it has leaves.
    let graph =
        Graph::from_edges(20_000, &(0..19_999).map(|leaf| [leaf, 19_999]).collect::<Vec<_>>());
    let group = Group::new("x", 20_000).unwrap().with_graph(graph.unwrap()).unwrap();
    let mut prior = support::normals(&mut rng(0), 20_000, 40);
    let hub = prior.row(19_999).to_owned();
    prior.slice_mut(s![..19_999, ..]).zip_mut_with(&hub, |x, hub| *x = 0.8 * hub + 0.6 * *x);
    let set = assimilo_model::ObservationSet::new("hub", vec![2.0], vec![1e-3]).unwrap();
    let settings = support::settings(json!({"method": {"name": "enif"}}));
    let responses = hub.insert_axis(Axis(0));
    let (update, _) = support::update((&group, &prior), (&set, Some(&responses)), None, &settings);
    assert!((update.mean().unwrap() - 0.8 * 2.0).abs() < 0.2, "{:?}", update.mean());
}
