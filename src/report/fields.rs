//! What the update did to the parameters: maps of fields, histograms of scalars, and cross-plots.

use maud::{Markup, PreEscaped, html};
use plotters::style::Color;

use super::chart::{self, Axis, MARGINS, Ticks, WIDTH};
use super::colour::{self, AFTER, BEFORE, Ramp};
use super::data::LONGEST_NAME;
use super::text::{self, clipped, optional};
use crate::analysis::diagnostics::{Cloud, Findings, Map, Ruler, Scalar, Tie, UpdateScale, Well};

/// The one map that is pale enough to carry the wells' names.
const CHANGE: &str = "Change of the mean";
const AXIS_NAMES: [&str; 4] = ["x", "y", "z", "fourth axis"];
const MOST_NAMED_WELLS: usize = 30;

/// The room below a map for its colour bar.
const BAR_ROOM: u32 = 62;

/// This share of the pixels may lie beyond each end of a colour scale.
const CLIPPED: f64 = 0.002;

pub(super) fn maps(findings: &Findings) -> Markup {
    let most_layers = findings.maps.iter().map(|map| map.layers.len()).max().unwrap_or(0);
    let rules =
        (0..most_layers).map(|slot| format!(".l{slot}:checked~div .l{slot}{{display:inline}}"));
    // Many wells on many maps would outweigh the maps themselves.
    let few = findings.wells.len() * findings.maps.len() <= 300;
    html! {
        style { (PreEscaped(rules.collect::<String>())) }
        @for (at, map) in findings.maps.iter().enumerate() {
            h3 { bdi { (map.group) } @match map.scale {
                Some(UpdateScale::Log) => ", as its logarithm to base 10",
                Some(UpdateScale::Logit) => ", as its logit",
                None => {}
            } }
            @if map.alone { p .note { "These maps show this round alone, since the first round's have another scale." } }
            @if map.axes[1].pixels == 1 {
                (profile(map))
            } @else {
                (plan(map, at, if few || at == 0 { &findings.wells } else { &[] }))
            }
            @if map.wells.is_some() { p .note { "Distances are along the grid's own axes, from its first cell." } }
            @if map.averaged || map.layers.len() < map.layer_count {
                p .note {
                    "Downsampled:"
                    @if map.averaged { " cells are averaged into " (map.axes[0].pixels) " × " (map.axes[1].pixels) " pixels." }
                    @if map.layers.len() < map.layer_count { " " (map.layers.len()) " of " (map.layer_count) " layers are shown." }
                }
            }
        }
    }
}

/// The ends of a colour scale.
pub(super) fn ends(values: impl Iterator<Item = f32>) -> [f64; 2] {
    let mut values: Vec<_> = values.filter(|value| value.is_finite()).collect();
    let Some(last) = values.len().checked_sub(1) else { return [0.0, 1.0] };
    let beyond = (CLIPPED * last as f64) as usize;
    [beyond, last - beyond]
        .map(|rank| f64::from(*values.select_nth_unstable_by(rank, f32::total_cmp).1))
}

fn plan(map: &Map, number: usize, wells: &[Well]) -> Markup {
    let or_one = |size: f64| if size > 0.0 { size } else { 1.0 };
    let [low, high] = ends(map.prior_mean.iter().copied());
    let means = if low < high { [low, high] } else { Axis::around("", [low]).ends };
    let change = or_one(ends(map.mean_change.iter().map(|x| x.abs()).filter(|&x| x > 0.0))[1]);
    let spread = or_one(ends(map.prior_std.iter().chain(&*map.posterior_std).copied())[1]);
    let (layers, places) = (map.layers.len(), map.wells.as_deref());
    let frame = &Frame { name: &map.group, axes: map.axes, layers, places };
    let panels = html! {
        .panels.maps {
            (panel(frame, wells, "Prior mean", &map.prior_mean, (&colour::VALUES, means)))
            (panel(frame, wells, CHANGE, &map.mean_change, (&colour::CHANGES, [-change, change])))
            (panel(frame, wells, "Prior spread (std)", &map.prior_std, (&colour::SPREADS, [0.0, spread])))
            (panel(frame, wells, "Posterior spread (std)", &map.posterior_std, (&colour::SPREADS, [0.0, spread])))
        }
    };
    if map.layers.len() == 1 {
        return panels;
    }
    let pixels = map.prior_mean.len() / map.layers.len();
    let first = map.prior_mean.iter().position(|x| x.is_finite()).unwrap_or(0) / pixels;
    html! {
        fieldset {
            legend { "Layer" }
            @for (slot, layer) in map.layers.iter().enumerate() {
                @let id = format!("map{number}-layer{}", layer + 1);
                input type="radio" name={ "map" (number) } id=(id) class={ "l" (slot) } checked[slot == first];
                label for=(id) { (layer + 1) }
            }
            (panels)
        }
    }
}

