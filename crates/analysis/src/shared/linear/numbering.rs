//! The numbers of the features: all fields' sites first, then each field's tiers of averages.

use assimilo_model::Sparse;

use super::operator::Operator;
use super::pyramid::{Pyramid, Tier};
use crate::shared::field::Sample;

/// One field's sites, or one tier of its averages.
pub(super) struct Stretch<'a> {
    /// The number of the first feature.
    pub first: usize,
    pub len: usize,
    pub field: usize,
    /// What is averaged, and the stretch that it reads. A field's sites have its number.
    pub tier: Option<(&'a Tier, usize)>,
}

pub(super) struct Numbering<'a> {
    pub stretches: Vec<Stretch<'a>>,
    pub sites: usize,
}

impl<'a> Numbering<'a> {
    pub fn new(samples: &[Sample<f32>], pyramids: &'a [Pyramid]) -> Self {
        let (mut stretches, mut first) = (Vec::new(), 0);
        for (field, sample) in samples.iter().enumerate() {
            stretches.push(Stretch { first, len: sample.std.len(), field, tier: None });
            first += sample.std.len();
        }
        let sites = first;
        for (field, pyramid) in pyramids.iter().enumerate() {
            let base = stretches.len();
            for tier in &pyramid.tiers {
                let source = tier.source.map_or(field, |source| base + source);
                let len = tier.weights.rows();
                stretches.push(Stretch { first, len, field, tier: Some((tier, source)) });
                first += len;
            }
        }
        Self { stretches, sites }
    }

    pub fn len(&self) -> usize {
        self.stretches.last().map_or(0, |last| last.first + last.len)
    }

    /// A feature's stretch, and its row there.
    pub fn locate(&self, feature: usize) -> (usize, usize) {
        let at = self.stretches.partition_point(|stretch| stretch.first <= feature) - 1;
        (at, feature - self.stretches[at].first)
    }

    /// Appends the features that an average reads, with their weights.
    pub fn sources(&self, feature: usize, out: &mut Vec<(usize, f64)>) {
        let (at, row) = self.locate(feature);
        if let Some((tier, source)) = self.stretches[at].tier {
            let first = self.stretches[source].first;
            out.extend(tier.weights.row(row).map(|(at, weight)| (first + at, weight)));
        }
    }

    /// The operator with these rows, which have a column for every feature.
    pub fn operator(&self, rows: &Sparse) -> Operator {
        Operator::new(self.sites, rows, &|feature, out| self.sources(feature, out))
    }
}
