//! Named parameters as a JSON object, such as ERT's `parameters.json`.

use std::collections::HashMap;
use std::io::{self, Write};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::Form;
use super::io::quoted;
use super::json::Document;
use super::layout::{Check, Layout, Limits, RowWriter};
use super::names::{Selection, check_names};
use super::text::parse_number;
use assimilo_model::{Result, fail};

/// A tree of JSON values takes about this many times the memory of its text.
const GROWTH: usize = 40;

/// The ways in which the object held a parameter. Some versions of ERT write the first two at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Nesting {
    /// `{"FAULT:EAST": 1}`
    flat: bool,
    /// `{"FAULT": {"EAST": 1}}`
    nested: bool,
    /// `{"value": 1}` in place of the number.
    wrapped: bool,
}

#[derive(Default)]
struct Entries {
    nesting: Nesting,
    rows: Vec<(String, Vec<f64>)>,
    skipped: Vec<String>,
}

/// Each name has a number, or a list with one for each member.
pub(super) fn stream(
    json: &Document,
    selection: &Selection,
    limits: Limits,
    check: Check,
    out: &mut dyn Write,
) -> Result<Layout> {
    limits.check_memory("the JSON object", json.text().len(), GROWTH)?;
    let mut entries = Entries::default();
    entries.add_all(None, &json.parse()?, selection, limits)?;
    let (mut out, mut names, mut seen) = (RowWriter::new(out, limits), Vec::new(), HashMap::new());
    for (name, row) in &entries.rows {
        match seen.insert(name, row) {
            Some(first) if first == row => continue,
            Some(_) => fail!(Ambiguous, "{} has two values; keep one", quoted(name)),
            None => out.push(row).map_err(|error| error.within(quoted(name)))?,
        }
        names.push(name.clone());
    }
    if names.is_empty() {
        fail!(
            Malformed,
            "the JSON object has no numbers; write a list of rows, or names with numbers"
        );
    }
    check_names(&names)?;
    let (names, form, skipped) = (Some(names), Form::Object(entries.nesting), entries.skipped);
    Ok(Layout { names, form, skipped, ..out.finish(check)? })
}

fn number(value: &Value) -> Option<f64> {
    match value {
        Value::Null => Some(f64::NAN),
        Value::String(text) => parse_number(text.trim()),
        other => other.as_f64(),
    }
}

impl Entries {
    fn add_all(
        &mut self,
        group: Option<&str>,
        fields: &Map<String, Value>,
        selection: &Selection,
        limits: Limits,
    ) -> Result<()> {
        for (key, value) in fields {
            let name = group.map_or_else(|| key.clone(), |group| format!("{group}:{key}"));
            // A long name above many short ones is repeated in each.
            limits.check_memory("the names", self.rows.len() + self.skipped.len(), name.len())?;
            let inner =
                value.get("value").filter(|_| value.as_object().is_some_and(|o| o.len() == 1));
            let row = match inner.unwrap_or(value) {
                Value::Object(fields) => {
                    self.add_all(Some(&name), fields, selection, limits)?;
                    continue;
                }
                _ if !selection.takes(&name) => continue,
                Value::Array(members) => members.iter().map(number).collect(),
                one => number(one).map(|number| vec![number]),
            };
            let Some(row) = row else {
                self.skipped.push(name);
                continue;
            };
            self.nesting.flat |= group.is_none() && key.contains(':');
            self.nesting.nested |= group.is_some();
            self.nesting.wrapped |= inner.is_some();
            self.rows.push((name, row));
        }
        Ok(())
    }
}

impl Nesting {
    /// `rows` has a number or a list for each name.
    pub(super) fn write(
        self,
        names: &[String],
        rows: impl Iterator<Item = Value>,
        out: &mut dyn Write,
    ) -> io::Result<()> {
        let mut object = Map::new();
        for (name, row) in names.iter().zip(rows) {
            let value = if self.wrapped { json!({"value": row}) } else { row };
            let nested = self.nested && name.contains(':') && nest(&mut object, name, &value);
            if self.flat || !nested {
                object.insert(name.clone(), value);
            }
        }
        serde_json::to_writer_pretty(&mut *out, &object)?;
        writeln!(out)
    }
}

/// False if a parameter has taken the name of the group.
fn nest(mut object: &mut Map<String, Value>, name: &str, value: &Value) -> bool {
    const DEEPEST: usize = 16;
    let mut parts: Vec<_> = name.splitn(DEEPEST, ':').collect();
    let last = parts.pop().unwrap_or(name);
    for part in parts {
        match object.entry(part).or_insert_with(|| json!({})) {
            Value::Object(inner) => object = inner,
            _ => return false,
        }
    }
    object.insert(last.to_owned(), value.clone());
    true
}
