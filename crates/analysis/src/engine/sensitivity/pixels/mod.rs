//! Learns one stencil of H for all the pixels of a map, and a gain for each.
//!
//! Pixels respond to their surroundings in nearly one way, so pixel i at the place p is fitted as
//!
//! ```text
//! y_i = g_i * sum over fields and taps t of b_t x(p + t)
//! ```
//!
//! where x is the field's mean over the map's layers, on a mesh of about the pixels' size. All the
//! pixels and members share the weights b. The gains are drawn towards 1 as far as sampling error
//! explains their differences (Efron and Morris 1972). The cost follows the pixels, and not the
//! pixels times the cells.

mod mesh;
mod stepwise;

use std::collections::{BTreeMap, BTreeSet, HashSet};

use assimilo_model::Result;
use assimilo_numeric::special::median;
use assimilo_numeric::{dense, small};
use ndarray::{Array2, array};
use rayon::prelude::*;

use self::mesh::{Mesh, Meshes, Tap};
use crate::engine::scale::warp::Warp;
use crate::engine::sensitivity::jacobian::{Component, Fit, Lesson};
use crate::shared::data::Data;
use crate::shared::field::Sample;
use crate::shared::monitor::Phase;
use crate::shared::pyramid::Pyramid;

/// A stencil reaches this many nodes each way.
const REACH: i32 = 3;

/// A set with this many places is pooled: if it is a map, and if it is not said to be one.
const LEAST_PIXELS: [usize; 2] = [16, 1000];

/// The pixels, evenly spread, that the weights are fitted to.
const SAMPLED: usize = 256;

/// The weights and the gains are fitted in turn so many times, unless the gains' variance is less
/// than round-off leaves.
const ALTERNATIONS: usize = 4;
const SAME_GAINS: f64 = 1e-12;

/// The pixels on which the other learners are tried against the stencil.
const AUDITIONED: usize = 32;

/// A residual with less variance than this, in units of the errors', is not worth a better fit.
const NEGLIGIBLE: f64 = 0.02;

/// A pixel is unlike the others if this many times their share of it is unexplained.
const UNLIKE: f64 = 4.0;

/// The other learners replace the stencil if they cut what is unexplained to this share.
const CLEARLY_BETTER: f64 = 0.7;

/// The fits of one set's rows.
pub(crate) struct Pooled(BTreeMap<usize, Fit>);

/// Each series' rows, and its fit.
type Fits = Vec<(Vec<usize>, Fit)>;

/// At most so many, in their order. The golden ratio's steps never fall in with a lattice's lines.
fn spread_over<T: Copy>(all: &[T], most: usize) -> Vec<T> {
    const GOLDEN: f64 = 0.618_033_988_749_895;
    if all.len() <= most {
        return all.to_vec();
    }
    let place = |at: usize| ((at as f64 * GOLDEN).fract() * all.len() as f64) as usize;
    BTreeSet::from_iter((1..=most).map(place)).into_iter().map(|at| all[at]).collect()
}

fn matters(fit: &Fit) -> bool {
    fit.residuals.pow2().mean().is_some_and(|variance| variance > NEGLIGIBLE)
}

impl Pooled {
    /// Rows on which to try the other learners; none if most leave nothing that matters.
    fn auditioned(&self) -> Vec<usize> {
        let in_doubt = 2 * self.0.values().filter(|fit| matters(fit)).count() > self.0.len();
        let rows = Vec::from_iter(self.0.keys().copied().filter(|_| in_doubt));
        spread_over(&rows, AUDITIONED)
    }

    /// The rows that need no other learner. The rest lie at an edge, or read something else.
    fn settled(&self) -> impl Iterator<Item = usize> {
        let most = UNLIKE * median(self.0.values().map(Fit::unexplained).collect());
        let fits = self.0.iter();
        fits.filter(move |(_, fit)| fit.unexplained() <= most || !matters(fit)).map(|own| *own.0)
    }
}

