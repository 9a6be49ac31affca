//! The one error type of the library: a stable kind, and a sentence for the user.

use serde::{Deserialize, Serialize};

/// The result of anything in the library that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of thing went wrong. The serialised names are the service's error codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Fault {
    /// Bytes that do not follow their format.
    Malformed,
    /// Text that can be read in more than one way.
    Ambiguous,
    /// An array whose shape does not fit its place.
    WrongShape,
    /// A number that is not allowed where it stands.
    InvalidValue,
    /// An option outside its range, or one that contradicts another.
    InvalidOption,
    /// A name that refers to nothing.
    UnknownName,
    /// A matrix that must be symmetric and is not.
    NotSymmetric,
    /// A matrix that must be positive definite and is not.
    NotPositiveDefinite,
    /// An input that the analysis needs and was not given.
    MissingInput,
    /// The method needs a grid, a graph or coordinates that the group lacks.
    MissingGeometry,
    /// Too few members are left to estimate anything.
    TooFewMembers,
    /// No parameter differs between the members.
    NoSpread,
    /// Every observation was dropped.
    NoObservations,
    /// An MDA step that does not follow the one before it.
    MdaConflict,
    /// More than a limit or the memory allows.
    TooLarge,
    /// An iteration that did not reach its tolerance.
    NotConverged,
    /// Arithmetic that overflowed or lost all accuracy.
    Numerical,
    /// Reading or writing stored data failed.
    Storage,
    /// There is no room left to store data.
    StorageFull,
    /// Stored data do not match their checksum.
    Damaged,
    /// The caller asked for the work to stop.
    Cancelled,
    /// Where the data are stored cannot be reached; a later try may succeed.
    Unavailable,
    /// A file that is empty or ends early, as a run that crashed leaves it.
    Incomplete,
}

/// A failure, with a detail that names the thing, the place and the mend.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
#[non_exhaustive]
pub struct Error {
    /// The kind, for programs.
    pub fault: Fault,
    /// The explanation, for people.
    pub detail: String,
}

impl Error {
    /// An error of the given kind.
    pub fn new(fault: Fault, detail: impl Into<String>) -> Self {
        Self { fault, detail: detail.into() }
    }

    /// Puts the place where it happened in front of the detail.
    #[doc(hidden)]
    pub fn within(self, place: impl std::fmt::Display) -> Self {
        Self::new(self.fault, format!("{place}: {}", self.detail))
    }
}

/// Returns early with an [`Error`]: `fail!(WrongShape, "expected {rows} rows")`.
#[doc(hidden)]
#[macro_export]
macro_rules! fail {
    ($fault:ident, $($detail:tt)+) => {
        return Err($crate::Error::new($crate::Fault::$fault, format!($($detail)+)))
    };
}
