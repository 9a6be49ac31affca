//! Reads each kind of thing from each format that can hold it.

mod observations;
mod runs;

use std::io::{Read, Write};
use std::path::Path;

use bytemuck::Pod;
use ndarray::Array2;
use serde::de::IgnoredAny;

use self::runs::begun;
pub use self::runs::rows_of;
use super::choice::MASK;
use super::dialect::Orientation;
use super::io::{peek, spool, swap_if_big_endian};
use super::json::Document;
use super::layout::Check;
use super::names::Selection;
use super::sparse::{check_whole, indices};
use super::table::{self, Table};
use super::text::Text;
use super::turn::turn;
use super::{
    Dialect, Edges, Expected, Form, Format, Layout, Limits, Triplets, eclipse, grdecl, irap, json,
    npy, npz, object, roff, xlsx,
};
use assimilo_model::{Array, Dtype, Error, Fault, Graph, Group, Result, Sparse, fail};

/// How to read one file.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub format: Format,
    pub dialect: &'a Dialect,
    pub limits: Limits,
    /// A directory for temporary files, which have no name and leave nothing behind.
    pub scratch: &'a Path,
}

const ANY_SHAPE: Check = &|_, _| Ok(());

/// Only what a run has left is expected to end early. Any other such file is malformed.
pub fn not_of_a_run(error: Error) -> Error {
    if error.fault == Fault::Incomplete {
        Error::new(Fault::Malformed, error.detail)
    } else {
        error
    }
}

