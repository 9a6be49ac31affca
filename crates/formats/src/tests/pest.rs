//! PEST's control file in both its forms, and its ensembles in all their layouts.

use std::io::{Cursor, Read};

use assimilo_model::Relation::{AtLeast, AtMost, Equal};
use assimilo_model::{Fault, Result};
use ndarray::array;

use super::{assert_refused, assert_same};
use crate::pest::{Control, Ensemble, Kind};
use crate::{Dialect, Limits};

const INLINE: &str = "pcf
* control data
restart estimation
4 3 2 0 2
* parameter data
HK1 log factor 2.0 0.1 1.0D+2 HK 1.0 0.0 1 # a remark
hk2 tied factor 6.0 0.1 30 hk 1.0 0.0 1
rch_x:5.5_y:7 none relative 0.5 -1 1 rch 1.0 0.0 1
sy fixed factor 0.1 0.1 0.1 sy 1.0 0.0 1
hk2 hk1
* observation data
h#1 10.5 4.0 heads
q1 3 0.5 LESS_flow
later 9 0 heads
++ies_num_reals(50)
";

const EXTERNAL: &str = "pcf version=2
* control data keyword
noptmax 0
* parameter data external
'tables\\par data.csv' sep=, missing_values=-999
* observation data external
obs.csv
";

const PARAMETERS: &str = "PARNME,partrans,parval1,parlbnd,parubnd,pargp,partied,x,y
HK1,log,2,0.1,100,hk,,-999,-999
hk2,tied,6,0.1,30,hk,HK1,,
rch_x:5.5_y:7,none,0.5,-1,1,rch,,5.5,7
sy,fixed,0.1,0.1,0.1,sy,,,
";

const OBSERVATIONS: &str = "name,value,weight,group,standard_deviation,greater_than,less_than
h#1,10.5,1,heads,0.25,,
q1,0,0.5,flow,,,3
later,9,0,heads,1,,
";

fn read(text: &str, observations: &str) -> Result<Control> {
    let open = |name: &str| -> Result<Box<dyn Read>> {
        let text = if name == "tables/par data.csv" { PARAMETERS } else { observations };
        Ok(Box::new(Cursor::new(text.to_owned())))
    };
    Control::read(text.as_bytes(), &open, &Dialect::default(), Limits::default())
}

#[test]
fn both_forms_of_a_control_file_say_the_same() {
    let control = read(INLINE, "").unwrap();
    let kinds = [Kind::Log, Kind::Tied { parent: 0, ratio: 3.0 }, Kind::Plain, Kind::Fixed];
    assert_eq!(Vec::from_iter(control.parameters.iter().map(|own| own.kind)), kinds);
    let [first, _, placed, _] = &control.parameters[..] else { panic!("four parameters") };
    assert_eq!((&*first.name, &*first.group, first.bounds), ("hk1", "hk", [0.1, 100.0]));
    assert_eq!((first.place.len(), &placed.place[..]), (0, &[5.5, 7.0][..]));
    let data = control.observations.iter().map(|own| (own.data.clone(), own.std));
    let expected =
        [(vec![(Equal, 10.5)], 0.25), (vec![(AtMost, 3.0)], 2.0), (vec![], f64::INFINITY)];
    assert_eq!(Vec::from_iter(data), expected);
    assert_same(read(EXTERNAL, OBSERVATIONS).unwrap(), &control);
    assert_same(read(&INLINE.replace('\n', "\r\n"), "").unwrap(), &control);

    let range = read(EXTERNAL, &OBSERVATIONS.replace(",,,3", ",,1,3")).unwrap();
    assert_eq!(range.observations[1].data, [(AtLeast, 1.0), (AtMost, 3.0)]);
    let enforced = read(&format!("{INLINE}++enforce_tied_bounds(True)"), "").unwrap();
    assert_eq!(enforced.parameters[0].bounds, [0.1, 10.0]);
}

#[test]
fn what_a_control_file_gets_wrong_is_named() {
    let cases = [
        ("pcf", "", Fault::Malformed, "starts with pcf"),
        ("2.0 0.1", "2.0 0", Fault::InvalidValue, "line 6: hk1: it is log-transformed"),
        (" none ", " sqrt ", Fault::InvalidValue, "\"sqrt\""),
        ("hk2 hk1", "hk2 sy", Fault::UnknownName, "no adjustable parameter"),
        ("hk2 hk1", "", Fault::MissingInput, "hk2 is tied"),
        ("sy fixed", "Hk1 fixed", Fault::Ambiguous, "hk1 is given twice"),
        ("later 9 0 heads", "", Fault::Malformed, "declares 3 observations"),
        ("10.5 4.0", "10,5 4.0", Fault::Malformed, "line 12: h#1: obsval"),
        ("10.5 4.0", "10.5 -4", Fault::InvalidValue, "weight is -4"),
    ];
    for (old, new, fault, words) in cases {
        assert_refused(read(&INLINE.replace(old, new), ""), fault, words);
    }
    let unweighted = read(EXTERNAL, &OBSERVATIONS.replace("weight", "w"));
    assert_refused(unweighted, Fault::MissingInput, "obs.csv: line 2: h#1: weight is missing");
}

