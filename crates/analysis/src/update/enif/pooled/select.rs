//! Chooses a level's window, weight and number of parents by held-out members' likelihood, as
//! section 6.1 of Lunde (2025) chooses a Markov order.

use assimilo_model::Result;
use assimilo_numeric::special::mean_and_std;
use assimilo_numeric::{small, vectorized};
use ndarray::Array2;
use rayon::prelude::*;

use super::{Fixed, Pool};
use crate::shared::folds::{FOLDS, Folds, MIN_MEMBERS};
use crate::shared::monitor::Phase;
use crate::shared::order::Pattern;
use crate::update::enif::local::{Local, Members, Ridge};

/// The weights on the pooled correlations that are tried. Windows are first compared at the second.
const WEIGHTS: [f64; 5] = [1.0, 0.9, 0.75, 0.5, 0.25];

/// The strengths of the ridge that are tried where nothing is pooled.
const RIDGES: [f64; 3] = [1.0, 0.2, 5.0];

/// The numbers of parents that are tried, besides all.
const COUNTS: [usize; 11] = [1, 2, 3, 4, 6, 8, 12, 16, 20, 24, 32];

/// Every pass over the factor pays for each parent, so one must gain this much deviance a site,
/// times its level's share of the sites.
const PRICE_OF_A_PARENT: f64 = 3e-5;

/// A site's own correlations cost more than all the rest of its regression, and must gain this.
const PRICE_OF_OWN_CORRELATIONS: f64 = 2e-3;

/// Every candidate is scored on this many trials, and on twice as many for as long as it is within
/// this many standard errors of the best.
const FIRST_TRIALS: usize = 32;
const STANDARD_ERRORS: f64 = 2.0;

/// The parents of a level with less than this share of the sites cost next to nothing.
const CHEAP_SHARE: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Choice {
    pub window: usize,
    /// On the pooled correlations; the rest is on the site's own.
    pub weight: f64,
    ridge: f64,
    pub parents: usize,
}

impl Choice {
    /// No pooling.
    pub fn own(parents: usize) -> Self {
        Self { window: 0, weight: 0.0, ridge: RIDGES[0], parents }
    }

    /// The ridge is in step with the sampling noise, which pooling lessens but never removes.
    pub fn ridge(&self, members: usize) -> Ridge {
        Ridge::Decaying(self.ridge * (1.0 - self.weight).max(0.05).powi(2) / members as f64)
    }
}

/// How many times its model's residual variance a site's members may show by chance.
pub(super) fn tolerated_misfit(members: usize) -> f64 {
    (1.0 + 8.0 * (2.0 / members as f64).sqrt()).max(3.0)
}

/// One site, with one fold held out.
struct Trial {
    sites: Vec<u32>,
    fold: usize,
    /// The training members' correlations, beside the held-out members' values.
    own: Local,
    held_out: usize,
}

pub(super) fn choose(
    pattern: &Pattern,
    level: usize,
    anomalies: &Array2<f32>,
    pool: Option<&dyn Pool>,
    fixed: Fixed,
    phase: &Phase,
) -> Result<Choice> {
    let steps = &pattern.levels[level].steps;
    let most = steps.clone().map(|step| pattern.parents(step).len()).max().unwrap_or(0);
    let windows = pool.filter(|_| fixed.weight != Some(0.0)).map_or(0, |pool| pool.windows().len());
    let pooled = |window, weight| Choice { window, weight, ..Choice::own(most) };
    if anomalies.ncols() < MIN_MEMBERS || most == 0 {
        return Ok(pooled(0, if windows > 0 { fixed.weight.unwrap_or(1.0) } else { 0.0 }));
    }
    let trials = trials(pattern, level, anomalies);
    let counts: Vec<_> =
        COUNTS.into_iter().filter(|&k| k < most && fixed.parents.is_none()).chain([most]).collect();
    let share = steps.len() as f64 / pattern.order.len() as f64;
    let judge = Judge {
        trials,
        counts,
        pool,
        members: anomalies.ncols(),
        sites: steps.len(),
        share,
        phase,
    };

    let mut tried = Vec::new();
    let first_weight = fixed.weight.unwrap_or(WEIGHTS[1]);
    let mut best =
        judge.best_of((0..windows).map(|window| pooled(window, first_weight)), &mut tried)?;
    if let Some(Choice { window, .. }) = best.filter(|_| fixed.weight.is_none()) {
        best = judge.best_of(WEIGHTS.map(|weight| pooled(window, weight)), &mut tried)?;
        let weight = best.map_or(first_weight, |best| best.weight);
        best = judge.best_of((0..windows).map(|window| pooled(window, weight)), &mut tried)?;
    }
    if best.is_none_or(|best| fixed.weight.is_none() && best.weight <= 0.5) {
        best =
            judge.best_of(RIDGES.map(|ridge| Choice { ridge, ..Choice::own(most) }), &mut tried)?;
    }
    Ok(best.unwrap_or(Choice::own(most)))
}

