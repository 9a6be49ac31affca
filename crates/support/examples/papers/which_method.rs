//! The five methods' defaults on the same twin experiments.
//!
//! `cargo papers which_method`

use std::time::Instant;

use assimilo_model::{Grid, Group, ObservationSet};
use ndarray::{Array2, ArrayView1, Axis, s};
use serde_json::json;
use support::fields::{GaussianField, exponential, matern32};
use support::papers::filters;
use support::{dense, normals, rng};

const METHODS: [&str; 5] = ["enkf", "enif", "model_based", "parametric", "transport_map"];
const SIDE: usize = 40;
const OBSERVATIONS: usize = 40;
const STD: f64 = 0.2;
const REPEATS: u64 = 6;

/// The share of cells whose truth lies within 1.28 standard deviations of the mean.
fn coverage(members: &Array2<f64>, truth: ArrayView1<f64>) -> f64 {
    let scores = (dense::mean(members) - truth) / members.std_axis(Axis(1), 1.0);
    scores.mapv(|z| f64::from(z.abs() < 1.2816)).mean().unwrap()
}

/// RMSE over the prior's, coverage and seconds. A `simple` field is stationary, and measured at
/// points through a known H; the other is patchy, and seen through unknown non-linear averages.
fn twin(method: &str, simple: bool, members: usize, seed: u64) -> [f64; 3] {
    let (rng, shape, size) = (&mut rng(seed), [SIDE, SIDE], SIDE * SIDE);
    let mut fields =
        GaussianField::new(&shape, exponential(&[18.0, 7.0], 0.6)).sample(rng, members + 1);
    let cells = rand::seq::index::sample(rng, size, OBSERVATIONS).into_vec();
    let mut responses = fields.select(Axis(0), &cells);
    let group = Group::on_grid("field", Grid::new(&shape).unwrap());
    if !simple {
        let east =
            GaussianField::new(&shape, matern32(&[14.0, 5.0], -0.8)).sample(rng, members + 1);
        let turn = Array2::from_shape_fn((size, 1), |(cell, _)| {
            std::f64::consts::FRAC_PI_2 / (1.0 + ((SIDE / 2) as f64 - (cell % SIDE) as f64).exp())
        });
        fields = fields * turn.cos() + 1.5 * east * turn.sin();
        let near = Array2::from_shape_fn((OBSERVATIONS, size), |(row, cell)| {
            let apart = |a: usize, b: usize| a.abs_diff(b) as f64;
            (-apart(cell % SIDE, cells[row] % SIDE).hypot(apart(cell / SIDE, cells[row] / SIDE)))
                .exp()
        });
        responses = (near.dot(&fields.exp()) / near.sum_axis(Axis(1)).insert_axis(Axis(1))).ln();
    }
    let values = &responses.column(0) + STD * &normals(rng, OBSERVATIONS, 1).column(0);
    let places = Array2::from_shape_fn((OBSERVATIONS, 2), |(row, axis)| {
        [cells[row] % SIDE, cells[row] / SIDE][axis] as f64
    });
    let set = ObservationSet::new("data", values.to_vec(), vec![STD; OBSERVATIONS]).unwrap();
    let mut set = set.with_locations(places).unwrap();
    if simple {
        set = set.with_operator(&group, support::selection(&cells, size)).unwrap();
    }
    let [prior, responses] = [&fields, &responses].map(|all| all.slice(s![.., 1..]).to_owned());
    let (settings, start) =
        (support::settings(json!({"method": {"name": method}, "seed": seed})), Instant::now());
    let (posterior, _) =
        support::update((&group, &prior), (&set, Some(&responses)), None, &settings);
    let (seconds, truth) = (start.elapsed().as_secs_f64(), fields.column(0));
    [
        dense::rmse(&posterior, truth) / dense::rmse(&prior, truth),
        coverage(&posterior, truth),
        seconds,
    ]
}

pub fn run() {
    for (title, simple, members) in
        [("stationary, 10 members", true, 10), ("patchy, 100 members", false, 100)]
    {
        for method in METHODS {
            let runs: Vec<_> =
                (0..REPEATS).map(|seed| twin(method, simple, members, seed)).collect();
            let [rmse, coverage, seconds] =
                [0, 1, 2].map(|k| runs.iter().map(|run| run[k]).sum::<f64>() / REPEATS as f64);
            println!(
                "{title:24}{method:14} RMSE {rmse:.2}  coverage {coverage:.2}  {seconds:.3} s"
            );
        }
    }
    let mut lorenz = filters::all().into_iter().find(|filter| filter.size == 3).unwrap();
    lorenz.members = 400;
    for method in ["enkf", "enif", "transport_map"] {
        lorenz.method = json!({ "name": method });
        println!("{:24}{method:14} RMSE {:.2}", "Lorenz-63, 400 members", lorenz.rmse(1000, 0));
    }
}
