//! Ensemble data assimilation, as a library and as an HTTP service.
//!
//! [`analysis`] updates an ensemble in memory, with no server; [`model`] holds the checked types
//! that describe its inputs. Every array has one row per parameter or observation and one column
//! per member.

#![warn(missing_docs)]

pub mod analysis;
pub mod model;

#[cfg(feature = "service")]
mod api;
#[cfg(feature = "service")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "service")]
mod jobs;
#[cfg(feature = "service")]
mod report;

#[cfg(feature = "service")]
use {assimilo_formats as formats, assimilo_store as store};
pub use {ndarray, sprs};
