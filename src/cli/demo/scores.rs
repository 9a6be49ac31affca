//! How good an ensemble is, given the data and the truth.

use std::fmt;

use ndarray::{Array2, Axis, aview1};

use super::case::Case;

pub(super) struct Scores {
    /// The squared residual in units of the error, averaged over data and members.
    pub misfit: f64,
    /// The root mean square error of the ensemble's mean.
    pub error: f64,
    /// The root of the mean variance.
    pub spread: f64,
    /// The share of cells whose truth lies between the members' 10th and 90th percentiles.
    pub coverage: f64,
}

impl Scores {
    pub fn of(case: &Case, members: &Array2<f64>, responses: &Array2<f64>) -> Self {
        let column = |values| aview1(values).insert_axis(Axis(1));
        let residuals = (responses - &column(&case.values[..])) / column(&case.std[..]);
        let (cells, count) = (members.nrows() as f64, members.ncols() as f64);
        let errors = members.sum_axis(Axis(1)) / count - aview1(&case.truth);
        let covered = members.rows().into_iter().zip(&case.truth).filter(|(row, truth)| {
            let rank = row.iter().filter(|member| member < truth).count() as f64;
            (0.1..0.9).contains(&((rank + 0.5) / (count + 1.0)))
        });
        Self {
            misfit: residuals.pow2().sum() / residuals.len() as f64,
            error: (errors.pow2().sum() / cells).sqrt(),
            spread: (members.var_axis(Axis(1), 1.0).sum() / cells).sqrt(),
            coverage: covered.count() as f64 / cells,
        }
    }
}

impl fmt::Display for Scores {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { misfit, error, spread, coverage } = self;
        write!(f, "{misfit:8.2} {error:7.3} {spread:7.3} {:8.0}%", 100.0 * coverage)
    }
}
