//! Reads observation sets, and the files that theirs name.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::{Component, Path, PathBuf};

use super::{Reader, not_of_a_run};
use crate::ert::{self, Companions};
use crate::io::{read_failed, read_up_to};
use crate::json::Document;
use crate::table::{self, Repeats, Table};
use crate::text::{check_decoded, decode};
use crate::{Dialect, Format, Observations, irap, map};
use assimilo_model::{Error, Fault, ObservationSet, Result, fail};

impl Reader<'_> {
    /// The files that it names must come with it, in a tar.
    pub fn observations(&self, mut input: impl Read, name: &str) -> Result<ObservationSet> {
        self.set(&mut input, name, &|_| Err(not_sent())).map_err(not_of_a_run)
    }

    /// The files that it names are found from `directory`.
    pub fn observations_in(
        &self,
        mut input: impl Read,
        name: &str,
        directory: &Path,
    ) -> Result<ObservationSet> {
        let companions = |name: &str| {
            let file = File::open(directory.join(name));
            self.whole(
                &mut file.map_err(|error| Error::new(Fault::MissingInput, error.to_string()))?,
                0,
            )
        };
        self.set(&mut input, name, &companions).map_err(not_of_a_run)
    }

    /// Gives observations the locations of their wells, from a table of those.
    pub fn locate(&self, mut wells: impl Read, set: ObservationSet) -> Result<ObservationSet> {
        if !self.format.is_table() {
            fail!(Malformed, "wells are read from a table with the columns well, x and y");
        }
        self.table(&mut wells)
            .and_then(|table| table::locate(table, set, self.limits))
            .map_err(not_of_a_run)
    }

    fn set(
        &self,
        input: &mut dyn Read,
        name: &str,
        companions: Companions,
    ) -> Result<ObservationSet> {
        let (dialect, limits) = (self.dialect, self.limits);
        let data = match self.format {
            Format::Tar => return self.bundled(input, name),
            Format::Json if dialect.keys.is_some() => {
                fail!(
                    InvalidOption,
                    "the option keys chooses from tables and ERT files, not from JSON"
                )
            }
            Format::Irap if dialect.keys.is_some() => {
                fail!(InvalidOption, "the option keys chooses by name, and a surface has none")
            }
            Format::Irap => {
                let (lattice, field) = irap::read(input, dialect, limits)?;
                Some(map::pixels(&lattice, &field.values, dialect, limits)?)
            }
            _ if dialect.std.is_some() => {
                fail!(InvalidOption, "the option std is for surfaces; give this file its own std")
            }
            Format::Json => None,
            Format::Xlsx => {
                Some(table::observations(self.table(input)?, dialect, Repeats::Refused, limits)?)
            }
            Format::Csv | Format::Tsv | Format::Ert => {
                let text = self.text(input)?;
                Some(if self.format == Format::Ert || ert::is_ert(&decode(text.start().0)) {
                    ert::observations(
                        Document::read(text, limits)?.whole(),
                        companions,
                        dialect,
                        limits,
                    )?
                } else {
                    let table = Table::open(text, self.format == Format::Tsv, dialect)?;
                    table::observations(table, dialect, Repeats::Refused, limits)?
                })
            }
            _ => fail!(
                Malformed,
                "observations are read from JSON, CSV, TSV, xlsx or an ERT file, or an IRAP surface"
            ),
        };
        let mut observations: Observations = match data {
            Some(data) if data.is_empty() && dialect.keys.is_some() => {
                fail!(MissingInput, "the file has no observation that the option keys takes")
            }
            Some(data) => Observations::of(data),
            None => self.document(input)?.parse()?,
        };
        match (observations.map, map::survey(dialect, self.format == Format::Irap)?) {
            (Some(_), by_options) if by_options.is_some() || dialect.map.is_some() => {
                fail!(InvalidOption, "the map is described both in the file and by options")
            }
            (own, by_options) => observations.map = own.or(by_options),
        }
        observations.keys.iter().flatten().try_for_each(|key| check_decoded(key))?;
        let set = observations.into_set_with(name, dialect, limits)?;
        let Some(file) = &dialect.wells else { return Ok(set) };
        let locate = || {
            let (wells, dialect) = (companions(file)?, &Dialect { sheet: None, ..dialect.clone() });
            let format = Format::detect(Some(Path::new(file)), start_of(&wells))?;
            Reader { format, dialect, ..*self }.locate(&wells[..], set)
        };
        locate().map_err(|error| error.within(file))
    }

    /// The first file of a tar, with the others as those that it names. None of them is unpacked.
    fn bundled(&self, input: &mut dyn Read, name: &str) -> Result<ObservationSet> {
        let (mut archive, mut files, mut first, mut held) =
            (tar::Archive::new(input), HashMap::new(), None, 0);
        for entry in archive.entries().map_err(read_failed)? {
            let mut entry = entry.map_err(read_failed)?;
            if entry.header().entry_type().is_file() {
                let (path, bytes) =
                    (tidy(&entry.path().map_err(read_failed)?), self.whole(&mut entry, held)?);
                held += bytes.len() + path.as_os_str().len() + 512;
                first.get_or_insert_with(|| path.clone());
                files.insert(path, bytes);
            }
        }
        let Some(path) = first else { fail!(Malformed, "the tar has no file") };
        let (bytes, directory) = (&files[&path], path.parent().unwrap_or(Path::new("")));
        let companions = |name: &str| {
            let places = [directory.join(name), name.into()];
            places.iter().find_map(|place| files.get(&tidy(place))).cloned().ok_or_else(not_sent)
        };
        match Format::detect(Some(&path), start_of(bytes))? {
            Format::Tar => fail!(Malformed, "the tar's first file is a tar"),
            format => Self { format, ..*self }.set(&mut &bytes[..], name, &companions),
        }
    }

    /// All of a file, if there is room for it beside `held` bytes.
    fn whole(&self, input: &mut dyn Read, held: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        read_up_to(input, self.limits.memory_bytes as usize / 2 + 1, &mut bytes)?;
        self.limits.check_memory("the files", held + bytes.len(), 2).map(|()| bytes)
    }
}

fn not_sent() -> Error {
    let detail = "this file was not sent; send a tar with the observations first, and then the files that they name";
    Error::new(Fault::MissingInput, detail)
}

fn start_of(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.len().min(Format::START_BYTES)]
}

/// A path as tar stores it, with nothing in front and no steps back.
fn tidy(path: &Path) -> PathBuf {
    let mut tidy = PathBuf::new();
    for part in path.components() {
        match part {
            Component::Normal(name) => tidy.push(name),
            Component::ParentDir => drop(tidy.pop()),
            _ => {}
        }
    }
    tidy
}
