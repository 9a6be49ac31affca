//! Parameters whose file also gave them names, or had a form in which to give them back.

use serde_json::Value;

use super::error::{Result, refuse};
use super::groups::StoredPart;
use super::uses::check_unchanged;
use super::{Change, Geometry, NewArray, Part, Scope, Store, Upload};
use crate::model::{Fault, Group};

/// What a file said besides its values.
#[derive(Clone, Copy)]
pub(crate) struct Described<'a> {
    /// If its rows are in the order of the group's names: the group with those, and the record
    /// that it was loaded from. A group that had none gets them.
    pub named: Option<(&'a Group, &'a Geometry)>,
    /// The name of its format, and whatever its writer needs, or null.
    pub format: &'a str,
    pub form: &'a Value,
}

fn form_key(group: &str, format: &str) -> String {
    format!("form/{group}/{format}")
}

impl Scope<'_> {
    /// The form of the last file of that format that the group was sent in.
    pub fn form(&self, group: &str, format: &str) -> Result<Option<Value>> {
        self.get(&form_key(group, format))
    }
}

impl Store {
    /// Stores the array and its description, or neither.
    pub fn put_described(
        &self,
        session: &str,
        upload: &Upload,
        array: NewArray,
        file: Described,
    ) -> Result<Change> {
        let (name, NewArray { array, draft }) = (&upload.slot.name, array);
        let same = self.same_blob(session, &draft, |scope| scope.counterpart(upload, &array))?;
        let (mut drafts, mut adopted) = (vec![draft], None);
        let seen =
            file.named.map(|(_, seen)| seen.part(Part::Names).map(|names| names.blob.clone()));
        if let (Some((group, _)), Some(None)) = (file.named, &seen) {
            let Some((bundle, entries)) = Part::Names.pack(group) else {
                refuse!(Fault::MissingInput, "the names of group {name} are missing");
            };
            let draft = self.draft_vectors(&bundle)?;
            adopted = Some(StoredPart { entries, blob: draft.blob.clone() });
            drafts.push(draft);
        }
        self.write(session, drafts, |scope| {
            if let Some(seen) = &seen {
                check_unchanged(seen, &scope.part_blob(name, Part::Names)?, "the group's names")?;
            }
            let change = scope.put_array(upload, array.clone(), same.clone())?;
            adopted.iter().try_for_each(|names| scope.put(&Part::Names.key(name), names))?;
            let key = form_key(name, file.format);
            match scope.form(name, file.format)?.unwrap_or_default() {
                old if old == *file.form => {}
                _ if file.form.is_null() => scope.delete(&key)?,
                _ => scope.put(&key, file.form)?,
            }
            Ok(change)
        })
    }
}
