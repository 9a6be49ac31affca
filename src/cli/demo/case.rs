//! The study: a prior, a truth drawn from it, wells, and noisy data from the truth.

use assimilo_numeric::random::{Streams, normal};
use ndarray::Array2;
use rand::RngExt;

use super::darcy::{Control, DAYS_PER_REPORT, LENGTH, REPORTS, Reservoir, Well};
use crate::model::Result;

/// The median permeability in millidarcy, and the standard deviation of its natural logarithm.
const MEDIAN: f64 = 100.0;
const LOG_STD: f64 = 1.0;

/// Correlation ends at these distances, along and across a direction 30 degrees from the x axis.
pub(super) const RANGES: [f64; 2] = [600.0, 300.0];
const AZIMUTH: f64 = std::f64::consts::FRAC_PI_6;

/// Rates are good to 10%, and at best to 2 cubic metres a day; gauges are good to 1 bar.
const RATE_ERROR: f64 = 0.1;
const LEAST_RATE_ERROR: f64 = 2.0;
const GAUGE_ERROR: f64 = 1.0;

pub(super) struct Case {
    pub reservoir: Reservoir,
    pub truth: Vec<f64>,
    /// The logarithm of the permeability: a row per cell and a column per member.
    pub prior: Array2<f64>,
    pub keys: Vec<String>,
    pub values: Vec<f64>,
    pub std: Vec<f64>,
    pub locations: Vec<[f64; 2]>,
}

impl Case {
    pub fn new(side: usize, members: usize, seed: u64) -> Result<Self> {
        let streams = Streams::new(seed);
        let reservoir = Reservoir { side, wells: wells(side, streams.named("wells")) };
        let truth = draw_field(side, &mut streams.named("truth").stream(0));
        let mut prior = Array2::zeros((side * side, members));
        for (member, mut column) in prior.columns_mut().into_iter().enumerate() {
            let field = draw_field(side, &mut streams.named("prior").stream(member as u64));
            column.assign(&ndarray::aview1(&field));
        }

        let (mut keys, mut values, mut std, mut locations) =
            <(Vec<_>, Vec<_>, Vec<_>, Vec<_>)>::default();
        let mut noise = streams.named("noise").stream(0);
        for (row, exact) in reservoir.simulate(&truth)?.into_iter().enumerate() {
            let Well { name, cell, control } = &reservoir.wells[row / REPORTS];
            let (kind, error) = match control {
                Control::Pressure(_) => ("RATE", (RATE_ERROR * exact).max(LEAST_RATE_ERROR)),
                Control::Gauge => ("PRESSURE", GAUGE_ERROR),
            };
            keys.push(format!("{kind}:{name}@{}", (row % REPORTS + 1) as f64 * DAYS_PER_REPORT));
            values.push(exact + error * normal(&mut noise));
            std.push(error);
            locations
                .push([cell % side, cell / side].map(|index| index as f64 * reservoir.spacing()));
        }
        Ok(Self { reservoir, truth, prior, keys, values, std, locations })
    }
}

/// Four five-spots of nine producers and four injectors, with twelve gauges between them. No well
/// is drilled quite where it was planned.
fn wells(side: usize, streams: Streams) -> Vec<Well> {
    let mut rng = streams.stream(0);
    let well = |slot: usize| {
        let plan = [slot % 5, slot / 5];
        let (kind, control) = match plan.map(|index| index % 2) {
            [0, 0] => ("PROD", Control::Pressure(-40.0)),
            [1, 1] => ("INJ", Control::Pressure(60.0)),
            _ => ("OBS", Control::Gauge),
        };
        let [i, j] = plan.map(|index| {
            ((index as f64 + rng.random_range(0.3..0.7)) / 5.0 * side as f64) as usize
        });
        Well { name: format!("{kind}{}", slot + 1), cell: i + j * side, control }
    };
    (0..25).map(well).collect()
}

/// White noise summed over an ellipse has the circular covariance, a close relative of the
/// spherical one that geomodellers use. It is not Markov, so no method's model fits it exactly.
fn draw_field(side: usize, rng: &mut impl rand::Rng) -> Vec<f64> {
    let spacing = LENGTH / side as f64;
    let reach = (RANGES[0] / 2.0 / spacing) as usize;
    let (window, padded) = (2 * reach + 1, side + 2 * reach);
    let inside = |&(i, j): &(usize, usize)| {
        let [x, y] = [i, j].map(|index| (index as f64 - reach as f64) * spacing);
        let (sin, cos) = AZIMUTH.sin_cos();
        ((x * cos + y * sin) / RANGES[0]).hypot((y * cos - x * sin) / RANGES[1]) <= 0.5
    };
    let ellipse: Vec<_> =
        (0..window * window).map(|at| (at % window, at / window)).filter(inside).collect();
    let noise: Vec<_> = (0..padded * padded).map(|_| normal(rng)).collect();
    let scale = LOG_STD / (ellipse.len() as f64).sqrt();
    let mut field = vec![MEDIAN.ln(); side * side];
    for (row, cells) in field.chunks_exact_mut(side).enumerate() {
        for (i, j) in &ellipse {
            let shifted = &noise[i + (row + j) * padded..];
            cells.iter_mut().zip(shifted).for_each(|(cell, z)| *cell += scale * z);
        }
    }
    field
}
