//! The default prior: a coarse-to-fine factor whose correlations are pooled over the field.
//!
//! A hundred members give one pair of cells a correlation that is wrong by 0.1. But a field holds
//! thousands of pairs with the same lag, and as far as it is stationary they all say the same.
//! How far that is, held-out members decide, level by level: over what window to pool, how much
//! weight to leave to a site's own correlations, and how many parents to keep.

mod lags;
mod metric;
mod select;
mod variance;
mod variogram;
mod windows;

use assimilo_model::{Graph, Points, Result};
use assimilo_numeric::factor::Factor;
use assimilo_numeric::{memory, single, vectorized};
use ndarray::Array2;
use serde_json::{Value, json};

use self::lags::LagTables;
use self::select::Choice;
use self::variogram::Variogram;
use super::local::{Local, Members};
use crate::shared::field::Sample;
use crate::shared::linear::Pyramid;
use crate::shared::order::Pattern;
use crate::shared::step::Step;

/// The most parents that a client may ask for.
pub(super) const MAX_PARENTS: usize = 127;

/// A graph whose exact factor has at most this many parents a site on average is given that one.
const THIN_GRAPH_PARENTS: usize = 6;

/// Correlations that many pairs of sites have in common. `sites` are parents and then their site.
trait Pool: Sync {
    /// What each window is, for the record. The widest comes first.
    fn windows(&self) -> Vec<Value>;

    /// Adds `weight` times the pooled correlations to `local`, from all members but a fold's.
    /// Returns whether every pair had one.
    fn add_to(
        &self,
        local: &mut Local,
        sites: &[u32],
        window: usize,
        held_out: Option<usize>,
        weight: f64,
    ) -> bool;

    /// Writes a key that is equal only where the pooled correlations are; an empty one is unique.
    fn key(&self, _sites: &[u32], _window: usize, key: &mut Vec<i64>) {
        key.clear();
    }
}

/// What the client fixed, in place of having it chosen.
#[derive(Clone, Copy, Default)]
pub(super) struct Fixed {
    pub parents: Option<usize>,
    pub weight: Option<f64>,
}

/// The most parents that are offered, in a space of this many dimensions.
pub(super) fn most_parents(dimensions: usize) -> usize {
    match dimensions {
        0 | 1 => 8,
        2 => 24,
        _ => 40,
    }
}