/// Fits all the `rows`: by the stencils of these `maps` where those serve, and else by the `others`.
pub(crate) fn or_else(
    maps: Vec<Pooled>,
    rows: &[usize],
    others: &mut dyn FnMut(&[usize]) -> Result<Fits>,
) -> Result<Fits> {
    let mut learn = |rows: &[usize]| if rows.is_empty() { Ok(Vec::new()) } else { others(rows) };
    let auditions = learn(&Vec::from_iter(maps.iter().flat_map(Pooled::auditioned)))?;
    let (mut pooled, mut settled) = (BTreeMap::new(), HashSet::new());
    for map in maps {
        let pairs =
            auditions.iter().filter_map(|(rows, other)| Some((map.0.get(&rows[0])?, other)));
        let lead =
            pairs.map(|(own, other)| CLEARLY_BETTER * own.unexplained() - other.unexplained());
        if lead.sum::<f64>() <= 0.0 {
            settled.extend(map.settled());
            pooled.extend(map.0);
        }
    }
    let rest = Vec::from_iter(rows.iter().copied().filter(|row| !settled.contains(row)));
    let mut fits = learn(&rest)?;
    fits.retain(|(rows, other)| match rows[..] {
        [row] => pooled.get(&row).is_none_or(|own: &Fit| other.unexplained() < own.unexplained()),
        _ => true,
    });
    fits.iter().flat_map(|(rows, _)| rows).for_each(|row| drop(pooled.remove(row)));
    fits.extend(pooled.into_iter().map(|(row, fit)| (vec![row], fit)));
    Ok(fits)
}

/// About the most bytes of the terms of a map's row, in the copies that an update makes of them.
pub(crate) fn bytes_a_row(layers: u64, fields: u64) -> u64 {
    48 * (2 * REACH as u64 + 2).pow(2) * layers * fields
}

/// For each set whose `rows` cover a grid densely. The rows ascend.
pub(crate) fn fit(
    lesson: &Lesson,
    rows: &[usize],
    samples: &[Sample<f32>],
    pyramids: &[Pyramid],
    phase: &Phase,
) -> Result<Vec<Pooled>> {
    let (data, mut all) = (lesson.step.data, Vec::new());
    for rows in rows.chunk_by(|&a, &b| data.origin[a].0.name() == data.origin[b].0.name()) {
        let survey = data.origin[rows[0]].0.survey();
        let pixels = Vec::from_iter(rows.iter().filter_map(|&row| Pixel::of(data, row)));
        let places = HashSet::<_>::from_iter(pixels.iter().map(|own| own.place.map(f64::to_bits)));
        if places.len() < LEAST_PIXELS[usize::from(survey.is_none())].max(pixels.len() / 2) {
            continue;
        }
        let layers = survey.and_then(|survey| survey.layers);
        let meshes = Meshes::read(samples, pyramids, layers, pixels.len(), phase)?;
        let map = Map { lesson, pixels: &pixels, values: &meshes.values };
        all.extend(map.best(&meshes.levels).map(|(own, spread)| map.fit(&own, spread, &meshes)));
        phase.advance(0)?;
    }
    all.retain(|pooled| !pooled.0.is_empty());
    Ok(all)
}

#[derive(Clone, Copy)]
struct Pixel {
    row: usize,
    place: [f64; 2],
}

impl Pixel {
    fn of(data: &Data, row: usize) -> Option<Self> {
        let location = data.location(row)?;
        let place = [*location.first()?, *location.get(1)?];
        place.iter().all(|along| along.is_finite()).then_some(Self { row, place })
    }
}

/// Taps and their weights, in the data's own units.
type Stencil<'a> = [(Tap<'a>, f64)];

/// What a stencil reads around one pixel.
struct Reading {
    /// Nodes and their weights.
    nodes: Vec<(usize, f64)>,
    /// Whether none was lost to an edge or to inactive cells.
    is_whole: bool,
}

