//! Analyses: submitting, watching and cancelling them.

use std::time::Duration;

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::{IntoParams, ToSchema};

use super::deleting;
use crate::analysis::{Record, Settings};
use crate::api::http::json::{self, Document};
use crate::api::http::names::{Names, Query, encoded};
use crate::api::http::paging::Paging;
use crate::api::{App, Content, Operation, Problem, Reply, Routes, Service};
use crate::jobs::Progress;
use crate::model::Fault;
use crate::store::{self, Analysis, JobId, PhaseCost, Request, Status, check_name, refuse};

/// A longer wait is cut to this.
const MAX_WAIT_SECONDS: f64 = 3600.0;

pub(super) fn add(routes: &mut Routes) {
    let view = Content::json::<AnalysisView>;
    let text = "Submit an analysis\nIts inputs are checked and fixed now. Sending the same request \
                again returns the first one, unless that failed or was cancelled.";
    let operation = Operation::post("S/analyses", "create_analysis", text);
    let accepted = "It is durable, and will run; `Location` says where to watch it.";
    routes.add(operation.body(Content::json::<NewAnalysis>()).reply(202, accepted, view()), create);
    let text = "Check an analysis before its members are run\nIt is refused as its submission would \
                be, but needs no responses. Nothing is stored.";
    let operation = Operation::post("S/checks", "check_analysis", text);
    let operation = operation.body(Content::json::<NewAnalysis>());
    routes.add(operation.reply(200, "Nothing is wrong so far.", Content::json::<Checked>()), check);
    let text = "List the analyses\nThey come oldest first, without their `record`.";
    routes.add(Operation::get("S/analyses", "list_analyses", text).lists::<AnalysisView>(), list);

    let path = "S/analyses/{analysis}";
    let operation = Operation::get(path, "get_analysis", "Read an analysis, or wait for its end");
    routes.add(operation.query::<Wait>().gives(view()), read);
    let text = "Delete an analysis\nIt must have ended. Its posterior stays, and its inputs may be \
                replaced again.";
    routes.add(Operation::delete(path, "delete_analysis", text), delete);
    let text = "Cancel an analysis\nOne that has ended stays as it is.";
    let operation = Operation::post("S/analyses/{analysis}/cancel", "cancel_analysis", text);
    routes.add(operation.reply(200, "How it ended.", view()), cancel);
}

/// What to update, on which data, and how. If `seed` is left out, one is drawn.
#[derive(Deserialize, ToSchema)]
#[schema(example = json!({
    "prior": "iter-0", "observations": ["production"], "posterior": "iter-1",
    "method": {"name": "enkf"}, "mda": {"weights": [4, 2, 1], "step": 1}, "seed": 1
}))]
struct NewAnalysis {
    /// The ensemble to update.
    prior: String,
    /// The observation sets to condition it on.
    #[schema(min_items = 1)]
    observations: Vec<String>,
    /// A new name for the updated ensemble.
    posterior: String,
    /// The id of an analysis whose fit `parametric` starts from, in place of the fit that made the
    /// prior.
    start_from: Option<String>,
    #[serde(flatten)]
    #[schema(value_type = Settings)]
    settings: Map<String, Value>,
}

impl NewAnalysis {
    fn into_request(self) -> store::Result<Request> {
        let Self { prior, observations, posterior, start_from, settings } = self;
        let (settings, seeded) = json::settings(settings)?;
        check_name("prior", &prior)?;
        observations.iter().try_for_each(|name| check_name("observation set", name))?;
        start_from.iter().try_for_each(|id| check_name("analysis", id))?;
        Ok(Request { prior, observations, posterior, settings, seeded, start_from })
    }
}

/// An analysis that would be accepted once the responses are there.
#[derive(Serialize, ToSchema)]
#[schema(as = CheckedAnalysis, example = json!({"estimated_memory_bytes": 33555000}))]
struct Checked {
    /// The memory that would be set aside for it.
    estimated_memory_bytes: u64,
}

