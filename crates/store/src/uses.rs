//! Which analyses read which records, and so what may be replaced or deleted.
//!
//! An input cannot be replaced while an analysis that read it is queued, running or has succeeded.
//! It can be deleted once they have all ended.

use super::error::{Code, Result, refuse};
use super::{Analysis, Blob, Change, Draft, Inputs, Range, Scope, Store};
use assimilo_model::Fault;

impl Scope<'_> {
    /// Keeps the inputs as they are now for the analysis.
    pub(super) fn fix_inputs(&self, id: &str, inputs: &Inputs) -> Result<()> {
        self.put(&format!("inputs/{id}"), inputs)?;
        inputs.keys.iter().try_for_each(|key| self.put(&format!("use/{key}//{id}"), &()))
    }

    /// What the analysis read, unless it did not succeed or some of that was deleted since.
    pub fn fixed_inputs(&self, id: &str) -> Result<Option<Inputs>> {
        self.get(&format!("inputs/{id}"))
    }

    /// Lets go of the inputs' blobs; the records that remain stay fixed.
    fn forget_inputs(&self, id: &str) -> Result<()> {
        self.delete(&format!("inputs/{id}"))
    }

    pub(super) fn release_inputs(&self, analysis: &Analysis) -> Result<()> {
        let id = &analysis.id;
        analysis.reads.iter().try_for_each(|key| self.delete(&format!("use/{key}//{id}")))?;
        self.forget_inputs(id)
    }

    pub(super) fn check_replaceable(&self, key: &str, what: &str) -> Result<()> {
        if let Some((id, ())) = self.list(&format!("use/{key}//"), Range::FIRST)?.pop() {
            refuse!(
                Code::InputFixed,
                "{what} cannot be replaced: analysis {id} has it as input; use a new name, or \
                 delete that analysis first"
            );
        }
        Ok(())
    }

    /// Deletes a record that analyses may have read.
    pub(super) fn delete_input(&self, key: &str, what: &str) -> Result<()> {
        let uses = format!("use/{key}//");
        for id in self.keys(&uses)? {
            if !self.analysis(&id)?.status.has_ended() {
                refuse!(Code::InUse, "analysis {id} needs {what}; wait for it or cancel it");
            }
            self.forget_inputs(&id)?;
        }
        self.delete_under(&uses)?;
        self.delete(key)
    }

    /// Whether to store something over `old`; `same` is a blob known to equal the new one.
    pub(super) fn change(
        &self,
        (key, what): (&str, &str),
        old: Option<&Blob>,
        same: Option<&Blob>,
    ) -> Result<Change> {
        match old {
            None => Ok(Change::Created),
            Some(_) if old == same => Ok(Change::Unchanged),
            Some(_) => self.check_replaceable(key, what).map(|()| Change::Replaced),
        }
    }
}

impl Store {
    /// The stored blob that `find` gives, if it holds the draft's bytes. They are compared while
    /// other requests go on. A damaged one that once had the draft's checksums is mended from it.
    pub(super) fn same_blob(
        &self,
        session: &str,
        draft: &Draft,
        find: impl FnOnce(&Scope) -> Result<Option<Blob>>,
    ) -> Result<Option<Blob>> {
        let alike =
            |old: &Blob| (old.bytes, old.checksum) == (draft.blob.bytes, draft.blob.checksum);
        let old = self.read(session, |scope| {
            Ok(find(scope)?.filter(alike).map(|blob| (scope.open(&blob), blob)))
        })?;
        let Some((reader, blob)) = old else { return Ok(None) };
        match reader.and_then(|reader| Ok(reader.same_as(&draft.open()?)?)) {
            Err(error) if error.code == Fault::Damaged.into() => {
                tracing::warn!(error = error.detail, "mending a damaged array from its upload");
                self.mend(&blob, draft).map(|()| Some(blob))
            }
            same => Ok(same?.then_some(blob)),
        }
    }
}

/// Refuses to go on if what an upload was checked against is no longer there.
pub(super) fn check_unchanged<T: PartialEq>(seen: &T, now: &T, what: &str) -> Result<()> {
    if seen != now {
        refuse!(Code::ChangedMeanwhile, "{what} changed during this request; send it again");
    }
    Ok(())
}