/// One pixel's own regression on what the stencil reads.
#[derive(Clone, Copy)]
struct Gain {
    value: f64,
    variance: f64,
    /// The sums of squares of what is read, and of what the gain leaves.
    read: f64,
    left: f64,
    is_whole: bool,
}

struct Map<'a> {
    lesson: &'a Lesson<'a>,
    pixels: &'a [Pixel],
    /// A row for each node, less the members' mean.
    values: &'a Array2<f32>,
}

impl Reading {
    fn at(stencil: &Stencil, pixel: Pixel) -> Self {
        let (mut nodes, mut is_whole) = (Vec::new(), true);
        for same in stencil.chunk_by(|a, b| std::ptr::eq(a.0.mesh, b.0.mesh)) {
            let corners = same[0].0.mesh.corners(pixel.place);
            for (tap, weight) in same {
                for (node, share) in tap.nodes(&corners) {
                    is_whole &= node.is_some();
                    nodes.extend(node.map(|node| (node, weight * share)));
                }
            }
        }
        nodes.sort_by_key(|entry| entry.0);
        nodes.dedup_by(|later, first| (later.0 == first.0).then(|| first.1 += later.1).is_some());
        Self { nodes, is_whole }
    }

    fn values(&self, of_nodes: &Array2<f32>) -> Vec<f64> {
        let mut sums = vec![0.0; of_nodes.ncols()];
        for &(node, weight) in &self.nodes {
            let values = of_nodes.row(node).to_slice().expect("rows are contiguous");
            sums.iter_mut().zip(values).for_each(|(sum, &x)| *sum += weight * f64::from(x));
        }
        sums
    }
}

impl Gain {
    fn of(responses: &[f64], read: &[f64], is_whole: bool) -> Self {
        let squares = small::dot(read, read);
        let value = if squares > 0.0 { small::dot(responses, read) / squares } else { 0.0 };
        let left: f64 = responses.iter().zip(read).map(|(y, x)| (y - value * x).powi(2)).sum();
        let variance = left / (read.len() - 2) as f64 / squares;
        Self { value, variance, read: squares, left, is_whole }
    }

    /// The gain to use if the true ones have this variance around 1, and its own value's share.
    fn shrunk(self, spread: f64) -> (f64, f64) {
        // What an edge cuts off, the gain must make up for.
        let spread = if self.is_whole { spread } else { spread.max(1.0) };
        let trust = if self.variance > 0.0 { spread / (spread + self.variance) } else { 1.0 };
        (1.0 + trust * (self.value - 1.0), trust)
    }
}

