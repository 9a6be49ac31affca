//! The functions of one variable that maps are made of: a linear term and Gaussian bumps.

use super::kernels::{bell, vectorised};
use crate::numeric::special::{mean_and_std, sum};

/// No bump is narrower than this many standard deviations, however many members coincide.
const LEAST_WIDTH: f64 = 0.05;

/// Where a bump stands, and its standard deviation.
#[derive(Clone, Copy, Debug)]
pub(super) struct Knot {
    pub centre: f64,
    pub width: f64,
}

/// Knots at equally spaced quantiles of standardised values, as in appendix A. A knot's width is
/// the distance between the quantiles half a step to either side, which exists for one knot too.
pub(super) fn knots(values: &[f64], count: usize) -> Vec<Knot> {
    if count == 0 {
        return Vec::new();
    }
    let steps = 2 * (count + 1);
    let ranks: Vec<_> = (1..steps).map(|step| step * values.len() / steps).collect();
    let mut keys: Vec<i32> = values.iter().map(|&x| ordered(x)).collect();
    select(&mut keys, 0, &ranks);
    let quantile = |step: usize| value_of(keys[ranks[step - 1]]);
    let knot = |j: usize| Knot {
        centre: quantile(2 * j),
        width: (quantile(2 * j + 1) - quantile(2 * j - 1)).max(LEAST_WIDTH),
    };
    (1..=count).map(knot).collect()
}

/// Knots need no more precision than this, and integers are quicker to select among.
const KEYS_PER_UNIT: f64 = (1 << 16) as f64;

fn ordered(x: f64) -> i32 {
    (x * KEYS_PER_UNIT) as i32
}

fn value_of(key: i32) -> f64 {
    f64::from(key) / KEYS_PER_UNIT
}

/// Puts the right key at each of the ascending ranks; `keys` starts at rank `first`.
fn select(keys: &mut [i32], first: usize, ranks: &[usize]) {
    let Some(&rank) = ranks.get(ranks.len() / 2) else { return };
    let (below, _, above) = keys.select_nth_unstable(rank - first);
    select(below, first, &ranks[..ranks.partition_point(|&other| other < rank)]);
    select(above, rank + 1, &ranks[ranks.partition_point(|&other| other <= rank)..]);
}

/// The affine change that gives a variable's members mean 0 and variance 1.
#[derive(Clone, Copy, Debug)]
pub(super) struct Standard {
    pub mean: f64,
    pub std: f64,
}

impl Standard {
    pub fn of(members: &[f64]) -> Self {
        let (mean, std) = mean_and_std(members);
        Self { mean, std }
    }

    /// Whether the members differ by more than round-off.
    pub fn has_spread(&self) -> bool {
        self.std.is_normal() && self.std > 4.0 * f64::EPSILON * self.mean.abs()
    }

    /// Zeros if there is no spread.
    pub fn apply(&self, values: &[f64]) -> Vec<f64> {
        let scale = if self.has_spread() { self.std.recip() } else { 0.0 };
        values.iter().map(|x| (x - self.mean) * scale).collect()
    }
}

/// The basis of eq. (A.4) for one variable, each function centred on the members.
pub(super) struct Basis {
    pub standard: Standard,
    knots: Vec<Knot>,
    bump_means: Vec<f64>,
}

impl Basis {
    /// The basis with this many bumps, and its functions at the members, one after another.
    pub fn fit(members: &[f64], bumps: usize) -> (Self, Vec<f64>) {
        let (n, standard) = (members.len(), Standard::of(members));
        let linear = standard.apply(members);
        let knots = knots(&linear, bumps);
        let mut basis = Self { standard, knots, bump_means: vec![0.0; bumps] };
        let mut terms = basis.with_bumps(linear);
        for (bump, mean) in terms[n..].chunks_exact_mut(n).zip(&mut basis.bump_means) {
            *mean = sum(bump, |x| x) / n as f64;
            bump.iter_mut().for_each(|x| *x -= *mean);
        }
        (basis, terms)
    }

    /// The functions at other values, one after another.
    pub fn at(&self, values: &[f64]) -> Vec<f64> {
        self.with_bumps(self.standard.apply(values))
    }

    fn with_bumps(&self, mut terms: Vec<f64>) -> Vec<f64> {
        let n = terms.len();
        terms.resize(n * (1 + self.knots.len()), 0.0);
        let (linear, bumps) = terms.split_at_mut(n);
        for ((bump, knot), &mean) in bumps.chunks_exact_mut(n).zip(&self.knots).zip(&self.bump_means)
        {
            let (centre, scale) = (knot.centre, knot.width.recip());
            vectorised(
                #[inline(always)]
                || {
                    for (out, z) in bump.iter_mut().zip(&*linear) {
                        *out = bell((z - centre) * scale) - mean;
                    }
                },
            );
        }
        terms
    }
}
