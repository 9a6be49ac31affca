//! Health, metrics and the description of the API.

use std::sync::Arc;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde_json::json;
use utoipa::openapi::Type;
use utoipa_swagger_ui::{Config, SwaggerUi};

use crate::api::http::telemetry;
use crate::api::{App, Content, Operation, Problem, Reply, Routes, Service, openapi, schema};
use crate::jobs::memory::Usage;

pub(in crate::api) fn add(routes: &mut Routes) {
    let text = |example| Content::default().or_text("text/plain", example);
    let operation = Operation::get("/healthz", "health", "Check that the process is alive");
    routes.add(operation.reply(200, "It is.", text("ok\n")), async || "ok\n");
    let operation = Operation::get("/readyz", "readiness", "Check that the service takes work");
    routes.add(operation.reply(200, "It does.", text("ok\n")), ready);
    let operation = Operation::get("/metrics", "metrics", "Read the metrics, for Prometheus");
    routes.add(operation.gives(text("assimilo_jobs_queued 0\n")), scrape);
    let (schema, example) = (schema::of(&[Type::Object]), json!({"openapi": "3.1.0"}));
    let operation = Operation::get("/openapi.json", "openapi", "Read this document");
    let operation = operation.gives(Content::default().or("application/json", schema, example));
    routes.add(operation, async || ([(header::CONTENT_TYPE, "application/json")], openapi()));
}

/// Swagger UI from the binary itself, with its call to an outside validator turned off.
pub(in crate::api) fn docs() -> Router<Arc<Service>> {
    SwaggerUi::new("/docs").config(Config::from("/openapi.json").validator_url("none")).into()
}

async fn ready(app: App) -> Reply<&'static str> {
    if app.stopping.is_cancelled() {
        return Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "stopping",
            "the service is draining",
        ));
    }
    app.blocking(|service| Ok(service.store.check()?)).await?;
    Ok("ok\n")
}

async fn scrape(app: App) -> Reply<impl IntoResponse> {
    app.blocking(|service| {
        service.jobs.measure();
        Ok(())
    })
    .await?;
    metrics::gauge!("process_resident_memory_bytes").set(Usage::now().resident as f64);
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], telemetry::metrics().render()))
}
