//! Grid properties as Eclipse and OPM Flow read them: a keyword, one value per cell, a slash.

mod items;
mod runs;
mod write;

use std::io::{BufRead, BufReader, Write};

use self::items::{Commas, is_keyword, items, leading, parse_run};
use self::runs::{Runs, plain_runs};
pub(super) use self::write::Writer;
use super::Form;
use super::choice::{Choice, among};
use super::io::{CHUNK, Leash, quoted, read_failed};
use super::layout::{Check, Expected, Layout, Limits, check_not_empty};
use super::text::{Text, decode};
use assimilo_model::{Dtype, Error, Fault, Group, Result, fail};

/// Each record of these changes the property that it names first.
const EDITS: &str = "ADD ADDREG COPYBOX EQUALREG EQUALS MAXVALUE MINVALUE MULTIPLY MULTIREG \
                     OPERATE OPERATER";

/// Each record of these changes the property that it names second.
const COPIES: &str = "COPY COPYREG";

/// These bring in another file, which may change any property.
const IMPORTS: &str = "IMPORT INCLUDE";

/// These hold several records too, and end with an empty one.
const LISTS: &str = "EDITNNC FAULTS MULTFLT MULTREGT NNC";

/// These have no data and no slash. Flow skips what Eclipse 100 skips.
const SWITCHES: &str = "ECHO EDIT ENDBOX ENDSKIP GRID INIT NEWTRAN NOECHO PROPS REGIONS SKIP300 \
                        SOLUTION";

/// No keyword needs more of a record's first items than BOX does.
const KEPT_ITEMS: usize = 6;

/// One keyword's values.
struct Property {
    runs: Result<Runs>,
    commas: Commas,
    bounds: Option<Bounds>,
}

/// A `BOX`: the first and last cell along each axis, from 1, with NaN for defaults.
#[derive(Clone, Copy)]
struct Bounds {
    line: usize,
    ends: [f64; 6],
}

/// Something that changes a property after its values were given.
struct Edit {
    keyword: String,
    line: usize,
    /// `None` if it may be any.
    target: Option<String>,
}

/// The keyword whose data are being read.
struct Open {
    keyword: String,
    line: usize,
    /// The first few items of the present record.
    items: Vec<String>,
    /// `None` if the values are skipped.
    property: Option<Property>,
}

struct Parser {
    choice: Choice<Property>,
    limits: Limits,
    open: Option<Open>,
    bounds: Option<Bounds>,
    /// The grid's number of cells, if the file gives it.
    cells: Option<f64>,
    edits: Vec<Edit>,
}

pub(super) fn stream(
    text: Text,
    asked: Option<&str>,
    expected: Expected,
    limits: Limits,
    check: Check,
    out: &mut dyn Write,
) -> Result<Layout> {
    let (choice, (open, bounds, cells, edits)) =
        (Choice::new(asked, expected.name), Default::default());
    let mut parser = Parser { choice, limits, open, bounds, cells, edits };
    parser.read(text)?;
    let cells = parser.cells.or(expected.group.map(Group::size).map(|size| size as f64));
    let (keyword, Property { runs, commas, bounds }) = parser.finish()?;
    let runs = runs?;
    let rows = runs.cells();
    if cells != Some(rows as f64) {
        commas.check()?;
    }
    (limits.check_array(rows, 1, Dtype::F64))
        .and_then(|()| bounds.map_or(Ok(()), |bounds| bounds.check_whole(rows, cells, expected)))
        .and_then(|()| check(rows, 1))
        .map_err(|error| error.within(format!("keyword {keyword}")))?;
    check_not_empty(rows, 1).and_then(|()| runs.write(out))?;
    Ok(Layout { form: Form::Grdecl { keyword }, ..Layout::bare(rows, 1, Dtype::F64) })
}

/// Whether a text starts as GRDECL does: with a keyword and its values, up to a slash. If that
/// `may_follow`, a keyword in capitals above numbers will do, though a table can start so too.
pub(super) fn is_grdecl(start: &str, may_follow: bool) -> bool {
    let mut lines = start.lines().filter(|line| items(line).next().is_some());
    let Some((first, (_, keyword))) =
        lines.next().and_then(|line| Some((line, items(line).next()?)))
    else {
        return false;
    };
    let is_values =
        |line: &str| items(line).all(|(_, item)| item == "/" || parse_run(item).is_some());
    let ends = |line: &str| {
        let slash = items(line).find(|(_, item)| *item == "/");
        let spaced = |at: usize| line[..at].ends_with([' ', '\t']) && is_values(line);
        slash.is_some_and(|(at, _)| spaced(at) || items(&line[at + 1..]).next().is_none())
    };
    let (alone, capitals) = (items(first).count() == 1, keyword == keyword.to_ascii_uppercase());
    let begun = start.starts_with("--")
        || may_follow
            && capitals
            && lines.next().is_some_and(|line| is_values(line) && !line.contains(','));
    is_keyword(keyword) && (ends(first) || alone && (begun || start.lines().any(ends)))
}

