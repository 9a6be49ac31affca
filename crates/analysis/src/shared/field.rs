//! One group's members, read in tiles and reduced to the cells that can be updated.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use assimilo_model::{Domain, Group, Result, RowSource, Sparse, fail, sparse};
use assimilo_numeric::dense::Real;
use assimilo_numeric::special::{mean_and_std, sum};
use ndarray::{Array2, ArrayViewMut2, Axis};
use rayon::prelude::*;

use super::limits::Limits;
use super::monitor::Phase;
use super::transform::{Bounds, Transform};

/// Values in a tile: in double precision it fills half of a small second-level cache.
const TILE_VALUES: usize = 1 << 15;

/// What modelling tools write for an undefined value: one of these, or anything huge.
const MARKS: [f64; 8] =
    [-999.0, -999.25, -9999.0, -99999.0, -999999.0, -9999999.0, 9999900.0, 9999999.0];
const HUGE_MARK: f64 = 9e19;
const LEAST_MARK: f64 = 999.0;

/// One group's surviving members. Its *sites* are the active cells that are finite in every member
/// and not the same in all; only they take part in an update.
#[derive(Clone)]
pub(crate) struct Field<'a> {
    pub group: &'a Group,
    /// Whether the method at hand is to update this field, or only to let it explain responses.
    pub updated: bool,
    pub(crate) transform: Option<Transform>,
    pub(crate) bounds: Bounds,
    pub(crate) limits: Arc<Limits>,
    pub(crate) source: &'a dyn RowSource,
    /// The source's columns that survive, and their ids, which ascend.
    pub(crate) columns: &'a [usize],
    pub(crate) ids: &'a [u32],
}

/// Whether a group is a field in space, and not a list of scalars.
pub(crate) fn has_geometry(group: &Group) -> bool {
    group.grid().is_some() || group.coordinates().is_some() || group.graph().is_some()
}

/// What a row is to an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Site,
    Inactive,
    Constant,
    /// Not finite in any member.
    Absent,
    /// Not finite, or marked as undefined, in some members.
    Incomplete,
}

/// Consecutive rows of a field, sorted into sites and the rest.
#[derive(Default)]
pub(crate) struct Tile {
    /// One per row.
    pub kinds: Vec<Kind>,
    /// One per site.
    pub cells: Vec<u32>,
    /// The sites' members, row after row, on the scale of the update.
    pub values: Vec<f64>,
}

impl Tile {
    /// The cells and members of at least one site.
    pub fn sites(&mut self) -> (&[u32], ArrayViewMut2<'_, f64>) {
        let shape = (self.cells.len(), self.values.len() / self.cells.len());
        (&self.cells, ArrayViewMut2::from_shape(shape, &mut self.values).expect("whole rows"))
    }
}

/// A field's sites in memory: member j at site i is `mean[i] + std[i] * anomalies[[i, j]]`.
#[derive(Clone)]
pub(crate) struct Sample<'a, T> {
    pub domain: Domain<'a>,
    pub mean: Vec<f64>,
    /// Positive, with n - 1 degrees of freedom.
    pub std: Vec<f64>,
    /// In contiguous rows, each with mean 0 and sum of squares n - 1.
    pub anomalies: Array2<T>,
}

impl<T: Real> Sample<'_, T> {
    /// The sample on other cells. Those that are no site here get a spread of zero.
    pub fn on_cells(self, cells: &[u32]) -> Result<Self> {
        if self.domain.cells == cells {
            return Ok(self);
        }
        let group = self.domain.group;
        if !cells.iter().all(|&c| {
            (c as usize) < group.size() && group.cell_of(group.size(), c as usize).is_some()
        }) {
            fail!(MdaConflict, "the active cells of group {} changed between steps", group.name());
        }
        let (mut mean, mut std) = (vec![0.0; cells.len()], vec![0.0; cells.len()]);
        let mut anomalies = Array2::default((cells.len(), self.anomalies.ncols()));
        for (new, cell) in cells.iter().enumerate() {
            if let Ok(old) = self.domain.cells.binary_search(cell) {
                (mean[new], std[new]) = (self.mean[old], self.std[old]);
                anomalies.row_mut(new).assign(&self.anomalies.row(old));
            }
        }
        Ok(Self { domain: Domain { group, cells: cells.to_vec() }, mean, std, anomalies })
    }
}

