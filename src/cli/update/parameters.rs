//! Reads one group's members, matches them by name, and remembers what their files were like.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::files::{self, Crashes, Files};
use super::geometry::Geometry;
use super::pattern;
use super::plan::{Flag, Input};
use super::spool::{self, Selection, Spool};
use crate::formats::{self, Expected, Form, Format, Layout};
use crate::model::{Fault, Group, Result, fail};

/// All that it takes to write a file like one that was read.
#[derive(Clone, PartialEq)]
pub(super) struct Style {
    pub format: Format,
    pub form: Form,
    /// In the file's order.
    pub names: Option<Vec<String>>,
}

pub(super) struct Parameters {
    /// With the options that it was read with.
    pub input: Input,
    pub group: Group,
    /// The order of the rows in the analysis.
    pub names: Option<Vec<String>>,
    /// The member in each column of the spool, if the files say.
    pub ids: Option<Vec<u32>>,
    /// The members whose columns are empty.
    pub crashes: Crashes,
    /// Entries that are text, and so no parameters.
    pub skipped: Vec<String>,
    /// That of the first file.
    pub style: Style,
    /// Those that differ from it.
    pub own_styles: BTreeMap<u32, Style>,
    pub spool: Spool,
}

impl Parameters {
    /// `members` is how many there seem to be, which settles a table that could be either way up.
    pub fn read(files: Files, input: &Input, members: Option<usize>) -> Result<Self> {
        if !pattern::is_pattern(&input.value) {
            let path = Path::new(&input.value);
            let source = Source::fit(files, input, path, members)?;
            let mut file = tempfile::tempfile_in(files.scratch).map_err(spool::failed)?;
            let (format, layout) = source.read(path, &mut file)?;
            return source.into_parameters(format, layout, file);
        }
        let (paths, mut first_crash) = (files.paths(input)?, None);
        for (&id, path) in &paths {
            let start = || -> Result<_> {
                let (source, mut bytes) = (Source::fit(files, input, path, Some(1))?, Vec::new());
                Ok((source.read(path, &mut bytes)?, source, bytes))
            };
            match start() {
                Err(error) if error.fault == Fault::Incomplete => {
                    first_crash.get_or_insert(error);
                }
                Err(error) => return Err(error),
                Ok(((format, layout), source, bytes)) => {
                    let first = MemberFile { format, layout, bytes };
                    return source.read_members(&paths, id, first);
                }
            }
        }
        let cause = first_crash.map_or("all were left out before".into(), |error| error.detail);
        fail!(MissingInput, "no member has the parameters of {}: {cause}", input.name())
    }

    /// The prior of these members, which must all be there.
    pub fn select(&self, members: &[u32], listed: &[u32]) -> Result<Selection<'_>> {
        let ids = self.ids.as_deref().unwrap_or(listed);
        let columns =
            members.iter().filter_map(|id| ids.iter().position(|own| own == id)).collect();
        let rows = match self.spool.by_member {
            true => None,
            false => order(self.style.names.as_deref(), self.names.as_deref())
                .map_err(|error| error.within(&self.input.value))?,
        };
        Ok(Selection { spool: &self.spool, columns, rows })
    }
}

/// For each wanted name its row among those given, unless the rows can stay as they are.
pub(super) fn order(
    given: Option<&[String]>,
    wanted: Option<&[String]>,
) -> Result<Option<Vec<usize>>> {
    match given.zip(wanted) {
        Some((given, wanted)) if given != wanted => formats::order_of(given, wanted).map(Some),
        _ => Ok(None),
    }
}

struct MemberFile {
    format: Format,
    layout: Layout,
    bytes: Vec<u8>,
}

/// How to read a group's files.
struct Source<'a> {
    input: Input,
    geometry: Geometry<'a>,
    cells: Option<Group>,
    members: Option<usize>,
}

impl<'a> Source<'a> {
    /// Settles, on one of the files, which of the things that were said of all groups suit this one.
    fn fit(
        files: Files<'a>,
        input: &'a Input,
        sample: &Path,
        members: Option<usize>,
    ) -> Result<Self> {
        let geometry = Geometry { files, name: input.name(), shared: true };
        let mut source = Self { input: input.clone(), geometry, cells: None, members };
        let format = files.read_at(input, sample, |reader, _| Ok(reader.format))?;
        let alone = files.plan.all(Flag::Parameters).count() == 1;
        if input.shares_keyword && matches!(format, Format::Grdecl | Format::Eclipse | Format::Roff)
        {
            source.prefer_own_keyword(sample)?;
        }
        if format == Format::Irap {
            source.geometry.shared = alone;
            // A surface that is cut short is a crash, which reading it as a grid would not say.
            source.read(sample, &mut io::sink())?;
            let lattice = files.read_at(input, sample, |r, file| r.grid(file, input.name()))?;
            source.cells = source.geometry.cells(Some(lattice))?;
            return Ok(source);
        }
        let mut cells = geometry.cells(None)?;
        let may_have_names = format.is_table() || format == Format::Json;
        if let Some(group) = cells.as_ref().filter(|_| may_have_names && !alone) {
            // A list of named numbers beside the fields is not on their grid.
            let is_list = |layout: &Layout| {
                layout.names.is_some() && group.check_entries("", layout.rows).is_err()
            };
            match source.read(sample, &mut io::sink()) {
                Ok((_, layout)) if is_list(&layout) => {
                    source.geometry.shared = false;
                    cells = source.geometry.cells(None)?;
                }
                Err(error) if error.fault == Fault::Incomplete => return Err(error),
                _ => {}
            }
        }
        Ok(Self { cells, ..source })
    }

