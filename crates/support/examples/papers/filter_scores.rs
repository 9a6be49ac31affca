//! Runs the EnKF variants as filters on the Lorenz models, beside the scores that DAPPER records.
//!
//! `cargo papers filter_scores`

use rayon::prelude::*;
use support::papers::filters;

pub fn run() {
    for filter in filters::all() {
        let cycles = if filter.members * filter.size > 2000 { 1500 } else { 10_000 };
        let scores: Vec<f64> =
            (0..2).into_par_iter().map(|seed| filter.rmse(cycles, seed)).collect();
        let (rmse, recorded) = (scores.iter().sum::<f64>() / 2.0, filter.recorded);
        println!("{:44} RMSE {rmse:.3}  DAPPER {recorded:.2}  ({scores:.3?})", filter.name);
    }
}