impl Bounds {
    /// A box that starts at the first cell and has as many as the grid is the grid.
    fn check_whole(self, rows: usize, cells: Option<f64>, expected: Expected) -> Result<()> {
        let [i, nx, j, ny, k, nz] = self.ends;
        let volume = nx * ny * nz;
        let fits = |count: f64| count.is_nan() || count == rows as f64;
        if [i, j, k].iter().any(|&first| first > 1.0) || !fits(volume) || !cells.is_none_or(fits) {
            fail!(
                Malformed,
                "the BOX of line {} is not the whole grid, or not filled; export the property \
                 with one value per cell",
                self.line
            );
        }
        if volume.is_nan() {
            Ok(())
        } else {
            expected.check_shape(&[nx, ny, nz].map(|n| n as usize))
        }
    }
}

fn is_edit(keyword: &str) -> bool {
    among(EDITS, keyword) || among(COPIES, keyword)
}

impl Parser {
    fn read(&mut self, text: Text) -> Result<()> {
        let (leash, mut skipping, mut titled) = (Leash::default(), false, false);
        let (mut lines, mut bytes) =
            (BufReader::with_capacity(CHUNK, leash.hold(text)), Vec::new());
        for number in 1.. {
            leash.slacken();
            bytes.clear();
            if lines.read_until(b'\n', &mut bytes).map_err(read_failed)? == 0 {
                break;
            }
            let (bytes, mut passed) = (bytes.trim_ascii_end(), 0);
            if !(skipping || titled) {
                passed = self.take_plain(bytes)?;
                if passed == bytes.len() {
                    continue;
                }
            }
            let line = decode(bytes);
            if !bytes[..passed].trim_ascii_start().is_empty() {
                self.read_items(number, &line, passed)?;
                continue;
            }
            let first = items(&line).next().map(|(_, item)| item.to_ascii_uppercase());
            let between = self.open.as_ref().is_none_or(|open| open.items.is_empty());
            match first.as_deref() {
                _ if std::mem::take(&mut titled) => {}
                Some("ENDSKIP") => skipping = false,
                _ if skipping => {}
                Some("SKIP" | "SKIP100") => skipping = true,
                Some("TITLE") if between => titled = true,
                Some("END" | "ENDINC") => break,
                _ => self.read_line(number, &line)?,
            }
        }
        Ok(())
    }

    fn read_line(&mut self, number: usize, line: &str) -> Result<()> {
        let lone_keyword = items(line).map(|(_, item)| is_keyword(item)).eq([true]);
        match self.open.as_ref().filter(|open| lone_keyword && !is_edit(&open.keyword)) {
            // The keyword before was a switch that is not in our list.
            Some(open) if open.items.is_empty() => self.open = None,
            Some(Open { keyword, line: start, property: Some(_), .. }) => fail!(
                Malformed,
                "line {number}: a keyword starts before {keyword} of line {start} has ended; \
                 end its values with a slash"
            ),
            _ => {}
        }
        self.read_items(number, line, 0)
    }

    /// Takes the plain numbers at the start of a text, once a record is under way, and returns
    /// their length. Nearly all of a large file goes this way.
    fn take_plain(&mut self, text: &[u8]) -> Result<usize> {
        let Some(open) = self.open.as_mut().filter(|open| open.items.len() == KEPT_ITEMS) else {
            return Ok(0);
        };
        let Some(Property { runs: Ok(runs), commas, .. }) = &mut open.property else {
            return Ok(plain_runs(text, |_, _| {}));
        };
        let passed = plain_runs(text, |count, value| runs.push(count, value));
        commas.note_plain(&text[..passed]);
        self.limits.check_memory("the keyword", runs.bytes(), 1).map(|()| passed)
    }

