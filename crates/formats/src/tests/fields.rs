//! ROFF, IRAP and binary GRDECL, and how a format is told from its content.

use ndarray::{Array2, array};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::{assert_refused, assert_same, parameters, rewritten, with, written};
use crate::Format::{self, Csv, Eclipse, Grdecl, Irap, Npy, Roff, Xlsx};
use crate::{Expected, Labels};
use assimilo_model::{Fault, Grid, Group};

const ROFF: &str = "roff-asc\r\n#a remark#\r\ntag dimensions int nX 2 int nY 1 int nZ 2 endtag
tag parameter char name \"Zone\" array char codeNames 1 \"upper sand\" array int codeValues 1 1
  array byte data 4 1 255 1 1 endtag
tag parameter char name \"Porosity\" array float data 4 0.5 0.25 -999 0.125 endtag
tag eof endtag";

const IRAP: &str = "-996 2 50 20\n1000 1100 5000 5020\n3 90 1000 5000\n0 0 0 0 0 0 0\n\
                    10.0 9999900.0 12.0 13.0 14.0 15.0\n";

fn called(name: &str) -> Expected<'_> {
    Expected { name, ..Expected::default() }
}

#[test]
fn roff_runs_from_the_bottom_layer_up() {
    let values = |name| {
        parameters(Roff, "", called(name), ROFF).map(|read| read.0.into_f64().column(0).to_vec())
    };
    assert_same(values("porosity").unwrap(), [0.25, 0.125, 0.5, f64::NAN]);
    assert_same(values("zone").unwrap(), [f64::NAN, 1.0, 1.0, 1.0]);
    assert_refused(values("other"), Fault::Ambiguous, "Zone (tag 2), Porosity (tag 3)");
    let zones = parameters(Roff, "", called("zone"), ROFF).unwrap();
    assert_same(parameters(Roff, "", called(""), rewritten(Roff, &zones)).unwrap(), zones);
    let turned = Group::on_grid("porosity", Grid::new(&[4, 2]).unwrap());
    let expected = Expected { group: Some(&turned), ..called("porosity") };
    assert_refused(parameters(Roff, "", expected, ROFF), Fault::WrongShape, "[2, 1, 2]");
}

#[test]
fn a_surface_keeps_its_lattice_and_its_undefined_nodes() {
    let read = parameters(Irap, "", called(""), IRAP).unwrap();
    assert_same(
        read.0.clone().into_f64().column(0).to_vec(),
        [10.0, f64::NAN, 12.0, 13.0, 14.0, 15.0],
    );
    assert_eq!(rewritten(Irap, &read), IRAP.as_bytes());
    let group = with(Irap, "", |reader| reader.grid(IRAP.as_bytes(), "top")).unwrap();
    let grid = Grid::new(&[3, 2]).unwrap().with_spacing(&[50.0, 20.0]).unwrap();
    assert_eq!(
        group.grid(),
        grid.with_origin(&[1000.0, 5000.0]).unwrap().with_rotation(90.0).ok().as_ref()
    );

    let moved = IRAP.replace("1000", "1025");
    let other = parameters(Irap, "", called(""), &moved).unwrap().1.form;
    assert_refused(other.check_like(&read.1.form), Fault::WrongShape, "elsewhere");
    let expected = Expected { group: Some(&group), ..called("top") };
    assert_refused(parameters(Irap, "", expected, &moved), Fault::WrongShape, "elsewhere");
}

#[test]
fn a_format_is_told_from_its_content_or_named_as_unsupported() {
    let workbook = written(Xlsx, &array![[1.0]], &Labels::default());
    let long = |title| format!("{title}\n{}", "1\n".repeat(Format::START_BYTES)).into_bytes();
    let files: [(&str, &[u8], Format); _] = [
        ("perm.prop", b"PERMX\n 11 12 13 14 /\n", Grdecl),
        ("perm.txt", b"-- exported\nPERMX 4*1/", Grdecl),
        ("perm.txt", b"PERMX\n1\n2\n", Csv),
        ("rates", b"Rates\nkey,value in Sm3 / d\n", Csv),
        ("perm", &long("PERMX"), Grdecl),
        ("perm.txt", &long("PERMX"), Csv),
        ("perm", &long("Prior"), Csv),
        ("parameters.txt", b"A 1\nB 2\n", Csv),
        ("rates", b"date,a\n1/2/2020,3\n", Csv),
        ("top.txt", IRAP.as_bytes(), Irap),
        ("poro", ROFF.as_bytes(), Roff),
        ("PERMX.grdecl", &super::eclipse::egrid(0.0, 0.0, &[]), Eclipse),
        ("case", b" 'RESTART '           9 'CHAR'\n", Eclipse),
        ("design", &workbook, Xlsx),
    ];
    for (name, start, format) in files {
        assert_eq!(Format::detect(Some(name.as_ref()), start), Ok(format), "{name}");
    }
    assert_refused(
        Format::detect(Some("a.xls".as_ref()), b""),
        Fault::Malformed,
        "save it as xlsx",
    );
    assert_refused(super::array(Csv, "", b"PAR1\x15\0"), Fault::Malformed, "Parquet");
    assert_refused(super::array(Npy, "", workbook), Fault::Malformed, "spreadsheetml");
}

