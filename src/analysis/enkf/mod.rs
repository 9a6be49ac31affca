//! The `enkf` method.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::method::{Algorithm, Size};
use super::step::{Step, Update};
use crate::model::{Group, Result, fail};

/// The options of `enkf`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct Enkf {}

impl Algorithm for Enkf {
    fn check(&self, _: &[&Group], _: Size) -> Result<()> {
        fail!(InvalidOption, "enkf is not built yet")
    }

    fn memory(&self, _: Size) -> u64 {
        0
    }

    fn update<'a>(&self, _: &'a Step<'a>) -> Result<Update<'a>> {
        fail!(InvalidOption, "enkf is not built yet")
    }
}
