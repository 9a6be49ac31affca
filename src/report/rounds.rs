//! How the fit went over the iterations or MDA steps, and whether to go on.

use maud::{Markup, html};
use plotters::style::Color;

use super::chart::{self, Axis, Point, Ticks};
use super::colour::{AFTER, BEFORE, INK, key};
use super::data::{LONGEST_NAME, misfit_axis};
use super::table;
use super::text::{clipped, counted, number, optional};
use crate::analysis::diagnostics::{Diagnostics, KeyFit, Outlook, RoundFit};

const MOST_LINES: usize = 100;
const MOST_ROWS: usize = 8;

/// A table's cell has the full colour at this misfit, and none at 1.
const DARKEST: f64 = 1000.0;

/// There is none for an analysis that stands alone, or has nothing to compare yet.
pub(super) fn section(numbers: &Diagnostics) -> Option<Markup> {
    let Diagnostics { rounds, iteration, keys, .. } = numbers;
    if iteration.is_none() && rounds.len() < 3 && rounds.first()?.updates == 0 {
        return None;
    }
    let latest = |key: &KeyFit| key.misfit_by_round.last().copied().flatten().unwrap_or(-1.0);
    let mut worst: Vec<_> = keys.iter().collect();
    worst.sort_by(|a, b| latest(b).total_cmp(&latest(a)));
    worst.truncate(MOST_LINES);
    let (first, others) = worst.split_at(MOST_ROWS.min(worst.len()));
    let sets = keys.iter().any(|key| key.set != keys[0].set);
    let rows = |keys: &[&KeyFit]| html! { @for key in keys { (row(key, sets)) } };
    let headings: Vec<_> = rounds.iter().map(|round| format!("#{}", round.updates)).collect();
    let headings: Vec<_> =
        ["Misfit after update"].into_iter().chain(headings.iter().map(String::as_str)).collect();
    let totals = html! {
        tr { th scope="row" { "Mean of the members, outliers included" } @for round in rounds { (cell(round.misfit)) } }
        tr { th scope="row" { "The median member, on the data used" } @for round in rounds { (cell(round.median_misfit)) } }
    };
    Some(html! {
        @if let Some(outlook) = iteration { (advice(outlook)) }
        .rounds {
            (lines(rounds, &worst))
            div {
                (table("Misfit by round", &headings, html! { (totals) (rows(first)) }))
                p .note { "A series' misfit is the mean of the members, outliers included." }
                @if !others.is_empty() { details {
                    summary { "The next " (others.len()) " series, worst first" @if keys.len() > worst.len() { ", of " (keys.len()) " in all" } }
                    (table("Misfit of further series by round", &headings, rows(others)))
                } }
            }
        }
    })
}

fn advice(outlook: &Outlook) -> Markup {
    html! { p #advice {
        strong { "Another round is " @if !outlook.another_round_pays { "not " } "likely to pay." }
        " " (outlook.reason) " The median member's misfit was " (optional(outlook.prior_misfit))
        " and was expected to become " (optional(outlook.expected_misfit))
        @if let Some(misfit) = outlook.misfit { "; it is " (number(misfit)) } "."
        @if outlook.members_recovered > 0 {
            " This round took back " (counted(outlook.members_recovered, "member")) " that the one before had made worse."
        }
    } }
}

fn row(key: &KeyFit, with_set: bool) -> Markup {
    html! { tr {
        td { bdi { (clipped(&key.key, LONGEST_NAME)) } @if with_set { " " bdi .note { (key.set) } } }
        @for &misfit in &key.misfit_by_round { (cell(misfit)) }
    } }
}

fn cell(misfit: Option<f64>) -> Markup {
    let shade = 0.6 * misfit.unwrap_or(1.0).clamp(1.0, DARKEST).log(DARKEST);
    html! { td .number.shaded style=(format!("--shade:{shade:.2}")) { (optional(misfit)) } }
}

fn lines(rounds: &[RoundFit], keys: &[&KeyFit]) -> Markup {
    // A series that is met exactly would stretch the axis without end.
    let point = |round: &RoundFit, misfit: Option<f64>| {
        Some((round.updates as f64, misfit?.max(0.1).log10()))
    };
    let all: Vec<_> = rounds.iter().filter_map(|round| point(round, round.misfit)).collect();
    let line = |key: &&KeyFit| -> Vec<Point> {
        rounds
            .iter()
            .zip(&key.misfit_by_round)
            .filter_map(|(round, &own)| point(round, own))
            .collect()
    };
    let series: Vec<_> = keys.iter().map(line).collect();
    let x = Axis::around("updates", all.iter().map(|point| point.0).chain([0.0, 1.0]));
    let y = misfit_axis(series.iter().flatten().chain(&all).map(|point| point.1));
    let caption = html! { span .note { (key(AFTER, "mean misfit to all data")) (key(BEFORE, "each series")) } };
    chart::chart(caption, [x.with(Ticks::Whole), y], |plot| {
        plot.line(x.ends.map(|end| (end, 0.0)), INK.mix(0.7), 2);
        series.into_iter().for_each(|line| plot.line(line, BEFORE.mix(0.5), 2));
        plot.line(all.iter().copied(), AFTER.mix(1.0), 5);
        all.iter().for_each(|&point| plot.dot(point, AFTER.mix(1.0), 7));
    })
}
