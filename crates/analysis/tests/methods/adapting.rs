//! Errors and priors that answer to the data.

use ndarray::{Array2, Axis, s};
use serde_json::json;
use support::{dense, normals, rng};

use crate::matching::{Forward, list, smooth, twin, unit_rows};
use crate::study::{Study, field, observed};

#[test]
fn data_in_conflict_leave_plausible_members_and_a_warning() {
    let mix = Array2::from_shape_fn((2, 256), |(row, cell)| {
        0.1 * f64::from((100 + row..110 + row).contains(&cell))
    });
    let furthest = |adapt: bool| {
        let mut study = Study::new(
            vec![(field("x", &[16, 16]), smooth(16, 1, 100))],
            observed(&[-1.0, 1.0], 0.05),
        );
        let record = study.iterate(1..=4, &|x| mix.dot(&x[0]), json!({ "adapt": adapt }));
        assert_eq!(record.warnings.iter().any(|text| text.contains("were widened")), adapt);
        study.members[0].fold(0.0, |most, x| x.abs().max(most))
    };
    assert!(furthest(true) < 5.0 && furthest(false) > 6.0);
}

/// Thirty scalars, of which the data read the first twenty. The truth is `wider` than the prior.
fn scalars(wider: f64, forward: Forward) -> Study {
    let mut draws = normals(&mut rng(2), 30, 151);
    draws.column_mut(0).mapv_inplace(|x| wider * x);
    twin(list(30), &draws, forward, |_| 0.1)
}

#[test]
fn a_prior_that_is_too_narrow_is_widened_where_the_data_say_nothing_too() {
    let mix = unit_rows(40, 20);
    let forward: Forward = &|x| mix.dot(&x[0].slice(s![..20, ..]));
    let [adapted, stated] = [true, false].map(|adapt| {
        let mut study = scalars(2.5, forward);
        let record = study.iterate(1..=3, forward, json!({ "adapt": adapt }));
        (study.members.remove(0), record.methods[0].details["prior_width"].as_f64().unwrap())
    });
    assert!(adapted.1 > 1.4 && stated.1 == 1.0, "{} and {}", adapted.1, stated.1);
    // The members are those of a match that was given the wider prior.
    let mut told = scalars(2.5, forward);
    told.members[0] = widened(&told.members[0], adapted.1);
    told.iterate(1..=3, forward, json!({"adapt": false}));
    dense::assert_close(&adapted.0, &told.members[0], 1e-3);
}

fn widened(members: &Array2<f64>, factor: f64) -> Array2<f64> {
    let mean = members.mean_axis(Axis(1)).unwrap().insert_axis(Axis(1));
    (members - &mean) * factor + mean
}

#[test]
fn a_model_that_is_right_is_left_as_it_is() {
    let mix = unit_rows(40, 20);
    let forward: Forward = &|x| mix.dot(&x[0].slice(s![..20, ..]));
    let [adapted, stated] = [true, false].map(|adapt| {
        let mut study = scalars(1.0, forward);
        study.iterate(1..=3, forward, json!({ "adapt": adapt }));
        study.members.remove(0)
    });
    dense::assert_close(&adapted, &stated, 1e-9);
}
