//! Reads what simulator runs have left: responses and forecasts.
//!
//! A file that is empty or ends early is [`Fault::Incomplete`], which says that its run crashed.

use std::io::Read;

use ndarray::{Array1, Array2, Axis};

use super::{ANY_SHAPE, Reader};
use crate::io::peek;
use crate::keys::{self, Catalogue, Index, Rows};
use crate::layout::Check;
use crate::table::{self, Simulated};
use crate::{Dialect, Expected, Format, Layout, eclipse, irap, map};
use assimilo_model::{Array, Dtype, Error, Fault, Group, ObservationSet, Result, fail};

impl Reader<'_> {
    /// One row per observation: from a summary, a table with keys, or an array in the set's order.
    pub fn responses(&self, mut input: impl Read, set: &ObservationSet) -> Result<(Array, Layout)> {
        let (input, lines) = (&mut begun(&mut input)?, indexed_lines(set));
        if self.format == Format::Eclipse {
            return Ok(one_run(eclipse::responses(input, set, self.limits)?));
        }
        if let (Format::Irap, Some(places)) = (self.format, set.survey().and(set.locations())) {
            let (lattice, field) = irap::read(input, self.dialect, self.limits)?;
            return Ok(one_run(map::sample(&lattice, &field.values, places)?));
        }
        let needed = lines.as_ref().and_then(|lines| Some(lines.iter().max()? + 1));
        let check: Check = &|rows, columns| {
            if needed.is_some_and(|needed| rows >= needed) {
                return Ok(());
            }
            let is_short =
                self.format.is_table() && columns == 1 && rows < needed.unwrap_or(set.size());
            set.check_rows("the array's rows", rows).map_err(|error| match is_short {
                true => Error::new(Fault::Incomplete, error.detail),
                false => error,
            })
        };
        let rows = Group::new(set.name(), set.size())?;
        let expected = Expected { name: set.name(), group: Some(&rows), members: None };
        let dialect = &Dialect { keys: None, ..self.dialect.clone() };
        let reader = Reader { dialect, ..*self };
        let (array, layout) = if self.format.is_table() {
            let mut table = self.table(input)?;
            if let Some(simulated) = table::responses(&mut table, set, self.limits)? {
                return Ok(laid_out(simulated));
            }
            reader.gather(|Reader { limits, scratch, .. }, out| {
                table::Parameters { dialect, limits: *limits, scratch, expected, check }
                    .stream(table, out)
            })?
        } else {
            reader.gather(|reader, out| reader.members(input, expected, check, out))?
        };
        let is_list = self.format.is_table() && layout.names.is_none();
        let reaches_indices = needed.filter(|_| is_list).map(|needed| layout.rows >= needed);
        let rows = match (&layout.names, lines) {
            (Some(names), _) => rows_of(names, set)?,
            (_, Some(lines)) if layout.rows != set.size() => lines,
            _ => return Ok((array, Layout { reaches_indices, ..layout })),
        };
        let values = array.into_f64().select(Axis(0), &rows);
        let (array, layout) = laid_out(Simulated { values, members: layout.members });
        Ok((array, Layout { reaches_indices, ..layout }))
    }

    /// One row per quantity, with its key in the layout's names if the file has keys. `members` is
    /// how many it is likely to hold.
    pub fn forecasts(
        &self,
        mut input: impl Read,
        members: Option<usize>,
    ) -> Result<(Array, Layout)> {
        let (input, mut catalogue) =
            (&mut begun(&mut input)?, Catalogue::new(self.dialect, self.limits)?);
        let keyed = |(array, layout): (Array, Layout), catalogue: &Catalogue| {
            (array, Layout { names: Some(catalogue.keys().to_vec()), ..layout })
        };
        if self.format == Format::Eclipse {
            let values = eclipse::forecasts(input, &mut catalogue, self.limits)?;
            return Ok(keyed(one_run(values), &catalogue));
        }
        let expected = Expected { members, ..Expected::default() };
        let dialect = &Dialect { keys: None, ..self.dialect.clone() };
        let reader = Reader { dialect, ..*self };
        let (array, layout) = if self.format.is_table() {
            let mut table = self.table(input)?;
            if let Some(simulated) = table::forecasts(&mut table, &mut catalogue, self.limits)? {
                return Ok(keyed(laid_out(simulated), &catalogue));
            }
            reader.gather(|Reader { limits, scratch, .. }, out| {
                table::Parameters { dialect, limits: *limits, scratch, expected, check: ANY_SHAPE }
                    .stream(table, out)
            })?
        } else {
            reader.gather(|reader, out| reader.members(input, expected, ANY_SHAPE, out))?
        };
        let Some(names) = &layout.names else {
            if self.dialect.keys.is_some() || self.dialect.after.is_some() {
                fail!(InvalidOption, "the options keys and after need a file with keys");
            }
            return Ok((array, layout));
        };
        let mut rows = Vec::new();
        for (at, key) in names.iter().enumerate() {
            let (name, time) = keys::split(key);
            let row = catalogue.series(name).map(|series| catalogue.row(series, [time, None]));
            match row.transpose()?.flatten() {
                Some(row) if row < rows.len() => fail!(Ambiguous, "{key} is given twice; keep one"),
                row => rows.extend(row.map(|_| at)),
            }
        }
        catalogue.check_not_empty()?;
        let values = array.into_f64().select(Axis(0), &rows);
        Ok(keyed(laid_out(Simulated { values, members: layout.members }), &catalogue))
    }
}

