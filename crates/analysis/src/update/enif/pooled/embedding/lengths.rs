//! The lengths of a graph's short paths, as the members measure them, and places at which they hold.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use assimilo_model::{Graph, Result};
use assimilo_numeric::special::median;
use assimilo_numeric::{dense, single, vectorized};
use ndarray::{Array2, Axis};
use rayon::prelude::*;

use crate::shared::folds::FOLDS;
use crate::shared::monitor::Phase;
use crate::shared::order::{Search, parts, spread};
use crate::update::enif::pooled::correlation;

pub(super) type Place = [f32; 3];

/// Paths of up to three hops are measured, as long as that gives a site no more pairs than this.
const MOST_PAIRS: usize = 40;

/// A correlation measures no length unless it is this many standard errors, within these bounds.
const MEASURABLE: (f32, [f32; 2]) = (3.5, [0.3, 0.6]);

/// The sites of each part from which all distances are measured.
const LANDMARKS: usize = 24;

/// Each site's nearby sites, and their distances.
pub(super) struct Lengths {
    starts: Vec<usize>,
    pairs: Vec<(u32, f32)>,
}

/// Moves a site, and looks ahead of it by Nesterov's momentum.
#[inline(always)]
pub(super) fn advance(place: &mut Place, ahead: &mut Place, to: Place, sweep: usize) {
    let momentum = sweep as f32 / (sweep as f32 + 3.0);
    *ahead = std::array::from_fn(|axis| to[axis] + momentum * (to[axis] - place[axis]));
    *place = to;
}

/// Minus the logarithm of a correlation, which grows as a power of the distance.
fn decay(anomalies: &Array2<f32>, a: usize, b: u32) -> f64 {
    -correlation(anomalies, a, b as usize).clamp(0.05, 1.0 - 1e-7).ln()
}

/// The power under which the straightest way on from an edge is as long as its two edges together.
pub(super) fn power(graph: &Graph, anomalies: &Array2<f32>) -> f64 {
    let mut corners = Vec::new();
    for middle in spread(graph.vertices(), 500) {
        let ends = graph.neighbours(middle);
        for &from in ends.iter().take(if ends.len() > 2 { 4 } else { 0 }) {
            let sides = |&to: &u32| {
                [(middle, from), (middle, to), (from as usize, to)]
                    .map(|(a, b)| decay(anomalies, a, b))
            };
            corners.push(Vec::from_iter(ends.iter().filter(|&&to| to != from).map(sides)));
        }
    }
    let straightness = |power: f64| {
        let of = |sides: &[f64; 3]| {
            let [a, b, across] = sides.map(|decay| decay.powf(power.recip()));
            across / (a + b)
        };
        let straightest = corners.iter().map(|ways| ways.iter().map(of).fold(0.0, f64::max));
        straightest.sum::<f64>() / corners.len() as f64
    };
    (8..20)
        .map(|tenths| f64::from(tenths) / 10.0)
        .find(|&power| straightness(power) <= 1.0)
        .unwrap_or(2.0)
}

impl Lengths {
    /// The pairs that the members can measure, and those that the graph would fall apart without. A
    /// long edge on a mesh's hull would otherwise pass for a short cut.
    pub fn new(graph: &Graph, anomalies: &Array2<f32>) -> Self {
        let mut search = Search::new(graph);
        let are_few = |&hops: &u32| {
            let (sample, mut found) = (spread(graph.vertices(), 200), Vec::new());
            sample.clone().for_each(|site| search.within(graph, site as u32, hops, &mut found));
            found.len() <= MOST_PAIRS * sample.count()
        };
        let hops = (2..=3).take_while(are_few).last().unwrap_or(1);
        let (errors, [low, high]) = MEASURABLE;
        let least = (errors / (anomalies.ncols() as f32).sqrt()).clamp(low, high);
        let is_alike =
            |a: usize, b: u32| vectorized!(correlation(anomalies, a, b as usize)) > least.into();
        let pieces = parts(&Graph::from_neighbours(graph.vertices(), |site, out| {
            out.extend(graph.neighbours(site).iter().filter(|&&other| is_alike(site, other)));
        }));
        let (mut starts, mut pairs, mut others) = (vec![0], Vec::new(), Vec::new());
        for site in 0..graph.vertices() {
            search.within(graph, site as u32, hops, &mut others);
            let is_bridge = |other: u32| {
                pieces[other as usize] != pieces[site] && graph.neighbours(site).contains(&other)
            };
            let kept = others.drain(..).filter(|&other| is_bridge(other) || is_alike(site, other));
            pairs.extend(kept.map(|other| (other, 0.0)));
            starts.push(pairs.len());
        }
        Self { starts, pairs }
    }

    /// With the lengths that the members of these folds give, in units of a typical one.
    pub fn measured(mut self, anomalies: &Array2<f32>, power: f64, folds: Range<usize>) -> Self {
        let sum = |quarters: [f32; FOLDS]| quarters[folds.clone()].iter().sum::<f32>();
        let own = |site: usize| single::row(anomalies, site);
        let size = |site: usize| sum(single::products_by_quarter(own(site), own(site)));
        let (sizes, mut rest) =
            (Vec::from_iter((0..anomalies.nrows()).map(size)), &mut self.pairs[..]);
        let rows =
            self.starts.windows(2).filter_map(|ends| rest.split_off_mut(..ends[1] - ends[0]));
        Vec::from_iter(rows).into_par_iter().enumerate().for_each(|(site, pairs)| {
            for (other, length) in pairs {
                let other = *other as usize;
                let squares =
                    vectorized!(single::squared_differences_by_quarter(own(site), own(other)));
                let unlikeness = sum(squares) / (sizes[site] + sizes[other] + f32::MIN_POSITIVE);
                *length = (-(-unlikeness.clamp(1e-7, 0.95)).ln_1p()).powf(power.recip() as f32);
            }
        });
        let lengths = spread(self.pairs.len(), 10_000).map(|at| f64::from(self.pairs[at].1));
        let unit = median(lengths.chain([1.0]).collect()) as f32;
        // None may be so short that it outweighs all the others.
        self.pairs.iter_mut().for_each(|pair| pair.1 = (pair.1 / unit).max(0.01));
        self
    }

