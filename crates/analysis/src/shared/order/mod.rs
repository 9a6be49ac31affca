//! Orders sites from coarse to fine, and gives each its nearest earlier sites as parents.
//!
//! Early sites are far apart and carry the long range; later ones fill in between them. A few
//! parents then screen off all the rest, in every direction alike. Guinness (2018), "Permutation
//! and grouping methods for sharpening Gaussian process approximations".

mod faults;
mod graph;
mod lattice;
mod lists;
mod metric;
mod points;

use std::ops::Range;

use assimilo_model::Result;
use assimilo_numeric::factor::Factor;
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::stencils::Builder;
use rayon::prelude::*;

use self::lists::Lists;
use crate::shared::monitor::Phase;
pub(crate) use faults::{Restored, Walls, blocks};
pub(crate) use graph::{Search, parts};
pub(crate) use lattice::indices;
pub(crate) use metric::{Lag, Metric};
pub(crate) use points::nearest_graph;

/// Steps whose parents one task finds.
const TASK: usize = 1024;

/// Whether a site may have another as a parent; `None` allows any.
pub(crate) type Allowed<'a> = Option<&'a (dyn Fn(u32, u32) -> bool + Sync)>;

/// An order of the sites, and each one's parents, nearest first.
#[derive(Clone, Debug, Default)]
pub(crate) struct Pattern {
    /// The site at each step.
    pub order: Vec<u32>,
    parents: Lists,
    /// Runs of steps that refine by about half, coarsest first.
    pub levels: Vec<Level>,
}

#[derive(Clone, Debug)]
pub(crate) struct Level {
    pub steps: Range<usize>,
    /// On a lattice, the cells between this level's neighbouring sites along each axis.
    pub stride: [i32; assimilo_model::MAX_AXES],
}

impl Pattern {
    /// An order whose parents are still to be found, from its levels.
    fn of_levels(levels: impl IntoIterator<Item = Vec<u32>>) -> Self {
        let mut pattern = Self::default();
        for sites in levels.into_iter().filter(|sites| !sites.is_empty()) {
            let steps = pattern.order.len()..pattern.order.len() + sites.len();
            pattern.levels.push(Level { steps, stride: [1; _] });
            pattern.order.extend(sites);
        }
        pattern
    }

    /// Each site's step.
    fn steps(&self) -> Vec<u32> {
        assimilo_model::sparse::places(&self.order, self.order.len())
    }

    /// Finds the parents of the next `count` steps, on all threads. `find` is given scratch space
    /// and a site, and appends to a list.
    fn find_parents<S>(
        &mut self,
        count: usize,
        phase: &Phase,
        scratch: impl Fn() -> S + Sync + Send,
        find: impl Fn(&mut S, u32, &mut Vec<u32>) + Sync,
    ) -> Result<()> {
        let sites = &self.order[self.parents.len()..][..count];
        // In batches, so that the lists are not held twice.
        for batch in sites.chunks(64 * TASK) {
            let tasks = batch.par_chunks(TASK).map_init(&scratch, |scratch, sites| {
                let (mut parents, mut ends) = (Vec::new(), Vec::new());
                for (at, &site) in sites.iter().enumerate() {
                    if at % 64 == 0 {
                        phase.advance(0)?;
                    }
                    find(scratch, site, &mut parents);
                    ends.push(parents.len());
                }
                phase.advance(sites.len()).map(|()| (parents, ends))
            });
            let found = tasks.collect::<Result<Vec<_>>>()?;
            for ((parents, ends), sites) in found.into_iter().zip(batch.chunks(TASK)) {
                let mut start = 0;
                for (&site, end) in sites.iter().zip(ends) {
                    self.parents.push(site, &parents[std::mem::replace(&mut start, end)..end]);
                }
            }
        }
        Ok(())
    }

    /// The pattern of a factor, as one level.
    pub fn of_factor(mut factor: Factor) -> Self {
        let mut parents = Lists::default();
        for step in 0..factor.len() {
            // The latest parent is the nearest in the elimination tree.
            let range = factor.range(step);
            factor.parents[range.clone()].reverse();
            parents.push(factor.order[step], &factor.parents[range]);
        }
        Self { parents, ..Self::of_levels([factor.order]) }
    }

