//! The components after the first: each variable less a separable function of its parents.
//!
//! With an affine diagonal term the fit is the regression of eq. (A.9), and inverting the map moves
//! the variable by the change in that function. A member's residual under a fit that it took part
//! in is too small, and a filter that relies on it loses its spread and then the truth. So each
//! fold of the members is moved by a fit in which it has less weight, and needs no inflation.

use assimilo_numeric::simd::Registers;

use super::basis::Basis;
use super::by_fold::{self, Regressions};
use super::kernels::{Lanes, add_scaled};
use crate::shared::folds::FOLDS;

/// The prior precisions of the coefficients. They grow with the cube of a parent's rank, so that
/// remote parents cost little, and the nearest parent's linear term is free.
pub(super) const BUMP_PRECISION: f64 = 0.5;
const LINEAR_PRECISION: f64 = 1.5;

/// The factor on the bumps' widths, which is the paper's gamma.
const BREADTH: f64 = 2.0;

/// Held-out errors below this share of the variance count as none.
const NEGLIGIBLE: f64 = 1e-6;

/// One variable's basis functions at the members, which are in the order of their ids.
pub(super) struct Terms {
    basis: Basis,
    /// One function after another, with the standardised members first.
    before: Vec<Lanes>,
    /// What the update added to those, once the variable has moved.
    change: Vec<Lanes>,
    /// The entries that one function takes.
    length: usize,
    /// The sums of products with the terms of other variables, by their place in the map.
    products: Vec<(usize, Vec<Lanes>)>,
}

impl Terms {
    pub fn new(members: &[f64], bumps: usize) -> Self {
        let (basis, before) = Basis::fit(members, bumps, BREADTH);
        let (before, length) = (padded(before, members.len()), members.len().div_ceil(FOLDS));
        Self { basis, before, change: Vec::new(), length, products: Vec::new() }
    }

    fn len(&self) -> usize {
        self.before.len() / self.length
    }

    pub fn std(&self) -> f64 {
        self.basis.standard.std
    }

    pub fn move_to(&mut self, members: &[f64]) {
        self.change = padded(self.basis.at(members), members.len());
        add_scaled(self.change.as_flattened_mut(), -1.0, self.before.as_flattened());
    }
}

/// Rows of `n` values, each filled up with zeros to a whole number of lanes.
fn padded(rows: Vec<f64>, n: usize) -> Vec<Lanes> {
    if n.is_multiple_of(FOLDS) {
        return bytemuck::try_cast_vec(rows)
            .unwrap_or_else(|(_, rows)| rows.as_chunks().0.to_vec());
    }
    let length = n.div_ceil(FOLDS);
    let mut lanes = vec![[0.0; FOLDS]; rows.len() / n * length];
    for (to, from) in lanes.chunks_exact_mut(length).zip(rows.chunks_exact(n)) {
        to.as_flattened_mut()[..n].copy_from_slice(from);
    }
    lanes
}

/// The terms of a map's variables by their place in it, for as long as each is needed.
pub(super) struct Variables(pub Vec<Option<Terms>>);

impl Variables {
    pub fn get(&self, place: usize) -> &Terms {
        self.0[place].as_ref().expect("made before it is used")
    }

    /// How far the component at `place` moves each member, in its standard deviations. A fold
    /// loses the weight `left_out` in the fit that moves it.
    pub fn shift(&mut self, place: usize, parents: &[usize], left_out: f64) -> Vec<f64> {
        let gram = self.gram(place, parents);
        let fits = gram.fit(left_out);
        let mut coefficients = fits.coefficients(gram.size - 1).into_iter();
        let length = self.get(place).length;
        let mut shift = vec![[0.0; FOLDS]; length];
        for parent in parents.iter().map(|&parent| self.get(parent)) {
            let mut changes = parent.change.chunks_exact(length);
            for coefficient in coefficients.by_ref().take(gram.each) {
                changes
                    .next()
                    .inspect(|change| by_fold::add_scaled(&mut shift, coefficient, change));
            }
        }
        shift.into_flattened()
    }

    /// The share of a variable's variance that is left when each fold is predicted from the others:
    /// by the first parent, by the first two, and so on.
    pub fn held_out_shares(&mut self, place: usize, parents: &[usize]) -> Vec<f64> {
        let gram = self.gram(place, parents);
        let fits = gram.fit(1.0);
        (1..=parents.len())
            .map(|used| gram.share_left(&fits.coefficients(used * gram.each)))
            .collect()
    }

