//! One analysis's diagnostics, as JSON and as a report.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::Serialize;
use utoipa::ToSchema;

use super::forecasts::Forecasts;
use super::influence;
use super::members::Members;
use super::rounds::{First, Rounds};
use super::{analysis_path, html, job, session_link};
use crate::analysis::Record;
use crate::analysis::diagnostics::{
    Diagnostics, FINDINGS, Findings, ForecastSummary, ObservationFit,
};
use crate::api::http::names::Names;
use crate::api::{App, Content, Operation, Problem, Reply, Routes, Service};
use crate::report::{self, Baseline, Report};
use crate::store::{self, Analysis, ArrayReader, BlobReader, Kind, PhaseCost, Scope};

pub(super) fn add(routes: &mut Routes) {
    let text = "Read an analysis's diagnostics\nThe posterior's fit is part of them once it has responses.";
    let operation = Operation::get("S/analyses/{analysis}/diagnostics", "get_diagnostics", text);
    routes.add(operation.gives(Content::json::<DiagnosticsView>()), read);
}

/// Whether an update can be trusted, and what it moved.
#[derive(Serialize, ToSchema)]
#[schema(as = AnalysisDiagnostics, example = json!({
    "warnings": [],
    "prior": {"misfit": 5.0, "unscreened_misfit": 5.0, "coverage": 1.0},
    "rounds": [{"updates": 0, "ensemble": "iter-0", "misfit": 5.0, "median_misfit": 5.0}],
    "stragglers": [],
    "forecasts": [],
    "groups": [{"name": "permx", "updated": 4, "mean_shift": 0.4, "variance_ratio": 0.7,
                "cumulative_variance_ratio": 0.7}],
    "keys": [{"set": "production", "key": "WOPR:PROD1", "observations": 1, "used": 1,
              "misfit": 5.0, "posterior_misfit": null, "misfit_by_round": [5.0]}],
    "members": [{"id": 0, "misfit": 1.0, "posterior_misfit": null},
                {"id": 1, "misfit": 9.0, "posterior_misfit": null}],
    "observations": [{"set": "production", "row": 0, "key": "WOPR:PROD1@90", "value": 100.0,
                      "std": 5.0, "status": "used", "mean": 105.0, "spread": 14.1,
                      "innovation": -0.33, "misfit": 5.0, "posterior_misfit": null}],
    "phases": [{"name": "screen", "seconds": 0.001, "peak_memory_bytes": 30000000}]
}))]
struct DiagnosticsView<'a> {
    #[serde(flatten)]
    numbers: Diagnostics,
    /// Those of the posterior and of the first round's prior.
    forecasts: Vec<ForecastSummary>,
    observations: Vec<ObservationFit<'a>>,
    phases: &'a [PhaseCost],
}

/// What an analysis that succeeded has left, opened but not yet read.
pub(super) struct Stored {
    findings: BlobReader,
    /// The posterior's, for each set.
    responses: Vec<Option<ArrayReader>>,
}

impl Stored {
    pub fn open(scope: &Scope, analysis: &Analysis) -> store::Result<Option<Self>> {
        let Some(blob) = analysis.attachments.get(FINDINGS) else { return Ok(None) };
        let posterior = Members::posterior(scope, analysis)?;
        let responses = analysis.request.observations.iter().map(|set| match &posterior {
            Some(posterior) => posterior.open(scope, Kind::Responses, set),
            None => Ok(None),
        });
        Ok(Some(Self {
            findings: scope.open(blob)?,
            responses: responses.collect::<store::Result<_>>()?,
        }))
    }

    /// The findings as they were stored.
    pub fn original(&self) -> Reply<Findings> {
        Ok(Findings::from_bytes(&self.findings.read_all()?)?)
    }

    /// The findings with the posterior's responses.
    pub fn load(self) -> Reply<Findings> {
        let mut findings = self.original()?;
        for (at, responses) in self.responses.iter().enumerate() {
            if let Some(responses) = responses {
                findings.add_responses(at, &responses.load()?);
            }
        }
        Ok(findings)
    }
}

/// All that can be said of an analysis that has succeeded.
struct Results {
    record: Record,
    findings: Findings,
    numbers: Diagnostics,
    forecasts: Vec<ForecastSummary>,
    /// If the analysis is a later iteration.
    first: Option<First>,
}

fn gather(service: &Service, at: &Names) -> Reply<(Analysis, Option<Results>)> {
    let (mut analysis, opened) = service.store.read(&at.session, |scope| {
        let analysis = scope.analysis(&at.analysis)?;
        let Some(stored) = Stored::open(scope, &analysis)? else { return Ok((analysis, None)) };
        let rounds = Rounds::open(scope, &analysis)?;
        let first =
            if analysis.request.round().number() > 1 { rounds.first() } else { Some(&analysis) };
        let forecasts = Forecasts::open(scope, &analysis, first)?;
        Ok((analysis, Some((stored, rounds, forecasts))))
    })?;
    let Some((record, (stored, rounds, forecasts))) = analysis.record.take().zip(opened) else {
        return Ok((analysis, None));
    };
    let (findings, (schedule, first)) = (stored.load()?, rounds.load(&analysis.request)?);
    let numbers = findings.assess(&record, &schedule);
    let forecasts = forecasts.summarise(service)?;
    Ok((analysis, Some(Results { record, findings, numbers, forecasts, first })))
}

pub(super) fn no_results(analysis: &Analysis) -> Problem {
    let state = if analysis.status.has_ended() {
        "ended without them"
    } else {
        "has not ended; wait for it"
    };
    let detail = format!("there are no diagnostics: analysis {} {state}", analysis.id);
    Problem::new(StatusCode::CONFLICT, "no_results", detail)
}

async fn read(app: App, at: Names) -> Reply {
    app.blocking(move |service| {
        let (analysis, results) = gather(service, &at)?;
        let Results { record, findings, numbers, forecasts, .. } =
            results.ok_or_else(|| no_results(&analysis))?;
        let observations = findings.observations(&record);
        Ok(Json(DiagnosticsView { numbers, forecasts, observations, phases: &analysis.phases })
            .into_response())
    })
    .await
}

pub(super) async fn report(app: App, at: Names) -> Reply {
    app.blocking(move |service| {
        let (analysis, results) = gather(service, &at)?;
        let (session, job) = (&session_link(&at.session), &job(service, &at.session, &analysis));
        let Analysis { request, phases, id, .. } = &analysis;
        let Some(Results { record, mut findings, numbers, forecasts, first }) = results else {
            return Ok(html(report::unfinished_page(session, job, request)));
        };
        let baseline = match first {
            Some(first) => first.become_baseline(&mut findings)?,
            None => Baseline {
                first_prior: None,
                innovations: findings.innovations(&record),
                coverage: numbers.prior.coverage,
            },
        };
        let json = analysis_path(&at.session, id) + "/diagnostics";
        let influence = influence::for_report(service, &at.session, &analysis, &record)?;
        Ok(html(report::analysis_page(&Report {
            session,
            job,
            request,
            record: &record,
            phases,
            findings: &findings,
            numbers: &numbers,
            forecasts: &forecasts,
            influence: influence.as_ref(),
            baseline: &baseline,
            json,
        })))
    })
    .await
}
