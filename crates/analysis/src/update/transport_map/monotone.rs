//! Increasing functions of one variable, eqs. (A.5) and (A.6): their convex fit and their inverse.

use std::f64::consts::TAU;

use assimilo_numeric::special::normal_cdf;

use super::basis::{Knot, knots};
use super::kernels::{Factor, add_scaled, dot, short_dot};

/// The tails keep at least this share of the linear map's slope, so that the inverse exists and
/// throws no member far out.
const LEAST_TAIL_SLOPE: f64 = 0.1;

/// Increasing functions of a standardised variable: the identity alone, or else sigmoids between
/// two ramps that are linear in the tails.
#[derive(Clone, Debug)]
pub(super) struct Ramps(Vec<Knot>);

impl Ramps {
    pub fn new(members: &[f64], sigmoids: usize) -> Self {
        Self(knots(members, if sigmoids == 0 { 0 } else { sigmoids + 2 }))
    }

    pub fn len(&self) -> usize {
        self.0.len().max(1)
    }

    /// Function j and its slope.
    fn one(&self, j: usize, z: f64) -> (f64, f64) {
        let Some(&Knot { centre, width }) = self.0.get(j) else { return (z, 1.0) };
        let u = (z - centre) / width;
        let bell = (-0.5 * u * u).exp();
        let density = bell / TAU.sqrt();
        if j == 0 {
            let slope = normal_cdf(-u);
            (width * (u * slope - density), slope)
        } else if j + 1 == self.0.len() {
            let slope = normal_cdf(u);
            (width * (u * slope + density), slope)
        } else {
            (width * TAU.sqrt() * normal_cdf(u), bell)
        }
    }

    /// Each function at the members, and each slope.
    pub fn at(&self, members: &[f64]) -> (Vec<Vec<f64>>, Vec<Vec<f64>>) {
        (0..self.len()).map(|j| members.iter().map(|&z| self.one(j, z)).unzip()).unzip()
    }
}

/// A non-negative combination of ramps.
#[derive(Clone, Debug)]
pub(super) struct Monotone {
    pub ramps: Ramps,
    pub weights: Vec<f64>,
}

impl Monotone {
    /// The value and the slope.
    pub fn at(&self, z: f64) -> (f64, f64) {
        let used = self.weights.iter().enumerate().filter(|(_, weight)| **weight > 0.0);
        used.fold((0.0, 0.0), |(value, slope), (j, weight)| {
            let one = self.ramps.one(j, z);
            (value + weight * one.0, slope + weight * one.1)
        })
    }

    /// The point where the function exceeds its value at `start` by `rise`: Newton's method, with
    /// a growing limit on the step until the root is bracketed, and bisection where it strays.
    pub fn invert(&self, start: f64, rise: f64) -> f64 {
        let (mut z, (mut value, mut slope)) = (start, self.at(start));
        let (target, mut limit) = (value + rise, 2.0);
        let (mut low, mut high) = (f64::NEG_INFINITY, f64::INFINITY);
        for _ in 0..400 {
            if value == target {
                break;
            }
            *(if value < target { &mut low } else { &mut high }) = z;
            let step = ((target - value) / slope).clamp(-limit, limit);
            if step.abs() <= 1e-8 * z.abs().max(1.0) {
                return z + step;
            }
            let bracketed = (high - low).is_finite();
            let strays = !(low < z + step && z + step < high) || step.abs() == limit;
            z = if bracketed && strays { 0.5 * (low + high) } else { z + step };
            limit = if bracketed { 0.5 * (high - low) } else { 4.0 * limit };
            (value, slope) = self.at(z);
        }
        z
    }
}

/// The objective of eq. (3.10) in the ramps' weights a, once the other terms are eliminated:
/// a^T A a / 2 less the members' mean of ln(a . slopes). It is convex.
pub(super) struct Objective<'a> {
    /// A, by rows.
    pub quadratic: Vec<Vec<f64>>,
    /// Each ramp's slope at the members.
    pub slopes: &'a [Vec<f64>],
}

