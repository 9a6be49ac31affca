//! The series that moved each group and each forecast most.

use maud::{Markup, html};

use super::data::LONGEST_NAME;
use super::table;
use super::text::{clipped, number};
use crate::analysis::diagnostics::{Influence, Ranking};

const MOST_SERIES: usize = 6;
const MOST_TABLES: usize = 12;

pub(super) fn section(Influence { groups, forecasts }: &Influence) -> Markup {
    html! {
        p .note {
            "An estimate of how far each series has moved the mean since the prior of round 1, in "
            "that prior's standard deviations. Series that say the same thing share the credit."
        }
        .panels.wide { @for (kind, rankings) in [("Group", groups), ("Forecast", forecasts)] {
            @for ranking in rankings.iter().filter(|own| !own.series.is_empty()).take(MOST_TABLES) {
                div { h3 { (kind) " " bdi { (ranking.name) } } (one(ranking)) }
            }
        } }
    }
}

fn one(Ranking { series, .. }: &Ranking) -> Markup {
    let rows = html! { @for own in series.iter().take(MOST_SERIES) { tr {
        td { bdi { (clipped(&own.key, LONGEST_NAME)) } }
        td .number { (number(own.shift)) }
        td .bars { span .bar style=(format!("width:{:.1}%", 100.0 * own.shift / series[0].shift)) {} }
    } } };
    table("Influence by series", &["Series", "#Shift", "Beside the strongest"], rows)
}
