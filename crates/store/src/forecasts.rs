//! Forecasts, which are kept as they were sent and joined by key when they are read.

use std::collections::{BTreeSet, HashSet};

use ndarray::{Array2, Axis};
use serde::{Deserialize, Serialize};

use super::array::{Pieces, StoredArray};
use super::bundle::unreadable;
use super::error::{Code, Result, refuse};
use super::{ArrayWriter, Blob, BlobReader, Change, NewArray, Range, Scope, Store, check_name};
use assimilo_analysis::diagnostics::Conditioned;
use assimilo_model::{self as model, Array, Dtype, Fault, Forecast, RowSource};

/// The last part of the key of a piece that has every member. Any other ends with its member's id.
const WHOLE: &str = "all";

/// A forecast is held whole while it is read, so it has no more values than this.
const MOST_VALUES: usize = 1 << 27;

/// What a key takes in memory besides its text.
const KEY_BYTES: u64 = 64;

/// As it is stored and decoded, and with a covariance also as a correlation and its factor.
const COPIES_OF_A_SET: u64 = 8;

/// For a band of rows on its way from the store, and for those on their way to the client.
const BUFFER_BYTES: u64 = 12 << 20;

/// What one upload gave.
#[derive(Serialize, Deserialize)]
pub(super) struct Piece {
    members: Vec<u32>,
    array: StoredArray,
    /// A JSON list.
    keys: Option<Blob>,
}

/// Where a forecast is kept.
#[derive(Clone, Copy)]
pub struct ForecastSlot<'a> {
    pub ensemble: &'a str,
    pub name: &'a str,
}

/// A forecast on its way in.
pub struct NewForecast {
    /// The id of each column, unless there is a column for each of the ensemble's members.
    pub members: Option<Vec<u32>>,
    pub keys: Option<Vec<String>>,
    pub values: Array,
}

/// What has arrived of a forecast.
pub struct ForecastOutline {
    pub rows: usize,
    pub dtype: Dtype,
    pub missing_members: Vec<u32>,
}

impl Piece {
    pub(super) fn is_sound(&self) -> bool {
        self.members.len() == self.array.columns
    }
}

impl ForecastSlot<'_> {
    fn prefix(self) -> String {
        format!("forecast/{}/{}/", self.ensemble, self.name)
    }
}

fn check_size(rows: usize, members: usize) -> Result<()> {
    if rows.saturating_mul(members) > MOST_VALUES {
        refuse!(
            Fault::TooLarge,
            "{rows} quantities of {members} members are more than {MOST_VALUES} values; choose \
             some with the options keys and after"
        );
    }
    Ok(())
}

fn read_keys(blob: &BlobReader) -> model::Result<Vec<String>> {
    let mut text = vec![0; blob.len() as usize];
    blob.read_at(0, &mut text)?;
    serde_json::from_slice(&text).map_err(unreadable)
}

