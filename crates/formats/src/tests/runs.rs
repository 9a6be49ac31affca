//! Tables of responses and forecasts, and what crashed runs leave.

use ndarray::{Array2, array};

use super::{assert_refused, keyed, with, written};
use crate::Format::{self, Csv, Json, Npy};
use crate::Labels;
use assimilo_model::{Fault, Result};

const KEYS: [&str; 2] = ["WOPR:K1@2022-01-01", "WOPR:K1@2022-02-01"];

fn responses(keys: &[&str], options: &str, file: &str) -> Result<(Array2<f64>, Option<Vec<u32>>)> {
    let (array, layout) =
        with(Csv, options, |reader| reader.responses(file.as_bytes(), &keyed(keys)))?;
    Ok((array.into_f64(), layout.members))
}

#[test]
fn rows_go_to_the_members_that_they_name() {
    let across = |id| format!("{id},WOPR:K1@2022-01-01,WOPR:K1@2022-02-01\n7,3,4\n2,1,2\n");
    let rows = [(7, "01", 3), (7, "02", 4), (2, "01", 1), (2, "02", 2)];
    let table = |header: &str, row: fn(u32, &str, u32) -> String| {
        rows.iter().fold(format!("{header}\n"), |text, &(id, month, value)| {
            text + &row(id, month, value) + "\n"
        })
    };
    let mut files = ["", "real_name", "index", "run", "nr"].map(across).to_vec();
    files.extend([
        table("REAL,DATE,TIME,DAY,MONTH,YEAR,WOPR:K1", |id, m, v| {
            format!("{id},2022-{m}-01,9,1,{m},2022,{v}")
        }),
        table("REAL,DAY,MONTH,YEAR,WOPR:K1", |id, m, v| format!("{id},1,{m},2022,{v}")),
        table(",DATE,WOPR:K1\n,,SM3/D", |id, m, v| format!("{id},2022-{m}-01,{v}")),
        table("REAL,WELL,DATE,WWCT,WOPR [Sm3/d]", |id, m, v| format!("{id},K1,2022-{m}-01,0,{v}")),
        table("real,well,vector,date,value", |id, m, v| format!("{id},K1,WOPR,2022-{m}-01,{v}")),
    ]);
    for file in files {
        assert_eq!(
            responses(&KEYS, "", &file),
            Ok((array![[1., 3.], [2., 4.]], Some(vec![2, 7]))),
            "{file}"
        );
    }
    assert_refused(
        responses(&KEYS, "", &across("").replace("\n7", "\nlow")),
        Fault::InvalidValue,
        "\"low\"",
    );
    for file in [
        ",DATE,WOPR:K1\n0,2022-01-01,1\n1,2022-02-01,2\n",
        ",WOPR:K1\n2022-01-01,1\n2022-02-01,2\n",
    ] {
        assert_eq!(responses(&KEYS, "", file), Ok((array![[1.], [2.]], None)), "{file}");
    }
}

#[test]
fn two_ensembles_in_one_table_are_named_as_the_cause() {
    let file = "ENSEMBLE,REAL,DATE,WOPR:K1\na,0,2022-01-01,1\nb,0,2022-01-01,2\n";
    assert_refused(responses(&KEYS[..1], "", file), Fault::Ambiguous, "\"ENSEMBLE\"");
    assert_eq!(responses(&KEYS[..1], "ensemble=b", file).unwrap().0, array![[2.]]);
}

#[test]
fn points_in_wells_and_on_the_map_and_lines_of_a_file_find_their_observations() {
    let rft = "order,measured_depth,true_vertical_depth,zone,pressure,swat,well,time\n\
               0,2110.5,1900,Upper,250,0.1,K1,2022-01-01\n1,2120,1905.25,Upper,251,0.2,K1,2022-01-01\n";
    let cases = [
        (["PRESSURE:K1:1905.25@2022-01-01", "PRESSURE:K1:2110.5@2022-01-01"], rft, [251.0, 250.0]),
        (
            ["OBS:5.5,7", "OBS:6,7"],
            "X_UTME,Y_UTMN,OBS,OBS_ERROR,REGION\n6.0,7,2,1,1\n5.5,7.0,3,1,1\n",
            [3.0, 2.0],
        ),
        (["D[1]@0", "D[3]@0"], "10\n11\n12\n13\n14\n", [11.0, 13.0]),
    ];
    for (keys, file, expected) in cases {
        assert_eq!(responses(&keys, "", file).unwrap().0.column(0).to_vec(), expected, "{file}");
    }
}

