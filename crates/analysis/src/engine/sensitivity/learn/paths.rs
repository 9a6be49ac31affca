//! Three ways to fit one response to its candidates. Each is a path from no fit to a close one,
//! along which held-out members say where to stop.

use std::ops::Range;

use assimilo_numeric::single::{LANES, add_scaled, combine, dot, dots};

use super::candidates::Candidate;
use super::features::Features;

/// The share of each least-squares step that boosting takes.
const BOOSTING_RATE: f32 = 0.3;

/// Each point of the LASSO's path has this share of the penalty before.
const LASSO_RATE: f32 = 0.85;

/// Ridge regression takes a coefficient's prior variance as its score to this power, so that a
/// candidate's say fades well before the edge of the shortlist.
const RIDGE_POWER: i32 = 3;

/// A sum of squares, of a response that started at 1, that is round-off in single precision.
const EXHAUSTED: f32 = 1e-12;

/// One fold's candidates, centred and of unit length on its training members.
#[derive(Default)]
pub(super) struct Design {
    pub candidates: Vec<Candidate>,
    /// What each candidate's anomalies were multiplied by.
    pub scales: Vec<f32>,
    /// The prior variance of each one's coefficient in ridge regression.
    variances: Vec<f32>,
    rows: Vec<f32>,
    /// 1 for a training member, and 0 for a held-out one or for padding.
    training: Vec<f32>,
}

impl Design {
    #[inline(always)]
    pub fn fill(
        &mut self,
        features: &Features,
        candidates: &[Candidate],
        held_out: &Range<usize>,
        n: usize,
    ) {
        let width = n.next_multiple_of(LANES);
        self.candidates.clear();
        self.candidates.extend(candidates);
        self.training.clear();
        self.training.extend((0..width).map(|j| f32::from(j < n && !held_out.contains(&j))));
        self.variances.clear();
        self.variances.extend(candidates.iter().map(|c| c.score.max(0.0).powi(RIDGE_POWER)));
        self.scales.clear();
        self.rows.resize(candidates.len() * width, 0.0);
        let count = (n - held_out.len()) as f32;
        for (row, candidate) in self.rows.chunks_exact_mut(width).zip(candidates) {
            let from = features.anomalies(candidate.feature as usize);
            let mean = dot(from, &self.training) / count;
            let held = &from[held_out.clone()];
            let squares = dot(from, from) - dot(held, held) - count * mean * mean;
            let scale = if squares > 1e-4 * count { squares.sqrt().recip() } else { 0.0 };
            for (to, from) in row.iter_mut().zip(from) {
                *to = (from - mean) * scale;
            }
            self.scales.push(scale);
        }
    }

    /// For candidates whose scores know nothing of the response: each prior variance becomes the
    /// score times the squared correlation, plus the sampling variance of that correlation.
    pub fn weigh_by_correlation(&mut self, response: &[f32]) {
        let mut masked = Vec::new();
        self.mask(response, &mut masked);
        dots(&self.rows, &masked, &mut self.variances);
        let chance = dot(&masked, &masked) / self.training.iter().sum::<f32>();
        for (variance, candidate) in self.variances.iter_mut().zip(&self.candidates) {
            *variance = candidate.score * (variance.powi(2) + chance);
        }
    }

