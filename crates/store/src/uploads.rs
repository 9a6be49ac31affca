//! What an uploaded array may do to an ensemble.

use chrono::Utc;

use super::array::StoredArray;
use super::ensembles::SlotRecord;
use super::error::{Code, Result, refuse};
use super::uses::check_unchanged;
use super::{Blob, Change, Ensemble, Kind, NewArray, Range, Scope, Slot, Store, check_name};
use assimilo_model::Fault;

/// An array on its way into a slot.
#[derive(Clone, Copy)]
pub struct Upload<'a> {
    pub slot: &'a Slot,
    /// The one member that it holds, or `None` if it holds all.
    pub member: Option<u32>,
    /// The ids of its columns, if it names them.
    pub ids: Option<&'a [u32]>,
    /// What [`Scope::row_meaning`] gave before the array was read.
    pub row_meaning: &'a Option<String>,
    pub max_members: usize,
}

impl Scope<'_> {
    /// A token for what the slot's rows stand for: the group's mask, or the set's keys.
    pub fn row_meaning(&self, slot: &Slot) -> Result<Option<String>> {
        if slot.kind != Kind::Parameters {
            return Ok(self.set(&slot.name)?.keys);
        }
        let mask = self.geometry(&slot.name)?.only(super::Part::Active).parts.pop();
        Ok(mask.map(|(_, mask)| mask.blob.id))
    }

    /// Checks that an array of this shape may be sent, and returns the ensemble as it then is.
    pub fn admit(&self, upload: &Upload, (rows, columns): (usize, usize)) -> Result<Ensemble> {
        let (slot, name) = (upload.slot, &upload.slot.ensemble);
        self.check_rows(slot, rows, columns)?;
        check_unchanged(upload.row_meaning, &self.row_meaning(slot)?, "the meaning of the rows")?;
        let mut ensemble = match self.get(&format!("ensemble/{name}"))? {
            Some(ensemble) => ensemble,
            None if slot.kind != Kind::Parameters => {
                refuse!(Code::NotFound, "there is no ensemble {name}; send its parameters first")
            }
            None => {
                check_name("ensemble", name)?;
                if let Some(id) = self.get::<String>(&format!("claim/{name}"))? {
                    refuse!(Code::NameTaken, "analysis {id} is making ensemble {name}");
                }
                Ensemble { created: Utc::now(), members: Vec::new(), origin: None }
            }
        };
        match upload.member {
            None => self.admit_whole(upload, &mut ensemble, columns)?,
            Some(_) if columns != 1 => {
                refuse!(Fault::WrongShape, "one member is one column, but {columns} were sent")
            }
            Some(id) => self.admit_member(upload, &mut ensemble, id, rows)?,
        }
        Ok(ensemble)
    }

    fn check_rows(&self, slot: &Slot, rows: usize, columns: usize) -> Result<()> {
        let name = &slot.name;
        let (size, active) = match slot.kind {
            Kind::Parameters => self.geometry(name)?.cells()?,
            _ => self.set(name).map(|set| (set.size, set.size))?,
        };
        if rows == size || rows == active {
            return Ok(());
        }
        let has = match slot.kind {
            Kind::Parameters if active == size => format!("group {name} has {size} cells"),
            Kind::Parameters => format!("group {name} has {size} cells, {active} active"),
            _ => format!("observation set {name} has {size} values"),
        };
        let turned = columns == size || columns == active;
        let mend = if turned {
            "transpose it, or set the option members to rows"
        } else {
            "send a row for each"
        };
        refuse!(Fault::WrongShape, "the array is {rows} x {columns}, but {has}; {mend}")
    }

    fn admit_whole(&self, upload: &Upload, ensemble: &mut Ensemble, columns: usize) -> Result<()> {
        let (slot, members) = (upload.slot, ensemble.members.len());
        if columns < 2 {
            refuse!(Fault::TooFewMembers, "the array has {columns} members; send at least 2");
        }
        check_member_count(columns, upload.max_members)?;
        if upload.ids.map_or(columns == members, |ids| ids == ensemble.members) {
            return Ok(());
        }
        let alone = self.slots(&slot.ensemble)?.iter().all(|other| other.key() == slot.key())
            && self.forecast_names(&slot.ensemble)?.is_empty();
        if !(alone && slot.kind == Kind::Parameters && ensemble.origin.is_none()) {
            let other = if columns == members { " with other ids" } else { "" };
            refuse!(
                Fault::WrongShape,
                "the array has {columns} columns, but ensemble {} has {members} members{other}; \
                 send one column for each of its member ids, in order",
                slot.ensemble
            );
        }
        ensemble.members = upload.ids.map_or_else(|| (0..columns as u32).collect(), Vec::from);
        if !ensemble.members.is_sorted_by(|a, b| a < b) {
            refuse!(Fault::InvalidValue, "the columns' member ids do not ascend; sort the columns");
        }
        Ok(())
    }

    fn admit_member(
        &self,
        upload: &Upload,
        ensemble: &mut Ensemble,
        id: u32,
        rows: usize,
    ) -> Result<()> {
        let (slot, name) = (upload.slot, &upload.slot.ensemble);
        if let Some(others) = self.rows_of(slot)?.filter(|&others| others != rows) {
            refuse!(Fault::WrongShape, "member {id} has {rows} rows, but the others have {others}");
        }
        let Err(place) = ensemble.members.binary_search(&id) else { return Ok(()) };
        // A whole array has a column for each member, so it leaves no room for another.
        let arrays = self.list::<SlotRecord>(&format!("array/{name}/"), Range::ALL)?;
        if slot.kind != Kind::Parameters
            || ensemble.origin.is_some()
            || arrays.iter().any(|(_, array)| array.whole.is_some())
        {
            refuse!(Code::NotFound, "ensemble {name} has no member {id}");
        }
        for (key, _) in arrays {
            self.check_replaceable(&format!("array/{name}/{key}"), &format!("ensemble {name}"))?;
        }
        ensemble.members.insert(place, id);
        check_member_count(ensemble.members.len(), upload.max_members)
    }

    /// The piece that an upload would stand in for, if it has the same form.
    pub(super) fn counterpart(&self, upload: &Upload, new: &StoredArray) -> Result<Option<Blob>> {
        let slot = upload.slot;
        let old = match upload.member {
            Some(id) => self.get::<StoredArray>(&slot.member_key(id))?,
            None if !self.list::<StoredArray>(&slot.member_prefix(), Range::FIRST)?.is_empty() => {
                None
            }
            None => self.get::<SlotRecord>(&slot.key())?.and_then(|record| record.whole),
        };
        Ok(old.filter(|old| (old.rows, old.dtype) == (new.rows, new.dtype)).map(|old| old.blob))
    }

    /// `same` is a stored blob that is known to equal the array's.
    pub(super) fn put_array(
        &self,
        upload: &Upload,
        array: StoredArray,
        same: Option<Blob>,
    ) -> Result<Change> {
        let (slot, rows) = (upload.slot, array.rows);
        let (key, ensemble) =
            (format!("ensemble/{}", slot.ensemble), self.admit(upload, (rows, array.columns))?);
        if same.is_some()
            && same == self.counterpart(upload, &array)?
            && self.get(&key)?.as_ref() == Some(&ensemble)
        {
            return Ok(Change::Unchanged);
        }
        let old = self.get::<SlotRecord>(&slot.key())?;
        if let (Some(_), Some(origin), Kind::Parameters) = (&old, &ensemble.origin, slot.kind) {
            refuse!(
                Code::InputFixed,
                "the {slot} cannot be replaced: analysis {} made that ensemble; use a new name",
                origin.analysis
            );
        }
        self.check_replaceable(&slot.key(), &format!("the array of {slot}"))?;
        self.put(&key, &ensemble)?;
        let (replaced, whole) = match upload.member {
            Some(id) => {
                let whole = old.and_then(|old| old.whole);
                let replaced = whole.is_some() || self.has(&slot.member_key(id))?;
                self.put(&slot.member_key(id), &array).map(|()| (replaced, whole))?
            }
            None => {
                self.delete_under(&slot.member_prefix()).map(|()| (old.is_some(), Some(array)))?
            }
        };
        self.put(&slot.key(), &SlotRecord { rows, whole })?;
        Ok(if replaced { Change::Replaced } else { Change::Created })
    }
}

fn check_member_count(members: usize, most: usize) -> Result<()> {
    if members > most {
        refuse!(Fault::TooLarge, "{members} members are more than the limit of {most}");
    }
    Ok(())
}

impl Store {
    /// Stores all the arrays, or none.
    pub fn put_arrays(&self, session: &str, arrays: Vec<(Upload, NewArray)>) -> Result<Change> {
        let (mut checked, mut drafts) = (Vec::new(), Vec::new());
        for (upload, NewArray { array, draft }) in arrays {
            let same =
                self.same_blob(session, &draft, |scope| scope.counterpart(&upload, &array))?;
            checked.push((upload, array, same));
            drafts.push(draft);
        }
        self.write(session, drafts, |scope| {
            checked.iter().try_fold(Change::Unchanged, |change, (upload, array, same)| {
                Ok(change.max(scope.put_array(upload, array.clone(), same.clone())?))
            })
        })
    }
}
