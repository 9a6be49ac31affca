//! Pools the sites' variances over the window, and with the weight, that held-out members favour.

use assimilo_model::Result;
use assimilo_numeric::single;
use rayon::prelude::*;
use serde_json::{Value, json};

use crate::shared::field::Sample;
use crate::shared::folds::{self, FOLDS, MIN_MEMBERS};
use crate::shared::monitor::Phase;
use crate::shared::order::spread;
use crate::shared::pyramid::Pyramid;

const WEIGHTS: [f64; 6] = [1.0, 0.9, 0.75, 0.5, 0.25, 0.0];

/// Sites whose held-out members are scored.
const SAMPLE: usize = 2048;

/// Pooling moves no variance by more than this many standard errors, so a cell that hard data have
/// pinned stays pinned. Efron and Morris (1971), "Limiting the risk of Bayes and empirical Bayes
/// estimators".
const LIMIT: f64 = 3.0;

/// The members' squared anomalies in each fold, over their region's mean variance.
type Squares = [f64; FOLDS];

/// Each site's standard deviation, and for the record what was chosen.
pub(super) fn pooled_std(
    sample: &Sample<f32>,
    pyramid: Option<Pyramid>,
    regions: Option<&[u32]>,
    fixed_weight: Option<f64>,
    phase: &Phase,
) -> Result<(Vec<f64>, Value)> {
    let (sites, n) = sample.anomalies.dim();
    if n < MIN_MEMBERS || fixed_weight == Some(0.0) {
        return Ok((sample.std.clone(), json!({ "pooled_weight": 0.0 })));
    }
    let pyramid = &pyramid.map_or_else(|| Pyramid::of(&sample.domain, phase), Ok)?;
    let region = |site: usize| regions.map_or(0, |regions| regions[site] as usize);
    let region_variances = means(sites, region, |site| [sample.std[site].powi(2); FOLDS]);
    let squares = (0..sites).into_par_iter().with_min_len(1024).map(|site| {
        let row = single::row(&sample.anomalies, site);
        let scale = sample.std[site].powi(2) / region_variances[region(site)][0];
        single::products_by_quarter(row, row).map(|sum| scale * f64::from(sum))
    });
    let own: Vec<Squares> = squares.collect();
    let tiers = reduce(pyramid, &own);
    let by_region = means(sites, region, |site| own[site]);
    let pooled = |window: Option<usize>| match window {
        None => (0..sites).map(|site| by_region[region(site)]).collect(),
        Some(tier) => expand(pyramid, tier, &tiers[tier]),
    };

    let scored: Vec<usize> = spread(sites, SAMPLE).collect();
    let fourth = |&site: &usize| {
        sample.anomalies.row(site).iter().map(|&z| f64::from(z).powi(4)).sum::<f64>()
    };
    let kurtosis = scored.iter().map(fourth).sum::<f64>() * n as f64
        / (scored.len() * (n - 1) * (n - 1)) as f64;
    let reach = |members: f64| (LIMIT * ((kurtosis - 1.0).max(2.0) / members).sqrt()).exp();
    let sizes = folds::sizes(n);
    let reaches = sizes.map(|held_out| reach(n as f64 - held_out));
    let deviance = |pooled: &[Squares], weight: f64| {
        let of_fold = |at: usize, fold: usize| {
            let site = scored[at];
            let training = |squares: Squares| {
                (0..FOLDS).filter(|&other| other != fold).map(|other| squares[other]).sum::<f64>()
                    / (n as f64 - sizes[fold])
            };
            let variance = blend(training(own[site]), training(pooled[at]), weight, reaches[fold]);
            if variance > 0.0 {
                sizes[fold] * variance.ln() + own[site][fold] / variance
            } else {
                0.0
            }
        };
        (0..scored.len())
            .map(|at| (0..FOLDS).map(|fold| of_fold(at, fold)).sum::<f64>())
            .sum::<f64>()
    };
    let weights = fixed_weight.as_ref().map_or(&WEIGHTS[..], std::slice::from_ref);
    let windows: Vec<_> = [None].into_iter().chain((0..tiers.len()).rev().map(Some)).collect();
    let descents = Descent::to(&scored, pyramid);
    let scores = windows.into_par_iter().map(|window| {
        let pooled: Vec<Squares> = match window {
            None => scored.iter().map(|&site| by_region[region(site)]).collect(),
            Some(tier) => {
                let values = descents[tier].rows.iter().map(|&row| tiers[tier][row]);
                descend(pyramid, &descents, tier, values.collect())
            }
        };
        phase
            .advance(0)
            .map(|()| weights.iter().map(|&w| (deviance(&pooled, w), window, w)).collect())
    });
    let scores = scores.collect::<Result<Vec<Vec<_>>>>()?.concat();
    let (_, window, weight) =
        scores.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).expect("a window");

    let (pooled, reach) = (pooled(window), reach(n as f64));
    let std = (0..sites).map(|site| {
        let (own, pooled) = (own[site].iter().sum::<f64>(), pooled[site].iter().sum::<f64>());
        sample.std[site]
            * if own.is_normal() { (blend(own, pooled, weight, reach) / own).sqrt() } else { 1.0 }
    });
    let cells = sites / window.map_or(by_region.len(), |tier| tiers[tier].len());
    Ok((std.collect(), json!({ "pooled_weight": weight, "window_cells": cells })))
}

