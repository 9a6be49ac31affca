//! Non-linear updates by triangular transport maps.
//!
//! Spantini, Baptista and Marzouk (2022), "Coupling techniques for nonlinear ensemble filtering".
//!
//! Observations are assimilated one at a time. The map's first component moves the observed
//! quantity, by the stochastic filter of section 3.3 or the deterministic one of appendix B. Each
//! later component moves one variable so that it keeps its residual given its *parents*, a few
//! variables earlier in the map. Responses with no known operator are variables too.

mod basis;
mod by_fold;
mod diagonal;
mod filter;
mod forest;
mod kernels;
mod link;
mod mean_field;
mod monotone;
mod options;
mod plan;
mod propagate;
mod quadrature;
mod regression;
mod scalar;
mod space;
mod state;

use assimilo_model::{Group, Result};

use crate::shared::step::{Algorithm, Size, Step, Update};
pub use options::{Likelihood, MapLocalization, MapUpdate, TransportMap};

/// A site's share of the search tree, its neighbours and its component.
const BYTES_PER_SITE: u64 = 700;

impl Algorithm for TransportMap {
    fn check(&self, updated: &[&Group], _: Size) -> Result<()> {
        self.check_ranges()?;
        self.check_geometry(updated)
    }

    fn memory(&self, size: Size) -> u64 {
        let [p, m, n] =
            [size.parameters, size.observations, size.members].map(|count| count as u64);
        let in_memory = match self.localization {
            MapLocalization::None {} => p < n,
            MapLocalization::Auto {} => p < n || filter::affordable(size),
            MapLocalization::Distance { .. } | MapLocalization::Graph { .. } => true,
        };
        let state = if in_memory { p * (8 * n + BYTES_PER_SITE) } else { 0 };
        let mixing = if p.max(m) >= n { 16 * n * n } else { 0 };
        state + mixing + 16 * m * n
    }

    fn update<'a>(&self, step: &'a Step<'a>) -> Result<Update<'a>> {
        filter::update(self, step)
    }
}
