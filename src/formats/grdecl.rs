//! Grid properties as Eclipse and OPM Flow read them: a keyword, one value per cell, a slash.

use std::io::{self, BufRead, BufReader, Write};

use super::io::{Leash, quoted, read_failed};
use super::layout::{Check, Layout, Limits, RowWriter};
use super::text::{Text, decode, parse_number};
use crate::model::{Dtype, Error, Fault, Result, fail};

/// These change what the values mean, so to skip them would be to misread the file.
const OPERATIONS: &str = "ADD ADDREG BOX COPY COPYBOX COPYREG EQUALREG EQUALS IMPORT INCLUDE \
                          MAXVALUE MINVALUE MULTIPLY MULTIREG OPERATE OPERATER SKIP";

/// These hold several records, and end with an empty one.
const LISTS: &str = "EDITNNC FAULTS MULTFLT MULTREGT NNC";

/// These have no data and no slash.
const SWITCHES: &str = "ECHO EDIT END ENDBOX GRID INIT NEWTRAN NOECHO PROPS REGIONS SOLUTION";

/// These are read only when asked for by name.
const GEOMETRY: &str = "ACTNUM COORD COORDSYS DIMENS FILEUNIT GDORIENT GRIDFILE GRIDUNIT MAPAXES \
                        MAPUNITS MINPV PINCH SPECGRID ZCORN";

/// A group with one of these names takes no other keyword unasked.
const PROPERTIES: &str = "MULTPV MULTX MULTY MULTZ NTG PERMX PERMY PERMZ PORO SWATINIT";

const LINE_WIDTH: usize = 78;

fn among(list: &str, keyword: &str) -> bool {
    list.split(' ').any(|known| known == keyword)
}

/// The keyword that stands for a group: simulators read eight characters.
pub(super) fn keyword_of(name: &str) -> String {
    let kept = name.chars().filter(|c| c.is_ascii_alphanumeric() || "_-".contains(*c));
    let keyword: String = kept.skip_while(|c| !c.is_ascii_alphabetic()).take(8).collect();
    if keyword.is_empty() { "FIELD".into() } else { keyword.to_ascii_uppercase() }
}

/// Values as (count, value), so that nothing is expanded before the total has been checked.
type Runs = Vec<(usize, f64)>;

/// The keyword whose data are being read.
struct Open {
    keyword: String,
    line: usize,
    /// Items in the present record.
    items: usize,
    /// `None` if the data are skipped.
    runs: Option<Result<Runs>>,
}

struct Parser<'a> {
    wanted: &'a str,
    /// Whether the file's only property will do in place of the one wanted.
    lenient: bool,
    limits: Limits,
    open: Option<Open>,
    /// Keywords that had data, and their lines.
    seen: Vec<(String, usize)>,
    chosen: Option<(String, Result<Runs>)>,
    properties: usize,
}

/// Reads the keyword that was asked for, or else the one called `name`, or else the only one.
pub(super) fn stream(
    text: Text,
    asked: Option<&str>,
    name: &str,
    limits: Limits,
    check: Check,
    out: &mut dyn Write,
) -> Result<Layout> {
    let wanted = asked.map_or_else(|| keyword_of(name), |asked| asked.trim().to_ascii_uppercase());
    let lenient = asked.is_none() && !among(PROPERTIES, &wanted);
    let (open, seen, chosen, properties) = Default::default();
    let mut parser = Parser { wanted: &wanted, lenient, limits, open, seen, chosen, properties };
    let leash = Leash::default();
    for (at, line) in BufReader::new(leash.hold(text)).split(b'\n').enumerate() {
        leash.slacken();
        parser.read_line(at + 1, &decode(&line.map_err(read_failed)?))?;
    }
    let (keyword, runs) = parser.finish()?;
    let rows = runs.iter().fold(0_usize, |rows, (count, _)| rows.saturating_add(*count));
    (limits.check_array(rows, 1, Dtype::F64).and_then(|()| check(rows, 1)))
        .map_err(|error| error.within(format!("keyword {keyword}")))?;
    let mut out = RowWriter::new(out, limits);
    for (count, value) in runs {
        (0..count).try_for_each(|_| out.push(&[value]))?;
    }
    out.finish(&|_, _| Ok(()))
}

/// A line's items and their offsets, up to a comment or a slash. The rest is a comment too.
fn items(line: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut rest = line;
    std::iter::from_fn(move || {
        rest = rest.trim_start_matches(|c: char| c.is_whitespace() || c == '\x1a');
        let length = match rest.chars().next().filter(|_| !rest.starts_with("--"))? {
            '/' => 1,
            '\'' => rest[1..].find('\'').map_or(rest.len(), |end| end + 2),
            _ => {
                let end = rest.find(|c: char| c.is_whitespace() || c == '/').unwrap_or(rest.len());
                rest[..end].find("--").unwrap_or(end)
            }
        };
        let (offset, item) = (line.len() - rest.len(), &rest[..length]);
        rest = if item == "/" { "" } else { &rest[length..] };
        Some((offset, item))
    })
}

fn is_keyword(item: &str) -> bool {
    item.starts_with(|c: char| c.is_ascii_alphabetic())
        && item.len() <= 64
        && item.chars().all(|c| c.is_ascii_alphanumeric() || "_-+".contains(c))
        && parse_number(item).is_none()
}

/// `value`, `count*value`, or `count*` for values left to the simulator's default.
fn parse_run(item: &str) -> Option<(usize, f64)> {
    let Some((count, value)) = item.split_once('*') else { return Some((1, parse_number(item)?)) };
    let digits = !count.is_empty() && count.bytes().all(|c| c.is_ascii_digit());
    let count = digits.then(|| count.parse().unwrap_or(usize::MAX)).filter(|&count| count > 0)?;
    Some((count, if value.is_empty() { f64::NAN } else { parse_number(value)? }))
}

