//! The `model_based` method through the library's interface. Its kernels are compared with the
//! paper's dense formulas in its own unit tests.

mod geometry;
mod options;
mod paper;
mod posterior;

use assimilo_model::{Grid, Group, ObservationSet};
use ndarray::Array2;
use serde_json::{Value, json};
use support::dense::{self, column, mean};
use support::fields::{GaussianField, exponential};

const UPDATES: [&str; 4] = ["exact", "blocks", "perturbed", "square_root"];

/// Settings for `model_based` with these options.
fn settings(mut options: Value) -> assimilo_analysis::Settings {
    options["name"] = "model_based".into();
    support::settings(json!({"method": options, "seed": 1}))
}

/// Point values of a Gaussian field, whose posterior is known.
struct Case {
    group: Group,
    prior: Array2<f64>,
    covariance: Array2<f64>,
    h: Array2<f64>,
    set: ObservationSet,
}

const STD: f64 = 0.5;

impl Case {
    fn new(shape: &[usize], members: usize) -> Self {
        let field = GaussianField::new(shape, exponential(&[8.0, 6.0, 4.0], 0.0));
        let (p, mut rng) = (field.size(), support::rng(4));
        let unit = Array2::<f64>::eye(p);
        let covariance = unit.outer_iter().flat_map(|v| field.covariance_times(v)).collect();
        let covariance = Array2::from_shape_vec((p, p), covariance).unwrap();
        let h = support::selection(&(0..p).step_by(7).collect::<Vec<_>>(), p).to_dense();
        let values =
            h.dot(&field.sample(&mut rng, 1)) + support::normals(&mut rng, h.nrows(), 1) * STD;
        let set =
            ObservationSet::new("y", values.column(0).to_vec(), vec![STD; h.nrows()]).unwrap();
        let group = Group::on_grid("x", Grid::new(shape).unwrap());
        Self { group, prior: field.sample(&mut rng, members), covariance, h, set }
    }

    fn observed(&self) -> ObservationSet {
        self.set.clone().with_operator(&self.group, support::sparse(self.h.view())).unwrap()
    }

    fn update(&self, options: Value) -> (Array2<f64>, assimilo_analysis::Record) {
        support::update(
            (&self.group, &self.prior),
            (&self.observed(), None),
            None,
            &settings(options),
        )
    }

    /// The error of the mean as a share of the true gain's change to it, and the spread as a
    /// share of the true posterior's.
    fn score(&self, posterior: &Array2<f64>) -> (f64, f64) {
        let errors = Array2::eye(self.h.nrows()) * STD * STD;
        let gain = dense::kalman_gain(&self.covariance, &self.h, &errors);
        let before = column(mean(&self.prior).view());
        let exact = gain.dot(&(column(self.set.values().into()) - self.h.dot(&before))) + &before;
        let variance = &self.covariance - gain.dot(&self.h.dot(&self.covariance));
        let error = dense::update_error(&column(mean(posterior).view()), &exact, &before);
        (error, dense::spread(posterior) / variance.diag().mean().unwrap().sqrt())
    }

    #[track_caller]
    fn assert_near_posterior(&self, posterior: &Array2<f64>, tolerance: f64) {
        let (error, spread) = self.score(posterior);
        assert!(
            error < tolerance && (0.92..1.12).contains(&spread),
            "error {error}, spread {spread}"
        );
    }
}
