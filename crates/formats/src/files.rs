//! Opens what a path stands for.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::io::peek;
use super::{Format, eclipse};
use assimilo_model::{Error, Fault, Result};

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
    match eclipse::summary_files(path)? {
        Some(paths) => {
            Ok((Format::Eclipse, Box::new(Joined { paths: paths.into_iter(), file: None })))
        }
        None => open(path),
    }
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
