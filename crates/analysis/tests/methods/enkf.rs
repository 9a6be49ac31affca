use ndarray::{Array2, Axis, array, s};
use proptest::prelude::*;
use serde_json::{Value, json};
use support::dense::{self, assert_close, covariance, inverse};

use crate::case::Case;

fn sample_gain(case: &Case, r: &Array2<f64>) -> Array2<f64> {
    let (x, y) = (&case.prior, &case.responses);
    covariance(x, y).dot(&inverse(&(covariance(y, y) + r)))
}

fn textbook(case: &Case) -> Array2<f64> {
    &case.prior + &sample_gain(case, &case.r()).dot(&case.innovations())
}

/// The mean and covariance of the Kalman update of the members' own moments.
fn kalman_moments(case: &Case) -> (Array2<f64>, Array2<f64>) {
    let (x, y, gain) = (&case.prior, &case.responses, sample_gain(case, &case.r()));
    let mean = dense::mean(x) + gain.dot(&(&case.values - &dense::mean(y)));
    // The information form, since the prior less the gain's part would cancel most digits.
    let root = (x.ncols() as f64 - 1.0).sqrt();
    let [x, y] = [x, y].map(|a| (a - &dense::column(dense::mean(a).view())) / root);
    let information = Array2::<f64>::eye(x.ncols()) + y.t().dot(&inverse(&case.r())).dot(&y);
    (dense::column(mean.view()), x.dot(&inverse(&information)).dot(&x.t()))
}

fn assert_moments(members: &Array2<f64>, (mean, spread): (Array2<f64>, Array2<f64>)) {
    assert_close(&dense::column(dense::mean(members).view()), &mean, 1e-10);
    assert_close(&covariance(members, members), &spread, 1e-10);
}

/// Eq. (4.10) of Gaspari and Cohn (1999), as printed.
fn taper(r: f64) -> f64 {
    let powers = |c: [f64; 6]| c.iter().fold(0.0, |sum, c| sum * r + c);
    match r {
        ..=1.0 => powers([-0.25, 0.5, 0.625, -5.0 / 3.0, 0.0, 1.0]),
        ..2.0 => powers([1.0 / 12.0, -0.5, 0.625, 5.0 / 3.0, -5.0, 4.0]) - 2.0 / (3.0 * r),
        _ => 0.0,
    }
}

