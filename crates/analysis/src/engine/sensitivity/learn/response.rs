//! Fits one response in every fold, stops where the held-out members are predicted best, and
//! averages the folds' fits.

use std::ops::Range;

use assimilo_numeric::single::dot;
use assimilo_numeric::vectorized;

use super::candidates::Candidate;
use super::features::Features;
use super::paths::{Design, Kind, Walk};

/// Steps that a fold takes while its design is in the cache.
const STRIDE: usize = 4;

/// A path ends when it has gone one part in this many beyond its last gain.
const PATIENCE: usize = 3;

/// The relative fall in the held-out error that counts as a gain.
const GAIN: f32 = 0.01;

/// A held-out error so small that no other path need be tried.
pub(super) const EXACT: f32 = 1e-9;

/// A response of mean 0 and length 1 as a sum of standardised features.
#[derive(Clone, Default)]
pub(super) struct Fit {
    pub terms: Vec<(u32, f32)>,
    /// Each member's residual under the fit that did not see it.
    pub residual: Vec<f32>,
}

impl Fit {
    /// The share of the response that is unexplained.
    pub fn error(&self) -> f32 {
        dot(&self.residual, &self.residual)
    }
}

/// Scratch space for fitting responses one after another.
pub(super) struct Fitter<'a> {
    features: &'a Features<'a>,
    folds: &'a [Range<usize>],
    kinds: &'a [Kind],
    designs: Vec<Design>,
    walks: Vec<Walk>,
    /// Per fold, the coefficients after each step.
    history: Vec<Vec<f32>>,
}

impl<'a> Fitter<'a> {
    pub fn new(features: &'a Features<'a>, folds: &'a [Range<usize>], kinds: &'a [Kind]) -> Self {
        let designs = folds.iter().map(|_| Design::default()).collect();
        let walks = folds.iter().map(|_| Walk::default()).collect();
        Self { features, folds, kinds, designs, walks, history: vec![Vec::new(); folds.len()] }
    }

    pub fn fit(&mut self, response: &[f32], candidates: &[Vec<Candidate>]) -> Fit {
        for ((design, candidates), fold) in self.designs.iter_mut().zip(candidates).zip(self.folds)
        {
            vectorized!(design.fill(self.features, candidates, fold, response.len()));
        }
        let first = self.follow(self.kinds[0], response);
        self.mix_in(first, &self.kinds[1..], response)
    }

    /// Mixes a fit with those on features near the observation, as far as held-out members favour.
    pub fn mix_nearby(&mut self, fit: Fit, response: &[f32], near: &[Candidate]) -> Fit {
        if near.is_empty() {
            return fit;
        }
        for (design, fold) in self.designs.iter_mut().zip(self.folds) {
            vectorized!(design.fill(self.features, near, fold, response.len()));
            design.weigh_by_correlation(response);
        }
        self.mix_in(fit, self.kinds, response)
    }

    fn mix_in(&mut self, mut fit: Fit, kinds: &[Kind], response: &[f32]) -> Fit {
        for &kind in kinds {
            if fit.error() > EXACT {
                fit = blend(fit, self.follow(kind, response));
            }
        }
        fit.terms.sort_by_key(|term| term.0);
        let same_feature = fit.terms.chunk_by(|a, b| a.0 == b.0);
        fit.terms =
            same_feature.map(|terms| (terms[0].0, terms.iter().map(|t| t.1).sum())).collect();
        fit.terms.retain(|term| term.1 != 0.0);
        fit
    }

    fn follow(&mut self, kind: Kind, response: &[f32]) -> Fit {
        let n = response.len();
        let limit = if kind == Kind::Boosting { 4 * n.clamp(25, 500) } else { 4 * n.clamp(16, 50) };
        let scored = |fold: &Range<usize>| if fold.is_empty() { 0..n } else { fold.clone() };
        let mut start = vec![0.0; n];
        for (at, fold) in self.folds.iter().enumerate() {
            vectorized!(self.walks[at].start(&self.designs[at], response));
            start[scored(fold)].copy_from_slice(&self.walks[at].residual[scored(fold)]);
            self.history[at].clear();
        }
        let (mut best, mut last_gain) =
            (Stop { step: 0, shrink: 0.0, error: dot(&start, &start) }, 0);
        let (mut residual, mut stride) = (start.clone(), vec![0.0; STRIDE * n]);
        for done in (0..limit).step_by(STRIDE) {
            for (at, fold) in self.folds.iter().enumerate() {
                for held_out in stride.chunks_exact_mut(n) {
                    vectorized!(self.walks[at].advance(kind, &self.designs[at]));
                    held_out[scored(fold)].copy_from_slice(&self.walks[at].residual[scored(fold)]);
                    self.history[at].extend(&self.walks[at].coefficients);
                }
            }
            let before = best.error;
            for (step, held_out) in (done..).zip(stride.chunks_exact(n)) {
                let (shrink, mixed) = mix(&start, held_out);
                let error = dot(&mixed, &mixed);
                if error < best.error {
                    (best, residual) = (Stop { step, shrink, error }, mixed);
                }
            }
            if best.error < (1.0 - GAIN) * before {
                last_gain = done + STRIDE;
            }
            // Ridge takes long steps and turns sharply; the others wander before they gain again.
            let grace = if kind == Kind::Ridge { 0 } else { STRIDE };
            if best.error < EXACT || done + STRIDE - last_gain > last_gain / PATIENCE + grace {
                break;
            }
        }
        let share = best.shrink / self.folds.len() as f32;
        let terms = self.designs.iter().zip(&self.history).flat_map(|(design, history)| {
            let coefficients = &history[best.step * design.candidates.len()..];
            let terms = design.candidates.iter().zip(&design.scales).zip(coefficients);
            terms.map(move |((candidate, scale), c)| (candidate.feature, share * scale * c))
        });
        Fit { terms: terms.filter(|term| term.1 != 0.0).collect(), residual }
    }
}

/// A point on a path, and the share of its fit to use.
struct Stop {
    step: usize,
    shrink: f32,
    error: f32,
}

/// The point between two residuals that is nearest to zero, and how far along it lies.
fn mix(from: &[f32], to: &[f32]) -> (f32, Vec<f32>) {
    let mut way: Vec<f32> = to.iter().zip(from).map(|(to, from)| to - from).collect();
    let share = -dot(from, &way) / dot(&way, &way);
    let share = if share > 0.0 { share.min(1.0) } else { 0.0 };
    way.iter_mut()
        .zip(from.iter().zip(to))
        .for_each(|(x, (a, b))| *x = (1.0 - share) * a + share * b);
    (share, way)
}

fn blend(mut first: Fit, second: Fit) -> Fit {
    let (share, residual) = mix(&first.residual, &second.residual);
    first.terms.iter_mut().for_each(|term| term.1 *= 1.0 - share);
    first.terms.extend(second.terms.iter().map(|&(feature, c)| (feature, share * c)));
    Fit { terms: first.terms, residual }
}