impl<'a> Field<'a> {
    pub fn members(&self) -> usize {
        self.columns.len()
    }

    /// The rows of the stored array; [`Self::load`] advances its phase by this much.
    pub fn rows(&self) -> usize {
        self.source.shape().0
    }

    /// The transform that a cell is updated under, and the bounds that the user gave it.
    pub(crate) fn scale(&self, cell: u32) -> (Option<Transform>, Bounds) {
        let (own, bounds) = self.limits.stated.get(&cell).copied().unwrap_or_default();
        let by_habit = self.limits.habit(cell).is_logarithmic.then_some(Transform::Log);
        let (min, max) = (bounds.min.or(self.bounds.min), bounds.max.or(self.bounds.max));
        (own.or(self.transform).or(by_habit), Bounds { min, max })
    }

    /// The least and the most that a cell may be, on the scale of the update.
    pub(crate) fn interval(&self, cell: u32) -> [f64; 2] {
        let (transform, stated) = self.scale(cell);
        let Bounds { min, max } = self.limits.habit(cell).bounds(stated);
        let whole = [f64::NEG_INFINITY, f64::INFINITY];
        let interval = [min.unwrap_or(whole[0]), max.unwrap_or(whole[1])];
        match transform {
            None if !self.limits.has_scores => interval,
            Some(Transform::Log) if !self.limits.has_scores => interval.map(|x| x.max(0.0).ln()),
            Some(Transform::Log10) if !self.limits.has_scores => {
                interval.map(|x| x.max(0.0).log10())
            }
            _ => whole,
        }
    }

    pub(crate) fn tile_rows(&self) -> usize {
        (TILE_VALUES / self.members()).max(64)
    }

    /// Reads the surviving members of the rows from `first_row` on, on their own scale.
    pub(crate) fn read(&self, first_row: usize, out: &mut [f64]) -> Result<()> {
        let (stored, kept) = (self.source.shape().1, self.members());
        if stored == kept && self.columns.is_sorted() {
            return self.source.read(first_row, out);
        }
        let mut all = vec![0.0; out.len() / kept * stored];
        self.source.read(first_row, &mut all)?;
        for (to, from) in out.chunks_exact_mut(kept).zip(all.chunks_exact(stored)) {
            to.iter_mut().zip(self.columns).for_each(|(x, &column)| *x = from[column]);
        }
        Ok(())
    }

    /// Finds the sites among rows that [`Self::read`] gave.
    pub(crate) fn sort(&self, first_row: usize, stored: &[f64], tile: &mut Tile) -> Result<()> {
        tile.kinds.clear();
        tile.cells.clear();
        tile.values.clear();
        for (row, members) in (first_row..).zip(stored.chunks_exact(self.members())) {
            let cell = self.group.cell_of(self.rows(), row);
            let mut kind = cell.map_or(Kind::Inactive, |_| kind_of(members));
            if let (Kind::Site, Some(cell)) = (kind, cell) {
                let start = tile.values.len();
                tile.values.extend_from_slice(members);
                if self.transform((row, cell), &mut tile.values[start..])? {
                    tile.cells.push(cell);
                } else {
                    tile.values.truncate(start);
                    kind = Kind::Constant;
                }
            }
            tile.kinds.push(kind);
        }
        Ok(())
    }

    /// Returns whether the members still differ on the scale of the update.
    fn transform(&self, (row, cell): (usize, u32), members: &mut [f64]) -> Result<bool> {
        let (Some(transform), bounds) = self.scale(cell) else { return Ok(true) };
        if let Some((column, allowed)) = transform.misfit(bounds, members) {
            let (name, id, value) = (self.group.name(), self.ids[column], members[column]);
            fail!(
                InvalidValue,
                "group {name} has {value} at row {row} of member {id}; \
                 its transform needs values that are {allowed}"
            );
        }
        transform.forward(bounds, members);
        Ok(kind_of(members) == Kind::Site)
    }

