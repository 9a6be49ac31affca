//! A table of wells, which gives observations their locations.

use std::collections::HashMap;

use ndarray::Array2;

use super::header::{Header, TOP, plain};
use super::naming::{AXES, WELL};
use super::rows::{Row, Table};
use crate::choice::among;
use crate::io::quoted;
use crate::{Limits, keys};
use assimilo_model::{ObservationSet, Result, fail};

/// By name, in capitals.
type Wells = HashMap<String, Vec<f64>>;

/// The columns of the name, of x and y, and of z if there is one.
fn columns(row: &Row) -> Option<Vec<usize>> {
    let find = |lists: [&str; 2]| {
        lists.iter().find_map(|names| row.cells().position(|cell| among(names, &plain(cell))))
    };
    let needed = [find([WELL, "name key"])?, find(["x", AXES[0]])?, find(["y", AXES[1]])?];
    Some(needed.into_iter().chain(find(["z", AXES[2]])).collect())
}

fn read(mut table: Table, limits: Limits) -> Result<Wells> {
    let titled =
        table.ahead.iter().take(TOP).enumerate().find_map(|(at, row)| Some((at, columns(row)?)));
    let bare = |row: &Row| {
        (3..=4).contains(&row.width()) && row.cells().skip(1).all(|c| table.numbers.accepts(c))
    };
    let (header, columns) = match (titled, table.ahead.iter().find(|row| !row.comment)) {
        (Some((at, columns)), _) => {
            (Some(Header::of(&table.take_header(at)).with_units(&mut table)), columns)
        }
        (None, Some(row)) if bare(row) => (None, (0..row.width()).collect()),
        _ => fail!(
            MissingInput,
            "a table of wells needs the columns well, x and y, in the coordinates of the grid"
        ),
    };
    let mut wells = Wells::new();
    while let Some(row) = match &header {
        Some(header) => header.next(&mut table)?,
        None => table.next()?,
    } {
        if header.is_none() && row.width() > columns.len() {
            fail!(
                Malformed,
                "{}: this row has more cells than the first",
                row.place(columns.len())
            );
        }
        let place = columns[1..].iter().map(|&column| table.number(&row, column));
        let (name, place) = (row.text(columns[0]), place.collect::<Result<Vec<_>>>()?);
        if !place[..2].iter().all(|x| x.is_finite()) {
            fail!(InvalidValue, "{}: well {} lacks x or y", row.place(columns[1]), quoted(name));
        }
        if wells.insert(name.trim_matches('\'').to_uppercase(), place).is_some() {
            fail!(
                Ambiguous,
                "{}: well {} is given again; give one point for each",
                row.place(columns[0]),
                quoted(name)
            );
        }
        limits.check_memory("the wells", wells.len(), 128 + name.len())?;
    }
    Ok(wells)
}

/// Places each observation that has no location yet at the well in its key, such as `WOPR:P1@90`.
pub(crate) fn locate(table: Table, set: ObservationSet, limits: Limits) -> Result<ObservationSet> {
    let (wells, before) = (read(table, limits)?, set.locations());
    let Some(keys) = set.keys() else {
        fail!(
            MissingInput,
            "observation set {} has no keys, so no well can be found in them",
            set.name()
        );
    };
    let axes = wells.values().map(Vec::len).chain(before.map(Array2::ncols)).max().unwrap_or(2);
    let own = |at| before.and_then(|places| places.get(at)).copied().unwrap_or(f64::NAN);
    let (mut places, mut found) = (Array2::from_shape_fn((keys.len(), axes), own), false);
    for (key, mut place) in keys.iter().zip(places.rows_mut()) {
        let name = keys::split(key).0.to_uppercase();
        let mut parts = name.split(':').skip(1).chain([&*name]);
        // A region's number may happen to be a well's name.
        let of_region = name.contains(':')
            && among("RPR ROIP RWIP RGIP BPR", &name[..name.find(':').unwrap_or(0)]);
        let well = parts.find_map(|part| wells.get(part)).filter(|_| !of_region);
        found |= well.is_some();
        match well {
            _ if place.iter().take(2).any(|x| !x.is_nan()) => {}
            Some(well) => {
                place.iter_mut().zip(well).filter(|(x, _)| x.is_nan()).for_each(|(x, at)| *x = *at)
            }
            None if name.starts_with('W') && name.contains(':') => {
                fail!(UnknownName, "the table lacks the well of observation {key}; add it")
            }
            None => {}
        }
    }
    if !found {
        fail!(
            UnknownName,
            "no key names a well of the table, as WOPR:P1 names P1; the first is {}",
            keys[0]
        );
    }
    set.with_locations(places)
}
