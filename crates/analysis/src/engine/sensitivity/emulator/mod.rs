//! Gives each member a sensitivity of its own, from the runs of all.
//!
//! H says which few sums of the sites, its *components* c, the data read. A response is seldom linear
//! in them: water arrives, a rate levels off, two paths compete. So a series is taken to be
//!
//! ```text
//! y = M c  +  g(c)  +  the member's own offset
//! ```
//!
//! with H's mixing M, and a Gaussian process g, its *bend*. A bend counts as far as held-out members
//! bear it out, so a linear problem has none. Nothing here costs anything for each site.

mod bend;
mod process;

use std::ops::Range;

use assimilo_model::Result;
use ndarray::{Array2, ArrayView2, Axis};
use rayon::prelude::*;

use self::bend::{Bend, Slopes};
use super::jacobian::{Jacobian, times};
use crate::shared::monitor::Phase;
use crate::shared::step::Size;

pub(crate) struct Params {
    /// The series that H misses most are tried, so many at a time, for as long as their bends take
    /// this share off their misses, and up to this many.
    batch: usize,
    least_gain: f64,
    most_series: usize,
    /// A series is left alone if H misses it by less than this, in squared errors.
    least_miss: f64,
    least_members: usize,
    /// The cost goes with the cube of the runs.
    most_runs: usize,
    most_inputs: usize,
    most_outputs: usize,
    /// The ranges of the process in a standard deviation of the prior.
    roughness: f64,
    /// The times that the metric is measured again on the process's gradients.
    passes: usize,
    /// The share of the metric that is the same in all directions, at first and then.
    first_floor: f64,
    floor: f64,
    /// The power on the metric's weights. Below 1, weak directions are not lost.
    contrast: f64,
    /// A bend counts in full, or not at all, if held-out members vouch for it by so many standard errors.
    vouched: [f64; 2],
}

impl Default for Params {
    fn default() -> Self {
        Self {
            batch: 24,
            least_gain: 0.1,
            most_series: 120,
            least_miss: 0.1,
            least_members: 12,
            most_runs: 450,
            most_inputs: 48,
            most_outputs: 8,
            roughness: 1.5,
            passes: 1,
            first_floor: 0.3,
            floor: 0.03,
            contrast: 0.7,
            vouched: [1.0, 3.0],
        }
    }
}

/// The bends, and the runs' responses.
pub(crate) fn bytes(size: Size) -> u64 {
    let (Params { most_series, most_runs, most_inputs, most_outputs, .. }, n) =
        (Params::default(), size.members);
    let runs = most_runs.min(3 * n);
    let bend = (runs + n) * (most_inputs + most_outputs) + 10 * most_inputs.pow(2);
    8 * (most_series.min(size.observations) * bend + 8 * size.observations * n) as u64
}

/// Each thread's matrices among the runs, which are gone before the solve.
pub(crate) fn bytes_of_fitting(size: Size) -> u64 {
    let runs = Params::default().most_runs.min(3 * size.members);
    (rayon::current_num_threads() * 64 * runs * runs) as u64
}

/// The members at first, before their last step and after it, as far as these differ.
pub(crate) struct Runs {
    pub components: Vec<Array2<f64>>,
    /// On the scales of their warps.
    pub responses: Vec<Array2<f64>>,
    /// The components where the next step starts.
    pub base: Array2<f64>,
}

/// What a model leaves unexplained of held-out members, and of their steps if they took any.
#[derive(Clone)]
pub(crate) struct Misses {
    pub members: Array2<f64>,
    pub steps: Option<Array2<f64>>,
}

impl Misses {
    fn latest(&self) -> &Array2<f64> {
        self.steps.as_ref().unwrap_or(&self.members)
    }
}

#[derive(Default)]
pub(crate) struct Emulator {
    bends: Vec<Bend>,
}

/// Each member's derivative of the bends.
pub(crate) struct Gradients<'a>(Vec<Slopes<'a>>);