/// A job that makes a posterior, and the record of what it did.
#[derive(Serialize, ToSchema)]
#[schema(as = Analysis, example = json!({
    "id": "0665c1a2b3c4d5e6f7", "status": "running", "progress": {"phase": "screen", "fraction": 0.5},
    "prior": "iter-0", "observations": ["production"], "posterior": "iter-1", "seed": 1,
    "settings": {"method": {"name": "enkf"}, "mda": {"weights": [4, 2, 1], "step": 1}, "seed": 1},
    "created": "2026-01-05T09:31:00Z", "started": "2026-01-05T09:31:00Z",
    "estimated_memory_bytes": 33555000, "phases": []
}))]
pub(in crate::api) struct AnalysisView {
    pub id: String,
    pub status: Status,
    pub progress: Progress,
    pub prior: String,
    pub observations: Vec<String>,
    pub posterior: String,
    /// The analysis whose fit `parametric` was told to start from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_from: Option<String>,
    /// The seed that was given or drawn.
    pub seed: u64,
    /// Every setting, defaults included.
    pub settings: Settings,
    #[schema(value_type = String, format = DateTime)]
    pub created: DateTime<Utc>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub started: Option<DateTime<Utc>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub finished: Option<DateTime<Utc>>,
    /// The memory that is set aside for it while it runs.
    pub estimated_memory_bytes: u64,
    /// The time and memory of each phase, once it has ended.
    pub phases: Vec<PhaseCost>,
    /// Why it failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Problem>,
    /// What it used, left out, chose and changed, once it has succeeded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub record: Option<Record>,
}

impl Service {
    /// A stored analysis, with what its worker knows besides.
    pub(in crate::api) fn view(&self, session: &str, analysis: Analysis) -> AnalysisView {
        let job = JobId { session: session.to_owned(), id: analysis.id.clone() };
        let (status, progress) = match self.jobs.progress(&job, &analysis) {
            Some(progress) => (Status::Running, progress),
            None => {
                let fraction = f64::from(analysis.status == Status::Succeeded);
                (analysis.status, Progress { phase: analysis.status.name().into(), fraction })
            }
        };
        let Request { prior, observations, posterior, settings, start_from, .. } = analysis.request;
        AnalysisView {
            id: job.id,
            status,
            progress,
            prior,
            observations,
            posterior,
            start_from,
            seed: settings.seed,
            settings,
            created: analysis.created,
            started: analysis.started,
            finished: analysis.finished,
            estimated_memory_bytes: analysis.memory,
            phases: analysis.phases,
            error: analysis.error.map(Problem::from),
            record: analysis.record,
        }
    }
}

async fn create(app: App, at: Names, body: Document) -> Reply {
    app.blocking(move |service| {
        let request = body.parse::<NewAnalysis>()?.into_request()?;
        let analysis = service.jobs.submit(&at.session, &request)?;
        let location =
            format!("/v1/sessions/{}/analyses/{}", encoded(&at.session), encoded(&analysis.id));
        let view = Json(service.view(&at.session, analysis));
        Ok((StatusCode::ACCEPTED, [(header::LOCATION, location)], view).into_response())
    })
    .await
}

async fn check(app: App, at: Names, body: Document) -> Reply {
    app.blocking(move |service| {
        let request = body.parse::<NewAnalysis>()?.into_request()?;
        let estimated_memory_bytes = service.jobs.check(&at.session, &request)?;
        Ok(Json(Checked { estimated_memory_bytes }).into_response())
    })
    .await
}

async fn list(app: App, at: Names, Query(paging): Query<Paging>) -> Reply {
    app.blocking(move |service| {
        let brief = |analysis: Analysis| {
            let view = service.view(&at.session, analysis);
            (view.id.clone(), AnalysisView { record: None, ..view })
        };
        let page = service.store.read(&at.session, |scope| {
            paging.page(|range| Ok(scope.analyses(range)?.into_iter().map(brief).collect()))
        });
        Ok(page?.into_response())
    })
    .await
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct Wait {
    /// Holds the reply until the analysis has ended, for at most this many seconds.
    #[param(minimum = 0)]
    wait: Option<f64>,
}

async fn read(app: App, at: Names, Query(Wait { wait }): Query<Wait>) -> Reply {
    let job = JobId { session: at.session, id: at.analysis };
    match wait {
        None | Some(0.0) => {}
        Some(seconds @ 0.0..) => {
            let patience = Duration::from_secs_f64(seconds.min(MAX_WAIT_SECONDS));
            let ended = tokio::time::timeout(patience, app.jobs.ended(&job));
            app.stopping.run_until_cancelled(ended).await;
        }
        Some(seconds) => refuse!(Fault::InvalidOption, "wait is {seconds}; it must be 0 or more"),
    }
    app.blocking(move |service| {
        // Viewed within the read, so that a job which ends meanwhile never looks queued again.
        let view = service
            .store
            .read(&job.session, |scope| Ok(service.view(&job.session, scope.analysis(&job.id)?)));
        Ok(Json(view?).into_response())
    })
    .await
}

async fn cancel(app: App, at: Names) -> Reply {
    app.blocking(move |service| {
        let job = JobId { session: at.session, id: at.analysis };
        Ok(Json(service.view(&job.session, service.jobs.cancel(&job)?)).into_response())
    })
    .await
}

async fn delete(app: App, at: Names) -> Reply {
    deleting(&app, move |service| service.store.delete_analysis(&at.session, &at.analysis)).await
}
