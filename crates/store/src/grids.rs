//! A group that is made from a grid file, with its mask and coordinates, all at once.

use super::error::{Code, Result, refuse};
use super::groups::StoredPart;
use super::{Blob, Change, GridSpec, GroupSpec, Kind, Part, Scope, Store};
use assimilo_model::{Fault, Group};

/// A part as the file has it.
struct Given {
    part: Part,
    stored: Option<StoredPart>,
    /// The stored blob, if that is known to be the same.
    same: Option<Blob>,
}

impl Store {
    /// Adds the group to a session that has fewer than `most`, or gives its geometry to one of the
    /// same name and size. A file with no mask leaves the group's own.
    pub fn put_grid(&self, session: &str, group: &Group, most: usize) -> Result<Change> {
        let (name, grid) = (group.name(), group.grid().map(GridSpec::of));
        let spec = GroupSpec { name: name.to_owned(), size: None, grid };
        spec.group()?;
        let mask = (group.active_count() < group.size()).then_some(Part::Active);
        let (mut given, mut drafts) = (Vec::new(), Vec::new());
        for part in mask.into_iter().chain([Part::Coordinates]) {
            let (mut stored, mut same) = (None, None);
            if let Some((bundle, entries)) = part.pack(group) {
                let draft = self.draft_vectors(&bundle)?;
                same = self.same_blob(session, &draft, |scope| scope.part_blob(name, part))?;
                stored = Some(StoredPart { entries, blob: draft.blob.clone() });
                drafts.push(draft);
            }
            given.push(Given { part, stored, same });
        }
        self.write(session, drafts, |scope| {
            let mut change = scope.put_spec(&spec, most)?;
            for Given { part, stored, same } in &given {
                let (key, old) = (part.key(name), scope.part_blob(name, *part)?);
                if old == *same && old.is_some() == stored.is_some() {
                    continue;
                }
                scope.check_replaceable(&key, &format!("the grid of group {name}"))?;
                if *part == Part::Active && change != Change::Created {
                    scope.check_mask_is_free(&scope.geometry(name)?)?;
                }
                stored
                    .as_ref()
                    .map_or_else(|| scope.delete(&key), |stored| scope.put(&key, stored))?;
                change = change.max(Change::Replaced);
            }
            Ok(change)
        })
    }
}

impl Scope<'_> {
    fn put_spec(&self, spec: &GroupSpec, most: usize) -> Result<Change> {
        let (name, mut session) = (&spec.name, self.session.clone());
        let Some(old) = session.groups.iter_mut().find(|old| old.name == *name) else {
            if session.groups.len() >= most {
                refuse!(Fault::TooLarge, "a session can have at most {most} groups");
            }
            session.groups.push(spec.clone());
            return self.save_session(&session).map(|()| Change::Created);
        };
        if old == spec {
            return Ok(Change::Unchanged);
        }
        let (own, cells) = (old.group()?.size(), spec.group()?.size());
        if own != cells {
            refuse!(
                Code::NameTaken,
                "group {name} exists with {own} cells, but the grid has {cells}"
            );
        }
        for slot in self.slots_named(Kind::Parameters, name)? {
            self.check_replaceable(&slot.key(), &format!("the grid of group {name}"))?;
        }
        *old = spec.clone();
        self.save_session(&session).map(|()| Change::Replaced)
    }
}
