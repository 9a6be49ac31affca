//! Where each series is in each field, and which other places are near it.

use std::collections::HashMap;

use assimilo_model::{MAX_AXES, Points};
use ndarray::{ArrayView1, Axis};
use rayon::prelude::*;

use super::atlas::{Around, Atlas, Weighted, Window, merged};
use crate::shared::field::Sample;
use crate::shared::pyramid::LAYER_AXIS;

/// The other places that count as near, and those that count at all.
const NEAR: usize = 4;
const FAR: usize = 12;

/// Consecutive sites that share a bounding box.
const BOXED: usize = 128;

/// Weighted sites in each field; none where the series has no place.
#[derive(Clone)]
pub(crate) struct Place(Vec<Weighted>);

/// A field's sites in space.
struct Space {
    points: Points,
    /// The lowest and the highest coordinates of each [`BOXED`] sites.
    boxes: Vec<[[f64; MAX_AXES]; 2]>,
}

pub(crate) struct Places<'a> {
    pub atlas: Atlas<'a>,
    samples: &'a [Sample<'a, f32>],
    spaces: Vec<Option<Space>>,
}

impl<'a> Places<'a> {
    pub fn new(atlas: Atlas<'a>, samples: &'a [Sample<'a, f32>]) -> Self {
        let space = |(field, sample): (usize, &Sample<f32>)| {
            sample.domain.points().filter(|_| atlas.has_places(field)).map(Space::new)
        };
        let spaces = samples.par_iter().enumerate().map(space).collect();
        Self { atlas, samples, spaces }
    }

    /// The site nearest to a location or, if it has no depth, that site's column.
    pub fn at(&self, location: ArrayView1<f64>) -> Place {
        let has_depth = location.get(LAYER_AXIS).is_some_and(|depth| !depth.is_nan());
        let sites = self.spaces.iter().enumerate().map(|(field, space)| match space {
            Some(space) if has_depth => vec![(space.nearest(location), 1.0)],
            Some(space) => self.atlas.column(field, space.nearest(location)),
            None => Vec::new(),
        });
        Place(sites.collect())
    }

    /// The part of a place that lies in these layers, counted from 1, in each field that has one.
    pub fn within(&self, mut place: Place, [first, last]: [u32; 2]) -> Place {
        for (sites, Sample { domain, .. }) in place.0.iter_mut().zip(self.samples) {
            let Some(grid) = domain.group.grid() else { continue };
            let is_read = |&(site, _): &(usize, f64)| {
                let layer = grid.index_of(domain.cells[site])[LAYER_AXIS] as u32 + 1;
                (first..=last).contains(&layer)
            };
            if sites.iter().any(is_read) {
                sites.retain(is_read);
            }
        }
        place
    }

    /// The middles of some weighted features, in their own fields and in those on the same grid.
    pub fn of_features(&self, features: &Weighted) -> Place {
        let mut sites = vec![Vec::new(); self.samples.len()];
        for &(feature, weight) in features {
            let (found_in, middle) = self.atlas.middle(feature);
            let domain = &self.samples[found_in].domain;
            for (field, other) in self.samples.iter().map(|sample| &sample.domain).enumerate() {
                let grids = domain.group.grid().zip(other.group.grid());
                let shared = field == found_in || grids.is_some_and(|(a, b)| a == b);
                if shared && self.atlas.has_places(field) {
                    sites[field].extend(middle.iter().filter_map(|&(site, share)| {
                        Some((other.cells.binary_search(&domain.cells[site]).ok()?, weight * share))
                    }));
                }
            }
        }
        Place(sites.into_iter().map(merged).collect())
    }

    /// The sites of a place that is a single one in each field, as features.
    pub fn features(&self, place: &Place) -> Vec<usize> {
        let fields = place.0.iter().zip(&self.atlas.numbering.stretches);
        fields
            .filter(|(sites, _)| sites.len() == 1)
            .map(|(sites, own)| own.first + sites[0].0)
            .collect()
    }

    /// Each place's windows: around itself, and around the `others` that are nearest on the map.
    pub fn windows(&self, places: &[Place], others: &[Place]) -> Vec<Vec<Window>> {
        let mut windows = vec![Vec::new(); places.len()];
        for (field, space) in self.spaces.iter().enumerate() {
            let foot = |place: &Place| {
                let sites = place.0[field].iter().rev();
                let heaviest = sites.max_by(|a, b| a.1.total_cmp(&b.1))?.0;
                Some(self.atlas.column(field, heaviest))
            };
            let feet: HashMap<_, _> = others.iter().filter_map(foot).map(|c| (c[0].0, c)).collect();
            windows.par_iter_mut().zip(places).for_each(|(out, place)| {
                self.atlas.windows(field, &place.0[field], Around::Own, out);
                let Some((space, own)) = space.as_ref().zip(foot(place)) else { return };
                let distance = |site| space.points.lag(own[0].0, site).map(|x| x * x).iter().sum();
                let others = feet.keys().filter(|&&site| site != own[0].0);
                let mut others: Vec<(f64, usize)> = others.map(|&s| (distance(s), s)).collect();
                let nearer =
                    |a: &(f64, usize), b: &(f64, usize)| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1));
                if others.len() > FAR {
                    others.select_nth_unstable_by(FAR, nearer);
                    others.truncate(FAR);
                }
                others.sort_unstable_by(nearer);
                let (near, far) = others.split_at(NEAR.min(others.len()));
                for (around, others) in [(Around::Near, near), (Around::Far, far)] {
                    let sites = others.iter().flat_map(|(_, site)| feet[site].iter().copied());
                    self.atlas.windows(field, &merged(sites.collect()), around, out);
                }
            });
        }
        windows
    }
}

impl Space {
    fn new(points: Points) -> Self {
        let boxes = points.positions.axis_chunks_iter(Axis(0), BOXED).map(|sites| {
            let mut corners = [[0.0; MAX_AXES]; 2];
            for (axis, along) in sites.columns().into_iter().enumerate() {
                corners[0][axis] = along.fold(f64::MAX, |low, &x| low.min(x));
                corners[1][axis] = along.fold(f64::MIN, |high, &x| high.max(x));
            }
            corners
        });
        Self { boxes: boxes.collect(), points }
    }

    fn nearest(&self, location: ArrayView1<f64>) -> usize {
        let gap = |[low, high]: &[[f64; MAX_AXES]; 2]| {
            let axes = location.iter().take(self.points.periods.len()).enumerate();
            // `max` also turns the NaN of an axis that does not count into 0.
            let gaps = axes.map(|(axis, x)| (low[axis] - x).max(x - high[axis]).max(0.0));
            gaps.map(|gap| gap * gap).sum::<f64>().sqrt()
        };
        let gaps: Vec<f64> = self.boxes.iter().map(gap).collect();
        let likeliest = (0..gaps.len()).min_by(|&a, &b| gaps[a].total_cmp(&gaps[b]));
        let mut best = (f64::INFINITY, 0);
        for at in likeliest.into_iter().chain(0..gaps.len()) {
            if gaps[at] < best.0 {
                for site in at * BOXED..self.points.len().min((at + 1) * BOXED) {
                    let distance = self.points.distance_to(site, location);
                    best = if distance < best.0 { (distance, site) } else { best };
                }
            }
        }
        best.1
    }
}
