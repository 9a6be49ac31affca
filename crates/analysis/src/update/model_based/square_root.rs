//! The B that moves a member least in its own prior's metric, in place of the Euclidean one.
//!
//! With W^T W = R and A = W H Q^-1 H^T W^T it is I - Q^-1 H^T W^T f(A) W H, where
//! f(a) = (1 - (1 + a)^-1/2) / a. That is the square root of Tippett et al. (2003), "Ensemble square
//! root filters". It meets eq. (19) as the paper's B does, and needs no factor but C.

use assimilo_model::Result;
use assimilo_numeric::random::{Streams, normal};
use ndarray::{Array1, Axis, aview1};

use super::shifts::{self, Product, Term};
use super::state::State;
use super::theta::Theta;
use crate::shared::monitor::Phase;

/// (B - I) v, for a vector on the whole state.
pub(super) fn change(
    state: &State,
    theta: &Theta,
    v: &[f64],
    tolerance: f64,
    phase: &Phase,
) -> Result<Vec<f64>> {
    let mut system = Whitened { state, theta };
    let (seen, mut rng) = (system.observe(v), Streams::new(0).stream(0));
    if state.response.entries() == 0 || seen.iter().all(|&y| y == 0.0) {
        return Ok(vec![0.0; v.len()]);
    }
    let start: Vec<_> = seen.iter().map(|_| normal(&mut rng)).collect();
    let high = 2.0 + shifts::spectral_bound(&mut system, &start)?;
    // If (1 + a)^-1/2 is the sum of w / (1 + s + a), f(a) is that of w / (1 + s) / (1 + s + a).
    let of_f = |Term { weight, shift }| Term { weight: weight / (1.0 + shift), shift: 1.0 + shift };
    let terms: Vec<_> = shifts::inverse_square_root((1.0, high), tolerance / high.sqrt())
        .into_iter()
        .map(of_f)
        .collect();
    let mut sum = vec![0.0; seen.len()];
    shifts::add_terms(&mut system, &terms, (seen, &mut sum), (high, tolerance), phase)?;
    Ok(system.spread(&sum).into_iter().map(|step| -step).collect())
}

/// A, as the product of itself and the identity.
struct Whitened<'a> {
    state: &'a State<'a>,
    theta: &'a Theta<'a>,
}

impl Whitened<'_> {
    /// W H x.
    fn observe(&self, x: &[f64]) -> Vec<f64> {
        let responses = Array1::from(self.state.response.apply(x)).insert_axis(Axis(1));
        self.state.noise.whiten(responses.view()).into_iter().collect()
    }

    /// Q^-1 H^T W^T w.
    fn spread(&self, w: &[f64]) -> Vec<f64> {
        let w = self.state.noise.whiten_transposed(aview1(w).to_owned().insert_axis(Axis(1)));
        let mut x = self.state.response.apply_transposed(&Vec::from_iter(w));
        self.theta.apply_covariance(&mut x);
        x
    }
}

impl Product for Whitened<'_> {
    fn first(&mut self, v: &[f64]) -> Vec<f64> {
        v.to_vec()
    }

    fn second(&mut self, v: &[f64]) -> Vec<f64> {
        self.observe(&self.spread(v))
    }
}