impl Scope<'_> {
    pub fn forecast_names(&self, ensemble: &str) -> Result<Vec<String>> {
        let keys = self.keys(&format!("forecast/{ensemble}/"))?;
        let names: BTreeSet<_> =
            keys.iter().filter_map(|key| Some(key.split_once('/')?.0)).collect();
        Ok(names.into_iter().map(String::from).collect())
    }

    /// With the whole one first, since the others replace its columns.
    fn forecast_pieces(&self, slot: ForecastSlot) -> Result<Vec<(String, Piece)>> {
        let mut pieces = self.list::<Piece>(&slot.prefix(), Range::ALL)?;
        pieces.sort_by_key(|(key, piece)| (key != WHOLE, piece.members.first().copied()));
        Ok(pieces)
    }

    pub fn forecast_outline(&self, slot: ForecastSlot) -> Result<ForecastOutline> {
        let (mut missing_members, pieces) =
            (self.ensemble(slot.ensemble)?.members, self.forecast_pieces(slot)?);
        let Some(rows) = pieces.iter().map(|(_, piece)| piece.array.rows).max() else {
            refuse!(Code::NotFound, "ensemble {} has no forecast {}", slot.ensemble, slot.name);
        };
        let sent: HashSet<_> = pieces.iter().flat_map(|(_, piece)| &piece.members).collect();
        missing_members.retain(|id| !sent.contains(id));
        let single = pieces.iter().all(|(_, piece)| piece.array.dtype == Dtype::F32);
        Ok(ForecastOutline {
            rows,
            dtype: if single { Dtype::F32 } else { Dtype::F64 },
            missing_members,
        })
    }

    /// About the most bytes that it takes to load a forecast and condition it on these sets.
    pub fn conditioning_bytes(&self, slot: ForecastSlot, sets: &[String]) -> Result<u64> {
        let (rows, members) =
            (self.forecast_outline(slot)?.rows, self.ensemble(slot.ensemble)?.members.len());
        let (pieces, mut sizes) = (self.forecast_pieces(slot)?, Vec::new());
        let is_whole = matches!(&pieces[..], [(key, _)] if key == WHOLE);
        let mut bytes = if is_whole { 0 } else { 8 * rows as u64 * members as u64 };
        for (_, Piece { array, keys, .. }) in &pieces {
            bytes += 8 * array.rows as u64 * array.columns as u64;
            bytes += keys.as_ref().map_or(0, |keys| 2 * keys.bytes + KEY_BYTES * array.rows as u64);
        }
        for name in sets {
            let set = self.whole_set(name)?;
            let matrices = set.matrices.iter().map(|(_, matrix)| matrix.blob.bytes);
            bytes += COPIES_OF_A_SET * (set.stored.blob.bytes + matrices.sum::<u64>());
            bytes += 2 * 8 * set.stored.size as u64 * members as u64;
            sizes.push((set.stored.size, set.stored.map));
        }
        Ok(bytes + BUFFER_BYTES + Conditioned::memory(rows, &sizes, members))
    }

    /// Puts pieces in the place of their members'. `whole` says that one piece has them all.
    fn put_forecast(&self, slot: ForecastSlot, new: &[Piece], whole: bool) -> Result<Change> {
        let (members, old) = (self.ensemble(slot.ensemble)?.members, self.forecast_pieces(slot)?);
        let ids: HashSet<_> = new.iter().flat_map(|piece| &piece.members).collect();
        if let Some(id) = ids.iter().filter(|id| members.binary_search(id).is_err()).min() {
            refuse!(Code::NotFound, "ensemble {} has no member {id}", slot.ensemble);
        }
        let had: HashSet<_> = old.iter().flat_map(|(_, piece)| &piece.members).collect();
        let stays = |(key, piece): &&(String, Piece)| {
            !whole && (key == WHOLE || piece.members.iter().any(|id| !ids.contains(id)))
        };
        if whole {
            self.delete_under(&slot.prefix())?;
        }
        for Piece { members: own, array, keys } in new {
            check_size(array.rows, members.len())?;
            let keys = match (keys, old.iter().find(stays)) {
                (_, None) | (Some(_), Some((_, Piece { keys: Some(_), .. }))) => keys,
                (None, Some((key, other))) if other.keys.is_none() || key == WHOLE => {
                    if other.array.rows != array.rows {
                        let (rows, others) = (array.rows, other.array.rows);
                        refuse!(
                            Fault::WrongShape,
                            "it has {rows} rows, but the others have {others}"
                        );
                    }
                    &other.keys
                }
                _ => refuse!(Fault::Ambiguous, "send every member's forecast with keys, or none"),
            };
            let last = if whole { WHOLE.to_owned() } else { own[0].to_string() };
            let piece = Piece { members: own.clone(), array: array.clone(), keys: keys.clone() };
            self.put(&format!("{}{last}", slot.prefix()), &piece)?;
        }
        Ok(if ids.is_subset(&had) || whole && !old.is_empty() {
            Change::Replaced
        } else {
            Change::Created
        })
    }
}

