//! The inverse square root as a sum of shifted inverses, and conjugate gradients on such a sum.
//!
//! Hale, Higham and Trefethen (2008), "Computing A^alpha, log(A), and related matrix functions by
//! contour integrals", method 3; Jegerlehner (1996), "Krylov space solvers for shifted linear
//! systems".

use std::f64::consts::{FRAC_2_PI, FRAC_PI_2, PI};

use assimilo_model::Result;
use assimilo_numeric::small::dot;

use crate::shared::monitor::Phase;

/// weight / (x + shift).
#[derive(Clone, Copy, Debug)]
pub(super) struct Term {
    pub weight: f64,
    pub shift: f64,
}

/// Terms, by ascending shift, whose sum is within a relative `tolerance` of x^-1/2 from `low` to
/// `high`: the midpoint rule for 2/pi times the integral of dt / (x + t^2), with t = sqrt(low) sc(u).
pub(super) fn inverse_square_root((low, high): (f64, f64), tolerance: f64) -> Vec<Term> {
    let count = (4.0 / tolerance).ln() * (16.0 * high / low).ln() / (2.0 * PI * PI);
    let count = count.ceil() as usize;
    // The arithmetic-geometric mean gives the quarter period and, descending, the amplitude.
    let (mut a, mut b, mut ratios) = (1.0, (low / high).sqrt(), Vec::new());
    while a - b > 1e-15 * a {
        ratios.push((a - b) / (a + b));
        (a, b) = (0.5 * (a + b), (a * b).sqrt());
    }
    let node = |share: f64| {
        let top = share * FRAC_PI_2 * 2_f64.powi(ratios.len() as i32);
        let descend = |angle: f64, ratio: &f64| 0.5 * (angle + (ratio * angle.sin()).asin());
        low.sqrt() * ratios.iter().rev().fold(top, descend).tan()
    };
    let term = |j: usize| {
        // The upper half mirrors the lower, where the tangent is accurate.
        let share = (j as f64 + 0.5) / count as f64;
        let t = if share > 0.5 { (low * high).sqrt() / node(1.0 - share) } else { node(share) };
        let slope = ((low + t * t) * (1.0 + t * t / high)).sqrt();
        Term { weight: FRAC_2_PI * slope * FRAC_PI_2 / (a * count as f64), shift: t * t }
    };
    (0..count).map(term).collect()
}

/// A product G F of positive definite matrices, which is symmetric in the inner product of F.
pub(super) trait Product {
    fn first(&mut self, v: &[f64]) -> Vec<f64>;
    fn second(&mut self, v: &[f64]) -> Vec<f64>;
}

/// A number above the largest eigenvalue, by power iteration from a random `start`.
pub(super) fn spectral_bound(product: &mut impl Product, start: &[f64]) -> Result<f64> {
    // The estimate falls short by this margin only if the start holds under 1e-7 of its mode.
    const STEPS: usize = 8;
    const MARGIN: f64 = 3.0;
    let (mut v, mut estimate) = (start.to_vec(), 0.0);
    for _ in 0..STEPS {
        let image = product.first(&v);
        let (norm, next) = (dot(&v, &image), product.second(&image));
        estimate = dot(&next, &image) / norm;
        v = next.iter().map(|x| x / norm.sqrt()).collect();
    }
    if estimate > 0.0 && estimate.is_finite() {
        Ok(MARGIN * estimate)
    } else {
        Err(super::ill_conditioned())
    }
}

/// About how many iterations [`add_terms`] needs at this condition number.
pub(super) fn iterations(condition: f64, tolerance: f64) -> f64 {
    0.35 * condition.sqrt() * (2.0 / tolerance).ln() + 2.0
}

/// Adds the sum of weight (G F + shift)^-1 b to `sum`, within `tolerance` of the least that
/// (G F)^-1/2 b can be under the spectral bound `high`. The first shift must be the least.
pub(super) fn add_terms(
    product: &mut impl Product,
    terms: &[Term],
    (b, sum): (Vec<f64>, &mut [f64]),
    (high, tolerance): (f64, f64),
    phase: &Phase,
) -> Result<()> {
    let seed = terms[0].shift;
    let (mut image, mut residual) = (product.first(&b), b);
    let mut square = dot(&residual, &image);
    let target = tolerance * (square / high).sqrt();
    // Each term's residual is zeta times the first's; it keeps the last two zetas and a direction.
    let mut states: Vec<_> = terms.iter().map(|_| (1.0, 1.0, residual.clone())).collect();
    let (mut last_step, mut last_turn) = (1.0, 0.0);
    for _ in 0..(20.0 * iterations(1.0 + high / seed, tolerance)) as usize {
        let bounds =
            terms.iter().zip(&states).map(|(term, state)| term.weight * state.0 / term.shift);
        if bounds.sum::<f64>() * square.max(0.0).sqrt() <= target {
            return Ok(());
        }
        let mut change = product.second(&image);
        change.iter_mut().zip(&states[0].2).for_each(|(q, p)| *q += seed * p);
        let step = square / dot(&image, &change);
        if !(step > 0.0 && step.is_finite()) {
            break;
        }
        residual.iter_mut().zip(&change).for_each(|(r, q)| *r -= step * q);
        let residual_image = product.first(&residual);
        let turn = dot(&residual, &residual_image) / square;
        image.iter_mut().zip(&residual_image).for_each(|(p, r)| *p = r + turn * *p);
        for (term, (zeta, before, direction)) in terms.iter().zip(&mut states) {
            // A term that has long converged would only slow the rest with subnormal numbers.
            if *zeta < 1e-30 {
                continue;
            }
            let memory = step * last_turn / last_step * (1.0 - *zeta / *before);
            let ratio = (1.0 + step * (term.shift - seed) + memory).recip();
            (*before, *zeta) = (*zeta, *zeta * ratio);
            let (along, kept) = (term.weight * step * ratio, turn * ratio * ratio);
            for ((sum, p), r) in sum.iter_mut().zip(direction).zip(&residual) {
                *sum += along * *p;
                *p = *zeta * r + kept * *p;
            }
        }
        (square, last_step, last_turn) = (square * turn, step, turn);
        phase.advance(0)?;
    }
    Err(super::ill_conditioned())
}
