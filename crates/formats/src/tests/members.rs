//! Parameters with names, and tables with a row for each member.

use ndarray::array;

use super::{assert_refused, parameters, rewritten, written};
use crate::Format::{Csv, Json, Npy, Xlsx};
use crate::{Expected, Labels, order_of};
use assimilo_model::{Fault, Group};

const ROWS: &str = "2,1.5,20\n0,3.5,40\n1,5.5,60\n";

fn names(names: &[&str]) -> Option<Vec<String>> {
    Some(names.iter().map(|&name| name.into()).collect())
}

#[test]
fn rows_are_members_whatever_their_ids_are_called() {
    let group = Group::new("p", 2).unwrap();
    let (sized, counted) = (
        Expected { group: Some(&group), ..Default::default() },
        Expected { members: Some(3), ..Default::default() },
    );
    let evident = ["REAL", "real_name", "Realization", "run"].map(|id| (id, Expected::default()));
    let by_shape = ["", "id", "Unnamed: 0", "nr"].map(|id| [(id, sized), (id, counted)]);
    for (id, expected) in evident.into_iter().chain(by_shape.into_iter().flatten()) {
        let (values, layout) = parameters(Csv, "", expected, format!("{id},A,B\n{ROWS}")).unwrap();
        assert_eq!(values.into_f64(), array![[3.5, 5.5, 1.5], [40.0, 60.0, 20.0]], "{id}");
        assert_eq!((layout.members, layout.names), (Some(vec![0, 1, 2]), names(&["A", "B"])));
    }
}

#[test]
fn what_fits_either_way_is_refused_with_its_option() {
    let (file, three) = ("A,B,C\n1.5,2,3\n4,5,6\n7,8,9\n", Group::new("p", 3).unwrap());
    let sized = Expected { group: Some(&three), ..Default::default() };
    for expected in
        [sized, Expected::default(), Expected { members: Some(3), ..Default::default() }]
    {
        assert_refused(parameters(Csv, "", expected, file), Fault::Ambiguous, "option members");
    }
    let second =
        |options, expected| parameters(Csv, options, expected, file).unwrap().0.into_f64()[[0, 1]];
    assert_eq!((second("members=rows", sized), second("members=columns", sized)), (4.0, 2.0));
    let named = three.clone().with_names(names(&["C", "A", "B"]).unwrap()).unwrap();
    assert_eq!(second("", Expected { group: Some(&named), ..sized }), 4.0);

    let counted = "0,1\n1,2\n3,4\n5,6\n";
    let rows =
        |options, expected| parameters(Csv, options, expected, counted).map(|read| read.1.rows);
    assert_refused(rows("", Expected::default()), Fault::Ambiguous, "option header");
    assert_eq!([rows("", sized), rows("header=no", sized)], [Ok(3), Ok(4)]);
}

#[test]
fn a_file_comes_back_as_it_was() {
    let tables = [
        "FAULT:F_EAST 7.44\nCONTACT:GWC 1807.5\nSEED 1000\n",
        "name,value\nA,1.5\n\"B,2\",2\n",
        ",0\nA,1.5\nB,2\n",
        "name;real-2;real-7\nA;1,5;2\nB;3;4,25\n",
        "real_name,A,B\n0,1.5,2\n3,3,4\nbase,5,6\n",
        "member\tA\nrealization-1\t1.5\nrealization-4\t2.5\n",
    ];
    for file in tables {
        let read = parameters(Csv, "", Expected::default(), file).unwrap();
        assert_eq!(String::from_utf8(rewritten(Csv, &read)).unwrap(), file);
        let again = parameters(Xlsx, "", Expected::default(), rewritten(Xlsx, &read));
        if read.1.form.is_turned() || file.starts_with("name") {
            let (values, layout) = again.unwrap();
            assert_eq!(
                (values, layout.names, layout.members),
                (read.0, read.1.names, read.1.members)
            );
        }
    }
    let objects = [
        r#"{"F:A":1.5,"B":2.0}"#,
        r#"{"F":{"A":1.5},"B":2.0}"#,
        r#"{"F":{"A":1.5},"F:A":1.5,"B":2.0}"#,
        r#"{"F:A":{"value":1.5},"B":{"value":2.0}}"#,
    ];
    for file in objects {
        let read = parameters(Json, "", Expected::default(), file).unwrap();
        assert_eq!(read.1.names, names(&["F:A", "B"]));
        assert_eq!(
            String::from_utf8(rewritten(Json, &read)).unwrap().replace([' ', '\n'], ""),
            file
        );
    }
    let by_member = written(Npy, &array![[1.0_f32, 2.0, 3.0], [4.0, 5.0, 6.0]], &Labels::default());
    let read = parameters(Npy, "members=rows", Expected::default(), &by_member).unwrap();
    assert_eq!(read.0.clone().into_f64(), array![[1.0, 4.0], [2.0, 5.0], [3.0, 6.0]]);
    assert_eq!(rewritten(Npy, &read), by_member);
}

