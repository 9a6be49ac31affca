//! The report of one analysis.

use maud::{Markup, html};

use super::overview::{Job, progress};
use super::text::{clipped, counted, number, optional, percent};
use super::{Link, data, fields, forecasts, hindcast, influence, page, rounds, seismic, table};
use crate::analysis::diagnostics::{
    Diagnostics, Findings, ForecastSummary, Influence, UpdateScale,
};
use crate::analysis::{DropReason, Record};
use crate::store::{PhaseCost, Request};

/// All that a report shows.
pub(crate) struct Report<'a> {
    pub session: &'a Link,
    pub job: &'a Job,
    pub request: &'a Request,
    pub record: &'a Record,
    pub phases: &'a [PhaseCost],
    pub findings: &'a Findings,
    pub numbers: &'a Diagnostics,
    pub forecasts: &'a [ForecastSummary],
    pub influence: Option<&'a Influence>,
    pub baseline: &'a Baseline,
    /// Where the numbers are as JSON.
    pub json: String,
}

/// The prior that the pictures compare the posterior with.
pub(crate) struct Baseline {
    /// Its name, if it is the first prior of a later iteration, and not the analysis's own.
    pub first_prior: Option<String>,
    pub innovations: Vec<f64>,
    pub coverage: Option<f64>,
}

pub(crate) fn analysis_page(report: &Report) -> String {
    let Report { job, record, findings, numbers, baseline, .. } = *report;
    let ties = findings.ties();
    let sections = [
        ("rounds", "Rounds", rounds::section(numbers)),
        ("hindcast", "Hindcast", hindcast::section(findings, record, numbers)),
        ("forecasts", "Forecasts", forecasts::section(report.forecasts)),
        ("parameters", "Parameters", Some(parameters(report))),
        (
            "scalars",
            "Scalar parameters",
            (!findings.scalars.is_empty()).then(|| fields::scalars(findings)),
        ),
        ("ties", "Ties", (!ties.is_empty()).then(|| fields::ties(&ties))),
        ("responses", "Responses and observations", data::series(findings, record)),
        ("maps", "Observed maps", seismic::section(findings)),
        ("influence", "What moved why", report.influence.map(influence::section)),
        ("misfit", "Misfit", Some(data::misfits(numbers, &baseline.innovations))),
        ("dropped", "Left out", Some(data::left_out(record))),
        ("settings", "Settings and cost", Some(settings(report))),
    ];
    let sections =
        || sections.iter().filter_map(|(id, title, body)| Some((id, title, body.as_ref()?)));
    let body = html! {
        (heading(job))
        (verdict(numbers, record, &job.posterior))
        (figures(report))
        nav .contents aria-label="Contents" {
            @for (id, title, _) in sections() { a href={ "#" (id) } { (title) } }
            a href=(report.json) { "JSON" }
        }
        @if let Some(first) = &baseline.first_prior {
            p .note { "Every iterate is a posterior of the first prior, " q { bdi { (first) } } ", so that is the prior in the pictures." }
        }
        @for (id, title, body) in sections() { section id=(id) { h2 { (title) } (body) } }
    };
    page(&job.posterior, Some(report.session), false, body)
}

/// The page of an analysis that has no results to show.
pub(crate) fn unfinished_page(session: &Link, job: &Job, request: &Request) -> String {
    let body = html! {
        (heading(job))
        section .verdict.warned[job.error.is_some()].open[job.error.is_none()] {
            h2 { "No results to show" }
            p { (progress(job)) }
        }
        h2 { "Settings" }
        (as_json(request))
    };
    page(&job.posterior, Some(session), !job.status.has_ended(), body)
}

fn heading(job: &Job) -> Markup {
    html! {
        h1 { bdi { (job.prior) } " → " bdi { (job.posterior) } }
        p .note { (job.method) " · submitted " (job.created.format("%Y-%m-%d %H:%M UTC")) " · analysis " (job.id) }
    }
}

fn dropped_as(record: &Record, reason: DropReason) -> usize {
    record.dropped_observations.iter().filter(|dropped| dropped.reason == reason).count()
}

fn verdict(numbers: &Diagnostics, record: &Record, posterior: &str) -> Markup {
    let outliers = dropped_as(record, DropReason::Outlier);
    let unfinished = numbers.iteration.as_ref().is_some_and(|outlook| outlook.another_round_pays);
    let (warnings, untested) = (&numbers.warnings, numbers.posterior.is_none());
    html! {
        section #verdict .verdict.warned[!warnings.is_empty()].open[warnings.is_empty() && untested] {
            h2 { @match (warnings.len(), untested) {
                (0, false) if unfinished => "The update looks sound so far",
                (0, false) => "The update looks sound",
                (0, true) => "No warnings so far",
                (count, _) => { "Check before you rely on this update: " (counted(count, "warning")) }
            } }
            @if !warnings.is_empty() { ul { @for warning in warnings.iter().take(30) {
                li { strong { (clipped(&warning.message, 600)) } " " (warning.mend.unwrap_or_default()) }
            } } }
            @if untested {
                p { "Whether the fit improved is not known yet. Send the responses of " bdi { (posterior) } ", and open this page again." }
            } @else if warnings.is_empty() {
                p {
                    @if outliers == 0 { "The prior covers the data, the" } @else {
                        "But for " a href="#dropped" { (counted(outliers, "outlier")) } ", the data are used. The"
                    }
                    " members keep their spread, and the fit shows no sign of trouble."
                    @if unfinished { " The match is not finished: another round is likely to pay." }
                }
            }
        }
    }
}