    /// A keyword for all groups gives way to one that is called like this group.
    fn prefer_own_keyword(&mut self, sample: &Path) -> Result<()> {
        let shared = self.input.clone();
        self.input.options.insert("keyword".into(), shared.name().into());
        match self.read(sample, &mut io::sink()) {
            Ok(_) => {}
            Err(error) if error.fault == Fault::Incomplete => return Err(error),
            Err(_) => self.input = shared,
        }
        Ok(())
    }

    fn read(&self, path: &Path, out: &mut dyn Write) -> Result<(Format, Layout)> {
        let (name, group) = (self.input.name(), self.cells.as_ref());
        let by_member = pattern::is_pattern(&self.input.value);
        let check = |_, columns| if by_member { files::one_member(columns) } else { Ok(()) };
        self.geometry.files.read_at(&self.input, path, |reader, file| {
            let expected = Expected { name, group, members: self.members };
            Ok((reader.format, reader.parameters(file, expected, &check, out)?))
        })
    }

    /// The names in the order of the round before, on which the fitted model depends.
    fn names(&self, layout: &Layout) -> Option<Vec<String>> {
        let previous = self.geometry.files.previous;
        let earlier = previous.filter(|_| self.geometry.files.continues);
        let names = earlier.and_then(|earlier| earlier.study.names.get(self.input.name()));
        names.filter(|_| layout.names.is_some()).or(layout.names.as_ref()).cloned()
    }

    fn read_members(
        self,
        paths: &BTreeMap<u32, PathBuf>,
        first_id: u32,
        first: MemberFile,
    ) -> Result<Parameters> {
        let file = tempfile::tempfile_in(self.geometry.files.scratch).map_err(spool::failed)?;
        let (shape, dtype) = ((first.layout.rows, paths.len()), first.layout.dtype);
        let spool = Spool { file, shape, dtype, by_member: true };
        let names = self.names(&first.layout);
        let keep = |id: u32, member: &MemberFile| {
            let rows = order(member.layout.names.as_deref(), names.as_deref())?;
            member.check_like(&first)?;
            let (column, size) = (paths.range(..id).count(), dtype.bytes());
            let value = |&row: &usize| &member.bytes[row * size..][..size];
            match rows {
                None => spool.write_member(column, &member.bytes)?,
                Some(rows) => spool
                    .write_member(column, &rows.iter().map(value).collect::<Vec<_>>().concat())?,
            }
            Ok(Some(member.style()).filter(|style| *style != first.style()))
        };
        let mut crashes = Crashes::new();
        let styles = files::each_member(paths, &mut crashes, |id, path| {
            let kept: Result<_> = if id == first_id {
                keep(id, &first)
            } else {
                let mut bytes = Vec::new();
                let (format, layout) = self.read(path, &mut bytes)?;
                keep(id, &MemberFile { format, layout, bytes })
            };
            kept.map_err(|error| error.within(path.display()))
        })?;
        let own_styles = styles.into_iter().filter_map(|(id, own)| Some((id, own?))).collect();
        let members = Some(paths.keys().copied().collect());
        let layout = Layout { members, columns: paths.len(), ..first.layout };
        Ok(Parameters {
            crashes,
            own_styles,
            ..self.into_parameters(first.format, layout, spool.file)?
        })
    }

    fn into_parameters(self, format: Format, layout: Layout, file: File) -> Result<Parameters> {
        let names = self.names(&layout);
        let mut group =
            self.cells.map_or_else(|| Group::new(self.input.name(), layout.rows), Ok)?;
        if let Some(names) = names.as_ref().filter(|names| names.len() == group.size()) {
            group = group.with_names(names.clone())?;
        }
        let (shape, dtype) = ((layout.rows, layout.columns), layout.dtype);
        Ok(Parameters {
            group: self.geometry.relate(group)?,
            names,
            ids: layout.members,
            crashes: Crashes::new(),
            skipped: layout.skipped,
            style: Style { format, form: layout.form, names: layout.names },
            own_styles: BTreeMap::new(),
            spool: Spool { file, shape, dtype, by_member: pattern::is_pattern(&self.input.value) },
            input: self.input,
        })
    }
}

impl MemberFile {
    fn style(&self) -> Style {
        let Layout { form, names, .. } = &self.layout;
        Style { format: self.format, form: form.clone(), names: names.clone() }
    }

    fn check_like(&self, first: &Self) -> Result<()> {
        let (own, first) = (&self.layout, &first.layout);
        if own.names.is_some() != first.names.is_some() {
            fail!(Ambiguous, "of this file and the first member's, only one names its values");
        }
        if (own.rows, own.dtype) != (first.rows, first.dtype) {
            fail!(
                WrongShape,
                "it has {} values of {:?}, but the first member has {} of {:?}",
                own.rows,
                own.dtype,
                first.rows,
                first.dtype
            );
        }
        own.form.check_like(&first.form)
    }
}
