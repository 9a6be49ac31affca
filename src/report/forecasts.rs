//! Forecasts: fans of the series in time, and a table of the other quantities.

use maud::{Markup, html};
use plotters::style::{Color, RGBColor};

use super::chart::{self, Axis, Point};
use super::colour::{self, AFTER, BEFORE, CONDITIONED, key};
use super::data::{LONGEST_NAME, MOST_ROWS};
use super::table;
use super::text::{clipped, within};
use crate::analysis::diagnostics::{Fan, ForecastSummary, Percentiles, Quantity};

/// The first series are open, and the others folded. Past the charts, a series gets a line of a table.
const OPEN_FANS: usize = 12;
const MOST_FANS: usize = 240;
const STAGES: [(&str, RGBColor); 3] =
    [("prior", BEFORE), ("posterior", AFTER), ("conditioned", CONDITIONED)];

pub(super) fn section(forecasts: &[ForecastSummary]) -> Option<Markup> {
    let has = |stage: usize| {
        forecasts.iter().flat_map(|own| &own.quantities).any(|own| own.stages()[stage].is_some())
    };
    (!forecasts.is_empty()).then(|| html! {
        p .note {
            @for (stage, (name, colour)) in STAGES.into_iter().enumerate() { @if has(stage) { (key(colour, name)) } }
            "P10 is the low case: a tenth of the members lie below it. "
            "A conditioned forecast is the posterior's, corrected for the misfit that is left."
        }
        @for forecast in forecasts { (one(forecast)) }
    })
}

fn one(forecast: &ForecastSummary) -> Markup {
    let (fans, singles) = forecast.fans();
    let headings = [
        "Quantity",
        "#Prior P10 · P50 · P90",
        "#Posterior P10 · P50 · P90",
        "#Conditioned P10 · P50 · P90",
        "P10 to P90",
    ];
    let (drawn, undrawn) = fans.split_at(fans.len().min(MOST_FANS));
    let (open, folded) = drawn.split_at(drawn.len().min(OPEN_FANS));
    let ends: Vec<_> = undrawn.iter().filter_map(|own| Some(own.points.last()?.1)).collect();
    let (first, further) = singles.split_at(singles.len().min(MOST_ROWS));
    let charts = |fans: &[Fan]| html! { .panels { @for own in fans { (fan(own)) } } };
    let lines = |label, all: &[&Quantity]| {
        table(label, &headings, html! { @for own in all { (row(own)) } })
    };
    html! {
        h3 { bdi { (forecast.name) } }
        @if let Some(reason) = &forecast.not_conditioned { p .note { "Not conditioned: " (clipped(reason, 300)) "." } }
        @if let Some(warning) = &forecast.warning { p { strong { "Conditioned, but " } (warning) "." } }
        @if !open.is_empty() { (charts(open)) }
        @if !folded.is_empty() { details { summary { (folded.len()) " more series" } (charts(folded)) } }
        @if !ends.is_empty() { details {
            summary { "The other " (ends.len()) " series, at their last time" }
            (lines("Further series", &ends))
        } }
        @if !first.is_empty() { (lines("Forecast", first)) }
        @if !further.is_empty() { details {
            summary { (further.len()) " more quantities" }
            (lines("Further quantities", further))
        } }
    }
}

fn row(quantity: &Quantity) -> Markup {
    let stages = quantity.stages();
    let low = stages.iter().flatten().map(|own| own.p10).fold(f64::MAX, f64::min);
    let high = stages.iter().flatten().map(|own| own.p90).fold(f64::MIN, f64::max);
    let share = |part: f64, whole: f64| if whole > 0.0 { 100.0 * part / whole } else { 0.0 };
    let bar = |Percentiles { p10, p50, p90 }, colour| {
        let (left, width) = (share(p10 - low, high - low), share(p90 - p10, high - low));
        html! {
            span .range style=(format!("{};left:{left:.1}%;width:{width:.1}%", colour::variable(colour))) {
                i style=(format!("left:{:.1}%", share(p50 - p10, p90 - p10))) {}
            }
        }
    };
    html! { tr {
        td { bdi { @if let Some(key) = &quantity.key { (clipped(key, LONGEST_NAME)) } @else { "row " (quantity.row) } } }
        @for stage in stages { td .number {
            @if let Some(Percentiles { p10, p50, p90 }) = stage {
                (within(p10, p90 - p10)) " · " strong { (within(p50, p90 - p10)) } " · " (within(p90, p90 - p10))
            } @else { "–" }
        } }
        td .bars { @for (stage, (_, colour)) in stages.into_iter().zip(STAGES) {
            @if let Some(stage) = stage { (bar(stage, colour)) }
        } }
    } }
}

fn fan(fan: &Fan) -> Markup {
    let line = |stage: usize, part: fn(Percentiles) -> f64| -> Vec<Point> {
        fan.points.iter().filter_map(|(at, own)| Some((*at, part(own.stages()[stage]?)))).collect()
    };
    let stages = fan.points.iter().flat_map(|point| point.1.stages()).flatten();
    let x = Axis::of_time(fan.clock, fan.points.iter().map(|point| point.0));
    let y = Axis::around("P10, P50, P90", stages.flat_map(|own| [own.p10, own.p90]));
    chart::chart(html! { bdi { (clipped(fan.name, LONGEST_NAME)) } }, [x, y], |plot| {
        for (stage, (_, colour)) in STAGES.into_iter().enumerate() {
            let upper = line(stage, |own| own.p90).into_iter().rev();
            plot.area(line(stage, |own| own.p10).into_iter().chain(upper), colour.mix(0.25));
            plot.line(line(stage, |own| own.p50), colour.mix(1.0), 3);
        }
    })
}
