//! The list of methods, and what each must provide.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::step::{Step, Update};
use super::{enif, enkf, model_based, parametric, transport_map};
use crate::model::{Group, Result};

/// A method and its options. The name alone gives good defaults.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "name", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Method {
    /// The ensemble Kalman filter or smoother.
    Enkf(enkf::Enkf),
    /// The ensemble information filter.
    Enif(enif::Enif),
    /// The model-based ensemble Kalman filter.
    ModelBased(model_based::ModelBased),
    /// A Kalman update with a fitted parametric covariance.
    Parametric(parametric::Parametric),
    /// A non-linear update by triangular transport maps.
    TransportMap(transport_map::TransportMap),
}

impl Method {
    /// The name that selects it.
    pub fn name(&self) -> &'static str {
        self.parts().0
    }

    pub(crate) fn algorithm(&self) -> &dyn Algorithm {
        self.parts().1
    }

    fn parts(&self) -> (&'static str, &dyn Algorithm) {
        match self {
            Self::Enkf(options) => ("enkf", options),
            Self::Enif(options) => ("enif", options),
            Self::ModelBased(options) => ("model_based", options),
            Self::Parametric(options) => ("parametric", options),
            Self::TransportMap(options) => ("transport_map", options),
        }
    }
}

/// How large a problem is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Size {
    /// Active cells, over all groups.
    pub parameters: usize,
    pub observations: usize,
    pub members: usize,
}

/// What a method's options implement.
pub(crate) trait Algorithm: Sync {
    /// Refuses bad options, and groups that the method cannot update, before any work.
    fn check(&self, updated: &[&Group], size: Size) -> Result<()>;

    /// About how many bytes the update needs at its peak.
    fn memory(&self, size: Size) -> u64;

    /// Works out how to update each of the step's fields that is marked `updated`.
    fn update<'a>(&self, step: &'a Step<'a>) -> Result<Update<'a>>;
}
