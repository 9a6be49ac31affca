//! Reads each kind of thing from each format that can hold it.

use std::io::{Read, Write};
use std::path::Path;

use bytemuck::Pod;
use ndarray::Array2;
use serde::de::IgnoredAny;

use super::io::swap_if_big_endian;
use super::json::Document;
use super::layout::Check;
use super::sparse::{check_whole, indices};
use super::table::{self, Table};
use super::text::{Text, check_decoded};
use super::{
    Dialect, Edges, Format, Layout, Limits, Observations, Triplets, grdecl, json, npy, npz,
};
use crate::model::{Array, Dtype, Graph, Group, ObservationSet, Result, Sparse, fail};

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

impl Reader<'_> {
    /// Copies an array to `out` as little-endian floats, row after row. `check` sees the rows and
    /// columns as soon as they are known. `name` chooses among the keywords of a GRDECL file.
    pub fn stream(
        &self,
        mut input: impl Read,
        name: &str,
        check: Check,
        out: &mut dyn Write,
    ) -> Result<Layout> {
        let (input, limits) = (&mut input, self.limits);
        match self.format {
            Format::Npy => npy::stream(input, limits, self.scratch, check, out),
            Format::Json => json::stream(self.text(input)?, limits, check, out),
            Format::Csv | Format::Tsv => table::stream(self.table(input)?, limits, check, out),
            Format::Grdecl => {
                let keyword = self.dialect.keyword.as_deref();
                grdecl::stream(self.text(input)?, keyword, name, limits, check, out)
            }
            Format::Npz => fail!(Malformed, "npz is for sparse matrices; send this array as npy"),
        }
    }

    pub fn array(&self, input: impl Read, name: &str) -> Result<(Array, Layout)> {
        self.gather(|reader, out| reader.stream(input, name, ANY_SHAPE, out))
    }

    pub fn mask(&self, input: impl Read) -> Result<Vec<bool>> {
        let values = self.vector(input, "ACTNUM")?;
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
            Format::Npz => return npz::read(&mut input, self.limits, self.scratch, check),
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
        let dense = dense?.0.into_f64();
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

    pub fn observations(&self, mut input: impl Read, name: &str) -> Result<ObservationSet> {
        let observations: Observations = match self.format {
            Format::Json => self.document(&mut input)?.parse()?,
            Format::Csv | Format::Tsv => {
                table::observations(self.table(&mut input)?, self.dialect, self.limits)?
            }
            _ => fail!(Malformed, "observations are read from JSON, CSV or TSV"),
        };
        observations.keys.iter().flatten().try_for_each(|key| check_decoded(key))?;
        observations.into_set_with(name, self.dialect, self.limits)
    }

    /// One row per observation, from an array in the set's order or from a table with keys.
    pub fn responses(&self, mut input: impl Read, set: &ObservationSet) -> Result<(Array, Layout)> {
        let check: Check = &|rows, _| set.check_rows("the array's rows", rows);
        if !matches!(self.format, Format::Csv | Format::Tsv) {
            return self.gather(|reader, out| reader.stream(input, set.name(), check, out));
        }
        let mut table = self.table(&mut input)?;
        match table::responses(&mut table, set, self.limits)? {
            Some((values, members)) => {
                let (rows, columns) = values.dim();
                Ok((Array::F64(values), Layout { rows, columns, dtype: Dtype::F64, members }))
            }
            None => self.gather(|reader, out| table::stream(table, reader.limits, check, out)),
        }
    }

    fn text<'a>(&self, input: &'a mut dyn Read) -> Result<Text<'a>> {
        Text::open(input, self.dialect)
    }

    fn table<'a>(&self, input: &'a mut dyn Read) -> Result<Table<'a>> {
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
