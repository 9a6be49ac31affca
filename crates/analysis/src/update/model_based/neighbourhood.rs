//! The sequential neighbourhoods of section 4.1: the earlier sites that each site is regressed on.

use std::ops::Range;

use assimilo_model::{Domain, Graph, Grid, Lattice, MAX_AXES, Points, Result};
use rstar::RTree;
use rstar::primitives::GeomWithData;

use crate::shared::monitor::Phase;

/// Twice this many slots fit the bits of a `u128`.
pub(super) const MAX_NEIGHBOURS: usize = 64;

/// How many later vertices a graph search may pass for each neighbour that it is to find.
const SEARCH_PER_NEIGHBOUR: usize = 8;

/// Each direction of the order is pooled by itself. So it turns only on a grid of this many sites,
/// doubled for each axis.
const LEAST_TURNING: usize = 64;

/// Each site's neighbours followed by the site itself, which is the pattern of a row of C.
#[derive(Clone, Debug)]
pub(super) struct Neighbourhoods {
    starts: Vec<usize>,
    sites: Vec<u32>,
    /// A bit for each *slot* that a site's neighbours fill, in their order. A slot is an offset on
    /// a grid, and a rank by distance elsewhere.
    pub slots: Vec<u128>,
    /// The sites, each after its neighbours.
    pub order: Vec<u32>,
}

impl Default for Neighbourhoods {
    fn default() -> Self {
        Self { starts: vec![0], sites: Vec::new(), slots: Vec::new(), order: Vec::new() }
    }
}

impl Neighbourhoods {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn entries(&self) -> usize {
        self.sites.len()
    }

    /// Where a site's row lies among all the entries.
    #[inline]
    pub fn span(&self, site: usize) -> Range<usize> {
        self.starts[site]..self.starts[site + 1]
    }

    #[inline]
    pub fn row(&self, site: usize) -> &[u32] {
        &self.sites[self.span(site)]
    }

    /// Appends a group's sites, which depend on no other group's. A grid's order `may_turn`.
    pub fn add(
        &mut self,
        domain: &Domain,
        (wanted, may_turn): (Option<usize>, bool),
        phase: &Phase,
    ) -> Result<()> {
        let count = |axes| wanted.unwrap_or(default_count(axes));
        if let Some(graph) = stated_graph(domain)? {
            self.add_graph(&graph, count(2), phase)
        } else if let Some(lattice) = domain.lattice() {
            let turns = may_turn && domain.len() >= LEAST_TURNING << long_axes(lattice.grid);
            self.add_lattice(&lattice, count(long_axes(lattice.grid)), turns, phase)
        } else if let Some(points) = domain.points() {
            self.add_points(&points, count(points.positions.ncols()), phase)
        } else {
            (0..domain.len()).for_each(|site| self.push(site, &[], 0));
            Ok(())
        }
    }

    /// Appends a site, given the numbers that it and its neighbours have within their group.
    pub fn push(&mut self, site: usize, neighbours: &[u32], slots: u128) {
        let first = (self.len() - site) as u32;
        self.sites.extend(neighbours.iter().chain([&(site as u32)]).map(|other| first + other));
        self.starts.push(self.sites.len());
        self.order.push(self.slots.len() as u32);
        self.slots.push(slots);
    }

    fn push_ranked(&mut self, site: usize, neighbours: &[u32]) {
        self.push(site, neighbours, (1 << neighbours.len()) - 1);
    }

    /// If every row runs the same way, each cell looks further to one side than to the other, and
    /// the field leans along a diagonal. With `turns` the order goes to and fro, so that this cancels.
    fn add_lattice(
        &mut self,
        lattice: &Lattice,
        count: usize,
        turns: bool,
        phase: &Phase,
    ) -> Result<()> {
        let mut offsets = stencil(lattice.grid, count);
        if lattice.grid.periodic().contains(&true) {
            // Across the seam of a periodic axis, a step forwards leads to an earlier cell.
            offsets.extend(offsets.clone().iter().map(|offset| offset.map(|step| -step)));
        }
        // The direction along each axis at a cell, and the cell's place in the order.
        let course = |index: [i32; MAX_AXES]| {
            let (mut signs, mut rank) = ([1; MAX_AXES], 0_i64);
            for (axis, &length) in lattice.grid.extent().iter().enumerate().rev() {
                signs[axis] = if turns && rank % 2 == 1 { -1 } else { 1 };
                let along = if signs[axis] > 0 { index[axis] } else { length - 1 - index[axis] };
                rank = rank * i64::from(length) + i64::from(along);
            }
            (signs, rank)
        };
        let ranks: Vec<i64> =
            (0..lattice.cells.len()).map(|site| course(lattice.index_of(site)).1).collect();
        // A slot is the same offset whichever way its row runs, so that alike pairs are pooled.
        let (first, mut slots_of, mut found) = (self.len(), offsets.clone(), Vec::new());
        for site in 0..lattice.cells.len() {
            let (index, mut slots) = (lattice.index_of(site), 0);
            let signs = course(index).0;
            found.clear();
            for offset in &offsets {
                let offset = std::array::from_fn(|axis| signs[axis] * offset[axis]);
                let slot =
                    slots_of.iter().position(|known| *known == offset).unwrap_or_else(|| {
                        slots_of.push(offset);
                        slots_of.len() - 1
                    });
                let is_new = |&other: &u32| {
                    ranks[other as usize] < ranks[site]
                        && found.iter().all(|&(_, own)| own != other)
                };
                if let Some(other) = lattice.site_at(index, offset).filter(is_new)
                    && slot < u128::BITS as usize
                {
                    found.push((slot, other));
                    slots |= 1 << slot;
                }
            }
            found.sort_unstable();
            self.push(site, &Vec::from_iter(found.iter().map(|found| found.1)), slots);
            now_and_then(site, phase)?;
        }
        self.order[first..].sort_unstable_by_key(|&site| ranks[site as usize - first]);
        Ok(())
    }

