//! What a graph adds to a grid or to coordinates, and what it gives alone.

use assimilo_model::{Graph, Group};
use ndarray::Array2;
use rand::seq::SliceRandom;
use serde_json::json;

use crate::case::Case;
use crate::priors::{exponential, grid, places, scattered};

const SIDE: usize = 30;
const CELLS: usize = SIDE * SIDE;

/// The first column east of the fault.
const FAULT: usize = 15;

fn faces() -> Vec<[usize; 2]> {
    let edges = (0..CELLS).flat_map(|v| [[v, v + 1], [v, v + SIDE]]);
    edges.filter(|[a, b]| *b < CELLS && (b - a == SIDE || b % SIDE != 0)).collect()
}

fn crosses([a, b]: [usize; 2]) -> bool {
    a % SIDE == FAULT - 1 && b % SIDE == FAULT
}

fn is_east(place: &[f64]) -> bool {
    place[0] >= FAULT as f64
}

fn bare() -> Group {
    Group::new("x", CELLS).unwrap()
}

fn cloud() -> Group {
    let points = Array2::from_shape_vec((CELLS, 2), places(&[SIDE, SIDE]).concat()).unwrap();
    bare().with_coordinates(points).unwrap()
}

fn field(kernel: impl Fn(&[f64], &[f64]) -> f64) -> Case {
    scattered(bare(), &places(&[SIDE, SIDE]), kernel, 30, 100).known()
}

/// The update's error with this group, and where the record says that its positions came from.
fn error(case: &Case, group: Group, edges: Option<&[[usize; 2]]>) -> (f64, String) {
    let graph = edges.map(|edges| Graph::from_edges(CELLS, edges).unwrap());
    let group = graph.into_iter().fold(group, |group, graph| group.with_graph(graph).unwrap());
    let (update, record) = Case { group, ..case.clone() }.run(json!({"method": {"name": "enif"}}));
    let positions =
        record.methods[0].details["priors"]["x"]["positions"].as_str().unwrap_or("none");
    (support::dense::update_error(&update, &case.exact(), &case.prior), positions.into())
}

#[test]
fn a_graph_that_repeats_the_geometry_costs_nothing() {
    let case = field(exponential([14.0, 7.0]));
    for group in [grid(&[SIDE, SIDE]), cloud()] {
        let (with, without) =
            (error(&case, group.clone(), Some(&faces())), error(&case, group, None));
        assert!(with.0 < 1.05 * without.0 && with.1 == without.1, "{with:?} against {without:?}");
    }
}

#[test]
fn nothing_crosses_a_sealing_fault() {
    let kernel = exponential([14.0, 10.0]);
    let case = field(|a, b| f64::from(is_east(a) == is_east(b)) * kernel(a, b));
    let edges: Vec<_> = faces().into_iter().filter(|&edge| !crosses(edge)).collect();
    for group in [grid(&[SIDE, SIDE]), cloud()] {
        let (with, without) =
            (error(&case, group.clone(), Some(&edges)), error(&case, group, None));
        assert!(with.0 < 0.6 * without.0, "{with:?} against {without:?}");
    }
    // Even where the members correlate across it.
    let (whole, west) = (field(kernel), support::selection(&[10 * SIDE + FAULT - 1], CELLS));
    for group in [grid(&[SIDE, SIDE]), cloud(), bare()] {
        let group = group.with_graph(Graph::from_edges(CELLS, &edges).unwrap()).unwrap();
        let case = Case::with_operator(group, whole.sigma.clone(), west.to_dense(), 50).known();
        let moved = case.update(json!({"name": "enif"})) - &case.prior;
        assert!(moved.indexed_iter().all(|((cell, _), &step)| cell % SIDE < FAULT || step == 0.0));
        assert!(moved.row(10 * SIDE + FAULT - 3).abs().mean().unwrap() > 0.3);
    }
}

