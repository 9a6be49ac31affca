//! Each route is declared once, with its handler and its part of the OpenAPI document.

mod content;
pub(super) mod schema;

use std::sync::Arc;

use axum::Router;
use axum::handler::Handler;
use axum::routing::{MethodFilter, on};
use utoipa::openapi::path::{self, OperationBuilder, ParameterIn};
use utoipa::openapi::request_body::RequestBody;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{
    Components, HttpMethod, InfoBuilder, OpenApi, OpenApiBuilder, Paths, Ref, RefOr, Required,
    Response,
};
use utoipa::{IntoParams, ToSchema};

pub(super) use self::content::Content;
use self::schema::Schemas;
use super::http::names;
use super::{Problem, Service, access, problem};

pub(super) struct Operation {
    method: HttpMethod,
    path: String,
    spec: path::Operation,
    schemas: Schemas,
}

impl Operation {
    /// A leading `S` in the path stands for `/v1/sessions/{session}`. The first line of `text` is
    /// the summary, and the rest the description.
    fn new(method: HttpMethod, path: &str, id: &str, text: &str) -> Self {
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
        let spec = OperationBuilder::new()
            .tag(tag)
            .operation_id(Some(id))
            .summary(Some(summary))
            .description(Some(description).filter(|text| !text.is_empty()))
            .parameters(Some(parameters))
            .securities(access::is_public(&path).then_some([]));
        Self { method, path, spec: spec.build(), schemas: Schemas::new() }
    }

    pub fn get(path: &str, id: &str, text: &str) -> Self {
        Self::new(HttpMethod::Get, path, id, text)
    }

    pub fn post(path: &str, id: &str, text: &str) -> Self {
        Self::new(HttpMethod::Post, path, id, text)
    }

    pub fn delete(path: &str, id: &str, text: &str) -> Self {
        Self::new(HttpMethod::Delete, path, id, text)
            .respond("204", Response::new("It is gone.").into())
    }

    pub fn query<T: IntoParams>(mut self) -> Self {
        let parameters = T::into_params(|| Some(ParameterIn::Query)).into_iter().map(RefOr::T);
        self.spec.parameters.get_or_insert_default().extend(parameters);
        self
    }

    pub fn body(mut self, content: Content) -> Self {
        let mut body = RequestBody::new();
        (body.required, body.content) = (Some(Required::True), content.by_media_type().collect());
        self.spec.request_body = Some(body.into());
        self.schemas.extend(content.schemas);
        self
    }

    pub fn reply(mut self, status: u16, description: &str, content: Content) -> Self {
        let response = content.response(description);
        self.schemas.extend(content.schemas);
        self.respond(&status.to_string(), response)
    }

    fn respond(mut self, status: &str, response: RefOr<Response>) -> Self {
        self.spec.responses.responses.insert(status.into(), response);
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
        let method = match operation.method {
            HttpMethod::Get => MethodFilter::GET,
            HttpMethod::Post => MethodFilter::POST,
            HttpMethod::Delete => MethodFilter::DELETE,
            _ => unreachable!("an operation is made by get, post or delete"),
        };
        self.router = std::mem::take(&mut self.router).route(&operation.path, on(method, handler));
        self.operations.push(operation);
    }

    pub fn document(self) -> OpenApi {
        let info = InfoBuilder::new().title("assimilo").version(env!("CARGO_PKG_VERSION"));
        let info = info.description(Some(
            "Ensemble data assimilation as a service. Every array has one row per parameter or \
             observation and one column per member.",
        ));
        let problem = Content::typed::<Problem>(problem::MEDIA_TYPE);
        let (mut components, mut paths) = (Components::new(), Paths::new());
        components.responses.insert("Problem".into(), problem.response("Nothing has changed."));
        components
            .add_security_scheme("token", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
        let mut named = problem.schemas;
        for operation in self.operations {
            let problem = || Ref::from_response_name("Problem").into();
            let operation = operation.respond("4XX", problem()).respond("5XX", problem());
            paths.add_path_operation(operation.path, vec![operation.method], operation.spec);
            named.extend(operation.schemas);
        }
        components.schemas = named.clone();
        components.schemas.values_mut().for_each(|each| schema::merge_objects(each, &named));
        let security = [SecurityRequirement::default(), SecurityRequirement::new("token", [""; 0])];
        let document = OpenApiBuilder::new().info(info).paths(paths).components(Some(components));
        document.security(Some(security)).build()
    }
}
