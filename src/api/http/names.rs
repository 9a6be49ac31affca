//! What a request's path and query string say.

use axum::extract::{FromRequestParts, RawPathParams};
use axum::http::request::Parts;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde_json::json;
use utoipa::openapi::path::{Parameter, ParameterBuilder, ParameterIn};
use utoipa::openapi::{Required, Type};

use crate::api::{Problem, Reply, schema};
use crate::model::Fault;
use crate::store::check_name;

/// The checked names in a path; those that the route lacks are empty.
#[derive(Clone, Default)]
pub(in crate::api) struct Names {
    pub session: String,
    pub group: String,
    pub set: String,
    pub ensemble: String,
    pub forecast: String,
    pub analysis: String,
    pub member: Option<u32>,
}

impl<S: Send + Sync> FromRequestParts<S> for Names {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Reply<Self> {
        let pairs = RawPathParams::from_request_parts(parts, state).await;
        let pairs = pairs.map_err(|error| Problem::of(Fault::Malformed, error.body_text()))?;
        let mut names = Self::default();
        for (what, text) in &pairs {
            let name = match what {
                "session" => &mut names.session,
                "group" => &mut names.group,
                "set" => &mut names.set,
                "ensemble" => &mut names.ensemble,
                "forecast" => &mut names.forecast,
                "analysis" => &mut names.analysis,
                "member" => {
                    let detail = || format!("member {text:?} is not an id from 0 to {}", u32::MAX);
                    let id = text.parse().map_err(|_| Problem::of(Fault::InvalidValue, detail()));
                    names.member = Some(id?);
                    continue;
                }
                _ => continue,
            };
            check_name(what, text)?;
            text.clone_into(name);
        }
        Ok(names)
    }
}

/// The OpenAPI parameter that a segment of a route stands for, if any.
pub(in crate::api) fn parameter(segment: &str) -> Option<Parameter> {
    let name = segment.strip_prefix('{')?.strip_suffix('}')?;
    let text = schema::of(&[Type::String]).min_length(Some(1)).max_length(Some(128));
    let id = schema::of(&[Type::Integer]).minimum(Some(0)).maximum(Some(u32::MAX));
    let (schema, example) = match name {
        "member" => (id, json!(0)),
        "session" => (text, json!("egg")),
        "group" => (text, json!("permx")),
        "set" => (text, json!("production")),
        "ensemble" => (text, json!("iter-0")),
        "forecast" => (text, json!("totals")),
        _ => (text, json!("0665c1a2b3c4d5e6f7")),
    };
    let parameter = ParameterBuilder::new().name(name).parameter_in(ParameterIn::Path);
    Some(parameter.required(Required::True).schema(Some(schema)).example(Some(example)).build())
}

/// A name as one segment of a URL's path.
pub(in crate::api) fn encoded(name: &str) -> impl std::fmt::Display {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(name, RESERVED)
}

/// The query string as a `T`.
pub(in crate::api) struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Reply<Self> {
        match axum::extract::Query::try_from_uri(&parts.uri) {
            Ok(query) => Ok(Self(query.0)),
            Err(error) => Err(Problem::of(Fault::InvalidOption, error.body_text())),
        }
    }
}
