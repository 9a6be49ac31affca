//! Section 6.2: smoothing the stochastic heat equation over a graph extended in time.

use assimilo_model::{Graph, Group, ObservationSet};
use ndarray::{Array1, Array2, Axis, s};
use serde_json::json;

use crate::{dense, normals, rng};

/// Distances to the exact update.
pub struct Errors {
    pub es: f64,
    /// EnIF with the graph alone.
    pub estimated: f64,
    /// EnIF with the precision of eq. (31).
    pub known: f64,
}

/// The lumped mass matrix of eq. (56), the stiffness matrix of eq. (58) and the mesh's edges, for
/// a square of unit cells cut into triangles.
fn finite_elements(side: usize) -> (Array1<f64>, Array2<f64>, Vec<[usize; 2]>) {
    let size = side * side;
    let (mut mass, mut stiffness, mut edges) =
        (Array1::zeros(size), Array2::zeros((size, size)), Vec::new());
    let corners = (0..size - side).filter(|vertex| (vertex + 1) % side != 0);
    for triangle in corners.flat_map(|v| [[v, v + 1, v + side], [v + 1, v + side + 1, v + side]]) {
        let area = 0.5;
        let at = |corner: usize| triangle[corner % 3];
        let (x, y) = (|c| (at(c) % side) as f64, |c| (at(c) / side) as f64);
        let gradient =
            |i| [(y(i + 1) - y(i + 2)) / (2.0 * area), (x(i + 2) - x(i + 1)) / (2.0 * area)];
        for i in 0..3 {
            mass[at(i)] += area / 3.0;
            edges.push([at(i), at(i + 1)]);
            for j in 0..3 {
                let ([b, c], [other_b, other_c]) = (gradient(i), gradient(j));
                stiffness[[at(i), at(j)]] += area * (b * other_b + c * other_c);
            }
        }
    }
    (mass, stiffness, edges)
}

/// Every third vertex is measured at the last step, and all steps are updated.
pub fn smoothing(side: usize, steps: usize, members: usize) -> Errors {
    let (dt, size) = (0.1, side * side);
    let (mass, stiffness, edges) = finite_elements(side);
    let propagator: Array2<f64> =
        Array2::<f64>::eye(size) - dt * stiffness / dense::column(mass.view());
    // Each row is one noise term of eq. (30), whitened, so that the precision is root^T root.
    let whiten = dense::column((&mass / dt).sqrt().view());
    let mut root = Array2::<f64>::zeros((size * steps, size * steps));
    for first in (0..steps).map(|step| step * size) {
        let mut rows = root.slice_mut(s![first..first + size, ..]);
        rows.slice_mut(s![.., first..first + size]).assign(&(Array2::<f64>::eye(size) * &whiten));
        if first > 0 {
            rows.slice_mut(s![.., first - size..first]).assign(&(-(&propagator * &whiten)));
        }
    }
    let (colour, rng) = (dense::inverse(&root), &mut rng(0));
    let draws = colour.dot(&normals(rng, size * steps, members + 1));
    let (truth, prior) = (draws.column(0), draws.slice(s![.., 1..]).to_owned());
    let measured: Vec<_> = (size * (steps - 1)..size * steps).step_by(3).collect();
    let (h, std) = (crate::selection(&measured, size * steps), 0.1);
    let values =
        truth.select(Axis(0), &measured) + std * &normals(rng, measured.len(), 1).column(0);
    let perturbations = std * normals(rng, measured.len(), members);
    let gain = dense::kalman_gain(
        &colour.dot(&colour.t()),
        &h.to_dense(),
        &(std * std * Array2::eye(measured.len())),
    );
    let exact = &prior
        + &gain.dot(
            &(dense::column(values.view()) + &perturbations - prior.select(Axis(0), &measured)),
        );

    let graph = Graph::from_edges(size, &edges).unwrap().through_time(steps).unwrap();
    let on_graph = Group::new("u", size * steps).unwrap().with_graph(graph).unwrap();
    let known = on_graph.clone().with_precision(crate::sparse(root.t().dot(&root).view())).unwrap();
    let set = ObservationSet::new("last", values.to_vec(), vec![std; measured.len()]).unwrap();
    let set = set.with_operator(&on_graph, h).unwrap();
    let error = |group: &Group, name: &str| {
        let settings = crate::settings(json!({"method": {"name": name}}));
        let (posterior, _) =
            crate::update((group, &prior), (&set, None), Some(&perturbations), &settings);
        dense::update_error(&posterior, &exact, &prior)
    };
    Errors {
        es: error(&on_graph, "enkf"),
        estimated: error(&on_graph, "enif"),
        known: error(&known, "enif"),
    }
}
