//! The time and memory of one default `parametric` update, as the field grows to a million cells.
//!
//! ```text
//! cargo bench --bench parametric
//! ```

use assimilo_analysis::{self as analysis, Problem};
use assimilo_model::{Grid, Group, ObservationSet};
use ndarray::{Array2, Axis};
use rand::RngExt;
use rand_distr::StandardNormal;
use serde_json::json;

const MEMBERS: usize = 100;
const OBSERVATIONS: usize = 1200;

/// An autoregression along each axis in turn, which needs no memory but its own. No family that is
/// fitted contains its covariance.
fn members(shape: [usize; 3]) -> Array2<f32> {
    let mut rng = support::rng(0);
    let dimensions = (shape[2], shape[1], shape[0], MEMBERS);
    let mut x =
        ndarray::Array4::<f32>::from_shape_simple_fn(dimensions, || rng.sample(StandardNormal));
    for (axis, memory) in [(0, 0.5_f32), (1, 0.8), (2, 0.9)] {
        let fresh = (1.0 - memory * memory).sqrt();
        x.accumulate_axis_inplace(Axis(axis), |before, x| *x = memory * before + fresh * *x);
    }
    x.into_shape_with_order((shape.iter().product(), MEMBERS)).unwrap()
}

fn main() {
    println!("{MEMBERS} members in single precision, {OBSERVATIONS} point observations");
    println!("    cells    CPU s  ensemble MB  peak MB, with the prior and the posterior");
    for shape in [[50, 50, 25], [100, 100, 25], [200, 200, 25]] {
        let (group, prior) = (Group::on_grid("x", Grid::new(&shape).unwrap()), members(shape));
        let mut rng = support::rng(1);
        let cells: Vec<_> = (0..OBSERVATIONS).map(|_| rng.random_range(0..group.size())).collect();
        let set = ObservationSet::new("y", vec![1.0; OBSERVATIONS], vec![0.2; OBSERVATIONS]);
        let set =
            set.unwrap().with_operator(&group, support::selection(&cells, group.size())).unwrap();
        let problem = Problem::new().group(&group, &prior).observed_with(&set, None, None);
        let settings = support::settings(json!({"method": {"name": "parametric"}}));

        let seconds =
            support::usage::cpu_seconds(|| analysis::update(&problem, &settings).unwrap());
        let megabytes = 4 * prior.len() / 1_000_000;
        println!(
            "{:9} {seconds:8.1} {megabytes:12} {:8.0}",
            group.size(),
            support::usage::peak_megabytes().unwrap_or(f64::NAN)
        );
    }
}
