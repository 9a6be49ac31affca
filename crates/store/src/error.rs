//! The library's faults, and the ones that only stored state can have.

use std::io;

use serde::{Deserialize, Serialize};

use assimilo_model::{self as model, Fault};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The serialised names are error codes of the service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    NotFound,
    /// The name belongs to something else.
    NameTaken,
    /// An analysis read or made this, so it cannot be replaced.
    InputFixed,
    /// Something else depends on this.
    InUse,
    /// Another request changed what this one had relied on.
    ChangedMeanwhile,
    QueueFull,
    NotEnoughMemory,
    /// The process died each time that it ran the job.
    Crashed,
    Internal,
    #[serde(untagged)]
    Library(Fault),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{detail}")]
pub struct Error {
    pub code: Code,
    pub detail: String,
}

impl Error {
    pub fn new(code: impl Into<Code>, detail: impl Into<String>) -> Self {
        Self { code: code.into(), detail: detail.into() }
    }

    /// Whether the same call may succeed later.
    pub fn is_transient(&self) -> bool {
        self.code == Fault::Unavailable.into()
    }
}

impl From<Fault> for Code {
    fn from(fault: Fault) -> Self {
        Self::Library(fault)
    }
}

impl From<model::Error> for Error {
    fn from(error: model::Error) -> Self {
        Self::new(error.fault, error.detail)
    }
}

/// A failure of the data directory's disk.
pub fn disk(error: io::Error) -> model::Error {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    match error.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => model::Error::new(
            Fault::StorageFull,
            "the disk of the data directory is full; delete ensembles or sessions, and try again",
        ),
        _ => model::Error::new(Fault::Storage, format!("the data directory failed: {error}")),
    }
}

pub(super) fn damaged(id: &str, how: &str) -> model::Error {
    let detail = format!("stored array {id} {how}; send it again or restore a backup");
    model::Error::new(Fault::Damaged, detail)
}

/// Returns early with an [`Error`]: `refuse!(Code::NotFound, "there is no session {name}")`.
#[macro_export]
macro_rules! refuse {
    ($code:expr, $($detail:tt)+) => {
        return Err($crate::Error::new($code, format!($($detail)+)).into())
    };
}
pub(crate) use refuse;
