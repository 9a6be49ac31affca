//! Sections 6.1 and 6.2 of Gryvill and Tjelmeland (2023), "A sparse matrix formulation of
//! model-based ensemble Kalman filter": 25 members over five steps.
//!
//! ```text
//! cargo papers model_based linear|nonlinear|twins|timing [SIDE]
//! ```

use serde_json::json;
use support::dense::{mean, rmse, spread};
use support::papers::model_based::{
    Dynamics, Experiment, STEPS, as_published, coverage, kolmogorov_smirnov,
};

const MEMBERS: usize = 25;

pub fn run(arguments: &[String]) -> crate::Outcome {
    let side = |default| arguments.get(1).map_or(Ok(default), |side| side.parse());
    match (arguments.first().map_or("linear", String::as_str), side(100), side(40)) {
        ("linear", Ok(side @ 4..), _) => compare(side, Dynamics::Linear),
        ("nonlinear", Ok(side @ 4..), _) => compare(side, Dynamics::Arctangent),
        ("timing", Ok(side @ 4..), _) => timing(side),
        ("twins", _, Ok(side @ 4..)) => twins(side),
        _ => {
            return Err(
                "usage: model_based linear|nonlinear|twins|timing [SIDE, at least 4]".into()
            );
        }
    }
    Ok(())
}

/// Figures 10, 11 and 14: three independent runs, of which one is in blocks.
fn compare(side: usize, dynamics: Dynamics) {
    let experiment = Experiment::new(side, dynamics, 0);
    let [first, second, blocks] = [("exact", 1), ("exact", 2), ("blocks", 3)]
        .map(|(update, seed)| experiment.filter(&as_published(update), MEMBERS, seed));
    println!("mean Kolmogorov-Smirnov distance\nstep  exact to exact  blocks to exact");
    for step in 0..STEPS {
        let to_blocks = [&first, &second].map(|run| kolmogorov_smirnov(&run[step], &blocks[step]));
        let between = kolmogorov_smirnov(&first[step], &second[step]);
        println!("{:4} {between:15.4} {:16.4}", step + 1, (to_blocks[0] + to_blocks[1]) / 2.0);
    }
    let (last, truth) = (STEPS - 1, &experiment.truth[STEPS - 1]);
    let kalman = (dynamics == Dynamics::Linear).then(|| experiment.kalman(last, MEMBERS));
    let default = experiment.filter(&json!({"name": "model_based"}), MEMBERS, 1);
    let runs = [("exact", &first[last]), ("blocks", &blocks[last]), ("default", &default[last])];
    println!("\nlast step   rmse  spread  coverage  rmse to the Kalman mean");
    for (name, members) in runs.into_iter().chain(kalman.as_ref().map(|k| ("Kalman", k))) {
        let (error, covered) = (rmse(members, truth.view()), coverage(members, truth).0);
        let apart = kalman.as_ref().map(|k| format!("{:.3}", rmse(members, mean(k).view())));
        let (spread, apart) = (spread(members), apart.unwrap_or_default());
        println!("{name:9} {error:6.3} {spread:7.3} {covered:9.3}  {apart}");
    }
}

/// Figure 6, for one step.
fn timing(largest: usize) {
    println!("side  exact  blocks  (processor seconds)");
    for side in (1..=4).map(|quarters| largest * quarters / 4) {
        let experiment = Experiment::new(side, Dynamics::Linear, 0);
        let prior = experiment.first_members(MEMBERS, 1);
        let [exact, blocks] = ["exact", "blocks"].map(|update| {
            support::usage::cpu_seconds(|| experiment.update(0, &prior, &as_published(update), 1))
        });
        println!("{side:4} {exact:6.2} {blocks:7.2}");
    }
}

/// The error and the coverage at the last step, over experiments with different truths.
fn twins(side: usize) {
    const REPEATS: u64 = 5;
    let methods = [
        ("model_based", json!({"name": "model_based"})),
        ("  perturbed", json!({"name": "model_based", "update": "perturbed"})),
        ("  as published", as_published("exact")),
        ("enkf", json!({"name": "enkf"})),
    ];
    for dynamics in [Dynamics::Linear, Dynamics::Arctangent] {
        println!("{:14}   rmse  spread  coverage  nominal", format!("{dynamics:?}"));
        for (name, method) in &methods {
            let mut means = [0.0; 4];
            for seed in 0..REPEATS {
                let experiment = Experiment::new(side, dynamics, seed);
                let last = &experiment.filter(method, MEMBERS, seed)[STEPS - 1];
                let truth = &experiment.truth[STEPS - 1];
                let (covered, nominal) = coverage(last, truth);
                let scores = [rmse(last, truth.view()), spread(last), covered, nominal];
                means.iter_mut().zip(scores).for_each(|(mean, x)| *mean += x / REPEATS as f64);
            }
            let [error, spread, covered, nominal] = means;
            println!("{name:14} {error:6.3} {spread:7.3} {covered:9.3} {nominal:8.3}");
        }
    }
}
