//! Whether a round steps by the fitted prior and H, or by the members' own covariance.
//!
//! A response that reads thousands of unrelated parameters cannot be learned from a hundred members,
//! yet a mixture of those members has the same mixture of their responses. So the members' own
//! covariance gets a trial wherever H has run out of things to say, and stays for as long as it works.

use assimilo_model::Result;
use assimilo_numeric::special::median;
use ndarray::Array2;

use crate::engine::state::kept::Course;
use crate::shared::data::Data;
use crate::shared::round::{LastStep, Rival};

/// A misfit below the first needs no other model, and one above the second is worth any try.
const GOOD_ENOUGH: f64 = 2.0;
const POOR: f64 = 10.0;

/// H is in doubt, weak or of no use if it leaves this share of held-out members' responses unexplained.
const IN_DOUBT: f64 = 0.15;
const WEAK: f64 = 0.45;
const USELESS: f64 = 0.6;

/// Steps by H are slow if they leave this share of the misfit.
const SLOW: f64 = 0.35;

/// A trial must promise this share of H's misfit, and leave no more than this share of its own.
const CLEARLY_LESS: f64 = 0.7;

/// What a round by H expects.
pub(super) struct Prospect {
    /// Its misfit, as a share of today's.
    pub share_left: f64,
    /// The share of held-out members' responses that it leaves unexplained.
    pub unexplained: f64,
    /// The misfit that a step of one standard deviation of the prior is expected to add.
    pub curvature: f64,
    /// Whether it has given up on some of the data.
    pub distrusts: bool,
}

/// Who takes a step.
pub(super) enum Choice {
    /// H, and the course that is kept.
    Fitted(Course),
    Trial,
    /// The members' own covariance, whose last step had this damping.
    Members(f64),
}

pub(super) fn choose(
    course: Course,
    rival: &dyn Rival,
    data: &Data,
    last: Option<&LastStep>,
    prospect: &Prospect,
) -> Result<Choice> {
    let misfit = |responses: &Array2<f64>| median(data.misfits(responses.view()));
    let trend = last.map(|last| misfit(&last.responses_to) / misfit(&last.responses_from));
    let (now, is_useless) = (misfit(&data.responses), prospect.unexplained > USELESS);
    let worked =
        |most: f64| is_useless || now < GOOD_ENOUGH || trend.is_some_and(|trend| trend < most);
    match course {
        Course::Trial { damping } if worked(CLEARLY_LESS) => return Ok(Choice::Members(damping)),
        Course::Members { damping } if worked(1.0) => return Ok(Choice::Members(damping)),
        Course::Open => {}
        _ => return Ok(Choice::Fitted(Course::Fitted)),
    }
    // The members' own covariance costs spread, so an H that explains them must be seen to fail.
    let Prospect { share_left, unexplained, distrusts, .. } = *prospect;
    let has_stalled = match trend {
        None => unexplained > WEAK && share_left > SLOW,
        Some(trend) => {
            !distrusts
                && (trend > CLEARLY_LESS && now > POOR
                    || unexplained > IN_DOUBT && share_left.max(trend) > SLOW)
        }
    };
    let expected = share_left.max(trend.unwrap_or(0.0)).min(1.0) * now;
    let is_promising = (is_useless || has_stalled)
        && expected > GOOD_ENOUGH
        && rival.least_misfit(data)? + prospect.curvature < CLEARLY_LESS * expected;
    Ok(if is_promising { Choice::Trial } else { Choice::Fitted(Course::Open) })
}
