//! What a user may choose.

use std::collections::BTreeMap;

use assimilo_model::{Group, Result, fail};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::correlation::SMOOTHNESS;
use crate::engine::{OperatorOptions, Route};

const MAX_PARENTS: usize = 200;

/// The options of `parametric`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct Parametric {
    /// The family whose parameters are fitted.
    pub covariance: CovarianceModel,
    /// How the variance may differ between cells: by default `pooled`, or `stationary` for an
    /// SPDE with a basis function.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub variance: Option<CellVariance>,
    /// Whether the range may depend on the direction.
    pub anisotropy: bool,
    /// Whether a share of the variance may be independent from cell to cell. An SPDE has none.
    pub nugget: bool,
    /// How many nearby cells each is conditioned on in the sparse factor.
    pub parents: usize,
    /// The most steps of Fisher scoring.
    pub max_iterations: usize,
    /// How H is learned for observations with no known operator.
    pub operator: OperatorOptions,
    /// How the linear system is solved.
    pub solver: Route,
}

/// A family of covariances. With h the distance in ranges, the correlation at h = 1 is exp(-3), or
/// 0 for `spherical`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum CovarianceModel {
    /// Exponential at smoothness 0.5, and nearly Gaussian at 10.
    Matern {
        /// From 0.1 to 10; fitted if left out.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        smoothness: Option<f64>,
    },
    /// exp(-3 h).
    Exponential {},
    /// exp(-3 h^2).
    Gaussian {},
    /// 1 - 1.5 h + 0.5 h^3 up to h = 1, in at most three dimensions.
    Spherical {},
    /// The solution of (kappa(s)^2 - div H grad) x = white noise on a grid.
    Spde {
        /// The function psi in kappa(s) = exp(theta_2) (1 + theta_3 psi(s)).
        #[serde(default)]
        basis: SpdeBasis,
    },
}

/// The function along which an SPDE's range and variance change. It is scaled to at most 1 in size.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum SpdeBasis {
    /// The field is stationary, away from its edges.
    None {},
    /// The members' variance, smoothed.
    Variance {},
    /// The client's.
    Given {
        /// For each group by name, a value per cell or per active cell.
        values: BTreeMap<String, Vec<f64>>,
    },
}

impl Default for SpdeBasis {
    fn default() -> Self {
        Self::None {}
    }
}

/// How the variance may differ between cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CellVariance {
    /// Each cell's own, moved towards its region's as far as sampling error explains the difference.
    Pooled,
    /// One for all cells: the fully parametric model.
    Stationary,
    /// Each cell's sample variance: the semi-parametric model.
    PerCell,
}

impl Default for Parametric {
    fn default() -> Self {
        Self {
            covariance: CovarianceModel::Matern { smoothness: None },
            variance: None,
            anisotropy: true,
            nugget: true,
            parents: 30,
            max_iterations: 50,
            operator: OperatorOptions::default(),
            solver: Route::default(),
        }
    }
}

impl Parametric {
    pub(super) fn cell_variance(&self) -> CellVariance {
        self.variance.unwrap_or(match &self.covariance {
            CovarianceModel::Spde { basis } if *basis != SpdeBasis::None {} => {
                CellVariance::Stationary
            }
            _ => CellVariance::Pooled,
        })
    }

    pub(super) fn check_ranges(&self) -> Result<()> {
        let Self { parents, max_iterations, .. } = *self;
        if !(1..=MAX_PARENTS).contains(&parents) {
            fail!(InvalidOption, "parents is {parents}; it must be from 1 to {MAX_PARENTS}");
        }
        if !(1..=1000).contains(&max_iterations) {
            fail!(InvalidOption, "max_iterations is {max_iterations}; it must be from 1 to 1000");
        }
        if let CovarianceModel::Matern { smoothness: Some(smoothness) } = self.covariance
            && !SMOOTHNESS.contains(&smoothness)
        {
            fail!(
                InvalidOption,
                "covariance.smoothness is {smoothness}; it must be from 0.1 to 10"
            );
        }
        self.operator.check()
    }

    /// Refuses a group that the family cannot describe.
    pub(super) fn check_group(&self, group: &Group) -> Result<()> {
        let name = group.name();
        let axes = match (group.coordinates(), group.grid()) {
            (Some(points), _) => points.ncols(),
            (_, Some(grid)) => {
                // A periodic axis is a circle, which takes two dimensions.
                let axes = grid.shape().iter().zip(grid.periodic());
                axes.filter(|axis| *axis.0 > 1).map(|axis| 1 + usize::from(*axis.1)).sum()
            }
            _ => fail!(
                MissingGeometry,
                "parametric needs distances, but group {name} has neither a grid nor coordinates; \
                 send them, or give the group a method of its own, such as enif"
            ),
        };
        match &self.covariance {
            CovarianceModel::Spherical {} if axes > 3 => fail!(
                InvalidOption,
                "the spherical covariance is valid in up to three dimensions, and group {name} \
                 has {axes}, counting a periodic axis twice; use matern"
            ),
            CovarianceModel::Spde { .. } if group.grid().is_none() => fail!(
                MissingGeometry,
                "the SPDE is discretised on a grid, which group {name} lacks; use matern, its \
                 stationary solution"
            ),
            CovarianceModel::Spde { basis: SpdeBasis::Given { values } } => {
                let Some(values) = values.get(name) else {
                    fail!(MissingInput, "covariance.basis.values has no entry for group {name}");
                };
                if let Some(at) = values.iter().position(|value| !value.is_finite()) {
                    fail!(InvalidValue, "value {at} of the basis of group {name} is not finite");
                }
                group.check_entries("the values of the basis", values.len())
            }
            _ => Ok(()),
        }
    }
}
