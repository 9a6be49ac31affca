//! A control file's sections, whose entries stand in the file itself or in tables that it names.

use std::io::Read;

use crate::Dialect;
use crate::io::quoted;
use crate::table::Table;
use crate::text::{Text, check_decoded, parse_number};
use assimilo_model::{Error, Result, fail};

/// Opens a file that the control file names.
pub(super) type Open<'a> = &'a dyn Fn(&str) -> Result<Box<dyn Read>>;

/// The lines under one `* title`, with their numbers and without their comments.
pub(super) struct Section<'a> {
    /// In lower case.
    pub title: String,
    pub lines: Vec<(usize, &'a str)>,
}

/// The sections, and then the `++` lines as one more, called `++`.
pub(super) fn split(text: &str) -> Result<Vec<Section<'_>>> {
    let mut lines = (1..).zip(text.lines().map(uncommented)).filter(|(_, line)| !line.is_empty());
    if !lines.next().is_some_and(|(_, line)| line.to_lowercase().starts_with("pcf")) {
        fail!(Malformed, "this is no control file of PEST, which starts with pcf");
    }
    let (mut sections, mut options) = (Vec::<Section>::new(), Vec::new());
    for (number, line) in lines {
        if let Some(title) = line.strip_prefix('*') {
            let title = Vec::from_iter(title.split_whitespace()).join(" ").to_lowercase();
            sections.push(Section { title, lines: Vec::new() });
        } else if let Some(option) = line.strip_prefix("++") {
            options.push((number, option));
        } else if let Some(section) = sections.last_mut() {
            section.lines.push((number, line));
        }
    }
    sections.push(Section { title: "++".into(), lines: options });
    Ok(sections)
}

/// A `#` within a word is part of it.
fn uncommented(line: &str) -> &str {
    let starts_word = |&at: &usize| at == 0 || line[..at].ends_with(char::is_whitespace);
    line[..line.match_indices('#').map(|(at, _)| at).find(starts_word).unwrap_or(line.len())].trim()
}

/// One parameter or observation. A field is asked for by its names, with spaces between them.
pub(super) struct Entry<'a> {
    titles: &'a [String],
    cells: Vec<&'a str>,
    decimal_comma: bool,
}

impl Entry<'_> {
    pub fn width(&self) -> usize {
        self.cells.len()
    }

    pub fn text(&self, names: &str) -> Option<&str> {
        let column = names.split(' ').find_map(|name| self.titles.iter().position(|t| t == name));
        self.cells.get(column?).copied().filter(|cell| !cell.is_empty())
    }

    /// In lower case, since PEST's names have no case.
    pub fn name(&self, names: &str) -> Result<String> {
        let name = self.text(names).ok_or_else(|| missing(names))?;
        check_decoded(name).map(|()| name.to_lowercase())
    }

    pub fn optional(&self, names: &str) -> Result<Option<f64>> {
        let Some(text) = self.text(names) else { return Ok(None) };
        let with_point = || parse_number(&text.replace(',', ".")).filter(|_| self.decimal_comma);
        match parse_number(text).or_else(with_point) {
            Some(number) if number.is_nan() => Ok(None),
            Some(number) if number.is_finite() => Ok(Some(number)),
            _ => fail!(Malformed, "{} is {}, which is not a number", first(names), quoted(text)),
        }
    }

    pub fn number(&self, names: &str) -> Result<f64> {
        self.optional(names)?.ok_or_else(|| missing(names))
    }
}

fn first(names: &str) -> &str {
    names.split(' ').next().unwrap_or_default()
}

fn missing(names: &str) -> Error {
    Error::new(assimilo_model::Fault::MissingInput, format!("{} is missing", first(names)))
}

pub(super) type Visit<'a> = &'a mut dyn FnMut(&Entry) -> Result<()>;

impl Section<'_> {
    /// Visits the entries. `titles` are those of a line's words, where the section is not external.
    pub fn each(&self, titles: &str, open: Open, dialect: &Dialect, visit: Visit) -> Result<()> {
        let titles: &Vec<_> = &titles.split(' ').map(String::from).collect();
        for &(number, line) in &self.lines {
            if !self.title.ends_with(" external") {
                let cells = line.split_whitespace().collect();
                visit(&Entry { titles, cells, decimal_comma: false })
                    .map_err(|error| error.within(format!("line {number}")))?;
                continue;
            }
            let quote = line.chars().next().filter(|first| ['"', '\''].contains(first));
            let parts = match quote {
                Some(quote) => line[1..].split_once(quote),
                None => line.split_once(char::is_whitespace),
            };
            let (path, options) = parts.unwrap_or((line, ""));
            let mut options = options.split([' ', '\t', '=']).filter(|word| !word.is_empty());
            let blank = options
                .find(|word| word.eq_ignore_ascii_case("missing_values"))
                .and(options.next());
            let path = path.replace('\\', "/");
            (open(&path).and_then(|file| each_row(file, blank, dialect, visit)))
                .map_err(|error| error.within(&path))?;
        }
        Ok(())
    }
}

/// Visits the rows of a table with a header. A cell that is `blank` has no value.
pub(super) fn each_row(
    file: impl Read,
    blank: Option<&str>,
    dialect: &Dialect,
    visit: Visit,
) -> Result<()> {
    let mut table = Table::open(Text::open(file, dialect)?, false, dialect)?;
    let is_name = |title: &str| ["parnme", "obsnme", "name"].contains(&&*title.to_lowercase());
    let Some(header) = table.header(|row| row.cells().any(is_name)) else {
        fail!(MissingInput, "the table has no column called parnme, obsnme or name");
    };
    let titles: &Vec<_> = &header.cells().take(header.width()).map(str::to_lowercase).collect();
    let decimal_comma = table.form().decimal_comma;
    while let Some(row) = table.next()? {
        row.check_width(titles.len(), titles.len(), &header)?;
        let is_blank = |cell: &str| blank.is_some_and(|blank| cell.eq_ignore_ascii_case(blank));
        let cells = row.cells().map(|cell| if is_blank(cell) { "" } else { cell }).collect();
        visit(&Entry { titles, cells, decimal_comma })
            .map_err(|error| error.within(format!("line {}", row.line)))?;
    }
    Ok(())
}
