//! Windows of features around a place, at every scale.
//!
//! A window follows the pyramid and needs no length: the *narrow* one of a tier has the averages
//! that touch the place, and the *wide* one those that share a coarser average with them.

use assimilo_numeric::stencils::Stencils;
use rayon::prelude::*;

use ndarray::ArrayView2;

use super::scalars;
use crate::engine::sensitivity::numbering::{Numbering, Stretch};
use crate::shared::field::Sample;
use crate::shared::pyramid::Pyramid;

/// A window keeps no more than this many features, the heaviest.
const WIDEST: usize = 256;

/// A feature that reads more sites than this stands for its middle alone.
const MOST_SITES: usize = 512;

/// A feature with less than this share of its window's largest weight is left out.
const FAINT: f64 = 0.02;

/// A tier with no more averages than this is offered whole, to every series.
const COARSE: usize = 100;

/// The wide windows of other places end at this level, above which the series' own cover them.
const LEVELS_OF_OTHERS: usize = 2;

/// Weighted rows of one stretch, in ascending order.
pub(crate) type Weighted = Vec<(usize, f64)>;

/// Whose surroundings a window covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Around {
    Own,
    /// The nearest other places, which compete for the same fluid.
    Near,
    Far,
    Everywhere,
    /// One parameter that has no place.
    Scalar(usize),
    /// What a search picked out.
    Found,
}

/// The windows of one kind play the same part for every series, and so share a prior weight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Kind {
    pub around: Around,
    pub stretch: usize,
    pub wide: bool,
    /// Whether it averages the squared contrasts between layers, in place of the values.
    pub layered: bool,
}

#[derive(Clone)]
pub(crate) struct Window {
    pub kind: Kind,
    /// Features, and the prior variances of their coefficients up to a factor.
    pub features: Weighted,
}

/// What the windows need to know of a stretch.
#[derive(Default)]
struct Scale {
    /// For each row of the source, the averages that read it.
    readers: Option<Stencils>,
    /// The next coarser stretch.
    coarser: Option<usize>,
    /// Its level, if it is on the field's map: of whole columns where there are layers.
    map_level: Option<usize>,
}

pub(crate) struct Atlas<'a> {
    pub numbering: &'a Numbering<'a>,
    scales: Vec<Scale>,
    layering: bool,
}

impl<'a> Atlas<'a> {
    pub fn new(numbering: &'a Numbering<'a>, pyramids: &[Pyramid], layering: bool) -> Self {
        let stretches = &numbering.stretches;
        let readers = stretches.par_iter().map(|stretch| Scale {
            readers: stretch.tier.map(|(tier, _)| tier.weights.transposed(tier.sources)),
            ..Scale::default()
        });
        let mut scales: Vec<Scale> = readers.collect();
        for (at, stretch) in stretches.iter().enumerate() {
            let pyramid = &pyramids[stretch.field];
            let Some((_, source)) = stretch.tier else {
                let is_map = pyramid.columns.is_none() && !pyramid.tiers.is_empty();
                scales[at].map_level = is_map.then_some(0);
                continue;
            };
            if numbering.has_columns(stretch) {
                scales[at].map_level = Some(0);
            } else {
                scales[source].coarser = Some(at);
                scales[at].map_level = scales[source].map_level.map(|level| level + 1);
            }
        }
        Self { numbering, scales, layering }
    }

    /// Whether a field has averages, and so places.
    pub fn has_places(&self, field: usize) -> bool {
        let mut stretches = self.numbering.stretches.iter();
        stretches.any(|stretch| stretch.field == field && stretch.tier.is_some())
    }

    /// The sites in the same column as this one, or else it alone.
    pub fn column(&self, field: usize, site: usize) -> Weighted {
        let whole = self.numbering.stretches.iter().zip(&self.scales).find_map(|(own, scale)| {
            let (tier, _) = own.tier.filter(|_| own.field == field && own.columnar)?;
            let (column, _) = scale.readers.as_ref()?.row(site).next()?;
            Some(tier.weights.row(column).collect())
        });
        whole.unwrap_or_else(|| vec![(site, 1.0)])
    }

    /// A feature's field, and the sites that it reads; if they are many, the site or the column in
    /// its middle.
    pub fn middle(&self, feature: usize) -> (usize, Weighted) {
        let (mut at, mut row) = self.numbering.locate(feature);
        let Stretch { field, columnar, .. } = self.numbering.stretches[at];
        let mut read = vec![(row, 1.0)];
        while let Some((tier, source)) = self.numbering.stretches[at].tier {
            (at, row, read) = (source, tier.centre(row), spread(&tier.weights, &read));
            if read.len() > MOST_SITES {
                read.clear();
            }
        }
        match (read.is_empty(), columnar) {
            (false, _) => (field, read),
            (true, true) => (field, self.column(field, row)),
            (true, false) => (field, vec![(row, 1.0)]),
        }
    }

