//! Finds each response's few hundred most promising features, in one matrix product.
//!
//! Among a million features some correlate with anything by chance. A fold's candidates are
//! therefore chosen without its held-out members, or these would vouch for their own noise. Fan
//! and Lv (2008), "Sure independence screening for ultrahigh dimensional feature space".

use std::ops::Range;

use assimilo_model::Result;
use assimilo_numeric::lanes::Lanes;
use assimilo_numeric::simd::{Registers, prefetch, widest};
use assimilo_numeric::strip::{self, COLUMNS, Row};
use assimilo_numeric::{single, vectorized};
use ndarray::{ArrayView2, Axis};
use rayon::prelude::*;

use super::features::Features;
use crate::shared::monitor::Phase;

/// Features in one product. With a strip and their products they fit the first-level cache.
const TILE: usize = 2 * strip::ROWS;

/// A feature and its promise, of at most 1. From a [`Screen`], that is its squared correlation with
/// the response, discounted for the number of its kind.
#[derive(Clone, Copy, Debug)]
pub(super) struct Candidate {
    pub feature: u32,
    pub score: f32,
}

/// A factor of at most 1 on a response's score for a feature.
pub(super) type Weight<'a> = &'a (dyn Fn(usize, usize) -> f32 + Sync);

pub(super) struct Screen<'a> {
    features: &'a Features<'a>,
    /// The members that each fold holds out.
    pub folds: Vec<Range<usize>>,
    /// For each feature and fold, 1 over its training members' sum of squares.
    inverse_norms: Vec<f32>,
}

/// The best candidates so far for one response and fold.
struct Shortlist {
    best: Vec<Candidate>,
    /// The score that a newcomer must beat.
    bar: f32,
    /// 1 over the response's sum of squares among the training members.
    norm: f32,
}

impl Shortlist {
    /// Cuts the list to its `count` best, and raises the bar.
    fn prune(&mut self, count: usize) {
        let better = |a: &Candidate, b: &Candidate| {
            b.score.total_cmp(&a.score).then(a.feature.cmp(&b.feature))
        };
        if self.best.len() > count {
            self.bar = self.best.select_nth_unstable_by(count, better).1.score;
            self.best.truncate(count);
        }
    }

    /// The bar as a sum of squares to explain, which takes fewer steps to test than a score.
    fn hurdle(&self, rules: &Rules) -> f32 {
        let share = 1.0 - (1.0 - self.bar) / rules.discount;
        if self.norm > 0.0 { share / self.norm } else { f32::INFINITY }
    }
}

impl<'a> Screen<'a> {
    pub fn new(features: &'a Features<'a>, folds: Vec<Range<usize>>) -> Self {
        const ROWS: usize = 1024;
        let mut inverse_norms = vec![0.0; features.len() * folds.len()];
        for block in &features.blocks {
            let (values, n) = (block.anomalies.as_slice().expect("rows"), block.anomalies.ncols());
            let norms =
                inverse_norms[block.first * folds.len()..].par_chunks_mut(ROWS * folds.len());
            values.par_chunks(ROWS * n).zip(norms).for_each(|(rows, norms)| {
                vectorized!(for (row, norms) in rows.chunks(n).zip(norms.chunks_mut(folds.len())) {
                    find_inverse_norms(row, &folds, norms);
                })
            });
        }
        Self { features, folds, inverse_norms }
    }

    /// For each response and then each fold, the `count` best features with a score above `least`.
    pub fn run(
        &self,
        responses: ArrayView2<f32>,
        (count, least): (usize, f32),
        weight: Option<Weight>,
        phase: &Phase,
    ) -> Result<Vec<Vec<Vec<Candidate>>>> {
        let (n, folds) = (responses.ncols(), self.folds.len());
        let strips = responses.axis_chunks_iter(Axis(0), COLUMNS).enumerate();
        let mut strips: Vec<_> = strips
            .map(|(at, responses)| Strip::new(at * COLUMNS, responses, &self.folds, least))
            .collect();
        let mut parts = vec![[Row::default(); TILE]; folds];
        // Wide averages go first: they score well, which soon raises the bar for all the rest.
        for block in self.features.blocks.iter().rev() {
            // One in many must stand out more than one in few, as in the extended BIC.
            let discount =
                (block.anomalies.nrows() as f32).powf(1.0 / (n - self.folds[0].len()) as f32);
            let rules = Rules { discount, count, weight };
            strips.iter_mut().for_each(|strip| strip.set_hurdles(&rules));
            let values = block.anomalies.as_slice().expect("rows");
            let share = (TILE * n).div_ceil(strips.len() * folds);
            for (at, tile) in values.chunks(TILE * n).enumerate() {
                let (first, rows) = (block.first + at * TILE, tile.len() / n);
                let norms = &self.inverse_norms[first * folds..][..rows * folds];
                // The products read a tile in an order that the processor does not foresee.
                let mut next = values[(at * TILE + rows) * n..].chunks(share);
                for strip in &mut strips {
                    for (fold, part) in self.folds.iter().zip(&mut parts) {
                        next.next().unwrap_or(&[]).iter().step_by(16).for_each(|x| prefetch(x));
                        let members = if folds == 1 { 0..n } else { fold.clone() };
                        strip::products(tile, &strip.by_member, members, &mut part[..rows]);
                    }
                    widest!(|registers| strip.offer(registers, (first, norms), &parts, &rules));
                }
                if at % 1024 == 0 {
                    phase.advance(0)?;
                }
            }
        }
        let finish = |list: &mut Shortlist| {
            list.prune(count);
            list.best.sort_unstable_by_key(|candidate| candidate.feature);
            std::mem::take(&mut list.best)
        };
        let lists = strips.iter_mut().flat_map(|strip| strip.lists.chunks_mut(folds));
        Ok(lists.map(|lists| lists.iter_mut().map(finish).collect()).collect())
    }
}