impl Store {
    /// Stores the forecasts of all members, or of some, whose others then keep theirs.
    pub fn put_forecast(
        &self,
        session: &str,
        slot: ForecastSlot,
        new: NewForecast,
    ) -> Result<Change> {
        check_name("forecast", slot.name)?;
        let all = self.read(session, |scope| scope.ensemble(slot.ensemble))?.members;
        let (members, columns) = (new.members.unwrap_or_else(|| all.clone()), new.values.shape().1);
        if members.len() != columns {
            refuse!(
                Fault::WrongShape,
                "the array has {columns} columns, but is of {} members; send a column for each",
                members.len()
            );
        }
        let whole = members == all;
        if let Some(keys) = new.keys.as_ref().filter(|_| !whole) {
            self.check_shares_keys(session, slot, &members, keys)?;
        }
        let keys = new.keys.map(|keys| self.draft(&serde_json::to_vec(&keys).expect("strings")));
        let mut drafts = Vec::from_iter(keys.transpose()?);
        let (keys, width) =
            (drafts.first().map(|draft| draft.blob.clone()), if whole { columns } else { 1 });
        let (dtype, values, mut pieces) = (new.values.dtype(), new.values.into_f64(), Vec::new());
        for (members, part) in members.chunks(width).zip(values.axis_chunks_iter(Axis(1), width)) {
            let mut writer = ArrayWriter::new(self.blob_writer(), part.dim(), dtype);
            writer.write(part.as_standard_layout().as_slice().expect("rows are contiguous"))?;
            let NewArray { array, draft } = writer.finish()?;
            pieces.push(Piece { members: members.to_vec(), array, keys: keys.clone() });
            drafts.push(draft);
        }
        self.write(session, drafts, |scope| scope.put_forecast(slot, &pieces, whole))
    }

    /// A run that stopped early has fewer keys than the others, but a wrong file has none of theirs.
    fn check_shares_keys(
        &self,
        session: &str,
        slot: ForecastSlot,
        members: &[u32],
        keys: &[String],
    ) -> Result<()> {
        let others = self.read(session, |scope| {
            let pieces = scope.forecast_pieces(slot)?.into_iter().map(|(_, piece)| piece);
            let others =
                pieces.filter(|piece| piece.members.iter().any(|id| !members.contains(id)));
            let longest = others.max_by_key(|piece| piece.array.rows);
            longest.and_then(|piece| piece.keys).map(|blob| scope.open(&blob)).transpose()
        })?;
        let Some(others) = others.as_ref().map(read_keys).transpose()? else { return Ok(()) };
        let name = |key: &String| key.rsplit_once('@').map_or(&**key, |(name, _)| name).to_owned();
        let names: HashSet<_> = others.iter().map(name).collect();
        if !keys.iter().any(|key| names.contains(&name(key))) {
            let theirs = others.first().map_or("", String::as_str);
            refuse!(
                Fault::UnknownName,
                "it has none of the other members' quantities, such as {theirs}"
            );
        }
        Ok(())
    }

    /// With a column for each of the ensemble's members, which is NaN if nothing has arrived.
    pub fn load_forecast(&self, session: &str, ensemble: &str, name: &str) -> Result<Forecast> {
        let slot = ForecastSlot { ensemble, name };
        let (members, opened) = self.read(session, |scope| {
            let members = scope.ensemble(ensemble)?.members;
            check_size(scope.forecast_outline(slot)?.rows, members.len())?;
            let open = |(_, Piece { members, array, keys }): (String, Piece)| {
                let (rows, columns) = (array.rows, array.columns);
                let array = Pieces { rows, columns, whole: Some(array), single: Vec::new() };
                Ok((members, array.open(scope)?, keys.map(|blob| scope.open(&blob)).transpose()?))
            };
            Ok((
                members,
                scope.forecast_pieces(slot)?.into_iter().map(open).collect::<Result<Vec<_>>>()?,
            ))
        })?;
        let mut parts = Vec::new();
        for (members, array, keys) in opened {
            let (keys, values): (_, Array2<f64>) =
                (keys.as_ref().map(read_keys).transpose()?, array.load()?);
            if keys.as_ref().is_some_and(|keys| keys.len() != values.nrows()) {
                return Err(unreadable("a forecast's keys do not fit its rows").into());
            }
            parts.push(Forecast { members, keys, values });
        }
        if matches!(&parts[..], [whole] if whole.members == members) {
            return Ok(parts.remove(0));
        }
        Ok(Forecast::gather(&members, &parts)?)
    }

    pub fn delete_forecast(&self, session: &str, slot: ForecastSlot) -> Result<()> {
        self.write_even_if_full(session, |scope| {
            scope.forecast_outline(slot)?;
            scope.delete_under(&slot.prefix())
        })
    }
}
