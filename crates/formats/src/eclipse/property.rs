//! One value per cell, from binary GRDECL or any other file of named arrays.

use std::io::{self, Read, Write};

use serde::{Deserialize, Serialize};

use super::records::{BLOCK, Element, HEADING, Records};
use crate::choice::{Choice, keyword_of};
use crate::layout::Field;
use crate::{Expected, Form, Limits};
use assimilo_model::{Dtype, Group, Result, fail};

/// How a property was written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Keyword {
    name: String,
    integers: bool,
    formatted: bool,
    /// Whether it stood beside pore volumes, so that a cell with no value is one with no volume.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) beside_volumes: bool,
}

pub(crate) fn property(
    input: &mut dyn Read,
    asked: Option<&str>,
    Expected { name, group, .. }: Expected,
    limits: Limits,
) -> Result<Field> {
    let (mut records, mut choice) = (Records::new(input, limits), Choice::new(asked, name));
    let (mut number, mut volumes) = (0, None);
    while let Some(heading) = records.next()? {
        number += 1;
        match heading.keyword.as_str() {
            // Local grids follow, with keywords of the same names.
            "ENDGRID" | "LGR" => break,
            "KEYWORDS" | "PARAMS" => {
                fail!(Malformed, "this is a summary, which holds responses and forecasts")
            }
            _ if heading.count == 0 || matches!(heading.element, Element::Text(_)) => {
                records.skip(&heading)?
            }
            "PORV" if group.is_some_and(|group| group.size() == heading.count) => {
                let values = volumes.insert(records.numbers(&heading)?);
                let values = (choice.wants("PORV"))
                    .then(|| (values.clone(), heading.element, heading.formatted));
                choice.offer("PORV", format!("array {number}"), values)?;
            }
            keyword if choice.wants(keyword) => {
                let values = (records.numbers(&heading)?, heading.element, heading.formatted);
                choice.offer(keyword, format!("array {number}"), Some(values))?;
            }
            keyword => {
                records.skip(&heading)?;
                choice.offer(keyword, format!("array {number}"), None)?;
            }
        }
    }
    let (name, (values, element, formatted)) = choice.finish()?;
    let dtype = if element == Element::Real { Dtype::F32 } else { Dtype::F64 };
    let (integers, beside_volumes) = (element == Element::Integer, volumes.is_some());
    let spread = volumes.zip(group).and_then(|(volumes, group)| spread(&values, &volumes, group));
    let form = Form::Eclipse(Keyword { name, integers, formatted, beside_volumes });
    Ok(Field { values: spread.unwrap_or(values), dtype, form })
}

/// An INIT file has values for the cells with a pore volume, and Intersect's grid has more active
/// cells than those. Gives a value, or NaN, for each of the group's active cells.
fn spread(values: &[f64], volumes: &[f64], group: &Group) -> Option<Vec<f64>> {
    let filled = volumes.iter().filter(|&&volume| volume > 0.0).count();
    if filled != values.len() || filled == volumes.len() {
        return None;
    }
    let mut given = values.iter();
    let value = |&volume: &f64| if volume > 0.0 { given.next().copied() } else { None };
    let all = Vec::from_iter(volumes.iter().map(value));
    Some(group.active_cells().iter().map(|&cell| all[cell as usize].unwrap_or(f64::NAN)).collect())
}

impl Keyword {
    pub(crate) fn of(group: &str) -> Self {
        Self { name: keyword_of(group), integers: false, formatted: false, beside_volumes: false }
    }

    /// Integers that an update has made fractions are written as such.
    pub(crate) fn write(
        &self,
        values: &[f64],
        dtype: Dtype,
        out: &mut dyn Write,
    ) -> io::Result<()> {
        let whole = self.integers && values.iter().all(|&value| f64::from(value as i32) == value);
        let (element, kind, per_line) = match dtype {
            _ if whole => (Element::Integer, "INTE", 6),
            Dtype::F32 => (Element::Real, "REAL", 4),
            Dtype::F64 => (Element::Double, "DOUB", 3),
        };
        let mut name = [b' '; 8];
        name.iter_mut().zip(self.name.bytes()).for_each(|(to, from)| *to = from);
        if self.formatted {
            writeln!(out, " '{}' {:>11} '{kind}'", String::from_utf8_lossy(&name), values.len())?;
            for line in values.chunks(BLOCK).flat_map(|block| block.chunks(per_line)) {
                line.iter().try_for_each(|&value| write_number(value, element, out))?;
                writeln!(out)?;
            }
            return Ok(());
        }
        let count = (values.len() as u32).to_be_bytes();
        out.write_all(&[&HEADING[..], &name, &count, kind.as_bytes(), &HEADING].concat())?;
        for block in values.chunks(BLOCK) {
            let mut bytes = Vec::new();
            block.iter().for_each(|&value| match element {
                Element::Integer => bytes.extend((value as i32).to_be_bytes()),
                Element::Real => bytes.extend((value as f32).to_be_bytes()),
                _ => bytes.extend(value.to_be_bytes()),
            });
            let length = (bytes.len() as u32).to_be_bytes();
            out.write_all(&[&length[..], &bytes, &length].concat())?;
        }
        Ok(())
    }
}

/// In the widths that Fortran's readers count on.
fn write_number(value: f64, element: Element, out: &mut dyn Write) -> io::Result<()> {
    let (digits, letter, width) = match element {
        Element::Integer => return write!(out, " {value:>11}"),
        Element::Real => (8, 'E', 16),
        _ => (14, 'D', 22),
    };
    let text = format!("{value:.digits$e}");
    let (mantissa, exponent) = text.split_once('e').unwrap_or((&text, "0"));
    let exponent: i32 = exponent.parse().unwrap_or(0);
    write!(out, " {:>width$}", format!("{mantissa}{letter}{exponent:+03}"))
}
