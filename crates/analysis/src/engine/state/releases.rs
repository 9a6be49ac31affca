//! What older releases left, in today's terms.

use assimilo_model::{Fitted, Result};

use crate::shared::round::LastStep;

/// Release 0.2.0 kept no course: it always stepped by the fitted covariance, and tried no other.
pub(super) fn course<'a>(fitted: &'a Fitted, name: &str) -> Result<&'a [f64]> {
    if fitted.has(name) { fitted.f64s(name) } else { Ok(&[0.0]) }
}

/// Nor did it keep the prior's width or the unexplained share, which both start at 1.
pub(super) fn share(last: &LastStep, name: &str) -> Result<f64> {
    if last.fitted.has(name) { Ok(last.numbers(name, 1)?[0]) } else { Ok(1.0) }
}
