//! A sheet of an Excel workbook, to and from the text of a table.

mod cell;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::io::{self, Cursor, Read};

use calamine::{Reader, SheetType, SheetVisible, Xlsx};
use zip::ZipArchive;

pub(super) use self::cell::UNSCALED;
use self::cell::{PerCent, letters, shown};
pub(super) use self::write::{check_shape, write};
use super::Limits;
use super::io::{quoted, read_up_to};
use assimilo_model::{Error, Fault, Result, fail};

/// No table has more empty columns side by side.
const WIDEST_GAP: u32 = 256;

/// A workbook's parts take at most about this many times their size while they are read.
const GROWTH: usize = 8;

type Workbook = Xlsx<Cursor<Vec<u8>>>;

/// The cells that are not empty, as CSV has them, by row and column.
type Cells = BTreeMap<(u32, u32), String>;

pub(super) struct Sheet {
    pub name: String,
    /// Separated by commas, with a line for each of the sheet's rows.
    pub text: String,
}

fn damaged(error: impl Display) -> Error {
    Error::new(Fault::Malformed, format!("this is not a sound xlsx workbook: {error}"))
}

/// The sheet that was asked for, or else the only one that is in sight and holds numbers.
pub(super) fn read(input: &mut dyn Read, asked: Option<&str>, limits: Limits) -> Result<Sheet> {
    let mut bytes = Vec::new();
    read_up_to(input, (limits.memory_bytes as usize / GROWTH).saturating_add(1), &mut bytes)?;
    check_size(&bytes, limits)?;
    let mut workbook = Workbook::new(Cursor::new(bytes)).map_err(damaged)?;
    let all = workbook.sheets_metadata().to_vec();
    let listed = all.iter().map(|sheet| quoted(&sheet.name)).collect::<Vec<_>>().join(", ");
    let candidate = |sheet: &&calamine::Sheet| match asked {
        Some(asked) => sheet.name.eq_ignore_ascii_case(asked),
        None => sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible,
    };
    let mut found = None;
    for sheet in all.iter().filter(candidate) {
        let cells = cells_of(&mut workbook, &sheet.name, limits)?;
        if cells.values().any(|cell| is_number(cell)) && found.replace((sheet, cells)).is_some() {
            fail!(
                Ambiguous,
                "the workbook has the sheets {listed}; choose one with the option sheet"
            );
        }
    }
    match (found, asked) {
        (Some((sheet, mut cells)), _) => {
            fill_merged(&mut workbook, &sheet.name, &mut cells, limits)?;
            Ok(Sheet { name: sheet.name.clone(), text: text_of(&cells, limits)? })
        }
        (None, None) => fail!(Incomplete, "the workbook has no numbers"),
        (None, Some(asked)) => {
            fail!(
                UnknownName,
                "sheet {} has no numbers or is not there; the workbook has {listed}",
                quoted(asked)
            )
        }
    }
}

/// Unpacks every part once, since a zip file can understate their sizes.
fn check_size(bytes: &[u8], limits: Limits) -> Result<()> {
    limits.check_memory("the workbook", bytes.len(), GROWTH)?;
    let (mut zip, mut total) = (ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?, 0);
    for at in 0..zip.len() {
        let mut part = zip.by_index(at).map_err(damaged)?.take(limits.memory_bytes);
        total += io::copy(&mut part, &mut io::sink()).map_err(damaged)? as usize;
        limits.check_memory("the expanded workbook", total, GROWTH)?;
    }
    Ok(())
}

fn is_number(cell: &str) -> bool {
    let starts_so =
        |part: &str| part.trim_start_matches(['"', '-']).starts_with(|c: char| c.is_ascii_digit());
    cell.split(',').any(starts_so)
}

fn cells_of(workbook: &mut Workbook, sheet: &str, limits: Limits) -> Result<Cells> {
    let mut reader = workbook.worksheet_cells_reader(sheet).map_err(damaged)?;
    let (mut cells, mut bytes) = (Cells::new(), 0);
    while let Some((cell, style)) = reader.next_cell_with_style_id().map_err(damaged)? {
        let format = reader.styles().get(style).and_then(|style| style.number_format.as_ref());
        let per_cent = format.and_then(|format| match format.format_id {
            Some(9 | 10) => Some(PerCent::Scaled),
            _ => PerCent::of(&format.format_code),
        });
        let text = shown(cell.get_value(), per_cent);
        bytes += text.len() + 64;
        limits.check_memory("the sheet", bytes, 2)?;
        if !text.is_empty() {
            cells.insert(cell.get_position(), text);
        }
    }
    Ok(cells)
}

/// A merged cell stands in each of its rows. A number stands in each of its columns too, but a text
/// there is a title.
fn fill_merged(
    workbook: &mut Workbook,
    sheet: &str,
    cells: &mut Cells,
    limits: Limits,
) -> Result<()> {
    let (rows, mut bytes) = (BTreeSet::from_iter(cells.keys().map(|&(row, _)| row)), 0);
    for merged in workbook.merge_cells_by_sheet_name(sheet).map_err(damaged)? {
        let ((top, left), (bottom, right)) = (merged.start, merged.end);
        let Some(text) = cells.get(&(top, left)).cloned() else { continue };
        let right = if text.starts_with('"') { left } else { right.max(left) };
        for &row in rows.range(top..=bottom.max(top)) {
            for column in left..=right {
                bytes += text.len() + 64;
                limits.check_memory("the merged cells", bytes, 2)?;
                cells.insert((row, column), text.clone());
            }
        }
    }
    Ok(())
}

fn text_of(cells: &Cells, limits: Limits) -> Result<String> {
    let mut tops = BTreeMap::new();
    cells.keys().rev().for_each(|&(row, column)| _ = tops.insert(column, row));
    let mut pairs = tops.keys().zip(tops.iter().skip(1));
    if let Some((_, (&column, &row))) = pairs.find(|(a, (b, _))| *b - *a > WIDEST_GAP) {
        fail!(
            Ambiguous,
            "cell {}{} lies far to the right of the other columns; clear what is no part of the table",
            letters(column as usize),
            u64::from(row) + 1
        );
    }
    let (Some(&left), Some(&right)) = (tops.keys().next(), tops.keys().next_back()) else {
        return Ok(String::new());
    };
    let (mut text, mut rows) = (String::new(), Vec::from_iter(cells.keys().map(|&(row, _)| row)));
    rows.dedup();
    let size = rows.len().saturating_mul((right - left) as usize + 1);
    limits.check_memory("the sheet", size.saturating_add(rows[rows.len() - 1] as usize), 2)?;
    let mut line = 0;
    for row in rows {
        text.extend((line..row).map(|_| '\n'));
        line = row;
        for column in left..=right {
            text += if column > left { "," } else { "" };
            text += cells.get(&(row, column)).map_or("", String::as_str);
        }
    }
    Ok(text + "\n")
}
