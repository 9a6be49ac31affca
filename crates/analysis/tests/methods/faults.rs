//! What real studies contain, in every method.

use std::sync::atomic::{AtomicUsize, Ordering};

use assimilo_analysis::{self as analysis, CellChange, DropReason, Monitor, Problem, RowSink};
use assimilo_model::{Array, Dtype, Fault, Group, Result};
use ndarray::{Array1, Array2, Axis, s};
use serde_json::{Value, json};
use support::dense;

use crate::case::Case;
use crate::priors::{exponential, plane};

fn methods() -> Vec<Value> {
    let names = ["enkf", "enif", "model_based", "parametric", "transport_map"];
    let distance = json!({"kind": "distance", "half_width": 8.0});
    let variants = [
        json!({"name": "enkf", "localization": {"kind": "adaptive", "threshold": 0.5}}),
        json!({"name": "enkf", "localization": distance}),
        json!({"name": "enkf", "localization": distance, "update": "square_root"}),
    ];
    names.map(|name| json!({ "name": name })).into_iter().chain(variants).collect()
}

fn study() -> Case {
    Case::line(40, 8, 30)
}

fn bits(values: ndarray::ArrayView2<f64>) -> Array2<u64> {
    values.mapv(f64::to_bits)
}

fn without(count: usize, left_out: &[usize]) -> Vec<usize> {
    (0..count).filter(|at| !left_out.contains(at)).collect()
}

#[test]
fn constant_and_missing_cells_come_back_as_they_were_and_touch_nothing() {
    let mut case = study();
    case.prior.row_mut(4).fill(0.1 + 0.2);
    case.prior.row_mut(10).fill(f64::NAN);
    case.prior[[20, 3]] = f64::NAN;
    case.prior[[21, 5]] = f64::INFINITY;
    let (odd, mut masked) = ([4, 10, 20, 21], case.clone());
    masked.group = masked
        .group
        .with_active(&(0..40).map(|cell| !odd.contains(&cell)).collect::<Vec<_>>())
        .unwrap();
    masked.prior = case.prior.select(Axis(0), &without(40, &odd));
    for method in methods() {
        let (update, record) = case.run(json!({ "method": method }));
        assert_eq!(
            bits(update.select(Axis(0), &odd).view()),
            bits(case.prior.select(Axis(0), &odd).view())
        );
        assert_eq!(
            update.select(Axis(0), &without(40, &odd)),
            masked.update(method.clone()),
            "{method}"
        );
        let group = &record.groups[0];
        assert_eq!((group.updated, group.constant, group.absent), (36, 1, 1));
        assert_eq!(group.incomplete_rows, [20, 21]);
    }
}

#[test]
fn crashed_members_are_left_out_and_the_others_keep_their_draws() {
    let (case, kept) = (study(), without(30, &[2, 17]));
    let (set, mut crashed) = (case.set(), case.responses.clone());
    crashed.column_mut(2).fill(f64::NAN);
    crashed.slice_mut(s![4.., 17]).fill(f64::NAN);
    let (members, responses) =
        (case.prior.select(Axis(1), &kept), case.responses.select(Axis(1), &kept));
    let ids: Vec<u32> = kept.iter().map(|&id| id as u32).collect();
    for method in methods() {
        let settings = support::settings(json!({"method": method, "seed": 5}));
        let (update, record) =
            support::update((&case.group, &case.prior), (&set, Some(&crashed)), None, &settings);
        assert_eq!(record.members, ids);
        assert_eq!(
            record.dropped_members.iter().map(|member| member.id).collect::<Vec<_>>(),
            [2, 17]
        );
        let survivors =
            Problem::new().group(&case.group, &members).observed(&set, responses.view());
        let renumbered =
            analysis::update(&survivors, &settings).unwrap().groups.remove(0).into_f64();
        let by_id = analysis::update(&survivors.member_ids(&ids), &settings)
            .unwrap()
            .groups
            .remove(0)
            .into_f64();
        assert_eq!(update, by_id, "{method}");
        assert_eq!(update == renumbered, method["update"] == "square_root", "{method}");
    }
}

