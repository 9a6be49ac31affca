//! Streams a field through its update and into the caller's sink.

use ndarray::Array2;
use rayon::prelude::*;

use super::GroupRecord;
use super::field::{Field, Kind, Tile};
use super::monitor::Phase;
use super::step::RowUpdate;
use crate::model::{Array, Dtype, Result, fail};
use crate::numeric::special::{mean_and_std, sum};

/// Tiles worked on while the batch before is written.
const BATCH_TILES: usize = 32;

/// How many incomplete rows the record names.
const ROWS_NAMED: usize = 20;

/// One row's members before and after, on the group's own scale; NaN where a member has no value
/// or the cell is inactive.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct CellChange {
    /// The prior members' mean.
    pub prior_mean: f32,
    /// The prior members' standard deviation.
    pub prior_std: f32,
    /// The posterior members' mean less the prior's.
    pub mean_change: f32,
    /// The posterior members' standard deviation.
    pub posterior_std: f32,
}

/// Takes the posterior as it is made, so that it need not fit in memory.
pub trait RowSink: Send {
    /// The next group starts. Groups come in the order of the problem, each with the rows and the
    /// precision of its prior.
    fn start(&mut self, group: &str, shape: (usize, usize), dtype: Dtype) -> Result<()>;

    /// The group's next rows, one after another, and a summary of each. Every value is exact in
    /// the group's precision.
    fn write(&mut self, rows: &[f64], changes: &[CellChange]) -> Result<()>;
}

/// Gathers the posterior in memory.
#[derive(Default)]
pub(super) struct Gather {
    pub groups: Vec<Array>,
    written: usize,
}

impl RowSink for Gather {
    fn start(&mut self, _: &str, shape: (usize, usize), dtype: Dtype) -> Result<()> {
        self.written = 0;
        self.groups.push(match dtype {
            Dtype::F32 => Array::F32(Array2::zeros(shape)),
            Dtype::F64 => Array::F64(Array2::zeros(shape)),
        });
        Ok(())
    }

    fn write(&mut self, rows: &[f64], _: &[CellChange]) -> Result<()> {
        let place = self.written..self.written + rows.len();
        self.written = place.end;
        match self.groups.last_mut().expect("a group was started") {
            Array::F32(all) => (all.as_slice_mut().expect("rows")[place].iter_mut().zip(rows))
                .for_each(|(to, &from)| *to = from as f32),
            Array::F64(all) => all.as_slice_mut().expect("rows")[place].copy_from_slice(rows),
        }
        Ok(())
    }
}

#[derive(Default)]
struct Batch {
    values: Vec<f64>,
    changes: Vec<CellChange>,
}

/// Writes one group's posterior; with no update, a copy of the survivors.
pub(super) fn write(
    field: &Field,
    update: Option<&dyn RowUpdate>,
    sink: &mut dyn RowSink,
    phase: &Phase,
) -> Result<GroupRecord> {
    let (rows, n, tile_rows) = (field.rows(), field.members(), field.tile_rows());
    sink.start(field.group.name(), (rows, n), field.source.dtype())?;
    let mut record = GroupRecord { name: field.group.name().to_owned(), ..Default::default() };
    let (mut ready, mut next) = (Batch::default(), Batch::default());
    for first in (0..rows).step_by(tile_rows * BATCH_TILES) {
        let count = (rows - first).min(tile_rows * BATCH_TILES);
        next.values.resize(count * n, 0.0);
        next.changes.resize(count, CellChange::default());
        let tiles = (next.values.par_chunks_mut(tile_rows * n))
            .zip(next.changes.par_chunks_mut(tile_rows))
            .enumerate()
            .map_init(Tile::default, |tile, (at, (values, changes))| {
                phase.advance(changes.len())?;
                update_tile(field, update, first + at * tile_rows, values, changes, tile)
            });
        let tallies = if first == 0 {
            tiles.collect::<Vec<_>>()
        } else {
            let (written, tallies) =
                rayon::join(|| sink.write(&ready.values, &ready.changes), || tiles.collect());
            written.map(|()| tallies)?
        };
        for tally in tallies {
            add(&mut record, tally?);
        }
        std::mem::swap(&mut ready, &mut next);
    }
    sink.write(&ready.values, &ready.changes)?;
    let sites = record.updated as f64;
    (record.mean_shift, record.variance_ratio) = match record.updated {
        0 => (0.0, 1.0),
        _ => ((record.mean_shift / sites).sqrt(), record.variance_ratio / sites),
    };
    Ok(record)
}