fn fields() -> impl Strategy<Value = (Group, Array2<f32>)> {
    (1..5_usize, 1..4_usize, 1..3_usize).prop_flat_map(|(nx, ny, nz)| {
        prop::collection::vec(-900.0..9e5_f32, nx * ny * nz).prop_map(move |values| {
            let group = Group::on_grid("poro", Grid::new(&[nx, ny, nz]).unwrap());
            (group, Array2::from_shape_vec((values.len(), 1), values).unwrap())
        })
    })
}

proptest! {
    #![proptest_config(Config { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_field_comes_back_and_no_part_of_its_file_is_taken_for_it((group, values) in fields(), end: prop::sample::Index) {
        let flat = group.grid().unwrap().shape()[2] == 1;
        for format in [Eclipse, Roff, Xlsx].into_iter().chain(flat.then_some(Irap)) {
            let file = written(format, &values, &Labels { name: "poro", group: Some(&group), ..Labels::default() });
            let read = parameters(format, "", called("poro"), &file).unwrap();
            prop_assert_eq!(&read.0.clone().into_f64().mapv(|x| x as f32), &values);
            if matches!(format, Eclipse | Roff) {
                prop_assert_eq!(&rewritten(format, &read), &file);
                prop_assert!(parameters(format, "", called("poro"), &file[..end.index(file.len() - 7)]).is_err());
            }
        }
    }

    #[test]
    fn no_damage_makes_a_reader_panic(sample in 0..4_usize, damage: [(prop::sample::Index, u8); 2]) {
        let mut file = [ROFF.into(), IRAP.into(), super::eclipse::summary(), super::eclipse::egrid(0.5, 1.0, &[])][sample].clone();
        damage.iter().for_each(|(at, byte)| *at.get_mut(&mut file) = *byte);
        super::properties::read_as_everything(&file);
    }
}

#[test]
fn large_values_of_a_surface_are_kept_in_binary_and_refused_in_text() {
    use crate::Format::Irap;
    let record = |words: &[[u8; 4]]| {
        let length = (4 * words.len() as u32).to_be_bytes();
        [&length, words.as_flattened(), &length].concat()
    };
    let (int, real) = (i32::to_be_bytes, f32::to_be_bytes);
    let binary = [
        record(&[&[-996, 2].map(int)[..], &[0., 1., 0., 1., 1., 1.].map(real)].concat()),
        record(&[int(2), real(0.), real(0.), real(0.)]),
        record(&[int(0); 7]),
        record(&[1.2e7, 1e30, 9_999_900., 5.].map(real)),
    ];
    let read = |file: &[u8]| super::array(Irap, "", file).map(|values| values.column(0).to_vec());
    super::assert_same(read(&binary.concat()).unwrap(), [1.2e7, f64::NAN, f64::NAN, 5.0]);
    let text = |nodes| format!("-996 2 1 1\n0 1 0 1\n2 0 0 0\n0 0 0 0 0 0 0\n{nodes}\n");
    let marked = read(text("1 9999999 9999999 2").as_bytes());
    super::assert_same(marked.unwrap(), [1.0, f64::NAN, f64::NAN, 2.0]);
    super::assert_refused(read(text("1 1.2e7 1.3e7 2").as_bytes()), Fault::Ambiguous, "binary");

    let (_, layout) = super::parameters(Irap, "", Default::default(), text("1 2 3 4")).unwrap();
    let labels = crate::Labels { form: Some(&layout.form), ..Default::default() };
    let values = ndarray::array![[1.0], [2.0], [3.0], [1.2e7]];
    let outcome = crate::write_array(Irap, &values, &labels, &mut Vec::new());
    super::assert_refused(outcome, Fault::InvalidValue, "undefined");
}