    fn gram(&mut self, place: usize, parents: &[usize]) -> Gram {
        let each = self.get(parents[0]).len();
        let size = parents.len() * each + 1;
        let mut sums = vec![[0.0; FOLDS]; size * size];
        for (a, &first) in parents.iter().chain([&place]).enumerate() {
            for (b, &second) in parents.iter().chain([&place]).enumerate().take(a + 1) {
                let (later, earlier) = (first.max(second), first.min(second));
                let stride = self.get(earlier).len();
                let steps = if first == later { (stride, 1) } else { (1, stride) };
                let products = self.products(later, earlier);
                for j in 0..each.min(size - b * each) {
                    let column =
                        sums[(b * each + j) * size..][a * each..size].iter_mut().take(each);
                    column
                        .enumerate()
                        .for_each(|(i, sum)| *sum = products[i * steps.0 + j * steps.1]);
                }
            }
        }
        Gram { sums, size, each }
    }

    /// Neighbouring components share most parents, so each pair's products are worked out once.
    fn products(&mut self, later: usize, earlier: usize) -> &[Lanes] {
        let known = self.get(later).products.iter().position(|pair| pair.0 == earlier);
        let at = known.unwrap_or_else(|| {
            let (a, b) = (self.get(later), self.get(earlier));
            let products = by_fold::products(&a.before, &b.before, a.length);
            let known = &mut self.0[later].as_mut().expect("just read").products;
            known.push((earlier, products));
            known.len() - 1
        });
        &self.get(later).products[at].1
    }
}

/// The same, for members that are not part of a map.
pub(super) fn held_out_shares(variable: &[f64], parents: &[Vec<f64>], bumps: usize) -> Vec<f64> {
    let terms = parents.iter().map(|parent| Terms::new(parent, bumps));
    let mut variables = Variables(terms.chain([Terms::new(variable, 0)]).map(Some).collect());
    variables.held_out_shares(parents.len(), &(0..parents.len()).collect::<Vec<_>>())
}

/// Each fold's sums of products of the parents' terms and, last, the variable.
struct Gram {
    /// The lower triangle, by columns.
    sums: Vec<Lanes>,
    size: usize,
    /// The terms of one parent.
    each: usize,
}

impl Gram {
    /// For each fold, the fit that leaves out this share of it. With nothing left out, the linear
    /// terms are not shrunk.
    fn fit(&self, left_out: f64) -> Regressions {
        let mut sums = self.sums.clone();
        let total = |at: usize| self.sums[at].iter().sum::<f64>();
        // The nearest parent alone gives a rough value of the residual's variance.
        let explained = total(self.size - 1).powi(2) / (total(0) * total(sums.len() - 1));
        let residual = (1.0 - explained).max(1e-3);
        for (j, column) in sums.chunks_exact_mut(self.size).enumerate() {
            for sums in &mut column[j..] {
                let total: f64 = sums.iter().sum();
                *sums = sums.map(|sum| total - left_out * sum);
            }
            let remoteness = ((1 + j / self.each) as f64).powi(3);
            let precision = match j % self.each {
                0 if left_out == 0.0 => 0.0,
                0 => LINEAR_PRECISION * (remoteness - 1.0),
                _ => BUMP_PRECISION * remoteness,
            };
            column[j] = column[j].map(|sum| sum + precision * residual);
        }
        Regressions::new(sums, self.size)
    }

    fn share_left(&self, coefficients: &[Lanes]) -> f64 {
        let whole = self.sums[self.sums.len() - 1];
        let (mut left, plus) = (whole, |sum, a, b| Registers::PORTABLE.plus(sum, a, b));
        for (j, column) in self.sums.chunks_exact(self.size).enumerate().take(coefficients.len()) {
            let later = column[j + 1..].iter().zip(&coefficients[j + 1..]);
            let cross =
                later.fold(column[self.size - 1].map(|x| -x), |sum, (&g, &b)| plus(sum, g, b));
            left = plus(
                left,
                coefficients[j],
                plus(cross.map(|x| 2.0 * x), column[j], coefficients[j]),
            );
        }
        let share = left.iter().sum::<f64>() / whole.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        share.max(0.0) + NEGLIGIBLE
    }
}
