//! The updates, with no HTTP, disk, clock or async.
//!
//! This is a part of `assimilo`. Use it through that crate, which keeps its interface stable.

#![warn(missing_docs)]

#[doc(hidden)]
pub mod diagnostics;
mod engine;
mod entry;
mod forecast;
mod hold_out;
mod iteration;
mod keys;
mod maps;
mod mix;
mod prepare;
mod problem;
mod record;
mod run;
mod settings;
mod shared;
mod stall;
mod update;
mod write;

#[doc(hidden)]
pub use engine::LinearModel;
pub use engine::{Learner, OperatorOptions, Route};
pub use entry::{check, run, update};
pub use forecast::condition_forecasts;
pub use hold_out::HoldOut;
pub use problem::Problem;
pub use record::{
    DropReason, DroppedMember, DroppedObservation, GroupRecord, IterationRecord, MethodRecord,
    Record,
};
pub use run::{Outcome, Posterior};
pub use settings::{GroupSettings, MissingRule, ParameterSettings, Role, Settings};
pub use shared::monitor::{Monitor, Unwatched};
pub use shared::transform::{Bounds, Transform};
pub use update::{Method, enif, enkf, model_based, parametric, transport_map};
pub use write::{CellChange, RowSink};