/// A sample of the level's sites with a fold each; where there are few, with every fold.
fn trials(pattern: &Pattern, level: usize, anomalies: &Array2<f32>) -> Vec<Trial> {
    let (n, sites) = (anomalies.ncols(), pattern.levels[level].steps.len());
    let wanted = (sites / 64).clamp(128, 2048);
    let steps = pattern.sample(level, wanted);
    let count = wanted.min(FOLDS * steps.len());
    let members: [_; FOLDS] = std::array::from_fn(|fold| Folds::of(n).held_out(fold));
    let scattered = |at: usize| at.count_ones() as usize;
    let trial = |scratch: &mut Members, at: usize| {
        let (step, fold) =
            (steps[at % steps.len()], (scattered(at % steps.len()) + at / steps.len()) % FOLDS);
        let sites: Vec<u32> = pattern.parents(step).chain([pattern.order[step]]).collect();
        let mut own = Local::default();
        own.reset(sites.len(), members[fold].len());
        vectorized!(own.add_sample(scratch.gather(anomalies, &sites, &members[fold]), 1.0));
        for (i, &site) in sites.iter().enumerate() {
            let values = own.row(i)[sites.len()..].iter_mut().zip(&members[fold]);
            values.for_each(|(value, &member)| *value = anomalies[[site as usize, member]].into());
        }
        Trial { sites, fold, own, held_out: members[fold].len() }
    };
    // In the order of their numbers' reversed bits, the first few trials are spread over the level too.
    let mut order = Vec::from_iter(0..count);
    order.sort_unstable_by_key(|at| at.reverse_bits());
    order.into_par_iter().map_init(Members::default, trial).collect()
}

struct Judge<'a> {
    trials: Vec<Trial>,
    counts: Vec<usize>,
    pool: Option<&'a dyn Pool>,
    members: usize,
    /// The level's sites, and their share of all.
    sites: usize,
    share: f64,
    phase: &'a Phase<'a>,
}

/// A candidate, and its deviances in the first trials: for each, one for every number of parents.
struct Entrant {
    choice: Choice,
    deviances: Vec<f64>,
}

