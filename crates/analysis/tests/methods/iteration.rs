use assimilo_analysis::DropReason;
use assimilo_model::{Fault, Group, Relation};
use ndarray::{Array2, Axis, array, s};
use serde_json::json;
use support::fields::{GaussianField, exponential, matern32};
use support::{dense, normals, rng};

use crate::case::{Case, ar1_precision};
use crate::study::{Members, Study, field, observed};

fn linear(case: &Case) -> Study {
    let study = Study::new(vec![(case.group.clone(), case.prior.clone())], case.set());
    Study { perturbations: Some(case.perturbations.clone()), ..study }
}

const SIDE: usize = 12;
const LAYERS: usize = 4;

/// Each of nine wells reports five flows that grow with the permeability around it, layers side by side.
fn flows(members: &Members) -> Array2<f64> {
    Array2::from_shape_fn((45, members[0].ncols()), |(row, member)| {
        let (well, reach) = (row / 5, 0.5 + 0.4 * (row % 5) as f64);
        let layer = |k: usize| {
            let weight = |cell: usize| {
                let gap = |at: usize, well: usize| at as f64 - (2 + 4 * well) as f64;
                (-gap(cell % SIDE, well % 3).hypot(gap(cell / SIDE, well / 3)) / reach).exp()
            };
            let term = |cell| weight(cell) * members[0][[cell + k * SIDE * SIDE, member]];
            (0..SIDE * SIDE).map(term).sum::<f64>() / (0..SIDE * SIDE).map(weight).sum::<f64>()
        };
        (0..LAYERS).map(|k| layer(k).exp()).sum()
    })
}

/// With a truth from the prior, and errors of 3%.
fn wells(members: usize, shape: impl Fn(f64) -> f64) -> Study {
    let prior = GaussianField::new(&[SIDE, SIDE, LAYERS], matern32(&[8.0, 6.0, 2.0], 0.4));
    let draws = prior.sample(&mut rng(3), members + 1).mapv(shape);
    let clean = flows(&vec![draws.slice(s![.., ..1]).to_owned()]).column(0).to_owned();
    let values = &clean * (1.0 + 0.03 * &normals(&mut rng(4), 45, 1).column(0));
    let set = assimilo_model::ObservationSet::new("data", values.to_vec(), (clean * 0.03).to_vec());
    let members = draws.slice(s![.., 1..]).to_owned();
    Study::new(vec![(field("x", &[SIDE, SIDE, LAYERS]), members)], set.unwrap())
}

#[test]
fn with_precision_and_operator_known_the_first_round_is_the_kalman_update_and_the_rest_stay() {
    let mut case = Case::line(40, 8, 30).known().correlated();
    case.group = case.group.with_precision(ar1_precision(40, 0.8)).unwrap();
    let (mut study, forward) = (linear(&case), |x: &Members| case.h.dot(&x[0]));
    let record = study.iterate(1..=1, &forward, json!({}));
    dense::assert_close(&study.members[0], &case.exact(), 1e-10);
    assert!(!record.iteration.unwrap().another_round_pays);
    study.iterate(2..=5, &forward, json!({}));
    dense::assert_close(&study.members[0], &case.exact(), 1e-5);
}

