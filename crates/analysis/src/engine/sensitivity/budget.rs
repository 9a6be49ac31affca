//! How much MDA inflates the unexplained residual.
//!
//! A residual that comes from outside the groups is the same at every step. It is no fresh noise,
//! so it must be inflated as the measurement error is, to count once in all. Where it shrinks, the
//! early steps have used less of the data's weight than the schedule meant them to, and the later
//! ones share what is left. But the residual of a curved response is the members' own doing, and
//! theirs to remove. It hinders a step only as far as that step changes it.

use assimilo_model::{Fitted, Vector};

use crate::engine::sensitivity::carried::Carried;
use crate::engine::sensitivity::jacobian::{Jacobian, linearity};
use crate::shared::step::Step;

const NAME: &str = "linear/residual_budget";
const LINEARITY: &str = "linear/linearity";
const OF_A_ROUND: &str = "iteration/number";

/// The share of a curved response's residual variance that counts after the first step, which is the
/// long one. On waterfloods, all of it doubles the misfit, and less blurs the field for little gain.
const OF_CURVATURE: f64 = 0.3;

/// What the steps so far have used.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    /// The share of the weight that the schedule gave them.
    planned: f64,
    /// The sum of 1 over their inflated residual variances.
    precision: f64,
    /// From 0 to 1.
    pub linearity: f64,
    /// The share of the first step's responses that H left unexplained.
    unexplained: f64,
}

impl Budget {
    /// Whether the schedule began with the sparse regression alone, as the first release's did. It
    /// then ends as it began.
    pub fn began_sparsely(step: &Step) -> bool {
        step.number > 1
            && !step.previous.is_some_and(|fitted| fitted.has(LINEARITY) || fitted.has(OF_A_ROUND))
    }

    /// This step's inflation of the residuals' covariance, and the budget after it.
    pub fn spend(step: &Step, jacobian: &Jacobian, carried: &Carried) -> (f64, Self) {
        let saved = |name: &str| match step.previous.filter(|_| step.number > 1)?.f64s(name) {
            Ok(&[first, second]) => Some((first, second)),
            _ => None,
        };
        let (planned, precision) = saved(NAME).unwrap_or_default();
        let (linearity, unexplained) = match saved(LINEARITY) {
            Some((_, unexplained)) if step.number == 2 && carried.changes > 0.0 => {
                (linearity(carried.missed / carried.changes, unexplained), unexplained)
            }
            Some(known) => known,
            None if step.number > 1 => (1.0, 1.0),
            // Before any step, only a warp shows that the responses are curved.
            None => {
                let bent = jacobian.warps.iter().filter(|warp| warp.bends()).count() as f64;
                let spread = step.data.anomalies().pow2().sum() * (step.members() - 1) as f64;
                let straight = (1.0 - 2.0 * bent / step.data.len() as f64).max(0.0);
                (straight, jacobian.residuals.pow2().sum() / (spread + f64::MIN_POSITIVE))
            }
        };
        // In units of the measurement error before its inflation, so that steps compare.
        let variance = step.inflation * jacobian.residuals.pow2().mean().unwrap_or(0.0);
        let used = (precision * variance).min(planned);
        let counted_once = (step.inflation * (1.0 - planned) / (1.0 - used)).max(1.0);
        let of_curvature = if step.number == 1 { 1.0 } else { OF_CURVATURE };
        let inflation = counted_once.powf(linearity) * of_curvature.powf(1.0 - linearity);
        let precision = (precision + (inflation * variance).recip()).min(f64::MAX);
        (
            inflation,
            Self { planned: planned + step.inflation.recip(), precision, linearity, unexplained },
        )
    }

    pub fn save(self, step: &Step, fitted: &mut Fitted) {
        fitted.put(NAME, Vector::F64(vec![self.planned, self.precision]));
        if !Self::began_sparsely(step) {
            fitted.put(LINEARITY, Vector::F64(vec![self.linearity, self.unexplained]));
        }
    }
}