    /// Reads a line from the byte `next` on.
    fn read_items(&mut self, number: usize, line: &str, mut next: usize) -> Result<()> {
        loop {
            next += self.take_plain(&line.as_bytes()[next..])?;
            let Some((skipped, item)) = items(&line[next..]).next() else { return Ok(()) };
            let offset = next + skipped;
            next = if item == "/" { line.len() } else { offset + item.len() };
            let place = || format!("line {number}, column {}", line[..offset].chars().count() + 1);
            match &mut self.open {
                None if item == "/" => {}
                None => self.start(item, number).map_err(|error| error.within(place()))?,
                Some(_) if item == "/" => self.end_record()?,
                Some(open) => {
                    if open.items.len() < KEPT_ITEMS {
                        open.items.push(item.trim_matches(['\'', '"']).trim().to_ascii_uppercase());
                    }
                    let Some(property) = &mut open.property else { continue };
                    let Ok(runs) = &mut property.runs else { continue };
                    if let Some((count, value)) = parse_run(item) {
                        runs.push(count, value);
                        property.commas.note(line, offset, item, place);
                        self.limits.check_memory("the keyword", runs.bytes(), 1)?;
                    } else {
                        // It matters only if this keyword turns out to be the one to read.
                        let detail = format!("{} is not a number or count*number", quoted(item));
                        property.runs = Err(Error::new(Fault::Malformed, detail).within(place()));
                    }
                }
            }
        }
    }

    fn start(&mut self, item: &str, line: usize) -> Result<()> {
        if !is_keyword(item) {
            fail!(Malformed, "expected a keyword such as PERMX, found {}", quoted(item));
        }
        let keyword = item.to_ascii_uppercase();
        if keyword == "ENDBOX" {
            self.bounds = None;
        } else if among(IMPORTS, &keyword) {
            self.note(Edit { keyword: keyword.clone(), line, target: None });
        }
        if !among(SWITCHES, &keyword) {
            let other =
                is_edit(&keyword) || [LISTS, IMPORTS, "BOX"].iter().any(|l| among(l, &keyword));
            let (runs, commas, bounds) = (Ok(Runs::default()), Commas::default(), self.bounds);
            let property = (!other && self.choice.wants(&keyword)).then_some(Property {
                runs,
                commas,
                bounds,
            });
            self.open = Some(Open { keyword, line, items: Vec::new(), property });
        }
        Ok(())
    }

    fn note(&mut self, edit: Edit) {
        if self.touches(&edit) && !self.edits.iter().any(|noted| noted.target == edit.target) {
            self.edits.push(edit);
        }
    }

    fn touches(&self, edit: &Edit) -> bool {
        edit.target.as_ref().is_none_or(|t| self.choice.is_wanted(t) || self.choice.is_chosen(t))
    }

    fn end_record(&mut self) -> Result<()> {
        let Some(Open { keyword, line, items, property }) = self.open.take() else { return Ok(()) };
        if items.is_empty() || among(IMPORTS, &keyword) {
            return Ok(());
        }
        if is_edit(&keyword) {
            let target = items.get(usize::from(among(COPIES, &keyword))).cloned();
            self.note(Edit { keyword: keyword.clone(), line, target });
        }
        if is_edit(&keyword) || among(LISTS, &keyword) {
            self.open = Some(Open { keyword, line, items: Vec::new(), property: None });
            return Ok(());
        }
        if keyword == "BOX" {
            self.bounds = Some(Bounds { line, ends: leading(&items) });
            return Ok(());
        }
        if among("DIMENS SPECGRID", &keyword) {
            self.cells = Some(leading::<3>(&items).iter().product()).filter(|n: &f64| !n.is_nan());
        }
        if property.is_some() {
            // Values for every cell undo whatever was done to them before.
            self.edits.retain(|edit| edit.target.as_ref().is_some_and(|target| *target != keyword));
        }
        self.choice.offer(&keyword, format!("line {line}"), property)
    }

    fn finish(self) -> Result<(String, Property)> {
        if let Some(Open { keyword, line, .. }) = self.open.as_ref().filter(|o| !o.items.is_empty())
        {
            fail!(
                Incomplete,
                "{keyword} of line {line} does not end with a slash; is the file cut short?"
            );
        }
        if let Some(Edit { keyword, line, target }) = self.edits.iter().find(|e| self.touches(e)) {
            fail!(
                Malformed,
                "line {line}, column 1: {keyword} is not applied, and may change {}; export the \
                 property with one value per cell",
                target.as_deref().unwrap_or("the values")
            );
        }
        self.choice.finish()
    }
}
