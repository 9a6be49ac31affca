//! How far a step may go, from how well the last one was predicted.
//!
//! Let the true sensitivity be J + E. A step s then misses its prediction by E s, so the misfit to
//! expect is the predicted one plus |E s|^2. Where that is lambda times the step's squared length,
//! the best step is Levenberg and Marquardt's with the damping lambda. The last step's held-out
//! errors measure it, and it is 0 for a linear problem. Their covariance also goes into N, so that
//! the combinations of data that are predicted worst are trusted least.

use assimilo_numeric::special::median;
use ndarray::{Array2, Axis};

use crate::engine::scale::errors::Errors;
use crate::engine::sensitivity::jacobian::{Jacobian, Lesson, linearity};
use crate::engine::state::kept::Kept;
use crate::shared::data::Data;
use crate::shared::round::Outlook;

pub(super) struct Damping {
    pub lambda: f64,
    /// From 0 to 1, for the learned rows and for the known ones. What H leaves unexplained in a
    /// linear problem is not due to the sites that it reads, so they must not make up for it: its
    /// covariance stays in N, as in a single update.
    pub linearity: [f64; 2],
    is_first: bool,
}

impl Damping {
    pub fn new(lesson: &Lesson, jacobian: &Jacobian, kept: &Kept) -> Self {
        let Some((secant, errors)) = lesson.secant.as_ref().zip(jacobian.step_residuals.as_ref())
        else {
            return Self { lambda: 0.0, linearity: [1.0; 2], is_first: true };
        };
        let data = lesson.step.data;
        let missed = data.noise.whiten(errors.view()).pow2().sum_axis(Axis(0));
        let per_length = missed.iter().zip(secant.sizes).map(|(miss, size)| miss / (size + 1e-6));
        let spread = assimilo_numeric::dense::centred(lesson.responses.view());
        let linearity = [false, true].map(|known| {
            let squares = |array: &Array2<f64>| -> f64 {
                let rows = array.rows().into_iter().zip(&data.known).filter(|(_, k)| **k == known);
                rows.map(|(row, _)| row.dot(&row)).sum()
            };
            let seen = linearity(
                squares(errors) / (squares(&secant.change) + 1e-300),
                squares(&jacobian.residuals) / (squares(&spread) + 1e-300),
            );
            // Later steps are too short to bend, and a converged one is all round-off.
            if lesson.step.number == 2 { seen } else { kept.linearity[usize::from(known)] }
        });
        Self { lambda: median(per_length.collect()), linearity, is_first: false }
    }

    pub fn pull(&self) -> f64 {
        (1.0 + self.lambda).recip()
    }

    /// N, and the share of its residuals' correlations that was discarded.
    pub fn errors(&self, data: &Data, jacobian: &Jacobian) -> (Errors, f64) {
        let mut residuals = jacobian.residuals.clone();
        for (mut row, &known) in residuals.rows_mut().into_iter().zip(&data.known) {
            row *= self.linearity[usize::from(known)].sqrt();
        }
        if let Some(missed) = &jacobian.step_residuals {
            residuals.scaled_add(self.pull().sqrt(), missed);
        }
        let (errors, shrinkage) = Errors::new(&data.noise, residuals.view(), 1.0);
        (errors.scaled(1.0 + self.lambda), shrinkage)
    }

    pub fn outlook(
        &self,
        data: &Data,
        jacobian: &Jacobian,
        responses: &Array2<f64>,
        predicted: &Array2<f64>,
        sizes: &[f64],
    ) -> Outlook {
        let misfits = data.misfits((responses + predicted).view());
        let miss = |size: &f64| self.lambda * size / data.len() as f64;
        let expected =
            median(misfits.iter().zip(sizes).map(|(fit, size)| fit + miss(size)).collect());
        let room = if self.is_first {
            // Only a second round can tell what is not linear from what is merely unexplained.
            jacobian.residuals.pow2().mean().unwrap_or(0.0) / expected
        } else {
            let now = median(data.misfits(responses.view()));
            let all_known = jacobian.learned_rows == 0;
            (1.0 - self.linearity[usize::from(all_known)]) * (1.0 - expected / now)
        };
        Outlook { expected_misfit: expected, damping: self.lambda, room }
    }
}
