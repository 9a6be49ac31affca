//! What a user may choose.

use assimilo_model::{Result, fail};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::neighbourhood::MAX_NEIGHBOURS;
use crate::engine::OperatorOptions;

/// The options of `model_based`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct ModelBased {
    /// How each member is moved, once its mean and precision are drawn.
    pub update: MemberUpdate,
    /// Cells along each axis of a block: by default 20, or 8 on a grid of three or four axes.
    /// Off a grid, a block holds the square of this number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub block_size: Option<usize>,
    /// The layers of cells around a block that may influence its update: by default 5, or 2 on a
    /// grid of three or four axes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub overlap: Option<usize>,
    /// The further layers that are integrated out, with the same defaults as `overlap`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub margin: Option<usize>,
    /// How many earlier cells each cell is regressed on: by default 4 in one dimension, 10 in two
    /// or on a graph, and 16 in more.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub neighbours: Option<usize>,
    /// What is believed of those regressions before the members are seen.
    pub hyper_prior: HyperPrior,
    /// How many times the Gibbs sampler draws each member's mean and precision.
    pub sweeps: usize,
    /// How H is learned for observations with no known operator.
    pub operator: OperatorOptions,
    /// The relative error allowed to the solvers.
    pub tolerance: f64,
    /// The `auto` update falls back on `perturbed` above this many estimated seconds on one core.
    pub max_seconds: f64,
    /// The most memory that one member's factorisations may take on each thread.
    pub max_bytes: u64,
}

/// How `model_based` moves a member. Each gives it the posterior distribution of its own model.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MemberUpdate {
    /// The quicker of `exact` and `blocks`, or `square_root` if that takes over a second and this is
    /// much quicker, or `perturbed` if neither of the first two is within the limits.
    #[default]
    Auto,
    /// As little as possible.
    Exact,
    /// As little as possible within each of many overlapping blocks.
    Blocks,
    /// By its own Kalman gain towards perturbed observations, which takes linear time in any
    /// dimension.
    Perturbed,
    /// As little as possible by the measure of its own prior, which needs no factorisation.
    SquareRoot,
}

/// The normal-inverse-gamma prior of each cell's regression on its neighbours.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum HyperPrior {
    /// Centred on the regression pooled over the field, and as firm as the members bear out.
    Pooled {},
    /// Centred on zero and the same for every cell, on the scale of a unit standard deviation.
    Fixed {
        /// The shape of the gamma distribution of the residual's precision.
        #[serde(default)]
        shape: f64,
        /// Its rate.
        #[serde(default)]
        rate: f64,
        /// The variance of each coefficient over that of the residual.
        #[serde(default = "vague_variance")]
        variance: f64,
    },
}

fn vague_variance() -> f64 {
    100.0
}

impl Default for ModelBased {
    fn default() -> Self {
        Self {
            update: MemberUpdate::Auto,
            block_size: None,
            overlap: None,
            margin: None,
            neighbours: None,
            hyper_prior: HyperPrior::Pooled {},
            sweeps: 3,
            operator: OperatorOptions::default(),
            tolerance: 1e-4,
            max_seconds: 120.0,
            max_bytes: 2_000_000_000,
        }
    }
}

impl ModelBased {
    pub(super) fn check_ranges(&self) -> Result<()> {
        let Self { sweeps, tolerance, max_seconds, .. } = *self;
        if self.block_size == Some(0) {
            fail!(InvalidOption, "block_size is 0; it must be at least 1");
        }
        if let Some(count) = self.neighbours.filter(|&count| count > MAX_NEIGHBOURS) {
            fail!(InvalidOption, "neighbours is {count}; it must be at most {MAX_NEIGHBOURS}");
        }
        if !(1..=1000).contains(&sweeps) {
            fail!(InvalidOption, "sweeps is {sweeps}; it must be from 1 to 1000");
        }
        if !(1e-12..=0.1).contains(&tolerance) {
            fail!(InvalidOption, "tolerance is {tolerance}; it must be from 1e-12 to 0.1");
        }
        if !(0.0..f64::INFINITY).contains(&max_seconds) {
            fail!(InvalidOption, "max_seconds is {max_seconds}; it must be 0 or more");
        }
        if let HyperPrior::Fixed { shape, rate, variance } = self.hyper_prior {
            let least = [("shape", shape, 0.0), ("rate", rate, 0.0), ("variance", variance, 1e-8)];
            for (name, value, least) in least {
                if !(least..=1e8).contains(&value) {
                    fail!(
                        InvalidOption,
                        "hyper_prior.{name} is {value}; it must be from {least} to 1e8"
                    );
                }
            }
        }
        self.operator.check()
    }
}