#[test]
fn a_linear_problem_settles_where_one_update_does() {
    let prior = GaussianField::new(&[20, 20], exponential(&[9.0, 5.0], 0.5));
    let sigma = Array2::from_shape_fn((400, 400), |(i, j)| f64::from(i == j));
    let sigma: Vec<f64> =
        sigma.rows().into_iter().flat_map(|unit| prior.covariance_times(unit)).collect();
    let sigma = Array2::from_shape_vec((400, 400), sigma).unwrap();
    let h = Array2::from_shape_fn((16, 400), |(row, cell)| {
        let near = |at: usize, place: usize| at.abs_diff(2 + 5 * place) <= 2;
        f64::from(near(cell % 20, row % 4) && near(cell / 20, row / 4)) / 25.0
    });
    let case = Case::with_operator(field("x", &[20, 20]), sigma, h, 100);
    for method in [json!({"name": "enif"}), json!({"name": "enkf"})] {
        let (mut study, once) = (linear(&case), case.update(method.clone()));
        study.iterate(1..=8, &|x| case.h.dot(&x[0]), json!({ "method": method }));
        let error = |members| dense::update_error(members, &case.exact(), &case.prior);
        let (errors, spread) = ([error(&study.members[0]), error(&once)], dense::spread(&once));
        assert!(errors[0] < errors[1] + 0.03, "{method}: {errors:?}");
        assert!((dense::spread(&study.members[0]) / spread - 1.0).abs() < 0.03, "{method}");
    }
    // A tapered gain does not find that point, but it must come to rest with its spread.
    let (mut study, forward) = (linear(&case), |x: &Members| case.h.dot(&x[0]));
    let settings = json!({"method": {"name": "enkf", "localization": {"kind": "adaptive"}}});
    study.iterate(1..=7, &forward, settings.clone());
    let rested = study.members[0].clone();
    assert!(!study.iterate(8..=9, &forward, settings).iteration.unwrap().another_round_pays);
    assert!(dense::update_error(&study.members[0], &rested, &case.prior) < 0.01);
    assert!((dense::spread(&rested) / dense::spread(&case.exact()) - 1.0).abs() < 0.1);
}

#[test]
fn what_no_group_explains_is_not_fitted_away() {
    let mut case = Case::line(12, 4, 2000).known();
    case.group = case.group.with_precision(ar1_precision(12, 0.8)).unwrap();
    let outside = normals(&mut rng(8), 4, 2000);
    let mut study = linear(&case);
    study.iterate(1..=5, &|x| case.h.dot(&x[0]) + &outside, json!({}));
    let gain = dense::kalman_gain(&case.sigma, &case.h, &(case.r() + Array2::<f64>::eye(4)));
    let exact = &case.prior + &gain.dot(&(case.innovations() - &outside));
    assert!(dense::update_error(&study.members[0], &exact, &case.prior) < 0.05);
}

#[test]
fn curved_responses_are_matched_through_crashes_and_gaps() {
    let mut study = wells(80, |z| z);
    let (before, spread) = (study.misfit(&flows(&study.members)), dense::spread(&study.members[0]));
    assert!(study.iterate(1..=1, &flows, json!({})).iteration.unwrap().another_round_pays);
    let mut responses = flows(&study.members);
    responses.column_mut(7).fill(f64::NAN);
    (responses[[3, 20]], responses[[30, 21]]) = (f64::NAN, 1e30);
    let record = study.update(&responses, json!({"iteration": 2}));
    assert_eq!((record.dropped_members[0].id, record.observations_used), (7, 43));
    let record = study.iterate(3..=4, &flows, json!({}));
    assert_eq!((record.members.len(), record.observations_used), (79, 45));
    let (after, misfits) =
        (study.misfit(&flows(&study.members)), record.iteration.unwrap().misfits);
    assert!(before > 100.0 && after < 1.8, "{before} to {after}");
    assert!(misfits.is_sorted_by(|a, b| a > b), "{misfits:?}");
    assert!(dense::spread(&study.members[0]) > 0.8 * spread);
}

#[test]
fn a_round_that_went_wrong_is_taken_back() {
    for method in ["enif", "enkf"] {
        let (mut study, settings) = (wells(80, |z| z), json!({"method": {"name": method}}));
        study.iterate(1..=2, &flows, settings.clone());
        let reached = study.misfit(&flows(&study.members));
        study.members[0] += &(normals(&mut rng(1), 1, 80).abs() + 0.5);
        let record = study.iterate(3..=3, &flows, settings.clone());
        assert!(record.iteration.unwrap().members_recovered > 75 && !record.warnings.is_empty());
        study.iterate(4..=6, &flows, settings);
        let after = study.misfit(&flows(&study.members));
        assert!(after < reached, "{method}: {reached} to {after}");
    }
}

