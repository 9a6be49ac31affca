use ndarray::array;

use super::{array, assert_refused, assert_same, with, written};
use crate::Format::Grdecl;
use crate::Labels;
use assimilo_model::{Fault, Group, Result};

const EXPORT: &str = "-- Exported / with a slash\r
NOECHO
SPECGRID
 4 1 1 1 F /
GRIDUNIT
 'METRES /' /
FAULTS
 'F1' 1 1 1 1 1 1 X /
 F2 2 2 1 1 1 1 X /
/
UNHEARD
ACTNUM
 2*1 0 1/
PERMX   -- in mD
 2*1.5D+2 -- 3*9
 0 .5e1 / the rest of this line is a remark
poro 3*0.25 1* /
";

fn named(name: &str, file: &str) -> Result<Vec<f64>> {
    with(Grdecl, "", |r| Ok(r.array(file.as_bytes(), name)?.0.into_f64().into_iter().collect()))
}

#[test]
fn a_keyword_is_chosen_by_option_by_name_or_by_being_alone() {
    assert_eq!(array(Grdecl, "keyword=permx", EXPORT), Ok(array![[150.], [150.], [0.], [5.]]));
    assert_same(named("poro", EXPORT).unwrap(), [0.25, 0.25, 0.25, f64::NAN]);
    assert_eq!(named("field", "ACTNUM\n2*1 /\nPERMX\n1 2 /").unwrap(), [1.0, 2.0]);
    let mask = with(Grdecl, "", |reader| reader.mask(EXPORT.as_bytes()));
    assert_eq!(mask.unwrap(), [true, true, false, true]);
    assert_refused(named("field", EXPORT), Fault::Ambiguous, "PERMX (line 14), PORO (line 17)");
    assert_refused(named("poro", "PERMX\n1 2 /"), Fault::UnknownName, "no PORO");
}

#[test]
fn what_would_change_the_values_is_refused() {
    let cases = [
        ("PERMX\n1 2 /\nMULTIPLY\n PERMX 2 /\n/", Fault::Malformed, "line 3, column 1: MULTIPLY"),
        ("PERMX\n1 2 /\nPERMX\n3 4 /", Fault::Ambiguous, "line 3"),
        ("PERMX\n1 2", Fault::Malformed, "slash"),
        ("PERMX\n1 2\nPORO\n3 /", Fault::Malformed, "line 3"),
        ("PERMX\n1 2,5 /", Fault::Malformed, "line 2, column 3"),
        ("PERMX\n0*1 /", Fault::Malformed, "line 2, column 1"),
        ("PERMX\n1 /\n2 /", Fault::Malformed, "line 3, column 1"),
        ("PERMX\n99999999999999999999999*1 5*1 /", Fault::TooLarge, "limit"),
    ];
    for (file, fault, words) in cases {
        assert_refused(named("permx", file), fault, words);
    }
}

#[test]
fn active_rows_are_spread_over_the_grid() {
    let mask = [false, true, true, false, true, false];
    let group = Group::new("permx", 6).unwrap().with_active(&mask).unwrap();
    let labels = Labels { name: "permx", group: Some(&group), ..Default::default() };
    let expected = b"PERMX\n 0.0 2*0.1 0.0 1e-13 0.0\n/\n";
    assert_eq!(written(Grdecl, &array![[0.1_f32], [0.1], [1e-13]], &labels), expected);
    let whole = array![[f64::NAN], [0.1], [0.1], [0.0], [1e-13], [f64::NAN]];
    assert_eq!(written(Grdecl, &whole, &labels), expected);
}

