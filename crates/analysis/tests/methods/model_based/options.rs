//! The choice of update, refusals and cancellation.

use std::sync::atomic::{AtomicBool, Ordering};

use assimilo_analysis::{self as analysis, CellChange, Method, Monitor, Problem, RowSink};
use assimilo_model::{Dtype, Error, Fault, Grid, Group, ObservationSet, Result};
use ndarray::Array2;
use serde_json::{Value, json};

use super::{Case, UPDATES, settings};

/// What is said of these options before any parameter is read.
fn check(shape: &[usize], options: Value) -> Result<u64> {
    let group = Group::on_grid("x", Grid::new(shape).unwrap());
    let (members, responses) = (Array2::<f32>::zeros((group.size(), 2)), Array2::eye(2));
    let set = ObservationSet::new("y", vec![0.0; 2], vec![1.0; 2]).unwrap();
    let problem = Problem::new().group(&group, &members).observed(&set, responses.view());
    analysis::check(&problem, &settings(options))
}

#[test]
fn the_default_takes_blocks_where_exact_does_not_fit_and_perturbs_where_neither_does() {
    let case = Case::new(&[24, 24], 4);
    let chosen = |options| case.update(options).1.methods[0].details["update"].clone();
    assert_eq!(chosen(json!({})), "exact");
    let small = json!({"block_size": 6, "overlap": 2, "margin": 2, "max_bytes": 800_000});
    assert_eq!(chosen(small), "blocks");
    assert_eq!(chosen(json!({"max_bytes": 1000})), "perturbed");
    assert_eq!(chosen(json!({"max_seconds": 0})), "perturbed");
}

#[test]
fn the_default_takes_the_square_root_where_exact_is_slow() {
    let case = Case::new(&[24, 24], 200);
    let (posterior, record) = case.update(json!({}));
    assert_eq!(record.methods[0].details["update"], "square_root");
    case.assert_near_posterior(&posterior, 0.25);
}

#[test]
fn a_block_too_large_is_refused_with_a_size_that_fits() {
    for options in [json!({"update": "blocks", "block_size": 90}), json!({"update": "exact"})] {
        let Error { fault, detail, .. } = check(&[100, 100, 100], options).unwrap_err();
        assert_eq!(fault, Fault::TooLarge);
        let size: usize = detail.rsplit(' ').nth(2).unwrap().parse().unwrap();
        check(&[100, 100, 100], json!({"update": "blocks", "block_size": size})).unwrap();
    }
}

#[test]
fn the_size_that_is_said_to_fit_does_run() {
    let case = Case::new(&[26, 26], 3);
    let mut options = json!({"update": "blocks", "block_size": 26, "overlap": 1, "margin": 1, "max_bytes": 600_000});
    let detail = check(&[26, 26], options.clone()).unwrap_err().detail;
    options["block_size"] = detail.rsplit(' ').nth(2).unwrap().parse::<usize>().unwrap().into();
    assert!(case.update(options).1.methods[0].details["blocks"].as_u64().unwrap() > 1);
}

#[test]
fn options_out_of_range_are_named() {
    let bad = json!({
        "block_size": 0, "neighbours": 65, "sweeps": 0, "tolerance": 0, "max_seconds": -1,
        "hyper_prior": {"kind": "fixed", "variance": 0},
    });
    for (name, value) in bad.as_object().unwrap() {
        let error = check(&[4], json!({name: value})).unwrap_err();
        assert!(error.fault == Fault::InvalidOption && error.detail.starts_with(name), "{error}");
    }
    let misspelt = json!({"name": "model_based", "hyper_prior": {"kind": "pooled", "rate": 1}});
    assert!(serde_json::from_value::<Method>(misspelt).is_err());
}

#[test]
fn extreme_sizes_and_neighbourhoods_run() {
    let case = Case::new(&[9, 9], 30);
    let huge = json!({"update": "blocks", "block_size": usize::MAX, "overlap": usize::MAX});
    case.assert_near_posterior(&case.update(huge).0, 0.4);
    assert!(case.score(&case.update(json!({"neighbours": 64})).0).0 < 0.5);
    assert!(case.score(&case.update(json!({"neighbours": 0})).0).0 > 0.7);
}

/// Cancels once the first member has moved.
#[derive(Default)]
struct Impatient(AtomicBool);

impl Monitor for Impatient {
    fn progress(&self, phase: &'static str, fraction: f64) {
        self.0.fetch_or(phase == "move the members" && fraction > 0.0, Ordering::Relaxed);
    }

    fn cancelled(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

struct Unreached;

impl RowSink for Unreached {
    fn start(&mut self, _: &str, _: (usize, usize), _: Dtype) -> Result<()> {
        panic!("the posterior was written")
    }

    fn write(&mut self, _: &[f64], _: &[CellChange]) -> Result<()> {
        panic!("the posterior was written")
    }
}

#[test]
fn every_update_can_be_cancelled() {
    let case = Case::new(&[8, 8], 20);
    let set = case.observed();
    let problem = Problem::new().group(&case.group, &case.prior).observed_with(&set, None, None);
    for update in UPDATES {
        let settings = settings(json!({"update": update}));
        let error = analysis::run(&problem, &settings, &mut Unreached, &Impatient::default());
        assert_eq!(error.unwrap_err().fault, Fault::Cancelled);
    }
}