    /// Given all earlier vertices, a vertex depends on those that it reaches through later ones,
    /// and on no other. The nearest of them are kept.
    fn add_graph(&mut self, graph: &Graph, count: usize, phase: &Phase) -> Result<()> {
        let mut seen_from = vec![usize::MAX; graph.vertices()];
        let (mut found, mut queue) = (Vec::new(), Vec::new());
        for site in 0..graph.vertices() {
            found.clear();
            queue.clear();
            queue.push(site);
            seen_from[site] = site;
            let mut next = 0;
            while next < queue.len().min(SEARCH_PER_NEIGHBOUR * count) && found.len() < count {
                // A hub has more neighbours than any search could use.
                let all = graph.neighbours(queue[next]);
                let middle = all.partition_point(|&other| (other as usize) < site);
                let end = all.len().min(middle + SEARCH_PER_NEIGHBOUR * count);
                for &other in all[middle.saturating_sub(2 * count)..end].iter().rev() {
                    if std::mem::replace(&mut seen_from[other as usize], site) != site {
                        if (other as usize) < site {
                            found.push(other);
                        } else {
                            queue.push(other as usize);
                        }
                    }
                }
                next += 1;
            }
            found.truncate(count);
            self.push_ranked(site, &found);
            now_and_then(site, phase)?;
        }
        Ok(())
    }

    fn add_points(&mut self, points: &Points, count: usize, phase: &Phase) -> Result<()> {
        // Squared distances must not overflow, whatever the unit of length.
        let unit = points.positions.fold(f64::MIN_POSITIVE, |most, x| x.abs().max(most));
        let mut earlier = RTree::<GeomWithData<[f64; MAX_AXES], u32>>::new();
        for (site, position) in points.positions.rows().into_iter().enumerate() {
            let place = std::array::from_fn(|axis| position.get(axis).map_or(0.0, |x| x / unit));
            let nearest = earlier.nearest_neighbor_iter(place).take(count);
            self.push_ranked(site, &nearest.map(|point| point.data).collect::<Vec<_>>());
            earlier.insert(GeomWithData::new(place, site as u32));
            now_and_then(site, phase)?;
        }
        Ok(())
    }
}

fn now_and_then(site: usize, phase: &Phase) -> Result<()> {
    if site.is_multiple_of(4096) { phase.advance(0) } else { Ok(()) }
}

/// The client's graph, or else that of the client's precision.
pub(super) fn stated_graph(domain: &Domain) -> Result<Option<Graph>> {
    match domain.stated_graph() {
        Some(graph) => Ok(Some(graph)),
        None => domain.precision().as_ref().map(Graph::from_adjacency).transpose(),
    }
}

/// The number of axes with more than one cell.
pub(super) fn long_axes(grid: &Grid) -> usize {
    grid.shape().iter().filter(|&&length| length > 1).count()
}

pub(super) fn default_count(axes: usize) -> usize {
    match axes {
        0 | 1 => 4,
        2 => 10,
        _ => 16,
    }
}

/// The `count` shortest offsets that lead to an earlier cell.
pub(super) fn stencil(grid: &Grid, count: usize) -> Vec<[i32; MAX_AXES]> {
    let mut offsets = vec![[0; MAX_AXES]];
    let reach = if long_axes(grid) > 2 { count.min(8) } else { count };
    for (axis, &length) in grid.shape().iter().enumerate() {
        let reach = reach.min(length - 1) as i32;
        let stepped = |offset: [i32; MAX_AXES]| {
            (-reach..=reach).map(move |step| {
                std::array::from_fn(|other| if other == axis { step } else { offset[other] })
            })
        };
        offsets = offsets.into_iter().flat_map(stepped).collect();
    }
    offsets.retain(|offset| offset.iter().rfind(|&&step| step != 0).is_some_and(|&step| step < 0));
    offsets.sort_by_key(|offset| offset.iter().map(|step| step * step).sum::<i32>());
    offsets.truncate(count);
    offsets
}
