//! Non-Gaussian problems in one or two variables, against Bayes' rule on a fine grid.

use assimilo_analysis::Settings;
use assimilo_model::Mda;
use ndarray::{Array2, Axis, concatenate};
use serde_json::json;
use support::{dense, normals, rng};

use super::{enkf, map, observations, update};

/// A prior as a function of two standard normal draws, and its density up to a constant.
struct Prior(fn(f64, f64) -> f64, fn(f64) -> f64);

const NORMAL: Prior = Prior(|z, _| z, bell);

const SKEWED: Prior =
    Prior(|z, _| (0.7 * z).exp(), |x| if x > 0.0 { bell(x.ln() / 0.7) / x } else { 0.0 });

const BIMODAL: Prior =
    Prior(|z, side| 0.5 * z + 2.0 * side.signum(), |x| bell(2.0 * x - 4.0) + bell(2.0 * x + 4.0));

fn bell(z: f64) -> f64 {
    (-0.5 * z * z).exp()
}

impl Prior {
    fn sample(&self, members: usize) -> Array2<f64> {
        let draws = normals(&mut rng(4), 2, members);
        Array2::from_shape_fn((1, members), |(_, j)| self.0(draws[[0, j]], draws[[1, j]]))
    }

    /// The Wasserstein distance from the members to the posterior: the area between their
    /// distribution functions.
    fn distance(&self, members: &Array2<f64>, likelihood: impl Fn(f64) -> f64) -> f64 {
        let step = 0.002;
        let grid = (-10_000..10_000).map(|k| f64::from(k) * step);
        let total: f64 = grid.clone().map(|x| self.1(x) * likelihood(x)).sum();
        let (mut sorted, mut exact) = (members.row(0).to_vec(), 0.0);
        sorted.sort_by(f64::total_cmp);
        let gap = |x: f64| {
            exact += self.1(x) * likelihood(x) / total;
            (sorted.partition_point(|&member| member <= x) as f64 / sorted.len() as f64 - exact)
                .abs()
        };
        grid.map(gap).sum::<f64>() * step
    }

    /// That distance after one direct observation with a Gaussian error.
    fn miss(&self, members: usize, (datum, std): (f64, f64), settings: &Settings) -> f64 {
        let x = self.sample(members);
        let posterior = update((&x, &x), &observations(&[datum], std), None, settings).0;
        self.distance(&posterior, |x| bell((x - datum) / std))
    }
}

#[test]
fn members_approach_skewed_and_bimodal_posteriors_where_the_enkf_stays_biased() {
    for (prior, observed) in [(SKEWED, (0.3, 0.7)), (BIMODAL, (1.0, 1.5))] {
        let linear = prior.miss(8000, observed, &enkf(json!({})));
        for (update, share) in [("stochastic", 0.35), ("deterministic", 0.15)] {
            let settings = map(json!({"update": update}));
            let [few, many] = [100, 8000].map(|members| prior.miss(members, observed, &settings));
            println!("{update}: {few} {many} {linear}");
            assert!(many < few && many < share * linear, "{update}: {few}, {many}; enkf {linear}");
        }
    }
}

#[test]
fn heavy_tailed_likelihoods_give_their_own_posterior_with_and_without_mda() {
    let laplace: fn(f64) -> f64 = |error| (-2_f64.sqrt() * error.abs()).exp();
    let student: fn(f64) -> f64 = |error| (1.0 + error * error).powi(-2);
    let likelihoods = [
        (json!({"kind": "laplace"}), laplace),
        (json!({"kind": "student_t", "degrees_of_freedom": 3}), student),
    ];
    for (likelihood, density) in likelihoods {
        for weights in [vec![1.0], vec![1.0, 1.0]] {
            let mut x = NORMAL.sample(8000);
            for step in 1..=weights.len() {
                let mut settings =
                    map(json!({"update": "deterministic", "likelihood": likelihood}));
                settings.mda = Some(Mda::new(&weights, step));
                x = update((&x, &x), &observations(&[3.0], 0.8), None, &settings).0;
            }
            let own = NORMAL.distance(&x, |x| density((3.0 - x) / 0.8));
            let gaussian = NORMAL.distance(&x, |x| bell((3.0 - x) / 0.8));
            assert!(own < 0.04 && gaussian > 0.2, "{likelihood}, {weights:?}: {own}, {gaussian}");
        }
    }
}

#[test]
fn skewed_errors_come_in_through_the_perturbations_with_their_own_sign() {
    let x = NORMAL.sample(8000);
    let errors = SKEWED.sample(16_000).slice_move(ndarray::s![.., 8000..]) - 1.28;
    let members = update((&x, &x), &observations(&[-1.0], 1.0), Some(&errors), &map(json!({}))).0;
    let right = NORMAL.distance(&members, |x| SKEWED.1(-1.0 - x + 1.28));
    let mirrored = NORMAL.distance(&members, |x| SKEWED.1(1.0 + x + 1.28));
    let linear = update((&x, &x), &observations(&[-1.0], 1.0), Some(&-errors), &enkf(json!({}))).0;
    let linear = NORMAL.distance(&linear, |x| SKEWED.1(-1.0 - x + 1.28));
    assert!(right < 0.5 * mirrored && right < 0.7 * linear, "{right}, {mirrored}, {linear}");
}

#[test]
fn sharp_and_distant_data_give_the_gaussian_posterior() {
    let x = NORMAL.sample(200);
    let (mean, variance) = (x.mean().unwrap(), x.var(1.0));
    // So many degrees of freedom make a Gaussian, but by way of the quadrature.
    let likelihood = json!({"kind": "student_t", "degrees_of_freedom": 1e12});
    let settings =
        map(json!({"update": "deterministic", "basis_functions": 0, "likelihood": likelihood}));
    for (datum, std) in [(0.5, 1e-7), (60.0, 1.0), (-3.0, 1e4)] {
        let members = update((&x, &x), &observations(&[datum], std), None, &settings).0;
        let gain = variance / (variance + std * std);
        let spread = std * gain.sqrt();
        let exact = (&x - mean) * (spread / variance.sqrt()) + mean + gain * (datum - mean);
        assert!(dense::norm(&(members - exact)) / 200_f64.sqrt() < 2e-3 * spread, "{datum}, {std}");
    }
}

#[test]
fn an_unobserved_variable_follows_a_curved_relation() {
    let draws = normals(&mut rng(5), 2, 2000);
    let seen = draws.select(Axis(0), &[0]);
    let x = concatenate![Axis(0), seen, seen.pow2() + draws.select(Axis(0), &[1]) * 0.1];
    let mean_after = |settings| {
        dense::mean(&update((&x, &seen), &observations(&[0.0], 0.3), None, &settings).0)[1]
    };
    let exact = 0.09 / 1.09;
    let mean = mean_after(map(json!({})));
    assert!((mean - exact).abs() < 0.05, "{mean}");
    assert!((mean_after(enkf(json!({}))) - exact).abs() > 0.8);
}
