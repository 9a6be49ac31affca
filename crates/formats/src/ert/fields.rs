//! The `NAME = value;` fields of one block.

use super::syntax::Statement;
use crate::choice::among;
use crate::dialect::DateOrder;
use crate::io::quoted;
use crate::text::parse_number;
use crate::time::{Time, parse_date};
use assimilo_model::{Result, fail};

#[derive(Clone, Copy)]
pub(super) struct Fields<'a>(&'a Statement);

impl<'a> Fields<'a> {
    /// A field that is not `known` is more likely misspelt than a remark.
    pub fn of(block: &'a Statement, known: &str) -> Result<Self> {
        let mut seen = std::collections::HashSet::new();
        for Statement { line, keyword, name, value, .. } in &block.body {
            if !among(known, keyword) || value.is_some() && !name.is_empty() {
                let (field, known) =
                    (quoted(format!("{keyword} {name}").trim()), known.replace(' ', ", "));
                fail!(UnknownName, "{field} of line {line} is not one of {known}");
            }
            if !seen.insert((keyword, name)) {
                fail!(Ambiguous, "{keyword} is given again on line {line}; keep one");
            }
        }
        Ok(Self(block))
    }

    pub fn blocks(self, keyword: &str) -> impl Iterator<Item = &'a Statement> {
        self.0.body.iter().filter(move |field| field.keyword == keyword)
    }

    pub fn text(self, keyword: &str) -> Option<&'a str> {
        self.blocks(keyword).next().map(|field| field.value.as_deref().unwrap_or_default())
    }

    pub fn need(self, keyword: &str) -> Result<&'a str> {
        match self.text(keyword).filter(|text| !text.is_empty()) {
            Some(text) => Ok(text),
            None => fail!(MissingInput, "{keyword} is missing"),
        }
    }

    pub fn number(self, keyword: &str) -> Result<f64> {
        let text = self.need(keyword)?;
        match parse_number(text).filter(|number| number.is_finite()) {
            Some(number) => Ok(number),
            None => fail!(Malformed, "{keyword} is {}, which is not a number", quoted(text)),
        }
    }

    pub fn optional(self, keyword: &str) -> Result<Option<f64>> {
        self.text(keyword).map(|_| self.number(keyword)).transpose()
    }

    /// From `DATE`, `DAYS` or `HOURS`.
    pub fn time(self, order: Option<DateOrder>) -> Result<Option<Time>> {
        let date = self.text("DATE").map(|text| parse_date(text, order)).transpose()?;
        let days = [self.optional("DAYS")?, self.optional("HOURS")?.map(|hours| hours / 24.0)];
        let mut times = date.into_iter().chain(days.into_iter().flatten().map(Time::Number));
        match (times.next(), times.next()) {
            (time, None) => Ok(time),
            _ => fail!(Ambiguous, "it has two times; keep one of DATE, DAYS and HOURS"),
        }
    }

    /// From a `LOCALIZATION` block. How far an observation reaches is the method's to say.
    pub fn place(self) -> Result<Vec<Option<f64>>> {
        let Some(block) = self.blocks("LOCALIZATION").next() else { return Ok(Vec::new()) };
        let fields = Self::of(block, "EAST NORTH RADIUS")?;
        Ok(vec![Some(fields.number("EAST")?), Some(fields.number("NORTH")?)])
    }
}
