//! The hyper-parameters of eq. (29): given, or estimated by empirical Bayes.
//!
//! Every matrix here is the lower triangle, in rows, of a square over a site's neighbours and then
//! the site itself.

use std::collections::BTreeMap;

use assimilo_model::Result;
use assimilo_numeric::small::{dot, factorize};
use rayon::prelude::*;
use serde::Serialize;

use super::HyperPrior;
use super::state::{Part, State};
use crate::shared::monitor::Phase;

/// The most sites of one kind that are pooled, and the most that judge the weights.
const POOLED_SITES: usize = 8192;
const JUDGING_SITES: usize = 1024;

/// A pool also takes in those of this many commonest kinds whose slots include its own.
const COMMON_KINDS: usize = 32;

/// The least weight, in members, which keeps the prior proper with two members.
const LEAST_WEIGHT: f64 = 2.0;

/// Keeps the residual's variance positive under an improper prior.
const LEAST_RATE: f64 = 1e-10;

/// How many members the pooled regression counts for.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Weights {
    pub coefficients: f64,
    pub variance: f64,
}

/// One group's hyper-prior, as sums of products of imagined members.
pub(super) struct Hyper {
    /// Each site's entry in `products`.
    kinds: Vec<u32>,
    /// [[P, P zeta], [zeta^T P, zeta^T P zeta + 2 / beta]], where P = Sigma_eta^-1.
    products: Vec<Vec<f64>>,
    /// The precision of the intercept, over that of the residual.
    pub intercept: f64,
    /// Alpha-tilde of eq. (36).
    pub shape: f64,
    pub weights: Option<Weights>,
}

/// Sites of one region whose neighbours fill the same slots.
struct Kind {
    region: u32,
    slots: u128,
    sites: Vec<usize>,
}

impl Kind {
    fn size(&self) -> usize {
        self.slots.count_ones() as usize + 1
    }

    /// Where each of this kind's variables stands among those of `wider`, if all do.
    fn within(&self, wider: &Self) -> Option<Vec<usize>> {
        let slots = (0..u128::BITS).filter(|slot| self.slots >> slot & 1 == 1);
        let places = slots.map(|slot| (wider.slots & ((1 << slot) - 1)).count_ones() as usize);
        (self.region == wider.region && self.slots & !wider.slots == 0)
            .then(|| places.chain([wider.size() - 1]).collect())
    }
}

impl Hyper {
    pub fn new(state: &State, part: &Part, choice: HyperPrior, phase: &Phase) -> Result<Self> {
        let (kinds, kind_of) = kinds(state, part);
        let n = state.members.ncols() as f64;
        if let HyperPrior::Fixed { shape, rate, variance } = choice {
            let ridge = |kind: &Kind| {
                let mut products = diagonal(kind.size(), variance.recip());
                products[kind.size().pow(2) - 1] = 2.0 * rate.max(LEAST_RATE);
                products
            };
            let (products, intercept) = (kinds.iter().map(ridge).collect(), variance.recip());
            let shape = shape + n / 2.0;
            return Ok(Self { kinds: kind_of, products, intercept, shape, weights: None });
        }
        let pools = pool(state, &kinds, phase)?;
        let weights = weigh(state, part, &kind_of, &pools);
        let products = pools.iter().map(|pool| pool.products(weights)).collect();
        // The flat prior of the intercept costs one degree of freedom.
        let shape = (weights.variance + n - 1.0) / 2.0;
        Ok(Self { kinds: kind_of, products, intercept: 0.0, shape, weights: Some(weights) })
    }

    /// The imagined members' products at a site, numbered within its group.
    pub fn products(&self, site: usize) -> &[f64] {
        &self.products[self.kinds[site] as usize]
    }
}

/// Adds the members' sums of products at a site.
pub(super) fn add_products(state: &State, site: usize, products: &mut [f64]) {
    let (row, n) = (state.neighbourhoods.row(site), state.members.ncols());
    let members = state.members.as_slice().expect("rows are contiguous");
    let at = |site: u32| &members[site as usize * n..][..n];
    for (i, (out, &first)) in products.chunks_exact_mut(row.len()).zip(row).enumerate() {
        out.iter_mut()
            .zip(&row[..=i])
            .for_each(|(sum, &second)| *sum += dot(at(first), at(second)));
    }
}

fn diagonal(size: usize, value: f64) -> Vec<f64> {
    (0..size * size).map(|at| if at % (size + 1) == 0 { value } else { 0.0 }).collect()
}

fn kinds(state: &State, part: &Part) -> (Vec<Kind>, Vec<u32>) {
    let (mut kinds, mut numbers) = (Vec::new(), BTreeMap::new());
    let number = |(site, &region): (usize, &u32)| {
        let slots = state.neighbourhoods.slots[site];
        let number = *numbers.entry((region, slots)).or_insert_with(|| {
            kinds.push(Kind { region, slots, sites: Vec::new() });
            kinds.len() - 1
        });
        kinds[number].sites.push(site);
        number as u32
    };
    let kind_of = part.sites.clone().zip(&part.regions).map(number).collect();
    (kinds, kind_of)
}