/// What the panels of one map share.
pub(super) struct Frame<'a> {
    pub name: &'a str,
    pub axes: [Ruler; 2],
    pub layers: usize,
    /// The wells' places along its axes, if those are not the map's.
    pub places: Option<&'a [[f64; 2]]>,
}

pub(super) fn panel(
    map: &Frame,
    wells: &[Well],
    title: &str,
    values: &[f32],
    (ramp, scale): (&Ramp, [f64; 2]),
) -> Markup {
    let ([left, right, top, bottom], [x, y]) = (MARGINS, map.axes);
    let width = WIDTH - left - right;
    // True to scale, unless that makes a sliver.
    let aspect = ((y.ends[1] - y.ends[0]) / (x.ends[1] - x.ends[0])).clamp(0.3, 1.8);
    let height = (f64::from(width) * aspect) as u32;
    let axes = [x, y].map(|ruler| Axis {
        title: AXIS_NAMES[ruler.axis],
        ends: ruler.ends,
        ticks: Ticks::Numbers,
    });
    let share = |axis: usize, place: [f64; 2]| {
        let [low, high] = map.axes[axis].ends;
        Some((place.get(map.axes[axis].axis)? - low) / (high - low))
            .filter(|share| (0.0..=1.0).contains(share))
    };
    let place = |at: usize| {
        let place = map.places.map_or(Some(&wells[at].place), |own| own.get(at))?;
        let (across, up) = (share(0, *place)?, share(1, *place)?);
        Some((
            left + (across * f64::from(width)) as u32,
            top + ((1.0 - up) * f64::from(height)) as u32,
        ))
    };
    let bar = top + height + bottom + 8;
    let elements = html! {
        (chart::elements(top + height + bottom, axes, |_| ()))
        @for (slot, layer) in values.chunks(x.pixels * y.pixels).enumerate() {
            image class=[(map.layers > 1).then(|| format!("layer l{slot}"))] x=(left) y=(top) width=(width) height=(height)
                preserveAspectRatio="none" href=(ramp.image(layer, x.pixels, scale)) {}
        }
        @for (well, (x, y)) in wells.iter().enumerate().filter_map(|(at, well)| Some((well, place(at)?))) {
            circle .well cx=(x) cy=(y) r="6" {}
            @if title == CHANGE && wells.len() <= MOST_NAMED_WELLS {
                text .name x=(x) y=(if y < top + 30 { y + 26 } else { y - 12 }) { (clipped(&well.name, 12)) }
            }
        }
        image x=(left) y=(bar) width=(width) height="20" preserveAspectRatio="none" href=(ramp.bar()) {}
        @for (step, anchor) in [(0, "start"), (1, "middle"), (2, "end")] {
            text x=(left + step * width / 2) y=(bar + 44) font-size="22" text-anchor=(anchor) {
                (text::tick(scale[0] + f64::from(step) * 0.5 * (scale[1] - scale[0]), scale[1] - scale[0]))
            }
        }
    };
    let description = format!("Map of {}: {title}", map.name);
    chart::figure(html! { (title) }, &description, top + height + bottom + BAR_ROOM, elements)
}

