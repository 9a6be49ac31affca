//! Each route is declared once, with its handler and its part of the OpenAPI document.

use std::sync::Arc;

use axum::Router;
use axum::handler::Handler;
use axum::http::Method;
use axum::routing::on;
use serde_json::{Map, Value, json};
use utoipa::openapi::path::ParameterIn;
use utoipa::openapi::{InfoBuilder, OpenApiBuilder};
use utoipa::{IntoParams, ToSchema};

use super::http::names;
use super::{Problem, Service, access, problem};
use crate::formats::Format;

/// The forms that a body can take, each with an example.
#[derive(Clone, Default)]
pub(super) struct Content {
    media: Map<String, Value>,
    schemas: Map<String, Value>,
}

impl Content {
    /// JSON of a type whose schema has an example.
    pub fn json<T: ToSchema>() -> Self {
        Self::typed::<T>("application/json")
    }

    fn typed<T: ToSchema>(media_type: &str) -> Self {
        let mut schemas = vec![(T::name().into_owned(), T::schema())];
        T::schemas(&mut schemas);
        let schemas: Map<_, _> = schemas.into_iter().map(|(name, s)| (name, json!(s))).collect();
        let example = schemas[&*T::name()]["example"].clone();
        let schema = json!({"$ref": format!("#/components/schemas/{}", T::name())});
        Self { schemas, ..Self::default() }.or(media_type, schema, example)
    }

    /// Rewrites the schema and the example of the JSON form.
    pub fn map_json(mut self, rewrite: impl FnOnce(Value, Value) -> (Value, Value)) -> Self {
        let form = &mut self.media["application/json"];
        let (schema, example) = rewrite(form["schema"].take(), form["example"].take());
        self.or("application/json", schema, example)
    }

    pub fn or(mut self, media_type: &str, schema: Value, example: Value) -> Self {
        self.media.insert(media_type.into(), json!({"schema": schema, "example": example}));
        self
    }

    pub fn or_text(self, media_type: &str, example: &str) -> Self {
        self.or(media_type, json!({"type": "string"}), example.into())
    }

    /// Adds CSV, and the same table as TSV.
    pub fn or_table(self, csv: &str) -> Self {
        self.or_text(Format::Csv.media_type(), csv)
            .or_text(Format::Tsv.media_type(), &csv.replace(',', "\t"))
    }

    /// Adds a binary form; its example says how to make one.
    pub fn or_binary(self, media_type: &str, made_by: &str) -> Self {
        let schema = json!({"type": "string", "format": "binary"});
        self.or(media_type, schema, format!("(the bytes from {made_by})").into())
    }

    /// Adds the other's forms; where both have one, either schema will do.
    pub fn or_all(mut self, other: Self) -> Self {
        self.schemas.extend(other.schemas);
        for (media_type, mut form) in other.media {
            match self.media.get_mut(&media_type) {
                Some(own) => {
                    own["schema"] = json!({"anyOf": [own["schema"], form["schema"].take()]})
                }
                None => drop(self.media.insert(media_type, form)),
            }
        }
        self
    }
}

pub(super) struct Operation {
    method: Method,
    path: String,
    fields: Value,
    schemas: Map<String, Value>,
}

impl Operation {
    /// A leading `S` in the path stands for `/v1/sessions/{session}`. The first line of `text` is
    /// the summary, and the rest the description.
    fn new(method: Method, path: &str, id: &str, text: &str) -> Self {
        let path = match path.strip_prefix('S') {
            Some(rest) => format!("/v1/sessions/{{session}}{rest}"),
            None => path.to_owned(),
        };
        let segments: Vec<_> = path.split('/').collect();
        let tag = match segments[..] {
            [_, "v1", _, _, tag @ ("groups" | "observations" | "ensembles" | "analyses"), ..] => {
                tag
            }
            [_, "v1", "assimilate"] => "analyses",
            [_, "v1", ..] => "sessions",
            _ => "service",
        };
        let parameters: Vec<_> = segments.iter().filter_map(|s| names::parameter(s)).collect();
        let (summary, description) = text.split_once('\n').unwrap_or((text, ""));
        let mut fields = json!({"tags": [tag], "operationId": id, "summary": summary});
        if !description.is_empty() {
            fields["description"] = description.into();
        }
        fields["parameters"] = parameters.into();
        if access::is_public(&path) {
            fields["security"] = json!([]);
        }
        Self { method, path, fields, schemas: Map::new() }
    }

    pub fn get(path: &str, id: &str, text: &str) -> Self {
        Self::new(Method::GET, path, id, text)
    }

