//! Splits a text into rows of cells, and finds out how the cells are written.

use std::collections::VecDeque;
use std::io::{Chain, Cursor, Read};

use csv::{ByteRecord, StringRecord};

use super::numbers::Numbers;
use crate::Dialect;
use crate::dialect::{DateOrder, Decimal};
use crate::form::TableForm;
use crate::io::{Leash, Leashed, quoted, read_failed};
use crate::text::{Text, decode, from_cell};
use crate::time::{Time, parse_date, proven_order};
use crate::xlsx::Sheet;
use assimilo_model::{Error, Fault, Result, fail};

/// Put after the text: a blank row, unless an open quote swallows it.
const END: &str = "\n\x1a\n";

/// Bytes of rows that are looked at to find the header, the decimal mark and the order of dates.
const LOOKAHEAD: usize = 1 << 18;

/// A row that is not blank.
#[derive(Clone)]
pub(crate) struct Row {
    pub line: u64,
    cells: StringRecord,
    /// It starts with `# `, which is not part of its first cell.
    pub comment: bool,
    width: usize,
}

impl Row {
    /// A header that is not in the file, from names with commas between them.
    pub fn of_titles(titles: &str) -> Self {
        Self::new(0, titles.split(',').collect(), false)
    }

    fn new(line: u64, cells: StringRecord, comment: bool) -> Self {
        let row = Self { line, cells, comment, width: 0 };
        let last = (0..row.len()).rfind(|&column| !row.cell(column).is_empty());
        Self { width: last.map_or(0, |last| last + 1), ..row }
    }

    /// Trimmed, and empty past the row's end.
    pub fn cell(&self, column: usize) -> &str {
        let padding = |c: char| c.is_whitespace() || matches!(c, '\x1a' | '\u{feff}' | '\u{200b}');
        let cell = self.cells.get(column).unwrap_or_default().trim_matches(padding);
        let cell = if self.comment && column == 0 { cell[1..].trim_start() } else { cell };
        // The parser leaves the quotes on after a space, or in a spreadsheet's ="007".
        let inner = cell.strip_prefix('=').unwrap_or(cell).strip_prefix('"');
        inner.and_then(|inner| inner.strip_suffix('"')).unwrap_or(cell)
    }

    pub fn text(&self, column: usize) -> &str {
        from_cell(self.cell(column))
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        (0..self.len()).map(|column| self.cell(column))
    }

    pub fn len(&self) -> usize {
        self.cells.len()
    }

    /// The number of cells up to the last that is not empty.
    pub fn width(&self) -> usize {
        self.width
    }

    pub fn place(&self, column: usize) -> String {
        format!("line {}, column {}", self.line, column + 1)
    }

    /// A row with too few or too many cells has them in the wrong columns.
    pub fn check_width(&self, least: usize, most: usize, model: &Row) -> Result<()> {
        if self.len() < least || self.width() > most {
            let (place, cells) = (self.place(self.len().min(most)), self.len());
            fail!(
                Malformed,
                "{place}: this row has {cells} cells, but line {} has {most}; look for a missing \
                 cell, a decimal comma or a name that needs quotes",
                model.line
            );
        }
        Ok(())
    }
}

pub(crate) struct Table<'a> {
    csv: csv::Reader<Leashed<Chain<Text<'a>, &'static [u8]>>>,
    leash: Leash,
    record: ByteRecord,
    /// The memory of a row that is done with.
    spare: Option<ByteRecord>,
    delimiter: u8,
    sheet: Option<String>,
    /// Whether every row has been read, if only ahead.
    ended: bool,
    /// The line of the last row read, and then whether the text ended within that line.
    last: (u64, bool),
    /// The ensemble to read, and whether a row was of another, and of that.
    ensemble: Option<(String, [bool; 2])>,
    /// The next rows, comments included.
    pub(super) ahead: VecDeque<Row>,
    /// Rows so far that had delimiters and nothing else.
    pub(super) empty_rows: usize,
    pub(super) numbers: Numbers,
    order: Option<DateOrder>,
}

impl<'a> Table<'a> {
    pub fn open(text: Text<'a>, tabs: bool, dialect: &Dialect) -> Result<Self> {
        let delimiter = find_delimiter(&text, tabs, dialect);
        Self::delimited(text, delimiter, dialect)
    }

