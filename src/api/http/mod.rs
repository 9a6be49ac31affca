//! The plumbing that every route shares.

pub(super) mod body;
pub(super) mod download;
pub(super) mod framing;
pub(super) mod json;
pub(super) mod names;
pub(super) mod paging;
pub(super) mod server;
pub(super) mod telemetry;
pub(super) mod tls;
