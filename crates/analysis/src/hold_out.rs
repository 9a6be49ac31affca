//! The data that an analysis keeps back, to be predicted.

use std::collections::HashSet;

use assimilo_model::{ObservationSet, Result, fail};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use utoipa::openapi::schema::{Object, SchemaType, Type};

use crate::keys::{Clock, position, split};
use crate::problem::Problem;

/// The data that take no part in an update: those after a time, those with some keys, or both.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct HoldOut {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = time_schema)]
    after: Option<Value>,
    /// Whole keys, such as `WOPR:PROD1@90`, or whole series, such as `WOPR:PROD1`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    keys: Vec<String>,
}

fn time_schema() -> Object {
    let text = "The data later than this: a number or a date such as 2021-03-01, as in the keys.";
    let types = SchemaType::from_iter([Type::Number, Type::String]);
    Object::builder().schema_type(types).description(Some(text)).build()
}

impl HoldOut {
    /// The data later than a time, written as in the keys: `900` or `2021-03-01`.
    pub fn after(time: impl Into<String>) -> Self {
        Self { after: Some(Value::String(time.into())), keys: Vec::new() }
    }

    /// The data with these keys, or in the series with these names.
    pub fn keys(keys: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { after: None, keys: keys.into_iter().map(Into::into).collect() }
    }

    fn time(&self) -> Option<(Clock, f64)> {
        match self.after.as_ref()? {
            Value::String(text) => position(text.trim()),
            other => Some((Clock::Time, other.as_f64()?)),
        }
    }

    pub(crate) fn rows_of(&self, set: &ObservationSet) -> Vec<bool> {
        let Some(keys) = set.keys() else { return vec![false; set.size()] };
        let (after, named) =
            (self.time(), HashSet::<&str>::from_iter(self.keys.iter().map(|k| &**k)));
        let is_held = |key: &String| {
            let (name, time) = split(key);
            let is_later = |(_, after)| time.and_then(position).is_some_and(|time| time.1 > after);
            named.contains(&**key) || named.contains(name) || after.is_some_and(is_later)
        };
        keys.iter().map(is_held).collect()
    }

    pub(crate) fn check(&self, problem: &Problem) -> Result<()> {
        let keys = || problem.sets.iter().filter_map(|observed| observed.set.keys()).flatten();
        if let Some(after) = &self.after {
            let Some((clock, _)) = self.time() else {
                fail!(
                    InvalidOption,
                    "hold_out.after is {after}; give a number, or a date such as 2021-03-01"
                );
            };
            // Such a datum would be assimilated in silence, however late it is.
            let is_other = |time: &str| position(time).is_none_or(|time| time.0 != clock);
            if let Some(key) = keys().find(|key| split(key).1.is_some_and(is_other)) {
                fail!(
                    InvalidOption,
                    "hold_out.after is {after}, which cannot be compared with the time in {key}; \
                     write both as numbers or both as dates such as 2021-03-01, or give hold_out.keys"
                );
            }
        } else if self.keys.is_empty() {
            fail!(InvalidOption, "hold_out is empty; give it after or keys");
        }
        let known: HashSet<&str> = keys().flat_map(|key| [&**key, split(key).0]).collect();
        if let Some(key) = self.keys.iter().find(|key| !known.contains(key.as_str())) {
            fail!(UnknownName, "hold_out names {key}, which is no observation's key or series");
        }
        let rows: Vec<_> = problem.sets.iter().flat_map(|own| self.rows_of(own.set)).collect();
        if !rows.contains(&true) {
            fail!(
                InvalidOption,
                "hold_out holds nothing out: no key has a later time after its @; give an earlier one"
            );
        }
        if !rows.contains(&false) {
            fail!(NoObservations, "hold_out holds out all {} observations; keep some", rows.len());
        }
        Ok(())
    }
}
