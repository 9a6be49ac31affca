//! Small versions of the paper's section 6.

use serde_json::json;
use support::dense::{mean, rmse, spread};
use support::papers::model_based::{
    Dynamics, Experiment, STEPS, as_published, coverage, kolmogorov_smirnov,
};

#[test]
fn blocks_differ_from_the_exact_update_far_less_than_two_exact_runs_do() {
    let mut blocks = as_published("blocks");
    (blocks["block_size"], blocks["overlap"], blocks["margin"]) = (6.into(), 2.into(), 2.into());
    for dynamics in [Dynamics::Linear, Dynamics::Arctangent] {
        let (experiment, exact) = (Experiment::new(12, dynamics, 0), as_published("exact"));
        let [first, second, same_draws, other_draws] =
            [(&exact, 1), (&exact, 2), (&blocks, 1), (&blocks, 2)]
                .map(|(method, seed)| experiment.filter(method, 25, seed).pop().unwrap());
        let between = kolmogorov_smirnov(&first, &second);
        assert!(kolmogorov_smirnov(&first, &same_draws) < 0.6 * between);
        assert!(kolmogorov_smirnov(&first, &other_draws) < 1.15 * between);
    }
}

#[test]
fn the_filter_follows_the_kalman_filter() {
    let experiment = Experiment::new(16, Dynamics::Linear, 0);
    let kalman = experiment.kalman(STEPS - 1, 50);
    let last = experiment.filter(&json!({"name": "model_based"}), 25, 1).pop().unwrap();
    let (apart, width) = (rmse(&last, mean(&kalman).view()), spread(&last) / spread(&kalman));
    assert!(apart < 0.5 * spread(&kalman) && (0.95..1.25).contains(&width), "{apart}, {width}");
}

#[test]
fn intervals_cover_the_truth_and_the_error_is_below_the_enkf() {
    let scores = |name: &str| {
        let twins = (0..4).map(|seed| {
            let experiment = Experiment::new(12, Dynamics::Arctangent, seed);
            let last = experiment.filter(&json!({"name": name}), 25, seed).pop().unwrap();
            let truth = &experiment.truth[STEPS - 1];
            let (covered, nominal) = coverage(&last, truth);
            (rmse(&last, truth.view()), covered - nominal)
        });
        twins.fold((0.0, 0.0), |mean, twin| (mean.0 + twin.0 / 4.0, mean.1 + twin.1 / 4.0))
    };
    let (ours, enkf) = (scores("model_based"), scores("enkf"));
    assert!(ours.0 < 0.8 * enkf.0 && ours.1.abs() < 0.06 && enkf.1 < -0.3, "{ours:?}, {enkf:?}");
}
