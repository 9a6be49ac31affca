use ndarray::{Array2, array};

use super::{assert_refused, assert_same, with};
use crate::Format::{Csv, Json};
use crate::write_observations;
use assimilo_model::{Fault, ObservationSet, Result};

const CLEAN: &str = "key,date,value,std
WOPR:BLÅ,2020-01-01,210.5,10
WOPR:BLÅ,2020-04-03,185,9.5
\"BPR:1,2,3\",2020-04-03,301.25,2
";

fn observations(options: &str, file: impl AsRef<[u8]>) -> Result<ObservationSet> {
    with(Csv, options, |reader| reader.observations(file.as_ref(), "wells"))
}

fn responses(file: &str) -> Result<(Array2<f64>, Option<Vec<u32>>)> {
    let keys = ["WOPR:P1@90", "WOPR:P1@180.1", "BHP@90"].map(String::from).into();
    let set = ObservationSet::keyed("wells", keys, vec![0.0; 3], vec![1.0; 3])?;
    let (array, layout) = with(Csv, "", |reader| reader.responses(file.as_bytes(), &set))?;
    Ok((array.into_f64(), layout.members))
}

#[test]
fn every_way_of_saving_a_table_gives_the_clean_one() {
    let clean = observations("", CLEAN).unwrap();
    let keys = ["WOPR:BLÅ@2020-01-01", "WOPR:BLÅ@2020-04-03", "BPR:1,2,3@2020-04-03"];
    assert_eq!(clean.keys().unwrap(), keys);
    assert_eq!((clean.values(), clean.std()), (&[210.5, 185., 301.25][..], &[10., 9.5, 2.][..]));

    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{feff}{CLEAN}");
    let dated = |first, second| CLEAN.replace("2020-01-01", first).replace("2020-04-03", second);
    let files: [Vec<u8>; _] = [
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        encoding_rs::WINDOWS_1252.encode(CLEAN).0.into(),
        CLEAN.replace('\n', "\r\n\r\n,,,\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace("key,date,value,std", " Key , DATE ,Value (Sm3/d), Std Dev").into(),
        format!("Field data; 2020, v1.2\nName,North\n\n{CLEAN}# checked\n").into(),
        dated("1 JAN 2020", "3 'APR' 2020").into(),
        dated("01.01.2020", "3.4.2020").into(),
        dated("1/1/2020", "03-Apr-2020").into(),
        dated("2020-01-01T01:00:00+01:00", "2020/04/03 00:00").into(),
        dated("20200101", "\"April 3, 2020\"").into(),
        "std;value;note;date;key\n10;210,5;;01.01.2020;WOPR:BLÅ\n9,5;185;choked;03.04.2020;WOPR:BLÅ\n\
         2;301,25;;03.04.2020;BPR:1,2,3"
            .into(),
    ];
    for file in files {
        assert_same(observations("", &file), Ok::<_, ()>(&clean));
    }
    assert_same(observations("dates=dmy", dated("1/1/2020", "03/04/2020")).unwrap(), &clean);
    assert_same(observations("dates=mdy", dated("1/1/2020", "04/03/2020")).unwrap(), &clean);
}

#[test]
fn one_unmistakable_date_settles_the_order_of_the_others() {
    let set = observations("", "key,date,value,std\na,03/04/2020,1,1\na,04/25/2020,1,1").unwrap();
    assert_eq!(set.keys().unwrap(), ["a@2020-03-04", "a@2020-04-25"]);
}

#[test]
fn what_is_unclear_is_refused_with_its_place() {
    let cases = [
        ("a,03/04/2020,1,1", Fault::Ambiguous, "line 2, column 2"),
        ("a,25/04/2020,1,1\na,04/26/2020,1,1", Fault::Malformed, "line 3, column 2"),
        ("a,01.02.20,1,1", Fault::Ambiguous, "four digits"),
        ("a,2020-02-30,1,1", Fault::Malformed, "not a date"),
        (
            "a,90,1,1\n\na,90.0,2,1",
            Fault::Ambiguous,
            "line 4, column 1: a@90 is given again, after line 2",
        ),
        ("a,90,1,1\nTotal,,1,1", Fault::Ambiguous, "line 3, column 1"),
        ("a,90,1,0", Fault::InvalidValue, "line 2, column 4: observation a@90 has std 0"),
        ("a,90,,1", Fault::InvalidValue, "line 2, column 3"),
        ("a,90,1,", Fault::MissingInput, "no error"),
        ("a,90,1,5,1", Fault::Malformed, "decimal comma"),
        ("a,90,0,10%", Fault::InvalidValue, "min_error"),
    ];
    for (rows, fault, words) in cases {
        assert_refused(observations("", format!("key,time,value,std\n{rows}")), fault, words);
    }
    let cyrillic = encoding_rs::WINDOWS_1251.encode("key,value,std\nДебит,1,1").0;
    assert_refused(observations("", &cyrillic), Fault::Ambiguous, "line 2, column 1: the encoding");
    assert_eq!(
        observations("encoding=windows-1251", &cyrillic).unwrap().keys().unwrap(),
        ["Дебит"]
    );
    let misspelt = observations("", "key,value,std,min_eror\na,1,1,5");
    assert_refused(misspelt, Fault::UnknownName, "line 1, column 4");
    assert_refused(observations("", "key,value,std,error\na,1,1,5"), Fault::Ambiguous, "column 4");
}

#[test]
fn errors_are_absolute_or_relative_with_a_floor() {
    let files = [
        ("", "key,value,std,relative_error,min_error\na,-200,,0.1,5\nb,10,,0.1,5\nc,7,3,,"),
        ("", "key,value,error,min_error\na,-200,10%,5\nb,10,10 %,5\nc,7,3,"),
        (
            "",
            "key,value,error,error_min,error_mode\na,-200,0.1,50,REL\nb,10,0.1,5,RELMIN\nc,7,3,5,ABS",
        ),
        ("", "key,value,Error (%)\na,-200,10\nb,10,50\nc,6,50"),
        ("relative_error=0.1&min_error=3", "time,a,b\n1,-200,50\n2,,0"),
    ];
    for (options, file) in files {
        assert_eq!(observations(options, file).unwrap().std(), [20.0, 5.0, 3.0], "{file}");
    }
    let json = r#"{"values": [-200, 10], "relative_error": 0.1, "min_error": 5, "locations": [null, [1, 2]]}"#;
    let set = with(Json, "", |reader| reader.observations(json.as_bytes(), "wells")).unwrap();
    assert_eq!(set.std(), [20.0, 5.0]);
    assert_same(set.locations().unwrap(), array![[f64::NAN, f64::NAN], [1.0, 2.0]]);
}

#[test]
fn errors_of_one_name_are_correlated_over_a_range_in_time() {
    let file = "key,date,value,std\na,2020-01-31,0,3\nb,2020-01-01,0,1\na,2020-01-01,0,2\na,2021-01-01,0,1";
    let covariance =
        |options| observations(options, file).unwrap().covariance().unwrap().to_dense();
    let c = 2.0 * 3.0 * (1.0 - 1.5 / 2.0 + 0.5 / 8.0);
    let expected = array![[9., 0., c, 0.], [0., 1., 0., 0.], [c, 0., 4., 0.], [0., 0., 0., 1.]];
    assert_eq!(covariance("correlation_range=60"), expected);
    let exponential = covariance("correlation_range=90&correlation_model=exponential");
    assert!((exponential[[0, 2]] - 6.0 / std::f64::consts::E).abs() < 1e-14);
    assert_refused(
        observations("correlation_range=9", "value,std\n1,1"),
        Fault::MissingInput,
        "times",
    );
}

#[test]
fn responses_match_by_key_and_time_in_any_layout() {
    let files = [
        "member,key,time,value\n7,BHP,90,6\n2,BHP,90.0,5\n2,FOPT,90,n.a.\n2,WOPR:P1,180.1,3\n\
         7,WOPR:P1,180.10000610351562,4\n7,WOPR:P1,90,2\n2,WOPR:P1,90,1",
        "key,time,member_7,member_2\nBHP,90,6,5\nBHP,91,0,0\nWOPR:P1,180.1,4,3\nWOPR:P1,90,2,1",
        ",2,7\nBHP@90.0,5,6\nWOPR:P1@90,1,2\nWOPR:P1@180.1,3,4",
        "REAL,DATE,DAYS,bhp,FOPT,wopr:p1\n2,2020-03-31,90,5,0,1\n2,2020-06-29,180.1,0,0,3\n\
         REAL,DATE,DAYS,bhp,FOPT,wopr:p1\n7,2020-03-31,90,6,0,2\n7,2020-06-29,180.1,0,0,4",
        "Run 3\nrealization;BHP@90;WOPR:P1@90;WOPR:P1@180.1\n7;6,0;2;4\n2;5;1;3",
        "member_2,member_7\n1,2\n3,4\n5,6",
    ];
    let expected = array![[1., 2.], [3., 4.], [5., 6.]];
    for file in files {
        assert_eq!(responses(file), Ok((expected.clone(), Some(vec![2, 7]))), "{file}");
    }
    let unnamed = [
        "1,2\n3,4\n5,6",
        "BHP@90,5,6\nWOPR:P1@90,1,2\nWOPR:P1@180.1,3,4",
        "BHP@90,WOPR:P1@90,WOPR:P1@180.1\n5,1,3\n6,2,4",
    ];
    for file in unnamed {
        assert_eq!(responses(file), Ok((expected.clone(), None)), "{file}");
    }
}

#[test]
fn a_run_that_stopped_early_is_told_from_a_wrong_key() {
    let stopped = responses("time,WOPR:P1,BHP\n90,1,5").unwrap().0;
    assert_same(stopped, array![[1.0], [f64::NAN], [5.0]]);
    let cases = [
        ("time,WOPR:P1,BPH\n90,1,5\n180.1,3,0", Fault::MissingInput, "BHP@90"),
        ("time,WOPR:P1,BHP\n90,1,5\n181,3,0", Fault::MissingInput, "WOPR:P1@180.1"),
        ("time,WOPR:P1,BHP\n1,1,5", Fault::Incomplete, "3 of the 3"),
        ("a,1\nb,2\nc,3", Fault::MissingInput, "3 of the 3"),
        ("key,time,value\nBHP,90,5\nBHP,90,6", Fault::Ambiguous, "line 3, column 1"),
        ("key,time,value,member\nBHP,90,5,first", Fault::InvalidValue, "line 2, column 4"),
    ];
    for (file, fault, words) in cases {
        assert_refused(responses(file), fault, words);
    }
}

#[test]
fn exported_keys_stay_text_and_come_back_whole() {
    let keys = ["=1+1", "'=a", "-2", "a \"b\", c", "# x", "\"q\""].map(String::from).to_vec();
    let set = ObservationSet::keyed("wells", keys, vec![-1.0; 6], vec![1.0; 6]).unwrap();
    let mut file = Vec::new();
    write_observations(Csv, &set, &mut file).unwrap();
    assert!(file.starts_with(b"key,value,std\n\"'=1+1\",-1.0,1.0\n\"''=a\","));
    assert_same(observations("", file).unwrap(), set);
}
