//! The updates, with no HTTP, disk, clock or async.
//!
//! ```
//! use assimilo::analysis::{self, Method, Problem, Settings};
//! use assimilo::model::{Group, ObservationSet};
//! use assimilo::ndarray::array;
//!
//! let group = Group::new("porosity", 1)?;
//! let members = array![[0.1, 0.2, 0.3, 0.4]];
//! let core = ObservationSet::new("core", vec![0.3], vec![0.01])?;
//! let problem = Problem::new().group(&group, &members).observed(&core, members.view());
//!
//! let posterior = analysis::update(&problem, &Settings::new(Method::Enkf(Default::default())))?;
//! let updated = posterior.groups[0].clone().into_f64();
//! assert!(updated.iter().all(|porosity| (porosity - 0.3).abs() < 0.05));
//! # Ok::<(), assimilo::model::Error>(())
//! ```

pub use assimilo_analysis::{
    Bounds, CellChange, DropReason, DroppedMember, DroppedObservation, GroupRecord, GroupSettings,
    HoldOut, IterationRecord, Learner, Method, MethodRecord, MissingRule, Monitor, OperatorOptions,
    Outcome, ParameterSettings, Posterior, Problem, Record, Role, Route, RowSink, Settings,
    Transform, Unwatched, check, condition_forecasts, run, update,
};
#[cfg(feature = "service")]
pub(crate) use assimilo_analysis::{LinearModel, diagnostics};

/// The ensemble information filter.
pub mod enif {
    pub use assimilo_analysis::enif::{Enif, Prior, operator, precision};
}

/// The ensemble Kalman filter and smoother.
pub mod enkf {
    pub use assimilo_analysis::enkf::{Enkf, Localization, Scheme};
}

/// The model-based ensemble Kalman filter.
pub mod model_based {
    pub use assimilo_analysis::model_based::{HyperPrior, MemberUpdate, ModelBased};
}

/// The Kalman update with a fitted parametric covariance.
pub mod parametric {
    pub use assimilo_analysis::parametric::{CellVariance, CovarianceModel, Parametric, SpdeBasis};
}

/// Non-linear updates by triangular transport maps.
pub mod transport_map {
    pub use assimilo_analysis::transport_map::{
        Likelihood, MapLocalization, MapUpdate, TransportMap,
    };
}
