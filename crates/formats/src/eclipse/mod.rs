//! The files that Eclipse and OPM Flow write: lists of named arrays, as binary or as text.
//!
//! The layouts are those of appendix F of the OPM Flow reference manual.

mod case;
mod egrid;
mod property;
mod records;
mod summary;
mod vectors;

pub(super) use case::summary_files;
pub(super) use egrid::grid;
pub(super) use property::{Keyword, property};
pub(super) use records::is_eclipse;
pub(super) use summary::{forecasts, responses};
