//! The words of a study (groups, observation sets, arrays, schedules) as checked types.
//!
//! This is a part of `assimilo`. Use it through that crate, which keeps its interface stable.

#![warn(missing_docs)]

mod array;
mod domain;
mod error;
mod fitted;
mod forecast;
mod graph;
mod grid;
mod group;
mod mda;
mod observations;
mod shelf;
#[doc(hidden)]
pub mod sparse;
mod survey;

pub use array::{Array, Dtype, RowSource};
#[doc(hidden)]
pub use domain::{Domain, Lattice, Points};
pub use error::{Error, Fault, Result};
pub use fitted::{Fitted, Vector};
#[doc(hidden)]
pub use forecast::Forecast;
pub use graph::Graph;
pub use grid::Grid;
#[doc(hidden)]
pub use grid::MAX_AXES;
pub use group::Group;
pub use mda::Mda;
#[doc(hidden)]
pub use mda::Round;
pub use observations::{ObservationSet, Relation};
#[doc(hidden)]
pub use shelf::{Parcel, Shelf, Shelved};
pub use sparse::Sparse;
pub use survey::Survey;