#[test]
fn a_tiny_change_of_the_responses_makes_a_tiny_change_of_the_members() {
    let (mut study, mut other) = (wells(60, |z| z), wells(60, |z| z));
    let (prior, jitter) = (study.members[0].clone(), 1.0 + 1e-5 * normals(&mut rng(9), 45, 60));
    study.iterate(1..=3, &flows, json!({}));
    other.iterate(1..=3, &|x| flows(x) * &jitter, json!({}));
    let change = dense::update_error(&other.members[0], &study.members[0], &prior);
    assert!(change < 1e-3, "{change}");
}

#[test]
fn outliers_are_judged_against_the_first_prior() {
    let mut study = wells(60, |z| z);
    let mut values = study.set.values().to_vec();
    // The first cannot be fitted together with its neighbours, and the last is absurd.
    (values[0], values[44]) = (1.5 * values[0], 1e3);
    study.set =
        assimilo_model::ObservationSet::new("data", values, study.set.std().to_vec()).unwrap();
    let mut dropped = |rounds| {
        let record = study.iterate(rounds, &flows, json!({"screening": true}));
        Vec::from_iter(record.dropped_observations.iter().map(|d| (d.row, d.reason)))
    };
    let at_first = dropped(1..=1);
    assert!(at_first.contains(&(44, DropReason::Outlier)) && at_first.iter().all(|d| d.0 != 0));
    assert_eq!(dropped(2..=4), at_first);
}

#[test]
fn histograms_are_kept_unless_that_is_declined() {
    let codes = |z: f64| if z > 0.2 { 2.0 } else { 0.0 };
    let mut study = wells(60, codes);
    let before = study.misfit(&flows(&study.members));
    let record = study.iterate(1..=4, &flows, json!({}));
    assert!(record.warnings[0].contains("histogram is kept"), "{:?}", record.warnings);
    assert!(study.members[0].iter().all(|&x| x == 0.0 || x == 2.0));
    let after = study.misfit(&flows(&study.members));
    assert!(after < 0.1 * before, "{before} to {after}");

    let mut study = wells(60, codes);
    let record = study.iterate(1..=1, &flows, json!({"groups": {"x": {"keep_histogram": false}}}));
    assert!(record.warnings.is_empty() && study.members[0].iter().any(|x| x.fract() != 0.0));
}

#[test]
fn a_log_normal_field_is_updated_as_its_logarithm() {
    let (mut plain, mut sent) = (wells(60, |z| z), wells(60, |z| z));
    let prior = plain.members[0].clone();
    sent.members[0].mapv_inplace(f64::exp);
    let of_logarithm = |x: &Members| flows(&vec![x[0].ln()]);
    let warnings = sent.clone().update(&of_logarithm(&sent.members), json!({})).warnings;
    assert!(warnings[0].contains("the transform log"), "{warnings:?}");
    plain.iterate(1..=2, &flows, json!({}));
    sent.iterate(1..=2, &of_logarithm, json!({}));
    assert!(dense::update_error(&sent.members[0].ln(), &plain.members[0], &prior) < 1e-3);
}

#[test]
fn bounds_hold_in_every_round() {
    let mut study = wells(60, |z| z.clamp(-2.5, 2.5));
    let settings = json!({"groups": {"x": {"bounds": {"min": -2.5, "max": 2.5}}}});
    assert!(study.iterate(1..=4, &flows, settings).groups[0].clipped > 0);
    assert!(study.members[0].iter().all(|x| x.abs() <= 2.5));
    let misfit = study.misfit(&flows(&study.members));
    assert!(misfit < 2.5, "{misfit}");
}

#[test]
fn an_inequality_moves_only_the_members_that_break_it() {
    let prior = normals(&mut rng(2), 2, 200);
    let set = observed(&[0.5, -9.0], 0.01)
        .with_relations(vec![Relation::AtMost, Relation::AtLeast])
        .unwrap();
    let start = Study::new(vec![(Group::new("x", 2).unwrap(), prior.clone())], set);
    for method in ["enif", "enkf"] {
        let (mut once, mut iterated, settings) =
            (start.clone(), start.clone(), json!({"method": {"name": method}}));
        assert_eq!(
            once.update(&prior, settings.clone()).dropped_observations[0].reason,
            DropReason::Satisfied
        );
        iterated.iterate(1..=1, &|x| x[0].clone(), settings);
        let expected = prior.select(Axis(0), &[0]).mapv(|x| x.min(0.5));
        for members in [&once.members[0], &iterated.members[0]] {
            dense::assert_close(&members.select(Axis(0), &[0]), &expected, 0.05);
        }
    }
    let mut satisfied = start.clone();
    satisfied.update(&(&prior * 0.1), json!({}));
    assert_eq!(satisfied.members[0], prior);
    let refusal = start.clone().try_update(&prior, json!({"method": {"name": "transport_map"}}));
    assert!(refusal.unwrap_err().detail.contains("no inequalities"));
}