#[test]
fn a_fault_that_ends_is_gone_round() {
    let kernel = exponential([14.0, 10.0]);
    let turn = |at: &[f64]| f64::from(is_east(at)) * ((at[1] - 11.0) / 5.0).clamp(0.0, 1.0) * 1.57;
    let case = field(|a, b| (turn(a) - turn(b)).cos() * kernel(a, b));
    let edges: Vec<_> = faces().into_iter().filter(|&e| !crosses(e) || e[0] / SIDE < 13).collect();
    let with = error(&case, grid(&[SIDE, SIDE]), Some(&edges));
    let without = error(&case, grid(&[SIDE, SIDE]), None);
    assert!(with.0 < 0.8 * without.0 && with.1 == "grid", "{with:?} against {without:?}");
}

#[test]
fn a_throw_is_followed_whether_it_is_constant_or_not() {
    type Throw = fn(f64) -> f64;
    let throws: [(Throw, _); 2] =
        [(|_| 5.0, "restored_grid"), (|j| 0.4 * (j - 8.0).max(0.0), "graph")];
    for (throw, positions) in throws {
        let restored = |at: &[f64]| [at[0], at[1] + f64::from(is_east(at)) * throw(at[1])];
        let case = field(|a, b| exponential([14.0, 10.0])(&restored(a), &restored(b)));
        let across = |j: usize| {
            [(j + throw(j as f64).round() as usize) * SIDE + FAULT - 1, j * SIDE + FAULT]
        };
        let mut edges: Vec<_> = faces().into_iter().filter(|&edge| !crosses(edge)).collect();
        edges.extend((0..SIDE).map(across).filter(|edge| edge[0] < CELLS));
        for (group, positions) in [(grid(&[SIDE, SIDE]), positions), (cloud(), "graph")] {
            let (with, without) =
                (error(&case, group.clone(), Some(&edges)), error(&case, group, None));
            assert!(
                with.0 < 0.7 * without.0 && with.1 == positions,
                "{with:?} against {without:?}"
            );
        }
    }
}

#[test]
fn a_shuffled_mesh_of_triangles_is_pooled_without_coordinates() {
    let mut number = Vec::from_iter(0..CELLS);
    number.shuffle(&mut support::rng(3));
    let (mut at, jitter) =
        (vec![Vec::new(); CELLS], support::normals(&mut support::rng(4), CELLS, 3));
    let mut edges = faces();
    for (cell, place) in places(&[SIDE, SIDE]).into_iter().enumerate() {
        at[number[cell]] = (0..2).map(|axis| place[axis] + 0.2 * jitter[[cell, axis]]).collect();
        if cell % SIDE + 1 < SIDE && cell + SIDE < CELLS {
            edges.push(if jitter[[cell, 2]] > 0.0 {
                [cell, cell + SIDE + 1]
            } else {
                [cell + 1, cell + SIDE]
            });
        }
    }
    let edges: Vec<_> = edges.into_iter().map(|edge| edge.map(|cell| number[cell])).collect();
    let group = bare().with_graph(Graph::from_edges(CELLS, &edges).unwrap()).unwrap();
    let case = scattered(group, &at, exponential([14.0, 8.0]), 30, 100).known();
    let own = case.error(json!({"name": "enif", "prior": {"kind": "pooled", "weight": 0.0}}));
    let pooled = case.error(json!({"name": "enif"}));
    assert!(pooled < 0.7 * own, "{pooled} against {own}");
}

#[test]
fn a_cloud_whose_halves_differ_is_pooled_by_window() {
    let half = |a: &[f64], b: &[f64]| {
        exponential(if is_east(a) { [14.0, 4.0] } else { [4.0, 14.0] })(a, b)
    };
    let mut case = field(|a, b| f64::from(is_east(a) == is_east(b)) * half(a, b));
    case.group = cloud();
    let record = case.run(json!({"method": {"name": "enif"}})).1;
    let levels = record.methods[0].details["priors"]["x"]["levels"].as_array().unwrap();
    assert!(levels.iter().rev().take(2).all(|level| level["window"].is_u64()), "{levels:?}");
    let own = case.error(json!({"name": "enif", "prior": {"kind": "pooled", "weight": 0.0}}));
    assert!(case.error(json!({"name": "enif"})) < 0.8 * own);
}
