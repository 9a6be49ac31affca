//! Inputs that are easy to get wrong without a word, each with its right value.

use assimilo_model::{Group, ObservationSet};
use ndarray::{Array2, Axis, s};
use serde_json::json;
use support::fields::{GaussianField, exponential};
use support::{dense, normals, rng};

use crate::case::Case;
use crate::study::{Members, Study, field, observed};

fn scalars(name: &str, members: Array2<f64>) -> (Group, Array2<f64>) {
    (Group::new(name, members.nrows()).unwrap(), members)
}

#[test]
fn a_run_that_is_far_from_all_others_is_named_and_left_out() {
    let mut case = Case::line(60, 10, 100);
    case.responses += 50.0;
    case.values += 50.0;
    let settings = json!({"method": {"name": "enif"}});
    let mut crashed = case.clone();
    crashed.responses.column_mut(17).fill(f64::NAN);
    for wrong in [|_| -999.0, |_| 0.0, |y| y + 10.0] as [fn(f64) -> f64; 3] {
        let mut case = case.clone();
        case.responses.column_mut(17).mapv_inplace(wrong);
        let (members, record) = case.run(settings.clone());
        assert_eq!(Vec::from_iter(record.dropped_members.iter().map(|member| member.id)), [17]);
        assert_eq!(members, crashed.run(settings.clone()).0);
    }
}

#[test]
fn skewed_responses_and_wet_members_are_no_failures() {
    for seed in 0..20 {
        let x = normals(&mut rng(seed), 1, 100);
        let growth = Array2::from_shape_fn((8, 1), |(row, _)| 1.0 + row as f64);
        let (wet, skewed) =
            (x.mapv(|x| 1e5 * (x - 0.5).max(0.0)) * &growth, (1.5 * &x).exp() * &growth);
        for (responses, value) in [(wet, 0.0), (skewed, 1.0)] {
            let mut study = Study::new(vec![scalars("x", x.clone())], observed(&[value; 8], 0.1));
            let record = study.update(&responses, json!({"method": {"name": "enkf"}}));
            assert_eq!((record.members.len(), record.observations_used), (100, 8), "{seed}");
        }
    }
}

#[test]
fn an_operator_that_explains_nothing_draws_a_warning() {
    let mut case = Case::line(60, 10, 100);
    case.responses = normals(&mut rng(77), 10, 100);
    let warnings = case.run(json!({"method": {"name": "enif"}})).1.warnings;
    assert!(warnings[0].contains("members' order"), "{warnings:?}");
}

#[test]
fn groups_with_different_methods_share_one_update() {
    let draws = normals(&mut rng(1), 2, 1000);
    let parts = ["a", "b"]
        .into_iter()
        .zip(0..)
        .map(|(name, row)| scalars(name, draws.select(Axis(0), &[row])));
    let (start, sum) =
        (Study::new(parts.collect(), observed(&[1.0], 0.5)), |x: &Members| &x[0] + &x[1]);
    let others = [
        json!({"name": "transport_map"}),
        json!({"name": "model_based"}),
        json!({"name": "enkf", "update": "square_root"}),
        json!({"name": "enkf"}),
        json!({"name": "enif", "solver": "iterative"}),
    ];
    for other in others {
        let settings = json!({"groups": {"b": {"method": other}}});
        let (mut once, mut by_steps) = (start.clone(), start.clone());
        once.update(&sum(&start.members), settings.clone());
        let mut studies = vec![once];
        if other == json!({"name": "enkf"}) || other["name"] == "enif" {
            by_steps.mda(&sum, settings);
            studies.push(by_steps);
        } else {
            let settings = json!({"groups": settings["groups"], "mda": {"step": 1}});
            let refusal = by_steps.try_update(&sum(&start.members), settings).unwrap_err();
            assert!(refusal.detail.contains("under MDA"));
        }
        for study in studies {
            // The posterior of the sum is N(8/9, 2/9), and each part keeps a variance of 5/9.
            let (total, part) = (sum(&study.members), study.members[0].var(1.0));
            assert!((total.var(1.0) * 4.5 - 1.0).abs() < 0.15, "{other}: {}", total.var(1.0));
            assert!(
                (total.mean().unwrap() - 8.0 / 9.0).abs() < 0.06 && (part * 1.8 - 1.0).abs() < 0.2,
                "{other}: {part}"
            );
        }
    }
    let neither_perturbs = json!({"method": {"name": "model_based"}, "groups": {"b": {"method": {"name": "transport_map"}}}});
    let refusal = start.clone().try_update(&sum(&start.members), neither_perturbs).unwrap_err();
    assert!(refusal.detail.contains("cannot share one update"));
}

#[test]
fn enif_on_a_field_and_enkf_on_scalars_match_the_data_together() {
    let (case, shifts) = (Case::line(100, 25, 100), normals(&mut rng(2), 5, 100));
    let effects = normals(&mut rng(3), 25, 5);
    let forward = |x: &Members| case.h.dot(&x[0]) + effects.dot(&x[1]);
    let mut study = Study::new(
        vec![(case.group.clone(), case.prior.clone()), scalars("shifts", shifts)],
        case.set(),
    );
    study.update(
        &forward(&study.members),
        json!({"groups": {"shifts": {"method": {"name": "enkf"}}}}),
    );
    let misfit = study.misfit(&forward(&study.members));
    assert!(misfit < 1.4, "{misfit}");
}

