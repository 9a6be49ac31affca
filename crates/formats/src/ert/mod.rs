//! ERT's configuration of observations, with the files that it names.

mod fields;
mod syntax;

use std::collections::HashMap;

use self::fields::Fields;
use self::syntax::Statement;
use super::choice::among;
use super::dialect::DateOrder;
use super::io::quoted;
use super::names::Selection;
use super::observations::Datum;
use super::points::qualified;
use super::scanner::count_of;
use super::table::{self, Repeats, Table};
use super::text::{Text, parse_number, read_text};
use super::time::Time;
use super::{Dialect, Limits, keys};
use assimilo_model::{Relation, Result, fail};

const KINDS: &str = "BREAKTHROUGH_OBSERVATION BLOCK_OBSERVATION GENERAL_OBSERVATION \
                     HISTORY_OBSERVATION RFT_OBSERVATION SEISMIC_OBSERVATION SUMMARY_OBSERVATION";

/// ERT's floor under an error of mode `RELMIN`.
const ERROR_MIN: f64 = 0.1;

/// No file is included through more others, unless it includes itself.
const DEEPEST_INCLUDE: usize = 8;

/// Statements take about this many times the memory of their text.
const GROWTH: usize = 16;

/// Gives the contents of a file that another names.
pub(super) type Companions<'a> = &'a dyn Fn(&str) -> Result<Vec<u8>>;

pub(super) fn is_ert(start: &str) -> bool {
    let mut words = syntax::tokens(start).map(|token| token.text.to_ascii_uppercase());
    match words.next().as_deref() {
        Some("SUMMARY") => words.next().as_deref() == Some("{"),
        Some("INCLUDE") => words.nth(1).as_deref() == Some(";"),
        first => first.is_some_and(|word| among(KINDS, word)),
    }
}

struct Configuration<'a> {
    companions: Companions<'a>,
    /// For the tables that it names.
    dialect: Dialect,
    selection: Selection,
    limits: Limits,
    bytes: usize,
    data: Vec<Datum>,
    rows: HashMap<String, usize>,
}

pub(super) fn observations(
    text: &str,
    companions: Companions,
    given: &Dialect,
    limits: Limits,
) -> Result<Vec<Datum>> {
    // ERT reads 03/04/2020 with the day first.
    let dialect =
        Dialect { dates: given.dates.or(Some(DateOrder::Dmy)), keys: None, ..given.clone() };
    let (selection, (bytes, data, rows)) =
        (Selection::of(given.keys.as_deref()), Default::default());
    let mut all = Configuration { companions, dialect, selection, limits, bytes, data, rows };
    all.read(text, 0).map(|()| all.data)
}