impl Reader<'_> {
    /// Copies an array to `out` as little-endian floats, row after row. `check` sees the rows and
    /// columns as soon as they are known. `name` chooses among the properties of a file.
    pub fn stream(
        &self,
        mut input: impl Read,
        name: &str,
        check: Check,
        out: &mut dyn Write,
    ) -> Result<Layout> {
        self.copy(&mut input, Expected { name, ..Expected::default() }, check, out)
            .map_err(not_of_a_run)
    }

    /// As [`Self::stream`], for what may have names, or a row for each member. What it writes has a
    /// row for each parameter, in the file's order, and a column for each member. A file that
    /// is empty or ends early is [`Fault::Incomplete`].
    pub fn parameters(
        &self,
        mut input: impl Read,
        expected: Expected,
        check: Check,
        out: &mut dyn Write,
    ) -> Result<Layout> {
        self.members(&mut begun(&mut input)?, expected, check, out)
    }

    /// A group with the shape, the mask and the place of an EGRID file or an IRAP surface.
    pub fn grid(&self, mut input: impl Read, name: &str) -> Result<Group> {
        match self.format {
            Format::Eclipse => eclipse::grid(&mut input, name, self.limits),
            Format::Irap => irap::read(&mut input, self.dialect, self.limits)
                .and_then(|(lattice, _)| lattice.group(name)),
            _ => fail!(
                Malformed,
                "a grid is read from EGRID or an IRAP surface; export it as one of those"
            ),
        }
        .map_err(not_of_a_run)
    }

    /// A list of names, in JSON or one on each line.
    pub fn names(&self, mut input: impl Read) -> Result<Vec<String>> {
        let document = self.document(&mut input)?;
        match self.format {
            Format::Json => document.parse(),
            _ => Ok(document
                .text()
                .lines()
                .map(str::trim)
                .filter(|l| !l.is_empty())
                .map(String::from)
                .collect()),
        }
    }

    fn copy(
        &self,
        input: &mut dyn Read,
        expected: Expected,
        check: Check,
        out: &mut dyn Write,
    ) -> Result<Layout> {
        let (limits, keyword, name) = (self.limits, self.dialect.keyword.as_deref(), expected.name);
        let field = match self.format {
            Format::Npy => {
                return npy::stream(&mut self.checked(input)?, limits, self.scratch, check, out);
            }
            Format::Json => return json::stream(self.text(input)?, limits, check, out),
            Format::Csv | Format::Tsv | Format::Xlsx => {
                return table::stream(self.table(input)?, limits, check, out);
            }
            Format::Grdecl => {
                return grdecl::stream(self.text(input)?, keyword, expected, limits, check, out);
            }
            Format::Eclipse => eclipse::property(input, keyword, expected, limits)?,
            Format::Roff => roff::read(input, self.dialect, name, limits)?,
            Format::Irap => irap::read(input, self.dialect, limits)?.1,
            Format::Npz => fail!(Malformed, "npz is for sparse matrices; send this array as npy"),
            Format::Ert | Format::Tar => {
                fail!(Malformed, "{} holds observations, and no array", self.format.media_type())
            }
        };
        field.stream(expected, limits, check, out)
    }

    fn members(
        &self,
        input: &mut dyn Read,
        expected: Expected,
        check: Check,
        out: &mut dyn Write,
    ) -> Result<Layout> {
        let Self { dialect, limits, scratch, format } = *self;
        if format.is_table() {
            return table::Parameters { dialect, limits, scratch, expected, check }
                .stream(self.table(input)?, out);
        }
        let (start, mut input) = peek(input, 256)?;
        // Whatever the encoding, the first bracket is one of these bytes.
        if format == Format::Json && start.iter().find(|byte| b"[{".contains(byte)) == Some(&b'{') {
            let selection = Selection::of(dialect.keys.as_deref());
            return object::stream(&self.document(&mut input)?, &selection, limits, check, out);
        }
        if dialect.members != Some(Orientation::Rows)
            || !matches!(format, Format::Npy | Format::Json)
        {
            return self.copy(&mut input, expected, check, out);
        }
        let (mut by_member, reader) = (spool(scratch), Self { limits: limits.turned(), ..*self });
        let read = reader.copy(
            &mut input,
            expected,
            &|members, rows| check(rows, members),
            &mut by_member,
        )?;
        turn(&mut by_member, read.columns, &Vec::from_iter(0..read.rows), read.dtype, out)?;
        Ok(Layout { form: Form::Turned, ..Layout::bare(read.columns, read.rows, read.dtype) })
    }

    pub fn array(&self, input: impl Read, name: &str) -> Result<(Array, Layout)> {
        self.gather(|reader, out| reader.stream(input, name, ANY_SHAPE, out))
    }

    pub fn mask(&self, input: impl Read) -> Result<Vec<bool>> {
        let values = self.vector(input, MASK)?;
        if let Some(at) = values.iter().position(|&value| value != 0.0 && value != 1.0) {
            fail!(InvalidValue, "entry {at} of the mask is {}; it must be 0 or 1", values[at]);
        }
        Ok(values.into_iter().map(|value| value == 1.0).collect())
    }

    pub fn labels(&self, input: impl Read) -> Result<Vec<i64>> {
        let values = self.vector(input, "")?;
        check_whole(&values, -(npy::LARGEST_WHOLE as f64), "a whole number")?;
        Ok(values.into_iter().map(|value| value as i64).collect())
    }

    /// A matrix in compressed rows. `check` sees its shape before any memory is taken for it.
    pub fn sparse(&self, mut input: impl Read, check: Check) -> Result<Sparse> {
        let dense = match self.format {
            Format::Npz => {
                return npz::read(&mut input, self.limits, self.scratch, check)
                    .map_err(not_of_a_run);
            }
            Format::Json => {
                let json = self.document(&mut input)?;
                if json.text().starts_with('{') {
                    return self.triplets(&json, check);
                }
                self.gather(|reader, out| {
                    json::stream(json.text().as_bytes(), reader.limits, check, out)
                })
            }
            _ => self.gather(|reader, out| reader.stream(input, "", check, out)),
        };
        let dense = dense.map_err(not_of_a_run)?.0.into_f64();
        let mut matrix = Triplets { shape: dense.dim().into(), ..Default::default() };
        for ((row, column), &value) in dense.indexed_iter().filter(|(_, value)| **value != 0.0) {
            matrix.push(row, column, value);
        }
        matrix.into_sparse(self.limits)
    }

    /// A graph from its edges or from a sparse adjacency matrix. Edges number all of the group's
    /// cells, active or not.
    pub fn graph(&self, mut input: impl Read, group: &Group) -> Result<Graph> {
        #[derive(serde::Deserialize)]
        struct Probe {
            shape: Option<IgnoredAny>,
        }
        let fits: Check = &|rows, _| group.check_entries("the adjacency matrix's rows", rows);
        let pairs: Check = &|rows, columns| match columns {
            2 => Ok(()),
            _ => fail!(
                WrongShape,
                "the edge array is {rows} x {columns}; give one row of two cells per edge, or a sparse adjacency matrix"
            ),
        };
        let ends = match self.format {
            Format::Npz => return Graph::from_adjacency(&self.sparse(input, fits)?),
            Format::Json => {
                let json = self.document(&mut input)?;
                return if !json.text().starts_with('{') {
                    Graph::from_edges(group.size(), &json.parse::<Vec<_>>()?)
                } else if json.parse::<Probe>()?.shape.is_some() {
                    Graph::from_adjacency(&self.triplets(&json, fits)?)
                } else {
                    json.parse::<Edges>()?.into_graph(group)
                };
            }
            _ => self.gather(|reader, out| reader.stream(input, "", pairs, out))?.0,
        };
        let ends = indices(ends.into_f64().into_raw_vec_and_offset().0)?;
        Graph::from_edges(group.size(), ends.as_chunks().0)
    }

    /// The input, unless its first bytes are those of another format.
    fn checked<'a>(&self, input: &'a mut dyn Read) -> Result<Box<dyn Read + 'a>> {
        let (start, input) = peek(input, 512)?;
        self.format.check_start(&start)?;
        Ok(Box::new(input))
    }

    fn text<'a>(&self, input: &'a mut dyn Read) -> Result<Text<'a>> {
        Text::open(self.checked(input)?, self.dialect)
    }

    fn table<'a>(&self, input: &'a mut dyn Read) -> Result<Table<'a>> {
        if self.format == Format::Xlsx {
            let sheet = xlsx::read(input, self.dialect.sheet.as_deref(), self.limits)?;
            return Table::of_sheet(sheet, self.dialect);
        }
        Table::open(self.text(input)?, self.format == Format::Tsv, self.dialect)
    }

    fn document(&self, input: &mut dyn Read) -> Result<Document> {
        Document::read(self.text(input)?, self.limits)
    }

    fn triplets(&self, json: &Document, check: Check) -> Result<Sparse> {
        let triplets: Triplets = json.parse()?;
        check(triplets.shape[0], triplets.shape[1])?;
        triplets.into_sparse(self.limits)
    }

    fn vector(&self, input: impl Read, name: &str) -> Result<Vec<f64>> {
        let flat: Check = &|rows, columns| match rows.min(columns) {
            0 | 1 => Ok(()),
            _ => fail!(
                WrongShape,
                "the array is {rows} x {columns}; give a vector, with the grid's first axis fastest"
            ),
        };
        let (array, _) = self.gather(|reader, out| reader.stream(input, name, flat, out))?;
        Ok(array.into_f64().into_raw_vec_and_offset().0)
    }

    /// Streams into memory, under the limit on that.
    fn gather(
        &self,
        stream: impl FnOnce(&Self, &mut dyn Write) -> Result<Layout>,
    ) -> Result<(Array, Layout)> {
        fn shaped<T: Pod>(mut bytes: Vec<u8>, layout: &Layout) -> Array2<T> {
            swap_if_big_endian(&mut bytes, size_of::<T>());
            let values = bytemuck::pod_collect_to_vec(&bytes);
            Array2::from_shape_vec((layout.rows, layout.columns), values).expect("whole rows")
        }
        let array_bytes = self.limits.array_bytes.min(self.limits.memory_bytes / 2);
        let mut bytes = Vec::new();
        let layout =
            stream(&Self { limits: Limits { array_bytes, ..self.limits }, ..*self }, &mut bytes)?;
        let array = match layout.dtype {
            Dtype::F32 => Array::F32(shaped(bytes, &layout)),
            Dtype::F64 => Array::F64(shaped(bytes, &layout)),
        };
        Ok((array, layout))
    }
}