    pub fn of_sheet(sheet: Sheet, dialect: &Dialect) -> Result<Self> {
        let text = Text::open(Cursor::new(sheet.text), &Dialect::default())?;
        let table = Self::delimited(text, b',', dialect)?;
        Ok(Self { sheet: Some(sheet.name), numbers: Numbers::of_sheet(), ..table })
    }

    fn delimited(text: Text<'a>, delimiter: u8, dialect: &Dialect) -> Result<Self> {
        let leash = Leash::default();
        let csv = csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(delimiter)
            .from_reader(leash.hold(text.chain(END.as_bytes())));
        let (record, ahead, empty_rows, sheet, ended, last) = Default::default();
        let numbers = Numbers::new(dialect.decimal, delimiter);
        let (ensemble, order) =
            (dialect.ensemble.clone().map(|name| (name, [false; 2])), dialect.dates);
        let mut table = Self {
            csv,
            leash,
            record,
            spare: None,
            delimiter,
            sheet,
            ended,
            last,
            ensemble,
            ahead,
            empty_rows,
            numbers,
            order,
        };
        let mut bytes = 0;
        while (bytes < LOOKAHEAD || table.ahead.len() < 4)
            && let Some(row) = table.read_row()?
        {
            bytes += row.cells.as_slice().len() + row.len();
            for cell in row.cells().filter(|_| !row.comment && row.width() > 1 || row.len() == 1) {
                table.numbers.learn(cell);
                if table.order.is_none() && cell.parse::<f64>().is_err() {
                    table.order = proven_order(cell);
                }
            }
            if !row.cell(0).starts_with("sep=") {
                table.ahead.push_back(row);
            }
        }
        if table.ahead.is_empty() {
            fail!(Incomplete, "the table is empty");
        }
        Ok(table)
    }

    fn read_row(&mut self) -> Result<Option<Row>> {
        while self.csv.read_byte_record(&mut self.record).map_err(unreadable)? {
            self.leash.slacken();
            let bytes = self.record.as_slice();
            let breaks = match bytes.contains(&b'\n') {
                true => bytes.iter().filter(|&&byte| byte == b'\n').count() as u64,
                false => 0,
            };
            let line = self.csv.position().line() - breaks;
            if bytes.ends_with(END.as_bytes()) {
                let column = self.record.len();
                fail!(
                    Malformed,
                    "line {line}, column {column}: a quote is opened and never closed"
                );
            }
            let (cells, spaced) = (self.cells(), self.delimiter == b' ');
            let first = cells.get(0).unwrap_or_default().trim();
            let comment = first.starts_with("# ") || first == "#" && (spaced || cells.len() == 1);
            let row = Row::new(line - 1, cells, comment);
            self.last.1 = row.line == self.last.0 + 1;
            if row.width() > 0 {
                self.last.0 = row.line;
                return Ok(Some(row));
            }
            self.empty_rows += usize::from(row.len() > 1);
        }
        self.ended = true;
        Ok(None)
    }

    /// The record that was just read, as text.
    fn cells(&mut self) -> StringRecord {
        let record = match self.spare.take() {
            Some(spare) => std::mem::replace(&mut self.record, spare),
            None => self.record.clone(),
        };
        let spaced = self.delimiter == b' ';
        let record = match StringRecord::from_byte_record(record) {
            Ok(cells) if !spaced || !cells.iter().any(str::is_empty) => return cells,
            Ok(cells) => cells.into_byte_record(),
            Err(error) => error.into_byte_record(),
        };
        record.iter().filter(|cell| !(spaced && cell.is_empty())).map(decode).collect()
    }

    /// As [`Self::next`], in the memory of the row before.
    pub fn next_after(&mut self, row: Row) -> Result<Option<Row>> {
        self.spare = Some(row.cells.into_byte_record());
        self.next()
    }

    /// Takes the first row near the top that `fits`, and drops the titles above it.
    pub fn header(&mut self, fits: impl Fn(&Row) -> bool) -> Option<Row> {
        let at = self.ahead.iter().position(|row| !row.comment && fits(row))?;
        Some(self.take_header(at))
    }

    /// The number of rows still to come, if they have all been looked at.
    pub(super) fn rows_left(&self) -> Option<usize> {
        self.ended.then(|| self.ahead.iter().filter(|row| !row.comment).count())
    }

    /// Whether the row just taken was the last, and its line has no end.
    pub(super) fn was_cut(&mut self) -> bool {
        matches!(self.next(), Ok(None)) && self.last.1
    }

