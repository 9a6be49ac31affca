//! What a client may choose.

use assimilo_model::{Group, Result, fail};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

const MOST_BASIS_FUNCTIONS: usize = 16;
const MOST_NEIGHBOURS: usize = 64;

/// The options of `transport_map`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct TransportMap {
    /// How the observed quantity is updated.
    pub update: MapUpdate,
    /// The errors' distribution in the deterministic update. The stochastic update takes it from
    /// the perturbations.
    pub likelihood: Likelihood,
    /// Radial basis functions per variable, from 0 (a linear map) to 16. Held-out members choose
    /// the number if it is left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub basis_functions: Option<usize>,
    /// How many other variables each component of the map depends on at most, from 1 to 64.
    /// Held-out members choose the number if it is left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub neighbours: Option<usize>,
    /// Which cells an observation moves.
    pub localization: MapLocalization,
    /// The factor on the anomalies after the update.
    pub inflation: f64,
}

impl Default for TransportMap {
    fn default() -> Self {
        let (update, likelihood, basis_functions, neighbours, localization) = Default::default();
        Self { update, likelihood, basis_functions, neighbours, localization, inflation: 1.0 }
    }
}

/// How a transport map updates the observed quantity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MapUpdate {
    /// From simulated observations, each a response plus its perturbation.
    #[default]
    Stochastic,
    /// From the likelihood, with no random draws.
    Deterministic,
}

/// The distribution of an observation's error. Each is scaled to the observation's `std`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Likelihood {
    /// The normal distribution.
    Gaussian {},
    /// The double exponential distribution.
    Laplace {},
    /// Student's t distribution.
    StudentT {
        /// More than 2; the fewer, the heavier the tails.
        degrees_of_freedom: f64,
    },
}

impl Default for Likelihood {
    fn default() -> Self {
        Self::Gaussian {}
    }
}

/// Which cells an observation moves, and which cells count as neighbours.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum MapLocalization {
    /// A local observation's update passes from neighbour to neighbour until it dies out.
    Auto {},
    /// Every observation moves every cell, and geometry is ignored.
    None {},
    /// An observation with a place moves only the cells within a distance of it.
    Distance {
        /// In the units of the coordinates.
        radius: f64,
    },
    /// An observation with a place moves only the cells within some edges of it.
    Graph {
        /// The number of edges.
        hops: usize,
    },
}

impl Default for MapLocalization {
    fn default() -> Self {
        Self::Auto {}
    }
}

impl TransportMap {
    pub(super) fn check_ranges(&self) -> Result<()> {
        let inflation = self.inflation;
        if !(inflation > 0.0 && inflation.is_finite()) {
            fail!(InvalidOption, "inflation is {inflation}; it must be positive");
        }
        if let Some(count) = self.basis_functions.filter(|&count| count > MOST_BASIS_FUNCTIONS) {
            fail!(InvalidOption, "basis_functions is {count}; give 0 to {MOST_BASIS_FUNCTIONS}");
        }
        if let Some(count) = self.neighbours.filter(|count| !(1..=MOST_NEIGHBOURS).contains(count))
        {
            fail!(InvalidOption, "neighbours is {count}; give 1 to {MOST_NEIGHBOURS}");
        }
        if let Likelihood::StudentT { degrees_of_freedom: freedom } = self.likelihood
            && !(freedom > 2.0 && freedom.is_finite())
        {
            fail!(
                InvalidOption,
                "degrees_of_freedom is {freedom}; it must be above 2 for the error to have a std"
            );
        }
        if self.update == MapUpdate::Stochastic && self.likelihood != Likelihood::default() {
            fail!(
                InvalidOption,
                "likelihood needs \"update\": \"deterministic\"; the stochastic update takes the \
                 errors' distribution from the perturbations that you send"
            );
        }
        if let MapLocalization::Distance { radius } = self.localization
            && !(0.0..f64::INFINITY).contains(&radius)
        {
            fail!(InvalidOption, "localization.radius is {radius}; it must be 0 or more");
        }
        Ok(())
    }

    pub(super) fn check_geometry(&self, updated: &[&Group]) -> Result<()> {
        let (needed, present): (_, fn(&Group) -> bool) = match self.localization {
            MapLocalization::Distance { .. } => ("coordinates", |g| g.coordinates().is_some()),
            MapLocalization::Graph { .. } => ("a graph", |g| g.graph().is_some()),
            MapLocalization::Auto {} | MapLocalization::None {} => return Ok(()),
        };
        if !updated.iter().any(|group| group.grid().is_some() || present(group)) {
            let names: Vec<_> = updated.iter().map(|group| group.name()).collect();
            fail!(
                MissingGeometry,
                "this localization needs a grid or {needed}, which group {} lacks; add one, or \
                 leave localization out",
                names.join(", ")
            );
        }
        Ok(())
    }
}