pub(super) fn fit(
    step: &Step,
    sample: &Sample<f32>,
    pyramid: Option<Pyramid>,
    fixed: Fixed,
) -> Result<(Factor, Value)> {
    let (domain, anomalies) = (&sample.domain, &sample.anomalies);
    let (graph, regions) = (domain.stated_graph(), domain.regions());
    let lattice = domain.lattice().filter(|_| graph.is_none());
    let points = if lattice.is_none() { domain.points() } else { None };
    let parents = |dimensions| fixed.parents.unwrap_or(most_parents(dimensions));

    let phase = step.phase("order the cells", domain.len());
    let (order, mut pattern, metric) = match (&graph, &lattice, &points) {
        (Some(graph), ..) => {
            let (order, pattern) = on_graph(graph, parents(graph_dimensions(graph)), &phase)?;
            let metric =
                points.as_ref().map(|points| metric::of_points(points, &pattern, anomalies));
            (order, pattern, metric)
        }
        (_, Some(lattice), _) => {
            let dimensions = lattice.grid.shape().iter().filter(|&&length| length > 1).count();
            let metric = metric::of_lattice(lattice, anomalies);
            (
                "coarse_to_fine",
                Pattern::on_lattice(lattice, &metric, parents(dimensions), &phase)?,
                None,
            )
        }
        (.., Some(points)) => {
            let rough = Pattern::of_points(points, &metric::of_extent(points), 4, &phase)?;
            let metric = metric::of_points(points, &rough, anomalies);
            let pattern = Pattern::of_points(points, &metric, parents(dimensions(points)), &phase)?;
            ("coarse_to_fine", pattern, Some(metric))
        }
        _ => {
            let mut factor = Factor::identity(domain.len());
            factor.rescale(&sample.std);
            return Ok((factor, json!({ "kind": "independent" })));
        }
    };

    let phase = step.phase("fit the prior", domain.len());
    let regions = regions.as_deref();
    // The variances come first, so that the pyramid is gone before the factor grows.
    let (std, variance) = variance::pooled_std(sample, pyramid, regions, fixed.weight, &phase)?;
    let variogram = (points.as_ref().zip(metric))
        .and_then(|(points, metric)| Variogram::fit(points, metric, regions, &pattern, anomalies));
    let (mut factor, mut levels) = (Factor::identity(0), Vec::new());
    let codes = lattice.as_ref().map(lags::codes).unwrap_or_default();
    for level in 0..pattern.levels.len() {
        memory::release_freed(anomalies.len());
        let mut tables = match &lattice {
            Some(lattice) => {
                LagTables::new(lattice, &codes, regions, (&pattern, level), anomalies, &phase)?
            }
            None => None,
        };
        let pool = either(&tables, &variogram);
        let mut choice = select::choose(&pattern, level, anomalies, pool, fixed, &phase)?;
        if let Some(tables) = &mut tables {
            tables.keep(std::mem::take(&mut choice.window));
        }
        let pool = either(&tables, &variogram);
        memory::release_freed(anomalies.len());
        pattern.move_to(&mut factor, level, choice.parents);
        pattern.fit_level(
            &mut factor,
            level,
            &phase,
            Scratch::default,
            |scratch, site, parents, weights| {
                Ok(vectorized!(scratch.regress(anomalies, pool, &choice, site, parents, weights)))
            },
        )?;
        levels.push(json!({
            "cells": pattern.levels[level].steps.len(),
            "parents": choice.parents,
            "pooled_weight": choice.weight,
            "window": pool.filter(|_| choice.weight > 0.0).map(|pool| pool.windows().swap_remove(choice.window)),
        }));
    }
    factor.rescale(&std);
    Ok((
        factor,
        json!({ "kind": "pooled", "order": order, "levels": levels, "variance": variance }),
    ))
}

fn either<'a>(tables: &'a Option<LagTables>, curve: &'a Option<Variogram>) -> Option<&'a dyn Pool> {
    tables.as_ref().map(|t| t as &dyn Pool).or(curve.as_ref().map(|c| c as &dyn Pool))
}

/// Chains, rings and trees have exact factors that are sparser than any approximate one.
fn on_graph(
    graph: &Graph,
    parents: usize,
    phase: &crate::shared::monitor::Phase,
) -> Result<(&'static str, Pattern)> {
    let (sites, edges) = (graph.vertices(), graph.edges().count());
    // Ordering a large mesh would take long, only to show that its factor is not thin.
    if (sites <= 20_000 || 2 * edges <= 3 * sites)
        && let Some(exact) = Pattern::complete(graph, (2 * THIN_GRAPH_PARENTS + 1) * sites)?
        && let (entries, most) = exact.density()
        && entries <= THIN_GRAPH_PARENTS * sites
        && most <= parents.min(2 * THIN_GRAPH_PARENTS)
    {
        return Ok(("fill_reducing", exact));
    }
    Ok(("coarse_to_fine", Pattern::on_graph(graph, parents, phase)?))
}

/// A mesh in d dimensions has about d edges a vertex.
fn graph_dimensions(graph: &Graph) -> usize {
    graph.edges().count().div_ceil(graph.vertices()).max(2)
}

fn dimensions(points: &Points) -> usize {
    points.positions.columns().into_iter().filter(|x| x.iter().any(|&other| other != x[0])).count()
}

#[derive(Default)]
struct Scratch {
    local: Local,
    members: Members,
    sites: Vec<u32>,
    key: Vec<i64>,
    /// The last regression on pooled correlations alone, which most next sites can use again.
    last: (Vec<i64>, Vec<f64>, f64),
    residual: Vec<f32>,
}