    /// Whether a row of this ensemble is to be read.
    pub(super) fn choose_ensemble(&mut self, name: &str) -> bool {
        self.ensemble.as_mut().is_none_or(|(wanted, seen)| {
            seen[usize::from(wanted == name)] = true;
            wanted == name
        })
    }

    pub(super) fn check_ensemble_found(&self) -> Result<()> {
        if let Some((name, [true, false])) = &self.ensemble {
            fail!(UnknownName, "the table has no row of ensemble {}", quoted(name));
        }
        Ok(())
    }

    /// How the cells are written.
    pub fn form(&self) -> TableForm {
        TableForm {
            delimiter: self.delimiter.into(),
            decimal_comma: self.numbers.has_decimal_comma(),
            turned: false,
            corner: None,
            prefix: String::new(),
            title: None,
            sheet: self.sheet.clone(),
        }
    }

    /// The next row that is not a comment.
    pub fn next(&mut self) -> Result<Option<Row>> {
        loop {
            match self.ahead.pop_front().map_or_else(|| self.read_row(), |row| Ok(Some(row)))? {
                Some(Row { comment: true, .. }) => {}
                row => return Ok(row),
            }
        }
    }

    /// Takes the row ahead with this number, and drops those before it: titles and notes.
    pub(super) fn take_header(&mut self, at: usize) -> Row {
        self.ahead.drain(..=at).next_back().expect("a row ahead")
    }

    /// NaN if the cell is empty or says that there is no value.
    pub fn number(&mut self, row: &Row, column: usize) -> Result<f64> {
        let cell = row.cells.as_byte_record().get(column);
        if let Some(value) = cell.and_then(|cell| self.numbers.plain(cell)) {
            return Ok(value);
        }
        self.numbers.parse(row.cell(column)).map_err(|error| error.within(row.place(column)))
    }

    /// A date, or where `dates_only` is false also a number.
    pub(super) fn time(&mut self, text: &str, dates_only: bool) -> Result<Option<Time>> {
        if text.is_empty() {
            return Ok(None);
        }
        if !dates_only && self.numbers.accepts(text) {
            return match self.numbers.parse(text)? {
                number if number.is_finite() => Ok(Some(Time::Number(number))),
                _ => fail!(InvalidValue, "{} is not a time", quoted(text)),
            };
        }
        self.order = self.order.or_else(|| proven_order(text));
        parse_date(text, self.order).map(Some)
    }
}

fn unreadable(error: csv::Error) -> Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => read_failed(error),
        other => Error::new(Fault::Malformed, format!("the table cannot be read: {other:?}")),
    }
}

/// Goes by the last lines of the text's start, since a title has any punctuation. A comma comes
/// late in the order because it is also found in numbers and in keys such as `BPR:1,2,3`.
fn find_delimiter(text: &Text, tabs: bool, dialect: &Dialect) -> u8 {
    let (start, whole) = text.start();
    if let [b's', b'e', b'p', b'=', delimiter, b'\n', ..] = start {
        return *delimiter;
    }
    let unquoted: Vec<u8> = (start.split(|&byte| byte == b'"').step_by(2))
        .flat_map(|outside| outside.iter().copied().chain([b'q']))
        .collect();
    let mut lines: Vec<_> = unquoted[..unquoted.len() - 1].split(|&byte| byte == b'\n').collect();
    if !whole && lines.len() > 1 {
        lines.pop();
    }
    lines.retain(|line| !line.trim_ascii().is_empty() && !line.starts_with(b"# "));
    let last = &lines[lines.len().saturating_sub(20)..];
    let bare_commas = dialect.decimal == Some(Decimal::Comma) && !start.contains(&b'"');
    let candidates: &[u8] = if tabs || bare_commas { b";\t|" } else { b";\t|," };
    let holds = |line: &[u8], delimiter: &u8| line.trim_ascii().contains(delimiter);
    let in_most = |d: &&u8| 2 * last.iter().filter(|line| holds(line, d)).count() > last.len();
    let in_last = |d: &&u8| last.last().is_some_and(|line| holds(line, d));
    let found = (candidates.iter().find(in_most)).or_else(|| candidates.iter().find(in_last));
    let otherwise = if tabs || bare_commas { b'\t' } else { b',' };
    *found.or(Some(&b' ').filter(in_most)).unwrap_or(&otherwise)
}
