//! Streams a field through its update and into the caller's sink.

mod sink;

use assimilo_model::{Result, fail};
use assimilo_numeric::permutation;
use assimilo_numeric::special::{mean_and_std, sum};
use rayon::prelude::*;

pub(crate) use self::sink::Gather;
pub use self::sink::{CellChange, RowSink};
use crate::record::GroupRecord;
use crate::shared::field::{Field, Kind, Tile};
use crate::shared::limits::Habit;
use crate::shared::monitor::Phase;
use crate::shared::step::RowUpdate;
use crate::shared::transform::Bounds;

/// Tiles worked on while the batch before is written.
const BATCH_TILES: usize = 32;

/// How many incomplete rows the record names.
const ROWS_NAMED: usize = 20;

/// A simulator may refuse a property of 0, so one that would turn negative gets this share of its
/// cell's least prior value.
const FLOOR: f64 = 1e-3;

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
    // From the order of the ids back to the caller's.
    permutation::apply(&permutation::sorting(field.columns), values);
    Ok(tally)
}

/// Overwrites a site's members with their update, on their own scale, within their bounds and in
/// their precision. Returns how many were clipped.
fn restore(field: &Field, row: usize, updated: &mut [f64], members: &mut [f64]) -> Result<usize> {
    let cell = field.group.cell_of(field.rows(), row).expect("a site is active");
    let (dtype, (transform, mut bounds)) = (field.source.dtype(), field.scale(cell));
    if let Some(transform) = transform {
        transform.inverse(bounds, members, updated);
    }
    let mut clipped = keep_habit(field.limits.habit(cell), bounds, members, updated);
    bounds = transform.map_or(bounds, |transform| transform.limits(bounds, dtype));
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

/// Keeps a site within the limits of its habit, unless its `prior` members are beyond them. Returns how
/// many were clipped.
fn keep_habit(habit: Habit, stated: Bounds, prior: &[f64], updated: &mut [f64]) -> usize {
    let (kept, mut clipped) = (habit.bounds(stated), 0);
    if kept.min != stated.min && updated.iter().any(|&x| x <= 0.0) {
        let least = prior.iter().copied().fold(f64::INFINITY, f64::min);
        for x in updated.iter_mut().filter(|x| least >= 0.0 && **x <= 0.0) {
            (*x, clipped) = (FLOOR * least, clipped + 1);
        }
    }
    if kept.max != stated.max && updated.iter().any(|&x| x > 1.0) && prior.iter().all(|&x| x <= 1.0)
    {
        for x in updated.iter_mut().filter(|x| **x > 1.0) {
            (*x, clipped) = (1.0, clipped + 1);
        }
    }
    clipped
}