#[test]
fn a_table_gives_places_by_name() {
    let mut control = read(INLINE, "").unwrap();
    let mut locate = |table: &str| control.locate(table.as_bytes(), &Dialect::default());
    assert_refused(locate("name,x,y\nhk9,1,2\n"), Fault::UnknownName, "line 2: hk9");
    locate("Name;X;Y;Z\nHK1;1,5;2;3\nq1;4;5;\n").unwrap();
    assert_eq!(control.parameters[0].place, [1.5, 2.0, 3.0]);
    assert_eq!(control.observations[1].place, [4.0, 5.0]);
}

fn table(text: &str) -> Result<Ensemble> {
    let is_known = |name: &str| ["a", "b"].contains(&name);
    Ensemble::read_table(text.as_bytes(), &is_known, &Dialect::default(), Limits::default())
}

fn written(ensemble: &Ensemble) -> Vec<u8> {
    let mut bytes = Vec::new();
    ensemble.write(&mut bytes).map(|()| bytes).unwrap()
}

#[test]
fn an_ensemble_is_written_as_it_was_read() {
    let ints = |numbers: &[i32]| Vec::from_iter(numbers.iter().flat_map(|n| n.to_le_bytes()));
    let entry = |place: &[i32], value: f64| [ints(place), value.to_le_bytes().into()].concat();
    let names = |wide: usize, tall: usize| {
        format!("{:wide$}{:wide$}{:tall$}{:tall$}", "A", "b", "7", "base").into_bytes()
    };
    let row = |name: &str, values: [f64; 2]| {
        [&ints(&[name.len() as i32]), name.as_bytes(), values.map(f64::to_le_bytes).as_flattened()]
            .concat()
    };
    let binaries = [
        [
            ints(&[-2, -2, 4]),
            entry(&[1], 1.5),
            entry(&[2], 3.0),
            entry(&[3], 0.0),
            entry(&[4], 4.0),
            names(12, 20),
        ]
        .concat(),
        [
            ints(&[2, 2, 4]),
            entry(&[0, 0], 1.5),
            entry(&[1, 0], 3.0),
            entry(&[0, 1], 0.0),
            entry(&[1, 1], 4.0),
            names(200, 200),
        ]
        .concat(),
        [ints(&[0, -2, -2, 1, 1]), b"Ab".into(), row("7", [1.5, 0.0]), row("base", [3.0, 4.0])]
            .concat(),
    ];
    let binary = |bytes: &[u8]| Ensemble::read_binary(bytes, Limits::default());
    let tables = ["real_name,A,b\n7,1.5,0.0\nbase,3.0,4.0\n", ";7;base\nA;1,5;3,0\nb;0,0;4,0\n"];
    let tables = tables.iter().map(|text| (text.as_bytes(), table(text)));
    for (file, ensemble) in tables.chain(binaries.iter().map(|file| (&file[..], binary(file)))) {
        let ensemble = ensemble.unwrap();
        assert_eq!(ensemble.values, array![[1.5, 0.0], [3.0, 4.0]]);
        assert_eq!(ensemble.members, ["7", "base"]);
        assert_eq!(ensemble.columns(["b", "c", "a"].into_iter()), Ok(vec![Some(1), None, Some(0)]));
        assert_eq!(written(&ensemble), file);
    }
    for file in &binaries {
        assert_refused(binary(&file[..file.len() - 1]), Fault::Malformed, "cut short");
    }
    let sparse = [ints(&[-2, -2, 1]), entry(&[3], 9.0), names(12, 20)].concat();
    assert_eq!(binary(&sparse).unwrap().values, array![[0.0, 9.0], [0.0, 0.0]]);
    let outside = [ints(&[-2, -2, 1]), entry(&[5], 9.0), names(12, 20)].concat();
    assert_refused(binary(&outside), Fault::Malformed, "outside");
}

#[test]
fn a_sweeps_failed_runs_are_absent() {
    let runs = table("run_id,input_run_id,failed_flag,phi,A\n0,r5,1,,\n1,base,0,9,2.5\n").unwrap();
    assert_eq!(
        (runs.members, runs.values.row(0).to_vec()),
        (vec!["base".into()], vec![0.0, 9.0, 2.5])
    );
    assert_refused(table("real_name,x\n0,1\n"), Fault::UnknownName, "control file");
    assert_refused(table("real_name,a\nbase,1\nBASE,2\n"), Fault::Ambiguous, "given twice");
    assert_refused(table("real_name,a,b\n0,1,2\n1,1"), Fault::Malformed, "line 3");
}
