//! Which series moved the members from the first prior to an analysis's posterior.

use axum::Json;
use axum::response::IntoResponse;
use tokio::runtime::Handle;

use super::diagnostics::{Stored, no_results};
use super::members::{Members, unless_gone};
use super::rounds::earlier_rounds;
use crate::analysis::diagnostics::{Attribution, Findings, Influence};
use crate::analysis::{Record, Settings};
use crate::api::http::names::Names;
use crate::api::{App, Content, Operation, Reply, Routes, Service};
use crate::model::{Fault, Forecast, Group, RowSource};
use crate::store::{self, Analysis, ArrayReader, Evidence, Kind, refuse};

/// With more data than this, the ranking would be most of a report's time.
const MOST_IN_A_REPORT: usize = 20_000;

pub(super) fn add(routes: &mut Routes) {
    let text = "Rank the series by their influence\nOn each group and each forecast, from the first \
                round's prior to this posterior. It needs both ensembles.";
    let operation = Operation::get("S/analyses/{analysis}/influence", "get_influence", text);
    routes.add(operation.gives(Content::json::<Influence>()), read);
}

/// The two ends of a history match, and the data between them.
pub(super) struct Moves {
    /// The first round's, and its prior's.
    settings: Settings,
    evidence: Evidence,
    /// The last round's.
    findings: Findings,
    members: Vec<u32>,
    /// The names of the two ensembles, and of the forecasts that both have.
    ensembles: [String; 2],
    forecasts: Vec<String>,
    groups: Vec<(String, [ArrayReader; 2])>,
}

/// Where the moves are counted from.
pub(super) enum Since {
    FirstPrior,
    OwnPrior,
}

impl Moves {
    pub fn load(
        service: &Service,
        session: &str,
        analysis: &Analysis,
        record: &Record,
        findings: Findings,
        since: Since,
    ) -> store::Result<Self> {
        let (first, forecasts, groups) = service.store.read(session, |scope| {
            let whole = matches!(since, Since::FirstPrior);
            let earlier = if whole { earlier_rounds(scope, analysis)? } else { Vec::new() };
            let first = earlier.last().unwrap_or(analysis);
            let prior = Members::prior(scope, first)?
                .filter(|_| !whole || first.request.round().number() <= 1);
            let Some((prior, posterior)) = prior.zip(Members::posterior(scope, analysis)?) else {
                refuse!(
                    Fault::MissingInput,
                    "what moved the members is worked out from the first prior, the posterior and \
                     the analyses between them, and one of those was deleted"
                );
            };
            let mut groups = Vec::new();
            for name in record.groups.iter().map(|group| &group.name) {
                let [before, after] =
                    [&prior, &posterior].map(|end| end.open(scope, Kind::Parameters, name));
                groups.extend(before?.zip(after?).map(|ends| (name.clone(), ends.into())));
            }
            let (mut forecasts, earlier) =
                (scope.forecast_names(posterior.name)?, scope.forecast_names(prior.name)?);
            forecasts.retain(|name| earlier.contains(name));
            Ok((first.request.clone(), forecasts, groups))
        })?;
        Ok(Self {
            evidence: service.store.load_evidence(
                session,
                &first.prior,
                &analysis.request.observations,
            )?,
            settings: first.settings,
            findings,
            members: record.members.clone(),
            ensembles: [first.prior, analysis.request.posterior.clone()],
            forecasts,
            groups,
        })
    }

    fn attribution(&self) -> store::Result<Attribution> {
        Ok(Attribution::new(
            &self.evidence.problem(),
            &self.settings,
            &self.findings,
            &self.members,
        )?)
    }

    /// The change of a group's mean that is due to these of the data that were used.
    pub fn part(&self, group: &Group, used: &[usize]) -> store::Result<Vec<f64>> {
        let Some((_, ends)) = self.groups.iter().find(|own| own.0 == group.name()) else {
            refuse!(Fault::InvalidOption, "group {} took no part in the analysis", group.name());
        };
        Ok(self.attribution()?.part(group, sources(ends), used)?)
    }

    fn rank(self, service: &Service, session: &str) -> store::Result<Influence> {
        let mut forecasts = Vec::<(String, [Forecast; 2])>::new();
        for name in &self.forecasts {
            let load = |end: &String| unless_gone(service.store.load_forecast(session, end, name));
            let [before, after] = self.ensembles.each_ref().map(load);
            forecasts.extend(before?.zip(after?).map(|ends| (name.clone(), ends.into())));
        }
        Handle::current().block_on(service.direct.run(move |_| {
            let weights = self.attribution()?;
            let groups =
                self.groups.iter().map(|(name, ends)| weights.rank_group(name, sources(ends)));
            let forecasts =
                forecasts.iter().map(|(name, ends)| weights.rank_forecast(name, ends.each_ref()));
            Ok(Influence {
                groups: groups.collect::<Result<_, _>>()?,
                forecasts: forecasts.collect(),
            })
        }))
    }
}

fn sources(ends: &[ArrayReader; 2]) -> [&dyn RowSource; 2] {
    [&ends[0], &ends[1]]
}

/// `None` where the analysis has no findings.
fn influence(
    service: &Service,
    session: &str,
    analysis: &Analysis,
    record: &Record,
) -> Reply<Option<store::Result<Influence>>> {
    let stored = service.store.read(session, |scope| Stored::open(scope, analysis))?;
    let rank = |findings| {
        Moves::load(service, session, analysis, record, findings, Since::FirstPrior)?
            .rank(service, session)
    };
    Ok(stored.map(|stored| stored.original()).transpose()?.map(rank))
}

/// A report does without it where it is costly, or its ensembles are gone.
pub(super) fn for_report(
    service: &Service,
    session: &str,
    analysis: &Analysis,
    record: &Record,
) -> Reply<Option<Influence>> {
    if record.observations_used > MOST_IN_A_REPORT {
        return Ok(None);
    }
    match influence(service, session, analysis, record)? {
        Some(Err(error)) if error.is_transient() => Err(error.into()),
        found => Ok(found.and_then(Result::ok)),
    }
}

async fn read(app: App, at: Names) -> Reply {
    app.blocking(move |service| {
        let analysis = service.store.read(&at.session, |scope| scope.analysis(&at.analysis))?;
        let record = analysis.record.as_ref().ok_or_else(|| no_results(&analysis))?;
        let found = influence(service, &at.session, &analysis, record)?;
        Ok(Json(found.ok_or_else(|| no_results(&analysis))??).into_response())
    })
    .await
}