    pub fn post(path: &str, id: &str, text: &str) -> Self {
        Self::new(Method::POST, path, id, text)
    }

    pub fn delete(path: &str, id: &str, text: &str) -> Self {
        let mut operation = Self::new(Method::DELETE, path, id, text);
        operation.fields["responses"]["204"] = json!({"description": "It is gone."});
        operation
    }

    pub fn query<T: IntoParams>(mut self) -> Self {
        let parameters = T::into_params(|| Some(ParameterIn::Query));
        let all = self.fields["parameters"].as_array_mut().expect("a list from the start");
        all.extend(parameters.iter().map(|parameter| json!(parameter)));
        self
    }

    pub fn body(mut self, content: Content) -> Self {
        self.schemas.extend(content.schemas);
        self.fields["requestBody"] = json!({"required": true, "content": content.media});
        self
    }

    pub fn reply(mut self, status: u16, description: &str, content: Content) -> Self {
        self.schemas.extend(content.schemas);
        self.fields["responses"][status.to_string()] =
            json!({"description": description, "content": content.media});
        self
    }

    pub fn gives(self, content: Content) -> Self {
        self.reply(200, "Here it is.", content)
    }

    /// The replies of something that can be sent again.
    pub fn stores<T: ToSchema>(self) -> Self {
        self.reply(201, "It is new, and durable.", Content::json::<T>()).reply(
            200,
            "It was there already, or has replaced what was.",
            Content::json::<T>(),
        )
    }
}

#[derive(Default)]
pub(super) struct Routes {
    pub router: Router<Arc<Service>>,
    operations: Vec<Operation>,
}

impl Routes {
    pub fn add<T: 'static>(
        &mut self,
        operation: Operation,
        handler: impl Handler<T, Arc<Service>>,
    ) {
        let method = operation.method.clone().try_into().expect("a common method");
        self.router = std::mem::take(&mut self.router).route(&operation.path, on(method, handler));
        self.operations.push(operation);
    }

    pub fn document(self) -> Value {
        let info = InfoBuilder::new().title("assimilo").version(env!("CARGO_PKG_VERSION"));
        let info = info.description(Some(
            "Ensemble data assimilation as a service. Every array has one row per parameter or \
             observation and one column per member.",
        ));
        let mut document = json!(OpenApiBuilder::new().info(info).build());
        let Content { media, mut schemas } = Content::typed::<Problem>(problem::MEDIA_TYPE);
        for Operation { method, path, mut fields, schemas: own } in self.operations {
            for range in ["4XX", "5XX"] {
                fields["responses"][range] = json!({"$ref": "#/components/responses/Problem"});
            }
            document["paths"][path][method.as_str().to_lowercase()] = fields;
            schemas.extend(own);
        }
        schemas.sort_keys();
        let mut merged = Value::Object(schemas.clone());
        merge_objects(&mut merged, &schemas);
        document["security"] = json!([{}, {"token": []}]);
        document["components"] = json!({
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "responses": {"Problem": {"description": "Nothing has changed.", "content": media}},
            "schemas": merged,
        });
        document
    }
}

/// Writes each `allOf` of objects as one object. Left apart, a part that forbids unknown fields
/// would forbid those of the others.
fn merge_objects(value: &mut Value, schemas: &Map<String, Value>) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| merge_objects(item, schemas)),
        Value::Object(fields) => {
            if let Some(merged) = fields.get("allOf").and_then(|parts| merged(parts, schemas)) {
                fields.shift_remove("allOf");
                fields.extend(merged);
            }
            fields.values_mut().for_each(|field| merge_objects(field, schemas));
        }
        _ => {}
    }
}

fn merged(parts: &Value, schemas: &Map<String, Value>) -> Option<Map<String, Value>> {
    let (mut properties, mut required, mut closed) = (Map::new(), Vec::new(), false);
    for part in parts.as_array()?.iter().rev() {
        let name = part["$ref"].as_str().and_then(|path| path.rsplit('/').next());
        let part = name.map_or(part, |name| &schemas[name]);
        if part["type"] != "object" {
            return None;
        }
        for (name, schema) in part["properties"].as_object().into_iter().flatten() {
            // A type's own field takes the place of a flattened one.
            properties.entry(name).or_insert(schema.clone());
        }
        required.extend(part["required"].as_array().cloned().unwrap_or_default());
        closed |= part["additionalProperties"] == false;
    }
    let object = json!({
        "type": "object", "required": required, "properties": properties,
        "additionalProperties": !closed,
    });
    object.as_object().cloned()
}
