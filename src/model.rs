//! The words of a study (groups, observation sets, arrays, schedules) as checked types.

pub use assimilo_model::{
    Array, Dtype, Error, Fault, Fitted, Graph, Grid, Group, Mda, ObservationSet, Relation, Result,
    RowSource, Sparse, Survey, Vector,
};
#[cfg(feature = "service")]
pub(crate) use assimilo_model::{Forecast, Round, fail, sparse};