fn figures(&Report { numbers, record, baseline, .. }: &Report) -> Markup {
    let held_out = dropped_as(record, DropReason::HeldOut);
    let (earlier, own) = numbers
        .rounds
        .split_at(numbers.rounds.len() - 1 - usize::from(numbers.posterior.is_some()));
    let own: Vec<_> = own.iter().map(|round| optional(round.median_misfit)).collect();
    let of = |used: usize, dropped: usize| format!("{used} of {}", used + dropped);
    html! {
        dl .figures {
            div {
                dt { "The median member's misfit (the truth has about 1)" }
                dd { @if let Some(first) = earlier.first() { (optional(first.median_misfit)) " … " } (own.join(" → ")) }
            }
            @if let Some(outlook) = &numbers.iteration {
                div { dt { "Another round" } dd { @if outlook.another_round_pays { "Likely to pay" } @else { "Unlikely to pay" } } }
            }
            div { dt { "Data in the prior's 95%" } dd { (percent(baseline.coverage)) } }
            div { dt { "Observations used" } dd { (of(record.observations_used, record.dropped_observations.len() - held_out)) } }
            @if let Some(hindcast) = &numbers.hindcast {
                div { dt { "Held-out data within P10 to P90" } dd { (percent(Some(hindcast.covers))) } }
            }
            div { dt { "Members used" } dd { (of(record.members.len(), record.dropped_members.len())) } }
        }
    }
}

fn parameters(report: &Report) -> Markup {
    let (groups, later_step) = (&report.numbers.groups, report.request.round().number() > 1);
    let headings = [
        "Group",
        "#Cells updated",
        "#This update's change of the mean, in std",
        "#Variance kept",
        "#Kept since round 1",
    ];
    let rows = html! {
        @for group in groups { tr {
            td { bdi { (group.name) } @match group.scale {
                Some(UpdateScale::Log) => span .note { " on a log scale" },
                Some(UpdateScale::Logit) => span .note { " on a logit scale" },
                None => {}
            } }
            td .number { (group.updated) }
            td .number { (number(group.mean_shift)) }
            td .number { (percent(Some(group.variance_ratio))) }
            @if later_step { td .number { (percent(Some(group.cumulative_variance_ratio))) } }
        } }
    };
    html! {
        (table("Change by group", &headings[..4 + usize::from(later_step)], rows))
        (fields::maps(report.findings))
        @if report.findings.maps.len() < report.findings.field_count {
            p .note { "The first " (report.findings.maps.len()) " of " (report.findings.field_count) " fields are drawn." }
        }
    }
}

fn settings(report: &Report) -> Markup {
    let rows = html! {
        @for phase in report.phases { tr {
            td { (phase.name) }
            td .number { (format!("{:.3}", phase.seconds)) }
            td .number { (optional((phase.peak_memory_bytes > 0).then_some(phase.peak_memory_bytes as f64 / 1e6))) }
        } }
    };
    html! {
        .panels.wide {
            div {
                p { "To reproduce the update, send this request under a new posterior name. The seed is " strong { (report.request.settings.seed) } "." }
                (as_json(report.request))
            }
            div {
                (table("Cost by phase", &["Phase", "#Seconds", "#Peak memory, MB"], rows))
                @for method in &report.record.methods { details {
                    summary { "What " (method.name) " chose and estimated" }
                    pre { (clipped(&format!("{:#}", method.details), 20_000)) }
                } }
            }
        }
    }
}

/// The request, one field to a line.
fn as_json(
    Request { prior, observations, posterior, settings, start_from, .. }: &Request,
) -> Markup {
    let mut names =
        serde_json::json!({"prior": prior, "observations": observations, "posterior": posterior});
    if let Some(id) = start_from {
        names["start_from"] = id.as_str().into();
    }
    let parts = [names, serde_json::json!(settings)];
    let fields = parts.iter().filter_map(|part| part.as_object()).flatten();
    let lines: Vec<_> = fields.map(|(name, value)| format!("  \"{name}\": {value}")).collect();
    html! { pre #request { "{\n" (lines.join(",\n")) "\n}" } }
}
