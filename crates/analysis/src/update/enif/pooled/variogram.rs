//! Pools correlations among scattered points. No two pairs share a lag here, so a [`Curve`] is
//! fitted: to the whole group, and to ever smaller boxes of it.

use assimilo_model::{MAX_AXES, Points, Result};
use ndarray::Array2;
use rayon::prelude::*;
use serde_json::Value;

use super::curve::{Curve, Pair, squared};
use super::{Classes, MAX_PARENTS, Pool, correlation};
use crate::shared::monitor::Phase;
use crate::shared::order::{Lag, Metric, Pattern, spread};
use crate::update::enif::local::Local;

/// Sites sampled from each level: for all boxes, and for one box and class.
const SAMPLE: [usize; 2] = [4000, 400];

/// Each window has a quarter of the sites of the one before, down to this many windows or sites.
const MOST_WINDOWS: usize = 5;
const LEAST_SITES: usize = 100;

/// A box also pools the sites within this share of its size.
const MARGIN: f64 = 0.25;

/// With fewer pairs, a box keeps the curve of the one around it.
const LEAST_PAIRS: usize = 400;

/// About the parameters of a curve that one level's sites alone decide.
const PARAMETERS: f64 = 3.0;

const MAX_CLASSES: usize = 1024;

pub(super) struct Variogram<'a> {
    points: &'a Points,
    classes: Classes<'a>,
    /// Each site's smallest box. Two bits fewer give the box around that.
    boxes: Vec<u8>,
    /// For each window, box and class. The whole group has none for a class with no pairs.
    curves: Vec<Vec<Option<Curve>>>,
}

/// A site and its pairs, each with its class.
struct Sampled {
    place: Lag,
    pairs: Vec<(usize, Pair)>,
}

impl<'a> Variogram<'a> {
    /// A curve has few parameters and thousands of pairs, so one fit serves every fold.
    pub fn fit(
        (points, metric): (&'a Points, Metric),
        regions: Option<&'a [u32]>,
        pattern: &Pattern,
        anomalies: &Array2<f32>,
        phase: &Phase,
    ) -> Result<Option<Self>> {
        let classes = Classes::new(regions);
        if classes.count > MAX_CLASSES {
            return Ok(None);
        }
        let sampled = |step: usize| {
            let site = pattern.order[step];
            let parents = pattern.parents(step).enumerate();
            let pairs = parents
                .filter(|(rank, _)| *rank < 8 || (rank + step).is_multiple_of(3))
                .map(|(_, to)| {
                    let unlikeness = 1.0 - correlation(anomalies, site as usize, to as usize);
                    (
                        classes.of(site, to),
                        Pair { lag: points.lag(site as usize, to as usize), unlikeness },
                    )
                });
            Sampled { place: metric.apply(points.at(site as usize)), pairs: pairs.collect() }
        };
        let of_level = |level| pattern.sample(level, SAMPLE[0]).into_iter().map(sampled).collect();
        let levels: Vec<Vec<Sampled>> =
            (0..pattern.levels.len()).into_par_iter().map(of_level).collect();

        let places: Vec<Lag> =
            (0..points.len()).map(|site| metric.apply(points.at(site))).collect();
        let enough = |window: &usize| points.len() >> (2 * window) >= LEAST_SITES * classes.count;
        let windows = 1 + (1..MOST_WINDOWS).take_while(enough).count();
        let (mut sites, mut curves) =
            (Vec::from_iter(0..points.len()), Vec::<Vec<Option<Curve>>>::new());
        for window in 0..windows {
            for count in (0..2 * window).rev().take(2).rev().map(|halvings| 1 << halvings) {
                (0..count)
                    .for_each(|at| halve(&mut sites[share(points.len(), at, count)], &places));
            }
            let count = 1 << (2 * window);
            let fit = |at: usize| {
                let (own, class) = (at / classes.count, at % classes.count);
                let bounds = bounds(&sites[share(points.len(), own, count)], &places);
                let pairs = pairs_within(&levels, bounds, class);
                let wider = curves.last().map(|wider| &wider[own / 4 * classes.count + class]);
                let axes = points.periods.len();
                let curve = match wider {
                    None => Curve::fit(
                        &pairs,
                        metric,
                        axes,
                        3 * usize::from(pairs.len() >= LEAST_PAIRS),
                    ),
                    Some(wider) if pairs.len() < LEAST_PAIRS => wider.clone(),
                    Some(wider) => {
                        wider.as_ref().and_then(|wider| Curve::fit(&pairs, wider.metric, axes, 2))
                    }
                };
                phase.advance(0).map(|()| curve)
            };
            let fitted =
                (0..count * classes.count).into_par_iter().map(fit).collect::<Result<_>>()?;
            curves.push(fitted);
        }
        let (mut boxes, count) = (vec![0; points.len()], 1 << (2 * (windows - 1)));
        for at in 0..count {
            sites[share(points.len(), at, count)].iter().for_each(|&site| boxes[site] = at as u8);
        }
        let any = curves[0].iter().any(Option::is_some);
        Ok(any.then_some(Self { points, classes, boxes, curves }))
    }
}

/// One of `count` equal stretches of `len`.
fn share(len: usize, at: usize, count: usize) -> std::ops::Range<usize> {
    (at * len).div_ceil(count)..((at + 1) * len).div_ceil(count)
}

/// The lowest and the highest coordinates.
fn bounds(sites: &[usize], places: &[Lag]) -> [Lag; 2] {
    sites.iter().fold([[f64::MAX; MAX_AXES], [f64::MIN; MAX_AXES]], |[low, high], &site| {
        let place = places[site];
        [
            std::array::from_fn(|a| low[a].min(place[a])),
            std::array::from_fn(|a| high[a].max(place[a])),
        ]
    })
}

/// Puts the sites that are lowest along their widest axis first.
fn halve(sites: &mut [usize], places: &[Lag]) {
    let [low, high] = bounds(sites, places);
    let widest = (0..MAX_AXES).max_by(|&a, &b| (high[a] - low[a]).total_cmp(&(high[b] - low[b])));
    let along = |site: &usize| places[*site][widest.unwrap_or(0)];
    sites.select_nth_unstable_by(sites.len() / 2, |a, b| along(a).total_cmp(&along(b)));
}

/// A class's pairs in and around a box, from every level alike.
fn pairs_within(levels: &[Vec<Sampled>], [low, high]: [Lag; 2], class: usize) -> Vec<Pair> {
    let margin: Lag = std::array::from_fn(|a| MARGIN * (high[a] - low[a]));
    let is_inside = |site: &&Sampled| {
        (0..MAX_AXES).all(|a| (low[a] - margin[a]..=high[a] + margin[a]).contains(&site.place[a]))
            && site.pairs.iter().any(|pair| pair.0 == class)
    };
    let (mut pairs, most) = (Vec::new(), SAMPLE[1]);
    for level in levels {
        let inside: Vec<_> = level.iter().filter(is_inside).collect();
        let own = spread(inside.len(), most).flat_map(|at| &inside[at].pairs);
        pairs.extend(own.filter(|pair| pair.0 == class).map(|pair| pair.1));
    }
    pairs
}

impl Pool for Variogram<'_> {
    fn windows(&self) -> Vec<Value> {
        let boxes = (1..self.curves.len()).map(|window| (self.points.len() >> (2 * window)).into());
        ["all".into()].into_iter().chain(boxes).collect()
    }

