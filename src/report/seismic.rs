//! Observed maps, beside what the members predict for them.

use maud::{Markup, html};

use super::chart::Axis;
use super::colour;
use super::fields::{Frame, ends, panel};
use super::text::{counted, number};
use crate::analysis::diagnostics::{Findings, Picture};

pub(super) fn section(findings: &Findings) -> Option<Markup> {
    let pictures = &findings.pictures;
    (!pictures.is_empty()).then(|| html! { @for picture in pictures { (map(findings, picture)) } })
}

fn map(findings: &Findings, picture: &Picture) -> Markup {
    let (Picture { observed, prior, posterior, .. }, set) = (picture, &findings.sets[picture.set]);
    let frame = Frame { name: &set.name, axes: picture.axes, layers: 1, places: None };
    let [low, high] = ends(observed.iter().copied());
    let values = if low < high { [low, high] } else { Axis::around("", [low]).ends };
    let means = [("prior", prior), ("posterior", posterior)];
    let residual = |mean: &[f32]| Vec::from_iter(observed.iter().zip(mean).map(|(d, y)| d - y));
    // One scale for both residuals shows what the update gained.
    let largest = ends(residual(prior).into_iter().map(f32::abs))[1].max(f64::MIN_POSITIVE);
    let draw =
        |title: &str, dots: &[f32], scale| panel(&frame, &findings.wells, title, dots, scale);
    html! {
        h3 { bdi { (set.name) } }
        .panels.maps {
            (draw("Observed", observed, (&colour::VALUES, values)))
            @for (stage, mean) in means.into_iter().filter(|(_, mean)| !mean.is_empty()) {
                (draw(&format!("Mean of the {stage}"), mean, (&colour::VALUES, values)))
                (draw(&format!("Residual of the {stage}"), &residual(mean), (&colour::CHANGES, [-largest, largest])))
            }
        }
        p .note {
            "A residual is the observed map less the mean. "
            (counted(picture.pixels(), "pixel")) " count as " (counted(set.values.len(), "block")) ". "
            @if picture.range > 0.0 { "The errors are correlated up to a distance of " (number(picture.range)) }
            @else { "The errors are independent" }
            @if picture.estimated { ", as estimated from the data." } @else { "." }
        }
    }
}
