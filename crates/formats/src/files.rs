//! Opens what a path stands for.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::io::{peek, quoted};
use super::text::{parse_number, read_text};
use super::{Format, eclipse};
use assimilo_model::{Error, Fault, Result, fail};

/// A file and its format.
pub fn open(path: &Path) -> Result<(Format, Box<dyn Read>)> {
    let file =
        File::open(path).map_err(|error| Error::new(Fault::MissingInput, error.to_string()))?;
    let (start, input) = peek(file, Format::START_BYTES)?;
    Ok((Format::detect(Some(path), &start)?, Box::new(input)))
}

/// What a run has left: a file, or all of a summary that is named by its case, its deck, one of its
/// files or its directory. If nothing is there, the fault is [`Fault::Incomplete`].
pub fn open_run(path: &Path) -> Result<(Format, Box<dyn Read>)> {
    match eclipse::case_files(path)? {
        Some(paths) => {
            Ok((Format::Eclipse, Box::new(Joined { paths: paths.into_iter(), file: None })))
        }
        None => {
            let mut flags = path.as_os_str().to_owned();
            flags.push("_active");
            if Path::new(&flags).is_file() {
                open_flagged(path, flags.as_ref())
            } else {
                open(path)
            }
        }
    }
}

/// Whether all that a run has left at `path` is clearly older than the file `other`.
pub fn predates(path: &Path, other: &Path) -> bool {
    let files = eclipse::case_files(path).ok().flatten().unwrap_or_else(|| vec![path.into()]);
    files.iter().all(|file| eclipse::is_stale(file, other))
}

/// A list of numbers, with NaN wherever the list that ERT's jobs write beside it has 0.
fn open_flagged(path: &Path, flags: &Path) -> Result<(Format, Box<dyn Read>)> {
    let words = |path: &Path| -> Result<Vec<String>> {
        let text = read_text(open(path)?.1)?;
        let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default());
        Ok(lines.flat_map(str::split_whitespace).map(String::from).collect())
    };
    let (values, name) = (words(path)?, flags.display());
    let (flags, mut text) = (words(flags).map_err(|error| error.within(&name))?, String::new());
    if flags.len() != values.len() {
        fail!(Incomplete, "it has {} numbers, but {name} has {}", values.len(), flags.len());
    }
    for (value, flag) in values.iter().zip(&flags) {
        text += match parse_number(flag) {
            Some(0.0) => "NaN",
            Some(_) => value,
            None => fail!(Malformed, "{name}: {} is neither 0 nor 1", quoted(flag)),
        };
        text += "\n";
    }
    Ok((Format::Csv, Box::new(io::Cursor::new(text))))
}

/// Files one after another, of which one is open at a time.
struct Joined {
    paths: std::vec::IntoIter<PathBuf>,
    file: Option<File>,
}

impl Read for Joined {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.file.as_mut().map_or(Ok(0), |file| file.read(out))?;
            if count > 0 || out.is_empty() {
                return Ok(count);
            }
            let Some(path) = self.paths.next() else { return Ok(0) };
            let named = |error| io::Error::other(format!("{}: {error}", path.display()));
            self.file = Some(File::open(&path).map_err(named)?);
        }
    }
}
