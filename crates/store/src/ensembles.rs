//! Ensembles: member ids, and arrays that arrive whole or member by member.

use std::fmt;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::array::{Pieces, StoredArray};
use super::error::{Code, Result, refuse};
use super::{Blob, Range, Scope, Store};
use assimilo_model::Mda;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ensemble {
    pub created: DateTime<Utc>,
    /// The id of each column, ascending.
    pub members: Vec<u32>,
    pub origin: Option<Origin>,
}

/// The analysis that made an ensemble. It is kept here so that the rounds go on if that is deleted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub analysis: String,
    pub prior: String,
    pub mda: Option<Mda>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub iteration: Option<usize>,
    pub fitted: Option<Blob>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Parameters,
    Responses,
    Perturbations,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Parameters, Self::Responses, Self::Perturbations];

    pub fn name(self) -> &'static str {
        ["parameters", "responses", "perturbations"][self as usize]
    }
}

/// The place of one array: an ensemble's parameters for a group, or responses for a set.
#[derive(Clone, Debug)]
pub struct Slot {
    pub ensemble: String,
    pub kind: Kind,
    pub name: String,
}

impl fmt::Display for Slot {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} of {} in ensemble {}", self.kind.name(), self.name, self.ensemble)
    }
}

impl Slot {
    pub fn new(ensemble: &str, kind: Kind, name: &str) -> Self {
        Self { ensemble: ensemble.to_owned(), kind, name: name.to_owned() }
    }

    pub(super) fn key(&self) -> String {
        format!("array/{}/{}/{}", self.ensemble, self.kind.name(), self.name)
    }

    pub(super) fn member_prefix(&self) -> String {
        format!("member/{}/{}/{}/", self.ensemble, self.kind.name(), self.name)
    }

    pub(super) fn member_key(&self, id: u32) -> String {
        format!("{}{id}", self.member_prefix())
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct SlotRecord {
    pub rows: usize,
    pub whole: Option<StoredArray>,
}

impl Scope<'_> {
    pub fn ensembles(&self, range: Range) -> Result<Vec<(String, Ensemble)>> {
        self.list("ensemble/", range)
    }

    pub fn ensemble(&self, name: &str) -> Result<Ensemble> {
        self.need(&format!("ensemble/{name}"), &format!("ensemble {name}"))
    }

    /// The arrays that an ensemble has.
    pub fn slots(&self, ensemble: &str) -> Result<Vec<Slot>> {
        let mut slots = Vec::new();
        for kind in Kind::ALL {
            let names = self.keys(&format!("array/{ensemble}/{}/", kind.name()))?;
            slots.extend(names.iter().map(|name| Slot::new(ensemble, kind, name)));
        }
        Ok(slots)
    }

    /// The arrays of one group or set, over all ensembles.
    pub(super) fn slots_named(&self, kind: Kind, name: &str) -> Result<Vec<Slot>> {
        let (keys, ending) = (self.keys("array/")?, format!("/{}/{name}", kind.name()));
        let ensembles = keys.iter().filter_map(|key| key.strip_suffix(&ending));
        Ok(ensembles.map(|ensemble| Slot::new(ensemble, kind, name)).collect())
    }

    pub(super) fn rows_of(&self, slot: &Slot) -> Result<Option<usize>> {
        Ok(self.get::<SlotRecord>(&slot.key())?.map(|record| record.rows))
    }

    /// What was sent for a slot of the ensemble that has these members.
    pub fn pieces(&self, slot: &Slot, members: &[u32]) -> Result<Option<Pieces>> {
        let Some(SlotRecord { rows, whole }) = self.get(&slot.key())? else { return Ok(None) };
        let column = |id: String| members.binary_search(&id.parse().ok()?).ok();
        let sent = self.list(&slot.member_prefix(), Range::ALL)?.into_iter();
        let single = sent.filter_map(|(id, array)| Some((column(id)?, array))).collect();
        Ok(Some(Pieces { rows, columns: members.len(), whole, single }))
    }

    /// The ids and pieces of an array that must exist.
    pub fn array(&self, slot: &Slot) -> Result<(Vec<u32>, Pieces)> {
        let members = self.ensemble(&slot.ensemble)?.members;
        match self.pieces(slot, &members)? {
            Some(pieces) => Ok((members, pieces)),
            None => refuse!(Code::NotFound, "no {slot} were sent"),
        }
    }

    pub(super) fn delete_slot(&self, slot: &Slot) -> Result<()> {
        self.delete_input(&slot.key(), &format!("the {slot}"))?;
        self.delete_under(&slot.member_prefix())
    }
}

impl Store {
    pub fn delete_array(&self, session: &str, slot: &Slot) -> Result<()> {
        self.write_even_if_full(session, |scope| {
            scope.array(slot)?;
            scope.delete_slot(slot)
        })
    }

    pub fn delete_ensemble(&self, session: &str, name: &str) -> Result<()> {
        self.write_even_if_full(session, |scope| {
            scope.ensemble(name)?;
            scope.slots(name)?.iter().try_for_each(|slot| scope.delete_slot(slot))?;
            scope.delete_under(&format!("forecast/{name}/"))?;
            scope.delete(&format!("claim/{name}"))?;
            scope.delete(&format!("ensemble/{name}"))
        })
    }
}
