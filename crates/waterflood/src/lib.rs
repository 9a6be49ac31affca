//! A two-phase waterflood, and history-matching studies of it whose truth is known.
//!
//! It knows nothing of assimilation. It is a crate of its own so that it is optimised in every
//! profile. This is an inner part of `assimilo`, and its interface may change in any release.

mod field;
mod scores;
pub mod simulator;
mod study;
mod twin;

pub use scores::{ForecastScores, Scores, percentiles};
pub use study::{Geology, PERMEABILITY, Study, Unknown};
pub use twin::{Data, Runs, Twin, Until};