impl Map<'_> {
    /// Less their mean, and in the data's own units.
    fn responses(&self, pixel: Pixel) -> Vec<f64> {
        let (row, scale) = (self.lesson.responses.row(pixel.row), self.scale(pixel));
        let mean = row.sum() / row.len() as f64;
        row.iter().map(|y| (y - mean) * scale).collect()
    }

    fn scale(&self, pixel: Pixel) -> f64 {
        self.lesson.step.data.scale[pixel.row]
    }

    /// The best of the levels' stencils, and the spread of its gains.
    fn best<'m>(&self, levels: &'m [Vec<Mesh>]) -> Option<(Vec<(Tap<'m>, f64)>, f64)> {
        let stencils = levels.iter().map(|level| (self.stencil(level, &|_| 1.0), level));
        let judged = stencils.filter(|own| !own.0.is_empty()).map(|own| (self.loss(&own.0), own));
        let (_, (mut stencil, level)) = judged.min_by(|a, b| a.0.total_cmp(&b.0))?;
        let mut spread = self.spread_of_gains(&stencil);
        for _ in 0..if spread > SAME_GAINS { ALTERNATIONS } else { 0 } {
            let gain = |pixel| self.gain(&stencil, pixel).shrunk(spread).0;
            stencil = self.stencil(level, &gain);
            spread = self.spread_of_gains(&stencil);
        }
        Some((stencil, spread))
    }

    /// Regresses a sample of the pixels on a mesh of each field: away from the edges, if it can.
    fn stencil<'m>(&self, meshes: &'m [Mesh], gain: &dyn Fn(Pixel) -> f64) -> Vec<(Tap<'m>, f64)> {
        let offsets = || (-REACH..=REACH).flat_map(|j| (-REACH..=REACH).map(move |i| [i, j]));
        let taps = meshes.iter().flat_map(|mesh| offsets().map(move |offset| Tap { mesh, offset }));
        let taps = Vec::from_iter(taps.map(|tap| (tap, 1.0)));
        let mut inside = spread_over(self.pixels, 4 * SAMPLED);
        inside.retain(|&pixel| Reading::at(&taps, pixel).is_whole);
        let pixels = if inside.len() < LEAST_PIXELS[0] { self.pixels } else { &inside };
        let mut products = Array2::zeros((taps.len() + 1, taps.len() + 1));
        for pixel in spread_over(pixels, SAMPLED) {
            let rows = taps.chunks(1).flat_map(|tap| Reading::at(tap, pixel).values(self.values));
            let gain = gain(pixel);
            let rows = rows.map(|x| gain * x).chain(self.responses(pixel)).collect();
            let rows = Array2::from_shape_vec((taps.len() + 1, self.values.ncols()), rows);
            let rows = rows.expect("whole rows");
            dense::multiply_add(products.view_mut(), 1.0, rows.view(), rows.t());
        }
        stepwise::select(products).into_iter().map(|(at, weight)| (taps[at].0, weight)).collect()
    }

    fn gain(&self, stencil: &Stencil, pixel: Pixel) -> Gain {
        let reading = Reading::at(stencil, pixel);
        Gain::of(&self.responses(pixel), &reading.values(self.values), reading.is_whole)
    }

    /// What the usual pixel leaves unexplained, in its errors.
    fn loss(&self, stencil: &Stencil) -> f64 {
        let left = |pixel| self.gain(stencil, pixel).left / self.scale(pixel).powi(2);
        median(spread_over(self.pixels, SAMPLED).into_iter().map(left).collect())
    }

    /// The variance of the true gains around 1, among the pixels that the stencil reads in whole.
    fn spread_of_gains(&self, stencil: &Stencil) -> f64 {
        let (mut excess, mut total) = (0.0, 0.0);
        for pixel in spread_over(self.pixels, 4 * SAMPLED) {
            let gain = self.gain(stencil, pixel);
            if gain.is_whole && gain.read > 0.0 {
                excess += gain.read * ((gain.value - 1.0).powi(2) - gain.variance);
                total += gain.read;
            }
        }
        if total > 0.0 { (excess / total).max(0.0) } else { 1.0 }
    }

    /// A pixel that reads nothing gets no fit.
    fn fit(&self, stencil: &Stencil, spread: f64, meshes: &Meshes) -> Pooled {
        let fit = |&pixel: &Pixel| {
            let (reading, scale) = (Reading::at(stencil, pixel), self.scale(pixel));
            let (responses, read) = (self.responses(pixel), reading.values(self.values));
            let own = Gain::of(&responses, &read, reading.is_whole);
            let (gain, trust) = own.variance.is_finite().then(|| own.shrunk(spread))?;
            let held_out = |(_, j): (usize, usize)| {
                let spare = (1.0 - trust * read[j].powi(2) / own.read).max(1e-9);
                (responses[j] - gain * read[j]) / spare / scale
            };
            let linear = meshes.features(&reading.nodes, gain / scale);
            let fit = Fit {
                mixing: array![[1.0]],
                components: vec![Component { linear, layered: Vec::new() }],
                warps: vec![Warp::default()],
                residuals: Array2::from_shape_fn((1, read.len()), held_out),
                step_residuals: None,
                squares: small::dot(&responses, &responses) / (scale * scale),
            };
            Some((pixel.row, fit))
        };
        Pooled(self.pixels.par_iter().filter_map(fit).collect())
    }
}