/// A group along one axis.
fn profile(map: &Map) -> Markup {
    let along = |value: &dyn Fn(usize) -> f32| -> Vec<_> {
        (0..map.axes[0].pixels).map(|at| (map.axes[0].centre(at), f64::from(value(at)))).collect()
    };
    let band = |side: f32| {
        let prior = along(&|at| map.prior_mean[at] + side * map.prior_std[at]);
        [
            prior,
            along(&|at| map.prior_mean[at] + map.mean_change[at] + side * map.posterior_std[at]),
        ]
    };
    let (lower, middle, upper) = (band(-1.0), band(0.0), band(1.0));
    let change = along(&|at| map.mean_change[at]);
    let x = Axis::around(
        if map.placed { AXIS_NAMES[map.axes[0].axis] } else { "parameter" },
        map.axes[0].ends,
    );
    let values = Axis::around("value", lower.iter().chain(&upper).flatten().map(|point| point.1));
    let changes = Axis::around("change", change.iter().flat_map(|point| [point.1, -point.1]));
    let caption = html! { "Mean ± std " span .note { (colour::key(BEFORE, "prior")) (colour::key(AFTER, "posterior")) } };
    html! {
        .panels.wide {
            (chart::chart(caption, [x, values], |plot| {
                for (side, colour) in [BEFORE, AFTER].into_iter().enumerate() {
                    plot.area(lower[side].iter().chain(upper[side].iter().rev()).copied(), colour.mix(0.25));
                    plot.line(middle[side].clone(), colour.mix(1.0), 3);
                }
            }))
            (chart::chart(html! { (CHANGE) }, [x, changes], |plot| plot.line(change, colour::INK.mix(1.0), 3)))
        }
    }
}

pub(super) fn scalars(findings: &Findings) -> Markup {
    let histogram = |scalar: &Scalar| {
        let sides = [&scalar.prior[..], &scalar.posterior[..]];
        let x = Axis::around("value", sides.concat());
        let heights = sides
            .map(|members| chart::bins(members, x.ends, (2 * members.len().isqrt()).clamp(6, 30)));
        let tallest = heights.iter().flatten().fold(1.0, |tallest, &height| height.max(tallest));
        let y = Axis { title: "members", ends: [0.0, 1.05 * tallest], ticks: Ticks::Whole };
        let caption = html! { bdi { (clipped(&scalar.label(), LONGEST_NAME)) } };
        chart::chart(caption, [x, y], |plot| {
            plot.histogram(&heights[0], x.ends, BEFORE);
            plot.histogram(&heights[1], x.ends, AFTER);
        })
    };
    html! {
        p .note {
            (colour::key(BEFORE, "prior")) (colour::key(AFTER, "posterior"))
            @if findings.scalars.len() < findings.scalar_count {
                "The " (findings.scalars.len()) " that changed most are shown, of " (findings.scalar_count) "."
            }
        }
        .panels { @for scalar in &findings.scalars { (histogram(scalar)) } }
    }
}

pub(super) fn ties(ties: &[Tie]) -> Markup {
    let cross_plot = |Tie { names, prior, posterior }: &Tie| {
        let points = |cloud: &Cloud| -> Vec<_> {
            cloud.x.iter().copied().zip(cloud.y.iter().copied()).collect()
        };
        let sides = [points(prior), points(posterior)];
        let x = Axis::around("first", sides.iter().flatten().map(|point| point.0));
        let y = Axis::around("second", sides.iter().flatten().map(|point| point.1));
        let caption = html! {
            bdi { (clipped(&names[0], LONGEST_NAME)) } " and " bdi { (clipped(&names[1], LONGEST_NAME)) }
            span .note { " correlated " (optional(prior.correlation)) " → " (optional(posterior.correlation)) }
        };
        chart::chart(caption, [x, y], |plot| {
            for (points, colour) in sides.iter().zip([BEFORE, AFTER]) {
                points.iter().for_each(|&point| plot.dot(point, colour.mix(0.5), 4));
            }
        })
    };
    html! {
        p .note {
            (colour::key(BEFORE, "prior")) (colour::key(AFTER, "posterior"))
            "The parameters that vary together most in the prior. Fields show a sample of their cells."
        }
        .panels { @for tie in ties { (cross_plot(tie)) } }
    }
}
