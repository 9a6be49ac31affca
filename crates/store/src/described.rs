//! Parameters whose file also gave them names, or had a form in which to give them back.

use serde_json::{Value, json};

use super::error::{Result, refuse};
use super::groups::StoredPart;
use super::uses::check_unchanged;
use super::{Change, Geometry, NewArray, Part, Scope, Store, Upload};
use assimilo_model::{Fault, Group};

/// What a file said besides its values.
#[derive(Clone, Copy)]
pub struct Described<'a> {
    /// If its rows are in the order of the group's names: the group with those, and the record
    /// that it was loaded from. A group that had none gets them.
    pub named: Option<(&'a Group, &'a Geometry)>,
    /// The name of its format, and whatever its writer needs, or null.
    pub format: &'a str,
    pub form: &'a Value,
}

/// In place of a format, for the record that names the last one.
const LAST: &str = "last";

fn form_key(group: &str, format: &str) -> String {
    format!("form/{group}/{format}")
}

impl Scope<'_> {
    /// The form of the last file of that format that the group was sent in.
    pub fn form(&self, group: &str, format: &str) -> Result<Option<Value>> {
        self.get(&form_key(group, format))
    }

    /// The name of the format that the group was last sent in.
    pub fn last_format(&self, group: &str) -> Result<Option<String>> {
        Ok(self.form(group, LAST)?.and_then(|last| Some(last["format"].as_str()?.to_owned())))
    }

    fn put_form(&self, group: &str, format: &str, form: &Value) -> Result<()> {
        match self.form(group, format)?.unwrap_or_default() {
            old if old == *form => Ok(()),
            _ if form.is_null() => self.delete(&form_key(group, format)),
            _ => self.put(&form_key(group, format), form),
        }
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
            scope.put_form(name, file.format, file.form)?;
            scope.put_form(name, LAST, &json!({"format": file.format})).map(|()| change)
        })
    }
}
