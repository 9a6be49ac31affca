//! Summaries and grids, from files that are made here byte by byte.

use std::fs;

use super::{assert_refused, keyed, with};
use crate::Format::Eclipse;
use crate::open_run;
use assimilo_model::{Fault, Group, Result};

fn record(bytes: &[u8]) -> Vec<u8> {
    let length = (bytes.len() as u32).to_be_bytes();
    [&length, bytes, &length].concat()
}

fn named(keyword: &str, kind: &str, count: usize, bytes: Vec<u8>) -> Vec<u8> {
    let heading =
        [format!("{keyword:8}").as_bytes(), &(count as u32).to_be_bytes(), kind.as_bytes()]
            .concat();
    [record(&heading), if count == 0 { Vec::new() } else { record(&bytes) }].concat()
}

fn ints(keyword: &str, values: &[i32]) -> Vec<u8> {
    named(keyword, "INTE", values.len(), values.iter().flat_map(|x| x.to_be_bytes()).collect())
}

fn reals(keyword: &str, values: &[f32]) -> Vec<u8> {
    named(keyword, "REAL", values.len(), values.iter().flat_map(|x| x.to_be_bytes()).collect())
}

fn texts(keyword: &str, width: usize, values: &[&str]) -> Vec<u8> {
    let bytes = values.iter().flat_map(|text| format!("{text:width$}").into_bytes()).collect();
    named(
        keyword,
        &if width == 8 { "CHAR".into() } else { format!("C{width:03}") },
        values.len(),
        bytes,
    )
}

fn smspec(base: &str) -> Vec<u8> {
    let none = ":+:+:+:+";
    [
        texts("RESTART", 8, &[base, ""]),
        ints("DIMENS", &[6, 4, 3, 2, 0, 0]),
        texts("KEYWORDS", 8, &["TIME", "WOPR", "WOPR", "BPR", "RPR", "ROFT"]),
        texts("NAMES", 16, &[none, none, "A_LONG_WELL_NAME", none, none, none]),
        ints("NUMS", &[0, 0, 0, 22, 3, 1 + 32768 * 12]),
        texts("UNITS", 8, &["DAYS", "", "", "", "", ""]),
        ints("STARTDAT", &[1, 1, 2020]),
    ]
    .concat()
}

/// Report steps, each with its steps' days. A vector's value is its place plus `offset` and the day.
fn unsmry(reports: &[&[f32]], offset: f32) -> Vec<u8> {
    let step = |&day: &f32| {
        let values =
            [day, -1.0, 2.0, 3.0, 4.0, 5.0].map(|x| if x == day { x } else { x + offset + day });
        [ints("MINISTEP", &[0]), reals("PARAMS", &values)].concat()
    };
    reports
        .iter()
        .flat_map(|days| [ints("SEQHDR", &[0]), days.iter().flat_map(step).collect()].concat())
        .collect()
}

pub fn summary() -> Vec<u8> {
    [smspec(""), unsmry(&[&[0.1, 31.0], &[40.0, 60.0]], 0.0)].concat()
}

fn responses(keys: &[&str], file: impl std::io::Read) -> Result<Vec<f64>> {
    Ok(with(Eclipse, "", |r| r.responses(file, &keyed(keys)))?.0.into_f64().into_iter().collect())
}

#[test]
fn a_summary_gives_each_kind_of_vector_at_a_date_or_a_day() {
    let keys = [
        "WOPR:A_LONG_WELL_NAME@2020-02-01",
        "BPR:2,3,2@60",
        "BPR:22@40",
        "rpr:3@2020-03-01",
        "ROFT:1-2@0.1",
    ];
    assert_eq!(responses(&keys, &summary()[..]), Ok(vec![33.0, 63.0, 43.0, 64.0, 5.1_f32.into()]));
    let (values, layout) =
        with(Eclipse, "keys=B*,W*", |r| r.forecasts(&summary()[..], None)).unwrap();
    let names = ["WOPR:A_LONG_WELL_NAME", "BPR:2,3,2"];
    let keys = names.map(|name| ["2020-02-01", "2020-03-01"].map(|date| format!("{name}@{date}")));
    assert_eq!(layout.names.unwrap(), keys.as_flattened());
    assert_eq!(values.into_f64().column(0).to_vec(), [33.0, 62.0, 34.0, 63.0]);
}

