//! Corey's relative permeabilities, as a table that is linear between its rows.

use super::{Failure, all_positive};

const SEGMENTS: usize = 64;

/// Water flows only above this saturation, so a well makes none at all before its breakthrough.
pub(super) const CRITICAL: f64 = 4.0 / SEGMENTS as f64;

/// Saturations are scaled to run from 0, at connate water, to 1, at residual oil.
#[derive(Clone, Copy, Debug)]
pub struct Fluids {
    /// Each viscosity is divided by the phase's largest relative permeability.
    pub water_viscosity: f64,
    pub oil_viscosity: f64,
    pub water_exponent: f64,
    pub oil_exponent: f64,
    /// The share of the pores that is neither connate water nor residual oil.
    pub movable: f64,
}

impl Default for Fluids {
    fn default() -> Self {
        Self {
            water_viscosity: 0.8,
            oil_viscosity: 3.0,
            water_exponent: 2.2,
            oil_exponent: 2.0,
            movable: 0.6,
        }
    }
}

pub(super) struct Table {
    /// Of both phases together.
    mobility: [f64; SEGMENTS + 1],
    water_cut: [f64; SEGMENTS + 1],
}

/// A saturation, and the water's share of the flow at it.
pub(super) struct State {
    pub saturation: f64,
    pub water_cut: f64,
}

impl Fluids {
    pub(super) fn table(&self) -> Result<Table, Failure> {
        let Self { water_viscosity, oil_viscosity, water_exponent, oil_exponent, movable } = *self;
        if !all_positive(&[water_viscosity, oil_viscosity, water_exponent, oil_exponent, movable]) {
            return Err(Failure::Fluids);
        }
        let mut table = Table { mobility: [0.0; _], water_cut: [0.0; _] };
        for row in 0..=SEGMENTS {
            let s = row as f64 / SEGMENTS as f64;
            let flowing = ((s - CRITICAL) / (1.0 - CRITICAL)).max(0.0);
            let water = flowing.powf(water_exponent) / water_viscosity;
            table.mobility[row] = water + (1.0 - s).powf(oil_exponent) / oil_viscosity;
            table.water_cut[row] = water / table.mobility[row];
        }
        Ok(table)
    }
}

fn row_below(saturation: f64) -> usize {
    ((saturation * SEGMENTS as f64) as u32 as usize).min(SEGMENTS - 1)
}

impl Table {
    pub fn mobility(&self, saturation: f64) -> f64 {
        let row = row_below(saturation);
        let along = (saturation * SEGMENTS as f64 - row as f64).clamp(0.0, 1.0);
        self.mobility[row] + along * (self.mobility[row + 1] - self.mobility[row])
    }

    /// Solves `storage s + outflow f(s) = water` exactly, by a search from the row of `guess`.
    #[inline]
    pub fn balance(&self, storage: f64, outflow: f64, water: f64, guess: f64) -> State {
        let per_row = storage / SEGMENTS as f64;
        let at = |row: usize| per_row * f64::from(row as u32) + outflow * self.water_cut[row];
        let mut row = row_below(guess);
        while row > 0 && at(row) > water {
            row -= 1;
        }
        while row + 1 < SEGMENTS && at(row + 1) < water {
            row += 1;
        }
        let rise = self.water_cut[row + 1] - self.water_cut[row];
        let along = (water - at(row)) / (per_row + outflow * rise);
        State {
            saturation: (f64::from(row as u32) + along) / SEGMENTS as f64,
            water_cut: self.water_cut[row] + along * rise,
        }
    }
}