#[test]
fn auto_scale_keeps_its_first_factors_through_a_schedule() {
    // Twenty reports that share a large part, which the first step removes.
    let x = normals(&mut rng(1), 21, 2000);
    let forward = |x: &Members| &x[0].slice(s![1.., ..]) * 0.15 + x[0].slice(s![..1, ..]);
    let settings = json!({"method": {"name": "enkf"}, "auto_scale": true});
    let mut once = Study::new(vec![scalars("x", x)], observed(&[0.3; 20], 0.1));
    let mut by_steps = once.clone();
    once.update(&forward(&once.members), settings.clone());
    by_steps.mda(&forward, settings);
    let ratio = by_steps.members[0].row(0).var(1.0) / once.members[0].row(0).var(1.0);
    assert!((ratio - 1.0).abs() < 0.15, "{ratio}");
}

#[test]
fn under_mda_an_outlier_is_judged_by_the_inflated_error() {
    let x = normals(&mut rng(1), 2, 200);
    let study = Study::new(vec![scalars("x", x.clone())], observed(&[0.0, 8.0], 1.0));
    let used = |settings| study.clone().update(&x, settings).observations_used;
    assert_eq!(
        [used(json!({"screening": true})), used(json!({"screening": true, "mda": {"step": 1}}))],
        [1, 2]
    );
}

#[test]
fn a_mark_for_undefined_is_no_depth() {
    let mut case = Case::line(40, 5, 60);
    case.prior += 2000.0;
    for mark in [9999900.0, 1e30, -999.0] {
        let (mut marked, mut missing) = (case.clone(), case.clone());
        marked.prior.slice_mut(s![..3, 4..7]).fill(mark);
        missing.prior.slice_mut(s![..3, 4..7]).fill(f64::NAN);
        let ((members, record), expected) = (marked.run(json!({})), missing.run(json!({})).0);
        assert_eq!(members.slice(s![3.., ..]), expected.slice(s![3.., ..]));
        assert_eq!(members.slice(s![..3, ..]), marked.prior.slice(s![..3, ..]));
        assert!(record.warnings[0].contains("undefined"));
    }
}

#[test]
fn normal_scores_keep_to_the_sign_and_the_limits_of_the_prior() {
    let z = normals(&mut rng(1), 1, 100);
    let uniform = z.mapv(|z| 3.0 + 2.0 * assimilo_numeric::special::normal_cdf(z));
    for (prior, limits) in [(z.exp(), 0.0..f64::INFINITY), (uniform, 2.95..5.05)] {
        for datum in [-4.0, 4.0] {
            let mut study = Study::new(vec![scalars("x", prior.clone())], observed(&[datum], 0.5));
            study.update(&z, json!({"groups": {"x": {"transform": "normal_score"}}}));
            assert!(study.members[0].iter().all(|x| *x > limits.start && *x < limits.end));
            assert!((study.members[0].mean().unwrap() - prior.mean().unwrap()) * datum > 0.0);
        }
    }
}

#[test]
fn codes_stay_codes_in_a_discrete_group_and_draw_a_warning_otherwise() {
    let latent = GaussianField::new(&[30], exponential(&[12.0], 0.0)).sample(&mut rng(1), 100);
    let codes = latent.mapv(|z| 2.0 + z.round().clamp(-1.0, 1.0));
    let start = Study::new(vec![(field("facies", &[30]), codes.clone())], observed(&[3.0], 0.1));
    let responses = codes.select(Axis(0), &[15]);
    assert!(start.clone().update(&responses, json!({})).warnings[0].contains("integer codes"));
    let mut study = start.clone();
    let record = study.update(&responses, json!({"groups": {"facies": {"transform": "discrete"}}}));
    assert!(
        record.warnings.is_empty() && study.members[0].iter().all(|x| [1.0, 2.0, 3.0].contains(x))
    );
    assert!(study.members[0].row(15).mean().unwrap() > 2.95);
}

#[test]
fn observations_that_reach_no_cell_draw_a_warning() {
    let mut case = Case::line(30, 4, 30);
    let settings =
        json!({"method": {"name": "enkf", "localization": {"kind": "distance", "half_width": 5}}});
    assert!(case.run(settings.clone()).1.warnings.is_empty());
    case.locations = case.locations.map(|places| places + 456_000.0);
    assert!(
        case.run(settings).1.warnings[0].contains("4 observations, such as data[0], reach no cell")
    );
}

#[test]
fn water_cuts_that_are_mostly_zero_are_fitted_under_mda() {
    let draws =
        GaussianField::new(&[24, 24], exponential(&[10.0, 10.0], 0.0)).sample(&mut rng(2), 101);
    let h = Array2::from_shape_fn((16, 576), |(row, cell)| {
        let near = |at: usize, place: usize| at.abs_diff(3 + 6 * place) <= 1;
        f64::from(near(cell % 24, row % 4) && near(cell / 24, row / 4)) / 9.0
    });
    let cuts = |x: &Members| h.dot(&x[0]).mapv(|mean| (mean - 0.7).max(0.0).tanh());
    let values =
        cuts(&vec![draws.slice(s![.., ..1]).to_owned()]) + 0.05 * normals(&mut rng(3), 16, 1);
    let set = ObservationSet::new("cuts", values.column(0).to_vec(), vec![0.05; 16]).unwrap();
    let start = Study::new(vec![(field("x", &[24, 24]), draws.slice(s![.., 1..]).to_owned())], set);
    let misfits = ["enkf", "enif", "parametric", "model_based"].map(|name| {
        let mut study = start.clone();
        study.mda(&cuts, json!({"method": {"name": name}}));
        assert!(dense::spread(&study.members[0]) > 0.5);
        study.misfit(&cuts(&study.members))
    });
    assert!(start.misfit(&cuts(&start.members)) > 10.0);
    assert!(misfits.iter().all(|misfit| *misfit < 2.5), "{misfits:?}");
}