#[test]
fn what_cannot_follow_is_refused() {
    let case = Case::line(12, 4, 20);
    let fault = |study: &Study, settings| {
        study.clone().try_update(&case.responses, settings).unwrap_err().fault
    };
    let mut study = linear(&case);
    assert_eq!(fault(&study, json!({"iteration": 0})), Fault::InvalidOption);
    assert_eq!(fault(&study, json!({"iteration": 1, "mda": {"step": 1}})), Fault::InvalidOption);
    assert_eq!(
        fault(&study, json!({"iteration": 1, "method": {"name": "model_based"}})),
        Fault::InvalidOption
    );
    assert_eq!(fault(&study, json!({"iteration": 2})), Fault::MdaConflict);
    study.update(&case.responses, json!({"iteration": 1}));
    assert_eq!(fault(&study, json!({"iteration": 3})), Fault::MdaConflict);
    assert_eq!(
        fault(&study, json!({"iteration": 2, "method": {"name": "enkf"}})),
        Fault::MdaConflict
    );
    assert_eq!(
        fault(&study, json!({"iteration": 2, "groups": {"x": {"transform": "normal_score"}}})),
        Fault::MdaConflict
    );
    study.set = observed(&[0.0; 3], 1.0);
    let refusal =
        study.try_update(&case.responses.slice(s![..3, ..]).to_owned(), json!({"iteration": 2}));
    assert_eq!(refusal.unwrap_err().fault, Fault::MdaConflict);
}

#[test]
fn a_conditioned_forecast_has_the_analytic_posterior() {
    let x = normals(&mut rng(6), 2, 3000);
    let (set, mut responses) = (observed(&[1.0], 0.5), x.select(Axis(0), &[0]));
    responses[[0, 5]] = f64::NAN;
    let problem = assimilo_analysis::Problem::new().observed(&set, responses.view());
    let forecast = array![[2.0, 1.0]].dot(&x);
    let conditioned = assimilo_analysis::condition_forecasts(&problem, forecast.view(), 0).unwrap();
    assert!(conditioned[[0, 5]].is_nan());
    let rest = conditioned.slice(s![0, 6..]);
    // The first term has the posterior N(0.8, 0.2).
    assert!((rest.mean().unwrap() - 1.6).abs() < 0.08 && (rest.var(1.0) - 1.8).abs() < 0.15);
}

#[test]
fn conditioning_on_unrelated_data_keeps_the_spread() {
    let (responses, forecast) = (normals(&mut rng(6), 200, 50), normals(&mut rng(7), 20, 50));
    let set = observed(&[0.0; 200], 0.1);
    let problem = assimilo_analysis::Problem::new().observed(&set, responses.view());
    let conditioned = assimilo_analysis::condition_forecasts(&problem, forecast.view(), 0).unwrap();
    assert!((dense::spread(&conditioned) / dense::spread(&forecast) - 1.0).abs() < 0.1);
}

#[test]
fn a_datum_in_a_long_tail_is_no_outlier() {
    let x = normals(&mut rng(1), 1, 100);
    let responses = ndarray::concatenate![Axis(0), x.exp(), x];
    let furthest = responses.row(0).fold(0.0, |most: f64, &y| most.max(y));
    let study =
        Study::new(vec![(Group::new("x", 1).unwrap(), x)], observed(&[1.2 * furthest, 0.0], 0.1));
    let used = |settings| study.clone().update(&responses, settings).observations_used;
    assert_eq!(
        [used(json!({"screening": true})), used(json!({"screening": true, "iteration": 1}))],
        [1, 2]
    );
}
