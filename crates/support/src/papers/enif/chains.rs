//! Section 5: processes on a line, observed at their end.

use assimilo_model::{Grid, Group, ObservationSet};
use ndarray::{Array1, Array2, Axis};
use serde_json::json;

use super::{complete, fitted_precision, log_determinant};
use crate::{dense, normals, rng};

struct Gaussian {
    mean: Array1<f64>,
    covariance: Array2<f64>,
}

impl Gaussian {
    fn centred(covariance: Array2<f64>) -> Self {
        Self { mean: Array1::zeros(covariance.nrows()), covariance }
    }

    /// Given that the last point was measured as 1, with unit error.
    fn posterior(&self) -> Self {
        let last = self.mean.len() - 1;
        let cross = self.covariance.column(last);
        let gain = &cross / (cross[last] + 1.0);
        let covariance =
            &self.covariance - &dense::column(gain.view()).dot(&cross.insert_axis(Axis(0)));
        Self { mean: &self.mean + &(gain * (1.0 - self.mean[last])), covariance }
    }

    /// Eq. (49) per point, between the two posteriors.
    fn divergence_of(&self, model: &Self) -> f64 {
        let (p, q, size) = (self.posterior(), model.posterior(), self.mean.len() as f64);
        let (precision, apart) = (dense::inverse(&q.covariance), &q.mean - &p.mean);
        let logs = log_determinant(&q.covariance) - log_determinant(&p.covariance);
        0.5 * (apart.dot(&precision.dot(&apart)) + (precision * &p.covariance).sum() + logs - size)
            / size
    }
}

/// Eq. (69), for innovations of this variance.
fn ar1(points: usize, phi: f64, variance: f64) -> Array2<f64> {
    Array2::from_shape_fn((points, points), |(i, j)| {
        variance * phi.powi(i.abs_diff(j) as i32) / (1.0 - phi * phi)
    })
}

fn sample(covariance: &Array2<f64>, members: usize) -> Array2<f64> {
    dense::cholesky(covariance).dot(&normals(&mut rng(0), covariance.nrows(), members))
}

fn line(points: usize) -> Group {
    Group::on_grid("u", Grid::new(&[points]).unwrap())
}

/// The Ornstein-Uhlenbeck process of eq. (50) on [0, 1]: exact, by Euler-Maruyama, and as ES and
/// EnIF estimate it from members that Euler-Maruyama made.
fn models(points: usize, members: usize) -> [Gaussian; 4] {
    let dt = 1.0 / points as f64;
    let (exact, euler) =
        (ar1(points, (-dt).exp(), 0.5 * (1.0 - (-2.0 * dt).exp())), ar1(points, 1.0 - dt, dt));
    let ensemble = sample(&euler, members);
    let estimated = |covariance| Gaussian { mean: dense::mean(&ensemble), covariance };
    let enif = dense::inverse(&fitted_precision(&line(points), &ensemble, complete(1)));
    [
        Gaussian::centred(exact),
        Gaussian::centred(euler),
        estimated(dense::covariance(&ensemble, &ensemble)),
        estimated(enif),
    ]
}

pub struct Divergences {
    pub euler: f64,
    pub es: f64,
    pub enif: f64,
}

/// Section 5.1.
pub fn resolution(points: usize, members: usize) -> Divergences {
    let [exact, others @ ..] = models(points, members);
    let [euler, es, enif] = others.map(|model| exact.divergence_of(&model));
    Divergences { euler, es, enif }
}

/// Section 5.2: the errors of ES and of EnIF when the end is measured as 20.
pub fn dependence(phi: f64, points: usize, members: usize) -> (f64, f64) {
    let (sigma, group) = (ar1(points, phi, 1.0), line(points));
    let (prior, h) = (sample(&sigma, members), crate::selection(&[points - 1], points));
    let (responses, draws) = (h.to_dense().dot(&prior), normals(&mut rng(1), 1, members));
    let gain = dense::kalman_gain(&sigma, &h.to_dense(), &Array2::eye(1));
    let exact = &prior + &gain.dot(&(20.0 + &draws - &responses));
    let set = ObservationSet::new("end", vec![20.0], vec![1.0])
        .unwrap()
        .with_operator(&group, h)
        .unwrap();
    let error = |method| {
        let settings = crate::settings(json!({ "method": method }));
        let (posterior, _) = crate::update((&group, &prior), (&set, None), Some(&draws), &settings);
        dense::update_error(&posterior, &exact, &prior)
    };
    (error(json!({"name": "enkf"})), error(complete(1)))
}

/// Section 5.3: the divergence of ES with its covariance tapered by exp(-c distance^2), for each
/// c, and that of EnIF.
pub fn localisation(points: usize, members: usize, strengths: &[f64]) -> (Vec<f64>, f64) {
    let [exact, _, es, enif] = models(points, members);
    let localised = |c: &f64| {
        let taper =
            |(i, j): (usize, usize)| (-c * (i.abs_diff(j) as f64 / points as f64).powi(2)).exp();
        let covariance = Array2::from_shape_fn((points, points), taper) * &es.covariance;
        exact.divergence_of(&Gaussian { mean: es.mean.clone(), covariance })
    };
    (strengths.iter().map(localised).collect(), exact.divergence_of(&enif))
}
