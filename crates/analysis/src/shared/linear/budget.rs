//! How much MDA inflates the unexplained residual.
//!
//! A residual that comes from outside the groups is the same at every step. It is no fresh noise,
//! so it must be inflated as the measurement error is, to count once in all. But a residual that
//! comes from a poor or curved H shrinks as the members converge, and the early steps have then
//! used less of the data's weight than the schedule meant them to. The later ones share what is
//! left.

use assimilo_model::{Fitted, Vector};
use ndarray::ArrayView2;

use crate::shared::step::Step;

const NAME: &str = "linear/residual_budget";

/// What the steps so far have used.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Budget {
    /// The share of the weight that the schedule gave them.
    planned: f64,
    /// The sum of 1 over their inflated residual variances.
    precision: f64,
}

impl Budget {
    /// This step's inflation of the residuals' covariance, and the budget after it.
    pub fn spend(step: &Step, residuals: ArrayView2<f64>) -> (f64, Self) {
        // In units of the measurement error before its inflation, so that steps compare.
        let variance = step.inflation * residuals.pow2().mean().unwrap_or(0.0);
        let saved = step.previous.filter(|_| step.number > 1).and_then(|f| f.f64s(NAME).ok());
        let Self { planned, precision } = match saved {
            Some(&[planned, precision]) => Self { planned, precision },
            _ => Self::default(),
        };
        let used = (precision * variance).min(planned);
        let inflation = (step.inflation * (1.0 - planned) / (1.0 - used)).max(1.0);
        let precision = (precision + (inflation * variance).recip()).min(f64::MAX);
        (inflation, Self { planned: planned + step.inflation.recip(), precision })
    }

    pub fn save(self, fitted: &mut Fitted) {
        fitted.put(NAME, Vector::F64(vec![self.planned, self.precision]));
    }
}
