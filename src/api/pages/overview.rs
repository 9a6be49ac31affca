//! The pages of all sessions, and of one.

use std::collections::{HashMap, HashSet};

use axum::Extension;

use super::diagnostics::Stored;
use super::rounds::earlier_rounds;
use super::{html, job, session_link};
use crate::analysis::diagnostics::{FitSummary, PRIOR_SUMMARY};
use crate::api::access::Grant;
use crate::api::http::names::Names;
use crate::api::{App, Reply};
use crate::report::{self, Lineage, Listed, Node};
use crate::store::{self, Analysis, Range, Scope, Status};

/// As many as there are colours to tell them apart.
const MOST_LINEAGES: usize = 6;

pub(super) async fn home(app: App, Extension(grant): Extension<Grant>) -> Reply {
    app.blocking(move |service| {
        let (unfinished, mut listed) = (service.store.unfinished()?, Vec::new());
        for session in service.store.sessions(&grant.prefix, Range::ALL)? {
            let own = unfinished.iter().filter(|job| job.session == session.name);
            // One that was deleted since it was listed is no longer in the queue.
            let analyses = own.filter_map(|job| {
                service.store.read(&job.session, |scope| scope.analysis(&job.id)).ok()
            });
            listed.push(Listed {
                queue: analyses.map(|analysis| job(service, &session.name, &analysis)).collect(),
                session: session_link(&session.name),
                created: session.created,
                groups: session.groups.into_iter().map(|group| group.name).collect(),
            });
        }
        Ok(html(report::home_page(&listed)))
    })
    .await
}

pub(super) async fn session(app: App, at: Names) -> Reply {
    app.blocking(move |service| {
        let (mut ensembles, jobs, schedules) = service.store.read(&at.session, |scope| {
            let analyses = scope.analyses(Range::ALL)?;
            let jobs: Vec<_> =
                analyses.iter().map(|analysis| job(service, &at.session, analysis)).collect();
            Ok((scope.ensembles(Range::ALL)?, jobs, latest_schedules(scope, &analyses)?))
        })?;
        let (mut lineages, mut misfits) = (Vec::new(), HashMap::new());
        for Schedule { mut steps, last, stored } in schedules {
            let findings = stored.load()?;
            let after = last.record.as_ref().and_then(|record| findings.posterior_summary(record));
            steps.push((
                last.request.posterior.clone(),
                after.and_then(|fit| fit.unscreened_misfit),
            ));
            let unknown = (last.request.round().number() + 1).saturating_sub(steps.len());
            let known = steps.iter().map(|step| step.1);
            let name = last.request.posterior;
            lineages.push(Lineage {
                name,
                misfits: std::iter::repeat_n(None, unknown).chain(known).collect(),
            });
            misfits.extend(steps.into_iter().filter_map(|(name, misfit)| Some((name, misfit?))));
        }
        ensembles.sort_by_key(|(_, ensemble)| ensemble.created);
        let node = |(name, ensemble): (String, store::Ensemble)| Node {
            members: ensemble.members.len(),
            prior: ensemble.origin.map(|origin| origin.prior),
            misfit: misfits.get(&name).copied(),
            name,
        };
        let nodes: Vec<_> = ensembles.into_iter().map(node).collect();
        Ok(html(report::session_page(&session_link(&at.session), &nodes, &jobs, &lineages)))
    })
    .await
}

/// The MDA steps or the iterations so far, or one analysis by itself.
struct Schedule {
    /// Each step's prior, and its misfit.
    steps: Vec<(String, Option<f64>)>,
    last: Analysis,
    stored: Stored,
}

fn latest_schedules(scope: &Scope, analyses: &[Analysis]) -> store::Result<Vec<Schedule>> {
    let succeeded = || analyses.iter().filter(|analysis| analysis.status == Status::Succeeded);
    let later_steps = succeeded().filter(|analysis| analysis.request.round().number() > 1);
    let continued: HashSet<_> = later_steps.map(|analysis| &analysis.request.prior).collect();
    let ends =
        succeeded().rev().filter(|analysis| !continued.contains(&analysis.request.posterior));
    let mut schedules = Vec::new();
    for last in ends.take(MOST_LINEAGES) {
        let Some(stored) = Stored::open(scope, last)? else { continue };
        let step = |analysis: &Analysis| {
            let summary = analysis.attachments.get(PRIOR_SUMMARY);
            let summary = summary.map(|blob| scope.open(blob)).transpose()?;
            let bytes = summary.map(|blob| blob.read_all()).transpose()?;
            let fit = bytes.and_then(|bytes| serde_json::from_slice::<FitSummary>(&bytes).ok());
            Ok((analysis.request.prior.clone(), fit.and_then(|fit| fit.unscreened_misfit)))
        };
        let earlier = earlier_rounds(scope, last)?;
        let steps = earlier.iter().rev().chain([last]).map(step).collect::<store::Result<_>>()?;
        schedules.insert(0, Schedule { steps, last: last.clone(), stored });
    }
    Ok(schedules)
}
