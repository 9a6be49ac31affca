//! Tables 1 to 3 of Skauvold and Eidsvik (2019), "Parametric spatial covariance models in the
//! ensemble Kalman filter", on a 25 x 25 grid.
//!
//! ```text
//! cargo papers parametric [REPLICATES]
//! ```
//!
//! The paper's own figures in table 2 are a little better than the true covariance gives, so the
//! row `Exact` is the one to compare with. It gives neither its taper nor its 15 sites.

use ndarray::{Array1, Array2, Axis, array};
use rayon::prelude::*;
use support::dense::{cholesky, covariance, inverse, norm};
use support::papers::parametric::Estimator::{
    self, Default, Exact, Localised, Parametric, Sample, SemiParametric,
};
use support::papers::parametric::{Square, as_published};

const SIDE: usize = 25;
const ALL: [Estimator; 6] = [Sample, Localised, Parametric, SemiParametric, Default, Exact];

/// The observed cells of section 4, none near the western edge.
const SITES: [(usize, usize); 15] = [
    (9, 3),
    (14, 1),
    (21, 4),
    (11, 8),
    (17, 7),
    (23, 10),
    (13, 12),
    (17, 13),
    (19, 15),
    (10, 17),
    (22, 18),
    (15, 19),
    (8, 22),
    (18, 23),
    (24, 23),
];

pub fn run(arguments: &[String]) -> crate::Outcome {
    let Ok(replicates @ 1..) = arguments.first().map_or(Ok(10), |count| count.parse()) else {
        return Err("usage: parametric [REPLICATES]".into());
    };
    let square = Square::new(SIDE);
    let row = |by: Estimator, score: &(dyn Fn(u64) -> Array1<f64> + Sync)| {
        let scores: Vec<_> = (0..replicates).into_par_iter().map(score).collect();
        let sum = scores.into_iter().reduce(|sum, score| sum + score).expect("one replicate");
        let cells: Vec<_> =
            sum.iter().map(|sum| format!("{:10.4}", sum / replicates as f64)).collect();
        println!("{:15}{}", format!("{by:?}"), cells.concat());
    };
    for members in [100, 1000] {
        println!("\nTable 1, {members} members: Kullback-Leibler, Bhattacharyya, Frobenius");
        for by in [Sample, Localised, Parametric, SemiParametric] {
            row(by, &|seed| distances(&square, by, members, seed));
        }
        println!("\nTable 2, {members} members: MSPE, coverage of 80%, CRPS");
        for by in ALL {
            row(by, &|seed| {
                square.observe_everywhere(by, members, seed).mean_axis(Axis(0)).unwrap()
            });
        }
    }
    println!(
        "\nTable 3: the same at (2, 13), far from data, at (18, 13), near, and over all cells"
    );
    let cells = SITES.map(|(i, j)| i + SIDE * j);
    for by in ALL {
        row(by, &|seed| {
            let scores = square.filter(by, &cells, 100, seed);
            let chosen = scores.select(Axis(0), &[1 + 12 * SIDE, 17 + 12 * SIDE]);
            chosen.into_iter().chain(scores.mean_axis(Axis(0)).unwrap()).collect()
        });
    }
    Ok(())
}

/// Eqs. (14) to (16). The first two are infinite for a singular estimate.
fn distances(square: &Square, by: Estimator, members: usize, seed: u64) -> Array1<f64> {
    let mut rng = support::rng(seed);
    let (prior, truth) = (square.sample(&mut rng, members), &square.covariance);
    let survey = square.survey(&[0], &square.sample(&mut rng, 1), members, &mut rng);
    let fitted = |variance| {
        let estimates = &square.analyse(as_published(variance), &prior, &survey).1["estimates"];
        let [variance, range] = ["variance", "range"].map(|name| estimates[name].as_f64().unwrap());
        (variance, square.distances.mapv(|distance| (-3.0 * distance / range).exp()))
    };
    let estimate = match by {
        Localised => square.localised(&prior),
        Parametric => {
            let (variance, correlation) = fitted("stationary");
            correlation * variance
        }
        SemiParametric => {
            let std = prior.std_axis(Axis(1), 1.0);
            fitted("per_cell").1 * &std * std.insert_axis(Axis(1))
        }
        _ => covariance(&prior, &prior),
    };
    let frobenius = norm(&(&estimate - truth));
    if by == Sample && members <= truth.nrows() {
        return array![f64::INFINITY, f64::INFINITY, frobenius];
    }
    let log_determinant = |matrix: &Array2<f64>| 2.0 * cholesky(matrix).diag().ln().sum();
    let [ours, exact, between] =
        [&estimate, truth, &((&estimate + truth) / 2.0)].map(log_determinant);
    let trace = (inverse(&estimate) * truth).sum();
    let kullback_leibler = 0.5 * (trace - truth.nrows() as f64 + ours - exact);
    array![kullback_leibler, 0.5 * between - 0.25 * (ours + exact), frobenius]
}
