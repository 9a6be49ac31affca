//! The forms of observations besides a plain table.

use ndarray::array;

use super::{assert_refused, assert_same, keyed, with};
use crate::Format::{self, Csv, Json, Tar};
use crate::write_observations;
use assimilo_model::Relation::{AtLeast, AtMost, Equal};
use assimilo_model::{Fault, ObservationSet, Result};

fn read(format: Format, options: &str, file: impl AsRef<[u8]>) -> Result<ObservationSet> {
    with(format, options, |reader| reader.observations(file.as_ref(), "set"))
}

fn tar(files: &[(&str, &str)]) -> Vec<u8> {
    let mut tar = tar::Builder::new(Vec::new());
    for (name, text) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(text.len() as u64);
        tar.append_data(&mut header, name, text.as_bytes()).unwrap();
    }
    tar.into_inner().unwrap()
}

/// Each observation as `key value std`.
fn listed(set: Result<ObservationSet>) -> Vec<String> {
    let set = set.unwrap();
    (0..set.size())
        .map(|at| format!("{} {} {}", set.label(at), set.values()[at], set.std()[at]))
        .collect()
}

#[test]
fn a_well_and_its_vector_may_have_columns_of_their_own() {
    let files = [
        "well, keyword, value, error, date\nK1, WOPR, 50, 5, 2022-01-01\n, FOPR, 80, 8, 2022-01-01\n",
        "Well Name;Vector;Date;Observed\nK1;WOPR;01.01.2022;50\nFIELD;FOPR;01.01.2022;80\n",
        "WELL,DATE,WOPR,FOPR,REMARK\n,,SM3/D,SM3/D,\nK1,2022-01-01,50,,ok\nFIELD,2022-01-01,,80,\n",
        "DATE,WOPR:K1,FOPR\n,SM3/D,SM3/D\n2022-01-01,50,80\n",
        "date,WOPR:K1,WOPR:K1_error,FOPR\n2022-01-01,50,5,80\n",
        "key,well,date,value,error\n,,,Sm3/d,%\nWOPR:K1,K1,2022-01-01,50,10\nFOPR,,2022-01-01,80,10\n",
    ];
    for file in files {
        let expected = ["WOPR:K1@2022-01-01 50 5", "FOPR@2022-01-01 80 8"];
        assert_eq!(listed(read(Csv, "relative_error=0.1", file)), expected, "{file}");
    }
    assert_refused(
        read(Csv, "", files[0].replace("WOPR", "")),
        Fault::MissingInput,
        "key is empty",
    );
    let bulk = "keyword,well,number,i,j,k,date,value,error\nRPR,,3,,,,2022-01-01,1,1\n\
                BPR,,,1,2,3,2022-01-01,1,1\nCOPR,K1,,1,2,3,2022-01-01,1,1\n";
    let keys = ["RPR:3", "BPR:1,2,3", "COPR:K1:1,2,3"].map(|name| format!("{name}@2022-01-01"));
    assert_eq!(read(Csv, "", bulk).unwrap().keys().unwrap(), keys);
}

#[test]
fn rft_and_seismic_tables_give_keys_and_places() {
    let rft = "DATE,WELL_NAME,PRESSURE,ERROR,MD,ZONE,EAST,NORTH,TVD,YEAR\n2022-01-01,K1,251.5,2,2110.5,Upper,5,7,1900,2022\n";
    assert_eq!(listed(read(Csv, "", rft)), ["PRESSURE:K1:2110.5@2022-01-01 251.5 2"]);
    assert_eq!(read(Csv, "", rft).unwrap().locations(), Some(&array![[5.0, 7.0, 1900.0]]));
    let seismic = "X_UTME,Y_UTMN,OBS,OBS_ERROR,REGION\n512340.5,6712050.0,0.012,0.004,1.0\n";
    assert_eq!(listed(read(Csv, "", seismic)), ["OBS:512340.5,6712050 0.012 0.004"]);
    assert_eq!(read(Csv, "", seismic).unwrap().locations(), Some(&array![[512340.5, 6712050.0]]));
    assert_refused(read(Csv, "", "50 1\n45 2\n"), Fault::Ambiguous, "GENERAL_OBSERVATION");
    assert_eq!(
        listed(read(Csv, "columns=value,std", "50 1\n45 2\n")),
        ["set[0] 50 1", "set[1] 45 2"]
    );
}

