//! The pressure equation A p = b, by conjugate gradients with a two-level preconditioner.
//!
//! Cells are far wider than they are thick, so the pressure varies little down a column. The
//! preconditioner solves each column by itself, and then the plane of whole columns exactly. So
//! every iterate balances each column's flows, and the wells produce just what is injected.

use assimilo_numeric::small::dot;
use assimilo_numeric::vectorized;

use super::Failure;
use super::band::{Band, BandFactor};
use super::network::Network;

/// What may be left of the cells' imbalance, relative to the injection.
const TOLERANCE: f64 = 1e-4;
const MOST_ITERATIONS: usize = 500;

/// Starts from the pressure that it is given.
pub(super) fn solve(network: &Network, pressure: &mut [f64]) -> Result<(), Failure> {
    if network.producers().next().is_none() {
        return Err(Failure::NoProducer);
    }
    let system = System::new(network);
    let [mut residual, mut search, mut correction, mut flow] =
        std::array::from_fn(|_| vec![0.0; pressure.len()]);
    for (bore, rate) in network.injectors() {
        let total = bore.conductance();
        bore.layers.iter().for_each(|&(cell, own)| residual[cell] += rate * own / total);
    }
    let enough = TOLERANCE.powi(2) * dot(&residual, &residual);
    if enough == 0.0 {
        pressure.fill(0.0);
        return Ok(());
    }
    system.balance_columns(&residual, pressure, &mut flow);
    system.outflow(pressure, &mut flow);
    add(&mut residual, -1.0, &flow);

    let mut last_energy = f64::INFINITY;
    for _ in 0..MOST_ITERATIONS {
        if dot(&residual, &residual) <= enough {
            return Ok(());
        }
        system.solve_within_columns(&residual, &mut correction);
        system.balance_columns(&residual, &mut correction, &mut flow);
        let energy = dot(&residual, &correction);
        let kept = energy / std::mem::replace(&mut last_energy, energy);
        search.iter_mut().zip(&correction).for_each(|(d, z)| *d = z + kept * *d);
        system.outflow(&search, &mut flow);
        let length = energy / dot(&search, &flow);
        add(pressure, length, &search);
        add(&mut residual, -length, &flow);
    }
    Err(Failure::NotConverged)
}

#[inline(always)]
fn add(sum: &mut [f64], scale: f64, term: &[f64]) {
    sum.iter_mut().zip(term).for_each(|(sum, term)| *sum += scale * term);
}

#[inline(always)]
fn add_products(sum: &mut [f64], scale: f64, a: &[f64], b: &[f64]) {
    sum.iter_mut().zip(a.iter().zip(b)).for_each(|(sum, (a, b))| *sum += scale * a * b);
}

/// A, with the injectors' bottom-hole pressures eliminated.
struct System<'a> {
    network: &'a Network,
    columns: usize,
    diagonal: Vec<f64>,
    /// Of each column's tridiagonal block: the reciprocal pivots, and those times the face below.
    pivots: Vec<f64>,
    downward: Vec<f64>,
    /// A, summed over the cells of each column.
    plane: BandFactor,
}

impl<'a> System<'a> {
    fn new(network: &'a Network) -> Self {
        let Network { strides, faces, bores } = network;
        let (cells, columns) = (network.cells(), strides[2]);
        let mut diagonal = vec![0.0; cells];
        for (faces, &stride) in faces.iter().zip(strides) {
            add(&mut diagonal, 1.0, faces);
            add(&mut diagonal[stride..], 1.0, faces);
        }
        bores.iter().flat_map(|bore| &bore.layers).for_each(|&(cell, own)| diagonal[cell] += own);

        let (mut pivots, mut downward) = (diagonal.clone(), faces[2].clone());
        for cell in 0..cells {
            let above = cell.checked_sub(columns).map_or(0.0, |up| faces[2][up] * downward[up]);
            pivots[cell] = (pivots[cell] - above).recip();
            downward[cell] *= pivots[cell];
        }

        let mut plane = Band::zeros(columns, strides[1]);
        for (faces, &stride) in faces.iter().zip(&strides[..2]) {
            for (column, face) in column_sums(faces, columns).into_iter().enumerate() {
                plane.add(column, 0, face);
                plane.add(column + stride, 0, face);
                plane.add(column, stride, -face);
            }
        }
        network.producers().for_each(|bore| plane.add(bore.layers[0].0, 0, bore.conductance()));
        Self { network, columns, diagonal, pivots, downward, plane: plane.factorize() }
    }

    /// A p: what flows out of each cell at these pressures, while nothing is injected.
    fn outflow(&self, pressure: &[f64], flow: &mut [f64]) {
        vectorized!({
            flow.fill(0.0);
            add_products(flow, 1.0, &self.diagonal, pressure);
            for (faces, &stride) in self.network.faces.iter().zip(&self.network.strides) {
                add_products(flow, -1.0, faces, &pressure[stride..]);
                add_products(&mut flow[stride..], -1.0, faces, pressure);
            }
        });
        for (bore, _) in self.network.injectors() {
            let within = bore.shut_in_pressure(pressure);
            bore.layers.iter().for_each(|&(cell, own)| flow[cell] -= own * within);
        }
    }

    fn solve_within_columns(&self, sources: &[f64], pressure: &mut [f64]) {
        let (columns, cells) = (self.columns, pressure.len());
        pressure.copy_from_slice(sources);
        for layer in (columns..cells).step_by(columns) {
            let (above, own) = pressure[layer - columns..].split_at_mut(columns);
            add_products(own, 1.0, &self.downward[layer - columns..], above);
        }
        pressure.iter_mut().zip(&self.pivots).for_each(|(p, pivot)| *p *= pivot);
        for layer in (columns..cells).step_by(columns).rev() {
            let (above, own) = pressure[layer - columns..].split_at_mut(columns);
            add_products(above, 1.0, &self.downward[layer - columns..], own);
        }
    }

    /// Shifts each column's pressure so that what leaves the column is the sum of its sources.
    fn balance_columns(&self, sources: &[f64], pressure: &mut [f64], scratch: &mut [f64]) {
        self.outflow(pressure, scratch);
        add(scratch, -1.0, sources);
        let mut excess = column_sums(scratch, self.columns);
        self.plane.solve(&mut excess);
        pressure.chunks_exact_mut(self.columns).for_each(|layer| add(layer, -1.0, &excess));
    }
}

fn column_sums(values: &[f64], columns: usize) -> Vec<f64> {
    let mut sums = vec![0.0; columns];
    values.chunks_exact(columns).for_each(|layer| add(&mut sums, 1.0, layer));
    sums
}
