//! The scale on which each response is fitted, and the errors that separate it from its datum.

pub(crate) mod errors;
pub(crate) mod warp;
