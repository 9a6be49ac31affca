//! Workbooks with number formats and merged cells, which are made here from their XML.

use std::io::{Cursor, Read, Write};

use assimilo_model::{Fault, ObservationSet, Result};
use ndarray::{Array2, array};

use super::{assert_refused, parameters, with, written};
use crate::Format::Xlsx;
use crate::{Expected, Labels, check_fits};

const SHEET: &str = "xl/worksheets/sheet1.xml";

/// Cells are apart by `|`. Those that start with `*` have the number format `code`.
fn workbook(rows: &[&str], code: &str, after_rows: &str) -> Vec<u8> {
    let cell = |text: &str| match text.trim_start_matches('*').parse::<f64>() {
        Ok(number) => format!(r#" s="{}"><v>{number}</v>"#, u8::from(text.starts_with('*'))),
        Err(_) => format!(r#" t="inlineStr"><is><t>{text}</t></is>"#),
    };
    let mut data = String::new();
    for (number, row) in (1..).zip(rows) {
        data += &format!(r#"<row r="{number}">"#);
        for (letter, text) in ["A", "B", "C", "D", "XFD"].iter().zip(row.split('|')) {
            data += &format!(r#"<c r="{letter}{number}"{}</c>"#, cell(text));
        }
        data += "</row>";
    }
    let styles = format!(
        r#"<styleSheet><numFmts><numFmt numFmtId="164" formatCode='{code}'/></numFmts>
        <cellXfs><xf numFmtId="0"/><xf numFmtId="164"/></cellXfs></styleSheet>"#
    );
    let sheet = format!("<worksheet><sheetData>{data}</sheetData>{after_rows}</worksheet>");
    let sample = written(Xlsx, &array![[1.0]], &Labels::default());
    let mut sample = zip::ZipArchive::new(Cursor::new(sample)).unwrap();
    let (replaced, mut zip) =
        (sample.index_for_name(SHEET), zip::ZipWriter::new(Cursor::new(Vec::new())));
    for at in (0..sample.len()).filter(|&at| Some(at) != replaced) {
        zip.raw_copy_file(sample.by_index(at).unwrap()).unwrap();
    }
    for (name, xml) in [(SHEET, sheet), ("xl/styles.xml", styles)] {
        zip.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(xml.as_bytes()).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

fn observations(rows: &[&str], code: &str, after_rows: &str) -> Result<ObservationSet> {
    with(Xlsx, "", |reader| reader.observations(&workbook(rows, code, after_rows)[..], "set"))
}

#[test]
fn a_cell_that_is_shown_in_per_cent_is_read_so() {
    let read = |row: &str, code| observations(&["key|value|error", row], code, "");
    let scaled =
        ["0%", r"0\ %", "0.0 %;[Red]-0.0 %", "#,##0.00%_)"].map(|code| ("a|200|*0.1", code));
    let unscaled = [r#"0" %""#, r"0\%"].map(|code| ("a|200|*10", code));
    for (row, code) in scaled.into_iter().chain(unscaled).chain([("a|200|*20", "0_%")]) {
        assert_eq!(read(row, code).unwrap().std(), [20.0], "{code}");
    }
    assert_eq!(read("a|*0.25|0.5", "0 %").unwrap().values(), [0.25]);
    assert_eq!(read("a|*25|0.5", r"0\%").unwrap().values(), [25.0]);
    assert_refused(read("a|*0.25|*0.05", "0%"), Fault::Ambiguous, "percentage points");
}

#[test]
fn a_merged_cell_stands_in_each_of_its_rows() {
    let rows = ["Rates", "well|days|WOPR|error", "K1|90|200|5", "|120|190|"];
    let merged = ["A1:D1", "A3:A4", "D3:D4"].map(|range| format!(r#"<mergeCell ref="{range}"/>"#));
    let set = observations(&rows, "0", &format!("<mergeCells>{}</mergeCells>", merged.concat()));
    let set = set.unwrap();
    assert_eq!(set.keys().unwrap(), ["WOPR:K1@90", "WOPR:K1@120"]);
    assert_eq!(set.std(), [5.0, 5.0]);
}

#[test]
fn a_time_that_has_drifted_is_the_whole_second() {
    for (seconds, time) in [(43_199.998, "T12:00:00"), (-0.003, ""), (0.5, "T00:00:00.500")] {
        let row = format!("a|*{}|1|1", 43_951.0 + seconds / 86_400.0);
        let set = observations(&["key|date|value|std", &row], "yyyy-mm-dd hh:mm", "").unwrap();
        assert_eq!(set.keys().unwrap(), [format!("a@2020-04-30{time}")]);
    }
}

#[test]
fn a_stray_cell_is_named() {
    let set = observations(&["key|days|value|std", "a|1|1|1|x"], "0", "");
    assert_refused(set, Fault::Ambiguous, "cell XFD2");
}

#[test]
fn names_that_look_like_numbers_stay_text() {
    let file = workbook(&["name|member_0|member_1", "A|1|2", "B|3|4", "C|5|6"], "0", "");
    let (values, layout) = parameters(Xlsx, "", Expected::default(), file).unwrap();
    let names = ["1E5", "007", "K"].map(String::from);
    let (members, keys) = (layout.members.as_deref(), Some(&names[..]));
    for form in [None, Some(&layout.form)] {
        let file = written(Xlsx, &values, &Labels { members, keys, form, ..Labels::default() });
        let (mut zip, mut xml) = (zip::ZipArchive::new(Cursor::new(&file)).unwrap(), String::new());
        zip.by_name(SHEET).unwrap().read_to_string(&mut xml).unwrap();
        assert!(
            xml.contains("<t>1E5</t>") && xml.contains("<t>007</t>") && xml.contains("<v>6.0</v>")
        );
        let (_, again) = parameters(Xlsx, "", Expected::default(), &file).unwrap();
        assert_eq!(again.names.as_deref(), keys);
    }
}

#[test]
fn what_no_sheet_can_hold_is_known_from_its_shape() {
    let labels = Labels { members: Some(&[0]), ..Labels::default() };
    assert_eq!(check_fits(Xlsx, ((1 << 20) - 1, 1), &labels), Ok(()));
    assert_refused(check_fits(Xlsx, (1 << 20, 1), &labels), Fault::TooLarge, "larger than a sheet");
    let wide = Array2::<f32>::zeros((1, 16_385));
    let outcome = crate::write_array(Xlsx, &wide, &Labels::default(), &mut Vec::new());
    assert_refused(outcome, Fault::TooLarge, "larger than a sheet");
}
