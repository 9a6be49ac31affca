//! Forecasts beside an update, and by themselves.

use std::fs;

use assimilo::analysis::{self, Problem};
use assimilo::model::ObservationSet;
use assimilo::ndarray::Array2;

use super::study::*;

#[test]
fn forecasts_come_back_as_they_are_and_conditioned() {
    let study = Study::new();
    let future = |id| 3.0 * rates(id)[0];
    study.each("real-{member}/rates.csv", |id| {
        format!("{}2030-01-01,{}\n", rate_table(rates(id)), future(id))
    });
    fs::remove_file(study.path("real-7/rates.csv")).unwrap();
    let flags = format!("{RESPONSES} --forecasts oil=real-{{member}}/rates.csv");
    study.update(&format!(
        "{OBSERVED} {flags} --parameters prior.csv --option oil:after=2021-04-01 --iteration 1 --output o"
    ));

    let ran = |id, value| if id < 7 { value } else { f64::NAN };
    let raw = Array2::from_shape_fn((1, MEMBERS), |(_, id)| ran(id, future(id)));
    let responses = Array2::from_shape_fn((2, MEMBERS), |(row, id)| ran(id, rates(id)[row]));
    let set = ObservationSet::new("obs", vec![48.0, 47.0], vec![4.0; 2]).unwrap();
    let problem = Problem::new().observed(&set, responses.view());
    let ids: Vec<_> = (0..MEMBERS as u32).collect();
    let conditioned =
        analysis::condition_forecasts(&problem.member_ids(&ids), raw.view(), 1).unwrap();
    for (file, expected) in [("o/oil.raw.csv", &raw), ("o/oil.conditioned.csv", &conditioned)] {
        assert!(study.text(file).contains("WOPR:A1@2030-01-01"));
        assert_close(&study.numbers(file)[..7], &expected.row(0).to_vec()[..7]);
        assert!(study.numbers(file)[7].is_nan());
    }

    let mut sorted: Vec<_> = (0..7).map(future).collect();
    sorted.sort_by(f64::total_cmp);
    let percentiles = study.numbers("o/oil.percentiles.csv");
    let expected =
        [0.4 * sorted[0] + 0.6 * sorted[1], sorted[3], 0.6 * sorted[5] + 0.4 * sorted[6]];
    assert_close(&percentiles[..3], &expected);
    assert!(percentiles[5] - percentiles[3] < percentiles[2] - percentiles[0]);

    let said = study.update(&format!("{flags} --previous o --forecasts-only --output last"));
    let misfit = |id| ((rates(id)[0] - 48.0).powi(2) + (rates(id)[1] - 47.0).powi(2)) / 32.0;
    let mut misfits: Vec<_> = (0..7).map(misfit).collect();
    misfits.sort_by(f64::total_cmp);
    assert!(said.starts_with(&format!("7 members, misfit {:.2}\n", misfits[3])), "{said}");
    assert_close(&study.numbers("last/oil.raw.csv"), &raw.row(0).to_vec()[..7]);
    assert_eq!(fs::read_dir(study.path("last")).unwrap().count(), 3, "no members and no record");

    study.update(&format!(
        "{OBSERVED} {flags} --option oil:after=2021-04-01 --forecasts-only --output bare"
    ));
    assert_eq!(study.text("bare/oil.conditioned.csv"), study.text("o/oil.conditioned.csv"));
}
