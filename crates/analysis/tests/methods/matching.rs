//! Small history matches of kinds that a waterflood does not show.

use assimilo_model::{Group, ObservationSet, Relation};
use ndarray::{Array2, Axis, concatenate, s};
use serde_json::{Value, json};
use support::fields::{GaussianField, exponential};
use support::sweep::Case;
use support::{normals, rng};

use crate::study::{Members, Study, field, observed};

pub type Forward<'a> = &'a dyn Fn(&Members) -> Array2<f64>;

pub fn unit_rows(rows: usize, columns: usize) -> Array2<f64> {
    let matrix = normals(&mut rng(1), rows, columns);
    &matrix / &matrix.pow2().sum_axis(Axis(1)).sqrt().insert_axis(Axis(1))
}

pub fn uniform(rows: usize, columns: usize) -> Array2<f64> {
    normals(&mut rng(2), rows, columns).mapv(assimilo_numeric::special::normal_cdf)
}

pub fn smooth(side: usize, seed: u64, members: usize) -> Array2<f64> {
    GaussianField::new(&[side, side], exponential(&[15.0, 15.0], 0.0))
        .sample(&mut rng(seed), members)
}

pub fn list(size: usize) -> Group {
    Group::new("x", size).unwrap()
}

/// The first of the `draws` is the truth. `error` gives a datum's standard deviation.
pub fn twin(
    group: Group,
    draws: &Array2<f64>,
    forward: Forward,
    error: impl Fn(f64) -> f64,
) -> Study {
    let clean = forward(&vec![draws.slice(s![.., ..1]).to_owned()]).column(0).to_owned();
    let std = clean.mapv(error);
    let values = &clean + &std * &normals(&mut rng(3), clean.len(), 1).column(0);
    let set = ObservationSet::new("data", values.to_vec(), std.to_vec()).unwrap();
    Study::new(vec![(group, draws.slice(s![.., 1..]).to_owned())], set)
}

/// The mean misfit after four rounds.
fn matched(study: &mut Study, forward: Forward, settings: Value) -> f64 {
    study.iterate(1..=4, forward, settings);
    study.misfit(&forward(&study.members))
}

#[test]
fn responses_over_orders_of_magnitude_are_matched() {
    let mix = unit_rows(30, 12);
    let forward: Forward = &|x| (mix.dot(&x[0]) * 2.0).exp();
    let mut study = twin(list(12), &normals(&mut rng(4), 12, 101), forward, |y| 0.1 * y);
    let misfit = matched(&mut study, forward, json!({}));
    assert!(misfit < 2.5, "{misfit}");
}

#[test]
fn other_parameters_make_up_for_those_on_their_bounds() {
    let (mix, mut draws) = (unit_rows(20, 30), uniform(30, 101));
    draws.slice_mut(s![..10, 0]).mapv_inplace(f64::round);
    let forward: Forward = &|x| mix.dot(&x[0]);
    let mut study = twin(list(30), &draws, forward, |_| 0.01);
    let misfit =
        matched(&mut study, forward, json!({"groups": {"x": {"bounds": {"min": 0, "max": 1}}}}));
    assert!(misfit < 2.0 && study.members[0].iter().all(|x| (0.0..=1.0).contains(x)), "{misfit}");
}

#[test]
fn log_uniform_multipliers_need_no_transform() {
    let (mix, draws) = (unit_rows(24, 8), uniform(8, 101).mapv(|share| 10_f64.powf(-3.0 * share)));
    let forward: Forward = &|x| mix.dot(&x[0].log10());
    let mut study = twin(list(8), &draws, forward, |_| 0.1);
    let misfit = matched(&mut study, forward, json!({}));
    assert!(misfit < 2.5 && study.members[0].iter().all(|&x| x > 0.0), "{misfit}");
}

#[test]
fn wells_that_must_stay_dry_do() {
    let forward: Forward = &|x| {
        let water = |(row, j): (usize, usize)| {
            x[0][[17 + 43 * (row % 6), j]] + 0.6 + 0.3 * (row / 6) as f64
        };
        Array2::from_shape_fn((24, 100), water).mapv(|water| (2.0 * water.max(0.0)).tanh())
    };
    let mut study =
        Study::new(vec![(field("x", &[16, 16]), smooth(16, 5, 100))], observed(&[0.0; 24], 0.02));
    study.iterate(1..=4, forward, json!({}));
    let misfits = (forward(&study.members) / 0.02).pow2().mean_axis(Axis(0)).unwrap();
    assert!(misfits.iter().filter(|&&misfit| misfit > 4.0).count() <= 2, "{misfits}");
}

#[test]
fn idle_scalars_make_no_cliff() {
    let (mix, draws) = (unit_rows(40, 20), normals(&mut rng(6), 1200, 101));
    let forward: Forward = &|x| mix.dot(&x[0].slice(s![..20, ..])).mapv(f64::sinh);
    for size in [1000, 1200] {
        let mut study = twin(list(size), &draws.slice(s![..size, ..]).to_owned(), forward, |_| 0.1);
        let misfit = matched(&mut study, forward, json!({}));
        assert!(misfit < 2.5, "{size}: {misfit}");
    }
}

#[test]
fn fields_in_a_bare_list_are_matched_by_the_members_own_covariance() {
    let fields = Vec::from_iter((0..8).map(|seed| smooth(28, seed, 51)));
    let draws = concatenate(Axis(0), &Vec::from_iter(fields.iter().map(|own| own.view()))).unwrap();
    let signs = normals(&mut rng(7), 12, 8);
    let mix = Array2::from_shape_fn((12, 8 * 784), |(row, at)| {
        let gap = |cell: usize, place: usize| cell.abs_diff(place % 28) as f64;
        signs[[row, at / 784]]
            * (-gap(at % 28, 11 * row).hypot(gap(at % 784 / 28, 5 * row)) / 10.0).exp()
            / 220.0
    });
    let forward: Forward = &|x| mix.dot(&x[0]);
    let mut study = twin(list(8 * 784), &draws, forward, |_| 0.03);
    let record = study.iterate(1..=4, forward, json!({}));
    let misfit = study.misfit(&forward(&study.members));
    assert!(misfit < 2.5, "{misfit}");
    assert_eq!(record.methods[0].details["covariance"], "members");
}

#[test]
fn a_slack_inequality_has_no_effect() {
    let prior = normals(&mut rng(8), 5, 100);
    let set = ObservationSet::new("data", vec![-1.5, 1.0], vec![0.1, 0.01]).unwrap();
    let set = set.with_relations(vec![Relation::Equal, Relation::AtMost]).unwrap();
    let (variance, mean) = (prior.row(0).var(1.0), prior.row(0).mean().unwrap());
    let exact = mean + variance / (variance + 0.01) * (-1.5 - mean);
    for settings in [json!({}), json!({"iteration": 1}), json!({"method": {"name": "enkf"}})] {
        let mut study = Study::new(vec![(list(5), prior.clone())], set.clone());
        study.update(&prior.select(Axis(0), &[0, 0]), settings.clone());
        let found = study.members[0].row(0);
        assert!((found.mean().unwrap() - exact).abs() < 0.04, "{settings}: {found}");
        assert!((found.std(1.0) - 0.1).abs() < 0.025, "{settings}: {found}");
    }
}

#[test]
fn the_default_holds_up_beside_enkf_on_some_problems_of_the_sweep() {
    for case in [0, 1, 3, 9, 11, 12, 13, 66, 1067, 1117].map(Case::new) {
        let misfits = case.misfits();
        assert!(misfits.hold(), "{case}: {}", misfits.default);
    }
}
