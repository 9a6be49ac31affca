use std::io::Write;

use ndarray::{Array2, array};
use zip::write::SimpleFileOptions;

use super::{array, assert_refused, assert_same, with};
use crate::Format::{Csv, Json, Npy, Npz, Tsv};
use crate::npy::header_of;
use crate::{read_fitted, write_fitted};
use assimilo_model::{Array, Fault, Fitted, Group, Result, Sparse, Vector};

fn npy(shape: &[usize], descr: &str, data: impl IntoIterator<Item = u8>) -> Vec<u8> {
    header_of(shape, descr).into_iter().chain(data).collect()
}

fn floats(shape: &[usize], values: &[f64]) -> Vec<u8> {
    npy(shape, "<f8", values.iter().flat_map(|x| x.to_le_bytes()))
}

fn npz(format: &str, parts: &[(&str, Vec<u8>)]) -> Result<Sparse> {
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, bytes) in parts.iter().chain([&("format", npy(&[], "|S3", format.bytes()))]) {
        zip.start_file(format!("{name}.npy"), SimpleFileOptions::default()).unwrap();
        zip.write_all(bytes).unwrap();
    }
    let file = zip.finish().unwrap().into_inner();
    with(Npz, "", |reader| reader.sparse(&file[..], &|_, _| Ok(())))
}

#[test]
fn a_big_endian_fortran_array_of_several_blocks_keeps_its_values_and_precision() {
    let expected = Array2::from_shape_fn((30_011, 71), |(i, j)| (i * 71 + j) as f32);
    let mut file = npy(&[30_011, 71], ">f4", expected.t().iter().flat_map(|x| x.to_be_bytes()));
    let at = file.windows(5).position(|word| word == b"False").unwrap();
    file[at..at + 5].copy_from_slice(b"True ");
    let found = with(Npy, "", |reader| reader.array(&file[..], "")).unwrap().0;
    assert!(found == Array::F32(expected));
}

#[test]
fn masks_and_labels_come_as_booleans_or_integers() {
    let mask = |file: Vec<u8>| with(Npy, "", |reader| reader.mask(&file[..]));
    assert_eq!(mask(npy(&[3], "|b1", [1, 0, 1])).unwrap(), [true, false, true]);
    assert_refused(mask(npy(&[2], "|u1", [1, 2])), Fault::InvalidValue, "entry 1");
    assert_refused(mask(npy(&[2, 2], "|b1", [1; 4])), Fault::WrongShape, "first axis fastest");
    let file = npy(&[2], ">i2", [0xff, 0xfe, 1, 0]);
    assert_eq!(with(Npy, "", |reader| reader.labels(&file[..])).unwrap(), [-2, 256]);
}

#[test]
fn an_npy_header_is_not_believed() {
    let read = |file| array(Npy, "", file);
    assert_refused(read(floats(&[1 << 40, 1 << 40], &[])), Fault::TooLarge, "rows");
    assert_refused(read(floats(&[1000, 1000], &[1.0])), Fault::Malformed, "cut short");
    assert_refused(read(floats(&[1], &[1.0, 2.0])), Fault::Malformed, "goes on");
    assert_refused(read(npy(&[1], "|O", [0; 8])), Fault::Malformed, "dtype");
    assert_refused(read(b"\x93NUMPY\x02\0\xff\xff\xff\xff".into()), Fault::TooLarge, "header");
}

#[test]
fn json_has_rows_nulls_and_no_third_level() {
    let found = array(Json, "", "\u{feff}[[1, null], [-2.5e3, 4]]").unwrap();
    assert_same(found, array![[1.0, f64::NAN], [-2500.0, 4.0]]);
    assert_eq!(array(Json, "", "[1, 2]").unwrap(), array![[1.0], [2.0]]);
    assert_refused(array(Json, "", "[[1, 2], [3]]"), Fault::WrongShape, "row 1");
    assert_refused(array(Json, "", "[[NaN]]"), Fault::Malformed, "null for NaN");
    assert_refused(array(Json, "", "[".repeat(100_000)), Fault::Malformed, "a number or null");
    assert_refused(array(Json, "", "[]"), Fault::WrongShape, "no values");
}