    #[inline]
    pub fn parents(&self, step: usize) -> impl ExactSizeIterator<Item = u32> + Clone {
        self.parents.get(step, self.order[step])
    }

    /// The number of parents, in all and at most.
    pub fn density(&self) -> (usize, usize) {
        let counts = (0..self.order.len()).map(|step| self.parents(step).len());
        (counts.clone().sum(), counts.max().unwrap_or(0))
    }

    /// At most `count` of a level's steps, spread evenly but in step with no grid.
    pub fn sample(&self, level: usize, count: usize) -> Vec<usize> {
        let steps = self.levels[level].steps.clone();
        spread(steps.len(), count).map(|at| steps.start + at).collect()
    }

    /// The field whose regressions on all parents `fit` works out. See [`Regressions::add_level`].
    pub fn fit<S: Send>(
        &self,
        phase: &Phase,
        scratch: impl Fn() -> S + Sync + Send,
        fit: impl Fn(&mut S, u32, &[u32], &mut [f64]) -> Result<f64> + Sync,
    ) -> Result<Gaussian> {
        let mut regressions = Regressions::default();
        for level in 0..self.levels.len() {
            regressions.add_level((self, level, usize::MAX), phase, &scratch, &fit)?;
        }
        Ok(regressions.finish(self))
    }
}

/// The regressions of a pattern's first levels.
#[derive(Default)]
pub(crate) struct Regressions {
    weights: Builder,
    variances: Vec<f64>,
}

impl Regressions {
    /// Adds the next level, with at most `kept` parents a step. `fit` runs on all threads. It is
    /// given scratch space, a site, its parents and their weights to fill in, and returns the variance.
    pub fn add_level<S: Send>(
        &mut self,
        (pattern, level, kept): (&Pattern, usize, usize),
        phase: &Phase,
        scratch: impl Fn() -> S + Sync + Send,
        fit: impl Fn(&mut S, u32, &[u32], &mut [f64]) -> Result<f64> + Sync,
    ) -> Result<()> {
        const STEPS: usize = 256;
        let parents = |step: usize| pattern.parents(step).take(kept);
        let steps = &pattern.levels[level].steps;
        // One scratch space a thread, since it remembers the regressions that repeat.
        let spare = std::sync::Mutex::new(Vec::new());
        let task = |first: usize| {
            let mut scratch =
                spare.lock().expect("no holder panics").pop().unwrap_or_else(&scratch);
            let (mut weights, mut variances, mut own) = (Vec::new(), Vec::new(), Vec::new());
            for step in first..steps.end.min(first + STEPS) {
                let start = weights.len();
                own.clear();
                own.extend(parents(step));
                weights.resize(start + own.len(), 0.0);
                let site = pattern.order[step];
                variances.push(fit(&mut scratch, site, &own, &mut weights[start..])?);
            }
            spare.lock().expect("no holder panics").push(scratch);
            phase.advance(variances.len()).map(|()| (weights, variances))
        };
        // In batches, so that the weights of a whole level are never written out.
        for batch in Vec::from_iter(steps.clone().step_by(STEPS)).chunks(64) {
            let fitted: Vec<_> = batch.par_iter().map(|&first| task(first)).collect();
            for fitted in fitted {
                let (weights, variances) = fitted?;
                let mut rest = &weights[..];
                for _ in &variances {
                    let parents = parents(self.weights.rows());
                    let own = rest.split_off(..parents.len()).expect("a weight per parent");
                    self.weights.push(parents.zip(own).map(|(p, &w)| (p as usize, w)));
                }
                self.variances.extend(variances);
            }
        }
        Ok(())
    }

    /// With a scale of 1 at every site.
    pub fn finish(self, pattern: &Pattern) -> Gaussian {
        Gaussian {
            order: pattern.order.clone(),
            parents: self.weights.finish(),
            scales: vec![1.0; self.variances.len()],
            variances: self.variances,
            ..Default::default()
        }
    }
}

/// At most `count` numbers below `len`: one from each of equal runs, at a place that the golden
/// ratio moves on.
pub(crate) fn spread(len: usize, count: usize) -> impl Iterator<Item = usize> + Clone {
    let count = count.min(len);
    (0..count).map(move |run| {
        let (start, end) = (run * len / count, (run + 1) * len / count);
        start + ((run as f64 * 0.618_033_988_75).fract() * (end - start) as f64) as usize
    })
}