    /// Appends the windows around these sites of a field.
    pub fn windows(&self, field: usize, sites: &Weighted, around: Around, out: &mut Vec<Window>) {
        let stretches = &self.numbering.stretches;
        let mut narrow: Vec<Weighted> = vec![Vec::new(); stretches.len()];
        narrow[field] = sites.clone();
        let own = || (0..stretches.len()).filter(|&at| stretches[at].field == field);
        for at in own() {
            if let (Some((_, source)), Some(readers)) =
                (stretches[at].tier, &self.scales[at].readers)
            {
                narrow[at] = spread(readers, &narrow[source]);
            }
        }
        for at in own() {
            let level = self.scales[at].map_level;
            let (with_narrow, with_wide) = match around {
                Around::Own => (true, true),
                Around::Near => (level == Some(0), level.is_some_and(|l| l <= LEVELS_OF_OTHERS)),
                _ => (level == Some(0), level == Some(1)),
            };
            let kind = Kind { around, stretch: at, wide: false, layered: false };
            if with_narrow {
                self.offer(kind, narrow[at].clone(), out);
            }
            if let Some(coarser) = self.scales[at].coarser.filter(|_| with_wide)
                && let Some((tier, _)) = stretches[coarser].tier
            {
                let wide = spread(&tier.weights, &narrow[coarser]);
                self.offer(Kind { wide: true, ..kind }, wide, out);
            }
        }
    }

    /// Whether any of the `found` features lies at the place that these windows are around; `None`
    /// if none of them has a place.
    pub fn agree(&self, windows: &[Window], found: &Weighted) -> Option<bool> {
        let stretches = &self.numbering.stretches;
        let is_placed =
            |feature: usize| self.has_places(stretches[self.numbering.locate(feature).0].field);
        let is_close = |Window { kind, .. }: &&Window| {
            kind.around == Around::Own && (!kind.wide || stretches[kind.stretch].len > COARSE)
        };
        let mut close = windows.iter().filter(is_close).flat_map(|window| &window.features);
        let any_placed = found.iter().any(|feature| is_placed(feature.0));
        any_placed.then(|| close.any(|own| found.iter().any(|feature| feature.0 == own.0)))
    }

    /// The windows that every series has: coarse maps, and up to `most` parameters with no place.
    /// Of more, it has those that go with the `centred` responses.
    pub fn common(
        &self,
        samples: &[Sample<f32>],
        centred: ArrayView2<f64>,
        most: usize,
    ) -> Vec<Window> {
        let mut windows = Vec::new();
        let loose = |field: &usize| !self.has_places(*field);
        let scalars: usize = (0..samples.len()).filter(loose).map(|f| samples[f].std.len()).sum();
        let shapes = std::cell::LazyCell::new(|| scalars::shapes(centred));
        for (at, stretch) in self.numbering.stretches.iter().enumerate() {
            let kind = |around| Kind { around, stretch: at, wide: false, layered: false };
            if self.scales[at].map_level.is_some() && stretch.len <= COARSE {
                let whole = (0..stretch.len).map(|row| (row, 1.0)).collect();
                self.offer(kind(Around::Everywhere), whole, &mut windows);
            } else if loose(&stretch.field) {
                let rows = match scalars <= most || stretch.len <= COARSE {
                    true => Vec::from_iter(0..stretch.len),
                    false => scalars::beyond_chance(
                        &samples[stretch.field].anomalies,
                        &shapes,
                        scalars,
                        most * stretch.len / scalars,
                    ),
                };
                for row in rows {
                    self.offer(kind(Around::Scalar(row)), vec![(row, 1.0)], &mut windows);
                }
            }
        }
        windows
    }

    fn offer(&self, kind: Kind, mut rows: Weighted, out: &mut Vec<Window>) {
        let mut weights: Vec<f64> = rows.iter().map(|row| row.1).collect();
        let mut faint = FAINT * weights.iter().fold(0.0, |most, weight| weight.max(most));
        if weights.len() > WIDEST {
            faint = faint.max(*weights.select_nth_unstable_by(WIDEST, |a, b| b.total_cmp(a)).1);
        }
        let first = self.numbering.stretches[kind.stretch].first;
        rows.retain(|row| row.1 > faint);
        rows.iter_mut().for_each(|row| *row = (first + row.0, row.1 - faint));
        if !rows.is_empty() {
            if self.layering && self.numbering.stretches[kind.stretch].columnar {
                out.push(Window { kind: Kind { layered: true, ..kind }, features: rows.clone() });
            }
            out.push(Window { kind, features: rows });
        }
    }
}

/// The weighted sum of some rows of a matrix.
fn spread(matrix: &Stencils, rows: &Weighted) -> Weighted {
    let entries = rows.iter().flat_map(|&(row, weight)| {
        matrix.row(row).map(move |(column, entry)| (column, weight * entry))
    });
    merged(entries.collect())
}

/// Sorts entries, and adds up those of one row.
pub(super) fn merged(mut entries: Weighted) -> Weighted {
    entries.sort_by_key(|entry| entry.0);
    let same = entries.chunk_by(|a, b| a.0 == b.0);
    same.map(|same| (same[0].0, same.iter().map(|entry| entry.1).sum())).collect()
}