/// Adds a tile's tally, in which `mean_shift` and `variance_ratio` are still sums.
fn add(total: &mut GroupRecord, tally: GroupRecord) {
    total.updated += tally.updated;
    total.constant += tally.constant;
    total.absent += tally.absent;
    total.incomplete += tally.incomplete;
    total.incomplete_rows.extend(tally.incomplete_rows);
    total.incomplete_rows.truncate(ROWS_NAMED);
    total.clipped += tally.clipped;
    total.mean_shift += tally.mean_shift;
    total.variance_ratio += tally.variance_ratio;
}

fn update_tile(
    field: &Field,
    update: Option<&dyn RowUpdate>,
    first_row: usize,
    values: &mut [f64],
    changes: &mut [CellChange],
    tile: &mut Tile,
) -> Result<GroupRecord> {
    field.read(first_row, values)?;
    field.sort(first_row, values, tile)?;
    if let Some(update) = update.filter(|_| !tile.cells.is_empty()) {
        let (cells, sites) = tile.sites();
        update.apply(cells, sites)?;
    }
    let mut tally = GroupRecord::default();
    let Tile { kinds, values: sites, .. } = tile;
    let mut sites = sites.chunks_exact_mut(field.members());
    let rows = values.chunks_exact_mut(field.members()).zip(changes);
    for ((row, kind), (members, change)) in (first_row..).zip(kinds).zip(rows) {
        let (mean, std) =
            if *kind == Kind::Inactive { (f64::NAN, f64::NAN) } else { mean_and_std(members) };
        let (mut new_mean, mut new_std) = (mean, std);
        match kind {
            Kind::Site if update.is_some() => {
                let updated = sites.next().expect("one row per site");
                tally.clipped += restore(field, row, updated, members)?;
                (new_mean, new_std) = mean_and_std(members);
                tally.updated += 1;
                if std.is_normal() {
                    tally.mean_shift += ((new_mean - mean) / std).powi(2);
                    tally.variance_ratio += (new_std / std).powi(2);
                }
            }
            Kind::Site | Kind::Inactive => {}
            Kind::Constant => tally.constant += 1,
            Kind::Absent => tally.absent += 1,
            Kind::Incomplete => {
                tally.incomplete += 1;
                tally.incomplete_rows.push(row);
            }
        }
        *change = CellChange {
            prior_mean: mean as f32,
            prior_std: std as f32,
            mean_change: (new_mean - mean) as f32,
            posterior_std: new_std as f32,
        };
    }
    Ok(tally)
}

/// Overwrites a site's members with their update, on their own scale, within their bounds and in
/// their precision. Returns how many were clipped.
fn restore(field: &Field, row: usize, updated: &mut [f64], members: &mut [f64]) -> Result<usize> {
    let (dtype, mut bounds) = (field.source.dtype(), field.settings.bounds);
    if let Some(transform) = field.settings.transform {
        transform.inverse(bounds, members, updated);
        bounds = transform.limits(bounds, dtype);
    }
    let mut clipped = 0;
    if bounds != Default::default() {
        let (min, max) = bounds.representable(dtype);
        for x in updated.iter_mut().filter(|x| **x < min || **x > max) {
            (*x, clipped) = (x.max(min).min(max), clipped + 1);
        }
    }
    members.iter_mut().zip(&*updated).for_each(|(to, &x)| *to = dtype.round(x));
    if sum(members, |x| x * 0.0).is_nan() {
        let name = field.group.name();
        fail!(
            Numerical,
            "the update of row {row} in group {name} is not finite; check the observations' \
             errors, or give the group bounds"
        );
    }
    Ok(clipped)
}
