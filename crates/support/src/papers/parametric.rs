//! The experiments of Skauvold and Eidsvik (2019), "Parametric spatial covariance models in the
//! ensemble Kalman filter", sections 2.4 and 4, on a square grid of any size.

use assimilo_model::{Grid, Group, ObservationSet};
use ndarray::{Array1, Array2, ArrayView1, Axis};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

use crate::{dense, normals};

pub const RANGE: f64 = 10.0;
pub const STD: f64 = 0.5;

/// Where the covariance in the Kalman gain comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Estimator {
    Sample,
    /// The sample covariance, tapered to 0 at [`RANGE`].
    Localised,
    Parametric,
    SemiParametric,
    /// `parametric` with no options.
    Default,
    /// The true covariance of the forecast.
    Exact,
}

pub struct Square {
    pub group: Group,
    pub distances: Array2<f64>,
    pub covariance: Array2<f64>,
    root: Array2<f64>,
}

/// Observed cells, and one truth's data with each member's perturbations.
pub struct Survey {
    cells: Vec<usize>,
    set: ObservationSet,
    perturbations: Array2<f64>,
}

/// The paper's model: isotropic, exponential, with no nugget.
pub fn as_published(variance: &str) -> Value {
    json!({
        "name": "parametric", "covariance": {"kind": "exponential"}, "variance": variance,
        "anisotropy": false, "nugget": false,
    })
}

impl Square {
    pub fn new(side: usize) -> Self {
        let distances = Array2::from_shape_fn((side * side, side * side), |(a, b)| {
            f64::hypot((a % side).abs_diff(b % side) as f64, (a / side).abs_diff(b / side) as f64)
        });
        let covariance = distances.mapv(|distance| (-3.0 * distance / RANGE).exp());
        let group = Group::on_grid("x", Grid::new(&[side, side]).unwrap());
        Self { group, distances, root: dense::cholesky(&covariance), covariance }
    }

    pub fn sample(&self, rng: &mut ChaCha8Rng, members: usize) -> Array2<f64> {
        self.root.dot(&normals(rng, self.root.ncols(), members))
    }

    pub fn survey(
        &self,
        cells: &[usize],
        truth: &Array2<f64>,
        members: usize,
        rng: &mut ChaCha8Rng,
    ) -> Survey {
        let values = truth.select(Axis(0), cells) + normals(rng, cells.len(), 1) * STD;
        let set = ObservationSet::new("y", values.column(0).to_vec(), vec![STD; cells.len()]);
        let set =
            set.unwrap().with_operator(&self.group, crate::selection(cells, self.group.size()));
        let perturbations = normals(rng, cells.len(), members) * STD;
        Survey { cells: cells.to_vec(), set: set.unwrap(), perturbations }
    }

    pub fn analyse(
        &self,
        method: Value,
        prior: &Array2<f64>,
        survey: &Survey,
    ) -> (Array2<f64>, Value) {
        let (settings, errors) =
            (crate::settings(json!({"method": method})), &survey.perturbations);
        let (posterior, mut record) =
            crate::update((&self.group, prior), (&survey.set, None), Some(errors), &settings);
        (posterior, record.methods.remove(0).details["priors"]["x"].take())
    }

    /// The sample covariance under the spherical taper.
    pub fn localised(&self, prior: &Array2<f64>) -> Array2<f64> {
        let taper =
            self.distances.mapv(|d| (d / RANGE).min(1.0)).mapv(|h| 1.0 - 1.5 * h + 0.5 * h.powi(3));
        dense::covariance(prior, prior) * taper
    }