    fn of(&self, site: usize) -> &[(u32, f32)] {
        &self.pairs[self.starts[site]..self.starts[site + 1]]
    }

    /// Each site's shortest path from any of `sources`, by Dijkstra's method.
    fn paths(&self, sources: &[usize]) -> Vec<f32> {
        let mut lengths = vec![f32::INFINITY; self.starts.len() - 1];
        sources.iter().for_each(|&source| lengths[source] = 0.0);
        // Floats that are not negative are ordered as their bits are.
        let mut open = BinaryHeap::from_iter(sources.iter().map(|&source| Reverse(source as u64)));
        while let Some(Reverse(key)) = open.pop() {
            let (length, site) = (f32::from_bits((key >> 32) as u32), key as u32 as usize);
            for &(other, step) in if length <= lengths[site] { self.of(site) } else { &[] } {
                if length + step < lengths[other as usize] {
                    lengths[other as usize] = length + step;
                    open.push(Reverse(
                        u64::from((length + step).to_bits()) << 32 | u64::from(other),
                    ));
                }
            }
        }
        lengths
    }

    /// Classical scaling of each part's landmarks, and every other site by its distances to them. De
    /// Silva and Tenenbaum (2003), "Global versus local methods in nonlinear dimensionality reduction".
    pub fn by_landmarks(&self, parts: &[Vec<usize>], phase: &Phase) -> Result<Vec<Place>> {
        let mut nearest = vec![f32::INFINITY; self.starts.len() - 1];
        let (mut landmarks, mut paths) = (Vec::<Vec<usize>>::new(), Vec::new());
        for _ in 0..LANDMARKS {
            let farthest = |sites: &Vec<usize>| {
                sites.iter().copied().max_by(|&a, &b| nearest[a].total_cmp(&nearest[b]))
            };
            landmarks.push(parts.iter().filter_map(farthest).collect());
            let own = self.paths(&landmarks[landmarks.len() - 1]);
            nearest.iter_mut().zip(&own).for_each(|(nearest, own)| *nearest = nearest.min(*own));
            paths.push(own);
            phase.advance(0)?;
        }
        let mut places = vec![[0.0; 3]; nearest.len()];
        for (part, sites) in parts.iter().enumerate().filter(|(_, sites)| sites.len() > 1) {
            let count = LANDMARKS.min(sites.len());
            let square = |landmark: usize, site: usize| f64::from(paths[landmark][site]).powi(2);
            let squares =
                Array2::from_shape_fn((count, count), |(i, j)| square(i, landmarks[j][part]));
            let means = squares.sum_axis(Axis(1)) / count as f64;
            let products = -0.5 * dense::centred(dense::centred(squares.view()).t());
            let Some((values, vectors)) = dense::eigen(products.view()) else { continue };
            let largest = (0..count).rev().filter(|&at| values[at] > 1e-6 * values[count - 1]);
            for (axis, at) in largest.take(3).enumerate() {
                for &site in sites {
                    let along = (0..count).map(|i| vectors[[i, at]] * (means[i] - square(i, site)));
                    places[site][axis] = (0.5 * along.sum::<f64>() / values[at].sqrt()) as f32;
                }
            }
        }
        Ok(places)
    }

    /// Lowers the stress by majorisation, all sites at once.
    pub fn relax(&self, places: &mut [Place], sweeps: usize, phase: &Phase) -> Result<()> {
        /// The share of its step that a site takes, below which no pattern of steps can grow.
        const SHARE: f32 = 0.66;
        let (mut ahead, mut next) = (places.to_vec(), places.to_vec());
        for sweep in 0..sweeps {
            let sites = places.par_iter_mut().zip(&mut next).enumerate().with_min_len(1024);
            sites.for_each(|(site, (place, next))| {
                let (mut pull, mut total, own) = ([0.0; 3], f32::MIN_POSITIVE, ahead[site]);
                for &(other, length) in self.of(site) {
                    let (lag, distance) = between(own, ahead[other as usize]);
                    let weight = (length * length).recip();
                    let strain = weight * (1.0 - length / distance.max(1e-3));
                    (0..3).for_each(|axis| pull[axis] += strain * lag[axis]);
                    total += weight;
                }
                advance(
                    place,
                    next,
                    std::array::from_fn(|a| own[a] + SHARE * pull[a] / total),
                    sweep,
                );
            });
            std::mem::swap(&mut ahead, &mut next);
            phase.advance(0)?;
        }
        Ok(())
    }

    /// The mean square of the lengths' relative errors.
    pub fn stress(&self, places: &[Place]) -> f64 {
        let errors = spread(places.len(), 5000).flat_map(|site| {
            let error = move |&(other, length): &(u32, f32)| {
                f64::from(between(places[site], places[other as usize]).1 / length - 1.0).powi(2)
            };
            self.of(site).iter().map(error)
        });
        errors.clone().sum::<f64>() / errors.count().max(1) as f64
    }
}

#[inline(always)]
fn between(from: Place, to: Place) -> (Place, f32) {
    let lag: Place = std::array::from_fn(|axis| to[axis] - from[axis]);
    (lag, (lag[0] * lag[0] + lag[1] * lag[1] + lag[2] * lag[2]).sqrt())
}
