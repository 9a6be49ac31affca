//! Incompressible flow of oil and water in a closed, layered box, with no gravity or capillarity:
//!
//! ```text
//! div v = q,    v = -mobility(s) K grad p,    porosity ds/dt + div(f(s) v) = q_water
//! ```
//!
//! `s` is the water's saturation, `f` its share of the flow, and `q` the wells. The scheme is finite
//! volumes with two-point fluxes. Each report step solves for the pressure, and then moves the
//! water along those fluxes. Units are metres, days, bar, millidarcy and centipoise.

mod band;
mod fluids;
mod network;
mod pressure;
#[cfg(test)]
mod tests;
mod transport;

use std::ops::Range;

pub use fluids::Fluids;
use fluids::Table;
use network::{Connections, Network};
use transport::Transport;

/// Steps of the saturation within one report step.
const SUBSTEPS: usize = 2;

/// Equal cells, numbered with x fastest and z slowest. The cost of a cell grows with the square of
/// their number along x, so that should be the shorter side.
#[derive(Clone, Copy, Debug)]
pub struct Grid {
    pub shape: [usize; 3],
    pub spacing: [f64; 3],
}

impl Grid {
    pub fn cells(&self) -> usize {
        self.shape.iter().product()
    }

    /// How far apart the numbers of neighbours are along each axis.
    fn strides(&self) -> [usize; 3] {
        [1, self.shape[0], self.shape[0] * self.shape[1]]
    }

    pub(crate) fn index_of(&self, cell: usize) -> [usize; 3] {
        let [nx, ny, _] = self.shape;
        [cell % nx, cell / nx % ny, cell / (nx * ny)]
    }
}

#[derive(Clone, Debug)]
pub struct Rock {
    /// Horizontal, in each cell.
    pub permeability: Vec<f64>,
    pub porosity: Vec<f64>,
    /// The vertical permeability over the horizontal.
    pub vertical_share: f64,
    pub faults: Vec<Fault>,
}

/// A vertical wall that hinders the flow along `axis`, between the cells at `index` and the next.
#[derive(Clone, Debug)]
pub struct Fault {
    /// 0 or 1.
    pub axis: usize,
    pub index: usize,
    /// Its cells along the other horizontal axis.
    pub extent: Range<usize>,
    pub multiplier: f64,
}

/// A vertical well that is open in every layer.
#[derive(Clone, Debug)]
pub struct Well {
    pub name: String,
    pub column: [usize; 2],
    pub control: Control,
    /// The first report step in which it flows, from 0.
    pub opens: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Control {
    /// Injects this many cubic metres of water a day.
    Rate(f64),
    /// Produces at the bottom-hole pressure that all producers share, and that pressures count from.
    Pressure,
}

/// What a well did in one report step.
#[derive(Clone, Copy, Debug, Default)]
pub struct Report {
    /// A producer's mean rates.
    pub oil: f64,
    pub water: f64,
    /// An injector's bottom-hole pressure.
    pub pressure: f64,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("every cell needs a positive, finite permeability and porosity")]
    Rock,
    #[error("viscosities, Corey exponents and the movable share must be positive and finite")]
    Fluids,
    #[error("well {0} lies outside the grid")]
    Outside(String),
    #[error("no producer is open, so the water has nowhere to go")]
    NoProducer,
    #[error("the pressure did not converge")]
    NotConverged,
}

/// A reservoir that starts full of oil, at some moment of its flooding.
pub struct Flood<'a> {
    wells: &'a [Well],
    connections: Connections,
    table: Table,
    transport: Transport,
    pressure: Vec<f64>,
    steps_taken: usize,
}

impl<'a> Flood<'a> {
    pub fn new(
        grid: Grid,
        rock: &Rock,
        fluids: &Fluids,
        wells: &'a [Well],
    ) -> Result<Self, Failure> {
        let fills = |values: &[f64]| values.len() == grid.cells() && all_positive(values);
        if !(fills(&rock.permeability) && fills(&rock.porosity)) {
            return Err(Failure::Rock);
        }
        let outside = |well: &&Well| (0..2).any(|axis| well.column[axis] >= grid.shape[axis]);
        if let Some(well) = wells.iter().find(outside) {
            return Err(Failure::Outside(well.name.clone()));
        }
        let room = fluids.movable * grid.spacing.iter().product::<f64>();
        Ok(Self {
            wells,
            connections: Connections::new(grid, rock),
            table: fluids.table()?,
            transport: Transport::new(rock.porosity.iter().map(|share| share * room).collect()),
            pressure: vec![0.0; grid.cells()],
            steps_taken: 0,
        })
    }

    /// Takes one report step, and gives each well's report.
    pub fn advance(&mut self, days: f64) -> Result<Vec<Report>, Failure> {
        let mobility: Vec<_> = self.saturation().iter().map(|&s| self.table.mobility(s)).collect();
        let open = self.wells.iter().enumerate().filter(|(_, well)| well.opens <= self.steps_taken);
        let network = Network::new(&self.connections, &mobility, open);
        pressure::solve(&network, &mut self.pressure)?;

        let mut reports = vec![Report::default(); self.wells.len()];
        for bore in &network.bores {
            reports[bore.well].pressure = bore.pressure(&self.pressure);
        }
        self.transport.follow(&network, &self.pressure);
        for _ in 0..SUBSTEPS {
            self.transport.advance(&self.table, days / SUBSTEPS as f64);
            for bore in network.producers() {
                let report = &mut reports[bore.well];
                for &(cell, conductance) in &bore.layers {
                    let rate = conductance * self.pressure[cell] / SUBSTEPS as f64;
                    let water_cut = self.transport.water_cut(cell);
                    report.water += rate * water_cut;
                    report.oil += rate * (1.0 - water_cut);
                }
            }
        }
        self.steps_taken += 1;
        Ok(reports)
    }

    /// The share of each cell's movable oil that water has replaced.
    pub fn saturation(&self) -> &[f64] {
        &self.transport.saturation
    }
}

fn all_positive(values: &[f64]) -> bool {
    values.iter().all(|&value| value > 0.0 && value.is_finite())
}