/// The covariance of one kind of neighbourhood, averaged over the field.
struct Pool {
    size: usize,
    covariance: Vec<f64>,
    /// The variance of the site given its neighbours.
    residual: f64,
}

impl Pool {
    fn products(&self, weights: Weights) -> Vec<f64> {
        let mut products: Vec<_> =
            self.covariance.iter().map(|c| c * weights.coefficients).collect();
        products[self.size.pow(2) - 1] += (weights.variance - weights.coefficients) * self.residual;
        products
    }
}

fn pool(state: &State, kinds: &[Kind], phase: &Phase) -> Result<Vec<Pool>> {
    let freedom = state.members.ncols() as f64 - 1.0;
    let sum = |kind: &Kind| {
        let mut products = vec![0.0; kind.size().pow(2)];
        let sites = kind.sites.iter().step_by(kind.sites.len().div_ceil(POOLED_SITES));
        let count = sites.len() as f64;
        sites.for_each(|&site| add_products(state, site, &mut products));
        phase.advance(0).map(|()| (products, count * freedom))
    };
    let sums: Vec<_> = kinds.par_iter().map(sum).collect::<Result<_>>()?;
    let mut common: BTreeMap<u32, Vec<usize>> = BTreeMap::new();
    (0..kinds.len()).for_each(|at| common.entry(kinds[at].region).or_default().push(at));
    for common in common.values_mut() {
        common.sort_by_key(|&at| std::cmp::Reverse(kinds[at].sites.len()));
        common.truncate(COMMON_KINDS);
    }
    let pool = |(own, kind): (usize, &Kind)| {
        // One imagined member of independent values keeps the covariance positive definite.
        let size = kind.size();
        let (mut covariance, mut count) = (diagonal(size, 1.0), 1.0);
        for &other in common[&kind.region].iter().filter(|&&other| other != own).chain([&own]) {
            let Some(places) = kind.within(&kinds[other]) else { continue };
            let ((products, more), stride) = (&sums[other], kinds[other].size());
            for (i, j) in (0..size).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                covariance[i * size + j] += products[places[i] * stride + places[j]];
            }
            count += more;
        }
        covariance.iter_mut().for_each(|sum| *sum /= count);
        let mut factor = covariance.clone();
        let residual = if factorize(&mut factor, size) { factor[size * size - 1] } else { 0.0 };
        Pool { size, covariance, residual: residual * residual }
    };
    Ok(kinds.par_iter().enumerate().map(pool).collect())
}

/// The weights of greatest marginal likelihood, among powers of two.
fn weigh(state: &State, part: &Part, kind_of: &[u32], pools: &[Pool]) -> Weights {
    let freedom = state.members.ncols() as f64 - 1.0;
    // A site is part of the pool that it is judged against, so a small pool would flatter itself:
    // it counts for no more than its disjoint neighbourhoods hold. Without neighbours, every
    // site was scaled by its own spread, and there is nothing to pool.
    let widest = pools.iter().map(|pool| pool.size).max().unwrap_or(1);
    let disjoint = if widest > 1 { part.sites.len() / (4 * widest) } else { 0 };
    let most = (freedom * disjoint.min(256) as f64).max(LEAST_WEIGHT);
    let doubled = std::iter::successors(Some(LEAST_WEIGHT), |weight| Some(2.0 * weight));
    let candidates: Vec<f64> = doubled.take_while(|&weight| weight <= most).collect();

    let judges = part.sites.clone().zip(kind_of).step_by(part.sites.len() / JUDGING_SITES + 1);
    let judge = |(site, &kind): (usize, &u32)| {
        let pool = &pools[kind as usize];
        let mut products = vec![0.0; pool.size.pow(2)];
        add_products(state, site, &mut products);
        (pool, products)
    };
    let judges: Vec<_> = judges.map(judge).collect();
    let best_given = |&coefficients: &f64| {
        let (mut fit, mut squares) = (0.0, Vec::new());
        for (pool, observed) in &judges {
            let mut factor = pool.products(Weights { coefficients, variance: LEAST_WEIGHT });
            factor.iter_mut().zip(observed).for_each(|(sum, more)| *sum += more);
            if factorize(&mut factor, pool.size) {
                let pivot = |i: usize| factor[i * (pool.size + 1)];
                fit +=
                    (0..pool.size - 1).map(|i| (coefficients.sqrt() / pivot(i)).ln()).sum::<f64>();
                squares.push(pivot(pool.size - 1).powi(2) / pool.residual - LEAST_WEIGHT);
            }
        }
        let score = |&variance: &f64| {
            let (before, after) = (variance / 2.0, (variance + freedom) / 2.0);
            let constant = before * variance.ln() + libm::lgamma(after) - libm::lgamma(before);
            let terms = squares.iter().map(|square| constant - after * (variance + square).ln());
            (fit + terms.sum::<f64>(), Weights { coefficients, variance })
        };
        candidates.iter().map(score).collect::<Vec<_>>()
    };
    let scores: Vec<_> = candidates.par_iter().flat_map_iter(best_given).collect();
    scores.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).expect("there is a least weight").1
}
