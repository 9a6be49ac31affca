//! How the members fit the data: series, misfits, and what was left out.

use maud::{Markup, html};
use plotters::style::Color;

use super::chart::{self, Axis, Ticks};
use super::colour::{AFTER, BEFORE, DROPPED, HELD_OUT, INK, key};
use super::table;
use super::text::{clipped, optional, percent, rounded};
use crate::analysis::diagnostics::{Diagnostics, Findings, KeyFit, Series, SetFindings};
use crate::analysis::{DropReason, Record};
use crate::model::Relation;

pub(super) const MOST_ROWS: usize = 40;
const MOST_DOTS: usize = 300;
pub(super) const LONGEST_NAME: usize = 80;

/// Innovations are plotted out to this many standard deviations.
const FURTHEST: f64 = 5.0;

/// Those with data that are held out are drawn in the hindcast.
pub(super) fn series(findings: &Findings, record: &Record) -> Option<Markup> {
    let own: Vec<_> = findings.series.iter().filter(|own| !is_tested(findings, own)).collect();
    (!own.is_empty()).then(|| {
        html! {
            (legend(findings, record, &own))
            .panels { @for series in own { (one_series(findings, series, html! {})) } }
        }
    })
}

pub(super) fn is_tested(findings: &Findings, series: &Series) -> bool {
    series.rows.iter().any(|&row| findings.sets[series.set].is_held_out(row))
}

pub(super) fn legend(findings: &Findings, record: &Record, drawn: &[&Series]) -> Markup {
    let (shown, members) =
        (findings.series.len(), drawn.iter().map(|s| s.prior.len()).max().unwrap_or(0));
    let any = |is: fn(&SetFindings, usize) -> bool| {
        drawn
            .iter()
            .any(|series| series.rows.iter().any(|&row| is(&findings.sets[series.set], row)))
    };
    html! {
        p .note {
            (key(BEFORE, "prior members"))
            @if drawn.iter().any(|series| !series.posterior.is_empty()) { (key(AFTER, "posterior members")) }
            (key(INK, "observed ± 2 std"))
            @if any(SetFindings::is_held_out) { (key(HELD_OUT, "held out")) }
            @if any(|set, row| !set.is_used(row) && !set.is_held_out(row)) { (key(DROPPED, "dropped")) }
            @if any(|set, row| set.relation(row) != Relation::Equal) { "▲ at least, ▼ at most. " }
            @if (1..record.members.len()).contains(&members) { (members) " of " (record.members.len()) " members are drawn. " }
            @if shown < findings.series_count {
                "The " (shown) " series that fitted worst before this update are shown, of " (findings.series_count) "."
            }
        }
    }
}

pub(super) fn one_series(findings: &Findings, series: &Series, remark: Markup) -> Markup {
    let set = &findings.sets[series.set];
    let bar = |row: usize| [-2.0, 2.0].map(|side| set.values[row] + side * set.std[row]);
    let x = Axis::of_time(series.clock, series.positions.iter().copied());
    // A failed run's response would flatten all the others.
    let sane = |(&y, &row): (&f64, &usize)| {
        let tame = (y - set.values[row]).abs() < 1e5 * (set.std[row] + set.values[row].abs());
        if tame { y } else { f64::NAN }
    };
    let line = |members: &[f64]| members.iter().zip(&series.rows).map(sane).collect::<Vec<_>>();
    let lines = [&series.prior, &series.posterior]
        .map(|side| side.iter().map(|m| line(m)).collect::<Vec<_>>());
    let responses = lines.iter().flatten().flatten().copied();
    let y = Axis::around("value", series.rows.iter().flat_map(|&row| bar(row)).chain(responses));
    let caption = html! {
        bdi { (clipped(&series.name, LONGEST_NAME)) }
        @if series.rows.len() < series.count { span .note { " " (series.rows.len()) " of " (series.count) " points" } }
        (remark)
    };
    chart::chart(caption, [x, y], |plot| {
        for (lines, colour) in lines.iter().zip([BEFORE, AFTER]) {
            for line in lines {
                match (&line[..], series.positions[0]) {
                    (&[only], at) => plot.dot((at, only), colour.mix(0.4), 9),
                    _ => plot.line(
                        series.positions.iter().copied().zip(line.iter().copied()),
                        colour.mix(0.45),
                        2,
                    ),
                }
            }
        }
        for (&row, &at) in series.rows.iter().zip(&series.positions) {
            let unused = if set.is_held_out(row) { HELD_OUT } else { DROPPED };
            let colour = if set.is_used(row) { INK } else { unused }.mix(1.0);
            plot.line(bar(row).map(|end| (at, end)), colour, 2);
            match set.relation(row) {
                Relation::Equal => plot.dot((at, set.values[row]), colour, 4),
                bound => plot.arrow((at, set.values[row]), colour, bound == Relation::AtLeast),
            }
        }
    })
}

