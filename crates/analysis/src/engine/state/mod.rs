//! What one step leaves for the next, and for later questions about the analysis.

pub(crate) mod earlier;
pub(crate) mod kept;
pub(crate) mod model;
mod releases;
