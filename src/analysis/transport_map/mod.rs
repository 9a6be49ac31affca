//! The `transport_map` method.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::method::{Algorithm, Size};
use super::step::{Step, Update};
use crate::model::{Group, Result, fail};

/// The options of `transport_map`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct TransportMap {}

impl Algorithm for TransportMap {
    fn check(&self, _: &[&Group], _: Size) -> Result<()> {
        fail!(InvalidOption, "transport_map is not built yet")
    }

    fn memory(&self, _: Size) -> u64 {
        0
    }

    fn update<'a>(&self, _: &'a Step<'a>) -> Result<Update<'a>> {
        fail!(InvalidOption, "transport_map is not built yet")
    }
}
