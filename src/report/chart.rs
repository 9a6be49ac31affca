//! Labelled axes and the marks within them, drawn by plotters as SVG.
//!
//! Charts are drawn at twice the size that they are shown at, as plotters rounds to whole units.

use std::ops::Range;

use maud::{Markup, PreEscaped, html};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use super::colour::INK;
use super::text;
use crate::analysis::diagnostics::Clock;

pub(super) const WIDTH: u32 = 580;
pub(super) const HEIGHT: u32 = 400;

/// The room left of, right of, above and below the axes.
pub(super) const MARGINS: [u32; 4] = [104, 34, 14, 66];

const GRID: RGBColor = RGBColor(232, 235, 239);

/// On an axis of this many days, dates are shown without the day, so that four of them fit.
const MONTHS_SUFFICE: f64 = 400.0;

/// How an axis's ticks read.
#[derive(Clone, Copy)]
pub(super) enum Ticks {
    Numbers,
    Whole,
    /// Its values are base-10 logarithms.
    Powers,
    /// Its values are days since 1970.
    Dates,
}

#[derive(Clone, Copy)]
pub(super) struct Axis {
    pub title: &'static str,
    pub ends: [f64; 2],
    pub ticks: Ticks,
}

impl Axis {
    /// An axis that holds the finite values, with a little room to spare.
    pub fn around(title: &'static str, values: impl IntoIterator<Item = f64>) -> Self {
        let finite = values.into_iter().filter(|x| x.abs() < 1e300);
        let ends = finite.fold(None, |ends: Option<[f64; 2]>, x| {
            Some(ends.map_or([x, x], |[low, high]| [low.min(x), high.max(x)]))
        });
        let [low, high] = ends.unwrap_or([0.0, 1.0]);
        let least = 1e-9 * low.abs().max(1e-280);
        let room =
            if high - low > least { 0.04 * (high - low) } else { (0.1 * low.abs()).max(1.0) };
        Self { title, ends: [low - room, high + room], ticks: Ticks::Numbers }
    }

    pub fn of_time(clock: Clock, positions: impl IntoIterator<Item = f64>) -> Self {
        let (title, ticks) = match clock {
            Clock::Time => ("time", Ticks::Numbers),
            Clock::Date => ("date", Ticks::Dates),
            Clock::Row => ("row", Ticks::Whole),
        };
        Self::around(title, positions).with(ticks)
    }

    pub fn with(self, ticks: Ticks) -> Self {
        Self { ticks, ..self }
    }

    /// A power of ten near the axis's length. plotters finds round ticks only at moderate sizes.
    fn unit(&self) -> f64 {
        10_f64.powf((self.ends[1] - self.ends[0]).log10().floor())
    }

    fn range(&self) -> Range<f64> {
        self.ends[0] / self.unit()..self.ends[1] / self.unit()
    }

    fn label(&self, scaled: f64) -> String {
        let value = scaled * self.unit();
        match self.ticks {
            Ticks::Whole | Ticks::Powers if (value - value.round()).abs() > 1e-6 => String::new(),
            Ticks::Numbers | Ticks::Whole => text::tick(value, self.ends[1] - self.ends[0]),
            Ticks::Powers => text::tick(10_f64.powf(value.round()), 10_f64.powf(value.round())),
            Ticks::Dates => {
                let form = match self.ends[1] - self.ends[0] {
                    MONTHS_SUFFICE.. => "%Y-%m",
                    5.0.. => "%Y-%m-%d",
                    _ => "%m-%d %H:%M",
                };
                let moment = chrono::DateTime::from_timestamp((value * 86_400.0).round() as i64, 0);
                moment.map_or(String::new(), |moment| moment.format(form).to_string())
            }
        }
    }
}

pub(super) type Point = (f64, f64);

/// The inside of a chart's axes. Points that are not finite are left out.
pub(super) struct Plot<'a, 'b> {
    chart: ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>,
    units: Point,
}

impl Plot<'_, '_> {
    fn scaled(&self, points: impl IntoIterator<Item = Point>) -> Vec<Point> {
        let scaled = points.into_iter().map(|(x, y)| (x / self.units.0, y / self.units.1));
        scaled.filter(|(x, y)| x.is_finite() && y.is_finite()).collect()
    }

    pub fn line(&mut self, points: impl IntoIterator<Item = Point>, colour: RGBAColor, width: u32) {
        let line = PathElement::new(self.scaled(points), colour.stroke_width(width));
        self.chart.plotting_area().draw(&line).expect(INFALLIBLE);
    }