pub(super) fn misfits(numbers: &Diagnostics, innovations: &[f64]) -> Markup {
    html! {
        p .note {
            "A member's misfit is its mean of (response − observed)² / std² over the used observations. "
            "The truth has about 1. " (key(BEFORE, "before this update"))
            @if numbers.posterior.is_some() { (key(AFTER, "after it")) }
        }
        .panels.wide { (innovation_chart(innovations)) (member_chart(numbers)) }
        (stragglers(numbers))
        h3 { "By key, worst first" }
        (key_table(&numbers.keys))
    }
}

fn stragglers(Diagnostics { stragglers, fit_members, .. }: &Diagnostics) -> Markup {
    let rows = html! { @for member in stragglers.iter().take(MOST_ROWS) { tr {
        td .number { (member.id) }
        td .number { (optional(Some(member.misfit))) }
        td { @for (at, name) in member.series.iter().enumerate() {
            @if at > 0 { ", " } bdi { (clipped(name, LONGEST_NAME)) }
        } }
    } } };
    let fit: Vec<_> = fit_members.iter().flatten().map(u32::to_string).collect();
    html! { @if !stragglers.is_empty() {
        h3 { "Members that fit far worse than the rest" }
        (table("Stragglers", &["#Member", "#Its misfit", "Misses most"], rows))
        (rest(stragglers.len(), "stragglers"))
        details { summary { "The " (fit.len()) " members that are fit to forecast with" } pre { (fit.join(", ")) } }
    } }
}

fn innovation_chart(innovations: &[f64]) -> Markup {
    let (ends, bins) = ([-FURTHEST, FURTHEST], if innovations.len() < 200 { 20 } else { 40 });
    let heights = chart::bins(innovations, ends, bins);
    let peak =
        innovations.len() as f64 * 2.0 * FURTHEST / bins as f64 / std::f64::consts::TAU.sqrt();
    let tallest = heights.iter().fold(peak.max(1.0), |tallest, &height| height.max(tallest));
    let x = Axis::around("(observed − prior mean) / total std", ends);
    let y = Axis { title: "observations", ends: [0.0, 1.05 * tallest], ticks: Ticks::Whole };
    let caption =
        html! { "The data against the prior " span .note { "(the curve is what to expect)" } };
    chart::chart(caption, [x, y], |plot| {
        plot.histogram(&heights, ends, BEFORE);
        let normal = (-50..=50)
            .map(|k| FURTHEST * f64::from(k) / 50.0)
            .map(|z| (z, peak * (-0.5 * z * z).exp()));
        plot.line(normal, INK.mix(1.0), 3);
    })
}

fn member_chart(numbers: &Diagnostics) -> Markup {
    let step = numbers.members.len().div_ceil(MOST_DOTS);
    let mut dots = Vec::new();
    for member in numbers.members.iter().step_by(step) {
        let sides = [(member.misfit, BEFORE), (member.posterior_misfit, AFTER)].into_iter();
        dots.extend(sides.filter_map(|(misfit, colour)| {
            Some(((f64::from(member.id), misfit?.log10()), colour))
        }));
    }
    let x = Axis::around("member", dots.iter().map(|dot| dot.0.0)).with(Ticks::Whole);
    let y = misfit_axis(dots.iter().map(|dot| dot.0.1));
    let caption =
        html! { "By member " @if step > 1 { span .note { "one in " (step) " is shown" } } };
    chart::chart(caption, [x, y], |plot| {
        plot.line(x.ends.map(|end| (end, 0.0)), INK.mix(0.7), 2);
        dots.iter().for_each(|&(point, colour)| plot.dot(point, colour.mix(0.85), 5));
    })
}

