//! Single-phase flow of a slightly compressible fluid in a closed layer:
//!
//! ```text
//! porosity * compressibility * dp/dt = div(k / viscosity * grad p) + wells
//! ```
//!
//! Finite volumes with two-point fluxes, and backward Euler in time. Wells follow Peaceman (1978),
//! "Interpretation of well-block pressures in numerical reservoir simulation". Units are metres,
//! days, bar and millidarcy, and pressures are relative to the initial one.

use std::f64::consts::TAU;

use ndarray::Array2;

use crate::model::{Result, sparse};

/// The length of a side of the square layer.
pub(super) const LENGTH: f64 = 1500.0;
const THICKNESS: f64 = 10.0;
const POROSITY: f64 = 0.2;
/// Per bar, of rock and fluid together.
const COMPRESSIBILITY: f64 = 2e-4;
/// In centipoise.
const VISCOSITY: f64 = 2.0;
const WELL_RADIUS: f64 = 0.1;
/// Darcy's law in these units.
const DARCY: f64 = 0.008_527;

pub(super) const REPORTS: usize = 10;
pub(super) const DAYS_PER_REPORT: f64 = 4.0;
const STEPS_PER_REPORT: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Control {
    /// Held at this bottom-hole pressure; reports its rate.
    Pressure(f64),
    /// Shut in; reports its pressure.
    Gauge,
}

#[derive(Clone, Debug)]
pub(super) struct Well {
    pub name: String,
    pub cell: usize,
    pub control: Control,
}

/// A layer of `side` by `side` cells, numbered with x fastest.
pub(super) struct Reservoir {
    pub side: usize,
    pub wells: Vec<Well>,
}

impl Reservoir {
    pub fn spacing(&self) -> f64 {
        LENGTH / self.side as f64
    }

    /// Each well's reports, well after well, for the natural logarithm of the permeability.
    pub fn simulate(&self, log_permeability: &[f64]) -> Result<Vec<f64>> {
        let (side, cells, spacing) = (self.side, self.side * self.side, self.spacing());
        let mobility: Vec<_> =
            log_permeability.iter().map(|y| DARCY * THICKNESS * y.exp() / VISCOSITY).collect();
        let step = DAYS_PER_REPORT / STEPS_PER_REPORT as f64;
        let storage = POROSITY * COMPRESSIBILITY * THICKNESS * spacing * spacing / step;
        let well_index = |cell: usize| TAU * mobility[cell] / (0.198 * spacing / WELL_RADIUS).ln();

        let (mut diagonal, mut inflow) = (vec![storage; cells], vec![0.0; cells]);
        for &Well { cell, control, .. } in &self.wells {
            if let Control::Pressure(held) = control {
                diagonal[cell] += well_index(cell);
                inflow[cell] += well_index(cell) * held;
            }
        }
        let matrix = sparse::from_rows((cells, cells), |cell, row| {
            let (i, j) = (cell % side, cell / side);
            let around = [(i.wrapping_sub(1), j), (i + 1, j), (i, j.wrapping_sub(1)), (i, j + 1)];
            let inside = around.into_iter().filter(|&(i, j)| i < side && j < side);
            let harmonic = |other: usize| 2.0 / (mobility[cell].recip() + mobility[other].recip());
            row.extend(inside.map(|(i, j)| (i + j * side, -harmonic(i + j * side))));
            row.push((cell, diagonal[cell] - row.iter().map(|entry| entry.1).sum::<f64>()));
        });
        let factor = sparse::factorize(&matrix, "the flow equations")?;

        let mut pressure = Array2::zeros((cells, 1));
        let mut reports = vec![0.0; self.wells.len() * REPORTS];
        for report in 0..REPORTS {
            for _ in 0..STEPS_PER_REPORT {
                pressure.iter_mut().zip(&inflow).for_each(|(p, q)| *p = storage * *p + q);
                factor.solve(pressure.view_mut());
            }
            for (at, &Well { cell, control, .. }) in self.wells.iter().enumerate() {
                reports[at * REPORTS + report] = match control {
                    Control::Pressure(held) => {
                        well_index(cell) * (held - pressure[[cell, 0]]).abs()
                    }
                    Control::Gauge => pressure[[cell, 0]],
                };
            }
        }
        Ok(reports)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn well(side: usize, [i, j]: [usize; 2], control: Control) -> Well {
        Well { name: String::new(), cell: i + j * side, control }
    }

    /// Near a well, and well behind the front, pressure follows Thiem's logarithm.
    #[test]
    fn a_lone_well_draws_down_as_the_radial_solution_does() {
        let (side, permeability, held) = (101, 150.0_f64, -50.0);
        let wells = vec![
            well(side, [50, 50], Control::Pressure(held)),
            well(side, [55, 50], Control::Gauge),
        ];
        let reservoir = Reservoir { side, wells };
        let reports = reservoir.simulate(&vec![permeability.ln(); side * side]).unwrap();
        let (rate, gauge) = (reports[REPORTS - 1], reports[2 * REPORTS - 1]);
        let conductance = TAU * DARCY * permeability * THICKNESS / VISCOSITY;
        let rise = rate / conductance * (5.0 * reservoir.spacing() / WELL_RADIUS).ln();
        assert!(((gauge - held) / rise - 1.0).abs() < 0.002, "{gauge} against {}", held + rise);
    }

    /// With flow this easy the layer is one tank, whose drawdown decays at its own known rate.
    #[test]
    fn a_closed_layer_empties_as_a_tank_does() {
        let side = 5;
        let reservoir =
            Reservoir { side, wells: vec![well(side, [2, 2], Control::Pressure(-50.0))] };
        let mut field = vec![20.0; side * side];
        field[12] = 1000.0_f64.ln();
        let rates = reservoir.simulate(&field).unwrap();
        let mobility = DARCY * 1000.0 * THICKNESS / VISCOSITY;
        let resistance = ((0.198 * 300.0 / WELL_RADIUS).ln() / TAU + 1.0 / 8.0) / mobility;
        let time_scale = resistance * POROSITY * COMPRESSIBILITY * THICKNESS * LENGTH * LENGTH;
        let expected = (-DAYS_PER_REPORT / time_scale).exp();
        assert!((rates[5] / rates[4] / expected - 1.0).abs() < 0.01, "{rates:?}, {expected}");
    }
}
