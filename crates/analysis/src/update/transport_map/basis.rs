//! The functions of one variable that maps are made of: a linear term and Gaussian bumps.

use assimilo_numeric::special::{mean_and_std, sum};
use assimilo_numeric::vectorized;

use super::kernels::bell;

/// No bump is narrower than this many standard deviations, however many members coincide.
const LEAST_WIDTH: f64 = 0.05;

/// Quantiles are read from a histogram, which is much quicker than selecting them. Its bins are
/// narrower than any bump, and span this many standard deviations to either side.
const SPAN: f64 = 3.99;
const BINS_PER_UNIT: f64 = 32.0;
const BINS: usize = 256;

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
    let mut histogram = [0_u32; BINS];
    for z in values {
        histogram[(((z + SPAN) * BINS_PER_UNIT) as usize).min(BINS - 1)] += 1;
    }
    let (steps, mut bin, mut below) = (2 * (count + 1), 0, 0.0);
    let next_quantile = |step: usize| {
        let rank = (step * values.len()) as f64 / steps as f64;
        while below + f64::from(histogram[bin]) < rank {
            (below, bin) = (below + f64::from(histogram[bin]), bin + 1);
        }
        (bin as f64 + (rank - below) / f64::from(histogram[bin])) / BINS_PER_UNIT - SPAN
    };
    let quantiles: Vec<_> = (1..steps).map(next_quantile).collect();
    let quantile = |step: usize| quantiles[step - 1];
    let knot = |j: usize| Knot {
        centre: quantile(2 * j),
        width: (quantile(2 * j + 1) - quantile(2 * j - 1)).max(LEAST_WIDTH),
    };
    (1..=count).map(knot).collect()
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
    /// The basis with this many bumps, whose widths are `breadth` times their knots', and
    /// its functions at the members, one after another.
    pub fn fit(members: &[f64], bumps: usize, breadth: f64) -> (Self, Vec<f64>) {
        let (n, standard) = (members.len(), Standard::of(members));
        let linear = standard.apply(members);
        let mut knots = knots(&linear, bumps);
        knots.iter_mut().for_each(|knot| knot.width *= breadth);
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
        for ((bump, knot), &mean) in
            bumps.chunks_exact_mut(n).zip(&self.knots).zip(&self.bump_means)
        {
            let (centre, scale) = (knot.centre, knot.width.recip());
            vectorized!(for (out, z) in bump.iter_mut().zip(&*linear) {
                *out = bell((z - centre) * scale) - mean;
            });
        }
        terms
    }
}
