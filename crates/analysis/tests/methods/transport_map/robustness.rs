//! Degenerate inputs, bad options, and what a result must not depend on.

use std::sync::atomic::{AtomicUsize, Ordering};

use assimilo_analysis::{self as analysis, CellChange, Monitor, Problem, RowSink};
use assimilo_model::{Dtype, Fault, Grid, Group, ObservationSet, Result};
use ndarray::{Array2, Axis, array, s};
use serde_json::{Value, json};
use support::papers::transport_map::{self as twin, Twin};
use support::{dense, normals, rng};

use super::{enkf, map, observations, update};

fn variants() -> [Value; 4] {
    [
        json!({}),
        json!({"update": "deterministic"}),
        json!({"basis_functions": 3}),
        json!({"update": "deterministic", "basis_functions": 3, "likelihood": {"kind": "laplace"}}),
    ]
}

/// A strongly non-Gaussian forecast on a ring, observed through a square root.
fn forecast() -> (Group, Array2<f64>, twin::Observed) {
    let mut twin = Twin::new(twin::NON_LINEAR, 90, 3);
    let observed = twin.forecast();
    let ring = Grid::new(&[40]).unwrap().with_periodic(&[true]).unwrap();
    (Group::on_grid("x", ring), twin.members, observed)
}

#[test]
fn threads_column_order_and_units_do_not_matter() {
    let (group, x, (set, y, _)) = forecast();
    for options in variants() {
        let settings = map(options);
        let run = |x: &Array2<f64>, set: &ObservationSet, y: &Array2<f64>, ids: &[u32]| {
            let problem = Problem::new().group(&group, x).observed(set, y.view()).member_ids(ids);
            analysis::update(&problem, &settings).unwrap().groups.remove(0).into_f64()
        };
        let ids: Vec<u32> = (0..90).collect();
        let members = support::on_threads(1, || run(&x, &set, &y, &ids));
        assert_eq!(members, support::on_threads(3, || run(&x, &set, &y, &ids)));

        let order: Vec<_> = (0..90).map(|j| j * 7 % 90).collect();
        let shuffled_ids: Vec<_> = order.iter().map(|&j| j as u32).collect();
        let shuffled =
            run(&x.select(Axis(1), &order), &set, &y.select(Axis(1), &order), &shuffled_ids);
        dense::assert_close(&shuffled, &members.select(Axis(1), &order), 1e-7);

        let units = Array2::from_shape_fn((20, 1), |(row, _)| 10_f64.powi(row as i32 - 9));
        let scaled = |values: &[f64]| values.iter().zip(&units).map(|(x, unit)| x * unit).collect();
        let rescaled =
            ObservationSet::new("seen", scaled(set.values()), scaled(set.std())).unwrap();
        let rescaled = rescaled.with_locations(set.locations().unwrap().clone()).unwrap();
        dense::assert_close(
            &(run(&(&x * 1e-13), &rescaled, &(&y * &units), &ids) * 1e13),
            &members,
            1e-7,
        );
    }
}

#[test]
fn the_smallest_problems_get_the_kalman_update() {
    let (x, errors, set) = (array![[1.0, 3.0]], array![[0.5, -0.25]], observations(&[4.0], 1.0));
    let exact = update((&x, &x), &set, Some(&-&errors), &enkf(json!({}))).0;
    for options in [json!({}), json!({"basis_functions": 3, "neighbours": 9})] {
        dense::assert_close(&update((&x, &x), &set, Some(&errors), &map(options)).0, &exact, 1e-9);
    }
}

#[test]
fn a_duplicate_observation_counts_as_one_with_half_the_variance() {
    let x = normals(&mut rng(1), 30, 20);
    let line = Group::on_grid("x", Grid::new(&[30]).unwrap());
    for group in [line, Group::new("x", 30).unwrap()] {
        let observed_cell = |count: usize, std| {
            let set =
                observations(&vec![1.0; count], std).with_locations(Array2::zeros((count, 1)));
            let y = x.select(Axis(0), &vec![0; count]);
            let settings = map(json!({"update": "deterministic"}));
            let members =
                support::update((&group, &x), (&set.unwrap(), Some(&y)), None, &settings).0;
            members.slice_move(s![..1, ..])
        };
        dense::assert_close(&observed_cell(2, 1.0), &observed_cell(1, 0.5_f64.sqrt()), 1e-9);
    }
}

