//! One analysis's diagnostics, as JSON and as a report.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::Serialize;
use utoipa::ToSchema;

use super::{analysis_path, html, job, session_link};
use crate::analysis::Record;
use crate::analysis::diagnostics::{Diagnostics, FINDINGS, Findings, ObservationFit, Schedule};
use crate::api::http::names::Names;
use crate::api::{App, Content, Operation, Problem, Reply, Routes, Service};
use crate::report::{self, Report};
use crate::store::{self, Analysis, ArrayReader, BlobReader, Code, Kind, PhaseCost, Scope, Slot};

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
    "groups": [{"name": "permx", "updated": 4, "mean_shift": 0.4, "variance_ratio": 0.7,
                "cumulative_variance_ratio": 0.7}],
    "keys": [{"set": "production", "key": "WOPR:PROD1", "observations": 1, "used": 1,
              "misfit": 5.0, "posterior_misfit": null}],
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
    observations: Vec<ObservationFit<'a>>,
    phases: &'a [PhaseCost],
}

/// What an analysis that succeeded has left, opened but not yet read.
pub(super) struct Stored {
    findings: BlobReader,
    /// The posterior's, for each set.
    responses: Vec<Option<ArrayReader>>,
}

/// `None` in place of a name that refers to nothing, since anything may have been deleted.
fn unless_gone<T>(found: store::Result<T>) -> store::Result<Option<T>> {
    match found {
        Err(error) if error.code == Code::NotFound => Ok(None),
        other => other.map(Some),
    }
}

impl Stored {
    pub fn open(scope: &Scope, analysis: &Analysis) -> store::Result<Option<Self>> {
        let Some(blob) = analysis.attachments.get(FINDINGS) else { return Ok(None) };
        let name = &analysis.request.posterior;
        let posterior = unless_gone(scope.ensemble(name))?.filter(|ensemble| {
            ensemble.origin.as_ref().is_some_and(|made| made.analysis == analysis.id)
        });
        let responses = analysis.request.observations.iter().map(|set| {
            let Some(posterior) = &posterior else { return Ok(None) };
            let pieces =
                scope.pieces(&Slot::new(name, Kind::Responses, set), &posterior.members)?;
            pieces.map(|pieces| pieces.open(scope)).transpose()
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

/// The MDA steps before this one, latest first, as far as their analyses are still there.
pub(super) fn earlier_steps(scope: &Scope, analysis: &Analysis) -> store::Result<Vec<Analysis>> {
    let mut steps = Vec::new();
    for _ in 1..analysis.request.settings.step() {
        let later = steps.last().unwrap_or(analysis);
        let origin =
            unless_gone(scope.ensemble(&later.request.prior))?.and_then(|prior| prior.origin);
        let Some(origin) = origin else { break };
        let Some(earlier) = unless_gone(scope.analysis(&origin.analysis))? else { break };
        steps.push(earlier);
    }
    Ok(steps)
}

fn schedule(scope: &Scope, analysis: &Analysis) -> store::Result<Schedule> {
    let mda = analysis.request.settings.mda.as_ref();
    let unfinished = mda.is_some_and(|mda| mda.step < mda.weights.len());
    let mut schedule = Schedule { unfinished, ..Schedule::default() };
    let records = earlier_steps(scope, analysis)?.into_iter().filter_map(|earlier| earlier.record);
    for group in records.flat_map(|record| record.groups) {
        *schedule.variance_kept.entry(group.name).or_insert(1.0) *= group.variance_ratio;
    }
    Ok(schedule)
}

type Results = (Record, Findings, Diagnostics);

fn gather(service: &Service, at: &Names) -> Reply<(Analysis, Option<Results>)> {
    let (mut analysis, stored, schedule) = service.store.read(&at.session, |scope| {
        let analysis = scope.analysis(&at.analysis)?;
        let (stored, schedule) = (Stored::open(scope, &analysis)?, schedule(scope, &analysis)?);
        Ok((analysis, stored, schedule))
    })?;
    let Some((record, stored)) = analysis.record.take().zip(stored) else {
        return Ok((analysis, None));
    };
    let findings = stored.load()?;
    let numbers = findings.assess(&record, &schedule);
    Ok((analysis, Some((record, findings, numbers))))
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
        let (record, findings, numbers) = results.ok_or_else(|| no_results(&analysis))?;
        let observations = findings.observations(&record);
        Ok(Json(DiagnosticsView { numbers, observations, phases: &analysis.phases })
            .into_response())
    })
    .await
}

pub(super) async fn report(app: App, at: Names) -> Reply {
    app.blocking(move |service| {
        let (analysis, results) = gather(service, &at)?;
        let (session, job) = (&session_link(&at.session), &job(service, &at.session, &analysis));
        let Analysis { request, phases, id, .. } = &analysis;
        let Some((record, findings, numbers)) = &results else {
            return Ok(html(report::unfinished_page(session, job, request)));
        };
        let json = analysis_path(&at.session, id) + "/diagnostics";
        Ok(html(report::analysis_page(&Report {
            session,
            job,
            request,
            record,
            phases,
            findings,
            numbers,
            json,
        })))
    })
    .await
}
