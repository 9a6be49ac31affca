//! The ensemble Kalman filter and smoother.
//!
//! With anomalies X', Y' scaled by 1 / sqrt(n - 1), error covariance R and innovations
//! D = d + perturbations - Y, the stochastic update is Matheron's rule with sample covariances:
//!
//! ```text
//! X + X' Y'^T (Y' Y'^T + R)^-1 D
//! ```
//!
//! MacKinlay (2025), "The ensemble Kalman update is an empirical Matheron update". The square-root
//! update and its local form follow Hunt, Kostelich and Szunyogh (2007), "Efficient data
//! assimilation for spatiotemporal chaos: a local ensemble transform Kalman filter".

mod adaptive;
mod distance;
mod finish;
mod inequalities;
mod iterate;
mod transform;

use std::sync::Arc;

use assimilo_model::{Group, Result, fail};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use self::adaptive::Adaptive;
use self::distance::Distance;
use self::finish::Finish;
use self::transform::System;
use crate::shared::round::{Iterated, Round};
use crate::shared::step::{Algorithm, RowUpdate, Size, Step, Update};

/// The options of `enkf`. With none it is the exact stochastic update.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct Enkf {
    /// How the spread is reduced.
    pub update: Scheme,
    /// How spurious correlations are suppressed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub localization: Option<Localization>,
    /// The share of the sum of the whitened responses' singular values to keep.
    pub truncation: f64,
    /// The factor on the anomalies after the update.
    pub inflation: f64,
    /// A variance, in the observations' units, added to the diagonal of the responses' covariance.
    pub nugget: f64,
    /// Whether to mix the members after the update by a random rotation that keeps their mean and
    /// covariance. In a filter it stops the square-root update from breeding outliers.
    pub rotate: bool,
}

impl Default for Enkf {
    fn default() -> Self {
        let (update, localization) = (Scheme::Stochastic, None);
        Self { update, localization, truncation: 1.0, inflation: 1.0, nugget: 0.0, rotate: false }
    }
}

/// How the spread is reduced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Scheme {
    /// Each member assimilates its own perturbed copy of the data.
    Stochastic,
    /// The anomalies shrink by a symmetric square root, with no perturbations. With distance
    /// localisation this is the LETKF.
    SquareRoot,
}

/// How spurious correlations are suppressed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Localization {
    /// Each cell sees only the observations whose responses it correlates with.
    Adaptive {
        /// The least absolute correlation; 3 / sqrt(members) by default.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        threshold: Option<f64>,
    },
    /// An observation's weight falls with distance by the Gaspari-Cohn taper. Observations with no
    /// location, and groups with no grid or coordinates, are not tapered.
    Distance {
        /// The weight is 0.21 at this distance, and 0 from twice as far.
        half_width: f64,
        /// A factor on `half_width` for each axis, 1 by default.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        stretch: Vec<f64>,
    },
}

impl Localization {
    fn check(&self, updated: &[&Group], members: usize) -> Result<()> {
        match self {
            Self::Adaptive { threshold } => {
                let threshold = threshold.unwrap_or_else(|| adaptive::threshold(members));
                if !(0.0..1.0).contains(&threshold) {
                    fail!(
                        InvalidOption,
                        "the localisation threshold is {threshold} for {members} members; set \
                         localization.threshold to at least 0 and below 1"
                    );
                }
            }
            Self::Distance { half_width, stretch } => {
                let positive = |x: &f64| x.is_normal() && *x > 0.0;
                if !positive(half_width) || !stretch.iter().all(|s| positive(&(s * half_width))) {
                    fail!(InvalidOption, "localization.half_width and stretch must be positive");
                }
                if !updated.iter().any(|g| g.grid().is_some() || g.coordinates().is_some()) {
                    let name = updated[0].name();
                    fail!(
                        MissingGeometry,
                        "distance localisation needs a grid or coordinates, and group {name} has \
                         neither"
                    );
                }
            }
        }
        Ok(())
    }
}

impl Algorithm for Enkf {
    fn check(&self, updated: &[&Group], size: Size) -> Result<()> {
        let Self { truncation, inflation, nugget, .. } = *self;
        if !(truncation > 0.0 && truncation <= 1.0) {
            fail!(InvalidOption, "truncation is {truncation}; it must be above 0 and at most 1");
        }
        if !(inflation > 0.0 && inflation.is_finite()) {
            fail!(InvalidOption, "inflation is {inflation}; it must be positive");
        }
        if !(0.0..f64::INFINITY).contains(&nugget) {
            fail!(InvalidOption, "nugget is {nugget}; it must be 0 or more");
        }
        self.localization.as_ref().map_or(Ok(()), |kind| kind.check(updated, size.members))
    }

    fn memory(&self, size: Size) -> u64 {
        let (m, n) = (size.observations as u64, size.members as u64);
        let rotation = if self.rotate { 4 * n * n } else { 0 };
        let gram = m.min(adaptive::MAX_GRAM as u64).pow(2) * u64::from(self.localization.is_some());
        8 * (6 * m * n + 4 * n * n.min(m) + rotation + gram)
    }

    fn iteration_memory(&self, size: Size) -> Result<u64> {
        if !self.perturbs() || self.inflation != 1.0 || self.rotate {
            fail!(
                InvalidOption,
                "it iterates only with the stochastic update, and with no inflation or rotation"
            );
        }
        // The first prior, and what ranking a field's shared values takes.
        Ok(self.memory(size) + size.parameters as u64 * (4 * size.members as u64 + 400))
    }

    fn iterate<'a>(&self, step: &'a Step<'a>, round: &mut Round<'a>) -> Result<Iterated<'a>> {
        iterate::iterate(self, step, round)
    }

    fn perturbs(&self) -> bool {
        self.update == Scheme::Stochastic
    }

    fn update<'a>(&self, step: &'a Step<'a>) -> Result<Update<'a>> {
        step.phase("solve", 1).advance(0)?;
        let system = Arc::new(System::new(step.data, self)?);
        let finish = Finish::new(self, step)?;
        let mut update = Update { details: json!({ "rank": system.rank }), ..Default::default() };
        let for_all = |rows: Arc<dyn RowUpdate + 'a>| vec![rows; step.fields.len()];
        let rows = match &self.localization {
            None => for_all(Arc::new(system.transform()?)),
            Some(Localization::Adaptive { threshold }) => {
                let threshold = threshold.unwrap_or_else(|| adaptive::threshold(step.members()));
                update.details["threshold"] = threshold.into();
                for_all(Arc::new(Adaptive::new(system, threshold, step)))
            }
            Some(Localization::Distance { half_width, stretch }) => {
                let width = |axis| half_width * stretch.get(axis).unwrap_or(&1.0);
                let half_widths = std::array::from_fn(width);
                update.warnings.extend(distance::unplaced_warning(step.data));
                update.warnings.extend(distance::unreached_warning(step, half_widths));
                Distance::for_fields(&system, half_widths, step)?
            }
        };
        update.fields = rows.into_iter().map(|rows| Some(finish.after(rows))).collect();
        Ok(update)
    }
}
