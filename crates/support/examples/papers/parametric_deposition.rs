//! The comparison of section 5 in Skauvold and Eidsvik (2019), "Parametric spatial covariance models
//! in the ensemble Kalman filter", on a small model of a delta: 50 members follow the thickness of
//! the sediment over 15 steps, from two wells.
//!
//! ```text
//! cargo papers parametric_deposition [REPLICATES]
//! ```

use assimilo_analysis::{self as analysis, Problem};
use assimilo_model::{Fitted, Grid, Group, ObservationSet};
use ndarray::{Array1, Array2, Axis, array, s};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};
use support::fields::{GaussianField, exponential};
use support::papers::parametric as experiment;
use support::{dense, normals};

const SHAPE: [usize; 2] = [40, 22];
const MEMBERS: usize = 50;
const STEPS: usize = 15;
const WELLS: [usize; 2] = [14 + 5 * SHAPE[0], 24 + 17 * SHAPE[0]];

/// Of a well's thickness, in metres.
const STD: f64 = 1.0;

/// Lays one layer on each column of `thickness`. The floor falls 3 m a cell to the east. Sediment
/// settles just off the shore, wherever sea level and earlier layers have put it, in lobes that
/// differ from step to step, and cannot pile up above the sea by much.
fn deposit(thickness: &mut Array2<f64>, lobes: &GaussianField, rng: &mut ChaCha8Rng) {
    let count = thickness.ncols();
    let (supply, sea) = (lobes.sample(rng, count), normals(rng, 1, count) * 4.0);
    for ((cell, member), thickness) in thickness.indexed_iter_mut() {
        let floor = 30.0 - 3.0 * (cell % SHAPE[0]) as f64;
        let depth = sea[[0, member]] - floor - *thickness;
        let room = 1.0 / (1.0 + (-depth / 3.0).exp());
        let settling = 0.3 + 5.0 * room * (-depth.max(0.0) / 25.0).exp();
        *thickness += settling * (0.6 * supply[[cell, member]]).exp();
    }
}

/// At the last step: the error of the mean, the spread, the coverage of 80% and the CRPS.
fn filter(method: Option<&Value>, seed: u64) -> Array1<f64> {
    let group = Group::on_grid("thickness", Grid::new(&SHAPE).unwrap());
    let (lobes, mut rng) =
        (GaussianField::new(&SHAPE, exponential(&[20.0, 14.0], 0.0)), support::rng(seed));
    // The truth is the first column.
    let (mut all, mut fitted) = (Array2::zeros((group.size(), 1 + MEMBERS)), Fitted::default());
    for step in 0..STEPS {
        deposit(&mut all, &lobes, &mut rng);
        let errors = normals(&mut rng, WELLS.len(), 1) * STD;
        let Some(method) = method else { continue };
        let values =
            WELLS.iter().zip(errors).map(|(&well, error)| all[[well, 0]] + error).collect();
        let set = ObservationSet::new("wells", values, vec![STD; WELLS.len()]).unwrap();
        let set = set.with_operator(&group, support::selection(&WELLS, group.size())).unwrap();
        let prior = all.slice(s![.., 1..]).to_owned();
        let problem = Problem::new().group(&group, &prior).observed_with(&set, None, None);
        let settings = json!({"method": method, "seed": seed as usize * STEPS + step});
        let mut posterior =
            analysis::update(&problem.previous(&fitted), &support::settings(settings)).unwrap();
        posterior.record.warnings.iter().for_each(|warning| eprintln!("{warning}"));
        all.slice_mut(s![.., 1..]).assign(&posterior.groups.remove(0).into_f64());
        fitted = posterior.fitted;
    }
    let (truth, members) = (all.column(0), all.slice(s![.., 1..]).to_owned());
    let scores = experiment::scores(&members, truth).mean_axis(Axis(0)).unwrap();
    array![dense::rmse(&members, truth), dense::spread(&members), scores[1], scores[2]]
}

pub fn run(arguments: &[String]) -> crate::Outcome {
    let Ok(replicates @ 1..) = arguments.first().map_or(Ok(10), |count| count.parse()) else {
        return Err("usage: parametric_deposition [REPLICATES]".into());
    };
    let spde = json!({"kind": "spde", "basis": {"kind": "variance"}});
    let methods = [
        ("no update", None),
        ("sample", Some(json!({"name": "enkf"}))),
        ("semi-parametric", Some(experiment::as_published("per_cell"))),
        ("SPDE", Some(json!({"name": "parametric", "covariance": spde, "anisotropy": false}))),
        ("default", Some(json!({"name": "parametric"}))),
    ];
    println!("{:16}    rmse   spread coverage     CRPS", "");
    for (name, method) in methods {
        let runs = (0..replicates).map(|seed| filter(method.as_ref(), seed));
        let means = runs.fold(Array1::zeros(4), |sum, run| sum + run) / replicates as f64;
        println!(
            "{name:16}{}",
            means.iter().map(|x: &f64| format!("{x:8.3} ")).collect::<Vec<_>>().concat()
        );
    }
    Ok(())
}
