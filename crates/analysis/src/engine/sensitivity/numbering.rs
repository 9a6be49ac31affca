//! The numbers of the features: all fields' sites first, then each field's tiers of averages.

use assimilo_model::{Sparse, sparse};

use crate::engine::sensitivity::operator::Operator;
use crate::shared::field::Sample;
use crate::shared::pyramid::{Pyramid, Tier};

/// One field's sites, or one tier of its averages.
pub(crate) struct Stretch<'a> {
    /// The number of the first feature.
    pub first: usize,
    pub len: usize,
    pub field: usize,
    /// What is averaged, and the stretch that it reads. A field's sites have its number.
    pub tier: Option<(&'a Tier, usize)>,
    /// Whether it is made of whole columns.
    pub columnar: bool,
}

pub(crate) struct Numbering<'a> {
    pub stretches: Vec<Stretch<'a>>,
    pub sites: usize,
}

impl<'a> Numbering<'a> {
    pub fn new(samples: &[Sample<f32>], pyramids: &'a [Pyramid]) -> Self {
        let (mut stretches, mut first) = (Vec::new(), 0);
        for (field, sample) in samples.iter().enumerate() {
            let len = sample.std.len();
            stretches.push(Stretch { first, len, field, tier: None, columnar: false });
            first += len;
        }
        let sites = first;
        for (field, pyramid) in pyramids.iter().enumerate() {
            let base = stretches.len();
            for (at, tier) in pyramid.tiers.iter().enumerate() {
                let source = tier.source.map_or(field, |source| base + source);
                let len = tier.weights.rows();
                let columnar = pyramid.columns == Some(at) || stretches[source].columnar;
                stretches.push(Stretch { first, len, field, tier: Some((tier, source)), columnar });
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

    /// Whether a stretch has the means of a field's columns, of which its other columnar ones are made.
    pub fn has_columns(&self, stretch: &Stretch) -> bool {
        stretch.columnar && stretch.tier.is_some_and(|(_, at)| !self.stretches[at].columnar)
    }

    /// The same for rows that read columnar features alone, with all fields' columns for its sites.
    pub fn operator_on_columns(&self, rows: &Sparse) -> Operator {
        let features = |of_columns: bool| {
            let own = self.stretches.iter().filter(|s| s.columnar);
            let own = own.filter(move |stretch| self.has_columns(stretch) == of_columns);
            own.flat_map(|stretch| stretch.first as u32..(stretch.first + stretch.len) as u32)
        };
        let kept = Vec::from_iter(features(true).chain(features(false)));
        let place = sparse::places(&kept, self.len());
        let rows = sparse::select(rows, &Vec::from_iter(0..rows.rows() as u32), &kept);
        Operator::new(features(true).count(), &rows, &|feature, out| {
            self.sources(kept[feature] as usize, out);
            out.iter_mut().for_each(|entry| entry.0 = place[entry.0] as usize);
        })
    }
}