impl Judge<'_> {
    /// Enters the candidates that are new, and returns the best of all that were ever entered.
    /// Maron and Moore (1997), "The racing algorithm".
    fn best_of(
        &self,
        candidates: impl IntoIterator<Item = Choice>,
        entrants: &mut Vec<Entrant>,
    ) -> Result<Option<Choice>> {
        for choice in candidates {
            if entrants.iter().all(|entrant| entrant.choice != choice) {
                entrants.push(Entrant { choice, deviances: Vec::new() });
            }
        }
        self.race(entrants.iter_mut().collect())
    }

    fn race(&self, mut running: Vec<&mut Entrant>) -> Result<Option<Choice>> {
        let mut trials = FIRST_TRIALS.min(self.trials.len());
        loop {
            running.par_iter_mut().try_for_each(|entrant| self.score(entrant, trials))?;
            let mut losses: Vec<_> =
                running.iter().map(|entrant| self.losses(entrant, trials)).collect();
            let total = |at: &usize| losses[*at].1.iter().sum::<f64>();
            let Some(leader) = (0..running.len()).min_by(|a, b| total(a).total_cmp(&total(b)))
            else {
                return Ok(None);
            };
            let (parents, least) = losses[leader].clone();
            if trials == self.trials.len() {
                return Ok(Some(Choice { parents, ..running[leader].choice }));
            }
            let mut verdicts = losses.iter_mut().enumerate().map(|(at, (_, own))| {
                own.iter_mut().zip(&least).for_each(|(own, least)| *own -= least);
                let (behind, std) = mean_and_std(own);
                at == leader || behind < STANDARD_ERRORS * std / (trials as f64).sqrt()
            });
            running.retain(|_| verdicts.next() == Some(true));
            trials = (2 * trials).min(self.trials.len());
        }
    }

    /// Runs those of the first trials that the entrant has yet to.
    fn score(&self, Entrant { choice, deviances }: &mut Entrant, trials: usize) -> Result<()> {
        let (width, done) = (self.counts.len(), deviances.len() / self.counts.len());
        deviances.resize(done.max(trials) * width, 0.0);
        let tasks = deviances[done * width..]
            .par_chunks_mut(16 * width)
            .zip(self.trials[done..].par_chunks(16));
        tasks.try_for_each(|(deviances, trials)| {
            let mut local = Local::default();
            for (trial, deviances) in trials.iter().zip(deviances.chunks_mut(width)) {
                vectorized!(self.add_deviances(trial, choice, &mut local, deviances));
            }
            self.phase.advance(0)
        })
    }

    /// The entrant's best number of parents, and with that each trial's deviance and price.
    fn losses(&self, Entrant { choice, deviances }: &Entrant, trials: usize) -> (usize, Vec<f64>) {
        let pool = self.pool.filter(|_| choice.weight > 0.0);
        let price = pool
            .map_or(0.0, |pool| pool.flattery(choice.window, self.sites * self.members))
            + if choice.weight < 1.0 { PRICE_OF_OWN_CORRELATIONS } else { 0.0 };
        let each = PRICE_OF_A_PARENT * self.share;
        let with = |at: usize| {
            let own = deviances[at..].iter().step_by(self.counts.len()).take(trials);
            own.map(move |deviance| deviance + price + each * self.counts[at] as f64)
        };
        let totals = (0..self.counts.len()).map(|at| (at, with(at).sum::<f64>()));
        let best = totals.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |best| best.0);
        // Parents that are too few err the same way at every site, which adds up over the field. So
        // where they cost little, more are kept unless they are clearly worse.
        let slack = STANDARD_ERRORS * f64::from(self.share < CHEAP_SHARE);
        let is_as_good = |&at: &usize| {
            let (behind, std) = mean_and_std(&Vec::from_iter(
                with(at).zip(with(best)).map(|(own, best)| own - best),
            ));
            behind <= slack * std / (trials as f64).sqrt()
        };
        let pooled = choice.weight >= WEIGHTS[1] && trials == self.trials.len();
        let kept = (best..self.counts.len()).rfind(|at| pooled && is_as_good(at)).unwrap_or(best);
        (self.counts[kept], with(best).collect())
    }

    /// Adds -2 ln(likelihood) per held-out member, for each number of parents.
    #[inline(always)]
    fn add_deviances(
        &self,
        trial: &Trial,
        choice: &Choice,
        local: &mut Local,
        deviances: &mut [f64],
    ) {
        let (size, training) = (trial.sites.len(), self.members - trial.held_out);
        local.copy_from(&trial.own, 1.0 - choice.weight);
        let pooled = |pool: &dyn Pool| {
            pool.add_to(local, &trial.sites, choice.window, Some(trial.fold), choice.weight)
        };
        let mut ridge = choice.ridge(training);
        if choice.weight > 0.0 && !self.pool.is_some_and(pooled) {
            local.copy_from(&trial.own, 1.0);
            ridge = Choice::own(size).ridge(training);
        }
        local.eliminate(ridge);
        let (mut taken, mut deviance) = (0, 0.0);
        let tolerated = tolerated_misfit(self.members);
        for (total, &count) in deviances.iter_mut().zip(&self.counts) {
            while taken < count.min(size - 1) {
                let variance = local.variances[taken + 1];
                let residuals = local.residuals_after(taken);
                taken += 1;
                if taken == count.min(size - 1) {
                    let misfit =
                        small::dot(residuals, residuals) / (trial.held_out as f64 * variance);
                    // A gross misfit counts by its logarithm, since such a site is refitted anyway.
                    let gross = if misfit > tolerated {
                        tolerated * (misfit / tolerated).ln()
                    } else {
                        0.0
                    };
                    deviance = variance.ln() + misfit.min(tolerated) + gross;
                }
            }
            *total += deviance;
        }
    }
}
