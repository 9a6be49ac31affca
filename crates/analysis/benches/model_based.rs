//! One `model_based` update of the paper's experiment: exact against blocks, blocks against the
//! paper's three singular value decompositions, and the growth of the blocks' time and memory.
//! Times are processor seconds, summed over threads.
//!
//! ```text
//! cargo bench --bench model_based -- [exact|recipe|growth]
//! ```

use faer::Mat;
use serde_json::{Value, json};
use support::fields::{exponential, index_of};
use support::papers::model_based::{Dynamics, Experiment, as_published};

const MEMBERS: usize = 25;

fn main() {
    let filter = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let benches: [(_, fn()); 3] = [("exact", exact), ("recipe", recipe), ("growth", growth)];
    for (name, bench) in benches {
        if filter.as_ref().is_none_or(|filter| name.contains(filter)) {
            bench();
        }
    }
}

fn seconds(side: usize, members: usize, method: &Value) -> f64 {
    let experiment = Experiment::new(side, Dynamics::Linear, 0);
    let prior = experiment.first_members(members, 1);
    support::usage::cpu_seconds(|| experiment.update(0, &prior, method, 1))
}

fn pooled(update: &str) -> Value {
    json!({"name": "model_based", "update": update})
}

fn exact() {
    println!("100 x 100, {MEMBERS} members: seconds with the default and the paper's hyper-prior");
    for update in ["exact", "blocks", "perturbed"] {
        let times = [pooled(update), as_published(update)].map(|m| seconds(100, MEMBERS, &m));
        println!("{update:10} {:6.2} {:6.2}", times[0], times[1]);
    }
}

/// The recipe is charged for its decompositions alone, and the library for the whole update.
fn recipe() {
    let ours = seconds(60, MEMBERS, &as_published("blocks"));
    // On 60 x 60, D is 25 or 30 cells along each axis.
    let blocks = [([25, 25], 4.0), ([25, 30], 4.0), ([30, 30], 1.0)];
    let theirs: f64 = blocks.iter().map(|(shape, count)| count * three_svds(shape)).sum();
    let ours = ours / MEMBERS as f64;
    println!(
        "60 x 60 in nine blocks: {ours:.3} s a member, and {theirs:.3} s by three \
         SVDs a block, which is {:.1} times as long",
        theirs / ours
    );
}

/// The seconds of steps 2 to 6 of algorithm 1 on a block, applied to one vector.
fn three_svds(shape: &[usize; 2]) -> f64 {
    let (size, correlation) = (shape[0] * shape[1], exponential(&[10.0, 8.0], 0.3));
    let covariance = ndarray::Array2::from_shape_fn((size, size), |(i, j)| {
        let (i, j) = (index_of(i, shape), index_of(j, shape));
        correlation(&[0, 1].map(|axis| i[axis] as f64 - j[axis] as f64))
    });
    let prior = support::dense::to_faer(&support::dense::inverse(&covariance));
    let posterior = &prior + Mat::<f64>::identity(size, size);

    support::usage::cpu_seconds(|| {
        let (prior, posterior) = (prior.svd().unwrap(), posterior.svd().unwrap());
        let scaled = |svd: &faer::linalg::solvers::Svd<f64>, power: f64| {
            let powers: Vec<_> = svd.S().column_vector().iter().map(|s| s.powf(power)).collect();
            Mat::from_fn(size, size, |i, j| svd.U()[(i, j)] * powers[j])
        };
        let left = scaled(&posterior, -0.5);
        let z = (left.transpose() * scaled(&prior, -0.5)).svd().unwrap();
        let v = scaled(&prior, 0.5).transpose() * Mat::<f64>::ones(size, 1);
        left * (z.U() * (z.V().transpose() * v))
    })
}

fn growth() {
    const MEMBERS: usize = 5;
    println!("blocks, {MEMBERS} members\nside  seconds  per 10,000 cells  peak MB so far");
    for side in [100, 200, 300] {
        let seconds = seconds(side, MEMBERS, &pooled("blocks"));
        let (rate, peak) = (
            seconds * 1e4 / (side * side) as f64,
            support::usage::peak_megabytes().unwrap_or(f64::NAN),
        );
        println!("{side:4} {seconds:8.1} {rate:17.2} {peak:15.0}");
    }
}