impl Scratch {
    /// Fills in a site's weights, and returns its residual variance.
    #[inline(always)]
    fn regress(
        &mut self,
        anomalies: &Array2<f32>,
        pool: Option<&dyn Pool>,
        choice: &Choice,
        site: u32,
        parents: &[u32],
        weights: &mut [f64],
    ) -> f64 {
        let n = anomalies.ncols();
        self.sites.clear();
        self.sites.extend(parents.iter().chain([&site]));
        if let Some(pool) = pool.filter(|_| choice.weight > 0.0)
            && let Some(variance) = self.regress_pooled(anomalies, pool, choice, weights)
        {
            // A site on a fault, or beside hard data, is not like the rest, and its members show it.
            self.residual.clear();
            self.residual.extend(single::row(anomalies, site as usize));
            for (&parent, &weight) in parents.iter().zip(&*weights) {
                single::add_scaled(
                    &mut self.residual,
                    -weight as f32,
                    single::row(anomalies, parent as usize),
                );
            }
            let seen = f64::from(single::dot(&self.residual, &self.residual)) / (n - 1) as f64;
            if seen <= select::tolerated_misfit(n) * variance {
                return variance;
            }
        }
        let own = if choice.weight > 0.0 { Choice::own(parents.len()) } else { *choice };
        self.local.reset(self.sites.len(), 0);
        self.local.add_sample(self.members.gather(anomalies, &self.sites, &[]), 1.0);
        self.local.eliminate(own.ridge(n));
        self.local.weights(weights)
    }

    #[inline(always)]
    fn regress_pooled(
        &mut self,
        anomalies: &Array2<f32>,
        pool: &dyn Pool,
        choice: &Choice,
        weights: &mut [f64],
    ) -> Option<f64> {
        let (last_key, last_weights, last_variance) = &mut self.last;
        if choice.weight == 1.0 {
            pool.key(&self.sites, choice.window, &mut self.key);
            if !self.key.is_empty() && self.key == *last_key {
                weights.copy_from_slice(last_weights);
                return Some(*last_variance);
            }
        }
        self.local.reset(self.sites.len(), 0);
        if !pool.add_to(&mut self.local, &self.sites, choice.window, None, choice.weight) {
            return None;
        }
        if choice.weight < 1.0 {
            self.local
                .add_sample(self.members.gather(anomalies, &self.sites, &[]), 1.0 - choice.weight);
        }
        self.local.eliminate(choice.ridge(anomalies.ncols()));
        *last_variance = self.local.weights(weights);
        std::mem::swap(last_key, &mut self.key);
        weights.clone_into(last_weights);
        Some(*last_variance)
    }
}

/// Pairs are pooled within a region; all pairs that cross between regions form one more class.
#[derive(Clone, Copy)]
struct Classes<'a> {
    regions: Option<&'a [u32]>,
    count: usize,
}

impl<'a> Classes<'a> {
    fn new(regions: Option<&'a [u32]>) -> Self {
        let last =
            regions.and_then(|regions| regions.iter().max()).map_or(0, |&last| last as usize);
        Self { regions: regions.filter(|_| last > 0), count: if last > 0 { last + 2 } else { 1 } }
    }

    #[inline(always)]
    fn of(&self, a: u32, b: u32) -> usize {
        self.regions.map_or(0, |regions| {
            let (a, b) = (regions[a as usize], regions[b as usize]);
            if a == b { a as usize } else { self.count - 1 }
        })
    }
}

/// The members' correlation between two sites.
fn correlation(anomalies: &Array2<f32>, a: usize, b: usize) -> f64 {
    // Summing differences keeps the digits that a correlation near 1 would lose.
    let squares = single::squared_differences_by_quarter(
        single::row(anomalies, a),
        single::row(anomalies, b),
    );
    1.0 - 0.5 * f64::from(squares.iter().sum::<f32>()) / (anomalies.ncols() - 1) as f64
}
