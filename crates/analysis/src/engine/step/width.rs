//! Widens a prior that the data contradict.
//!
//! If the prior and the errors are right, the truth is one more member. So the way from the prior's
//! mean to the data is then as long as the way from a member's responses to the others'. Where it is
//! clearly longer, the prior is taken to be wider by the ratio of the two. That is a moment estimate of
//! its scale, as in Desroziers and Ivanov (2001), "Diagnosis and adaptive tuning of observation-error
//! parameters in a variational assimilation".
//!
//! The fault may as well be the simulator's, which is then off in much the same way all along a series.
//! So the errors are widened too, by a factor r that goes from 1 for single data to the prior's s for
//! long series. With k = (s / r)^2, the objective is then the one with Sigma, the errors N / k, the
//! damping k lambda, the first members s x0 and the perturbations r e.

use assimilo_numeric::dense::{self, Cholesky};
use assimilo_numeric::special::smooth_step;
use ndarray::{Array2, ArrayView2, s};

use super::learned::Learned;
use crate::engine::scale::errors::Errors;
use crate::engine::sensitivity::jacobian::Jacobian;
use crate::engine::solve::Reduced;
use crate::shared::least_squares::dots;

/// The rounds that may widen. Spreading spoils the fit, and it takes two more rounds to get it back.
pub(super) const ROUNDS: usize = 2;

/// The ratio counts in full, or not at all, if the data's way is so many standard deviations longer
/// than a member's. Linear responses have an exact answer, which chance must not spoil.
const SURPRISE_IF_CURVED: [f64; 2] = [1.0, 2.5];
const SURPRISE_IF_LINEAR: [f64; 2] = [3.5, 5.0];

/// A wider prior than this has members that are too far from any run to be matched.
const MOST: f64 = 1.6;

/// Where responses are curved, chance slopes take spread from the members. They get back this much for
/// each share of the responses that is unexplained, up to the second share. That is for
/// components that reach all parameters; a field has far more directions than they can narrow.
const FOR_CHANCE: [f64; 2] = [0.8, 0.3];

/// The user is told of a ratio above this.
const WORTH_TELLING: f64 = 1.35;

/// The factor on the prior's standard deviations.
#[derive(Clone, Copy)]
pub(super) struct Width {
    pub factor: f64,
    /// The share by which the members are spread to reach it.
    pub growth: f64,
    /// r, k, and the damping under them.
    pub of_errors: f64,
    pub ratio: f64,
    pub lambda: f64,
    /// The part of it that this round's data asked for.
    asked: f64,
}

impl Width {
    pub fn new(factor: f64, learned: &Learned) -> Self {
        let Jacobian { series, learned_rows, mixing, .. } = &learned.jacobian;
        let of_errors = factor.powf((learned_rows - series.len()) as f64 / mixing.rows() as f64);
        let (growth, ratio) = (factor / learned.width - 1.0, (factor / of_errors).powi(2));
        Self {
            factor,
            growth,
            of_errors,
            ratio,
            lambda: ratio * learned.damping.lambda,
            asked: 1.0,
        }
    }

    pub fn pull(self) -> f64 {
        (1.0 + self.lambda).recip()
    }

    /// `from_prior` has each member's d + e - y at its first place, as H has it. `None` if the errors are
    /// too unlike to be combined.
    pub fn find(
        learned: &Learned,
        errors: &Errors,
        covariance: ArrayView2<f64>,
        from_prior: ArrayView2<f64>,
    ) -> Option<Self> {
        let mixing = &learned.jacobian.mixing;
        let covariance = covariance.slice(s![..mixing.cols(), ..mixing.cols()]);
        let Reduced { covariance: noise, innovations: mut weights } =
            Reduced::new(mixing, errors, from_prior).ok()?;
        Cholesky::new((noise + covariance).view())?.solve(weights.view_mut());
        let of_members = dense::centred(weights.view());
        let of_data = (weights - &of_members).slice(s![.., ..1]).to_owned();
        let [of_data, of_members] =
            [of_data, of_members].map(|w| dots(&dense::product(covariance, w.view()), &w).sqrt());
        let (way, usual) = (of_data[0], of_members.sum() / of_members.len() as f64);
        let limits =
            if learned.emulator.len() > 0 { SURPRISE_IF_CURVED } else { SURPRISE_IF_LINEAR };
        // `max` also turns the NaN of members that cannot move into 1.
        let asked = (1.0
            + smooth_step(limits, (way - usual) / of_members.std(1.0))
                * ((way / usual).min(MOST) - 1.0))
            .max(1.0);
        let sites = learned.jacobian.reading.linear.sites();
        let for_chance = FOR_CHANCE[0]
            * (mixing.cols() as f64 / sites as f64).min(1.0)
            * (1.0 - learned.damping.linearity[0])
            * learned.least_unexplained().min(FOR_CHANCE[1]);
        Some(Self { asked, ..Self::new((asked * (1.0 + for_chance)).max(learned.width), learned) })
    }

    /// What a step takes off the members before the data have their say: it spreads them, and then
    /// pulls them back towards the widened prior.
    pub fn pulled(self, origin: ArrayView2<f64>, base: ArrayView2<f64>) -> Array2<f64> {
        let pull = self.pull();
        let back = (&base - &origin * self.factor) * pull;
        if self.growth == 0.0 {
            back
        } else {
            back - dense::centred(base) * (self.growth * (1.0 - pull))
        }
    }

    pub fn warning(self) -> Option<String> {
        (self.asked > WORTH_TELLING && self.growth > 0.0).then(|| {
            format!(
                "the data lie further from the prior than its members do, so the prior was \
                 widened {:.1} times; check the prior's level and spread, or set adapt to false",
                self.factor
            )
        })
    }
}
