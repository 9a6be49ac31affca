//! How far a step may go, from how well the last one was predicted.
//!
//! Let the true sensitivity be J + E. A step s then misses its prediction by E s, so the misfit to
//! expect is the predicted one plus |E s|^2. Where that is lambda times the step's squared length,
//! the best step is Levenberg and Marquardt's with the damping lambda. The last step's held-out
//! errors measure it, and it is 0 for a linear problem. Their covariance also goes into N, so that
//! the combinations of data that are predicted worst are trusted least.

use assimilo_numeric::special::median;
use ndarray::{Array2, ArrayView2, Axis};

use crate::engine::scale::errors::Errors;
use crate::engine::sensitivity::emulator::Misses;
use crate::engine::sensitivity::jacobian::{Jacobian, Lesson, linearity};
use crate::engine::state::kept::Kept;
use crate::shared::data::Data;

/// The share of the last step's curvature that damps the next, which has more runs to learn from.
const DAMPED: f64 = 0.4;

pub(super) struct Damping {
    /// The last step's miss for each squared length, and the damping that comes of it.
    pub curvature: f64,
    pub lambda: f64,
    /// From 0 to 1, for the learned rows and for the known ones. What H leaves unexplained in a
    /// linear problem is not due to the sites that it reads, so they must not make up for it: its
    /// covariance stays in N, as in a single update.
    pub linearity: [f64; 2],
}

impl Damping {
    /// `misses` are what is left once the responses' bends are allowed for.
    pub fn new(lesson: &Lesson, jacobian: &Jacobian, misses: &Misses, kept: &Kept) -> Self {
        let (Some(secant), Some(of_h), Some(missed)) =
            (&lesson.secant, &jacobian.step_residuals, &misses.steps)
        else {
            return Self { curvature: 0.0, lambda: 0.0, linearity: [1.0; 2] };
        };
        let data = lesson.step.data;
        let squares = |rows: &Array2<f64>| data.noise.whiten(rows.view()).pow2().sum_axis(Axis(0));
        let missed = squares(missed);
        let per_length = missed.iter().zip(secant.sizes).map(|(miss, size)| miss / (size + 1e-6));
        let spread = assimilo_numeric::dense::centred(lesson.responses.view());
        let linearity = [false, true].map(|known| {
            let squares = |array: &Array2<f64>| -> f64 {
                let rows = array.rows().into_iter().zip(&data.known).filter(|(_, k)| **k == known);
                rows.map(|(row, _)| row.dot(&row)).sum()
            };
            let seen = linearity(
                squares(of_h) / (squares(&secant.change) + 1e-300),
                squares(&jacobian.residuals) / (squares(&spread) + 1e-300),
            );
            // Later steps are too short to bend, and a converged one is all round-off.
            if lesson.step.number == 2 { seen } else { kept.linearity[usize::from(known)] }
        });
        let curvature = median(per_length.collect());
        Self { curvature, lambda: DAMPED * curvature, linearity }
    }

    /// A linear problem's step undoes the members' whole way by H and goes it anew, so an H that misses
    /// that way must not be let loose. `missed` has each member's miss of it, over `components` of them.
    pub fn allow_for_the_way(&mut self, data: &Data, missed: ArrayView2<f64>, components: usize) {
        let each = data.noise.whiten(missed).pow2().sum_axis(Axis(0)) / components.max(1) as f64;
        self.lambda = self.lambda.max(DAMPED * self.linearity[0] * median(each.to_vec()));
    }

    fn pull(&self) -> f64 {
        (1.0 + self.lambda).recip()
    }

    /// N, and the share of its residuals' correlations that was discarded.
    pub fn errors(&self, data: &Data, misses: &Misses) -> (Errors, f64) {
        let mut residuals = misses.members.clone();
        for (mut row, &known) in residuals.rows_mut().into_iter().zip(&data.known) {
            row *= self.linearity[usize::from(known)].sqrt();
        }
        if let Some(missed) = &misses.steps {
            residuals.scaled_add(self.pull().sqrt(), missed);
        }
        Errors::new(&data.noise, residuals.view(), 1.0)
    }
}
