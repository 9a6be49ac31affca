//! Pools correlations on a grid by lag, with no model of their shape.

use std::collections::{HashMap, HashSet};

use assimilo_model::{Lattice, MAX_AXES, Result};
use assimilo_numeric::single;
use assimilo_numeric::vectorized;
use ndarray::Array2;
use rayon::prelude::*;
use serde_json::Value;

use super::windows::{Blocks, ENTRIES, Sums, Window};
use super::{Classes, Pool};
use crate::shared::folds::{self, FOLDS};
use crate::shared::monitor::Phase;
use crate::shared::order::{Level, Pattern, Walls, indices};
use crate::shared::pyramid::LAYER_AXIS;
use crate::update::enif::local::Local;

type Index = [i32; MAX_AXES];

/// The pairs of sites that a level may sum over at each [`Effort`]: so many for each of its sites,
/// within these bounds. The windows' sums stop growing in number, and the upper bound leaves each
/// enough.
const PAIRS_PER_SITE: [usize; 2] = [40, 250];
const PAIRS: [(usize, usize); 2] = [(1_000_000, 3_000_000), (2_000_000, 16 * ENTRIES.1)];

/// A smaller level cannot tell windows apart, however many pairs it sums.
const LEAST_STUDIED: usize = 300;

/// A coarse level has few sites, so its pairs are also taken at shifted places, up to this many.
const PLACES: usize = 2000;

/// One table for a whole field needs few pairs, and they also show whether smaller windows pay.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Effort {
    Glance,
    Study,
}

impl Effort {
    pub fn needed(sites: usize, is_stationary: bool) -> Self {
        if is_stationary || sites < LEAST_STUDIED { Self::Glance } else { Self::Study }
    }
}

/// Every lag between two of a site and its parents, over one level.
pub(super) struct Lags<'a> {
    lattice: &'a Lattice<'a>,
    walls: Option<&'a Walls<'a>>,
    level: &'a Level,
    codes: &'a [i64],
    classes: Classes<'a>,
    /// At the size of two codes' difference, 1 more than the number of their lag.
    slots: Vec<u32>,
    all: Vec<Index>,
}

/// Half the mean squared difference at each lag, which is 1 less the correlation.
pub(super) struct LagTables<'a> {
    lags: &'a Lags<'a>,
    windows: Vec<Window>,
    fold_sizes: [f64; FOLDS],
}

/// A number for each site such that the difference of two tells their lag.
pub(super) fn codes(lattice: &Lattice) -> Vec<i64> {
    (0..lattice.cells.len())
        .map(|site| code(lattice.index_of(site), lattice.grid.extent()))
        .collect()
}

fn code(index: Index, shape: Index) -> i64 {
    (0..MAX_AXES)
        .rev()
        .fold(0, |code, a| code * (2 * i64::from(shape[a]) - 1) + i64::from(index[a]))
}

impl<'a> Lags<'a> {
    pub fn new(
        (lattice, walls): (&'a Lattice<'a>, Option<&'a Walls<'a>>),
        codes: &'a [i64],
        regions: Option<&'a [u32]>,
        (pattern, level): (&'a Pattern, usize),
    ) -> Self {
        let (slots, all) = lags_of(lattice, codes, pattern, level);
        let (classes, level) = (Classes::new(regions), &pattern.levels[level]);
        Self { lattice, walls, level, codes, classes, slots, all }
    }

    /// `None` if the level has no pairs, or there are too many regions to keep tables for.
    pub fn tables(
        &self,
        anomalies: &Array2<f32>,
        effort: Effort,
        phase: &Phase,
    ) -> Result<Option<LagTables<'_>>> {
        let (entries, (least, most)) =
            (self.classes.count * self.all.len(), PAIRS[effort as usize]);
        let pairs = (PAIRS_PER_SITE[effort as usize] * self.level.steps.len()).clamp(least, most);
        // Finding the way round a wall costs more than a pair's sum.
        let pairs = pairs / if self.walls.is_some_and(Walls::end_within) { 3 } else { 1 };
        let room = match effort {
            Effort::Glance => pairs / 16,
            Effort::Study => (4 * self.level.steps.len()).clamp(ENTRIES.0, ENTRIES.1),
        };
        let Some(blocks) = Blocks::new(self.lattice.grid, self.level, entries, room) else {
            return Ok(None);
        };
        let (summing, bounds) = (Summing::new(self, pairs, anomalies), blocks.bounds());
        let mut sums = vec![Sums::default(); bounds.len() * entries];
        sums.par_chunks_mut(entries).zip(bounds).try_for_each(|(sums, bounds)| {
            vectorized!(summing.add(bounds, sums));
            phase.advance(0)
        })?;
        let fold_sizes = folds::sizes(anomalies.ncols());
        Ok(Some(LagTables { lags: self, windows: blocks.windows(sums), fold_sizes }))
    }
}

