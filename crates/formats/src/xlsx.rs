//! A sheet of an Excel workbook, to and from the text of a table.

use std::fmt::{Display, Write as _};
use std::io::{self, Cursor, Read, Write};

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};
use zip::write::SimpleFileOptions;
use zip::{ZipArchive, ZipWriter};

use super::Limits;
use super::io::{quoted, read_up_to};
use super::text::{from_cell, parse_number};
use assimilo_model::{Error, Fault, Result, fail};

/// Excel's own limits.
const MOST_ROWS: usize = 1 << 20;
const MOST_COLUMNS: usize = 1 << 14;

/// A workbook's parts take at most about this many times their size while they are read.
const GROWTH: usize = 8;

type Workbook = Xlsx<Cursor<Vec<u8>>>;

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
        let text = text_of(&mut workbook, &sheet.name, limits)?;
        let is_number = |cell: &str| {
            cell.trim_start_matches(['"', '-']).starts_with(|c: char| c.is_ascii_digit())
        };
        let of_notes = !text.split([',', '\n']).any(is_number);
        if !of_notes && found.replace(Sheet { name: sheet.name.clone(), text }).is_some() {
            fail!(
                Ambiguous,
                "the workbook has the sheets {listed}; choose one with the option sheet"
            );
        }
    }
    match (found, asked) {
        (Some(sheet), _) => Ok(sheet),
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

fn text_of(workbook: &mut Workbook, sheet: &str, limits: Limits) -> Result<String> {
    let mut reader = workbook.worksheet_cells_reader(sheet).map_err(damaged)?;
    let (mut cells, mut bytes) = (std::collections::BTreeMap::new(), 0);
    while let Some((cell, style)) = reader.next_cell_with_style_id().map_err(damaged)? {
        let format = reader.styles().get(style).and_then(|style| style.number_format.as_ref());
        let percent = format
            .is_some_and(|f| f.format_code.ends_with("0%") || matches!(f.format_id, Some(9 | 10)));
        let text = shown(cell.get_value(), percent);
        bytes += text.len() + 64;
        limits.check_memory("the sheet", bytes, 2)?;
        if !text.is_empty() {
            cells.insert(cell.get_position(), text);
        }
    }
    let columns = || cells.keys().map(|&(_, column)| column);
    let (Some(left), Some(right)) = (columns().min(), columns().max()) else {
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

/// A cell as CSV has it. An error of 10% must stay one, and not become an error of 0.1.
fn shown(value: &DataRef, percent: bool) -> String {
    let text = |text: &str| format!("\"{}\"", text.replace(['\n', '\r'], " ").replace('"', "\"\""));
    match value {
        DataRef::Empty => String::new(),
        DataRef::Int(number) => shown(&DataRef::Float(*number as f64), percent),
        DataRef::Float(number) if percent => format!("{}%", 100.0 * number),
        DataRef::Float(number) => format!("{number:?}").trim_end_matches(".0").to_owned(),
        DataRef::Bool(truth) => u8::from(*truth).to_string(),
        DataRef::SharedString(own) if own.trim().is_empty() => String::new(),
        DataRef::SharedString(own) => text(own),
        DataRef::String(own) | DataRef::DateTimeIso(own) | DataRef::DurationIso(own) => {
            shown(&DataRef::SharedString(own), false)
        }
        DataRef::Error(error) => text(&error.to_string()),
        // Excel's calendar ends with the year 9999.
        DataRef::DateTime(time)
            if time.is_duration() || !(0.0..2_957_000.0).contains(&time.as_f64()) =>
        {
            shown(&DataRef::Float(time.as_f64()), false)
        }
        DataRef::DateTime(time) => {
            let (year, month, day, hour, minute, second, _) = time.to_ymd_hms_milli();
            let date = if time.as_f64() < 1.0 {
                String::new()
            } else {
                format!("{year}-{month:02}-{day:02}T")
            };
            format!("{date}{hour:02}:{minute:02}:{second:02}")
        }
    }
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;")
}

/// A, B, ..., Z, AA, ...
fn letters(column: usize) -> String {
    let before = (column / 26).checked_sub(1).map(letters).unwrap_or_default();
    format!("{before}{}", char::from(b'A' + (column % 26) as u8))
}

fn sheet_data(table: &[u8]) -> io::Result<String> {
    let mut xml = String::new();
    let rows = csv::ReaderBuilder::new().has_headers(false).from_reader(table).into_records();
    for (number, row) in (1..).zip(rows) {
        let row = row?;
        if number > MOST_ROWS || row.len() > MOST_COLUMNS {
            let detail = "the array is larger than a sheet can be; ask for it as npy or CSV";
            return Err(io::Error::other(Error::new(Fault::TooLarge, detail)));
        }
        let _ = write!(xml, r#"<row r="{number}">"#);
        for (column, cell) in row.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
            let _ = write!(xml, r#"<c r="{}{number}""#, letters(column));
            let _ = match parse_number(cell).filter(|number| number.is_finite()) {
                Some(number) => write!(xml, "><v>{number:?}</v></c>"),
                None => write!(
                    xml,
                    r#" t="inlineStr"><is><t>{}</t></is></c>"#,
                    escaped(from_cell(cell))
                ),
            };
        }
        xml += "</row>";
    }
    Ok(xml)
}

/// The least workbook that ECMA-376 allows, with the cells of a CSV text.
pub(super) fn write(sheet: &str, table: &[u8], out: &mut dyn Write) -> io::Result<()> {
    const SCHEMAS: &str = "http://schemas.openxmlformats.org";
    const TYPES: &str = "application/vnd.openxmlformats";
    let (main, links) = (
        format!("{SCHEMAS}/spreadsheetml/2006/main"),
        format!("{SCHEMAS}/officeDocument/2006/relationships"),
    );
    let link = |kind: &str, target: &str| {
        format!(
            r#"<Relationships xmlns="{SCHEMAS}/package/2006/relationships"><Relationship Id="rId1" Type="{links}/{kind}" Target="{target}"/></Relationships>"#
        )
    };
    let part = |name: &str, kind: &str| {
        format!(
            r#"<Override PartName="/xl/{name}.xml" ContentType="{TYPES}-officedocument.spreadsheetml.{kind}+xml"/>"#
        )
    };
    let types = format!(
        r#"<Types xmlns="{SCHEMAS}/package/2006/content-types"><Default Extension="rels" ContentType="{TYPES}-package.relationships+xml"/>{}{}</Types>"#,
        part("workbook", "sheet.main"),
        part("worksheets/sheet1", "worksheet")
    );
    let workbook = format!(
        r#"<workbook xmlns="{main}" xmlns:r="{links}"><sheets><sheet name="{}" sheetId="1" r:id="rId1"/></sheets></workbook>"#,
        escaped(sheet)
    );
    let cells = format!(
        r#"<worksheet xmlns="{main}"><sheetData>{}</sheetData></worksheet>"#,
        sheet_data(table)?
    );
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, xml) in [
        ("[Content_Types].xml", types),
        ("_rels/.rels", link("officeDocument", "xl/workbook.xml")),
        ("xl/workbook.xml", workbook),
        ("xl/_rels/workbook.xml.rels", link("worksheet", "worksheets/sheet1.xml")),
        ("xl/worksheets/sheet1.xml", cells),
    ] {
        zip.start_file(name, SimpleFileOptions::default())?;
        write!(zip, r#"<?xml version="1.0" encoding="UTF-8" standalone="yes"?>{xml}"#)?;
    }
    out.write_all(zip.finish()?.get_ref())
}