    pub fn dot(&mut self, point: Point, colour: RGBAColor, radius: u32) {
        for point in self.scaled([point]) {
            self.chart
                .plotting_area()
                .draw(&Circle::new(point, radius, colour.filled()))
                .expect(INFALLIBLE);
        }
    }

    /// An arrowhead whose base is at the point.
    pub fn arrow(&mut self, point: Point, colour: RGBAColor, upwards: bool) {
        for point in self.scaled([point]) {
            let outline = vec![(-9, 0), (9, 0), (0, if upwards { -18 } else { 18 })];
            let head = EmptyElement::<_, SVGBackend>::at(point) + Polygon::new(outline, colour);
            self.chart.plotting_area().draw(&head).expect(INFALLIBLE);
        }
    }

    pub fn area(&mut self, outline: impl IntoIterator<Item = Point>, colour: RGBAColor) {
        self.chart
            .plotting_area()
            .draw(&Polygon::new(self.scaled(outline), colour))
            .expect(INFALLIBLE);
    }

    /// The outline of equal bins between two ends, lightly filled.
    pub fn histogram(&mut self, heights: &[f64], [low, high]: [f64; 2], colour: RGBColor) {
        let edge = |bin: usize| low + (high - low) * bin as f64 / heights.len() as f64;
        let tops =
            heights.iter().enumerate().flat_map(|(bin, &y)| [(edge(bin), y), (edge(bin + 1), y)]);
        let outline: Vec<_> = [(low, 0.0)].into_iter().chain(tops).chain([(high, 0.0)]).collect();
        self.area(outline.clone(), colour.mix(0.3));
        self.line(outline, colour.mix(1.0), 3);
    }
}

const INFALLIBLE: &str = "drawing to a string";

/// How many of the values lie in each of equal bins; those beyond the ends count in the outermost.
pub(super) fn bins(values: &[f64], [low, high]: [f64; 2], count: usize) -> Vec<f64> {
    let mut heights = vec![0.0; count];
    for value in values.iter().filter(|value| value.is_finite()) {
        heights[(((value - low) / (high - low) * count as f64) as usize).min(count - 1)] += 1.0;
    }
    heights
}

/// The SVG elements of a chart [`WIDTH`] wide.
pub(super) fn elements(height: u32, [x, y]: [Axis; 2], draw: impl FnOnce(&mut Plot)) -> Markup {
    let (mut svg, [left, right, top, bottom]) = (String::new(), MARGINS);
    {
        let area = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        let mut chart = (ChartBuilder::on(&area).margin_right(right).margin_top(top))
            .x_label_area_size(bottom)
            .y_label_area_size(left)
            .build_cartesian_2d(x.range(), y.range())
            .expect(INFALLIBLE);
        let most = |axis: Axis| match axis.ticks {
            Ticks::Dates if axis.ends[1] - axis.ends[0] < MONTHS_SUFFICE => 3,
            Ticks::Dates => 4,
            _ => 7,
        };
        (chart.configure_mesh().x_labels(most(x)).y_labels(most(y).min(2 + height as usize / 70)))
            .x_label_formatter(&|value| x.label(*value))
            .y_label_formatter(&|value| y.label(*value))
            .x_desc(x.title)
            .y_desc(y.title)
            .label_style(("sans-serif", 27, &INK))
            .max_light_lines(0)
            .bold_line_style(GRID.stroke_width(2))
            .axis_style(INK.mix(0.6).stroke_width(2))
            .draw()
            .expect(INFALLIBLE);
        draw(&mut Plot { chart, units: (x.unit(), y.unit()) });
    }
    let inner = svg.split_once('>').and_then(|(_, rest)| rest.rsplit_once("</svg>"));
    PreEscaped(inner.map_or("", |(inner, _)| inner).replace(" opacity=\"1\"", ""))
}

/// A captioned picture; `description` is for those who cannot see it.
pub(super) fn figure(caption: Markup, description: &str, height: u32, elements: Markup) -> Markup {
    html! {
        figure {
            figcaption { (caption) }
            svg viewBox={ "0 0 " (WIDTH) " " (height) } role="img" aria-label=(description) { (elements) }
        }
    }
}

/// A captioned chart of the usual size.
pub(super) fn chart(caption: Markup, axes: [Axis; 2], draw: impl FnOnce(&mut Plot)) -> Markup {
    let description = format!("Chart of {} against {}", axes[1].title, axes[0].title);
    figure(caption, &description, HEIGHT, elements(HEIGHT, axes, draw))
}
