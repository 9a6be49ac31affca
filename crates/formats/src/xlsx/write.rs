//! Writes a workbook of one sheet.

use std::fmt::Write as _;
use std::io::{self, Cursor, Write};

use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::cell::letters;
use crate::text::{from_cell, parse_number};
use assimilo_model::{Result, fail};

/// Excel's own limits.
const MOST_ROWS: usize = 1 << 20;
const MOST_COLUMNS: usize = 1 << 14;

/// Whether the cell in a row and column, from 0, is a name even if it reads as a number.
type IsName<'a> = &'a dyn Fn(usize, usize) -> bool;

pub(crate) fn check_shape(rows: usize, columns: usize) -> Result<()> {
    if rows > MOST_ROWS || columns > MOST_COLUMNS {
        fail!(
            TooLarge,
            "{rows} rows and {columns} columns are larger than a sheet can be; ask for npy or CSV"
        );
    }
    Ok(())
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;")
}

fn sheet_data(table: &[u8], is_name: IsName) -> io::Result<String> {
    let mut xml = String::new();
    let rows = csv::ReaderBuilder::new().has_headers(false).from_reader(table).into_records();
    for (number, row) in (1..).zip(rows) {
        let row = row?;
        let _ = write!(xml, r#"<row r="{number}">"#);
        for (column, cell) in row.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
            let _ = write!(xml, r#"<c r="{}{number}""#, letters(column));
            let _ = match parse_number(cell)
                .filter(|x| x.is_finite() && !is_name(number - 1, column))
            {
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
pub(crate) fn write(
    sheet: &str,
    table: &[u8],
    is_name: IsName,
    out: &mut dyn Write,
) -> io::Result<()> {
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
        sheet_data(table, is_name)?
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