/// The input, unless it has nothing but blanks, or the zeros that a crash can leave.
pub(super) fn begun<'a>(input: &'a mut dyn Read) -> Result<impl Read + use<'a>> {
    let (start, input) = peek(input, 1 << 12)?;
    let blank = start.len() < 1 << 12 && start.trim_ascii().is_empty();
    if blank || start.iter().all(|&byte| byte == 0) {
        fail!(Incomplete, "the file is empty");
    }
    Ok(input)
}

fn laid_out(Simulated { values, members }: Simulated) -> (Array, Layout) {
    let layout = Layout::bare(values.nrows(), values.ncols(), Dtype::F64);
    (Array::F64(values), Layout { members, ..layout })
}

fn one_run(values: Vec<f64>) -> (Array, Layout) {
    let values: Array2<f64> = Array1::from(values).insert_axis(Axis(1));
    laid_out(Simulated { values, members: None })
}

/// For each observation, its place among an array's names. A set with no keys takes them in order.
pub fn rows_of(names: &[String], set: &ObservationSet) -> Result<Vec<usize>> {
    let Some(keys) = set.keys() else { return Ok((0..names.len()).collect()) };
    let (mut index, mut rows) = (Index::new(keys)?, vec![None; keys.len()]);
    for (at, key) in names.iter().enumerate() {
        let (name, time) = keys::split(key);
        let row = index.find(name).map(|series| index.row(series, [time, None]));
        if row.transpose()?.flatten().and_then(|row| rows[row].replace(at)).is_some() {
            fail!(Ambiguous, "{key} is given twice; keep one");
        }
    }
    let lacking = |key| Error::new(Fault::MissingInput, format!("there is no response for {key}"));
    rows.into_iter().zip(keys).map(|(row, key)| row.ok_or_else(|| lacking(key))).collect()
}

/// For the keys of one of ERT's general observations, `NAME[line]@step`, the lines of its file.
fn indexed_lines(set: &ObservationSet) -> Option<Vec<usize>> {
    let mut first = None;
    let line = |key| {
        let (name, step) = keys::split(key);
        let (name, line) = name.strip_suffix(']')?.rsplit_once('[')?;
        let same = *first.get_or_insert((name, step?)) == (name, step?);
        line.parse::<u32>().ok().filter(|_| same).map(|line| line as usize)
    };
    set.keys()?.iter().map(String::as_str).map(line).collect()
}