impl LagTables<'_> {
    /// Frees all windows but one, which is then the first.
    pub fn keep(&mut self, window: usize) {
        self.windows = vec![self.windows.swap_remove(window)];
    }
}

/// The table that finds the lags, and the lags.
fn lags_of(
    lattice: &Lattice,
    codes: &[i64],
    pattern: &Pattern,
    level: usize,
) -> (Vec<u32>, Vec<Index>) {
    const REMEMBERED: usize = 1 << 14;
    let shape = lattice.grid.extent();
    let mut slots = vec![0_u32; code(shape.map(|length| length - 1), shape) as usize + 1];
    let (mut lags, mut numbers) = (Vec::new(), HashMap::new());
    let (mut stencil, mut previous, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
    for step in pattern.levels[level].steps.clone() {
        let (site, parents) = (pattern.order[step], pattern.parents(step));
        stencil.clear();
        stencil.extend(
            parents.clone().chain([site]).map(|s| codes[s as usize] - codes[site as usize]),
        );
        if stencil == previous {
            continue;
        }
        previous.clone_from(&stencil);
        if seen.contains(&stencil) {
            continue;
        }
        if seen.len() < REMEMBERED {
            seen.insert(stencil.clone());
        }
        let sites = Vec::from_iter(parents.chain([site]));
        let index = |at: usize| lattice.index_of(sites[at] as usize);
        for (i, a) in stencil.iter().enumerate() {
            for (j, b) in stencil[..i].iter().enumerate() {
                let slot = &mut slots[a.abs_diff(*b) as usize];
                if *slot == 0 {
                    let lag = shortest_lag(lattice, index(i), index(j));
                    *slot = *numbers.entry(lag).or_insert_with(|| {
                        lags.push(lag);
                        lags.len() as u32
                    });
                }
            }
        }
    }
    (slots, lags)
}

/// The lag between two cells, the short way round, and with the sign that makes it unique.
fn shortest_lag(lattice: &Lattice, from: Index, to: Index) -> Index {
    let (shape, periodic) = (lattice.grid.extent(), lattice.grid.periodic());
    let lag: Index = std::array::from_fn(|axis| {
        let (step, half) = (to[axis] - from[axis], shape[axis] / 2);
        if periodic.get(axis) == Some(&true) {
            (step + half).rem_euclid(shape[axis]) - half
        } else {
            step
        }
    });
    if lag.iter().rev().lt(&[0; MAX_AXES]) { lag.map(|step| -step) } else { lag }
}

/// Sums squared differences over pairs that are centred on a sample of places.
struct Summing<'a> {
    lattice: &'a Lattice<'a>,
    walls: Option<&'a Walls<'a>>,
    classes: Classes<'a>,
    anomalies: &'a Array2<f32>,
    /// For each lag, the two ends' offsets from the centre, by axis and in cells.
    ends: Vec<[(Index, i32); 2]>,
    /// The largest offset along each axis.
    reach: Index,
    shape: Index,
    spacing: Index,
    /// The share of the places that is taken, of 2^32.
    taken: u64,
}

impl<'a> Summing<'a> {
    fn new(lags: &Lags<'a>, pairs: usize, anomalies: &'a Array2<f32>) -> Self {
        let &Lags { lattice, walls, level, classes, all: ref lags, .. } = lags;
        let shape = lattice.grid.extent();
        let end = |offset: Index| {
            (
                offset,
                (0..MAX_AXES)
                    .rev()
                    .fold(0_i32, |cells, a| cells.wrapping_mul(shape[a]).wrapping_add(offset[a])),
            )
        };
        let ends = lags
            .iter()
            .map(|lag| [end(lag.map(|h| -h.div_euclid(2))), end(lag.map(|h| h - h.div_euclid(2)))]);
        let active = lattice.cells.len() as f64 / lattice.sites.len() as f64;
        let places = |spacing: Index| {
            active
                * (0..MAX_AXES).map(|a| f64::from((shape[a] - 1) / spacing[a] + 1)).product::<f64>()
        };
        let mut spacing = level.stride.map(|stride| (stride / 2).max(1));
        while spacing != [1; MAX_AXES] && places(spacing) < PLACES as f64 {
            spacing = spacing.map(|step| (step / 2).max(1));
        }
        let affordable = pairs as f64 / lags.len() as f64;
        let taken = ((affordable / places(spacing)).min(1.0) * 2_f64.powi(32)) as u64;
        let ends: Vec<_> = ends.collect();
        let reach = std::array::from_fn(|axis| {
            ends.iter().flatten().map(|end| end.0[axis].abs()).max().unwrap_or(0)
        });
        Self { lattice, walls, classes, anomalies, ends, reach, shape, spacing, taken }
    }

    #[inline(always)]
    fn site_inside(&self, cell: u32, cells: i32) -> u32 {
        self.lattice.sites[cell.wrapping_add_signed(cells) as usize]
    }

