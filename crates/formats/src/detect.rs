//! A file's format from its first bytes and its name, and the way round those that are not read.

use std::io::Read;
use std::path::Path;

use super::choice::among;
use super::text::{Text, decode};
use super::{Dialect, Format, eclipse, ert, grdecl, irap, npy, roff};
use assimilo_model::{Result, fail};

/// A format that people have, and that is not read.
struct Foreign {
    name: &'static str,
    starts: &'static [&'static [u8]],
    extensions: &'static str,
    way_round: &'static str,
}

const AS_TABLE: &str = "save it as CSV or npy";
const AS_SURFACE: &str = "export the surface as IRAP classic";

#[rustfmt::skip]
const FOREIGN: [Foreign; 16] = [
    Foreign { name: "Parquet", starts: &[b"PAR1\x15"], extensions: "parquet", way_round: AS_TABLE },
    Foreign { name: "Arrow or Feather", starts: &[b"ARROW1\0"], extensions: "arrow feather", way_round: AS_TABLE },
    Foreign { name: "HDF5 or NetCDF", starts: &[b"\x89HDF", b"CDF\x01", b"CDF\x02"], extensions: "h5 hdf hdf5 nc", way_round: AS_TABLE },
    Foreign { name: "MATLAB", starts: &[b"MATLAB 5", b"MATLAB 7"], extensions: "mat", way_round: AS_TABLE },
    Foreign { name: "Python pickle", starts: &[b"\x80\x04\x95", b"\x80\x05\x95"], extensions: "pkl pickle", way_round: AS_TABLE },
    Foreign { name: "SQLite", starts: &[b"SQLite format 3\0"], extensions: "sqlite", way_round: AS_TABLE },
    Foreign { name: "compressed", starts: &[b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"], extensions: "gz bz2 xz zst zip 7z", way_round: "unpack it first" },
    Foreign { name: "XLS, XLSB, ODS or encrypted spreadsheet", starts: &[b"\xd0\xcf\x11\xe0"], extensions: "xls xlsb ods", way_round: "save it as xlsx or CSV, with no password" },
    Foreign { name: "SEG-Y", starts: &[], extensions: "sgy segy", way_round: "export the samples as a table with x, y, value and std" },
    Foreign { name: "LAS", starts: &[b"~V"], extensions: "las", way_round: AS_TABLE },
    Foreign { name: "ZMAP", starts: &[], extensions: "zmap zmp", way_round: AS_SURFACE },
    Foreign { name: "Surfer or GeoTIFF", starts: &[b"DSBB", b"DSRB", b"DSAA\n", b"DSAA\r", b"II*\0"], extensions: "tif tiff", way_round: AS_SURFACE },
    Foreign { name: "RESQML", starts: &[], extensions: "epc", way_round: "export EGRID, and GRDECL or ROFF" },
    Foreign { name: "RSM or ESMRY", starts: &[b"\0\0\0\x10START   "], extensions: "rsm esmry", way_round: "give the run's SMSPEC and UNSMRY files" },
    Foreign { name: "PEST's control and binary", starts: &[], extensions: "pst jco jcb", way_round: "give them to assimilo update --pst" },
    Foreign { name: "YAML", starts: &[], extensions: "yml yaml", way_round: "save it as JSON or CSV" },
];

impl Foreign {
    fn refuse<T>(&self) -> Result<T> {
        fail!(Malformed, "{} files are not read; {}", self.name, self.way_round)
    }
}

fn holds(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

/// The format that the first bytes prove, whatever the file is called.
fn signed(start: &[u8]) -> Result<Option<Format>> {
    let signs = |foreign: &&Foreign| foreign.starts.iter().any(|sign| start.starts_with(sign));
    if let Some(foreign) = FOREIGN.iter().find(signs) {
        return foreign.refuse();
    }
    let zip = start.starts_with(b"PK\x03\x04");
    Ok(Some(match start {
        _ if start.starts_with(npy::MAGIC) => Format::Npy,
        _ if zip && holds(start, b"opendocument") => {
            fail!(Malformed, "ODS files are not read; save it as xlsx or CSV")
        }
        _ if zip && holds(start, b".npy") => Format::Npz,
        _ if zip && (holds(start, b".xml") || holds(start, b".rels")) => Format::Xlsx,
        _ if zip => fail!(Malformed, "zip files are not read; unpack it first"),
        _ if roff::is_roff(start) => Format::Roff,
        _ if irap::is_binary(start) => Format::Irap,
        _ if eclipse::is_eclipse(start) => Format::Eclipse,
        _ if start.get(257..263).is_some_and(|s| s.starts_with(b"ustar") && start.contains(&0)) => {
            Format::Tar
        }
        _ => return Ok(None),
    }))
}

impl Format {
    /// [`Self::detect`] needs this many bytes, or all that there are.
    pub const START_BYTES: usize = 1 << 16;

    /// The format of a file that starts so. A text that is nothing else is a table.
    pub fn detect(path: Option<&Path>, start: &[u8]) -> Result<Self> {
        let extension = path.and_then(Path::extension).unwrap_or_default();
        let extension = extension.to_string_lossy().to_lowercase();
        let named = |foreign: &&Foreign| among(foreign.extensions, &extension);
        if let Some(foreign) = FOREIGN.iter().find(named) {
            return foreign.refuse();
        }
        if let Some(format) = signed(start)? {
            return Ok(format);
        }
        let by_name = path.and_then(Self::from_path);
        if let Some(format) = by_name.filter(|_| extension != "txt") {
            return Ok(format);
        }
        let goes_on = start.len() >= Self::START_BYTES && by_name.is_none();
        let Some(text) = text_of(start) else { return Ok(Self::Csv) };
        Ok(match text.trim_start() {
            text if text.starts_with(['[', '{']) => Self::Json,
            text if roff::is_roff(text.as_bytes()) => Self::Roff,
            text if irap::is_text(text) => Self::Irap,
            text if ert::is_ert(text) => Self::Ert,
            text if grdecl::is_grdecl(text, goes_on) => Self::Grdecl,
            _ => Self::Csv,
        })
    }

    /// Names what a file really is, if it cannot be of this format.
    pub(super) fn check_start(self, start: &[u8]) -> Result<()> {
        match signed(start)? {
            // Text that happens to start as ROFF's or Eclipse's does is left to its reader.
            Some(real) if real != self && start.contains(&0) => fail!(
                Malformed,
                "this is not {}, but {}; send it as that",
                self.media_type(),
                real.media_type()
            ),
            _ => Ok(()),
        }
    }
}

fn text_of(start: &[u8]) -> Option<String> {
    let mut bytes = Vec::new();
    Text::open(start, &Dialect::default()).ok()?.read_to_end(&mut bytes).ok()?;
    Some(decode(&bytes).into_owned())
}