    /// Eq. (3), where `exact` is the true covariance of the prior.
    pub fn update(
        &self,
        by: Estimator,
        prior: &Array2<f64>,
        exact: &Array2<f64>,
        survey: &Survey,
    ) -> Array2<f64> {
        let with = |covariance: &Array2<f64>| {
            let innovations = dense::column(survey.set.values().into()) + &survey.perturbations
                - prior.select(Axis(0), &survey.cells);
            let (cross, inverse) = survey.gain_factors(covariance);
            prior + &cross.dot(&inverse.dot(&innovations))
        };
        let method = match by {
            Estimator::Localised => return with(&self.localised(prior)),
            Estimator::Exact => return with(exact),
            Estimator::Sample => json!({"name": "enkf"}),
            Estimator::Parametric => as_published("stationary"),
            Estimator::SemiParametric => as_published("per_cell"),
            Estimator::Default => json!({"name": "parametric"}),
        };
        self.analyse(method, prior, survey).0
    }

    /// Section 2.4: every cell is observed once. Returns each cell's scores.
    pub fn observe_everywhere(&self, by: Estimator, members: usize, seed: u64) -> Array2<f64> {
        let mut rng = crate::rng(seed);
        let (truth, prior) = (self.sample(&mut rng, 1), self.sample(&mut rng, members));
        let cells: Vec<_> = (0..self.group.size()).collect();
        let survey = self.survey(&cells, &truth, members, &mut rng);
        scores(&self.update(by, &prior, &self.covariance, &survey), truth.column(0))
    }

    /// Section 4: ten steps of an autoregression, observed at the same cells. Returns each cell's
    /// scores at the end.
    pub fn filter(&self, by: Estimator, cells: &[usize], members: usize, seed: u64) -> Array2<f64> {
        const MEMORY: f64 = 0.9;
        let (mut rng, fresh) = (crate::rng(seed), 1.0 - MEMORY * MEMORY);
        let (mut truth, mut x) = (self.sample(&mut rng, 1), self.sample(&mut rng, members));
        let mut exact = self.covariance.clone();
        for _ in 0..10 {
            truth = truth * MEMORY + self.sample(&mut rng, 1) * fresh.sqrt();
            x = x * MEMORY + self.sample(&mut rng, members) * fresh.sqrt();
            let survey = self.survey(cells, &truth, members, &mut rng);
            x = self.update(by, &x, &exact, &survey);
            if by == Estimator::Exact {
                let (cross, inverse) = survey.gain_factors(&exact);
                exact = (exact - cross.dot(&inverse).dot(&cross.t())) * (1.0 - fresh)
                    + &self.covariance * fresh;
            }
        }
        scores(&x, truth.column(0))
    }
}

impl Survey {
    /// The two factors of the gain in eq. (7).
    fn gain_factors(&self, covariance: &Array2<f64>) -> (Array2<f64>, Array2<f64>) {
        let cross = covariance.select(Axis(1), &self.cells);
        let errors = Array2::<f64>::eye(self.cells.len()) * STD * STD;
        let inverse = dense::inverse(&(cross.select(Axis(0), &self.cells) + errors));
        (cross, inverse)
    }
}

/// For each cell: the members' mean squared error, whether their 80% interval holds the truth, and
/// their continuous ranked probability score.
pub fn scores(members: &Array2<f64>, truth: ArrayView1<f64>) -> Array2<f64> {
    let of_cell = |(row, &truth): (ArrayView1<f64>, &f64)| {
        let (mut sorted, n) = (row.to_vec(), row.len() as f64);
        sorted.sort_by(f64::total_cmp);
        let quantile = |share: f64| {
            let place = share * (n - 1.0);
            sorted[place as usize]
                + place.fract() * (sorted[place as usize + 1] - sorted[place as usize])
        };
        let between: f64 = (0..).zip(&sorted).map(|(i, x)| (f64::from(2 * i + 1) - n) * x).sum();
        let errors: Array1<f64> = &row - truth;
        let covered = f64::from((quantile(0.1)..quantile(0.9)).contains(&truth));
        [errors.pow2().sum() / n, covered, errors.abs().sum() / n - between / (n * n)]
    };
    members.outer_iter().zip(truth).map(of_cell).collect::<Vec<_>>().into()
}