#[test]
fn every_sparse_layout_gives_the_same_matrix() {
    let part = |name, values: &[f64]| (name, floats(&[values.len()], values));
    let shape = || part("shape", &[2., 3.]);
    let json = |text: &str| with(Json, "", |r| r.sparse(text.as_bytes(), &|_, _| Ok(())));
    let matrices = [
        npz(
            "csr",
            &[
                shape(),
                part("data", &[2., 1., 3.]),
                part("indices", &[2., 0., 1.]),
                part("indptr", &[0., 2., 3.]),
            ],
        ),
        npz(
            "csc",
            &[
                shape(),
                part("data", &[1., 3., 2.]),
                part("indices", &[0., 1., 0.]),
                part("indptr", &[0., 1., 2., 3.]),
            ],
        ),
        npz(
            "coo",
            &[
                shape(),
                part("data", &[1., 2., 1., 2.]),
                part("row", &[1., 0., 0., 1.]),
                part("col", &[1., 2., 0., 1.]),
            ],
        ),
        npz(
            "dia",
            &[
                shape(),
                ("data", floats(&[2, 3], &[1., 3., 9., 9., 9., 2.])),
                part("offsets", &[0., 2.]),
            ],
        ),
        json(r#"{"shape": [2, 3], "rows": [0, 1, 0], "columns": [0, 1, 2], "values": [1, 3, 2]}"#),
        json("[[1, 0, 2], [0, 3, 0]]"),
    ];
    for matrix in matrices {
        assert_eq!(matrix.unwrap().to_dense(), array![[1., 0., 2.], [0., 3., 0.]]);
    }
    let backwards =
        [shape(), part("data", &[1.]), part("indices", &[0.]), part("indptr", &[0., 9., 1.])];
    assert_refused(npz("csr", &backwards), Fault::Malformed, "indptr");
    let outside = [shape(), part("data", &[1.]), part("row", &[2.]), part("col", &[0.])];
    assert_refused(npz("coo", &outside), Fault::InvalidValue, "outside");
    assert_refused(npz("coo", &[part("shape", &[1e12, 1.])]), Fault::TooLarge, "limit");
    let swollen = [shape(), ("data", floats(&[1 << 30], &[]))];
    assert_refused(npz("coo", &swollen), Fault::TooLarge, "expanded");
}

#[test]
fn a_graph_comes_as_edges_or_as_a_matrix() {
    let group = Group::new("g", 3).unwrap();
    let files = [
        (Json, r#"{"edges": [[0, 1], [2, 1]]}"#),
        (Json, "[[0, 1], [2, 1]]"),
        (Json, r#"{"shape": [3, 3], "rows": [0, 2], "columns": [1, 1], "values": [1, 1]}"#),
        (Csv, "from,to\n0,1\n2,1"),
    ];
    for (format, file) in files {
        let graph = with(format, "", |reader| reader.graph(file.as_bytes(), &group)).unwrap();
        assert_eq!(graph.edges().collect::<Vec<_>>(), [[0, 1], [1, 2]]);
    }
}

#[test]
fn one_states_edges_are_extended_through_time() {
    let group = Group::new("g", 4).unwrap();
    let graph = |steps: usize| {
        let file = format!(r#"{{"edges": [], "time_steps": {steps}}}"#);
        with(Json, "", |reader| reader.graph(file.as_bytes(), &group))
    };
    assert_eq!(graph(2).unwrap().edges().collect::<Vec<_>>(), [[0, 2], [1, 3]]);
    assert_refused(graph(3), Fault::WrongShape, "does not divide");
    assert_refused(graph(0), Fault::WrongShape, "does not divide");
}

#[test]
fn a_table_of_numbers_is_read_however_it_was_saved() {
    let files = [
        "1.5,2\n-3,4000.25",
        "real-0,real-1,Remarks\n1.5,2,\n-3,4000.25,checked",
        "Porosity, by member\r\n\r\nmember_0;member_1\r\n1,5;2\r\n;\r\n-3;4.000,25\r\n",
        ",0,1\n0,1.5,2\n1,-3,4000.25\n",
        "Real 1\tReal 0\n2\t1.5\n4 000.25\t\u{2212}3\n",
        "# from savetxt\n1.5e+00  2.0D0\n-3 4000.25\n",
        "sep=|\nname|a|b\nfault|1.5|2\naquifer|-3|4,000.25\r",
        "\"1,5\", \"2\"\n-3,\"4000,25\"\n",
    ];
    for file in files {
        assert_eq!(array(Csv, "", file), Ok(array![[1.5, 2.0], [-3.0, 4000.25]]), "{file}");
    }
    assert_eq!(array(Csv, "decimal=comma", "1,5\n2,25"), Ok(array![[1.5], [2.25]]));
    assert_eq!(array(Tsv, "", "1,5\n2,25"), Ok(array![[1.5], [2.25]]));
    assert_same(array(Csv, "", "1,\nNA,2").unwrap(), array![[1.0, f64::NAN], [f64::NAN, 2.0]]);
}

#[test]
fn a_table_of_numbers_is_never_guessed_at() {
    let cases = [
        ("1;2\n3;1.250", Fault::Ambiguous, "line 2, column 2"),
        ("1,5;2\n3;2.125", Fault::Ambiguous, "line 2, column 2"),
        ("1,5;2\n\n\n0.5;2", Fault::Ambiguous, "line 4, column 1"),
        ("1,2\r\n3,4x", Fault::Malformed, "line 2, column 2"),
        ("1,2\n3,1e999", Fault::Malformed, "line 2, column 2"),
        ("#DIV/0!,2,3\n4,5,6", Fault::Malformed, "line 1, column 1"),
        ("1,2\n3", Fault::Malformed, "line 2"),
        ("1,2,\n3,4,", Fault::Ambiguous, "ends with a delimiter"),
        ("1,2\n3,\"4\n5,6", Fault::Malformed, "line 2, column 2: a quote"),
        ("member_1,member_1\n1,2", Fault::Ambiguous, "line 1, column 2"),
        (",0,1\n1,1,2\n0,3,4", Fault::Ambiguous, "sort"),
        ("time,value\n1,2", Fault::Ambiguous, "line 1, column 1"),
    ];
    for (file, fault, words) in cases {
        assert_refused(array(Csv, "", file), fault, words);
    }
    assert_eq!(array(Csv, "decimal=comma", "3;1.250"), Ok(array![[3.0, 1250.0]]));
    assert_refused(array(Csv, "decimel=comma", "1"), Fault::InvalidOption, "decimel");
}

#[test]
fn a_fitted_model_keeps_its_stored_layout() {
    let read = |bytes: &[u8]| read_fitted(std::io::Cursor::new(bytes.to_vec()));
    let mut fitted = Fitted::default();
    fitted.put("a", Vector::U32(vec![7]));
    let stored = b"ASSIMFIT\x01\0\0\0\x01\0\0\0\x01\0\0\0a\0\x01\0\0\0\0\0\0\0\x07\0\0\0";
    assert_eq!(read(&stored[..]).unwrap(), fitted);

    fitted.put("b", Vector::U64(vec![]));
    fitted.put("c", Vector::F32(vec![0.1]));
    fitted.put("d", Vector::F64((0..300_000).map(f64::from).collect()));
    let mut bytes = Vec::new();
    write_fitted(&fitted, &mut bytes).unwrap();
    assert!(read(&bytes[..]).unwrap() == fitted);
    assert_refused(read(&bytes[..bytes.len() - 1]), Fault::Damaged, "cut short");

    let ensemble = "iteration/groups/x/origin";
    fitted.put(ensemble, Vector::F32((0..600_000).map(|x| x as f32).collect()));
    let (mut bytes, mut again, mut part) = (Vec::new(), Vec::new(), [0_f32; 2]);
    write_fitted(&fitted, &mut bytes).unwrap();
    let shelved = read(&bytes).unwrap();
    shelved.vectors[ensemble].read(1234, &mut part).unwrap();
    write_fitted(&shelved, &mut again).unwrap();
    assert!(matches!(shelved.vectors[ensemble], Vector::Shelved(_)));
    assert!(part == [1234.0, 1235.0] && again == bytes);
    assert_refused(read(&bytes[..bytes.len() - 1]), Fault::Damaged, "cut short");
}
