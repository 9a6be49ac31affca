//! Scores for a value that many cells share. Those are ranked by their surroundings, so that a small
//! update moves a body's edge and leaves its middle alone.

use assimilo_model::{Domain, Result};
use assimilo_numeric::special::{normal_cdf, normal_quantile};
use assimilo_numeric::stencils::Stencils;
use ndarray::{Array2, Axis, s};

use super::Sampled;
use super::table::Table;
use crate::shared::monitor::Phase;
use crate::shared::pyramid::Pyramid;
use crate::shared::tiled::{BLOCK, Blocks, Tiled, tiles};

pub(super) fn are_in(table: &Table) -> bool {
    table.values.windows(2).any(|pair| pair[0] == pair[1])
}

/// A region's table, and a sample of its shared values with their surroundings, in order.
pub(super) struct Ranks<'a> {
    table: &'a Table,
    pairs: Vec<(f64, f32)>,
}

impl<'a> Ranks<'a> {
    pub fn new(table: &'a Table, sampled: &Sampled, around: &Array2<f32>) -> Self {
        let around = sampled.sites.iter().flat_map(|&site| around.row(site)).copied();
        let mut pairs = Vec::from_iter(sampled.values.iter().copied().zip(around));
        pairs.retain(|pair| matches!(table.scores(pair.0), (low, high) if low < high));
        pairs.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)));
        Self { table, pairs }
    }

    pub fn score(&self, value: f64, around: f32) -> f64 {
        let (low, high) = self.table.scores(value);
        if low >= high {
            return low;
        }
        let below = |around: f32| self.pairs.partition_point(|pair| *pair < (value, around)) as f64;
        let (first, last) = (below(f32::NEG_INFINITY), below(f32::INFINITY));
        let rank = 0.5 * (below(around) + below(around.next_up()));
        let share = (rank - first + 0.5) / (last - first + 1.0);
        normal_quantile(normal_cdf(low) + share * (normal_cdf(high) - normal_cdf(low)))
    }
}

/// Each site's local mean, over the three finest scales of its layer.
pub(super) fn surroundings(
    values: &Tiled<f64>,
    domain: &Domain,
    phase: &Phase,
) -> Result<Array2<f32>> {
    let (pyramid, mut tiers, mut source) = (Pyramid::of(domain, phase)?, Vec::new(), None);
    for (at, tier) in pyramid.tiers.iter().enumerate() {
        if tier.source == source && pyramid.columns != Some(at) && tiers.len() < 3 {
            tiers.push(&tier.weights);
            source = Some(at);
        }
    }
    let (mut around, mut fine) =
        (Array2::zeros(values.dim()), Array2::zeros((domain.len(), BLOCK)));
    for (block, mut out) in around.axis_chunks_iter_mut(Axis(1), BLOCK).enumerate() {
        let rows = fine.as_slice_mut().expect("rows are contiguous").as_chunks_mut().0;
        for sites in tiles(domain.len()) {
            values.read_block(sites.clone(), block, &mut rows[sites])?;
        }
        let means = smoothed(&fine, &tiers).slice_move(s![.., ..out.ncols()]);
        out.zip_mut_with(&means, |to, &mean| *to = (mean as f32).clamp(f32::MIN, f32::MAX));
        phase.advance(0)?;
    }
    Ok(around)
}

fn smoothed(fine: &Array2<f64>, tiers: &[&Stencils]) -> Array2<f64> {
    let Some((tier, coarser)) = tiers.split_first() else { return fine.clone() };
    let mut coarse = Array2::zeros((tier.rows(), fine.ncols()));
    let entries = || (0..tier.rows()).flat_map(|i| tier.row(i).map(move |(j, w)| (w, i, j)));
    entries().for_each(|(w, i, j)| coarse.row_mut(i).scaled_add(w, &fine.row(j)));
    let coarse = smoothed(&coarse, coarser) + &coarse;
    let (mut back, mut total) =
        (Array2::zeros(fine.dim()), Array2::<f64>::zeros((fine.nrows(), 1)));
    for (weight, i, j) in entries() {
        back.row_mut(j).scaled_add(0.5 * weight, &coarse.row(i));
        total[[j, 0]] += weight;
    }
    back / total
}
