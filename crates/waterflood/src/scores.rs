//! How good an ensemble is, given the data and the truth. Members whose runs failed are skipped.

use assimilo_numeric::special::mean_and_std;
use ndarray::{Array2, ArrayView1};

use crate::twin::{Runs, Twin};

#[derive(Clone, Copy, Debug)]
pub struct Scores {
    /// The median member's mean squared residual, in errors.
    pub misfit: f64,
    pub forecast: ForecastScores,
    /// The log-permeability's continuous ranked probability score (CRPS), over the prior's.
    pub field: f64,
    /// The log-permeability's spread over the error of its mean.
    pub spread: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct ForecastScores {
    /// The CRPS over the prior's.
    pub crps: f64,
    /// The share of the true values that lie between the members' P10 and P90.
    pub coverage: f64,
}

impl Twin {
    /// Scores the members' log-permeability and their runs.
    pub fn score(&self, permeability: &Array2<f64>, runs: &Runs) -> Scores {
        let (data, truth) = (&self.data, &self.true_permeability);
        let misfit = |responses: ArrayView1<f64>| {
            let rows = responses.iter().zip(data.values.iter().zip(&data.std));
            rows.map(|(y, (value, std))| ((y - value) / std).powi(2)).sum::<f64>()
                / responses.len() as f64
        };
        let misfits: Vec<_> = runs.responses.columns().into_iter().map(misfit).collect();
        let (mut variance, mut squared_error) = (0.0, 0.0);
        for (members, truth) in permeability.rows().into_iter().zip(truth) {
            let (mean, std) = mean_and_std(&members.to_vec());
            (variance, squared_error) =
                (variance + std * std, squared_error + (mean - truth).powi(2));
        }
        Scores {
            misfit: percentiles(ArrayView1::from(&misfits))[1],
            forecast: self.score_forecasts(&runs.forecasts),
            field: total_crps(permeability, truth) / total_crps(&self.prior[0], truth),
            spread: (variance / squared_error).sqrt(),
        }
    }

    pub fn score_forecasts(&self, forecasts: &Array2<f64>) -> ForecastScores {
        let truth = &self.true_forecasts;
        let covered = forecasts.rows().into_iter().zip(truth).filter(|(members, truth)| {
            let [low, _, high] = percentiles(members.view());
            (low..=high).contains(*truth)
        });
        ForecastScores {
            crps: total_crps(forecasts, truth) / total_crps(&self.prior_runs.forecasts, truth),
            coverage: covered.count() as f64 / truth.len() as f64,
        }
    }
}

fn sorted(members: ArrayView1<f64>) -> Vec<f64> {
    let mut values: Vec<_> = members.iter().copied().filter(|x| x.is_finite()).collect();
    values.sort_unstable_by(f64::total_cmp);
    values
}

/// The 10th, 50th and 90th, interpolated linearly.
pub fn percentiles(members: ArrayView1<f64>) -> [f64; 3] {
    let values = sorted(members);
    let Some(last) = values.len().checked_sub(1) else { return [f64::NAN; 3] };
    [0.1, 0.5, 0.9].map(|share| {
        let rank = share * last as f64;
        let (below, above) = (values[rank as usize], values[rank.ceil() as usize]);
        below + rank.fract() * (above - below)
    })
}

fn total_crps(members: &Array2<f64>, truth: &[f64]) -> f64 {
    members.rows().into_iter().zip(truth).map(|(members, &truth)| crps(members, truth)).sum()
}

/// E|x - truth| - E|x - x'| / 2 over distinct members x and x', which favours no size of ensemble.
fn crps(members: ArrayView1<f64>, truth: f64) -> f64 {
    let values = sorted(members);
    let count = values.len() as f64;
    // The gap above the k lowest members lies between k (count - k) pairs.
    let gaps = values.windows(2).zip(1..).map(|(pair, k)| (pair[1] - pair[0], f64::from(k)));
    let apart: f64 = gaps.map(|(gap, k)| gap * k * (count - k)).sum();
    values.iter().map(|x| (x - truth).abs()).sum::<f64>() / count - apart / (count * (count - 1.0))
}

#[cfg(test)]
mod tests {
    use assimilo_numeric::special::normal_quantile;
    use ndarray::{Array1, array};

    use super::*;

    #[test]
    fn the_crps_of_a_normal_distribution_at_its_mean_is_the_known_one() {
        let members = Array1::from_shape_fn(5000, |k| normal_quantile((k as f64 + 0.5) / 5000.0));
        let exact = (2_f64.sqrt() - 1.0) / std::f64::consts::PI.sqrt();
        assert!((crps(members.view(), 0.0) - exact).abs() < 3e-4);
    }

    #[test]
    fn failed_members_are_skipped() {
        let members = array![4.0, f64::NAN, 0.0, 1.0];
        assert!((crps(members.view(), 2.0) - (5.0 / 3.0 - 8.0 / 6.0)).abs() < 1e-12);
        let [low, middle, high] = percentiles(members.view());
        assert!((low - 0.2).abs() < 1e-12 && middle == 1.0 && (high - 3.4).abs() < 1e-12);
    }
}
