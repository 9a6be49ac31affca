use ndarray::Array2;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::{array, assert_same, with, written};
use crate::{Format, Labels, Triplets, read_fitted, write_sparse};
use assimilo_model::{Group, ObservationSet};

fn arrays() -> impl Strategy<Value = Array2<f64>> {
    use prop::num::f64::{NEGATIVE, NORMAL, POSITIVE, SUBNORMAL, ZERO};
    let short = (-9999..9999).prop_map(|n| f64::from(n) / 1000.0);
    let value = prop_oneof![POSITIVE | NEGATIVE | NORMAL | SUBNORMAL | ZERO, short, Just(f64::NAN)];
    (1..6_usize, 1..5_usize).prop_flat_map(move |shape| {
        prop::collection::vec(value.clone(), shape.0 * shape.1)
            .prop_map(move |values| Array2::from_shape_vec(shape, values).unwrap())
    })
}

/// Every reader, on one file. Each may refuse it; none may panic.
pub fn read_as_everything(file: &[u8]) {
    let group = Group::new("g", 3).unwrap();
    let set =
        ObservationSet::keyed("s", vec!["a@1".into(), "b".into()], vec![1.0; 2], vec![1.0; 2]);
    let set = set.unwrap();
    for format in Format::ALL {
        with(format, "relative_error=0.1&correlation_range=2", |reader| {
            drop((reader.array(file, "a"), reader.mask(file), reader.labels(file)));
            drop((reader.sparse(file, &|_, _| Ok(())), reader.graph(file, &group)));
            drop((
                reader.observations(file, "s"),
                reader.responses(file, &set),
                read_fitted(std::io::Cursor::new(file.to_vec())),
            ));
            drop((
                reader.grid(file, "g"),
                reader.forecasts(file, None),
                reader.locate(file, set.clone()),
            ));
            drop(reader.parameters(file, Default::default(), &|_, _| Ok(()), &mut Vec::new()));
            Ok(())
        })
        .unwrap();
    }
}

const PIECES: [&str; 36] = [
    "\n", "\n", "\n", ",", ",", ",", ";", "\t", " ", "\"", "'", "1", "0", "2.5", "-", "1e9", "a",
    "b", "@", "key", "time", "date", "value", "std", "member", "x", "%", "#", "/", "*", "PERMX",
    "1.2.2020", "12:00", "é", "[", "]",
];

const OTHER_PIECES: [&str; 24] = [
    "\n",
    ",",
    ",",
    " ",
    ";",
    "=",
    "{",
    "}",
    "--",
    "\"",
    "1",
    "0",
    "-",
    "<",
    "é",
    "base",
    "m3/d",
    "KEY=a;",
    "VALUE=1;",
    "ERROR=1;",
    "DAYS=",
    "INDEX_LIST=",
    "LOCALIZATION",
    "2020-01-01",
];

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn an_array_comes_back_bit_for_bit(values in arrays(), named: bool) {
        let ids: Vec<_> = (0..values.ncols() as u32).map(|id| 3 * id).collect();
        let labels = Labels { members: named.then_some(&ids), ..Default::default() };
        for format in [Format::Npy, Format::Json, Format::Csv, Format::Tsv] {
            assert_same(array(format, "", written(format, &values, &labels)).unwrap(), &values);
        }
        let member = values.column(0).to_owned().insert_axis(ndarray::Axis(1));
        let back = array(Format::Grdecl, "", written(Format::Grdecl, &member, &labels));
        assert_same(back.unwrap().as_slice(), member.as_slice());
    }

    #[test]
    fn a_sparse_matrix_comes_back(entries in prop::collection::vec((0..4_usize, 0..6_usize, -9.0..9.0), 0..12)) {
        let (mut triplets, mut dense) = (Triplets { shape: [4, 6], ..Default::default() }, Array2::<f64>::zeros((4, 6)));
        for (row, column, value) in entries {
            triplets.push(row, column, value);
            dense[[row, column]] += value;
        }
        let matrix = triplets.into_sparse(Default::default()).unwrap();
        prop_assert!((matrix.to_dense() - dense).iter().all(|gap: &f64| gap.abs() < 1e-13));
        for format in [Format::Npz, Format::Json] {
            let mut file = Vec::new();
            write_sparse(format, &matrix, &mut file).unwrap();
            prop_assert_eq!(&with(format, "", |reader| reader.sparse(&file[..], &|_, _| Ok(()))).unwrap(), &matrix);
        }
    }

    #[test]
    fn no_text_makes_a_reader_panic(header in 0..3_usize, pieces in prop::collection::vec(prop::sample::select(&PIECES[..]), 0..30)) {
        let header = ["", "key,time,value,std\n", "date,a,b\n"][header];
        read_as_everything([header, &pieces.concat()].concat().as_bytes());
    }

    #[test]
    fn no_text_makes_a_reader_of_other_forms_panic(header in 0..4_usize, pieces in prop::collection::vec(prop::sample::select(&OTHER_PIECES[..]), 0..30)) {
        let header = ["SUMMARY_OBSERVATION A {", "GENERAL_OBSERVATION {DATA=a;", "well,date,WOPR,md\n", "REAL,a,b\n"][header];
        read_as_everything([header, &pieces.concat()].concat().as_bytes());
    }

    #[test]
    fn no_damage_makes_a_reader_panic(values in arrays(), sparse: bool, damage: [(prop::sample::Index, u8); 2]) {
        let mut file = written(Format::Npy, &values, &Labels::default());
        if sparse {
            file.clear();
            write_sparse(Format::Npz, &sprs::CsMat::eye(3), &mut file).unwrap();
        }
        damage.iter().for_each(|(at, byte)| *at.get_mut(&mut file) = *byte);
        read_as_everything(&file);
    }
}