fn blend(own: f64, pooled: f64, weight: f64, reach: f64) -> f64 {
    (own + weight * (pooled - own)).min(own * reach).max(own / reach)
}

/// The mean of `value` in each region.
fn means(
    sites: usize,
    region: impl Fn(usize) -> usize,
    value: impl Fn(usize) -> Squares,
) -> Vec<Squares> {
    let mut totals =
        vec![(Squares::default(), 0.0); (0..sites).map(&region).max().unwrap_or(0) + 1];
    (0..sites).for_each(|site| add(&mut totals[region(site)], 1.0, value(site)));
    totals.into_iter().map(mean).collect()
}

fn add((sums, total): &mut (Squares, f64), weight: f64, value: Squares) {
    (0..FOLDS).for_each(|fold| sums[fold] += weight * value[fold]);
    *total += weight;
}

fn mean((sums, total): (Squares, f64)) -> Squares {
    sums.map(|sum| sum / total)
}

/// The averages of every tier.
fn reduce(pyramid: &Pyramid, sites: &[Squares]) -> Vec<Vec<Squares>> {
    let mut tiers: Vec<Vec<Squares>> = Vec::new();
    for tier in &pyramid.tiers {
        let source = tier.source.map_or(sites, |source| &tiers[source]);
        let average = |row| {
            let mut total = Default::default();
            tier.weights.row(row).for_each(|(at, weight)| add(&mut total, weight, source[at]));
            mean(total)
        };
        tiers.push((0..tier.weights.rows()).map(average).collect());
    }
    tiers
}

/// Interpolates one tier's values back down to the sites.
fn expand(pyramid: &Pyramid, tier: usize, values: &[Squares]) -> Vec<Squares> {
    let tier = &pyramid.tiers[tier];
    let mut totals = vec![(Squares::default(), 0.0); tier.sources];
    for (row, &value) in values.iter().enumerate() {
        tier.weights.row(row).for_each(|(at, weight)| add(&mut totals[at], weight, value));
    }
    let finer: Vec<_> = totals.into_iter().map(mean).collect();
    match tier.source {
        Some(source) => expand(pyramid, source, &finer),
        None => finer,
    }
}

/// As much of a tier as its interpolation to some of the sites needs.
struct Descent {
    rows: Vec<usize>,
    /// A place among `rows`, one among the `wanted` rows of the source, and the weight between them.
    links: Vec<(usize, usize, f64)>,
    wanted: usize,
}

impl Descent {
    /// One for each tier.
    fn to(sites: &[usize], pyramid: &Pyramid) -> Vec<Self> {
        let mut all = Vec::<Self>::new();
        for tier in &pyramid.tiers {
            let wanted = tier.source.map_or(sites, |source| &all[source].rows);
            let (mut place, mut rows, mut links) =
                (vec![u32::MAX; tier.sources], Vec::new(), Vec::new());
            wanted.iter().zip(0..).for_each(|(&row, at)| place[row] = at);
            for row in 0..tier.weights.rows() {
                let before = links.len();
                let read = tier.weights.row(row).filter(|entry| place[entry.0] != u32::MAX);
                links.extend(
                    read.map(|(source, weight)| (rows.len(), place[source] as usize, weight)),
                );
                rows.extend((links.len() > before).then_some(row));
            }
            all.push(Self { rows, links, wanted: wanted.len() });
        }
        all
    }
}

/// As [`expand`], from the rows of a [`Descent`] to its sites.
fn descend(
    pyramid: &Pyramid,
    descents: &[Descent],
    tier: usize,
    values: Vec<Squares>,
) -> Vec<Squares> {
    let mut totals = vec![(Squares::default(), 0.0); descents[tier].wanted];
    descents[tier]
        .links
        .iter()
        .for_each(|&(row, at, weight)| add(&mut totals[at], weight, values[row]));
    let finer = totals.into_iter().map(mean).collect();
    match pyramid.tiers[tier].source {
        Some(source) => descend(pyramid, descents, source, finer),
        None => finer,
    }
}
