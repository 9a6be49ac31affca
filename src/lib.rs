//! Ensemble data assimilation, as a library and as an HTTP service.
//!
//! [`analysis`] updates an ensemble in memory, with no server; [`model`] holds the checked types
//! that describe its inputs. Every array has one row per parameter or observation and one column
//! per member.

#![warn(missing_docs)]
// Some of the library's inner parts serve the service alone.
#![cfg_attr(not(feature = "service"), allow(dead_code))]

pub mod analysis;
pub mod model;
mod numeric;

#[cfg(feature = "service")]
mod api;
#[cfg(feature = "service")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "service")]
mod formats;
#[cfg(feature = "service")]
mod jobs;
#[cfg(feature = "service")]
mod report;
#[cfg(feature = "service")]
mod store;

pub use {ndarray, sprs};
