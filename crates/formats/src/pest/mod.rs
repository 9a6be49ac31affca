//! The files of PEST and PEST++: the control file, and ensembles as tables or binary matrices.

mod binary;
mod control;
mod ensemble;
mod sections;

pub use control::{Control, Kind, Observation, Parameter};
pub use ensemble::Ensemble;

/// The id of the member that PEST++ calls `base`.
pub const BASE: u32 = crate::table::BASE;
