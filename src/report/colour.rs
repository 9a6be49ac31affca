//! Colours that people with any common colour blindness can tell apart, and images in them.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use maud::{Markup, html};
use plotters::style::RGBColor;

/// After Okabe and Ito (2008), "Color universal design".
pub(super) const BEFORE: RGBColor = RGBColor(200, 134, 42);
pub(super) const AFTER: RGBColor = RGBColor(0, 114, 178);
pub(super) const CONDITIONED: RGBColor = RGBColor(0, 158, 115);
pub(super) const HELD_OUT: RGBColor = RGBColor(213, 60, 0);
pub(super) const DROPPED: RGBColor = RGBColor(204, 121, 167);
pub(super) const INK: RGBColor = RGBColor(28, 37, 48);
pub(super) const LINES: [RGBColor; 6] =
    [AFTER, BEFORE, CONDITIONED, DROPPED, RGBColor(86, 180, 233), INK];

/// Odd, so that a change of zero has the middle colour.
const LEVELS: usize = 63;

/// Colours in equal steps, whose lightness rises or falls steadily to either side.
pub(super) struct Ramp(&'static [[u8; 3]]);

pub(super) const VALUES: Ramp =
    Ramp(&[[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]]);
pub(super) const CHANGES: Ramp =
    Ramp(&[[24, 79, 150], [120, 175, 215], [247, 247, 247], [240, 150, 115], [165, 20, 40]]);
pub(super) const SPREADS: Ramp =
    Ramp(&[[255, 250, 225], [250, 190, 110], [215, 95, 90], [125, 40, 115], [35, 15, 65]]);

impl Ramp {
    fn at(&self, level: usize) -> [u8; 3] {
        let along = level as f64 / (LEVELS - 1) as f64 * (self.0.len() - 1) as f64;
        let first = (along as usize).min(self.0.len() - 2);
        let (from, to, share) = (self.0[first], self.0[first + 1], along - first as f64);
        std::array::from_fn(|k| {
            (f64::from(from[k]) * (1.0 - share) + f64::from(to[k]) * share).round() as u8
        })
    }

    /// A PNG in a data URL, with the first row at the bottom and NaN left clear.
    pub fn image(&self, values: &[f32], width: usize, [low, high]: [f64; 2]) -> String {
        let level = |&value: &f32| match (f64::from(value) - low) / (high - low) {
            share if share.is_nan() => 0,
            share => 1 + ((share * LEVELS as f64) as usize).min(LEVELS - 1) as u8,
        };
        let pixels: Vec<_> = values.chunks(width).rev().flatten().map(level).collect();
        let palette = [0; 3].into_iter().chain((0..LEVELS).flat_map(|level| self.at(level)));
        let mut bytes = Vec::new();
        let mut encoder =
            png::Encoder::new(&mut bytes, width as u32, (values.len() / width) as u32);
        encoder.set_color(png::ColorType::Indexed);
        encoder.set_palette(palette.collect::<Vec<_>>());
        encoder.set_trns(vec![0]);
        encoder.set_filter(png::Filter::NoFilter);
        (encoder.write_header())
            .and_then(|mut writer| writer.write_image_data(&pixels))
            .expect("whole rows, written to memory");
        format!("data:image/png;base64,{}", STANDARD.encode(bytes))
    }

    /// The ramp itself, from left to right.
    pub fn bar(&self) -> String {
        let levels: Vec<_> = (0..LEVELS).map(|level| level as f32 + 0.5).collect();
        self.image(&levels, LEVELS, [0.0, LEVELS as f64])
    }
}

/// An entry of a legend.
pub(super) fn key(colour: RGBColor, meaning: &str) -> Markup {
    html! { span .key style=(variable(colour)) { bdi { (meaning) } } " " }
}

/// Sets the style sheet's `--colour`.
pub(super) fn variable(RGBColor(red, green, blue): RGBColor) -> String {
    format!("--colour:rgb({red},{green},{blue})")
}
