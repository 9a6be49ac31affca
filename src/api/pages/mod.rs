//! Pages for people, and the diagnostics behind them.

mod contribution;
mod diagnostics;
mod forecasts;
mod influence;
mod members;
mod overview;
mod rounds;

use axum::http::header;
use axum::response::{Html, IntoResponse, Response};

use super::http::names::encoded;
use super::{Content, Operation, Routes, Service};
use crate::report::{Job, Link};
use crate::store::Analysis;

/// Pages need their own styles and images, and nothing else.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; \
                      form-action 'none'; frame-ancestors 'none'";

pub(super) fn add(routes: &mut Routes) {
    let page = || Content::default().or_text("text/html", "<!DOCTYPE html>...");
    let operation = Operation::get("/", "get_home_page", "A page of the sessions and the queue");
    routes.add(operation.gives(page()), overview::home);
    let text = "A page of a session's ensembles, analyses and misfit";
    let operation = Operation::get("/sessions/{session}", "get_session_page", text);
    routes.add(operation.gives(page()), overview::session);
    let text = "An analysis's report\nOne self-contained page. It shows the fit after the update \
                once the posterior has responses.";
    let operation = Operation::get("S/analyses/{analysis}/report", "get_report", text);
    routes.add(operation.gives(page()), diagnostics::report);
    diagnostics::add(routes);
    contribution::add(routes);
    influence::add(routes);
}

fn html(page: String) -> Response {
    let headers = [(header::CONTENT_SECURITY_POLICY, POLICY), (header::CACHE_CONTROL, "no-cache")];
    (headers, Html(page)).into_response()
}

fn session_link(name: &str) -> Link {
    Link { name: name.to_owned(), href: format!("/sessions/{}", encoded(name)) }
}

fn analysis_path(session: &str, id: &str) -> String {
    format!("/v1/sessions/{}/analyses/{}", encoded(session), encoded(id))
}

fn job(service: &Service, session: &str, analysis: &Analysis) -> Job {
    let error = analysis.error.as_ref().map(|error| error.detail.clone());
    let view = service.view(session, analysis.clone());
    let (name, mda) = (view.settings.method.name(), view.settings.mda.as_ref());
    Job {
        report: analysis_path(session, &view.id) + "/report",
        method: match (mda, view.settings.iteration) {
            (Some(mda), _) => format!("{name}, step {} of {}", mda.step, mda.weights.len()),
            (None, Some(number)) => format!("{name}, iteration {number}"),
            (None, None) => name.into(),
        },
        id: view.id,
        prior: view.prior,
        posterior: view.posterior,
        created: view.created,
        status: view.status,
        progress: view.progress,
        error,
    }
}
