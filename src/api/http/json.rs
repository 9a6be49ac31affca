//! JSON requests, whose errors name the path of the field at fault.

use std::sync::Arc;

use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use tokio::sync::OwnedSemaphorePermit;

use super::body::{Paced, format_of};
use crate::analysis::Settings;
use crate::api::{Problem, Reply, Service};
use crate::formats::Format;
use crate::model::Fault;
use crate::store::{Error, Result};

/// A request up to this size is always let in.
const SMALL_BYTES: usize = 1 << 17;

/// The kilobytes of larger requests that may be held at once, given the limit on one.
pub(in crate::api) fn budget(request_bytes: u64) -> usize {
    (request_bytes / 256).min(u32::MAX.into()) as usize
}

/// A JSON request, still to be parsed off the async threads.
pub(in crate::api) struct Document {
    text: Vec<u8>,
    _room: Vec<OwnedSemaphorePermit>,
}

impl FromRequest<Arc<Service>> for Document {
    type Rejection = Problem;

    async fn from_request(request: Request, service: &Arc<Service>) -> Reply<Self> {
        format_of(request.headers(), &[Format::Json])?;
        let mut body = Paced::new(request, service.limits.request_bytes, service)?;
        let (mut text, mut room) = (Vec::new(), Vec::new());
        while let Some(bytes) = body.next().await? {
            let held = text.len().max(SMALL_BYTES) / 1024;
            text.extend_from_slice(&bytes);
            if let more @ 1.. = (text.len() / 1024).saturating_sub(held) {
                let Ok(permit) = service.documents.clone().try_acquire_many_owned(more as u32)
                else {
                    let detail = "too many large requests are under way; try again later";
                    return Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, "busy", detail));
                };
                room.push(permit);
            }
        }
        Ok(Self { text, _room: room })
    }
}

impl Document {
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        let text = self.text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.text);
        // Keeping track of the path is slow, so that waits until there is an error to place.
        serde_json::from_slice(text).map_err(|error| {
            if !error.is_data() {
                return Error::new(Fault::Malformed, format!("the JSON is not valid: {error}"));
            }
            let mut json = serde_json::Deserializer::from_slice(text);
            let placed = serde_path_to_error::deserialize::<_, T>(&mut json).err();
            Error::new(Fault::InvalidOption, placed.map_or(error.to_string(), |e| e.to_string()))
        })
    }
}

/// Parses the fields that a flattening struct left over. `place` is that struct's own path.
pub(in crate::api) fn parse_rest<T: DeserializeOwned>(
    rest: Map<String, Value>,
    place: &str,
) -> Result<T> {
    let rest = Value::Object(rest);
    serde_path_to_error::deserialize(&rest).map_err(|error| {
        let (mut path, message) = (Vec::new(), error.inner().to_string());
        let mut value = &rest;
        for segment in error.path() {
            if let serde_path_to_error::Segment::Map { key } = segment {
                value = &value[key];
            }
            path.push(segment.to_string());
        }
        // serde loses the path within a tagged enum, such as a method.
        let unknown = message.strip_prefix("unknown field `").and_then(|m| m.split('`').next());
        if let Some(field) = unknown.filter(|field| path.last().is_none_or(|last| last != field)) {
            path.extend(path_to(value, field).unwrap_or_default());
        }
        let steps = [place].into_iter().chain(path.iter().map(String::as_str));
        let path = steps.filter(|step| !step.is_empty()).collect::<Vec<_>>().join(".");
        let colon = if path.is_empty() { "" } else { ": " };
        Error::new(Fault::InvalidOption, format!("{}{colon}{message}", path.replace(".[", "[")))
    })
}

fn path_to(value: &Value, field: &str) -> Option<Vec<String>> {
    let fields = value.as_object()?;
    if fields.contains_key(field) {
        return Some(vec![field.to_owned()]);
    }
    fields
        .iter()
        .find_map(|(name, inner)| Some([vec![name.clone()], path_to(inner, field)?].concat()))
}

/// The settings among a request's fields, and whether they came with a seed. If not, one is drawn.
pub(in crate::api) fn settings(mut rest: Map<String, Value>) -> Result<(Settings, bool)> {
    let seeded = rest.get("seed").is_some_and(|seed| !seed.is_null());
    if !seeded {
        // Small enough for clients that read every JSON number as a double.
        rest.insert("seed".into(), (rand::random::<u64>() >> 11).into());
    }
    parse_rest(rest, "").map(|settings| (settings, seeded))
}
