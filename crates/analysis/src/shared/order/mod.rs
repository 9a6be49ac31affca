//! Orders sites from coarse to fine, and gives each its nearest earlier sites as parents.
//!
//! Early sites are far apart and carry the long range; later ones fill in between them. A few
//! parents then screen off all the rest, in every direction alike. Guinness (2018), "Permutation
//! and grouping methods for sharpening Gaussian process approximations".

mod graph;
mod lattice;
mod metric;
mod points;

use std::ops::Range;

use assimilo_model::Result;
use assimilo_numeric::factor::Factor;
use rayon::prelude::*;

use crate::shared::monitor::Phase;
pub(crate) use graph::Search;
pub(crate) use lattice::indices;
pub(crate) use metric::{Lag, Metric};
pub(crate) use points::nearest_graph;

/// Steps whose parents one task finds.
const TASK: usize = 1024;

/// An order of the sites, and each one's parents, nearest first.
#[derive(Clone, Debug, Default)]
pub(crate) struct Pattern {
    /// The site at each step.
    pub order: Vec<u32>,
    starts: Vec<usize>,
    parents: Vec<u32>,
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
        let mut pattern = Self { starts: vec![0], ..Default::default() };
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
        let sites = &self.order[self.starts.len() - 1..][..count];
        // In batches, so that the lists are not held twice.
        for batch in sites.chunks(256 * TASK) {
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
            for (parents, ends) in tasks.collect::<Result<Vec<_>>>()? {
                self.starts.extend(ends.iter().map(|end| self.parents.len() + end));
                self.parents.extend(parents);
            }
        }
        Ok(())
    }

    /// The pattern of a factor, as one level.
    pub fn of_factor(mut factor: Factor) -> Self {
        for step in 0..factor.len() {
            // The latest parent is the nearest in the elimination tree.
            let range = factor.range(step);
            factor.parents[range].reverse();
        }
        let starts = factor.starts.iter().map(|&start| start as usize).collect();
        Self { starts, parents: factor.parents, ..Self::of_levels([factor.order]) }
    }

    #[inline]
    pub fn parents(&self, step: usize) -> &[u32] {
        &self.parents[self.starts[step]..self.starts[step + 1]]
    }

    /// The number of parents, in all and at most.
    pub fn density(&self) -> (usize, usize) {
        let counts = self.starts.windows(2).map(|ends| ends[1] - ends[0]);
        (self.parents.len(), counts.max().unwrap_or(0))
    }

    /// At most `count` of a level's steps, spread evenly but in step with no grid.
    pub fn sample(&self, level: usize, count: usize) -> Vec<usize> {
        let steps = self.levels[level].steps.clone();
        spread(steps.len(), count).map(|at| steps.start + at).collect()
    }

    /// The factor that keeps at most `kept(level)` parents of each step, and whose regressions
    /// `fit` works out on all threads. It is given scratch space, the level, the site, its parents
    /// and their weights to fill in, and returns the variance.
    pub fn fit<S>(
        &self,
        kept: impl Fn(usize) -> usize,
        phase: &Phase,
        scratch: impl Fn() -> S + Sync + Send,
        fit: impl Fn(&mut S, usize, u32, &[u32], &mut [f64]) -> Result<f64> + Sync,
    ) -> Result<Factor> {
        let mut factor = self.unfitted(kept);
        for level in 0..self.levels.len() {
            self.fit_level(&mut factor, level, phase, &scratch, |s, site, parents, weights| {
                fit(s, level, site, parents, weights)
            })?;
        }
        Ok(factor)
    }

    /// The factor with at most `kept(level)` parents a step, zero weights and unit variances.
    pub fn unfitted(&self, kept: impl Fn(usize) -> usize) -> Factor {
        let mut factor = Factor { starts: vec![0], ..Default::default() };
        (0..self.levels.len()).for_each(|level| self.extend(&mut factor, level, kept(level)));
        make_room(&mut factor);
        factor
    }

    /// Appends the next level to a factor, unfitted. After the last level the pattern has no
    /// parents left, so that they are not held twice beside all the weights.
    pub fn move_to(&mut self, factor: &mut Factor, level: usize, kept: usize) {
        self.extend(factor, level, kept);
        if level + 1 == self.levels.len() {
            (self.starts, self.parents) = Default::default();
        }
        make_room(factor);
    }

    fn extend(&self, factor: &mut Factor, level: usize, kept: usize) {
        for step in self.levels[level].steps.clone() {
            let parents = self.parents(step);
            factor.parents.extend(&parents[..kept.min(parents.len())]);
            factor.starts.push(factor.parents.len() as u64);
            factor.order.push(self.order[step]);
        }
    }

    /// As [`Self::fit`], for one level of a factor that already has its parents.
    pub fn fit_level<S>(
        &self,
        factor: &mut Factor,
        level: usize,
        phase: &Phase,
        scratch: impl Fn() -> S + Sync + Send,
        fit: impl Fn(&mut S, u32, &[u32], &mut [f64]) -> Result<f64> + Sync,
    ) -> Result<()> {
        const STEPS: usize = 256;
        let steps = self.levels[level].steps.clone();
        let Factor { order, starts, parents, weights, variances } = factor;
        let mut rest = &mut weights[starts[steps.start] as usize..];
        let tasks: Vec<_> = (variances[steps.clone()].chunks_mut(STEPS).zip(steps.step_by(STEPS)))
            .map(|(variances, first)| {
                let entries = (starts[first + variances.len()] - starts[first]) as usize;
                (first, variances, rest.split_off_mut(..entries).expect("a weight per parent"))
            })
            .collect();
        tasks.into_par_iter().try_for_each_init(
            scratch,
            |scratch, (first, variances, mut weights)| {
                for (step, variance) in (first..).zip(variances.iter_mut()) {
                    let parents = &parents[starts[step] as usize..starts[step + 1] as usize];
                    let own = weights.split_off_mut(..parents.len()).expect("a weight per parent");
                    *variance = fit(scratch, order[step], parents, own)?;
                }
                phase.advance(variances.len())
            },
        )
    }
}

/// Gives a factor's new steps zero weights and unit variances.
fn make_room(factor: &mut Factor) {
    factor.weights.resize(factor.parents.len(), 0.0);
    factor.variances.resize(factor.order.len(), 1.0);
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
