//! The methods, and their list. None imports another, and all build on `shared`.

pub mod enif;
pub mod enkf;
pub mod model_based;
pub mod parametric;
pub mod transport_map;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::shared::step::Algorithm;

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

impl Default for Method {
    fn default() -> Self {
        Self::Enif(enif::Enif::default())
    }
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
