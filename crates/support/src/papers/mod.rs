//! The papers' experiments, at any size. The tests run them small, and the example `papers` whole.

pub mod enif;
pub mod filters;
pub mod model_based;
pub mod parametric;
pub mod transport_map;
