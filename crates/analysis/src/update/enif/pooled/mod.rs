//! The default prior: a coarse-to-fine factor whose correlations are pooled over the field.
//!
//! A hundred members give one pair of cells a correlation that is wrong by 0.1. But a field holds
//! thousands of pairs with the same lag, and as far as it is stationary they all say the same.
//! How far that is, held-out members decide, level by level: over what window to pool, how much
//! weight to leave to a site's own correlations, and how many parents to keep.

mod curve;
mod embedding;
mod lags;
mod layout;
mod metric;
mod regress;
mod select;
mod variance;
mod variogram;
mod windows;

use assimilo_model::Result;
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::{memory, single, vectorized};
use ndarray::Array2;
use serde_json::{Value, json};

use self::lags::{Effort, LagTables, Lags};
use self::layout::{Layout, Space, Surveyor};
use self::regress::Scratch;
use self::variogram::Variogram;
use super::local::Local;
use crate::shared::field::{Sample, has_geometry};
use crate::shared::order::Regressions;
use crate::shared::pyramid::Pyramid;
use crate::shared::step::Step;

/// The most parents that a client may ask for.
pub(super) const MAX_PARENTS: usize = 127;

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

    /// The deviance a site by which held-out members overrate a window, at a level that has this
    /// many values in all members.
    fn flattery(&self, _window: usize, _values: usize) -> f64 {
        0.0
    }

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
) -> Result<(Gaussian, Value)> {
    let (domain, anomalies) = (&sample.domain, &sample.anomalies);
    let independent = || (Gaussian::independent(&sample.std), json!({ "kind": "independent" }));
    if !has_geometry(domain.group) {
        return Ok(independent());
    }
    let (regions, phase) = (domain.regions(), step.phase("order the cells", domain.len()));
    let regions = regions.as_deref();
    // The variances come first, so that their sums are gone before the parents are listed.
    let (std, variance) = variance::pooled_std(sample, pyramid, regions, fixed.weight, &phase)?;
    memory::release_freed(anomalies.len());
    let surveyor = Surveyor::new(sample, fixed);
    let Some(Layout { pattern, space, order, positions }) = surveyor.layout(&phase)? else {
        return Ok(independent());
    };

    let phase = step.phase("fit the prior", domain.len());
    let (mut variogram, mut codes) = (None, Vec::new());
    match &space {
        Space::Points { points, metric } => {
            variogram = Variogram::fit((points, *metric), regions, &pattern, anomalies, &phase)?;
        }
        Space::Lattice { lattice, .. } => codes = lags::codes(lattice),
        Space::None => {}
    }
    let (mut regressions, mut levels) = (Regressions::default(), Vec::new());
    let mut effort = Effort::Glance;
    for level in 0..pattern.levels.len() {
        let cells = pattern.levels[level].steps.len();
        let lags = match &space {
            Space::Lattice { lattice, walls } => {
                Some(Lags::new((lattice, walls.as_ref()), &codes, regions, (&pattern, level)))
            }
            _ => None,
        };
        let (mut tables, mut choice);
        loop {
            tables = lags
                .as_ref()
                .map(|lags| lags.tables(anomalies, effort, &phase))
                .transpose()?
                .flatten();
            choice = select::choose(
                &pattern,
                level,
                anomalies,
                either(&tables, &variogram),
                fixed,
                &phase,
            )?;
            let is_stationary = choice.window == 0 && choice.weight == 1.0;
            let needed = Effort::needed(cells, is_stationary || tables.is_none());
            if std::mem::replace(&mut effort, needed) >= needed {
                break;
            }
            drop(tables);
        }
        if let Some(tables) = &mut tables {
            tables.keep(std::mem::take(&mut choice.window));
        }
        let pool = either(&tables, &variogram);
        memory::release_freed(anomalies.len());
        let regress = |scratch: &mut Scratch, site, parents: &[u32], weights: &mut [f64]| {
            Ok(vectorized!(scratch.regress(anomalies, pool, &choice, site, parents, weights)))
        };
        regressions.add_level(
            (&pattern, level, choice.parents),
            &phase,
            Scratch::default,
            regress,
        )?;
        let window = pool
            .filter(|_| choice.weight > 0.0)
            .map(|pool| pool.windows().swap_remove(choice.window));
        levels.push(json!({
            "cells": cells,
            "parents": choice.parents,
            "pooled_weight": choice.weight,
            "window": window,
        }));
    }
    let details = json!({
        "kind": "pooled",
        "order": order,
        "positions": positions,
        "levels": levels,
        "variance": variance,
    });
    Ok((Gaussian { scales: std, ..regressions.finish(&pattern) }, details))
}

fn either<'a>(tables: &'a Option<LagTables>, curve: &'a Option<Variogram>) -> Option<&'a dyn Pool> {
    tables.as_ref().map(|t| t as &dyn Pool).or(curve.as_ref().map(|c| c as &dyn Pool))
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
