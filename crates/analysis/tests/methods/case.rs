//! A small linear-Gaussian problem that a test can alter before it runs it.

use assimilo_analysis::{self as analysis, Posterior, Problem};
use assimilo_model::{Grid, Group, ObservationSet, Result};
use ndarray::{Array1, Array2, Axis};
use rand::seq::SliceRandom;
use serde_json::{Value, json};
use support::{dense, normals, rng};

#[derive(Clone)]
pub struct Case {
    pub group: Group,
    pub sigma: Array2<f64>,
    pub h: Array2<f64>,
    pub prior: Array2<f64>,
    pub responses: Array2<f64>,
    pub perturbations: Array2<f64>,
    pub values: Array1<f64>,
    pub std: Array1<f64>,
    pub covariance: Option<Array2<f64>>,
    pub locations: Option<Array2<f64>>,
    pub operator_known: bool,
}

/// The covariance of a stationary AR(1) process of unit variance.
pub fn ar1(size: usize, phi: f64) -> Array2<f64> {
    Array2::from_shape_fn((size, size), |(i, j)| phi.powi(i.abs_diff(j) as i32))
}

/// Its precision, which is tridiagonal.
pub fn ar1_precision(size: usize, phi: f64) -> assimilo_model::Sparse {
    let mut precision = dense::inverse(&ar1(size, phi));
    precision
        .indexed_iter_mut()
        .filter(|((i, j), _)| i.abs_diff(*j) > 1)
        .for_each(|(_, q)| *q = 0.0);
    support::sparse(precision.view())
}

impl Case {
    /// Point values, evenly spread, of a group with this covariance.
    pub fn new(group: Group, sigma: Array2<f64>, observations: usize, members: usize) -> Self {
        let size = sigma.nrows();
        let cells = (0..observations).map(|k| (2 * k + 1) * size / (2 * observations));
        let h = support::selection(&cells.collect::<Vec<_>>(), size).to_dense();
        Self::with_operator(group, sigma, h, members)
    }

    pub fn with_operator(group: Group, sigma: Array2<f64>, h: Array2<f64>, members: usize) -> Self {
        let (rng, m) = (&mut rng(11), h.nrows());
        let root = dense::cholesky(&sigma);
        let prior = root.dot(&normals(rng, root.nrows(), members));
        let std = Array1::from_shape_fn(m, |k| 0.2 + 0.1 * (k % 3) as f64);
        let truth = root.dot(&normals(rng, root.nrows(), 1));
        let values = &h.dot(&truth).column(0) + &(&std * &normals(rng, m, 1).column(0));
        let perturbations = normals(rng, m, members) * dense::column(std.view());
        let (responses, covariance, locations, operator_known) = (h.dot(&prior), None, None, false);
        Self {
            group,
            sigma,
            h,
            prior,
            responses,
            perturbations,
            values,
            std,
            covariance,
            locations,
            operator_known,
        }
    }

    /// An AR(1) field on a line, whose observations have locations.
    pub fn line(size: usize, observations: usize, members: usize) -> Self {
        let group = Group::on_grid("x", Grid::new(&[size]).unwrap());
        let mut case = Self::new(group, ar1(size, 0.8), observations, members);
        let cells = Array2::from_shape_fn((size, 1), |(cell, _)| cell as f64);
        case.locations = Some(case.h.dot(&cells));
        case
    }

    /// The same members in several orders, and so in different folds.
    pub fn shuffles(&self) -> [Self; 4] {
        std::array::from_fn(|seed| {
            let (mut case, mut order) = (self.clone(), Vec::from_iter(0..self.prior.ncols()));
            order.shuffle(&mut rng(seed as u64));
            for array in [&mut case.prior, &mut case.responses, &mut case.perturbations] {
                *array = array.select(Axis(1), &order);
            }
            case
        })
    }

    pub fn known(mut self) -> Self {
        self.operator_known = true;
        self
    }

    /// Correlates neighbouring observations' errors.
    pub fn correlated(mut self) -> Self {
        self.covariance =
            Some(ar1(self.std.len(), 0.6) * &self.std * dense::column(self.std.view()));
        self
    }

    pub fn r(&self) -> Array2<f64> {
        self.covariance.clone().unwrap_or_else(|| Array2::from_diag(&self.std.pow2()))
    }

    pub fn innovations(&self) -> Array2<f64> {
        dense::column(self.values.view()) + &self.perturbations - &self.responses
    }

    /// The members updated with the true gain.
    pub fn exact(&self) -> Array2<f64> {
        &self.prior + &dense::kalman_gain(&self.sigma, &self.h, &self.r()).dot(&self.innovations())
    }

    pub fn set(&self) -> ObservationSet {
        let mut set = ObservationSet::new("data", self.values.to_vec(), self.std.to_vec()).unwrap();
        if let Some(covariance) = &self.covariance {
            set = set.with_covariance(support::sparse(covariance.view())).unwrap();
        }
        if let Some(locations) = &self.locations {
            set = set.with_locations(locations.clone()).unwrap();
        }
        if self.operator_known {
            set = set.with_operator(&self.group, support::sparse(self.h.view())).unwrap();
        }
        set
    }

    pub fn try_run(&self, settings: Value) -> Result<Posterior> {
        let (set, draws) = (self.set(), Some(self.perturbations.view()));
        let problem = Problem::new().group(&self.group, &self.prior);
        analysis::update(
            &problem.observed_with(&set, Some(self.responses.view()), draws),
            &support::settings(settings),
        )
    }

    #[track_caller]
    pub fn run(&self, settings: Value) -> (Array2<f64>, analysis::Record) {
        let mut posterior = self.try_run(settings).unwrap();
        (posterior.groups.remove(0).into_f64(), posterior.record)
    }

    #[track_caller]
    pub fn update(&self, method: Value) -> Array2<f64> {
        self.run(json!({ "method": method })).0
    }

    /// 0 for the exact update, and 1 for none.
    #[track_caller]
    pub fn error(&self, method: Value) -> f64 {
        dense::update_error(&self.update(method), &self.exact(), &self.prior)
    }
}
