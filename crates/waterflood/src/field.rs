//! Stationary Gaussian fields, as sums of waves that are drawn from the covariance's spectrum.

use assimilo_numeric::random::normal;
use rand::Rng;

use crate::simulator::Grid;

/// Each field has waves of its own, so the covariance is exact for any number. This many make a
/// single field look Gaussian too.
const WAVES: usize = 300;

/// A Matern field with a mean of 0 and a variance of 1.
pub(crate) struct Field {
    pub roughness: Roughness,
    /// In metres, where the correlation has fallen to 0.05.
    pub ranges: [f64; 3],
    /// From the x axis to that of the first range, in radians.
    pub azimuth: f64,
}

#[derive(Clone, Copy)]
pub(crate) enum Roughness {
    /// The correlation is exp(-h).
    Exponential,
    /// The correlation is (1 + h) exp(-h).
    Smooth,
}

impl Field {
    pub fn draw(&self, grid: &Grid, rng: &mut impl Rng) -> Vec<f64> {
        let [nx, ny, _] = grid.shape;
        let mut values = vec![0.0; grid.cells()];
        for _ in 0..WAVES {
            let frequency = self.frequency(rng);
            let [x, y, z]: [f64; 3] = std::array::from_fn(|k| frequency[k] * grid.spacing[k]);
            let [a, b] = [(); 2].map(|()| normal(rng) / (WAVES as f64).sqrt());
            let (sines, cosines): (Vec<_>, Vec<_>) =
                (0..nx).map(|i| (x * i as f64).sin_cos()).unzip();
            for (row, cells) in values.chunks_exact_mut(nx).enumerate() {
                let (sin, cos) = (y * (row % ny) as f64 + z * (row / ny) as f64).sin_cos();
                let (even, odd) = (a * cos + b * sin, b * cos - a * sin);
                for (cell, (sin, cos)) in cells.iter_mut().zip(sines.iter().zip(&cosines)) {
                    *cell += even * cos + odd * sin;
                }
            }
        }
        values
    }

    /// The Matern spectrum of smoothness nu is Student's t with 2 nu degrees of freedom.
    fn frequency(&self, rng: &mut impl Rng) -> [f64; 3] {
        let (freedom, h_at_range) = match self.roughness {
            Roughness::Exponential => (1, 3.0),
            Roughness::Smooth => (3, 4.75),
        };
        let chi = (0..freedom).map(|_| normal(rng).powi(2)).sum::<f64>().sqrt();
        let [along, across, down] = self.ranges.map(|range| h_at_range / range * normal(rng) / chi);
        let (sin, cos) = self.azimuth.sin_cos();
        [along * cos - across * sin, along * sin + across * cos, down]
    }
}

#[cfg(test)]
mod tests {
    use assimilo_numeric::random::Streams;

    use super::*;

    #[test]
    fn draws_have_the_stated_covariance() {
        let grid = Grid { shape: [24, 12, 4], spacing: [30.0, 40.0, 1.0] };
        let (ranges, azimuth) = ([250.0, 60.0, 4.0], 4_f64.atan2(3.0));
        // Steps in the cell's number, and their lengths in ranges. The second is along the first range.
        let lags = [(0, 0.0), (25, 0.2), (288, 0.25), (1, (18.0_f64 / 250.0).hypot(24.0 / 60.0))];
        let inner = |cell: &usize| matches!(grid.index_of(*cell), [0..23, 0..11, 0..3]);
        let cells: Vec<_> = (0..grid.cells()).filter(inner).collect();
        for roughness in [Roughness::Exponential, Roughness::Smooth] {
            let (field, mut rng) =
                (Field { roughness, ranges, azimuth }, Streams::new(1).stream(0));
            let draws: Vec<_> = (0..60).map(|_| field.draw(&grid, &mut rng)).collect();
            for (step, lag) in lags {
                let expected = match roughness {
                    Roughness::Exponential => (-3.0 * lag).exp(),
                    Roughness::Smooth => (1.0 + 4.75 * lag) * (-4.75 * lag).exp(),
                };
                let products =
                    draws.iter().flat_map(|x| cells.iter().map(|&at| x[at] * x[at + step]));
                let found = products.sum::<f64>() / (60 * cells.len()) as f64;
                assert!((found - expected).abs() < 0.06, "step {step}: {found}, not {expected}");
            }
        }
    }
}
