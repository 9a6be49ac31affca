//! JSON arrays: a list of rows, or a flat list for one column, with `null` for what is missing.

use std::fmt;
use std::io::{BufReader, Read, Write};

use ndarray::Array2;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, SeqAccess, Visitor};

use super::io::{Leash, read_failed, read_up_to};
use super::layout::{Check, Layout, Limits, RowWriter, check_not_empty};
use super::text::{Text, decode};
use assimilo_model::{Dtype, Error, Fault, Result, RowSource, fail};

/// A digit and a comma become eight bytes, and the text is held as well.
const GROWTH: usize = 5;

pub(super) fn stream(
    input: impl Read,
    limits: Limits,
    check: Check,
    out: &mut dyn Write,
) -> Result<Layout> {
    let leash = Leash::default();
    let mut json = serde_json::Deserializer::from_reader(BufReader::new(leash.hold(input)));
    let out = RowWriter::new(out, limits);
    let mut rows = Rows { out, row: Vec::new(), limits, leash, failure: None };
    let result =
        Level { rows: &mut rows, depth: 0 }.deserialize(&mut json).and_then(|()| json.end());
    match (result, rows.failure) {
        (_, Some(failure)) => Err(failure),
        (Err(error), None) if error.is_io() => Err(read_failed(error.into())),
        (Err(error), None) => {
            let fault = if error.is_eof() { Fault::Incomplete } else { Fault::Malformed };
            let error: String = error.to_string().chars().take(300).collect();
            let detail = format!(
                "the JSON array is not valid: {error}; write a list of rows of numbers, with null for NaN"
            );
            Err(Error::new(fault, detail))
        }
        (Ok(()), None) => rows.out.finish(check),
    }
}

struct Rows<'a> {
    out: RowWriter<'a>,
    row: Vec<f64>,
    limits: Limits,
    leash: Leash,
    /// Kept here because serde passes on only a message.
    failure: Option<Error>,
}

impl Rows<'_> {
    fn pass<E: de::Error>(&mut self, result: Result<()>) -> Result<(), E> {
        result.map_err(|error| E::custom(self.failure.insert(error)))
    }
}

/// The whole array at depth 0, a row or a lone value at depth 1, a value at depth 2.
struct Level<'a, 'b> {
    rows: &'a mut Rows<'b>,
    depth: u8,
}

impl<'de> DeserializeSeed<'de> for Level<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        if self.depth == 0 { json.deserialize_seq(self) } else { json.deserialize_any(self) }
    }
}

impl<'de> Visitor<'de> for Level<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(["a list", "a row, a number or null", "a number or null"][self.depth as usize])
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        if self.depth == 2 {
            return Err(de::Error::invalid_type(de::Unexpected::Seq, &self));
        }
        let Self { rows, depth } = self;
        while items.next_element_seed(Level { rows, depth: depth + 1 })?.is_some() {
            rows.leash.slacken();
            let result = if depth == 0 {
                let pushed = rows.out.push(&rows.row);
                rows.row.clear();
                pushed
            } else {
                rows.limits.check_array(1, rows.row.len(), Dtype::F64)
            };
            rows.pass(result)?;
        }
        Ok(())
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<(), E> {
        self.rows.row.push(value);
        Ok(())
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<(), E> {
        self.visit_f64(value as f64)
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<(), E> {
        self.visit_f64(value as f64)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        self.visit_f64(value.into())
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        self.visit_f64(f64::NAN)
    }
}

/// A text in memory, which is usually JSON.
pub(super) struct Document(String);

impl Document {
    pub fn read(mut text: Text, limits: Limits) -> Result<Self> {
        let mut bytes = Vec::new();
        let most = usize::try_from(limits.memory_bytes).unwrap_or(usize::MAX) / GROWTH;
        read_up_to(&mut text, most + 1, &mut bytes)?;
        limits.check_memory("the JSON text", bytes.len(), GROWTH)?;
        Ok(Self(String::from_utf8(bytes).unwrap_or_else(|error| decode(error.as_bytes()).into())))
    }

    pub fn text(&self) -> &str {
        self.0.trim_start()
    }

    /// With its first lines, even if they are blank.
    pub fn whole(&self) -> &str {
        &self.0
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        let invalid = |error: &dyn fmt::Display| {
            let error: String = error.to_string().chars().take(500).collect();
            Error::new(Fault::Malformed, format!("the JSON is not valid: {error}"))
        };
        let mut json = serde_json::Deserializer::from_str(&self.0);
        let value = serde_path_to_error::deserialize(&mut json).map_err(|error| invalid(&error))?;
        json.end().map_err(|error| invalid(&error))?;
        Ok(value)
    }
}

/// The array with these rows, and NaN for `None`.
pub fn from_rows(rows: &[Vec<Option<f64>>]) -> Result<Array2<f64>> {
    let columns = rows.first().map_or(0, Vec::len);
    if let Some(at) = rows.iter().position(|row| row.len() != columns) {
        fail!(WrongShape, "row {at} has {} values, but row 0 has {columns}", rows[at].len());
    }
    check_not_empty(rows.len(), columns)?;
    Ok(Array2::from_shape_fn((rows.len(), columns), |(i, j)| rows[i][j].unwrap_or(f64::NAN)))
}

/// An array's rows, with `None` for what JSON has no number for.
pub fn to_rows(source: &dyn RowSource) -> Result<Vec<Vec<Option<f64>>>> {
    let (rows, columns) = source.shape();
    let mut values = vec![0.0; rows * columns];
    source.read(0, &mut values)?;
    let row = |row: &[f64]| row.iter().map(|&x| x.is_finite().then_some(x)).collect();
    Ok(values.chunks(columns.max(1)).map(row).collect())
}
