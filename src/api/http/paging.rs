//! Lists, a page at a time.

use axum::Json;
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::openapi::Type;
use utoipa::{IntoParams, ToSchema};

use crate::api::{Content, Operation, schema};
use crate::model::Fault;
use crate::store::{Range, Result, refuse};

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(in crate::api) struct Paging {
    /// The most items to return.
    #[param(minimum = 1, maximum = 1000, default = 100)]
    limit: Option<usize>,
    /// The `next` of the page before.
    after: Option<String>,
}

#[derive(Serialize)]
pub(in crate::api) struct Page<T> {
    items: Vec<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<String>,
}

impl Paging {
    /// `list` gives the items in a range, each with the name that they are ordered by.
    pub fn page<T>(
        &self,
        list: impl FnOnce(Range) -> Result<Vec<(String, T)>>,
    ) -> Result<Json<Page<T>>> {
        let limit = self.limit.unwrap_or(DEFAULT_LIMIT);
        if !(1..=MAX_LIMIT).contains(&limit) {
            refuse!(Fault::InvalidOption, "limit is {limit}; it must be from 1 to {MAX_LIMIT}");
        }
        let items = list(Range { after: self.after.as_deref().unwrap_or(""), limit: limit + 1 })?;
        let next = (items.len() > limit).then(|| items[limit - 1].0.clone());
        Ok(Json(Page {
            items: items.into_iter().take(limit).map(|(_, item)| item).collect(),
            next,
        }))
    }
}

impl Operation {
    pub(in crate::api) fn lists<T: ToSchema>(self) -> Self {
        self.query::<Paging>().gives(Content::json::<T>().map_json(|item, example| {
            let next = "If there are more items, pass this as `after` to get them.";
            let page = schema::of(&[Type::Object])
                .property("items", schema::list(item))
                .required("items")
                .property("next", schema::of(&[Type::String]).description(Some(next)));
            (page.into(), json!({"items": [example]}))
        }))
    }
}