    /// Reads every site into memory, centred and scaled.
    pub fn load<T: Real>(&self, phase: &Phase) -> Result<Sample<'a, T>> {
        let (n, tile_rows) = (self.members(), self.tile_rows());
        // Each tile fills the start of its own stretch; the gaps are closed afterwards.
        let mut anomalies = T::zeros(self.rows() * n);
        let moments: Vec<Vec<(u32, f64, f64)>> = (anomalies.par_chunks_mut(tile_rows * n))
            .enumerate()
            .map_init(<(Vec<f64>, Tile)>::default, |(stored, tile), (at, out)| {
                stored.resize(out.len(), 0.0);
                self.read(at * tile_rows, stored)?;
                self.sort(at * tile_rows, stored, tile)?;
                phase.advance(out.len() / n)?;
                let sites = tile.values.chunks_exact(n).zip(out.chunks_exact_mut(n));
                (sites.zip(&tile.cells))
                    .map(|((members, out), &cell)| self.standardise(cell, members, out))
                    .collect()
            })
            .collect::<Result<_>>()?;
        let mut sites = 0;
        for (at, tile) in moments.iter().enumerate() {
            if sites != at * tile_rows {
                let start = at * tile_rows * n;
                anomalies.copy_within(start..start + tile.len() * n, sites * n);
            }
            sites += tile.len();
        }
        anomalies.truncate(sites * n);
        let (cells, mean, std) = moments.into_iter().flatten().collect();
        let anomalies = Array2::from_shape_vec((sites, n), anomalies).expect("whole rows");
        Ok(Sample { domain: Domain { group: self.group, cells }, mean, std, anomalies })
    }

    /// The members of a few runs of sites, evenly spread, row after row and on the scale of the update.
    pub(crate) fn glimpse(&self) -> Result<Vec<f64>> {
        const RUNS: usize = 32;
        const RUN_ROWS: usize = 32;
        let (mut values, mut stored, mut tile) = (Vec::new(), Vec::new(), Tile::default());
        for first in (0..self.rows()).step_by(self.rows().div_ceil(RUNS).max(RUN_ROWS)) {
            stored.resize(RUN_ROWS.min(self.rows() - first) * self.members(), 0.0);
            self.read(first, &mut stored)?;
            self.sort(first, &stored, &mut tile)?;
            values.extend_from_slice(&tile.values);
        }
        Ok(values)
    }

    /// Visits each site's cell and members, in order and on the scale of the update.
    pub(crate) fn for_each_site(
        &self,
        phase: &Phase,
        mut visit: impl FnMut(u32, &[f64]),
    ) -> Result<()> {
        self.visit_rows(0..self.rows(), phase, &mut visit)
    }

    /// The same for the sites among these `cells`, which ascend; each is known by its place there.
    pub(crate) fn for_sites_among(
        &self,
        cells: &[u32],
        phase: &Phase,
        visit: &mut dyn FnMut(usize, &[f64]),
    ) -> Result<()> {
        let rows = self.group.entries_of(self.rows(), cells);
        let Some((&first, &last)) = rows.first().zip(rows.last()) else { return Ok(()) };
        self.visit_rows(first as usize..last as usize + 1, phase, &mut |cell, members| {
            cells.binary_search(&cell).into_iter().for_each(|at| visit(at, members))
        })
    }

    fn visit_rows(
        &self,
        rows: Range<usize>,
        phase: &Phase,
        visit: &mut dyn FnMut(u32, &[f64]),
    ) -> Result<()> {
        let (mut stored, mut tile) = (Vec::new(), Tile::default());
        for rows in self.tiles(rows) {
            stored.resize(rows.len() * self.members(), 0.0);
            self.read(rows.start, &mut stored)?;
            self.sort(rows.start, &stored, &mut tile)?;
            let sites = tile.cells.iter().zip(tile.values.chunks_exact(self.members()));
            sites.for_each(|(&cell, members)| visit(cell, members));
            phase.advance(rows.len())?;
        }
        Ok(())
    }

    fn standardise<T: Real>(
        &self,
        cell: u32,
        row: &[f64],
        out: &mut [T],
    ) -> Result<(u32, f64, f64)> {
        let (mean, std) = mean_and_std(row);
        let scale = std.recip();
        if !(std.is_finite() && scale.is_finite()) {
            let name = self.group.name();
            fail!(
                Numerical,
                "the spread of cell {cell} in group {name} is {std}; rescale the group"
            );
        }
        out.iter_mut().zip(row).for_each(|(to, x)| *to = T::of((x - mean) * scale));
        Ok((cell, mean, std))
    }

    /// Adds H X to `out`, for an operator with a column per cell or per active cell.
    pub(crate) fn add_product(
        &self,
        h: &Sparse,
        out: &mut Array2<f64>,
        phase: &Phase,
    ) -> Result<()> {
        let (n, by_column) = (self.members(), h.transpose_view().to_csr());
        let mut stored = Vec::new();
        for rows in self.tiles(0..self.rows()) {
            let cells: Vec<_> = rows.clone().map(|r| self.group.cell_of(self.rows(), r)).collect();
            let active: Vec<_> = cells.iter().flatten().copied().collect();
            let columns: Cow<[u32]> = self.group.entries_of(h.cols(), &active);
            let entries = |column: &u32| sparse::row(&by_column, *column as usize);
            if columns.iter().flat_map(entries).next().is_some() {
                stored.resize(rows.len() * n, 0.0);
                self.read(rows.start, &mut stored)?;
                let members = stored.chunks_exact(n).zip(&cells).filter(|(_, cell)| cell.is_some());
                for ((members, _), column) in members.zip(columns.iter()) {
                    for (row, weight) in entries(column).filter(|entry| entry.1 != 0.0) {
                        let mut response = out.index_axis_mut(Axis(0), row);
                        response.iter_mut().zip(members).for_each(|(y, x)| *y += weight * x);
                    }
                }
            }
            phase.advance(rows.len())?;
        }
        Ok(())
    }

    fn tiles(&self, rows: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let (end, step) = (rows.end, self.tile_rows());
        rows.step_by(step).map(move |first| first..end.min(first + step))
    }
}

