//! The updates, with no HTTP, disk, clock or async.
//!
//! This is a part of `assimilo`. Use it through that crate, which keeps its interface stable.

#![warn(missing_docs)]

#[doc(hidden)]
pub mod diagnostics;
mod forecast;
mod iteration;
mod mix;
mod prepare;
mod problem;
mod record;
mod run;
mod settings;
mod shared;
mod update;
mod write;

pub use forecast::condition_forecasts;
pub use problem::Problem;
pub use record::{
    DropReason, DroppedMember, DroppedObservation, GroupRecord, IterationRecord, MethodRecord,
    Record,
};
pub use run::{Outcome, Posterior, check, run, update};
pub use settings::{GroupSettings, MissingRule, Role, Settings};
#[doc(hidden)]
pub use shared::linear::LinearModel;
pub use shared::linear::{Learner, OperatorOptions, Route};
pub use shared::monitor::{Monitor, Unwatched};
pub use shared::transform::{Bounds, Transform};
pub use update::{Method, enif, enkf, model_based, parametric, transport_map};
pub use write::{CellChange, RowSink};