#[test]
fn what_leaves_the_property_alone_is_passed_over() {
    let files = [
        "BOX\n 1 2 1 2 1 1 /\nPERMX\n 11 12 13 14 /\nENDBOX",
        "BOX\n 6* /\nPERMX\n 11 12 13 14 /",
        "BOX\n 2 2 1 1 1 1 /\nPORO\n 0.2 /\nENDBOX\nPERMX\n 11 12 13 14 /",
        "PERMX\n 11 12 13 14 /\nCOPY\n PERMX PERMY /\n 'PERMX' 'PERMZ' /\n/\nMULTIPLY\n PERMZ\n 0.1 /\n/",
        "EQUALS\n PERMX 1 /\n/\nINCLUDE\n 'a/b.inc' /\nPERMX\n 11 12 13 14 /",
        "PERMX\n 11, 12,13,14 /",
        "SKIP\nPERMX\n 1 2 /\nENDSKIP\nTITLE\n a field\nPERMX\n 11 12 13 14 /\nEND\nPERMX 3 /",
    ];
    for file in files {
        assert_eq!(named("permx", file), Ok(vec![11.0, 12.0, 13.0, 14.0]), "{file}");
    }
    let refused = [
        ("BOX\n 2 3 1 1 1 1 /\nPERMX\n 1 2 /", "BOX of line 1"),
        ("SPECGRID\n 2 2 1 1 F /\nBOX\n 1 2 1 1 1 1 /\nPERMX\n 1 2 /", "BOX of line 3"),
        ("PERMX\n 1 2 /\nCOPY\n PERMY PERMX /\n/", "COPY is not applied"),
        ("PERMY\n 1 2 /\nCOPY\n PERMY PERMX /\n/", "COPY is not applied"),
        ("PERMX\n 1 2 /\nINCLUDE\n 'edits.inc' /", "INCLUDE is not applied"),
    ];
    for (file, words) in refused {
        assert_refused(named("permx", file), Fault::Malformed, words);
    }
    assert_refused(
        named("field", "KH\n 1 2 /\nADD\n KH 1 /\n/"),
        Fault::Malformed,
        "may change KH",
    );
}

#[test]
fn a_property_of_zeros_and_ones_is_no_mask() {
    let mask = |options, file: &str| with(Grdecl, options, |reader| reader.mask(file.as_bytes()));
    assert_refused(mask("", "NTG\n 1 0 /"), Fault::UnknownName, "no ACTNUM");
    assert_eq!(mask("keyword=NTG", "NTG\n 1 0 /").unwrap(), [true, false]);
    assert_eq!(mask("", "MASK\n 1 0 /").unwrap(), [true, false]);
}

#[test]
fn a_keyword_comes_out_as_it_went_in() {
    let expected = crate::Expected { name: "north.perm", ..Default::default() };
    for file in ["PERMX\n 1.5 2*3.0\n/\n", "SATNUM\n 1 2*3\n/\n", "FIPZON\n 1 2*3\n/\n"] {
        let read = super::parameters(Grdecl, "", expected, file).unwrap();
        assert_eq!(super::rewritten(Grdecl, &read), file.as_bytes());
    }
}

#[test]
fn no_group_is_written_as_an_instruction() {
    for (name, keyword) in [("multiply_pv", "MULTIPL_"), ("box", "BOX_"), ("skip", "SKIP_")] {
        let file = written(Grdecl, &array![[0.5]], &Labels { name, ..Default::default() });
        let file = String::from_utf8(file).unwrap();
        assert_eq!(file, format!("{keyword}\n 0.5\n/\n"));
        assert_eq!(named(name, &format!("PORO\n 1 /\n{file}")), Ok(vec![0.5]));
    }
}

#[test]
fn a_long_record_is_read_as_a_short_one_is() {
    let (lead, values) = ("0 0 0 0 0 0", "1.5 2*3 1D1 +.5e1\n 7,8.0 -4--9\n\t2*-1e-1 1* 6/ 9");
    let expected = [1.5, 3.0, 3.0, 10.0, 5.0, 7.0, 8.0, -4.0, -0.1, -0.1, f64::NAN, 6.0];
    for gap in [" ", "\n", "\nSKIP\n 9 9\nENDSKIP\n"] {
        let file = format!("ZCORN\n {lead} 1 2\n 3 /\nPERMX\n {lead}{gap}{values}");
        assert_same(&named("permx", &file).unwrap()[6..], expected);
    }
    for item in ["0*1", "1.0*2", "1e999", "2*3*4", "1x"] {
        let file = format!("PERMX\n{lead}\n1 {item} /");
        assert_refused(named("permx", &file), Fault::Malformed, "line 3, column 3");
    }
    assert_refused(named("permx", &format!("PERMX\n{lead} 2,5 /")), Fault::Malformed, "decimal");
    assert_refused(
        named("permx", &format!("PERMX\n{lead}\n PORO\n1 /")),
        Fault::Malformed,
        "line 3",
    );
}
