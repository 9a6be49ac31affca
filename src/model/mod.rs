//! The words of a study (groups, observation sets, arrays, schedules) as checked types.

mod array;
mod domain;
mod error;
mod fitted;
mod graph;
mod grid;
mod group;
mod mda;
mod observations;
pub(crate) mod sparse;

pub use array::{Array, Dtype, RowSource};
pub(crate) use domain::{Domain, Lattice, Points};
pub(crate) use error::fail;
pub use error::{Error, Fault, Result};
pub use fitted::{Fitted, Vector};
pub use graph::Graph;
pub use grid::Grid;
pub(crate) use grid::MAX_AXES;
pub use group::Group;
pub use mda::Mda;
pub use observations::ObservationSet;
pub use sparse::Sparse;
