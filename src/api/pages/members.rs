//! An analysis's ensembles, as far as they are still there. A name may have been used again since.

use crate::store::{self, Analysis, ArrayReader, Code, Ensemble, Kind, Scope, Slot};

/// `None` in place of a name that refers to nothing, since anything may have been deleted.
pub(super) fn unless_gone<T>(found: store::Result<T>) -> store::Result<Option<T>> {
    match found {
        Err(error) if error.code == Code::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub(super) struct Members<'a> {
    pub name: &'a str,
    ensemble: Ensemble,
}

impl<'a> Members<'a> {
    pub fn prior(scope: &Scope, analysis: &'a Analysis) -> store::Result<Option<Self>> {
        let found = Self::named(scope, &analysis.request.prior)?;
        Ok(found.filter(|own| own.ensemble.created <= analysis.created))
    }

    pub fn posterior(scope: &Scope, analysis: &'a Analysis) -> store::Result<Option<Self>> {
        let found = Self::named(scope, &analysis.request.posterior)?;
        Ok(found.filter(|own| own.maker() == Some(&analysis.id)))
    }

    fn named(scope: &Scope, name: &'a str) -> store::Result<Option<Self>> {
        Ok(unless_gone(scope.ensemble(name))?.map(|ensemble| Self { name, ensemble }))
    }

    /// The id of the analysis that made it.
    pub fn maker(&self) -> Option<&String> {
        self.ensemble.origin.as_ref().map(|made| &made.analysis)
    }

    pub fn open(
        &self,
        scope: &Scope,
        kind: Kind,
        name: &str,
    ) -> store::Result<Option<ArrayReader>> {
        let pieces = scope.pieces(&Slot::new(self.name, kind, name), &self.ensemble.members)?;
        pieces.map(|pieces| pieces.open(scope)).transpose()
    }
}