/// One cell and some of the observations, with their precisions multiplied by weights.
fn local(case: &Case, cell: usize, weights: impl Iterator<Item = f64>) -> Case {
    let (rows, weights): (Vec<usize>, Vec<f64>) =
        weights.enumerate().filter(|w| w.1 > 1e-12).unzip();
    let roots = ndarray::Array1::from(weights).sqrt();
    let r = case.r().select(Axis(0), &rows).select(Axis(1), &rows);
    Case {
        prior: case.prior.slice(s![cell..=cell, ..]).to_owned(),
        responses: case.responses.select(Axis(0), &rows),
        perturbations: case.perturbations.select(Axis(0), &rows),
        values: case.values.select(Axis(0), &rows),
        covariance: Some(r / &roots / dense::column(roots.view())),
        ..case.clone()
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 40,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn it_equals_the_dense_formula(p in 1..60_usize, m in 1..40_usize, n in 2..50_usize, correlated: bool) {
        let mut case = if correlated { Case::line(p, m, n).correlated() } else { Case::line(p, m, n) };
        case.responses.mapv_inplace(|y| y + 0.3 * y * y);
        assert_close(&case.update(json!({"name": "enkf"})), &textbook(&case), 1e-10);
    }

    #[test]
    fn the_square_root_update_has_the_kalman_moments(m in 1..30_usize, n in 3..30_usize, rotate: bool) {
        let case = Case::line(12, m, n).correlated();
        let method = json!({"name": "enkf", "update": "square_root", "rotate": rotate});
        assert_moments(&case.update(method), kalman_moments(&case));
    }
}

#[test]
fn it_equals_the_peers_mda_step() {
    let waves = |rows, k: f64| {
        Array2::from_shape_fn((rows, 4), |(i, j)| (k * ((i + 1) * (j + 2)) as f64 + i as f64).sin())
    };
    let case = Case {
        prior: waves(2, 1.0),
        responses: waves(3, 0.7),
        perturbations: 0.3 * waves(3, 1.9),
        values: array![0.3, -0.4, 0.8],
        std: array![0.5, 0.2, 1.0],
        ..Case::line(2, 3, 4)
    };
    // From iterative_ensemble_smoother 1.3.0: ESMDA with alpha (7, 3.5, 1.75) and truncation 1.
    let peer = array![
        [0.35773611927447635, -0.14474171242736297, -0.06409766924196747, -0.525195396773914],
        [-1.1969088590799062, 0.5436067707818512, 0.736314803022111, -0.8015951778173491]
    ];
    let (ours, record) = case.run(json!({"method": {"name": "enkf"}, "mda": {"step": 1}}));
    assert_eq!(record.inflation, 7.0);
    assert_close(&ours, &peer, 1e-12);
}

#[test]
fn tiny_errors_cost_no_accuracy() {
    let mut case = Case::line(30, 5, 20);
    case.std[2] = 1e-9;
    case.perturbations.row_mut(2).fill(0.0);
    assert_close(&case.update(json!({"name": "enkf"})), &textbook(&case), 1e-6);
}

#[test]
fn the_nugget_joins_the_responses_covariance() {
    let case = Case::line(20, 6, 10).correlated();
    let gain = sample_gain(&case, &(case.r() + 0.3 * Array2::<f64>::eye(6)));
    let expected = &case.prior + &gain.dot(&case.innovations());
    assert_close(&case.update(json!({"name": "enkf", "nugget": 0.3})), &expected, 1e-10);
}

#[test]
fn truncation_keeps_the_leading_directions() {
    let case = Case::line(40, 12, 10);
    let (ours, record) = case.run(json!({"method": {"name": "enkf", "truncation": 0.6}}));
    let mean = dense::column(dense::mean(&case.responses).view());
    let anomalies = &case.responses - &mean;
    let svd = dense::to_faer(&(&anomalies / &dense::column(case.std.view()))).thin_svd().unwrap();
    let values: Vec<f64> = svd.S().column_vector().iter().copied().collect();
    let share = |rank: usize| values[..rank].iter().sum::<f64>() / values.iter().sum::<f64>();
    let rank = (1..).find(|&rank| share(rank) >= 0.6).unwrap();
    assert_eq!(record.methods[0].details["rank"], rank);
    let kept = dense::from_faer(svd.V().subcols(0, rank));
    let truncated = Case { responses: anomalies.dot(&kept).dot(&kept.t()), ..case.clone() };
    let expected = &case.prior + &sample_gain(&truncated, &case.r()).dot(&case.innovations());
    assert_close(&ours, &expected, 1e-10);
}

#[test]
fn inflation_widens_the_posterior_about_its_mean() {
    let case = Case::line(20, 4, 10);
    let mean = dense::column(dense::mean(&textbook(&case)).view());
    let expected = (textbook(&case) - &mean) * 1.2 + &mean;
    assert_close(&case.update(json!({"name": "enkf", "inflation": 1.2})), &expected, 1e-10);
}

fn by_distance(update: &str) -> Value {
    json!({"name": "enkf", "update": update, "localization": {"kind": "distance", "half_width": 3.0, "stretch": [2.0]}})
}

#[test]
fn distance_tapers_the_gain_the_short_way_round() {
    let mut case = Case::line(90, 9, 15).correlated();
    let ring = assimilo_model::Grid::new(&[90]).unwrap().with_periodic(&[true]).unwrap();
    case.group = assimilo_model::Group::on_grid("x", ring);
    let places = case.locations.as_mut().unwrap();
    places[[4, 0]] = f64::NAN;
    let tapers = Array2::from_shape_fn((90, 9), |(cell, k)| {
        let apart = (cell as f64 - places[[k, 0]]).abs();
        if k == 4 { 1.0 } else { taper(apart.min(90.0 - apart) / 6.0) }
    });
    let expected = &case.prior + &(sample_gain(&case, &case.r()) * tapers).dot(&case.innovations());
    let (ours, record) = case.run(json!({"method": by_distance("stochastic")}));
    assert_close(&ours, &expected, 1e-10);
    assert!(record.warnings[0].contains("data[4]"), "{:?}", record.warnings);
}

#[test]
fn the_letkf_has_each_cells_local_kalman_moments() {
    let case = Case::line(50, 10, 8).correlated();
    let (ours, places) = (case.update(by_distance("square_root")), case.locations.clone().unwrap());
    for cell in 0..50 {
        let local =
            local(&case, cell, places.iter().map(|at| taper((at - cell as f64).abs() / 6.0)));
        assert_moments(&ours.slice(s![cell..=cell, ..]).to_owned(), kalman_moments(&local));
    }
}

#[test]
fn adaptive_localisation_solves_on_the_correlated_responses() {
    let cases = [
        (Case::line(60, 20, 40), None),
        (Case::line(60, 20, 40).correlated(), None),
        (Case::line(60, 50, 12), Some(0.2)),
    ];
    for (case, threshold) in cases {
        let least = threshold.unwrap_or(3.0 / 40_f64.sqrt());
        let ours = case.update(
            json!({"name": "enkf", "localization": {"kind": "adaptive", "threshold": threshold}}),
        );
        let (x, y) = (&case.prior, &case.responses);
        let correlations = covariance(x, y)
            / y.std_axis(Axis(1), 1.0)
            / dense::column(x.std_axis(Axis(1), 1.0).view());
        for (cell, correlations) in correlations.rows().into_iter().enumerate() {
            let local = local(&case, cell, correlations.iter().map(|c| f64::from(c.abs() > least)));
            let expected = if local.values.is_empty() { local.prior } else { textbook(&local) };
            assert_close(&ours.slice(s![cell..=cell, ..]).to_owned(), &expected, 1e-10);
        }
    }
}
