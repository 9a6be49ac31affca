//! The data that were held out, against the members.

use maud::{Markup, html};

use super::data::{self, LONGEST_NAME, MOST_ROWS, rest};
use super::table;
use super::text::{clipped, counted, number, optional, percent};
use crate::analysis::diagnostics::{Diagnostics, Findings, Hindcast, Series};
use crate::analysis::{DropReason, Record};

/// There is none unless data are held out.
pub(super) fn section(
    findings: &Findings,
    record: &Record,
    numbers: &Diagnostics,
) -> Option<Markup> {
    let held = record.dropped_observations.iter().filter(|own| own.reason == DropReason::HeldOut);
    let (held, hindcast) = (held.count(), numbers.hindcast.as_ref());
    let drawn: Vec<_> =
        findings.series.iter().filter(|own| data::is_tested(findings, own)).collect();
    let remark = |series: &Series| {
        let set = &findings.sets[series.set].name;
        let mut all = hindcast.into_iter().flat_map(|hindcast| &hindcast.series);
        html! { @if let Some(own) = all.find(|own| own.set == *set && own.key == series.name) {
            span .note { " covers " (percent(Some(own.covers))) ", score " (number(own.score)) }
        } }
    };
    (held > 0).then(|| html! {
        p {
            (counted(held, "observation")) " took no part in the update. "
            @if let Some(hindcast) = hindcast { (summary(hindcast)) } @else {
                "Send the posterior's responses to them, to see how well it predicts them."
            }
        }
        @if !drawn.is_empty() {
            (data::legend(findings, record, &drawn))
            .panels { @for series in &drawn { (data::one_series(findings, series, remark(series))) } }
        }
        @if let Some(hindcast) = hindcast { (by_series(hindcast)) }
    })
}

fn summary(hindcast: &Hindcast) -> Markup {
    html! {
        strong { (percent(Some(hindcast.covers))) " of the " (hindcast.observations) " with responses lie within P10 to P90" }
        " of the members plus the errors; an honest prediction holds about 80%. The score is "
        strong { (number(hindcast.score)) }
        @if let Some(before) = hindcast.prior_score { ", and the prior's was " (number(before)) }
        ". It is the continuous ranked probability score, in errors: lower is better, and the truth has about 0.56."
    }
}

fn by_series(hindcast: &Hindcast) -> Markup {
    let mut worst: Vec<_> = hindcast.series.iter().collect();
    worst.sort_by(|a, b| b.score.total_cmp(&a.score));
    let rows = html! { @for own in worst.iter().take(MOST_ROWS) { tr {
        td { bdi { (clipped(&own.key, LONGEST_NAME)) } }
        td .number { (own.observations) }
        td .number { (percent(Some(own.covers))) }
        td .number { (number(own.score)) }
        td .number { (optional(own.prior_score)) }
    } } };
    let headings = ["Series, worst first", "#Held out", "#Covered", "#Score", "#The prior's score"];
    html! { (table("Hindcast by series", &headings, rows)) (rest(worst.len(), "series")) }
}
