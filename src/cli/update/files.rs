//! Opens the files of an input with its options, and tells a crashed run from a wrong file.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use rayon::prelude::*;

use super::pattern;
use super::plan::{Flag, Input, Plan};
use super::previous::Previous;
use crate::formats::{self, Dialect, Limits, Reader};
use crate::model::{Fault, Result, fail};

/// Each thread reads about this many files before a wrong one stops the rest.
const FILES_PER_THREAD: usize = 8;

/// Why each of some members is left out, with the path.
pub(super) type Crashes = BTreeMap<u32, String>;

#[derive(Clone, Copy)]
pub(super) struct Files<'a> {
    pub plan: &'a Plan,
    pub previous: Option<&'a Previous>,
    /// Whether this is a later round of the history match that made `previous`.
    pub continues: bool,
    pub scratch: &'a Path,
}

impl Files<'_> {
    /// Reads the one file of an input.
    pub fn read<T>(
        &self,
        input: &Input,
        read: impl FnOnce(Reader, Box<dyn Read>) -> Result<T>,
    ) -> Result<T> {
        // What all members need is nobody's crash.
        self.read_at(input, Path::new(&input.value), read).map_err(formats::not_of_a_run)
    }

    /// Reads a member's file. The fault is `Incomplete` if it is absent, empty or cut short.
    pub fn read_at<T>(
        &self,
        input: &Input,
        path: &Path,
        read: impl FnOnce(Reader, Box<dyn Read>) -> Result<T>,
    ) -> Result<T> {
        let open_and_read = || {
            let (format, file) = match input.flag {
                Flag::Responses | Flag::Forecasts => formats::open_run(path)?,
                _ if matches!(path.try_exists(), Ok(false)) => {
                    fail!(Incomplete, "there is no such file")
                }
                _ => formats::open(path)?,
            };
            let dialect = &Dialect::from_pairs(input.options.clone())?;
            read(Reader { format, dialect, limits: Limits::default(), scratch: self.scratch }, file)
        };
        open_and_read().map_err(|error| error.within(path.display()))
    }

    pub fn was_dropped(&self, id: u32) -> bool {
        self.previous.is_some_and(|previous| previous.dropped(id))
    }

    /// The paths of a pattern, less those of the members that an earlier round left out.
    pub fn paths(&self, input: &Input) -> Result<BTreeMap<u32, PathBuf>> {
        let mut paths = pattern::expand(&input.value)?;
        paths.retain(|&id, _| !self.was_dropped(id));
        Ok(paths)
    }
}

/// Reads the members' files on all threads, and notes those that crashed.
pub(super) fn each_member<T: Send>(
    paths: &BTreeMap<u32, PathBuf>,
    crashes: &mut Crashes,
    read: impl Fn(u32, &Path) -> Result<T> + Sync,
) -> Result<BTreeMap<u32, T>> {
    let paths: Vec<_> = paths.iter().collect();
    let mut found = BTreeMap::new();
    for some in paths.chunks(FILES_PER_THREAD * rayon::current_num_threads()) {
        let results: Vec<_> = some.par_iter().map(|&(&id, path)| (id, read(id, path))).collect();
        for (id, result) in results {
            match result {
                Ok(value) => drop(found.insert(id, value)),
                Err(error) if error.fault == Fault::Incomplete => {
                    crashes.insert(id, error.detail);
                }
                Err(error) => return Err(error),
            }
        }
    }
    Ok(found)
}

/// Says that an input has nothing of a member.
pub(super) fn absence(input: &Input, id: u32) -> String {
    match pattern::is_pattern(&input.value) {
        true => format!("{}: there is no such file", pattern::fill(&input.value, id).display()),
        false => format!("{}: it has no member {id}", input.value),
    }
}

pub(super) fn one_member(columns: usize) -> Result<()> {
    if columns != 1 {
        fail!(WrongShape, "it has {columns} columns, but is the file of one member");
    }
    Ok(())
}
