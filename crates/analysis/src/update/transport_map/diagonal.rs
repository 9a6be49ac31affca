//! The map's first component, S(y, z) = u(z) - f(y), with u increasing.
//!
//! z is the observed quantity and y a simulated observation of it. The deterministic filter has no
//! y, and its f is a constant.

use super::basis::Basis;
use super::kernels::{Factor, dot, short_dot};
use super::monotone::{Monotone, Objective, Ramps, combine, sum_of_logs};
use crate::shared::folds::{FOLDS, Folds, MIN_MEMBERS};

/// The errors are independent of z, so any member's error simulates an observation of any other
/// member. Several pairings take most of the errors' sampling noise out of the fit.
const PAIRINGS: usize = 6;

/// The numbers of basis functions that are tried, in turn.
const CANDIDATES: [usize; 6] = [1, 2, 3, 5, 8, 12];

const MEMBERS_PER_RAMP: usize = 8;

/// What a richer map must add to the held-out members' log likelihood.
const LEAST_GAIN: f64 = 1.0;

/// A fitted first component, for a standardised z.
pub(super) struct Diagonal {
    pub u: Monotone,
    constant: f64,
    basis: Option<Basis>,
    coefficients: Vec<f64>,
}

impl Diagonal {
    /// Fits the map with this many basis functions, or with the number that held-out members
    /// favour. `None` stands for the linear map, which the callers have in closed form.
    pub fn fit(z: &[f64], errors: Option<&[f64]>, count: Option<usize>) -> Option<Self> {
        let most = (z.len() / MEMBERS_PER_RAMP).saturating_sub(2);
        if count.unwrap_or(most) == 0 || z.len() < MIN_MEMBERS {
            return None;
        }
        let order = Folds::of(z.len()).order();
        let by_fold = |values: &[f64]| order.iter().map(|&j| values[j]).collect::<Vec<_>>();
        let z = by_fold(z);
        let y = errors.map(|errors| simulate(&z, &by_fold(errors)));
        let linear = Design::new(&z, y.as_deref(), 0);
        let linear_slope = linear.fit(None, 1.0, None).0[0];
        if !linear_slope.is_normal() {
            return None;
        }
        let fitted = |count| {
            let design = Design::new(&z, y.as_deref(), count);
            let fit = design.fit(None, linear_slope, None);
            (design, fit)
        };
        let (design, (weights, mut coefficients)) = match count {
            Some(count) => fitted(count.min(z.len() / 2 - 2)),
            None => {
                let (mut best, mut least) = (None, linear.held_out_loss(linear_slope, None));
                let mut misses = 0;
                for &count in CANDIDATES.iter().filter(|&&count| count <= most) {
                    let (design, fit) = fitted(count);
                    let loss = design.held_out_loss(linear_slope, Some(&fit.0));
                    misses += 1;
                    if loss < least - LEAST_GAIN {
                        (best, least, misses) = (Some((design, fit)), loss, 0);
                    } else if misses == 2 {
                        break;
                    }
                }
                best?
            }
        };
        let (u, constant) = (Monotone { ramps: design.ramps, weights }, coefficients.remove(0));
        let sound = u.weights.iter().chain(&coefficients).all(|value| value.is_finite());
        sound.then_some(Self { u, constant, basis: design.basis, coefficients })
    }

    pub fn basis_functions(&self) -> usize {
        self.u.ramps.len() - 2
    }

    /// f at these values of y.
    pub fn f(&self, y: &[f64]) -> Vec<f64> {
        let terms = self.basis.as_ref().map_or(Vec::new(), |basis| basis.at(y));
        let term = |j: usize, k: usize| self.coefficients[k] * terms[k * y.len() + j];
        let at = |j| self.constant + (0..self.coefficients.len()).map(|k| term(j, k)).sum::<f64>();
        (0..y.len()).map(at).collect()
    }
}

/// Simulated observations of every member, one pairing after another.
fn simulate(z: &[f64], errors: &[f64]) -> Vec<f64> {
    let pairing = |shift| z.iter().zip(errors.iter().cycle().skip(shift)).map(|(z, e)| z + e);
    (0..PAIRINGS).flat_map(pairing).collect()
}

