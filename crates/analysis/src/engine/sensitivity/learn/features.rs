//! What a response may be regressed on: every site, and every local average.

use std::borrow::Cow;

use assimilo_model::{Points, Result};
use assimilo_numeric::dense::Real;
use assimilo_numeric::{single, vectorized};
use ndarray::Array2;
use rayon::prelude::*;

use crate::engine::sensitivity::numbering::{Numbering, Stretch};
use crate::shared::field::Sample;
use crate::shared::monitor::Phase;
use crate::shared::pyramid::{Pyramid, Tier};

/// Each block is a stretch of the [`Numbering`], or what was [taken](Self::among) of one.
pub(crate) struct Features<'a> {
    pub(super) blocks: Vec<Block<'a>>,
    /// Each field's places, where they are asked for and it has any.
    points: Vec<Option<Points>>,
    is_whole: bool,
}

/// One field's sites, or one tier of its averages.
pub(super) struct Block<'a> {
    /// The number of the first feature.
    pub first: usize,
    /// Standardised as in [`Sample`], or zero.
    pub anomalies: Cow<'a, Array2<f32>>,
    std: Cow<'a, [f64]>,
    field: usize,
    /// What is averaged, and the block that it reads.
    tier: Option<(&'a Tier, usize)>,
}

impl<'a> Features<'a> {
    pub fn new(
        samples: &'a [Sample<f32>],
        pyramids: &'a [Pyramid],
        with_places: bool,
        phase: &Phase,
    ) -> Result<Self> {
        let (numbering, mut blocks) = (Numbering::new(samples, pyramids), Vec::<Block>::new());
        for &Stretch { first, field, tier, .. } in &numbering.stretches {
            let (anomalies, std) = match tier {
                None => (Cow::Borrowed(&samples[field].anomalies), Cow::from(&samples[field].std)),
                Some((tier, source)) => {
                    let (anomalies, std) = average(tier, &blocks[source]);
                    (Cow::Owned(anomalies), Cow::from(std))
                }
            };
            blocks.push(Block { first, anomalies, std, field, tier });
            phase.advance(0)?;
        }
        let points = samples.iter().map(|s| with_places.then(|| s.domain.points()).flatten());
        Ok(Self { blocks, points: points.collect(), is_whole: true })
    }

    /// Some of the features, which ascend, numbered anew and with their members in this order.
    pub fn among(&self, features: &[usize], members: &[usize]) -> Features<'static> {
        let (mut blocks, mut first) = (Vec::new(), 0);
        for same in features.chunk_by(|&a, &b| self.locate(a).0.first == self.locate(b).0.first) {
            let mut values = Vec::with_capacity(same.len() * members.len());
            for row in same.iter().map(|&feature| self.anomalies(feature)) {
                values.extend(members.iter().map(|&member| row[member]));
            }
            let anomalies = Array2::from_shape_vec((same.len(), members.len()), values);
            let (anomalies, field) = (Cow::Owned(anomalies.expect("whole rows")), 0);
            let std = same.iter().map(|&feature| self.std(feature)).collect();
            blocks.push(Block { first, anomalies, std, field, tier: None });
            first += same.len();
        }
        Features { blocks, points: vec![None], is_whole: false }
    }

    /// Whether these are all features, and not a few that were chosen for a series.
    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    pub fn len(&self) -> usize {
        self.blocks.last().map_or(0, |last| last.first + last.std.len())
    }

    fn locate(&self, feature: usize) -> (&Block<'a>, usize) {
        let block = &self.blocks[self.blocks.partition_point(|block| block.first <= feature) - 1];
        (block, feature - block.first)
    }

    pub fn anomalies(&self, feature: usize) -> &[f32] {
        let (block, row) = self.locate(feature);
        single::row(&block.anomalies, row)
    }

    pub fn std(&self, feature: usize) -> f64 {
        let (block, row) = self.locate(feature);
        block.std[row]
    }

    /// Appends the features that an average reads, with their weights.
    pub fn sources(&self, feature: usize, out: &mut Vec<(usize, f64)>) {
        let (block, row) = self.locate(feature);
        if let Some((tier, source)) = block.tier {
            out.extend(tier.weights.row(row).map(|(at, w)| (self.blocks[source].first + at, w)));
        }
    }

    pub(super) fn has_places(&self, block: &Block) -> bool {
        self.points[block.field].is_some()
    }

    /// From a feature's middle to a place; 0 where the field has no places.
    pub fn distance(&self, feature: usize, place: ndarray::ArrayView1<f64>) -> f64 {
        let (mut block, mut row) = self.locate(feature);
        while let Some((tier, source)) = block.tier {
            (block, row) = (&self.blocks[source], tier.centre(row));
        }
        self.points[block.field].as_ref().map_or(0.0, |points| points.distance_to(row, place))
    }
}

/// A tier's anomalies and standard deviations. The field's own values are averaged, not the
/// standardised ones, since it is on them that responses depend.
fn average(tier: &Tier, source: &Block) -> (Array2<f32>, Vec<f64>) {
    let n = source.anomalies.ncols();
    let (shape, zeros) = ((tier.weights.rows(), n), f32::zeros(tier.weights.rows() * n));
    let mut anomalies = Array2::from_shape_vec(shape, zeros).expect("whole rows");
    let rows = anomalies.as_slice_mut().expect("rows").par_chunks_mut(n).enumerate();
    let std = rows.with_min_len(256).map(|(row, out)| {
        let entries = tier.weights.row(row).map(|(at, w)| (at, w * source.std[at]));
        let unit: f64 = entries.clone().map(|entry| entry.1).sum();
        if unit == 0.0 {
            return 0.0;
        }
        vectorized!({
            for (at, weight) in entries {
                single::add_scaled(out, (weight / unit) as f32, single::row(&source.anomalies, at));
            }
            let std = (single::dot(out, out) / (n - 1) as f32).sqrt();
            // What is left after the sources cancel is round-off.
            let (std, scale) = if std > 1e-4 { (std, std.recip()) } else { (0.0, 0.0) };
            out.iter_mut().for_each(|x| *x *= scale);
            f64::from(std) * unit
        })
    });
    let std = std.collect();
    (anomalies, std)
}
