//! Coarse to fine among scattered points: each level takes one point from every box of a mesh
//! that is twice as fine as the last.

use assimilo_model::{Graph, MAX_AXES, Points, Result};
use rayon::prelude::*;
use rstar::RTree;
use rstar::primitives::GeomWithData;

use super::metric::Lag;
use super::{Allowed, Metric, Pattern};
use crate::shared::monitor::Phase;

/// Points that this many halvings do not part count as being in one place.
const HALVINGS: i32 = 30;

/// Candidates looked at for each parent wanted, where not all are allowed.
const SPARE: usize = 4;

impl Pattern {
    /// Orders points under a metric, and advances the phase once per site. Periods are ignored.
    pub fn of_points(
        points: &Points,
        metric: &Metric,
        (parents, allowed): (usize, Allowed),
        phase: &Phase,
    ) -> Result<Self> {
        let places: Vec<Lag> =
            (0..points.len()).map(|site| metric.apply(points.at(site))).collect();
        let mut pattern = Self::of_levels(levels(&places, phase)?);
        let steps = pattern.steps();
        for level in pattern.levels.clone() {
            let so_far = pattern.order[..level.steps.end].iter();
            let tree = RTree::bulk_load(
                so_far.map(|&s| GeomWithData::new(places[s as usize], s)).collect(),
            );
            pattern.find_parents(
                level.steps.len(),
                phase,
                || (),
                |(), site, out| {
                    let nearest =
                        tree.nearest_neighbor_iter(places[site as usize]).map(|point| point.data);
                    let earlier =
                        nearest.filter(|&other| steps[other as usize] < steps[site as usize]);
                    let earlier =
                        earlier.take((SPARE * parents).min(steps[site as usize] as usize));
                    let is_allowed =
                        |&other: &u32| allowed.is_none_or(|allowed| allowed(site, other));
                    out.extend(earlier.filter(is_allowed).take(parents));
                },
            )?;
        }
        Ok(pattern)
    }
}

/// Joins each point to its `count` nearest.
pub(crate) fn nearest_graph(points: &Points, count: usize) -> Result<Graph> {
    let sites = 0..points.len();
    let tree =
        RTree::bulk_load(sites.clone().map(|s| GeomWithData::new(points.at(s), s)).collect());
    let edges = sites.into_par_iter().flat_map_iter(|site| {
        let nearest = tree.nearest_neighbor_iter(points.at(site)).take(count + 1);
        nearest.map(move |other| [site, other.data])
    });
    Graph::from_edges(points.len(), &edges.collect::<Vec<_>>())
}

fn levels(places: &[Lag], phase: &Phase) -> Result<Vec<Vec<u32>>> {
    let along = |axis: usize| places.iter().map(move |place| place[axis]);
    let low: Lag = std::array::from_fn(|axis| along(axis).fold(f64::MAX, f64::min));
    let spans = (0..MAX_AXES).map(|axis| along(axis).fold(f64::MIN, f64::max) - low[axis]);
    let span = spans.fold(f64::MIN_POSITIVE, f64::max);
    let (mut taken, mut levels) = (vec![false; places.len()], Vec::new());
    // The sites that share a box with one that is not yet taken.
    let mut open: Vec<u32> = (0..places.len() as u32).collect();
    for halving in 0..HALVINGS {
        phase.advance(0)?;
        let boxed = |&site: &u32| {
            let at: Lag = std::array::from_fn(|a| {
                (places[site as usize][a] - low[a]) / span * 0.999 * 2_f64.powi(halving)
            });
            let off_centre: f64 = at.iter().map(|x| (x.fract() - 0.5).powi(2)).sum();
            (at.map(|x| x as u32), !taken[site as usize], off_centre.to_bits(), site)
        };
        let mut boxes: Vec<_> = open.par_iter().map(boxed).collect();
        boxes.par_sort_unstable();
        let mut level = Vec::new();
        open.clear();
        for sites in boxes.chunk_by(|a, b| a.0 == b.0) {
            let (_, free, _, first) = sites[0];
            if free {
                taken[first as usize] = true;
                level.push(first);
            }
            open.extend(sites.iter().map(|site| site.3).filter(|_| sites.len() > 1));
        }
        levels.push(level);
    }
    levels.push((0..places.len() as u32).filter(|&site| !taken[site as usize]).collect());
    // The last few stragglers of each close pair are no level of their own.
    let largest = (0..levels.len()).max_by_key(|&level| levels[level].len()).unwrap_or(0);
    let stragglers = levels.split_off((largest + 1).min(levels.len())).concat();
    levels.push(stragglers);
    Ok(levels)
}