    /// Akaike's correction, since the held-out members took part in the fit.
    fn flattery(&self, window: usize, values: usize) -> f64 {
        2.0 * PARAMETERS * f64::from((1 << (2 * window)) - 1) / values as f64
    }

    fn add_to(
        &self,
        local: &mut Local,
        sites: &[u32],
        window: usize,
        _: Option<usize>,
        weight: f64,
    ) -> bool {
        let own = sites[sites.len() - 1] as usize;
        let place = usize::from(self.boxes[own]) >> (2 * (self.curves.len() - 1 - window));
        let curves = &self.curves[window][place * self.classes.count..][..self.classes.count];
        let wraps = self.points.periods.iter().any(Option::is_some);
        if let ([Some(curve)], false) = (curves, wraps) {
            let mut places = [[0.0; MAX_AXES]; MAX_PARENTS + 1];
            for (place, &site) in places.iter_mut().zip(sites) {
                *place = curve.metric.apply(self.points.lag(own, site as usize));
            }
            for (i, from) in places[..sites.len()].iter().enumerate() {
                let later = local.row(i)[i + 1..sites.len()].iter_mut().zip(&places[i + 1..]);
                for (entry, to) in later {
                    *entry += weight
                        * (1.0 - curve.at(squared(std::array::from_fn(|a| to[a] - from[a]))));
                }
            }
            return true;
        }
        for (i, &a) in sites.iter().enumerate() {
            for (entry, &b) in local.row(i).iter_mut().zip(sites).skip(i + 1) {
                let Some(curve) = &curves[self.classes.of(a, b)] else { return false };
                let lag = curve.metric.apply(self.points.lag(a as usize, b as usize));
                *entry += weight * (1.0 - curve.at(squared(lag)));
            }
        }
        true
    }
}
