//! An observed map beside the members' mean, at the size that a page can show.

use assimilo_model::{Fitted, Result, Vector};
use ndarray::{Array2, ArrayView1, ArrayView2};
use serde::{Deserialize, Serialize};

use super::fit::Mean;
use super::map::Ruler;
use super::packed::Packed;
use crate::maps::plane::{Place, Plane, distance};
use crate::maps::{Averages, Blocks};
use crate::problem::Problem;

/// The dots along a picture's longer side.
const SIDE: usize = 160;

/// A pixel is drawn this many spacings around it, which closes the gaps of a turned lattice.
const DRAWN: f64 = 0.75;

/// Stands for no pixel.
const BLANK: u32 = u32::MAX;

/// Dots with x fastest, each of which shows the nearest pixel, or is NaN.
#[derive(Serialize, Deserialize)]
pub struct Picture {
    /// Which of the sets it is.
    pub set: usize,
    pub axes: [Ruler; 2],
    pub observed: Packed<f32>,
    /// The members' means. The posterior's is empty until it has responses.
    pub prior: Packed<f32>,
    pub posterior: Packed<f32>,
    /// Of the errors' correlation, and whether that was estimated.
    pub range: f64,
    pub estimated: bool,
    /// Each dot's pixel.
    shown: Packed<u32>,
    /// What it takes to average other responses as the analysis did.
    blocks: Packed<u32>,
    weights: Packed<f64>,
    correlation: Packed<f64>,
}

impl Picture {
    /// `members` are the ids of those that took part.
    pub(super) fn new(problem: &Problem, blocks: &Blocks, members: &[u32]) -> Result<Self> {
        let set = problem.sets[blocks.at].set;
        let (axes, shown) = dots(&Plane::on_the_map(set), Plane::of(set).spacing());
        let mut picture = Self {
            set: blocks.at,
            axes,
            observed: Packed::default(),
            prior: Packed::default(),
            posterior: Packed::default(),
            range: blocks.range(),
            estimated: set.survey().is_some_and(|survey| survey.range.is_none()),
            shown: Packed(shown),
            blocks: Packed(blocks.averages.blocks.clone()),
            weights: Packed(blocks.averages.weights.clone()),
            correlation: Packed(blocks.correlation()),
        };
        picture.observed = picture.draw(|pixel| set.values()[pixel]);
        let took_part = Vec::from_iter(problem.ids().iter().map(|id| members.contains(id)));
        picture.prior = blocks.with_pixels(problem, |responses| {
            picture.draw(|pixel| mean(responses.row(pixel), |column| took_part[column]))
        })?;
        Ok(picture)
    }

    pub fn pixels(&self) -> usize {
        self.blocks.len()
    }

    /// Draws the posterior's responses to the pixels, and returns those to the blocks.
    pub(super) fn add_posterior(&mut self, responses: ArrayView2<f64>) -> Array2<f64> {
        self.posterior = self.draw(|pixel| mean(responses.row(pixel), |_| true));
        Averages { blocks: self.blocks.to_vec(), weights: self.weights.to_vec() }.of(responses)
    }

    /// Puts its blocks where an analysis keeps them.
    pub(super) fn keep(&self, name: &str, fitted: &mut Fitted) {
        let [blocks, correlation] = crate::maps::names(name);
        fitted.put(blocks, Vector::U32(self.blocks.to_vec()));
        fitted.put(correlation, Vector::F64(self.correlation.to_vec()));
    }

    fn draw(&self, value: impl Fn(usize) -> f64) -> Packed<f32> {
        let dot =
            |&pixel: &u32| if pixel == BLANK { f32::NAN } else { value(pixel as usize) as f32 };
        self.shown.iter().map(dot).collect()
    }
}

fn mean(members: ArrayView1<f64>, counts: impl Fn(usize) -> bool) -> f64 {
    let mut mean = Mean::default();
    members.iter().enumerate().filter(|own| counts(own.0)).for_each(|own| mean.add(*own.1));
    mean.get().unwrap_or(f64::NAN)
}

/// A picture's axes, and the pixel of each of its dots.
fn dots(places: &[Place], spacing: f64) -> ([Ruler; 2], Vec<u32>) {
    let ends = [0, 1].map(|axis| {
        let along = || places.iter().map(move |place| place[axis]);
        let (low, high) = (along().fold(f64::MAX, f64::min), along().fold(f64::MIN, f64::max));
        let margin = (0.5 * spacing).max(1e-6 * low.abs().max(1.0));
        [low - margin, high + margin]
    });
    let step = ends.map(|[low, high]| high - low).into_iter().fold(0.0, f64::max) / SIDE as f64;
    let axes = [0, 1].map(|axis| {
        let pixels = (((ends[axis][1] - ends[axis][0]) / step).round() as usize).max(1);
        Ruler { axis, pixels, ends: ends[axis] }
    });
    let reach = (DRAWN * spacing).max(step);
    let mut nearest = vec![(reach, BLANK); axes[0].pixels * axes[1].pixels];
    for (pixel, &place) in places.iter().enumerate() {
        let [columns, rows] = [0, 1].map(|axis| {
            axes[axis].pixel(place[axis] - reach)..=axes[axis].pixel(place[axis] + reach)
        });
        for (row, column) in rows.flat_map(|row| columns.clone().map(move |column| (row, column))) {
            let gap = distance(place, [axes[0].centre(column), axes[1].centre(row)]);
            let dot = &mut nearest[row * axes[0].pixels + column];
            *dot = if gap < dot.0 { (gap, pixel as u32) } else { *dot };
        }
    }
    (axes, nearest.into_iter().map(|dot| dot.1).collect())
}