/// How one block's features are scored, and how many are kept.
struct Rules<'a> {
    discount: f32,
    count: usize,
    weight: Option<Weight<'a>>,
}

/// The responses that share a few vectors, and their search so far.
struct Strip {
    /// The number of the first response.
    first: usize,
    by_member: Vec<Row>,
    /// For each response and then each fold.
    lists: Vec<Shortlist>,
    /// For each fold, the lists' [`Shortlist::hurdle`].
    hurdles: Vec<Row>,
}

impl Strip {
    fn new(first: usize, responses: ArrayView2<f32>, folds: &[Range<usize>], least: f32) -> Self {
        let (mut lists, mut norms) = (Vec::new(), vec![0.0; folds.len()]);
        for response in responses.rows() {
            find_inverse_norms(&response.to_vec(), folds, &mut norms);
            lists.extend(norms.iter().map(|&norm| Shortlist {
                best: Vec::new(),
                bar: least,
                norm,
            }));
        }
        let padded = |y: ndarray::ArrayView1<f32>| {
            Lanes(std::array::from_fn(|lane| y.get(lane).copied().unwrap_or(0.0)))
        };
        let by_member = responses.columns().into_iter().map(padded).collect();
        Self { first, by_member, lists, hurdles: vec![Lanes([f32::INFINITY; _]); folds.len()] }
    }

    fn set_hurdles(&mut self, rules: &Rules) {
        for (lane, lists) in self.lists.chunks(self.hurdles.len()).enumerate() {
            for (hurdles, list) in self.hurdles.iter_mut().zip(lists) {
                hurdles.0[lane] = list.hurdle(rules);
            }
        }
    }

    /// Scores a tile, given its first feature, its inverse norms in each fold, and its products
    /// over each fold's held-out members, or with a single fold over all.
    #[inline(always)]
    fn offer(
        &mut self,
        registers: Registers,
        (first, norms): (usize, &[f32]),
        parts: &[[Row; TILE]],
        rules: &Rules,
    ) {
        for (row, norms) in norms.chunks_exact(parts.len()).enumerate() {
            let mut total = Row::default();
            for part in parts {
                total.add_scaled(1.0, &part[row]);
            }
            // Nearly every feature fails everywhere, so first look for any negative margin.
            let mut signs = [0; COLUMNS];
            for ((part, &norm), hurdles) in parts.iter().zip(norms).zip(&self.hurdles) {
                let products = training(total, &part[row], parts.len());
                for (lane, sign) in signs.iter_mut().enumerate() {
                    *sign |= margin(registers, products.0[lane], norm, hurdles.0[lane]);
                }
            }
            if f32::from_bits(signs.iter().fold(0, |all, sign| all | sign)).is_sign_positive() {
                continue;
            }
            for (fold, (part, &norm)) in parts.iter().zip(norms).enumerate() {
                let (products, mut beaten) = (training(total, &part[row], parts.len()), 0_u32);
                for lane in 0..COLUMNS {
                    let hurdle = self.hurdles[fold].0[lane];
                    beaten |= margin(registers, products.0[lane], norm, hurdle) >> 31 << lane;
                }
                while beaten != 0 {
                    let lane = beaten.trailing_zeros() as usize;
                    self.enter((lane, fold), first + row, products.0[lane].powi(2) * norm, rules);
                    beaten &= beaten - 1;
                }
            }
        }
    }

    /// Puts a feature on a list, given the sum of squares that it explains.
    #[inline(never)]
    fn enter(&mut self, (lane, fold): (usize, usize), feature: usize, squares: f32, rules: &Rules) {
        let list = &mut self.lists[lane * self.hurdles.len() + fold];
        let weight = rules.weight.map_or(1.0, |weight| weight(self.first + lane, feature));
        let score = 1.0 - rules.discount * (1.0 - weight * squares * list.norm);
        if weight > 0.0 && score > list.bar {
            list.best.push(Candidate { feature: feature as u32, score });
            if list.best.len() >= 2 * rules.count {
                list.prune(rules.count);
                self.hurdles[fold].0[lane] = list.hurdle(rules);
            }
        }
    }
}

/// The bits of how far a feature stays below a hurdle; the sign is set if it clears it.
#[inline(always)]
fn margin(registers: Registers, product: f32, norm: f32, hurdle: f32) -> u32 {
    registers.mul_add(product * product, -norm, hurdle).to_bits()
}

/// The products over a fold's training members.
#[inline(always)]
fn training(mut total: Row, held_out: &Row, folds: usize) -> Row {
    if folds > 1 {
        total.add_scaled(-1.0, held_out);
    }
    total
}

#[inline(always)]
fn find_inverse_norms(row: &[f32], folds: &[Range<usize>], out: &mut [f32]) {
    let total = single::dot(row, row);
    for (fold, out) in folds.iter().zip(out) {
        let training = total - single::dot(&row[fold.clone()], &row[fold.clone()]);
        *out = if training > 1e-5 * total { training.recip() } else { 0.0 };
    }
}