impl Objective<'_> {
    /// The minimum over non-negative weights, by the projected Newton method of Bertsekas (1982).
    /// `linear_slope` is the slope of the best linear map.
    pub fn minimise(&self, linear_slope: f64, start: Option<&[f64]>) -> Vec<f64> {
        let size = self.slopes.len();
        if size == 1 {
            return vec![self.quadratic[0][0].sqrt().recip()];
        }
        let mut least = vec![0.0; size];
        (least[0], least[size - 1]) =
            (LEAST_TAIL_SLOPE * linear_slope, LEAST_TAIL_SLOPE * linear_slope);
        let start = |j: usize| start.map_or(0.5 * linear_slope, |start| start[j]).max(least[j]);
        let mut weights: Vec<_> = (0..size).map(start).collect();
        let mut value = self.value(&weights);
        for _ in 0..50 {
            let (direction, decrement) = self.newton(&weights, &least);
            if decrement < 1e-9 {
                break;
            }
            let trials = (0..30).map(|halvings| {
                let moved = |j: usize| weights[j] - direction[j] * 0.5_f64.powi(halvings);
                let trial: Vec<_> = (0..size).map(|j| moved(j).max(least[j])).collect();
                (self.value(&trial), trial)
            });
            let Some(better) = { trials }.find(|trial| trial.0 < value) else { break };
            (value, weights) = better;
        }
        weights
    }

    fn value(&self, weights: &[f64]) -> f64 {
        let rows = self.quadratic.iter().zip(weights);
        let square: f64 = rows.map(|(row, weight)| weight * short_dot(row, weights)).sum();
        let slopes = combine(self.slopes, weights);
        0.5 * square - sum_of_logs(&slopes) / slopes.len() as f64
    }

    /// Newton's direction among the weights that are free to move, and the decrease it promises.
    fn newton(&self, weights: &[f64], least: &[f64]) -> (Vec<f64>, f64) {
        let reciprocal: Vec<_> = combine(self.slopes, weights).iter().map(|s| s.recip()).collect();
        let n = reciprocal.len() as f64;
        let share = |slope: &Vec<f64>| slope.iter().zip(&reciprocal).map(|(s, r)| s * r).collect();
        let shares: Vec<Vec<f64>> = self.slopes.iter().map(share).collect();
        let gradient: Vec<_> = (self.quadratic.iter().zip(self.slopes))
            .map(|(row, slope)| short_dot(row, weights) - dot(slope, &reciprocal) / n)
            .collect();
        let held = |j: usize| weights[j] <= least[j] + 1e-6 * least[0] && gradient[j] > 0.0;
        let hessian = |i: usize, j: usize| match held(i) || held(j) {
            true => 0.0,
            false => self.quadratic[i][j] + dot(&shares[i], &shares[j]) / n,
        };
        let direction = Factor::new(weights.len(), hessian).solve(gradient.clone());
        let decrement = short_dot(&direction, &gradient);
        (direction, decrement)
    }
}

/// The weighted sum of rows.
pub(super) fn combine(rows: &[Vec<f64>], weights: &[f64]) -> Vec<f64> {
    let mut total = vec![0.0; rows[0].len()];
    rows.iter().zip(weights).for_each(|(row, &weight)| add_scaled(&mut total, weight, row));
    total
}

/// One logarithm serves eight values of moderate size.
pub(super) fn sum_of_logs(values: &[f64]) -> f64 {
    values.chunks(8).map(|chunk| chunk.iter().product::<f64>().ln()).sum()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn function(weights: Vec<f64>) -> Monotone {
        // Two tight clusters, between which the function is all but flat.
        let members: Vec<_> =
            (0..99).map(|j| f64::from(j % 2 * 2 - 1) + f64::from(j) / 999.0).collect();
        Monotone { ramps: Ramps::new(&members, weights.len() - 2), weights }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(0),
            ..ProptestConfig::default()
        })]

        #[test]
        fn the_inverse_round_trips_far_into_the_tails(
            inner in prop::collection::vec(prop_oneof![Just(0.0), 0.0..50.0], 1..8),
            (left, right) in (0.01..10.0, 0.01..10.0),
            (start, exponent, sign) in (-3.0..3.0, -3.0..12.0, prop_oneof![Just(-1.0), Just(1.0)]),
        ) {
            let function = function([vec![left], inner, vec![right]].concat());
            let z = sign * 10_f64.powf(exponent);
            let (value, slope) = function.at(z);
            let found = function.invert(start, value - function.at(start).0);
            prop_assert!((function.at(found).0 - value).abs() <= 1e-9 * value.abs().max(1.0));
            prop_assert!(slope < 1e-3 || (found - z).abs() <= 1e-8 * z.abs().max(1.0));
        }

        #[test]
        fn the_slope_is_the_derivative(z in -4.0..4.0) {
            let function = function(vec![0.5, 2.0, 1.0, 3.0]);
            let difference = (function.at(z + 1e-6).0 - function.at(z - 1e-6).0) / 2e-6;
            prop_assert!((difference - function.at(z).1).abs() < 1e-6);
        }
    }
}