/// All that the fits of one basis need from the members.
struct Design {
    ramps: Ramps,
    basis: Option<Basis>,
    slopes: Vec<Vec<f64>>,
    /// The terms of f, with the constant first. The ramps follow them in `moments`.
    free: usize,
    /// For each fold, its members' sums of products of all terms, as a lower triangle.
    moments: Vec<Vec<Vec<f64>>>,
}

impl Design {
    fn new(z: &[f64], y: Option<&[f64]>, count: usize) -> Self {
        let (n, ramps) = (z.len(), Ramps::new(z, count));
        let (values, slopes) = ramps.at(z);
        let (basis, of_y) = y.map(|y| Basis::fit(y, count, 1.0)).unzip();
        let (ones, of_y) = (vec![1.0; n], of_y.unwrap_or_default());
        let mut terms = vec![&ones[..]];
        terms.extend(of_y.chunks_exact(n * PAIRINGS));
        let free = terms.len();
        terms.extend(values.iter().map(Vec::as_slice));
        let moment = |fold: usize, a: &[f64], b: &[f64]| {
            let pairings = a.len().max(b.len()) / n;
            let pairs = a.chunks(n).cycle().zip(b.chunks(n).cycle()).take(pairings);
            let own = Folds::of(n).range(fold);
            let sums = pairs.map(|(a, b)| dot(&a[own.clone()], &b[own.clone()]));
            sums.sum::<f64>() / pairings as f64
        };
        let row = |fold, i: usize| (0..=i).map(|j| moment(fold, terms[i], terms[j])).collect();
        let moments = (0..FOLDS).map(|f| (0..terms.len()).map(|i| row(f, i)).collect()).collect();
        Self { ramps, basis, slopes, free, moments }
    }

    /// The weights of u and the coefficients of f, from all members but those of one fold.
    fn fit(
        &self,
        without: Option<usize>,
        linear_slope: f64,
        start: Option<&[f64]>,
    ) -> (Vec<f64>, Vec<f64>) {
        let (n, free, ramps) = (self.slopes[0].len(), self.free, self.slopes.len());
        let out = without.map_or(0..0, |fold| Folds::of(n).range(fold));
        let kept = |slope: &Vec<f64>| [&slope[..out.start], &slope[out.end..]].concat();
        let slopes: Vec<_> = self.slopes.iter().map(kept).collect();
        let mean = |i: usize, j: usize| {
            let folds = (0..FOLDS).filter(|&fold| Some(fold) != without);
            let sums = folds.map(|fold| self.moments[fold][i.max(j)][i.min(j)]);
            sums.sum::<f64>() / (n - out.len()) as f64
        };
        // For any weights, f is the regression of u on its terms, eq. (A.9); A is what is left.
        let factor = Factor::new(free + ramps, mean);
        let explained = |i: usize| &factor.row(free + i).0[..free];
        let left = |i, j| mean(free + i, free + j) - short_dot(explained(i), explained(j));
        let quadratic = (0..ramps).map(|i| (0..ramps).map(|j| left(i, j)).collect()).collect();
        let weights = Objective { quadratic, slopes: &slopes }.minimise(linear_slope, start);
        let regressions: Vec<_> = (0..ramps).map(|i| factor.regress(free + i, free)).collect();
        let coefficients = combine(&regressions, &weights);
        (weights, coefficients)
    }

    /// Minus the log likelihood of each fold under the fit to the others.
    fn held_out_loss(&self, linear_slope: f64, start: Option<&[f64]>) -> f64 {
        let loss = |fold: usize| {
            let (weights, coefficients) = self.fit(Some(fold), linear_slope, start);
            let all: Vec<_> = coefficients.iter().map(|c| -c).chain(weights.clone()).collect();
            let rows = self.moments[fold].iter().enumerate();
            let half_squares =
                rows.map(|(i, row)| all[i] * (short_dot(row, &all) - 0.5 * row[i] * all[i]));
            let slopes = combine(&self.slopes, &weights);
            half_squares.sum::<f64>() - sum_of_logs(&slopes[Folds::of(slopes.len()).range(fold)])
        };
        (0..FOLDS).map(loss).sum()
    }
}
