//! Users' files, to and from arrays. Synchronous, on `std::io`, and with no knowledge of HTTP.
//!
//! Arrays stream, and memory is taken only for data that have arrived, never because a header
//! promises them. What can be read in two ways is refused with its line and column.
//!
//! This is a part of `assimilo`, and its interface is not stable.

mod choice;
mod detect;
mod dialect;
mod eclipse;
mod ert;
mod files;
mod fitted;
mod form;
mod grdecl;
mod io;
mod irap;
mod json;
mod keys;
mod layout;
mod map;
mod names;
mod npy;
mod npz;
mod object;
mod observations;
pub mod pest;
mod placement;
mod points;
mod reader;
mod roff;
mod scanner;
mod sparse;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod time;
mod turn;
mod writer;
mod xlsx;

pub use dialect::Dialect;
pub use files::{open, open_run, predates};
pub use fitted::{read_fitted, write_fitted};
pub use form::Form;
pub use json::{from_rows, to_rows};
pub use layout::{Expected, Layout, Limits};
pub use names::order_of;
pub use npy::npy_header;
pub use observations::Observations;
pub use reader::{Reader, not_of_a_run, rows_of};
pub use sparse::{Edges, Triplets};
pub use text::{read_text, to_cell};
pub use writer::{Labels, check_fits, write_array, write_observations, write_sparse};

/// A kind of file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Npy,
    Npz,
    Json,
    Csv,
    Tsv,
    Grdecl,
    Xlsx,
    /// Named arrays, as binary or text: properties, grids and summaries.
    Eclipse,
    Roff,
    Irap,
    /// ERT's configuration of observations.
    Ert,
    /// A file of observations, and after it the files that it names.
    Tar,
}

impl Format {
    pub const ALL: [Self; 12] = [
        Self::Npy,
        Self::Npz,
        Self::Json,
        Self::Csv,
        Self::Tsv,
        Self::Grdecl,
        Self::Xlsx,
        Self::Eclipse,
        Self::Roff,
        Self::Irap,
        Self::Ert,
        Self::Tar,
    ];

    pub fn media_type(self) -> &'static str {
        match self {
            Self::Npy => "application/x-npy",
            Self::Npz => "application/x-npz",
            Self::Json => "application/json",
            Self::Csv => "text/csv",
            Self::Tsv => "text/tab-separated-values",
            Self::Grdecl => "text/x-grdecl",
            Self::Xlsx => "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
            Self::Eclipse => "application/x-eclipse",
            Self::Roff => "application/x-roff",
            Self::Irap => "application/x-irap",
            Self::Ert => "text/x-ert",
            Self::Tar => "application/x-tar",
        }
    }

    pub fn is_table(self) -> bool {
        matches!(self, Self::Csv | Self::Tsv | Self::Xlsx)
    }

    /// Ignores case and parameters.
    pub fn from_media_type(media_type: &str) -> Option<Self> {
        let essence = media_type.split(';').next()?.trim();
        Self::ALL.into_iter().find(|format| format.media_type().eq_ignore_ascii_case(essence))
    }

    pub fn extension(self) -> &'static str {
        [
            "npy", "npz", "json", "csv", "tsv", "grdecl", "xlsx", "eclipse", "roff", "irap", "ert",
            "tar",
        ][self as usize]
    }

    /// The format that a file's extension stands for.
    pub fn from_path(path: &std::path::Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
            "txt" => Some(Self::Csv),
            "inc" => Some(Self::Grdecl),
            "bgrdecl" | "egrid" => Some(Self::Eclipse),
            "gri" => Some(Self::Irap),
            other => Self::ALL.into_iter().find(|format| format.extension() == other),
        }
    }
}