#[test]
fn a_run_that_stopped_is_told_from_a_wrong_observation() {
    let file = summary();
    assert_refused(
        responses(&["RPR:3@61"], &file[..]),
        Fault::Incomplete,
        "stopped at 2020-03-01 (day 60)",
    );
    assert_refused(
        responses(&["RPR:3@35"], &file[..]),
        Fault::MissingInput,
        "next is at 2020-02-10",
    );
    assert_refused(responses(&["RPR:4@61"], &file[..]), Fault::MissingInput, "no vector RPR:4");
    for end in 0..file.len() {
        let fault = responses(&["RPR:3@60"], &file[..end]).unwrap_err().fault;
        assert_eq!(fault, Fault::Incomplete, "cut at {end}");
    }
    let two = [&file[..], &file].concat();
    assert_refused(responses(&["RPR:3@60"], &two[..]), Fault::Ambiguous, "no restart");
}

#[test]
fn a_restart_in_split_files_follows_its_base() {
    let directory = tempfile::tempdir().unwrap();
    let write = |name: &str, bytes: Vec<u8>| fs::write(directory.path().join(name), bytes).unwrap();
    let read =
        |name: &str, keys: &[&str]| responses(keys, open_run(&directory.path().join(name))?.1);
    write("NEXT.SMSPEC", smspec("BASE"));
    write("NEXT.S0002", unsmry(&[&[40.0]], 100.0));
    write("NEXT.S0010", unsmry(&[&[50.0]], 100.0));
    assert_refused(read("NEXT", &["RPR:3@31"]), Fault::MissingInput, "restart of BASE");
    write("BASE.SMSPEC", smspec(""));
    write("BASE.UNSMRY", unsmry(&[&[31.0], &[40.0, 60.0]], 0.0));
    for name in ["NEXT", "NEXT.DATA", "next.data", "NEXT.SMSPEC", "NEXT.S0002"] {
        assert_eq!(
            read(name, &["RPR:3@31", "RPR:3@40", "RPR:3@50"]),
            Ok(vec![35.0, 144.0, 154.0]),
            "{name}"
        );
    }
    assert_refused(read("NEXT", &["RPR:3@60"]), Fault::Incomplete, "stopped");
    assert_refused(read("OTHER.UNSMRY", &["RPR:3@60"]), Fault::Incomplete, "no such file");
    assert_refused(read("", &["RPR:3@60"]), Fault::Ambiguous, "name one");
}

/// 2 x 2 x 1 cells of 10 x 20 x 4, on pillars that lean by `lean` in x for each unit of depth.
pub fn egrid(lean: f32, throw: f32, map_axes: &[f32]) -> Vec<u8> {
    let pillar = |at: u8| {
        let (x, y) = (10.0 * f32::from(at % 3), 20.0 * f32::from(at / 3));
        [x, y, 0.0, x + 100.0 * lean, y, 100.0]
    };
    let depth = |at: u8| 4.0 * f32::from(at / 16) + if at % 4 >= 2 { throw } else { 0.0 };
    [
        reals("MAPAXES", map_axes),
        ints("GRIDHEAD", &[1, 2, 2, 1]),
        reals("COORD", &Vec::from_iter((0..9).flat_map(pillar))),
        reals("ZCORN", &Vec::from_iter((0..32).map(depth))),
        ints("ACTNUM", &[1, 1, 1, 0]),
        ints("ENDGRID", &[]),
    ]
    .concat()
}

fn group(file: &[u8]) -> Group {
    with(Eclipse, "", |reader| reader.grid(file, "g")).unwrap()
}

#[test]
fn a_regular_egrid_is_a_grid_with_an_origin_and_a_rotation() {
    // The grid's x axis points north, and its y axis west.
    let group = group(&egrid(0.0, 0.0, &[999.0, 5000.0, 1000.0, 5000.0, 1000.0, 5001.0]));
    let grid = group.grid().unwrap();
    assert_eq!(
        (grid.shape(), &grid.spacing()[..2], grid.rotation()),
        (&[2, 2, 1][..], &[10.0, 20.0][..], 90.0)
    );
    assert!(grid.origin().iter().zip([990.0, 5005.0, 2.0]).all(|(a, b)| (a - b).abs() < 1e-9));
    assert_eq!((&*group.active_cells(), group.coordinates()), (&[0, 1, 2][..], None));
}

#[test]
fn a_faulted_egrid_has_its_cells_true_centres() {
    let file = egrid(0.5, 8.0, &[]);
    let centres = ndarray::array![[6., 10., 2.], [20., 10., 10.], [6., 30., 2.], [20., 30., 10.]];
    assert!((group(&file).coordinates().unwrap() - centres).iter().all(|gap| gap.abs() < 1e-9));
    assert_eq!(
        with(Eclipse, "", |reader| reader.mask(&file[..])).unwrap(),
        [true, true, true, false]
    );
}
