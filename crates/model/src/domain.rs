//! A group's geometry, seen from the cells that an analysis works on.

use std::borrow::Cow;

use ndarray::{Array2, ArrayView1, Axis};

use super::{Graph, Grid, Group, MAX_AXES, Sparse, sparse};

/// Some of a group's active cells, renumbered from 0 as *sites*. Methods see only sites, and so
/// know nothing of masks, constant cells or missing values.
#[derive(Clone, Debug)]
pub struct Domain<'a> {
    /// Whose cells they are.
    pub group: &'a Group,
    /// Each site's cell, ascending.
    pub cells: Vec<u32>,
}

/// Sites on a grid.
pub struct Lattice<'a> {
    /// The whole grid.
    pub grid: &'a Grid,
    /// Each site's cell.
    pub cells: &'a [u32],
    /// Each cell's site, or `u32::MAX`.
    pub sites: Vec<u32>,
}

/// Sites in space.
#[derive(Clone, Debug)]
pub struct Points {
    /// One row per site.
    pub positions: Array2<f64>,
    /// The length after which an axis wraps around, if it does.
    pub periods: Vec<Option<f64>>,
}

impl Domain<'_> {
    /// The number of sites.
    #[expect(clippy::len_without_is_empty, reason = "nothing asks")]
    #[inline]
    pub fn len(&self) -> usize {
        self.cells.len()
    }

    /// The sites on the group's grid, if it has one.
    pub fn lattice(&self) -> Option<Lattice<'_>> {
        let grid = self.group.grid()?;
        Some(Lattice { grid, cells: &self.cells, sites: sparse::places(&self.cells, grid.size()) })
    }

    /// The graph that the client sent, which is a statement of conditional independence.
    pub fn stated_graph(&self) -> Option<Graph> {
        let graph = self.group.graph()?;
        Some(graph.among(&self.entries(graph.vertices())))
    }

    /// The client's graph, or else the grid's, in which cells that share a face are neighbours.
    pub fn graph(&self) -> Option<Graph> {
        self.stated_graph().or_else(|| Some(self.lattice()?.graph()))
    }

    /// The client's coordinates, or else the grid's.
    pub fn points(&self) -> Option<Points> {
        Points::of(self.group, &self.cells)
    }

    /// Each site's region, numbered from 0 in the order of the labels.
    pub fn regions(&self) -> Option<Vec<u32>> {
        let labels = self.group.regions()?;
        let own: Vec<_> = self.entries(labels.len()).iter().map(|&e| labels[e as usize]).collect();
        let mut distinct = own.clone();
        distinct.sort_unstable();
        distinct.dedup();
        Some(own.iter().map(|label| distinct.partition_point(|l| l < label) as u32).collect())
    }

    /// The known precision of the sites, given the group's other cells.
    pub fn precision(&self) -> Option<Sparse> {
        let precision = self.group.precision()?;
        let entries = self.entries(precision.rows());
        Some(sparse::select(precision, &entries, &entries))
    }

    /// Where the sites stand in something with that many entries.
    pub fn entries(&self, entries: usize) -> Cow<'_, [u32]> {
        self.group.entries_of(entries, &self.cells)
    }
}

impl Lattice<'_> {
    /// A site's index along each axis.
    #[inline]
    pub fn index_of(&self, site: usize) -> [i32; MAX_AXES] {
        self.grid.index_of(self.cells[site])
    }

    /// The site at `offset` from `index`, if there is one.
    #[inline]
    pub fn site_at(&self, index: [i32; MAX_AXES], offset: [i32; MAX_AXES]) -> Option<u32> {
        let site = self.sites[self.grid.cell_at(index, offset)? as usize];
        (site != u32::MAX).then_some(site)
    }

    fn graph(&self) -> Graph {
        Graph::from_neighbours(self.cells.len(), |site, out| {
            let (index, first) = (self.index_of(site), out.len());
            for axis in 0..self.grid.shape().len() {
                for step in [-1, 1] {
                    let mut offset = [0; MAX_AXES];
                    offset[axis] = step;
                    // A periodic axis of one or two cells meets itself.
                    let new =
                        |other: &u32| *other as usize != site && !out[first..].contains(other);
                    out.extend(self.site_at(index, offset).filter(new));
                }
            }
        })
    }
}

impl Points {
    /// The places of these active cells on the map: the client's coordinates, or else the grid's.
    pub fn of(group: &Group, cells: &[u32]) -> Option<Self> {
        if let Some(given) = group.coordinates() {
            let rows = group.entries_of(given.nrows(), cells);
            let rows: Vec<_> = rows.iter().map(|&row| row as usize).collect();
            let positions = given.select(Axis(0), &rows).as_standard_layout().into_owned();
            return Some(Self { positions, periods: vec![None; given.ncols()] });
        }
        let grid = group.grid()?;
        let (shape, spacing, to_map) = (grid.shape(), grid.spacing(), grid.to_map());
        let mut positions = Array2::zeros((cells.len(), shape.len()));
        for (mut position, &cell) in positions.rows_mut().into_iter().zip(cells) {
            let mut place = grid.index_of(cell).map(f64::from);
            place.iter_mut().zip(spacing).for_each(|(x, step)| *x *= step);
            position.iter_mut().zip(to_map(place)).for_each(|(x, on_map)| *x = on_map);
        }
        let period =
            |axis: usize| grid.periodic()[axis].then(|| shape[axis] as f64 * spacing[axis]);
        Some(Self { positions, periods: (0..shape.len()).map(period).collect() })
    }

    /// The number of sites.
    #[expect(clippy::len_without_is_empty, reason = "nothing asks")]
    #[inline]
    pub fn len(&self) -> usize {
        self.positions.nrows()
    }

    /// A site's coordinates, and zero along the axes that are not there.
    #[inline]
    pub fn at(&self, site: usize) -> [f64; MAX_AXES] {
        std::array::from_fn(|axis| self.positions.get((site, axis)).copied().unwrap_or(0.0))
    }

    /// The shortest vector from one site to another.
    #[inline]
    pub fn lag(&self, from: usize, to: usize) -> [f64; MAX_AXES] {
        let (from, mut lag) = (self.at(from), self.at(to));
        (0..self.periods.len())
            .for_each(|axis| lag[axis] = self.wrap(axis, lag[axis] - from[axis]));
        lag
    }

    /// The shortest signed step along an axis that is equivalent to `step`.
    #[inline]
    pub fn wrap(&self, axis: usize, step: f64) -> f64 {
        self.periods[axis].map_or(step, |period| step - period * (step / period).round())
    }

    /// The distance from a site to a place. An axis that the place lacks, or has as NaN, does not
    /// count, so that (x, y) stands for a whole vertical well.
    #[inline]
    pub fn distance_to(&self, site: usize, place: ArrayView1<f64>) -> f64 {
        let pairs = self.positions.row(site).into_iter().zip(place).enumerate();
        let steps = pairs.map(|(axis, (from, to))| self.wrap(axis, to - from));
        steps.filter(|step| !step.is_nan()).map(|step| step * step).sum::<f64>().sqrt()
    }
}
