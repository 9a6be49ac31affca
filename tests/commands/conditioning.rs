//! Conditioned forecasts keep to their limits, and are not led astray by the meters.

use assimilo::analysis::{Problem, condition_forecasts};
use assimilo::model::ObservationSet;
use assimilo::ndarray::{Array2, Axis};
use support::{normals, rng};

#[test]
fn no_forecast_passes_a_target_that_some_members_are_held_at() {
    let x = normals(&mut rng(1), 1, 100);
    let set = ObservationSet::new("rate", vec![2.0], vec![0.2]).unwrap();
    let problem = Problem::new().observed(&set, x.view());
    let rates = assimilo::ndarray::concatenate![Axis(0), (&x + 5.0).mapv(|q| q.min(5.5)), &x + 5.0];
    let conditioned = condition_forecasts(&problem, rates.view(), 0).unwrap();
    assert!(conditioned.row(0).iter().all(|&rate| rate <= 5.5));
    let means = conditioned.mean_axis(Axis(1)).unwrap();
    assert!(means[0] > 5.3 && (means[1] - 6.92).abs() < 0.1, "{means}");
}

/// The mean squared error of the mean forecast over some truths, raw and conditioned. The members
/// lie about the truth, a few errors apart, as a match leaves them.
fn errors(meter_error: impl Fn(f64, f64) -> f64) -> [f64; 2] {
    let (series, times, parameters) = (20, 10, 15);
    let keys = Vec::from_iter((0..series * times).map(|i| format!("W{}@{}", i / times, i % times)));
    let mut sums = [0.0; 2];
    for seed in 0..20 {
        let random = &mut rng(seed);
        let [levels, slopes] = [(); 2].map(|()| normals(random, series, parameters) * 0.15);
        let h = Array2::from_shape_fn((keys.len(), parameters), |(i, k)| {
            levels[[i / times, k]] + slopes[[i / times, k]] * (i % times) as f64 / 9.0
        });
        let members = normals(random, parameters, 80) + normals(random, parameters, 1) * 0.5;
        let (meters, noise) = (normals(random, series, 1), normals(random, keys.len(), 1));
        let value =
            |i: usize| noise[[i, 0]] + meter_error(meters[[i / times, 0]], (i % times) as f64);
        let (values, std) = ((0..keys.len()).map(value).collect(), vec![1.0; keys.len()]);
        let set = ObservationSet::keyed("rates", keys.clone(), values, std).unwrap();
        let responses = h.dot(&members);
        let problem = Problem::new().observed(&set, responses.view());
        let conditioned = condition_forecasts(&problem, members.view(), seed).unwrap();
        for (sum, forecast) in sums.iter_mut().zip([&members, &conditioned]) {
            *sum += forecast.mean_axis(Axis(1)).unwrap().pow2().sum();
        }
    }
    sums
}

#[test]
fn matched_members_gain_from_sound_meters_and_lose_nothing_to_biased_ones() {
    let [raw, conditioned] = errors(|_, _| 0.0);
    assert!(conditioned < 0.9 * raw, "{conditioned} against {raw}");
    for [raw, conditioned] in [errors(|z, _| 1.5 * z), errors(|z, time| 0.3 * z * time)] {
        assert!(conditioned <= 1.01 * raw, "{conditioned} against {raw}");
    }
}
