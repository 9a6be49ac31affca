//! Rough prices in seconds on one core. They are constants, so that a choice made with them is the
//! same on every machine.

use std::ops::Range;

use super::ldl::Pattern;
use super::shifts::{self, Term};
use super::state::State;
use super::window::{Patterns, Window};

const SPARSE_FLOP: f64 = 6e-11;
const DENSE_FLOP: f64 = 5e-11;
/// One stored value, in a product or a solve.
const ENTRY: f64 = 1.5e-9;
/// One entry of a lower triangle, computed from C.
const ASSEMBLY: f64 = 3e-8;

/// The least that one site of one member costs in any update that moves it least.
pub(super) const LEAST_PER_SITE: f64 = 5e-6;

/// A factorisation this quick is preferred to iterating, whose result follows round-off in the
/// input only to within the tolerance.
const NEGLIGIBLE: f64 = 1e-3;

/// The condition number of Q Q-tilde that is assumed before any theta is drawn.
const USUAL_CONDITION: f64 = 1e7;

fn factorization(pattern: &Pattern) -> f64 {
    SPARSE_FLOP * pattern.flops + 4.0 * ENTRY * pattern.entries() as f64
}

fn solve(pattern: &Pattern) -> f64 {
    ENTRY * (pattern.entries() + 20 * pattern.rows()) as f64
}

fn product(patterns: &Patterns) -> f64 {
    ENTRY * patterns.entries as f64 + patterns.outside.as_ref().map_or(0.0, solve)
}

/// One product with H Q^-1 H^T.
pub(super) fn covariance_product(state: &State) -> f64 {
    2.0 * ENTRY * (state.neighbourhoods.entries() + state.response.entries()) as f64
}

/// One member's square root. Conjugate gradients end after about twice as many steps as there are
/// observations, and sooner where the responses' variances add up to little.
pub(super) fn square_root(state: &State, tolerance: f64) -> f64 {
    let condition = 1.0 + state.innovations.var_axis(ndarray::Axis(1), 0.0).sum();
    let steps = shifts::iterations(condition, tolerance).min(2.0 * state.response.rows() as f64);
    (10.0 + steps) * covariance_product(state)
}

/// Assembling and factorising the posterior.
pub(super) fn posterior(window: &Window) -> f64 {
    ASSEMBLY * window.posterior.entries as f64 + factorization(&window.posterior.all)
}

/// Whether the problem is too small for iterating to save any time that matters.
pub(super) fn is_small(window: &Window) -> bool {
    window.whole && posterior(window) < NEGLIGIBLE
}

/// The bytes of the factors of the prior and the posterior.
pub(super) fn bytes(window: &Window) -> f64 {
    let Window { prior, posterior, .. } = window;
    8.0 * (prior.all.entries() + posterior.all.entries()) as f64
        + 48.0 * (prior.entries + posterior.entries) as f64
}

/// One shifted system has twice the unknowns, and separators twice as wide.
fn shifted(window: &Window, max_bytes: u64) -> f64 {
    let pattern = &window.posterior.all;
    if bytes(window) + 32.0 * pattern.entries() as f64 > max_bytes as f64 {
        return f64::INFINITY;
    }
    8.0 * SPARSE_FLOP * pattern.flops + 20.0 * ENTRY * pattern.entries() as f64
}

/// The closed form, given the factors.
pub(super) fn closed_form(window: &Window, max_bytes: u64) -> f64 {
    let size = window.moved as f64;
    if bytes(window) + 56.0 * size * size > max_bytes as f64 {
        return f64::INFINITY;
    }
    let solves = solve(&window.prior.all) + solve(&window.posterior.all);
    size * solves + 15.0 * DENSE_FLOP * size.powi(3)
}

/// The cheapest way to sum the terms, and its price: the range is factorised, those below it are
/// iterated with the inverses of Q and Q-tilde, and those above with the matrices themselves.
pub(super) fn split(
    window: &Window,
    terms: &[Term],
    (low, high): (f64, f64),
    (tolerance, max_bytes): (f64, u64),
) -> (Range<usize>, f64) {
    let vectors = 8.0 * ENTRY * window.moved as f64;
    let covariance = if window.whole { product(&window.prior) } else { solve(&window.prior.all) };
    let inverse = vectors + covariance + solve(&window.posterior.all);
    let direct = vectors + product(&window.prior) + product(&window.posterior);
    let price = |range: Range<usize>| {
        let iterations = |condition| shifts::iterations(condition, tolerance);
        let below = terms[..range.start].last().map_or(0.0, |term| {
            inverse * iterations((1.0 + term.shift / low) / (1.0 + term.shift / high))
        });
        let above = (terms.get(range.end))
            .map_or(0.0, |term| direct * iterations((high + term.shift) / (low + term.shift)));
        let between = range.clone().map(|_| shifted(window, max_bytes)).sum::<f64>();
        (range, below + between + above)
    };
    if is_small(window) && shifted(window, max_bytes).is_finite() {
        return price(0..terms.len());
    }
    let ranges = (0..=terms.len()).flat_map(|end| (0..=end).map(move |start| start..end));
    ranges.map(price).min_by(|a, b| a.1.total_cmp(&b.1)).expect("the empty range is there")
}

/// The shifted solves at the usual condition number, given the factors.
pub(super) fn shifted_solves(window: &Window, limits: (f64, u64)) -> f64 {
    let spectrum = (1.0, USUAL_CONDITION);
    let bounds = 20.0 * (solve(&window.posterior.all) + product(&window.posterior));
    bounds + split(window, &shifts::inverse_square_root(spectrum, limits.0), spectrum, limits).1
}

/// Moving one member within a window.
pub(super) fn transport(window: &Window, limits: (f64, u64)) -> f64 {
    if bytes(window) > limits.1 as f64 {
        return f64::INFINITY;
    }
    let prior = if window.whole { 0.0 } else { factorization(&window.prior.all) };
    prior + posterior(window) + closed_form(window, limits.1).min(shifted_solves(window, limits))
}