impl Configuration<'_> {
    fn charge(&mut self, bytes: usize) -> Result<()> {
        self.bytes = self.bytes.saturating_add(bytes);
        self.limits.check_memory("the observations", self.bytes, 1)
    }

    fn read(&mut self, text: &str, depth: usize) -> Result<()> {
        self.charge(text.len() * GROWTH)?;
        for statement in &syntax::parse(text)? {
            let Statement { line, keyword, name, .. } = statement;
            let place = format!("line {line}, {keyword} {name}");
            self.take(statement, depth).map_err(|error| error.within(place.trim_end()))?;
        }
        Ok(())
    }

    fn take(&mut self, statement: &Statement, depth: usize) -> Result<()> {
        let (kind, name) = (statement.keyword.as_str(), statement.name.as_str());
        let data = match kind {
            "INCLUDE" if depth == DEEPEST_INCLUDE => {
                fail!(Malformed, "the files include each other")
            }
            "INCLUDE" => {
                let text = read_text(&self.file(name)?[..])?;
                return self.read(&text, depth + 1);
            }
            "SUMMARY_OBSERVATION" => vec![self.summary(statement)?],
            "SUMMARY" => self.bulk(statement)?,
            _ if among(KINDS, kind) && self.selection.excludes(&[kind, name]) => return Ok(()),
            "BREAKTHROUGH_OBSERVATION" => {
                let fields = Fields::of(statement, "KEY DATE ERROR THRESHOLD LOCALIZATION")?;
                vec![self.breakthrough(fields, fields.need("KEY")?, fields.place()?)?]
            }
            "GENERAL_OBSERVATION" => self.general(statement)?,
            "RFT_OBSERVATION" => self.rft(statement)?,
            "SEISMIC_OBSERVATION" => self.seismic(statement)?,
            _ if !among(KINDS, kind) => {
                fail!(Malformed, "this is no kind of observation that ERT has")
            }
            _ if !self.selection.takes_one_called(&[kind, name]) => return Ok(()),
            "HISTORY_OBSERVATION" => fail!(
                Malformed,
                "its values are in a reference case; have `ert convert_observations` write them \
                 out, or leave it out with the option keys=!{kind}"
            ),
            _ => fail!(
                Malformed,
                "this kind is not read; give it in a table with its responses, or leave it out \
                 with the option keys=!{kind}"
            ),
        };
        for datum in data {
            let key = datum.key.clone().unwrap_or_default();
            let kind = match kind {
                "SUMMARY" if key.starts_with(keys::BREAKTHROUGH) => "BREAKTHROUGH_OBSERVATION",
                "SUMMARY" => "SUMMARY_OBSERVATION",
                kind => kind,
            };
            if self.selection.takes_one_called(&[kind, name, keys::split(&key).0]) {
                // Two points of a horizontal well are not two measurements of one.
                let place = datum.on_map().filter(|_| kind == "RFT_OBSERVATION");
                let key = place.map(|place| qualified(&key, place)).unwrap_or(key);
                self.add(key, datum, kind != "SEISMIC_OBSERVATION")?;
            }
        }
        Ok(())
    }

    /// Two measurements of one response say exactly what their mean, weighted by precision, says.
    fn add(&mut self, key: String, datum: Datum, may_repeat: bool) -> Result<()> {
        self.charge(datum.bytes())?;
        let Some(first) = self.rows.get(&key).map(|&row| &mut self.data[row]) else {
            self.rows.insert(key, self.data.len());
            self.data.push(datum);
            return Ok(());
        };
        if !may_repeat || [first.relation, datum.relation] != [Relation::Equal; 2] {
            fail!(Ambiguous, "{key} is given again; make a set for each with the option keys");
        }
        let [old, new] = [first.std, datum.std].map(|std| std.powi(-2));
        first.value = (old * first.value + new * datum.value) / (old + new);
        first.std = (old + new).sqrt().recip();
        if first.place.is_empty() {
            first.place = datum.place;
        }
        Ok(())
    }

    fn file(&mut self, name: &str) -> Result<Vec<u8>> {
        let bytes = (self.companions)(name).map_err(|error| error.within(name))?;
        self.charge(bytes.len() + 1024).map(|()| bytes)
    }

    fn table(&mut self, name: &str) -> Result<Vec<Datum>> {
        let bytes = self.file(name)?;
        let table = Text::open(&bytes[..], &self.dialect)
            .and_then(|t| Table::open(t, false, &self.dialect));
        let data = table.and_then(|table| {
            table::observations(table, &self.dialect, Repeats::Kept, self.limits)
        });
        let data = data.map_err(|error| error.within(name))?;
        if data.iter().any(|datum| datum.key.is_none()) {
            fail!(MissingInput, "{name} has no columns that say what was observed");
        }
        Ok(data)
    }

    /// All the numbers of a file, in which `#` starts a comment.
    fn numbers(&mut self, name: &str) -> Result<Vec<f64>> {
        let (text, mut numbers) = (read_text(&self.file(name)?[..])?, Vec::new());
        self.charge(text.len() * GROWTH)?;
        for (line, words) in (1..).zip(text.lines()) {
            for word in words.split('#').next().unwrap_or_default().split_whitespace() {
                let Some(number) = parse_number(word).filter(|number| number.is_finite()) else {
                    fail!(Malformed, "{name}: line {line}: {} is not a number", quoted(word));
                };
                numbers.push(number);
            }
        }
        Ok(numbers)
    }

    fn summary(&self, block: &Statement) -> Result<Datum> {
        let known = "KEY VALUE ERROR ERROR_MODE ERROR_MIN DATE DAYS HOURS RESTART LOCALIZATION";
        let fields = Fields::of(block, known)?;
        let Some(time) = fields.time(self.dialect.dates)? else {
            fail!(
                MissingInput,
                "give its DATE or DAYS; `ert convert_observations` turns a RESTART into a DATE"
            );
        };
        let (value, error) = (fields.number("VALUE")?, fields.number("ERROR")?);
        let mode = fields.text("ERROR_MODE").unwrap_or("ABS").to_ascii_uppercase();
        let std = match mode.as_str() {
            _ if error < 0.0 => error,
            "ABS" => error,
            "REL" => error * value.abs(),
            "RELMIN" => {
                (error * value.abs()).max(fields.optional("ERROR_MIN")?.unwrap_or(ERROR_MIN))
            }
            _ => fail!(InvalidValue, "ERROR_MODE is {}; use ABS, REL or RELMIN", quoted(&mode)),
        };
        datum(keys::join(fields.need("KEY")?, Some(time)), value, std, fields.place()?)
    }

    /// The response is the number of days by which a run's breakthrough comes after the date.
    fn breakthrough(&self, fields: Fields, vector: &str, place: Vec<Option<f64>>) -> Result<Datum> {
        let name = format!("{}{vector}:{}", keys::BREAKTHROUGH, fields.number("THRESHOLD")?);
        let date = fields.need("DATE").and_then(|_| fields.time(self.dialect.dates))?;
        datum(keys::join(&name, date), 0.0, fields.number("ERROR")?, place)
    }

    fn bulk(&mut self, block: &Statement) -> Result<Vec<Datum>> {
        let (fields, mut places) = (Fields::of(block, "VALUES WELL")?, HashMap::new());
        let mut data = self.table(fields.need("VALUES")?)?;
        let mut breakthroughs = Vec::new();
        for well in fields.blocks("WELL") {
            let (own, end) =
                (Fields::of(well, "LOCALIZATION BREAKTHROUGH")?, format!(":{}", well.name));
            let wanted = !self.selection.excludes(&["BREAKTHROUGH_OBSERVATION"]);
            for block in own.blocks("BREAKTHROUGH").filter(|_| wanted) {
                let fields = Fields::of(block, "KEY DATE ERROR THRESHOLD")?;
                let vector = fields.need("KEY")?.trim_end_matches(&end).to_owned() + &end;
                breakthroughs.push(self.breakthrough(fields, &vector, own.place()?)?);
            }
            places.insert(well.name.as_str(), own.place()?);
        }
        for datum in &mut data {
            let (name, time) = keys::split(datum.key.as_deref().unwrap_or_default());
            if let Some(place) = name.split(':').skip(1).find_map(|well| places.get(well)) {
                datum.place.clone_from(place);
            }
            // ERT passes over the well of a vector that has none, such as the field's.
            if let Some((vector, _)) = name.split_once(':')
                && !vector.starts_with(['A', 'B', 'C', 'G', 'L', 'N', 'R', 'S', 'W'])
                && !vector.contains(char::is_lowercase)
            {
                datum.key = Some(keys::join(vector, time));
            }
        }
        data.extend(breakthroughs);
        Ok(data)
    }

    /// Each value is that of one line of a file of responses.
    fn general(&mut self, block: &Statement) -> Result<Vec<Datum>> {
        let known = "DATA RESTART DATE DAYS HOURS VALUE ERROR OBS_FILE INDEX_LIST INDEX_FILE";
        let fields = Fields::of(block, known)?;
        let step = fields.optional("RESTART")?.map(Time::Number);
        let time = step.or(fields.time(self.dialect.dates)?).or(Some(Time::Number(0.0)));
        let numbers = match (fields.text("OBS_FILE"), fields.text("VALUE")) {
            (Some(_), Some(_)) => fail!(Ambiguous, "it has both OBS_FILE and VALUE; keep one"),
            (Some(name), None) => self.numbers(name)?,
            (None, _) => vec![fields.number("VALUE")?, fields.number("ERROR")?],
        };
        let (pairs @ [_, ..], []) = numbers.as_chunks::<2>() else {
            fail!(
                WrongShape,
                "its OBS_FILE has {} numbers; give a value and an error for each",
                numbers.len()
            );
        };
        let lines = match (fields.text("INDEX_LIST"), fields.text("INDEX_FILE")) {
            (Some(_), Some(_)) => {
                fail!(Ambiguous, "it has both INDEX_LIST and INDEX_FILE; keep one")
            }
            (Some(list), None) => index_list(list, pairs.len())?,
            (None, Some(name)) => self
                .numbers(name)?
                .into_iter()
                .map(|n| count_of(n, "an index"))
                .collect::<Result<_>>()?,
            (None, None) => (0..pairs.len()).collect(),
        };
        if lines.len() != pairs.len() {
            fail!(WrongShape, "it has {} values, and another number of indices", pairs.len());
        }
        let (name, mut indexed) =
            (fields.need("DATA")?, Vec::from_iter(lines.into_iter().zip(pairs)));
        self.charge(name.len().saturating_mul(pairs.len()))?;
        indexed.sort_by_key(|&(line, _)| line);
        let one = |(line, &[value, error]): (usize, &[f64; 2])| {
            datum(keys::join(&format!("{name}[{line}]"), time), value, error, Vec::new())
        };
        indexed.into_iter().map(one).collect()
    }

    fn rft(&mut self, block: &Statement) -> Result<Vec<Datum>> {
        let known = "WELL PROPERTY VALUE ERROR DATE EAST NORTH TVD MD ZONE CSV LOCALIZATION";
        let fields = Fields::of(block, known)?;
        let property = fields.text("PROPERTY").unwrap_or("PRESSURE");
        if let Some(name) = fields.text("CSV") {
            let (mut data, start) = (self.table(name)?, format!("{property}:").to_uppercase());
            data.retain(|d| {
                d.key.as_ref().is_some_and(|key| key.to_uppercase().starts_with(&start))
            });
            if data.is_empty() {
                fail!(MissingInput, "{name} has no values of {property}");
            }
            return Ok(data);
        }
        let place = ["EAST", "NORTH", "TVD"].iter().map(|axis| fields.optional(axis));
        let depth = fields.number(if fields.text("MD").is_some() { "MD" } else { "TVD" })?;
        let name = format!("{property}:{}:{}", fields.need("WELL")?, table::length(depth));
        let key =
            keys::join(&name, fields.need("DATE").and_then(|_| fields.time(self.dialect.dates))?);
        let (value, error) = (fields.number("VALUE")?, fields.number("ERROR")?);
        Ok(vec![datum(key, value, error, place.collect::<Result<_>>()?)?])
    }

    fn seismic(&mut self, block: &Statement) -> Result<Vec<Datum>> {
        let fields = Fields::of(block, "OBS_FILE CSV BOUNDARY")?;
        if fields.text("BOUNDARY").is_some() {
            fail!(
                Malformed,
                "a BOUNDARY is not applied; leave the points outside it out of the table"
            );
        }
        self.table(fields.text("CSV").map_or_else(|| fields.need("OBS_FILE"), Ok)?)
    }
}

fn datum(key: String, value: f64, std: f64, place: Vec<Option<f64>>) -> Result<Datum> {
    if !(std > 0.0 && std.is_finite()) {
        fail!(InvalidValue, "observation {key} has std {std}; it must be positive");
    }
    Ok(Datum { key: Some(key), value, std, relation: Relation::Equal, place })
}

/// `0-2,7`, in ascending order. It stops once it is longer than `expected`.
fn index_list(list: &str, expected: usize) -> Result<Vec<usize>> {
    let mut lines = Vec::new();
    for part in list.split(',').map(str::trim) {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let [Ok(first), Ok(last)] = [first, last].map(|end| end.trim().parse::<u32>()) else {
            fail!(Malformed, "INDEX_LIST has {}, which is no index or range", quoted(part));
        };
        lines.extend((first as usize..=last as usize).take(expected + 1 - lines.len()));
    }
    lines.sort_unstable();
    Ok(lines)
}