#[inline]
fn kind_of(members: &[f64]) -> Kind {
    // One vector pass clears most rows of both marks and values that are not finite.
    let is_small = sum(members, |x| x * x) < LEAST_MARK * LEAST_MARK;
    // x * 0 is 0 for every finite x and NaN otherwise.
    if !is_small && sum(members, |x| x * 0.0).is_nan() {
        if members.iter().any(|x| x.is_finite()) { Kind::Incomplete } else { Kind::Absent }
    } else if members.iter().all(|&x| x == members[0]) {
        Kind::Constant
    } else if !is_small
        && sum(members, |x| f64::from(x.abs() >= LEAST_MARK)) > 0.0
        && has_mark(members)
    {
        Kind::Incomplete
    } else {
        Kind::Site
    }
}

/// Whether some members hold a mark for "undefined", well apart from the values of the others.
fn has_mark(members: &[f64]) -> bool {
    let is_mark = |x: f64| x.abs() >= HUGE_MARK || MARKS.contains(&x);
    let Some(&mark) = members.iter().find(|&&x| is_mark(x)) else { return false };
    let others = members.iter().filter(|&&x| !is_mark(x));
    let (low, high) =
        others.fold((f64::MAX, f64::MIN), |(low, high), &x| (low.min(x), high.max(x)));
    low <= high
        && (low - mark).max(mark - high) > high - low
        && high.abs().max(low.abs()) < 1e-6 * HUGE_MARK
}