#[test]
fn a_gap_or_a_wild_response_drops_its_observation_and_nothing_else() {
    let mut case = study();
    let rows = without(8, &[1, 6]);
    let clean = Case {
        responses: case.responses.select(Axis(0), &rows),
        perturbations: case.perturbations.select(Axis(0), &rows),
        values: case.values.select(Axis(0), &rows),
        std: case.std.select(Axis(0), &rows),
        locations: case.locations.as_ref().map(|places| places.select(Axis(0), &rows)),
        ..case.clone()
    };
    case.responses[[1, 4]] = f64::NAN;
    case.responses[[6, 9]] = 1e19;
    for method in methods() {
        let (update, record) = case.run(json!({ "method": method }));
        assert_eq!(update, clean.update(method.clone()), "{method}");
        let [gap, wild] = &record.dropped_observations[..] else { panic!("{record:?}") };
        assert_eq!(
            (gap.row, gap.reason, wild.row, wild.reason),
            (1, DropReason::Missing, 6, DropReason::WildResponse)
        );
        assert!(
            gap.detail.contains("member 4") && wild.detail.contains("member 9 responds with 1e19")
        );
    }
    let (_, record) = case.run(json!({"method": {"name": "enkf"}, "missing": "drop_members"}));
    assert_eq!((record.members.len(), record.observations_used), (28, 8));
}

#[test]
fn hopeless_inputs_are_errors() {
    let case = study();
    let mut crashed = case.clone();
    crashed.responses.slice_mut(s![.., 1..]).fill(f64::NAN);
    let identical = Case { prior: Array2::ones((40, 30)), ..case.clone() };
    let far_off = Case { values: &case.values + 100.0, ..case.clone() };
    for method in methods() {
        let fault = |case: &Case, more: Value| {
            let settings = json!({"method": method, "screening": true, "min_members": more});
            case.try_run(settings).map(drop).unwrap_err().fault
        };
        assert_eq!(fault(&crashed, 2.into()), Fault::TooFewMembers);
        assert_eq!(fault(&case, 31.into()), Fault::TooFewMembers);
        assert_eq!(fault(&identical, 2.into()), Fault::NoSpread, "{method}");
        assert_eq!(fault(&far_off, 2.into()), Fault::NoObservations);
    }
}

#[test]
fn units_do_not_matter() {
    let units = Array1::from(vec![1e-9, 1.0, 1e11, 3.0, 1e-3, 1e6, 1.0, 2e10]);
    let by_row = dense::column(units.view());
    for case in [study(), study().known().correlated()] {
        let rescaled = Case {
            prior: &case.prior * 1e-13,
            h: &case.h * &by_row * 1e13,
            responses: &case.responses * &by_row,
            perturbations: &case.perturbations * &by_row,
            values: &case.values * &units,
            std: &case.std * &units,
            covariance: case.covariance.as_ref().map(|r| r * &units * &by_row),
            ..case.clone()
        };
        for method in methods() {
            let (plain, other) =
                (case.update(method.clone()), rescaled.update(method.clone()) * 1e13);
            let error = dense::update_error(&other, &plain, &case.prior);
            assert!(error < 1e-6, "{method}: {error:e}");
        }
    }
}