impl Emulator {
    /// Also takes what it explains off the `misses`.
    pub fn fit(
        jacobian: &Jacobian,
        runs: &Runs,
        misses: &mut Misses,
        phase: &Phase,
    ) -> Result<Self> {
        let (params, n) = (Params::default(), runs.base.ncols());
        let missed = |misses: &Misses, rows: &[usize]| {
            misses.latest().select(Axis(0), rows).pow2().sum() / n as f64
        };
        let mut series =
            Vec::from_iter(jacobian.series.iter().map(|rows| (missed(misses, rows), rows)));
        series.retain(|series| series.0 > params.least_miss && n >= params.least_members);
        series.sort_by(|a, b| b.0.total_cmp(&a.0));
        series.truncate(params.most_series);
        let mut bends = Vec::new();
        if series.is_empty() || runs.base.is_empty() {
            return Ok(Self { bends });
        }
        let of_h =
            Vec::from_iter(runs.components.iter().map(|all| times(&jacobian.mixing, all.view())));
        for batch in series.chunks(params.batch) {
            let fitted = batch.par_iter().with_max_len(1).map(|(_, rows)| {
                phase.advance(0).map(|()| Bend::fit(rows, runs, &of_h, misses, &params))
            });
            for (bend, taken) in fitted.collect::<Result<Vec<_>>>()?.into_iter().flatten() {
                add_rows(&mut misses.members, &bend.rows, -taken.members);
                if let Some((steps, taken)) = misses.steps.as_mut().zip(taken.steps) {
                    add_rows(steps, &bend.rows, -taken);
                }
                bends.push(bend);
            }
            let left: f64 = batch.iter().map(|(before, rows)| missed(misses, rows) / before).sum();
            if left > (1.0 - params.least_gain) * batch.len() as f64 {
                break;
            }
        }
        Ok(Self { bends })
    }

    /// The series that have a bend.
    pub fn len(&self) -> usize {
        self.bends.len()
    }

    /// Adds what these members' moves of the components do beyond H.
    pub fn add_changes(
        &self,
        members: &Range<usize>,
        moves: ArrayView2<f64>,
        to: &mut Array2<f64>,
    ) {
        self.bends.iter().for_each(|bend| add_rows(to, &bend.rows, bend.changes(members, moves)));
    }

    pub fn gradients(&self, members: &Range<usize>, moves: ArrayView2<f64>) -> Gradients<'_> {
        Gradients(self.bends.iter().map(|bend| bend.slopes(members, moves)).collect())
    }

    /// P, such that a move c of the components is expected to miss its predicted effect by c^T P c.
    pub fn doubt(&self, components: usize) -> Array2<f64> {
        self.sum(components, |bend| &bend.doubt)
    }

    /// The same for the square of the bends' effect.
    pub fn strength(&self, components: usize) -> Array2<f64> {
        self.sum(components, |bend| &bend.strength)
    }

    fn sum(&self, components: usize, part: fn(&Bend) -> &Array2<f64>) -> Array2<f64> {
        let mut sum = Array2::zeros((components, components));
        for bend in &self.bends {
            part(bend)
                .indexed_iter()
                .for_each(|((i, j), x)| sum[[bend.inputs[i], bend.inputs[j]]] += x);
        }
        sum
    }
}

impl Gradients<'_> {
    pub fn add_times(&self, moves: ArrayView2<f64>, to: &mut Array2<f64>) {
        self.0.iter().for_each(|own| add_rows(to, &own.bend.rows, own.times(moves)));
    }

    pub fn add_transposed_times(&self, weights: ArrayView2<f64>, to: &mut Array2<f64>) {
        self.0.iter().for_each(|own| add_rows(to, &own.bend.inputs, own.transposed_times(weights)));
    }
}

fn add_rows(to: &mut Array2<f64>, rows: &[usize], part: Array2<f64>) {
    rows.iter().zip(part.rows()).for_each(|(&row, own)| to.row_mut(row).scaled_add(1.0, &own));
}