#[test]
fn an_empty_or_truncated_file_is_a_crash() {
    let npy = written(Npy, &array![[1.0], [2.0]], &Labels::default());
    let files: [(Format, &[u8]); _] = [
        (Csv, b""),
        (Csv, b"\0\0\0\0"),
        (Csv, b"DATE,WO"),
        (Csv, b"DATE,WOPR:K1\n"),
        (Csv, b"DATE,WOPR:K1\n2022-01-01,1\n2022-0"),
        (Csv, b"DATE,WOPR:K1\n2022-01-01,1\n2022-02-01,1e"),
        (Csv, b"DATE,WOPR:K1\n2021-12-01,1\n"),
        (Csv, b"1.5\n"),
        (Json, b"[1.0, 2"),
        (Npy, &npy[..40]),
        (Npy, &npy[..npy.len() - 1]),
    ];
    for (format, file) in files {
        let fault =
            with(format, "", |reader| reader.responses(file, &keyed(&KEYS))).unwrap_err().fault;
        assert_eq!(fault, Fault::Incomplete, "{}", file.escape_ascii());
    }
    let wrong = "DATE,WOPR:K1\n2022-01-01,1\n2022-02-01\n";
    assert_refused(responses(&KEYS, "", wrong), Fault::Malformed, "line 3");
}

#[test]
fn a_forecast_keeps_the_keys_that_the_options_take() {
    let files = [
        (
            Csv,
            "REAL,DATE,YEARS,FOPT,FWPT\n2,2020-01-01,0,0,0\n2,2030-01-01,10,5,1\n7,2030-01-01,10,6,2\n",
        ),
        (Csv, "key,date,member_2,member_7\nFOPT,1 JAN 2030,5,6\nFWPT,1 JAN 2030,1,2\n"),
        (Csv, "member,well,date,FOPT\n2,FIELD,2030-01-01,5\n7,FIELD,2030-01-01,6\n"),
        (Csv, "run,FOPT@2020-01-01,FOPT@2030-01-01\n2,0,5\n7,0,6\n"),
        (Csv, "FOPT@01.01.2030,5,6\nFWPT@01.01.2030,1,2\n"),
        (Json, r#"{"FOPT@2030-01-01": [5, 6], "FOPT@2020-01-01": [0, 0]}"#),
    ];
    for (format, file) in files {
        let read =
            with(format, "keys=!FW*&after=2025-01-01", |r| r.forecasts(file.as_bytes(), Some(2)));
        let (values, layout) = read.unwrap();
        assert_eq!(
            (values.into_f64(), layout.names.unwrap()),
            (array![[5., 6.]], vec!["FOPT@2030-01-01".into()]),
            "{file}"
        );
    }
}

#[test]
fn a_line_that_ert_marks_as_inactive_is_missing() {
    let directory = tempfile::tempdir().unwrap();
    let read = |flags: &str| {
        std::fs::write(directory.path().join("RFT_1"), "250\n-1\n270\n280\n").unwrap();
        std::fs::write(directory.path().join("RFT_1_active"), flags).unwrap();
        let (format, file) = crate::open_run(&directory.path().join("RFT_1"))?;
        with(format, "", |reader| reader.responses(file, &keyed(&["D[1]@1", "D[2]@1"])))
    };
    super::assert_same(read("1\n0\n1\n1\n").unwrap().0.into_f64(), array![[f64::NAN], [270.0]]);
    assert_refused(read("1\n0\n"), Fault::Incomplete, "RFT_1_active has 2");
}