#[test]
fn single_precision_stays_single_and_inside_its_bounds() {
    let case = study();
    let (single, set) = (case.prior.mapv(|x| x as f32), case.set());
    let problem = Problem::new().group(&case.group, &single).observed(&set, case.responses.view());
    for method in methods() {
        let run = |groups: Value| {
            let mut posterior = analysis::update(
                &problem,
                &support::settings(json!({"method": method, "groups": groups})),
            )
            .unwrap();
            let Array::F32(members) = posterior.groups.remove(0) else { panic!("not single") };
            (members.mapv(f64::from), posterior.record.groups[0].clipped)
        };
        // Neither bound is a single-precision number, and both round outwards.
        let ((free, _), (bounded, clipped)) =
            (run(json!({})), run(json!({"x": {"bounds": {"min": -0.1, "max": 0.3}}})));
        assert!(bounded.iter().all(|x| (-0.1..=0.3).contains(x)), "{method}");
        assert_eq!(clipped, free.iter().filter(|x| !(-0.1..=0.3).contains(*x)).count());
        dense::assert_close(&bounded, &free.clamp(-0.1, 0.3), 1e-6);
    }
}

#[test]
fn the_smallest_problems_work() {
    let mut unplaced = study();
    unplaced.locations.as_mut().unwrap()[[3, 0]] = f64::NAN;
    let repeated = Case::line(4, 12, 30);
    for mut case in [
        Case::line(40, 1, 30),
        Case::line(1, 1, 30),
        Case::line(40, 1, 2).known(),
        Case::line(1, 1, 2),
        repeated,
        unplaced,
    ] {
        case.values += 3.0;
        case.std *= 0.1;
        case.perturbations *= 0.1;
        let misfit = |members: &Array2<f64>| {
            dense::norm(&(case.h.dot(members) - dense::column(case.values.view())))
        };
        for method in methods() {
            let ratio = misfit(&case.update(method.clone())) / misfit(&case.prior);
            assert!(ratio < 0.9, "{method} on {:?}: {ratio}", case.prior.dim());
        }
    }
}

#[test]
fn two_members_cannot_tell_which_cell_was_measured_and_the_record_says_so() {
    for name in ["enif", "model_based", "parametric"] {
        let (update, record) = Case::line(40, 1, 2).run(json!({"method": {"name": name}}));
        assert!(update.iter().all(|x| x.is_finite()), "{name}");
        assert!(record.warnings.iter().any(|w| w.contains("learned from 2 members")), "{name}");
    }
}

#[test]
fn results_do_not_depend_on_the_number_of_threads() {
    let mut case = plane(&[24, 20], exponential([10.0, 6.0]), 40, 70);
    case.responses.mapv_inplace(|y| y + 0.2 * y * y);
    let (set, iterative) = (case.set(), json!({"name": "enif", "solver": "iterative"}));
    for method in methods().into_iter().chain([iterative]) {
        let settings = support::settings(json!({"method": method, "seed": 9}));
        let run = || {
            support::update(
                (&case.group, &case.prior),
                (&set, Some(&case.responses)),
                None,
                &settings,
            )
        };
        assert!(support::on_threads(1, run) == support::on_threads(2, run), "{method}");
    }
}

#[test]
fn every_method_stops_when_cancelled() {
    struct CancelAfter(AtomicUsize);
    impl Monitor for CancelAfter {
        fn progress(&self, _: &'static str, fraction: f64) {
            assert!((0.0..=1.0).contains(&fraction));
        }
        fn cancelled(&self) -> bool {
            self.0.fetch_add(1, Ordering::Relaxed) > 0
        }
    }
    struct Untouched;
    impl RowSink for Untouched {
        fn start(&mut self, _: &str, _: (usize, usize), _: Dtype) -> Result<()> {
            Ok(())
        }
        fn write(&mut self, _: &[f64], _: &[CellChange]) -> Result<()> {
            panic!("a cancelled analysis wrote members")
        }
    }
    let case = study();
    let (set, group): (_, &Group) = (case.set(), &case.group);
    let problem = Problem::new().group(group, &case.prior).observed(&set, case.responses.view());
    for method in methods() {
        let settings = support::settings(json!({ "method": method }));
        let outcome = analysis::run(&problem, &settings, &mut Untouched, &CancelAfter(0.into()));
        assert_eq!(outcome.unwrap_err().fault, Fault::Cancelled);
    }
}