#[test]
fn inequalities_are_read_and_written() {
    let files = [
        (Csv, "key,value,std,relation\na,1,1,at most\nb,2,1,\nc,3,1,>=\n"),
        (Csv, "key,value,std\na,<1,1\nb,2,1\nc,≥ 3,1\n"),
        (
            Json,
            r#"{"keys": ["a", "b", "c"], "values": [1, 2, 3], "std": 1, "relations": ["at_most", "equal", "at_least"]}"#,
        ),
    ];
    for (format, file) in files {
        let (set, mut table) = (read(format, "", file).unwrap(), Vec::new());
        assert_eq!(
            (set.values(), set.relations()),
            (&[1., 2., 3.][..], Some(&[AtMost, Equal, AtLeast][..]))
        );
        write_observations(Csv, &set, &mut table).unwrap();
        assert_same(read(Csv, "", table).unwrap(), set);
    }
    for row in ["1,1,about", "<1,1,at_least", "<>1,1,"] {
        assert_refused(
            read(Csv, "", format!("value,std,relation\n{row}")),
            Fault::InvalidValue,
            "line 2",
        );
    }
}

const ERT: &str = "-- rates
SUMMARY_OBSERVATION A { VALUE = 50; ERROR = 2; DATE = 2022-01-01; KEY = WOPR:K1;
    LOCALIZATION { EAST = 5; NORTH = 7; RADIUS = 900; }; };
SUMMARY_OBSERVATION B{VALUE=0;ERROR=0.1;ERROR_MODE=RELMIN;DATE=03/04/2022;KEY=WWCT:K1;}; -- dry
SUMMARY_OBSERVATION C { VALUE = -40; ERROR = 0.1; ERROR_MODE = REL; DAYS = 90; KEY = BPR:1,2,3; };
";

#[test]
fn an_ert_file_is_read_with_erts_defaults() {
    let expected = ["WOPR:K1@2022-01-01 50 2", "WWCT:K1@2022-04-03 0 0.1", "BPR:1,2,3@90 -40 4"];
    let utf16: Vec<_> =
        ERT.replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [ERT.as_bytes(), &utf16] {
        assert_eq!(Format::detect(Some("obs.txt".as_ref()), file), Ok(Format::Ert));
        assert_eq!(listed(read(Csv, "", file)), expected);
    }
    assert_eq!(listed(read(Format::Ert, "keys=BPR:1,2,3,a", ERT)), [expected[0], expected[2]]);
    assert_eq!(read(Csv, "", ERT).unwrap().locations().unwrap().row(0), array![5.0, 7.0]);

    let twice = "SUMMARY_OBSERVATION { KEY = F; DAYS = 1; VALUE = 0; ERROR = 3; };
                 SUMMARY_OBSERVATION { KEY = F; DAYS = 1; VALUE = 25; ERROR = 4; };";
    let merged = read(Csv, "", twice).unwrap();
    assert!((merged.values()[0] - 9.0).abs() < 1e-12 && (merged.std()[0] - 2.4).abs() < 1e-12);
}

#[test]
fn what_an_ert_file_gets_wrong_is_named_with_its_line() {
    let cases = [
        (ERT.replace("ERROR = 2", "EROR = 2"), Fault::UnknownName, "\"EROR\" of line 2"),
        (ERT.replace("VALUE = 50;", "VALUE = 50"), Fault::Malformed, "line 2: VALUE does not end"),
        (
            ERT.replace("DAYS = 90", "RESTART = 9"),
            Fault::MissingInput,
            "line 5, SUMMARY_OBSERVATION C",
        ),
        (ERT.replace("RELMIN", "REL"), Fault::InvalidValue, "WWCT:K1@2022-04-03 has std 0"),
        (ERT[..ERT.len() - 4].to_owned(), Fault::Malformed, "never closed"),
        (format!("{ERT}HISTORY_OBSERVATION FOPR;"), Fault::Malformed, "convert_observations"),
        (format!("{ERT}include more.txt;"), Fault::MissingInput, "send a tar"),
    ];
    for (file, fault, words) in cases {
        assert_refused(read(Csv, "", file), fault, words);
    }
}

