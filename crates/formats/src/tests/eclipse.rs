//! Summaries and grids, from files that are made here byte by byte.

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::{assert_refused, assert_same, keyed, parameters, with, written};
use crate::Format::Eclipse;
use crate::{Expected, Labels, open_run, predates};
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

pub fn ints(keyword: &str, values: &[i32]) -> Vec<u8> {
    named(keyword, "INTE", values.len(), values.iter().flat_map(|x| x.to_be_bytes()).collect())
}

pub fn reals(keyword: &str, values: &[f32]) -> Vec<u8> {
    named(keyword, "REAL", values.len(), values.iter().flat_map(|x| x.to_be_bytes()).collect())
}

pub fn texts(keyword: &str, width: usize, values: &[&str]) -> Vec<u8> {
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

/// A case whose vectors are (keyword, well, number), from a report step of BASE unless that is 0.
/// Each step is its day and then its values.
fn case(restart: i32, vectors: &[(&str, &str, i32)], reports: &[&[&[f32]]]) -> Vec<u8> {
    let all = [&[("TIME", "", 0)], vectors].concat();
    let mut file = [
        texts("RESTART", 8, &[if restart > 0 { "BASE" } else { "" }]),
        ints("DIMENS", &[all.len() as i32, 4, 3, 2, 0, restart]),
        texts("KEYWORDS", 8, &Vec::from_iter(all.iter().map(|vector| vector.0))),
        texts("WGNAMES", 8, &Vec::from_iter(all.iter().map(|vector| vector.1))),
        ints("NUMS", &Vec::from_iter(all.iter().map(|vector| vector.2))),
        ints("STARTDAT", &[1, 1, 2020]),
    ]
    .concat();
    for steps in reports {
        file.extend(ints("SEQHDR", &[0]));
        steps.iter().for_each(|step| file.extend(reals("PARAMS", step)));
    }
    file
}

const CUT: &[(&str, &str, i32)] = &[("WWCT", "K1", 0)];

#[test]
fn a_restart_takes_nothing_of_its_base_from_after_its_start() {
    let base =
        case(0, CUT, &[&[&[5., 1.], &[10., 2.]], &[&[20., 3.]], &[&[30., 4.]], &[&[40., 5.]]]);
    let file = [base, case(2, CUT, &[&[&[40., 9.]]])].concat();
    assert_eq!(responses(&["WWCT:K1@20", "WWCT:K1@40"], &file[..]), Ok(vec![3.0, 9.0]));
    assert_refused(responses(&["WWCT:K1@30"], &file[..]), Fault::MissingInput, "no step");
    let (values, _) = with(Eclipse, "", |reader| reader.forecasts(&file[..], None)).unwrap();
    assert_eq!(values.into_f64().column(0).to_vec(), [2.0, 3.0, 9.0]);
}

#[test]
fn a_step_a_moment_from_a_report_does_not_replace_it() {
    let (before, after): (&[f32], &[f32]) = (&[3653., 1.], &[3653., 0.]);
    let files = [
        case(0, CUT, &[&[before, &[3653., 7.]], &[after, &[3700., 3.]]]),
        case(0, CUT, &[&[&[3653., 7.]], &[after], &[&[3700., 3.]]]),
        [case(0, CUT, &[&[&[3653., 7.]]]), case(1, CUT, &[&[after, &[3700., 3.]]])].concat(),
    ];
    for file in files {
        assert_eq!(responses(&["WWCT:K1@2030-01-01", "WWCT:K1@3653"], &file[..]), Ok(vec![7.; 2]));
        let (values, _) = with(Eclipse, "", |reader| reader.forecasts(&file[..], None)).unwrap();
        assert_eq!(values.into_f64().column(0).to_vec(), [7.0, 3.0]);
    }
}

#[test]
fn completions_are_told_apart() {
    let vectors =
        [("WOPRL", "K1", 1), ("WOPRL", "K1", 2), ("WWCTL__3", "K1", 0), ("WGPTL", "K1", 4)];
    let file = case(0, &vectors, &[&[&[9., 70., 30., 0.5, 6.]]]);
    let keys = ["WOPRL:K1:2@9", "WWCTL:K1:3@9", "WGPTL:K1@9"];
    assert_eq!(responses(&keys, &file[..]), Ok(vec![30.0, 0.5, 6.0]));
    assert_refused(responses(&["WOPRL:K1@9"], &file[..]), Fault::Ambiguous, "WOPRL:K1:2");
}

#[test]
fn a_breakthrough_is_the_days_from_its_date_to_the_first_report_at_the_threshold() {
    let file = case(0, CUT, &[&[&[5., 0.9], &[10., 0.1]], &[&[20., 0.25]], &[&[30., 0.5]]]);
    let key = |level, date| format!("BREAKTHROUGH:WWCT:K1:{level}@{date}");
    let keys = [key(0.25, "2020-01-25"), key(0.3, "2020-01-25"), key(0.6, "2020-01-25")];
    let found = responses(&keys.each_ref().map(String::as_str), &file[..]);
    assert_same(found.unwrap(), [-4.0, 6.0, f64::NAN]);
    assert_refused(responses(&[&key(0.6, "2020-03-01")], &file[..]), Fault::Incomplete, "stopped");
}

fn age(path: &Path, seconds: u64) {
    let file = fs::File::options().write(true).open(path).unwrap();
    file.set_modified(SystemTime::now() - Duration::from_secs(seconds)).unwrap();
}

#[test]
fn files_that_an_earlier_run_left_are_not_read() {
    let directory = tempfile::tempdir().unwrap();
    let at = |name: &str| directory.path().join(name);
    let read = |name: &str, key| responses(&[key], open_run(&at(name))?.1);
    for (name, day) in [("A.S0001", 10.0), ("A.S0002", 20.0), ("B.UNSMRY", 10.0)] {
        fs::write(at(name), unsmry(&[&[day]], 0.0)).unwrap();
        fs::write(at(name).with_extension("SMSPEC"), smspec("")).unwrap();
        // Copies are a little out of order.
        age(&at(name), day as u64);
    }
    assert_eq!([read("A", "RPR:3@20"), read("B", "RPR:3@10")], [Ok(vec![24.0]), Ok(vec![14.0])]);
    assert!(!predates(&at("A"), &at("B.SMSPEC")));

    ["A.S0002", "B.UNSMRY"].iter().for_each(|name| age(&at(name), 3600));
    assert_eq!(read("A", "RPR:3@10"), Ok(vec![14.0]));
    assert_refused(read("A", "RPR:3@20"), Fault::Incomplete, "stopped");
    assert_refused(read("B", "RPR:3@10"), Fault::Incomplete, "B.UNSMRY is older");
    ["A.S0001", "A.SMSPEC"].iter().for_each(|name| age(&at(name), 3600));
    assert!(predates(&at("A"), &at("B.SMSPEC")));
}

#[test]
fn the_units_of_the_grid_and_the_map_are_converted_or_refused() {
    let read = |grid, map| {
        let axes = egrid(0.0, 0.0, &[0.0, 1.0, 0.0, 0.0, 1.0, 0.0]);
        let file = [texts("GRIDUNIT", 8, &[grid, ""]), texts("MAPUNITS", 8, &[map]), axes].concat();
        Ok(with(Eclipse, "", |reader| reader.grid(&file[..], "g"))?.grid().unwrap().spacing()[0])
    };
    for (grid, map, step) in
        [("METRES", "US_SURVE", 39.37 / 1.2), ("feet", "M", 3.048), ("X", "X", 10.)]
    {
        assert!((read(grid, map).unwrap() - step).abs() < 1e-9, "{grid} {map}");
    }
    assert_refused(read("METRES", "CHAINS"), Fault::Malformed, "CHAINS");
}

#[test]
fn an_init_file_may_lack_the_active_cells_that_have_no_pore_volume() {
    let group =
        Group::new("poro", 5).unwrap().with_active(&[true, true, false, true, true]).unwrap();
    let expected = Expected { name: "poro", group: Some(&group), members: None };
    let file = [reals("PORV", &[9., 0., 0., 9., 9.]), reals("PORO", &[0.25, 0.5, 0.75])].concat();
    let (values, layout) = parameters(Eclipse, "", expected, file).unwrap();
    let labels = Labels { group: Some(&group), form: Some(&layout.form), ..Labels::default() };
    assert_eq!(written(Eclipse, &values, &labels), reals("PORO", &[0.25, 0., 0., 0.5, 0.75]));
    assert_same(values.into_f64().column(0).to_vec(), [0.25, f64::NAN, 0.5, 0.75]);
}

#[test]
fn an_exponent_of_three_digits_needs_no_letter() {
    let file = " 'SWAT    '  3 'DOUB'\n 0.25D+00 -0.1250+101 0.1000-100";
    assert_eq!(super::array(Eclipse, "", file), Ok(ndarray::array![[0.25], [-1.25e100], [1e-101]]));
    assert_refused(
        super::array(crate::Format::Csv, "", "1\n1.5-100\n"),
        Fault::Malformed,
        "1.5-100",
    );
}
