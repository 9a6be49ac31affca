//! Finds each response's few hundred most promising features, in one matrix product.
//!
//! Among a million features some correlate with anything by chance. A fold's candidates are
//! therefore chosen without its held-out members, or these would vouch for their own noise. Fan
//! and Lv (2008), "Sure independence screening for ultrahigh dimensional feature space".

use std::ops::Range;

use ndarray::{Array2, ArrayView2, Axis, s};

use super::features::Features;
use crate::analysis::monitor::Phase;
use crate::model::Result;
use crate::numeric::single::{self, LANES};
use crate::numeric::{dense, vectorized};

/// Features in one product.
const TILE: usize = 64;

/// A feature, and its squared correlation with the response, discounted for the number of its kind.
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
    folds: &'a [Range<usize>],
    /// For each feature and fold, 1 over its training members' sum of squares.
    inverse_norms: Vec<f32>,
}

/// The best candidates so far for one response and fold.
#[derive(Clone, Default)]
struct Shortlist(Vec<Candidate>);

impl Shortlist {
    /// Cuts the list to its `count` best, and returns the score that a newcomer must then beat.
    fn prune(&mut self, count: usize) -> Option<f32> {
        let better = |a: &Candidate, b: &Candidate| {
            b.score.total_cmp(&a.score).then(a.feature.cmp(&b.feature))
        };
        let cut =
            (self.0.len() > count).then(|| self.0.select_nth_unstable_by(count, better).1.score);
        self.0.truncate(count);
        cut
    }
}

impl<'a> Screen<'a> {
    pub fn new(features: &'a Features<'a>, folds: &'a [Range<usize>]) -> Self {
        let mut inverse_norms = Vec::with_capacity(features.len() * folds.len());
        for block in &features.blocks {
            vectorized!(for row in 0..block.anomalies.nrows() {
                push_inverse_norms(single::row(&block.anomalies, row), folds, &mut inverse_norms);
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
        let ((m, n), folds) = (responses.dim(), self.folds.len());
        let width = m.next_multiple_of(LANES);
        let mut by_member = Array2::zeros((n, width));
        by_member.slice_mut(s![.., ..m]).assign(&responses.t());
        let mut norms = Array2::zeros((folds, width));
        for (response, mut column) in responses.rows().into_iter().zip(norms.columns_mut()) {
            let mut inverse = Vec::new();
            push_inverse_norms(&response.to_vec(), self.folds, &mut inverse);
            column.assign(&ndarray::aview1(&inverse));
        }
        let bars =
            Array2::from_shape_fn((folds, width), |(_, r)| if r < m { least } else { f32::MAX });
        let mut pass =
            Pass { norms, bars, lists: vec![Shortlist::default(); folds * m], count, weight };
        let mut parts = vec![Array2::zeros((TILE, width)); folds];
        let mut totals = Array2::zeros((TILE, width));
        // Wide averages go first: they score well, which soon raises the bar for all the rest.
        for block in self.features.blocks.iter().rev() {
            // One in many must stand out more than one in few, as in the extended BIC.
            let discount =
                (block.anomalies.nrows() as f32).powf(1.0 / (n - self.folds[0].len()) as f32);
            for (at, tile) in block.anomalies.axis_chunks_iter(Axis(0), TILE).enumerate() {
                let (first, rows) = (block.first + at * TILE, tile.nrows());
                for (fold, part) in self.folds.iter().zip(&mut parts).filter(|(f, _)| !f.is_empty())
                {
                    let (x, y) =
                        (tile.slice(s![.., fold.clone()]), by_member.slice(s![fold.clone(), ..]));
                    dense::multiply_into(part.slice_mut(s![..rows, ..]), x, y);
                }
                if self.folds[0].is_empty() {
                    dense::multiply_into(totals.slice_mut(s![..rows, ..]), tile, by_member.view());
                } else {
                    let totals = totals.as_slice_mut().expect("rows");
                    totals.fill(0.0);
                    vectorized!(for part in &parts {
                        single::add_scaled(totals, 1.0, part.as_slice().expect("rows"));
                    });
                }
                let norms = &self.inverse_norms[first * folds..][..rows * folds];
                for (fold, part) in parts.iter().enumerate() {
                    let norms = norms[fold..].iter().step_by(folds).copied();
                    vectorized!(pass.offer(fold, first, norms, discount, &totals, part));
                }
                if at % 256 == 0 {
                    phase.advance(0)?;
                }
            }
        }
        let finish = |list: &mut Shortlist| {
            list.prune(count);
            list.0.sort_unstable_by_key(|candidate| candidate.feature);
            std::mem::take(&mut list.0)
        };
        Ok(pass
            .lists
            .chunks_mut(folds)
            .map(|lists| lists.iter_mut().map(finish).collect())
            .collect())
    }
}

struct Pass<'a> {
    /// For each fold and response, 1 over the training members' sum of squares.
    norms: Array2<f32>,
    /// For each fold and response, the score to beat.
    bars: Array2<f32>,
    lists: Vec<Shortlist>,
    count: usize,
    weight: Option<Weight<'a>>,
}

impl Pass<'_> {
    /// Scores a tile of features from their products over all members and over the held-out ones.
    #[inline(always)]
    fn offer(
        &mut self,
        fold: usize,
        first: usize,
        feature_norms: impl Iterator<Item = f32>,
        discount: f32,
        totals: &Array2<f32>,
        held_out: &Array2<f32>,
    ) {
        let (folds, width) = self.norms.dim();
        let norms = single::row(&self.norms, fold);
        let bars = self.bars.row_mut(fold).into_slice().expect("rows");
        let rows = (totals.as_slice().expect("rows").chunks_exact(width))
            .zip(held_out.as_slice().expect("rows").chunks_exact(width));
        for ((feature, norm), (total, held_out)) in (first..).zip(feature_norms).zip(rows) {
            let (scale, offset) = (norm * discount, 1.0 - discount);
            for at in (0..width).step_by(LANES) {
                let (totals, helds) = (&total[at..at + LANES], &held_out[at..at + LANES]);
                let (lane_norms, lane_bars) = (&norms[at..at + LANES], &bars[at..at + LANES]);
                let (mut scores, mut beaten) = ([0.0; LANES], [0_u32; LANES]);
                for lane in 0..LANES {
                    let product = totals[lane] - helds[lane];
                    scores[lane] = product * product * lane_norms[lane] * scale + offset;
                    beaten[lane] = if scores[lane] > lane_bars[lane] { u32::MAX } else { 0 };
                }
                if beaten == [0; LANES] {
                    continue;
                }
                for (response, mut score) in (at..).zip(scores) {
                    if score <= bars[response] {
                        continue;
                    }
                    if let Some(weight) = self.weight {
                        score = (score - offset) * weight(response, feature) + offset;
                        if score <= bars[response].max(offset) {
                            continue;
                        }
                    }
                    let list = &mut self.lists[response * folds + fold];
                    list.0.push(Candidate { feature: feature as u32, score });
                    if list.0.len() >= 2 * self.count {
                        bars[response] = list.prune(self.count).unwrap_or(bars[response]);
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn push_inverse_norms(row: &[f32], folds: &[Range<usize>], out: &mut Vec<f32>) {
    let total = single::dot(row, row);
    for fold in folds {
        let training = total - single::dot(&row[fold.clone()], &row[fold.clone()]);
        out.push(if training > 1e-5 * total { training.recip() } else { 0.0 });
    }
}