    /// The site at one end of a pair, or `u32::MAX`.
    #[inline(always)]
    fn site(&self, centre: Index, cell: u32, (offset, cells): (Index, i32), wraps: bool) -> u32 {
        let mut inside = true;
        for axis in 0..MAX_AXES {
            inside &= ((centre[axis] + offset[axis]) as u32) < self.shape[axis] as u32;
        }
        match (inside, wraps) {
            (true, _) => self.site_inside(cell, cells),
            (false, true) => self.lattice.site_at(centre, offset).unwrap_or(u32::MAX),
            (false, false) => u32::MAX,
        }
    }

    /// Adds to the sums of one block, which are by class and then by lag.
    #[inline(always)]
    fn add(&self, (start, end): (Index, Index), sums: &mut [Sums]) {
        let grid = self.lattice.grid;
        let wraps = grid.periodic().contains(&true);
        let (values, n) = (self.anomalies.as_slice().expect("rows"), self.anomalies.ncols());
        let first = std::array::from_fn(|a| {
            (start[a] as u32).next_multiple_of(self.spacing[a] as u32) as i32
        });
        for centre in indices(first, self.spacing, end) {
            let cell = grid.cell_at(centre, [0; _]).expect("inside the grid");
            if u64::from(scramble(cell)) >= self.taken {
                continue;
            }
            let inner = (0..MAX_AXES)
                .all(|a| (self.reach[a]..self.shape[a] - self.reach[a]).contains(&centre[a]));
            for (lag, &[a, b]) in self.ends.iter().enumerate() {
                let (a, b) = if inner {
                    (self.site_inside(cell, a.1), self.site_inside(cell, b.1))
                } else {
                    (self.site(centre, cell, a, wraps), self.site(centre, cell, b, wraps))
                };
                if a != u32::MAX
                    && b != u32::MAX
                    && self.walls.is_none_or(|walls| walls.are_open(a, b))
                {
                    let (x, y) = (&values[a as usize * n..][..n], &values[b as usize * n..][..n]);
                    let squares = single::squared_differences_by_quarter(x, y);
                    sums[self.classes.of(a, b) * self.ends.len() + lag]
                        .add(1.0, &Sums { squares, pairs: 1.0 });
                }
            }
        }
    }
}

/// Spreads consecutive numbers all over the range, so that thinning favours no row or layer.
fn scramble(number: u32) -> u32 {
    let mixed = (number ^ (number >> 15)).wrapping_mul(0x9e37_79b1);
    (mixed ^ (mixed >> 16)).wrapping_mul(0x9e37_79b1)
}

impl Pool for LagTables<'_> {
    fn windows(&self) -> Vec<Value> {
        self.windows.iter().map(Window::describe).collect()
    }

    fn add_to(
        &self,
        local: &mut Local,
        sites: &[u32],
        window: usize,
        held_out: Option<usize>,
        weight: f64,
    ) -> bool {
        let used: [f32; FOLDS] = std::array::from_fn(|fold| f32::from(held_out != Some(fold)));
        let members: f64 = self.fold_sizes.iter().sum();
        let training = members - held_out.map_or(0.0, |fold| self.fold_sizes[fold]);
        let scale = 0.5 * members / (training * (members - 1.0));

        let window = &self.windows[window];
        let own = self.lags.lattice.index_of(sites[sites.len() - 1] as usize);
        let mut places = [(0, 0); super::MAX_PARENTS + 1];
        for (place, &site) in places.iter_mut().zip(sites) {
            let layer = if window.by_layer {
                self.lags.lattice.index_of(site as usize)[LAYER_AXIS]
            } else {
                0
            };
            *place = (self.lags.codes[site as usize], layer as usize);
        }
        let (sums, per_layer) = window.around(own);
        let mut total = 0.0;
        for (i, &(code, layer)) in places[..sites.len()].iter().enumerate() {
            for (j, entry) in local.row(i)[..sites.len()].iter_mut().enumerate().skip(i + 1) {
                let lag = self.lags.slots[code.abs_diff(places[j].0) as usize] as usize - 1;
                let class = self.lags.classes.of(sites[i], sites[j]);
                // A pair belongs to the layer midway between its ends.
                let Sums { squares, .. } =
                    sums[(layer + places[j].1) / 2 * per_layer + class * self.lags.all.len() + lag];
                let squares = (squares[0] * used[0] + squares[1] * used[1])
                    + (squares[2] * used[2] + squares[3] * used[3]);
                let variogram = scale * f64::from(squares);
                *entry += weight * (1.0 - variogram);
                total += variogram;
            }
        }
        !total.is_nan()
    }

    fn key(&self, sites: &[u32], window: usize, key: &mut Vec<i64>) {
        let own = sites[sites.len() - 1] as usize;
        key.clear();
        key.push(self.windows[window].block_of(self.lags.lattice.index_of(own)) as i64);
        key.extend(sites.iter().map(|&site| self.lags.codes[site as usize] - self.lags.codes[own]));
        if let Some(regions) = self.lags.classes.regions {
            key.extend(sites.iter().map(|&site| i64::from(regions[site as usize])));
        }
    }
}