impl Parser<'_> {
    fn read_line(&mut self, number: usize, line: &str) -> Result<()> {
        let lone_keyword = items(line).map(|(_, item)| is_keyword(item)).eq([true]);
        match &self.open {
            // The keyword before was a switch that is not in our list.
            Some(Open { items: 0, .. }) if lone_keyword => self.open = None,
            Some(Open { keyword, line: start, runs: Some(_), .. }) if lone_keyword => fail!(
                Malformed,
                "line {number}: a keyword starts before {keyword} of line {start} has ended; \
                 end its values with a slash"
            ),
            _ => {}
        }
        for (offset, item) in items(line) {
            let place = || format!("line {number}, column {}", line[..offset].chars().count() + 1);
            match &mut self.open {
                None if item == "/" => {}
                None => self.start(item, number).map_err(|error| error.within(place()))?,
                Some(_) if item == "/" => self.end_record()?,
                Some(open) => {
                    open.items += 1;
                    let Some(Ok(runs)) = &mut open.runs else { continue };
                    if let Some(run) = parse_run(item) {
                        runs.push(run);
                        self.limits.check_memory("the keyword", runs.len(), size_of_val(&run))?;
                    } else {
                        // It matters only if this keyword turns out to be the one to read.
                        let detail = format!("{} is not a number or count*number", quoted(item));
                        open.runs = Some(Err(Error::new(Fault::Malformed, detail).within(place())));
                    }
                }
            }
        }
        Ok(())
    }

    fn start(&mut self, item: &str, line: usize) -> Result<()> {
        if !is_keyword(item) {
            fail!(Malformed, "expected a keyword such as PERMX, found {}", quoted(item));
        }
        let keyword = item.to_ascii_uppercase();
        if among(OPERATIONS, &keyword) {
            fail!(
                Malformed,
                "{keyword} is not applied; export the property with one value per cell"
            );
        }
        if !among(SWITCHES, &keyword) {
            let fallback = self.lenient && self.chosen.is_none() && is_property(&keyword);
            let runs = (keyword == self.wanted || fallback).then(|| Ok(Vec::new()));
            self.open = Some(Open { keyword, line, items: 0, runs });
        }
        Ok(())
    }

    fn end_record(&mut self) -> Result<()> {
        let Some(Open { keyword, line, items, runs }) = self.open.take() else { return Ok(()) };
        if items == 0 {
            return Ok(());
        }
        if among(LISTS, &keyword) {
            self.open = Some(Open { keyword, line, items: 0, runs: None });
            return Ok(());
        }
        if keyword == self.wanted
            && let Some((_, first)) = self.seen.iter().find(|(seen, _)| *seen == keyword)
        {
            fail!(
                Ambiguous,
                "line {line}, column 1: {keyword} is given again, after line {first}; a file holds one member"
            );
        }
        self.properties += usize::from(is_property(&keyword));
        if self.seen.len() < 50 || keyword == self.wanted {
            self.seen.push((keyword.clone(), line));
        }
        if let Some(runs) = runs {
            self.chosen = Some((keyword, runs));
        }
        Ok(())
    }

    fn finish(self) -> Result<(String, Runs)> {
        if let Some(Open { keyword, line, items: 1.., .. }) = &self.open {
            fail!(
                Malformed,
                "{keyword} of line {line} does not end with a slash; is the file cut short?"
            );
        }
        let seen: Vec<_> =
            self.seen.iter().map(|(name, line)| format!("{name} (line {line})")).collect();
        let (wanted, seen) = (self.wanted, seen.join(", "));
        match self.chosen {
            Some((keyword, runs)) if keyword == wanted || self.properties == 1 => {
                Ok((keyword, runs?))
            }
            Some(_) => fail!(Ambiguous, "the file has {seen}; choose one with the option keyword"),
            None if seen.is_empty() => fail!(Malformed, "the file has no keyword with values"),
            None => fail!(
                UnknownName,
                "the file has no {wanted}, only {seen}; choose one with the option keyword"
            ),
        }
    }
}

fn is_property(keyword: &str) -> bool {
    !among(GEOMETRY, keyword) && !among(LISTS, keyword)
}

/// Writes one keyword, with repeat counts.
pub(super) struct Writer<W> {
    out: W,
    dtype: Dtype,
    run: (usize, f64),
    width: usize,
}

impl<W: Write> Writer<W> {
    pub fn start(mut out: W, name: &str, dtype: Dtype) -> io::Result<Self> {
        writeln!(out, "{}", keyword_of(name))?;
        Ok(Self { out, dtype, run: (0, 0.0), width: 0 })
    }

    pub fn push(&mut self, value: f64) -> io::Result<()> {
        if value.to_bits() != self.run.1.to_bits() {
            self.end_run()?;
        }
        self.run = (self.run.0 + 1, value);
        Ok(())
    }

    fn end_run(&mut self) -> io::Result<()> {
        let (count, value) = std::mem::take(&mut self.run);
        let number = super::text::Shortest(value, self.dtype);
        let item = match count {
            0 => return Ok(()),
            _ if value.is_nan() => format!(" {count}*"),
            1 => format!(" {number}"),
            _ => format!(" {count}*{number}"),
        };
        if self.width + item.len() > LINE_WIDTH {
            self.out.write_all(b"\n")?;
            self.width = 0;
        }
        self.width += item.len();
        self.out.write_all(item.as_bytes())
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.end_run()?;
        self.out.write_all(b"\n/\n")
    }
}