#[test]
fn ties_outliers_and_constant_responses_never_throw_a_member_far() {
    let shapes: [fn(f64) -> f64; 4] =
        [f64::signum, |z| z.max(1.0), |z| (3.0 * z).exp().min(500.0), |z| z.round()];
    for (shape, members) in shapes.into_iter().flat_map(|shape| [3, 9, 30, 150].map(|n| (shape, n)))
    {
        let mut x = normals(&mut rng(members as u64), 3, members);
        x.row_mut(0).mapv_inplace(shape);
        let y = ndarray::stack![Axis(0), x.row(0), x.row(0), x.row(1).mapv(|_| 2.0)];
        let largest = x.fold(1.0_f64, |largest, x| largest.max(x.abs()));
        for (options, std) in variants().into_iter().flat_map(|o| [(o.clone(), 1e-6), (o, 0.5)]) {
            let after =
                update((&x, &y), &observations(&[1.0, 1.0, 2.0], std), None, &map(options.clone()))
                    .0;
            assert!(
                after.iter().all(|x| x.abs() < 5.0 * largest),
                "{members}, {options}, {std}: {after}"
            );
        }
    }
}

#[test]
fn bad_options_are_refused_by_name() {
    let (group, x, set) =
        (Group::new("x", 1).unwrap(), array![[1.0, 3.0]], observations(&[4.0], 1.0));
    let problem = Problem::new().group(&group, &x).observed(&set, x.view());
    let student = json!({"kind": "student_t", "degrees_of_freedom": 2});
    for (options, words) in [
        (json!({"inflation": 0}), "inflation is 0"),
        (json!({"basis_functions": 17}), "basis_functions is 17"),
        (json!({"neighbours": 0}), "neighbours is 0"),
        (json!({"likelihood": {"kind": "laplace"}}), "deterministic"),
        (json!({"update": "deterministic", "likelihood": student}), "degrees_of_freedom is 2"),
        (json!({"localization": {"kind": "distance", "radius": -1}}), "radius is -1"),
        (json!({"localization": {"kind": "graph", "hops": 1}}), "a graph, which group x lacks"),
    ] {
        let detail = analysis::check(&problem, &map(options)).unwrap_err().detail;
        assert!(detail.contains(words), "{detail}");
    }
    let misplaced = json!({"name": "transport_map", "localization": {"kind": "auto", "radius": 3}});
    assert!(serde_json::from_value::<analysis::Method>(misplaced).is_err());
}

#[test]
fn cancelling_stops_the_fit() {
    #[derive(Default)]
    struct HalfWay(AtomicUsize);
    impl Monitor for HalfWay {
        fn progress(&self, phase: &'static str, fraction: f64) {
            self.0.fetch_add(
                usize::from(phase == "fit the maps" && fraction >= 0.5),
                Ordering::Relaxed,
            );
        }
        fn cancelled(&self) -> bool {
            self.0.load(Ordering::Relaxed) > 0
        }
    }
    struct Unreached;
    impl RowSink for Unreached {
        fn start(&mut self, _: &str, _: (usize, usize), _: Dtype) -> Result<()> {
            panic!("the analysis went on")
        }
        fn write(&mut self, _: &[f64], _: &[CellChange]) -> Result<()> {
            panic!("the analysis went on")
        }
    }
    let (group, x, (set, y, _)) = forecast();
    let problem = Problem::new().group(&group, &x).observed(&set, y.view());
    let error =
        analysis::run(&problem, &map(json!({})), &mut Unreached, &HalfWay::default()).unwrap_err();
    assert_eq!(error.fault, Fault::Cancelled);
}