#[test]
fn text_is_named_and_passed_over_and_options_choose() {
    let files = [
        (Csv, "A 1\nSENSNAME faults\nLOG10_A 0\n"),
        (Csv, "ENSEMBLE,REAL,SENSNAME,A,LOG10_A\niter-0,4,faults,7,0\niter-1,4,faults,1,0\n"),
        (Json, r#"{"A": 1, "SENSNAME": "faults", "LOG10_A": 0}"#),
    ];
    for (format, file) in files {
        let (values, layout) =
            parameters(format, "keys=!log10_*&ensemble=iter-1", Expected::default(), file).unwrap();
        assert_eq!((values.into_f64(), layout.names), (array![[1.0]], names(&["A"])), "{file}");
        assert_eq!(layout.skipped, ["SENSNAME"]);
    }
    let read = |options, file| parameters(Csv, options, Expected::default(), file);
    assert_refused(read("", files[1].1), Fault::Ambiguous, "\"ENSEMBLE\" has several values");
    assert_refused(read("ensemble=iter-9", files[1].1), Fault::UnknownName, "iter-9");
    assert_refused(read("", "A 1\nB 2\nA 3\n"), Fault::Ambiguous, "\"A\" is given twice");
    assert_refused(read("", "REAL,A\nfirst,1\n"), Fault::InvalidValue, "line 2, column 1");
}

#[test]
fn a_row_of_units_is_no_header_and_a_stub_is_a_crash() {
    let read = |file| parameters(Csv, "", Expected::default(), file);
    assert_eq!(read("REAL,A,B\n,m,bar\n0,1,2\n1,3,4\n").unwrap().1.names, names(&["A", "B"]));
    assert_refused(read(""), Fault::Incomplete, "empty");
}

#[test]
fn names_pair_in_any_order_and_none_may_be_missing() {
    let order =
        |given: &[&str]| order_of(&names(given).unwrap(), &names(&["A", "B", "C"]).unwrap());
    assert_eq!(order(&["C", "A", "B"]), Ok(vec![1, 2, 0]));
    assert_refused(order(&["A", "B"]), Fault::MissingInput, "\"C\"");
    assert_refused(order(&["A", "B", "D"]), Fault::UnknownName, "\"D\"");
}

#[test]
fn a_spreadsheets_total_is_no_parameter() {
    let read = |options, file: &str| {
        let expected = crate::Expected::default();
        super::parameters(crate::Format::Csv, options, expected, file).map(|read| read.1.rows)
    };
    let down = "name,member_0,member_1\nA,1,2\nB,3,4.01\nTotal,4,6\n";
    super::assert_refused(read("", down), Fault::Ambiguous, "line 4, column 1");
    assert_eq!([read("keys=!Total", down), read("", &down.replace(",6", ",9"))], [Ok(2), Ok(3)]);
    let across = "member,A,B,Mean\n0,1,3,2\n1,2,4,3\n";
    super::assert_refused(read("", across), Fault::Ambiguous, "line 1, column 4");
    assert_eq!(read("", &across.replace("3,2", "3,7")), Ok(3));
}
