//! What the methods build on. Nothing here knows a method, or the list of them.

pub(crate) mod data;
pub(crate) mod distrust;
pub(crate) mod field;
pub(crate) mod folds;
pub(crate) mod kept_rows;
pub(crate) mod kept_stencils;
pub(crate) mod least_squares;
pub(crate) mod limits;
pub(crate) mod monitor;
pub(crate) mod noise;
pub(crate) mod order;
pub(crate) mod pyramid;
pub(crate) mod round;
pub(crate) mod scale;
pub(crate) mod step;
pub(crate) mod ties;
pub(crate) mod tiled;
pub(crate) mod transform;
