//! Forecasts: fans of the series in time, and a table of the other quantities.

use maud::{Markup, html};
use plotters::style::{Color, RGBColor};

use super::chart::{self, Axis, Point};
use super::colour::{self, AFTER, BEFORE, CONDITIONED, key};
use super::data::{LONGEST_NAME, MOST_ROWS, rest};
use super::table;
use super::text::{clipped, within};
use crate::analysis::diagnostics::{Fan, ForecastSummary, Percentiles, Quantity};

const MOST_FANS: usize = 12;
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
    html! {
        h3 { bdi { (forecast.name) } }
        @if let Some(reason) = &forecast.not_conditioned { p .note { "Not conditioned: " (clipped(reason, 300)) "." } }
        @if !fans.is_empty() { .panels { @for own in fans.iter().take(MOST_FANS) { (fan(own)) } } }
        @if fans.len() > MOST_FANS { p .note { (MOST_FANS) " of " (fans.len()) " series are shown; the JSON has them all." } }
        @if !singles.is_empty() {
            (table("Forecast", &headings, html! { @for quantity in singles.iter().take(MOST_ROWS) { (row(quantity)) } }))
            (rest(singles.len(), "quantities"))
        }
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