#[test]
fn the_files_that_an_ert_file_names_come_in_a_tar_or_from_its_directory() {
    let main = "include \"more.txt\";
        GENERAL_OBSERVATION G { DATA = D; RESTART = 2; INDEX_LIST = 7, 0-1; OBS_FILE = ./sub/g.txt; };
        RFT_OBSERVATION R { CSV = rft.csv; };
        RFT_OBSERVATION S { WELL=K2; DATE=2022-01-01; PROPERTY=SWAT; VALUE=0.5; ERROR=0.1; EAST=1; NORTH=2; TVD=3; };";
    let files = [
        ("main.obs", main),
        (
            "more.txt",
            "SUMMARY { VALUES = bulk.csv; WELL K1 { LOCALIZATION { EAST = 5; NORTH = 7; }; }; };",
        ),
        ("bulk.csv", "well, keyword, value, error, date\nK1, WOPR, 50, 1, 2022-01-01\n"),
        ("sub/g.txt", "1 0.1\n2 0.2 # second\n3 0.3\n"),
        ("rft.csv", "WELL_NAME,DATE,ERROR,NORTH,EAST,TVD,PRESSURE\nK1,2022-01-01,2,7,5,1900,250\n"),
    ];
    let set = read(Tar, "", tar(&files));
    let expected = [
        "WOPR:K1@2022-01-01 50 1",
        "D[0]@2 1 0.1",
        "D[1]@2 2 0.2",
        "D[7]@2 3 0.3",
        "PRESSURE:K1:1900@2022-01-01 250 2",
        "SWAT:K2:3@2022-01-01 0.5 0.1",
    ];
    assert_eq!(listed(set.clone()), expected);
    assert_same(set.as_ref().unwrap().locations().unwrap().row(0).to_vec(), [5.0, 7.0, f64::NAN]);

    let directory = tempfile::tempdir().unwrap();
    std::fs::create_dir(directory.path().join("sub")).unwrap();
    files
        .iter()
        .for_each(|(name, text)| std::fs::write(directory.path().join(name), text).unwrap());
    assert_same(
        with(Csv, "", |r| r.observations_in(main.as_bytes(), "set", directory.path())),
        set,
    );
    assert_refused(
        read(Tar, "", tar(&[("a", "include a;")])),
        Fault::Malformed,
        "include each other",
    );
}

#[test]
fn a_table_of_wells_locates_observations() {
    let set = keyed(&["WOPR:K1@1", "FOPR@1", "PRESSURE:k2:5@1"]);
    let locate = |file: &str| with(Csv, "", |reader| reader.locate(file.as_bytes(), set.clone()));
    for file in ["K1 1 2\nK2 3 4\n", "Northing (m);Well;Easting (m);Type\n4;K2;3;oil\n2;K1;1;oil\n"]
    {
        assert_same(
            locate(file).unwrap().locations().unwrap(),
            array![[1., 2.], [f64::NAN, f64::NAN], [3., 4.]],
        );
    }
    assert_refused(locate("well,x,y\nK2,3,4\n"), Fault::UnknownName, "WOPR:K1@1");
    assert_refused(locate("well,i,j\nK1,3,4\n"), Fault::MissingInput, "x and y");
    let both =
        tar(&[("obs.csv", "key,value,std\nWOPR:K1,1,1\n"), ("wells.csv", "well,x,y\nK1,1,2\n")]);
    assert_eq!(read(Tar, "wells=wells.csv", both).unwrap().locations(), Some(&array![[1., 2.]]));
}

#[test]
fn erts_bulk_table_is_read_as_ert_reads_it() {
    let main = "SUMMARY { VALUES = bulk.csv;
            WELL K1 { BREAKTHROUGH { KEY = WWCT; THRESHOLD = 0.2; DATE = 2022-06-01; ERROR = 9; }; }; };
        BREAKTHROUGH_OBSERVATION { KEY = WGOR:K2; THRESHOLD = 150; DATE = 2022-07-01; ERROR = 30; };";
    let bulk = "well,keyword,number,value,error,date\nK1,FOPR,,80,8,2022-01-01\n\
                K1,WOPRL,2,9,1,2022-01-01\nK1,WOPR,,0,3,2022-01-01\nK1,WOPR,,0,4,2022-01-01\n";
    let file = tar(&[("main.obs", main), ("bulk.csv", bulk)]);
    let expected = [
        "FOPR@2022-01-01 80 8",
        "WOPRL:K1:2@2022-01-01 9 1",
        "WOPR:K1@2022-01-01 0 2.4",
        "BREAKTHROUGH:WWCT:K1:0.2@2022-06-01 0 9",
        "BREAKTHROUGH:WGOR:K2:150@2022-07-01 0 30",
    ];
    let set = read(Tar, "", &file).unwrap();
    let shown = |at| format!("{} {} {}", set.label(at), set.values()[at], set.std()[at] as f32);
    assert_eq!(Vec::from_iter((0..set.size()).map(shown)), expected);
    assert_eq!(listed(read(Tar, "keys=BREAKTHROUGH_OBSERVATION", &file)), expected[3..]);
}

#[test]
fn keys_are_chosen_by_a_shells_patterns() {
    let file = "key,value,std\nW:P1,1,1\nW:P2,1,1\nW:P12,1,1\nW:I1,1,1\nD[1],1,1\n";
    let cases: [(_, &[&str]); _] = [
        ("W:P?", &["W:P1", "W:P2"]),
        ("*1,!*:I?", &["W:P1"]),
        ("W:[a-k]*,*:P[!1]", &["W:P2", "W:I1"]),
        ("D[1],*1*2", &["W:P12", "D[1]"]),
    ];
    for (patterns, keys) in cases {
        assert_eq!(read(Csv, &format!("keys={patterns}"), file).unwrap().keys().unwrap(), keys);
    }
}
