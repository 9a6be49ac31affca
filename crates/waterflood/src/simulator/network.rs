//! The reservoir as conductances between cells, and between cells and wells.
//!
//! Wells follow Peaceman (1978), "Interpretation of well-block pressures in numerical reservoir
//! simulation".

use std::f64::consts::TAU;

use super::{Control, Grid, Rock, Well};

/// Darcy's law in metres, days, bar, millidarcy and centipoise.
pub(super) const DARCY: f64 = 0.008_527;
pub(super) const WELL_RADIUS: f64 = 0.1;

/// What the rock alone decides.
pub(super) struct Connections {
    grid: Grid,
    permeability: Vec<f64>,
    /// Along each axis, the factor on the face between each cell and the next; 0 at the edge.
    faces: [Vec<f64>; 3],
}

impl Connections {
    pub fn new(grid: Grid, rock: &Rock) -> Self {
        let volume: f64 = grid.spacing.iter().product();
        let faces = [0, 1, 2].map(|axis| {
            let share = if axis == 2 { rock.vertical_share } else { 1.0 };
            let open = DARCY * share * volume / grid.spacing[axis].powi(2);
            let face = |cell| {
                let index = grid.index_of(cell);
                let faults = rock.faults.iter().filter(|fault| {
                    (fault.axis, fault.index) == (axis, index[axis])
                        && fault.extent.contains(&index[usize::from(axis == 0)])
                });
                let inside = index[axis] + 1 < grid.shape[axis];
                if inside { faults.fold(open, |face, fault| face * fault.multiplier) } else { 0.0 }
            };
            (0..grid.cells()).map(face).collect()
        });
        Self { grid, permeability: rock.permeability.clone(), faces }
    }
}

/// Flows over differences of pressure, at one moment's saturations.
pub(super) struct Network {
    pub strides: [usize; 3],
    /// Along each axis, between each cell and the next.
    pub faces: [Vec<f64>; 3],
    pub bores: Vec<Bore>,
}

/// A well that is open.
pub(super) struct Bore {
    pub well: usize,
    pub control: Control,
    /// Each cell that it passes, from the top, and the conductance to it.
    pub layers: Vec<(usize, f64)>,
}

impl Network {
    pub fn new<'a>(
        connections: &Connections,
        mobility: &[f64],
        wells: impl Iterator<Item = (usize, &'a Well)>,
    ) -> Self {
        let Connections { grid, permeability, faces } = connections;
        let strides = grid.strides();
        let resistance: Vec<_> =
            permeability.iter().zip(mobility).map(|(k, mobility)| (k * mobility).recip()).collect();
        let faces = [0, 1, 2].map(|axis| {
            let mut faces = faces[axis].clone();
            let halves = resistance.iter().zip(&resistance[strides[axis]..]);
            faces
                .iter_mut()
                .zip(halves)
                .for_each(|(face, (own, next))| *face *= 2.0 / (own + next));
            faces
        });
        let [dx, dy, dz] = grid.spacing;
        let well_index = DARCY * TAU * dz / (0.14 * dx.hypot(dy) / WELL_RADIUS).ln();
        let bore = |(well, Well { column: [i, j], control, .. }): (usize, &Well)| {
            let cells = (i + j * strides[1]..grid.cells()).step_by(strides[2]);
            let layers = cells.map(|cell| (cell, well_index / resistance[cell])).collect();
            Bore { well, control: *control, layers }
        };
        Self { strides, faces, bores: wells.map(bore).collect() }
    }

    pub fn cells(&self) -> usize {
        self.faces[0].len()
    }

    pub fn producers(&self) -> impl Iterator<Item = &Bore> {
        self.bores.iter().filter(|bore| bore.control == Control::Pressure)
    }

    /// Each with its rate.
    pub fn injectors(&self) -> impl Iterator<Item = (&Bore, f64)> {
        self.bores.iter().filter_map(|bore| match bore.control {
            Control::Rate(rate) => Some((bore, rate)),
            Control::Pressure => None,
        })
    }
}

impl Bore {
    pub fn conductance(&self) -> f64 {
        self.layers.iter().map(|layer| layer.1).sum()
    }

    /// The bottom-hole pressure at which it would have no net flow.
    pub fn shut_in_pressure(&self, pressure: &[f64]) -> f64 {
        let weighted = self.layers.iter().map(|&(cell, conductance)| conductance * pressure[cell]);
        weighted.sum::<f64>() / self.conductance()
    }

    pub fn pressure(&self, pressure: &[f64]) -> f64 {
        match self.control {
            Control::Rate(rate) => self.shut_in_pressure(pressure) + rate / self.conductance(),
            Control::Pressure => 0.0,
        }
    }
}
