//! Users' files, to and from arrays. Synchronous, on `std::io`, and with no knowledge of HTTP.
//!
//! Arrays stream, and memory is taken only for data that have arrived, never because a header
//! promises them. What can be read in two ways is refused with its line and column.

mod dialect;
mod fitted;
mod grdecl;
mod io;
mod json;
mod keys;
mod layout;
mod npy;
mod npz;
mod observations;
mod reader;
mod sparse;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod time;
mod writer;

pub use dialect::Dialect;
pub use fitted::{read_fitted, write_fitted};
pub use json::{from_rows, to_rows};
pub use layout::{Layout, Limits};
pub use npy::npy_header;
pub use observations::Observations;
pub use reader::Reader;
pub use sparse::{Edges, Triplets};
pub use writer::{Labels, write_array, write_observations, write_sparse};

/// A kind of file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Npy,
    Npz,
    Json,
    Csv,
    Tsv,
    Grdecl,
}

impl Format {
    pub const ALL: [Self; 6] =
        [Self::Npy, Self::Npz, Self::Json, Self::Csv, Self::Tsv, Self::Grdecl];

    pub fn media_type(self) -> &'static str {
        match self {
            Self::Npy => "application/x-npy",
            Self::Npz => "application/x-npz",
            Self::Json => "application/json",
            Self::Csv => "text/csv",
            Self::Tsv => "text/tab-separated-values",
            Self::Grdecl => "text/x-grdecl",
        }
    }

    /// Ignores case and parameters.
    pub fn from_media_type(media_type: &str) -> Option<Self> {
        let essence = media_type.split(';').next()?.trim();
        Self::ALL.into_iter().find(|format| format.media_type().eq_ignore_ascii_case(essence))
    }

    pub fn extension(self) -> &'static str {
        ["npy", "npz", "json", "csv", "tsv", "grdecl"][self as usize]
    }

    /// The format that a file's extension stands for.
    pub fn from_path(path: &std::path::Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
            "txt" => Some(Self::Csv),
            "inc" => Some(Self::Grdecl),
            other => Self::ALL.into_iter().find(|format| format.extension() == other),
        }
    }
}