/// An axis for logarithms of misfits, which holds the truth's and at least one more power of ten.
pub(super) fn misfit_axis(logarithms: impl Iterator<Item = f64>) -> Axis {
    Axis::around("misfit", logarithms.chain([0.0, 1.0])).with(Ticks::Powers)
}

fn key_table(keys: &[KeyFit]) -> Markup {
    let latest = |key: &KeyFit| key.posterior_misfit.or(key.misfit).unwrap_or(-1.0);
    let mut worst: Vec<_> = keys.iter().collect();
    worst.sort_by(|a, b| latest(b).total_cmp(&latest(a)));
    worst.truncate(MOST_ROWS);
    let sides = |key: &KeyFit| [key.misfit, key.posterior_misfit].into_iter().flatten();
    let longest = worst.iter().flat_map(|key| sides(key)).fold(1.0, f64::max).ln_1p();
    let (explained, sets) =
        (keys.iter().any(|k| k.explained.is_some()), keys.iter().any(|k| k.set != keys[0].set));
    let headings =
        ["Key", "#Used", "#Mean misfit before", "#After", "On a log scale", "#Explained"];
    let rows = html! {
        @for key in &worst { tr {
            td { bdi { (clipped(&key.key, LONGEST_NAME)) } @if sets { " " bdi .note { (key.set) } } }
            td .number { (key.used) " of " (key.observations) }
            td .number { (optional(key.misfit)) }
            td .number { (optional(key.posterior_misfit)) }
            td .bars { @for misfit in sides(key) {
                span .bar style=(format!("width:{:.1}%", 100.0 * misfit.ln_1p() / longest)) {}
            } }
            @if explained { td .number { (percent(key.explained)) } }
        } }
    };
    html! {
        (table("Misfit by key", &headings[..5 + usize::from(explained)], rows))
        (rest(keys.len(), "keys"))
        @if explained { p .note { "Explained: the share of the responses' variance that the method's linear model accounts for." } }
    }
}

pub(super) fn left_out(record: &Record) -> Markup {
    let reason = |reason| match reason {
        DropReason::Missing => "missing",
        DropReason::WildResponse => "wild response",
        DropReason::Outlier => "outlier",
        DropReason::Collapsed => "no spread",
        DropReason::Satisfied => "satisfied",
        _ => "other",
    };
    let (held_out, screened): (Vec<_>, Vec<_>) =
        record.dropped_observations.iter().partition(|own| own.reason == DropReason::HeldOut);
    let observations = html! {
        @for dropped in screened.iter().take(MOST_ROWS) { tr {
            td { bdi {
                @if let Some(key) = &dropped.key { (clipped(key, LONGEST_NAME)) } @else { (dropped.set) "[" (dropped.row) "]" }
            } }
            td { (reason(dropped.reason)) }
            td { (rounded(&dropped.detail)) }
        } }
    };
    let members = html! {
        @for dropped in record.dropped_members.iter().take(MOST_ROWS) {
            tr { td .number { (dropped.id) } td { (clipped(&dropped.detail, 300)) } }
        }
    };
    html! {
        @if screened.is_empty() { p { "Every observation " @if !held_out.is_empty() { "that is not held out " } "was used." } } @else {
            (table("Dropped observations", &["Observation", "Reason", "Detail"], observations))
            (rest(screened.len(), "dropped observations"))
        }
        @if record.dropped_members.is_empty() { p { "Every member was used." } } @else {
            (table("Members left out", &["#Member", "Reason"], members))
            (rest(record.dropped_members.len(), "members left out"))
        }
    }
}

pub(super) fn rest(count: usize, what: &str) -> Markup {
    html! { @if count > MOST_ROWS { p .note { (MOST_ROWS) " of " (count) " " (what) " are shown; the JSON has them all." } } }
}