    #[inline(always)]
    fn rows(&self) -> std::slice::ChunksExact<'_, f32> {
        self.rows.chunks_exact(self.training.len())
    }

    #[inline(always)]
    fn row(&self, candidate: usize) -> &[f32] {
        &self.rows[candidate * self.training.len()..][..self.training.len()]
    }

    /// `values`, with zeros for all but the training members.
    #[inline(always)]
    fn mask(&self, values: &[f32], out: &mut Vec<f32>) {
        out.resize(self.training.len(), 0.0);
        for ((to, value), keep) in out.iter_mut().zip(values).zip(&self.training) {
            *to = value * keep;
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Small steps along the one best candidate: algorithm 1 of Lunde (2025).
    Boosting,
    /// Conjugate gradients, whose early iterates follow ridge regression's path closely.
    Ridge,
    /// Tibshirani (1996), by coordinate descent.
    Lasso,
}

/// Where one fold has got to along a path.
#[derive(Default)]
pub(super) struct Walk {
    pub coefficients: Vec<f32>,
    /// The response less the fit, for every member.
    pub residual: Vec<f32>,
    /// Each candidate's product with the training residual.
    gradient: Vec<f32>,
    masked: Vec<f32>,
    /// Boosting: the candidates picked so far, and each one's products with all.
    picked: Vec<usize>,
    products: Vec<f32>,
    /// Ridge: the search direction and its image.
    direction: Vec<f32>,
    image: Vec<f32>,
    /// Ridge: the gradient's energy. LASSO: the penalty.
    level: f32,
}

impl Walk {
    /// `response` has mean 0 and length 1.
    #[inline(always)]
    pub fn start(&mut self, design: &Design, response: &[f32]) {
        let count = design.candidates.len();
        let mean = dot(response, &design.training) / design.training.iter().sum::<f32>();
        self.residual.clear();
        self.residual.extend(response.iter().map(|y| y - mean));
        self.residual.resize(design.training.len(), 0.0);
        for list in [&mut self.coefficients, &mut self.direction, &mut self.gradient] {
            list.clear();
            list.resize(count, 0.0);
        }
        self.picked.clear();
        self.products.clear();
        self.level = 0.0;
        self.find_gradient(design);
    }

    #[inline(always)]
    fn find_gradient(&mut self, design: &Design) {
        design.mask(&self.residual, &mut self.masked);
        dots(&design.rows, &self.masked, &mut self.gradient);
    }

    /// Takes one step, unless nothing is left to fit.
    #[inline(always)]
    pub fn advance(&mut self, kind: Kind, design: &Design) {
        let steepest = self.gradient.iter().fold(0, |most, g| most.max(g.abs().to_bits()));
        let steepest = f32::from_bits(steepest);
        if steepest * steepest > EXHAUSTED {
            match kind {
                Kind::Boosting => self.boost(design, steepest),
                Kind::Ridge => self.conjugate_step(design),
                Kind::Lasso => self.relax(design, steepest),
            }
        }
    }

    #[inline(always)]
    fn boost(&mut self, design: &Design, steepest: f32) {
        // With no early exit, the search runs in vector lanes.
        let mut best = 0;
        for (at, g) in (0_u32..).zip(&self.gradient) {
            best = best.max(if g.abs() == steepest { at } else { 0 });
        }
        let best = best as usize;
        let (step, count) = (BOOSTING_RATE * self.gradient[best], self.gradient.len());
        let slot = match self.picked.iter().position(|&picked| picked == best) {
            Some(slot) => slot,
            None => {
                design.mask(design.row(best), &mut self.masked);
                self.products.resize((self.picked.len() + 1) * count, 0.0);
                dots(&design.rows, &self.masked, &mut self.products[self.picked.len() * count..]);
                self.picked.push(best);
                self.picked.len() - 1
            }
        };
        self.coefficients[best] += step;
        add_scaled(&mut self.residual, -step, design.row(best));
        add_scaled(&mut self.gradient, -step, &self.products[slot * count..][..count]);
    }

    #[inline(always)]
    fn conjugate_step(&mut self, design: &Design) {
        // `image` first holds the gradient times the prior variances.
        self.image.clear();
        self.image
            .extend(self.gradient.iter().zip(&design.variances).map(|(g, variance)| g * variance));
        let energy = dot(&self.image, &self.gradient);
        let keep = if self.level > 0.0 { energy / self.level } else { 0.0 };
        for (direction, scaled) in self.direction.iter_mut().zip(&self.image) {
            *direction = scaled + keep * *direction;
        }
        self.image.resize(design.training.len(), 0.0);
        combine(&design.rows, &self.direction, &mut self.image);
        design.mask(&self.image, &mut self.masked);
        // An exact line search, so that round-off in the recurrence can never make the fit worse.
        let length = dot(&self.masked, &self.residual) / dot(&self.masked, &self.masked);
        if length.is_finite() {
            add_scaled(&mut self.coefficients, length, &self.direction);
            add_scaled(&mut self.residual, -length, &self.image);
            self.level = energy;
            self.find_gradient(design);
        }
    }

    #[inline(always)]
    fn relax(&mut self, design: &Design, steepest: f32) {
        const SWEEPS: usize = 50;
        self.level = LASSO_RATE * if self.level > 0.0 { self.level } else { steepest };
        for _ in 0..SWEEPS {
            let mut largest = 0_f32;
            for (coefficient, row) in self.coefficients.iter_mut().zip(design.rows()) {
                let free = *coefficient + dot(row, &self.masked);
                let step = (free.abs() - self.level).max(0.0).copysign(free) - *coefficient;
                if step != 0.0 {
                    *coefficient += step;
                    add_scaled(&mut self.residual, -step, row);
                    design.mask(&self.residual, &mut self.masked);
                    largest = largest.max(step.abs());
                }
            }
            if largest < 0.01 * self.level {
                break;
            }
        }
    }
}
