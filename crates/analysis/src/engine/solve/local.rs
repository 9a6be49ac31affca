//! The route for many observations that each read a small part of a large field.
//!
//! With Sigma = F F^T, H Sigma H^T is the Gram matrix of F^T H^T. In a coarse-to-fine order a local
//! row of H reaches few steps beyond its own cells, so that matrix is all but sparse. Leaving its
//! small entries out gives a system so near to the true one that conjugate gradients need a product
//! or two for each member, in place of one for each observation.

use assimilo_model::{Result, fail};
use assimilo_numeric::dense::{self, Cholesky};
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::lanes::{self, Lanes, WIDTH};
use assimilo_numeric::memory;
use assimilo_numeric::simd::widest;
use ndarray::{Array2, ArrayView2, Axis, s};
use rayon::prelude::*;

use super::conjugate::{self, Goal};
use crate::engine::scale::errors::Errors;
use crate::engine::sensitivity::operator::Operator;
use crate::shared::monitor::{Monitor, Phase};

/// A site or an average passes nothing on if it moves no observation by this many errors.
const FAINT: f64 = 5e-5;

/// A step is left out of the Gram matrix if it moves none by this many.
const SLIGHT: f64 = 4e-4;

/// What the members' fit to the data may be off by, as a root mean square in errors. It acts as that
/// much more noise on the data, which adds 1% to their variance at most.
const TOLERANCE: f64 = 0.1;

/// Rows are not local if a block of them reaches more than this share of the sites.
const MOST_REACHED: f64 = 0.3;

/// The most rows, of which four dense matrices are held.
pub(super) const MAX_ROWS: usize = 6000;

/// A block of columns of F^T H^T: the steps that are not left out, descending, and their entries.
struct Reach {
    steps: Vec<u32>,
    entries: Vec<Lanes<f32>>,
}

/// The increments in blocks side by side, and the most products that any took. Fails with a
/// numerical fault if the rows are not local.
pub(super) fn solve(
    prior: &Gaussian,
    (operator, errors): (&Operator, &Errors),
    innovations: ArrayView2<f64>,
    monitor: &dyn Monitor,
) -> Result<(Vec<Array2<f32>>, usize)> {
    let (m, n) = innovations.dim();
    let phase = Phase::start(monitor, "solve", m + 2 * n);
    let mut noise = Array2::zeros((m, m));
    errors.add_to(noise.view_mut());
    let Some(whitening) = Cholesky::new(noise.view()).map(|factor| factor.inverse_factor()) else {
        fail!(Numerical, "the observations' errors are singular");
    };
    let units = whitening.map_axis(Axis(0), |column| column.dot(&column).sqrt());
    let pusher = Pusher { prior, operator, sizes: operator.sizes(&prior.scales) };
    // The kept entries take no more room than the increments will.
    let most_kept = prior.len() * n / m;
    let blocks = units.as_slice().expect("contiguous").chunks(WIDTH).enumerate().par_bridge();
    let reaches = blocks.map_init(Scratch::default, |scratch, (at, units)| {
        phase.advance(units.len())?;
        match pusher.reach(at * WIDTH, units, scratch) {
            Some(reach) if reach.steps.len() <= most_kept => Ok((at, reach)),
            _ => fail!(Numerical, "the observations read too much of the field to be taken apart"),
        }
    });
    let mut reaches = reaches.collect::<Result<Vec<_>>>()?;
    reaches.sort_unstable_by_key(|reach| reach.0);
    let reaches: Vec<Reach> = reaches.into_iter().map(|reach| reach.1).collect();
    let near = gram(&reaches, m, &phase)? / &units / units.view().insert_axis(Axis(1)) + &noise;
    drop((reaches, pusher));
    memory::release_freed(prior.len() * n);
    let Some(near) = Cholesky::new({ near }.view()) else {
        fail!(Numerical, "the observations' covariance is singular");
    };

    let is_close = |residual: ArrayView2<f64>| {
        let squares = dense::product(whitening.view(), residual).pow2().sum();
        squares <= TOLERANCE * TOLERANCE * residual.len() as f64
    };
    let goal = Goal { near: &near, noise: noise.view(), most: m / n, is_close: Some(&is_close) };
    let project = |x: &mut Vec<Lanes<f32>>, _: usize, w: ArrayView2<f64>| {
        memory::resize(x, operator.features());
        let mut y = lanes::from_columns(w);
        operator.transposed_times(0.., &y, x);
        prior.covariance_times(x);
        operator.times(x, &mut y);
        Ok(Array2::from_shape_fn(w.dim(), |(row, member)| f64::from(y[row].0[member])))
    };
    conjugate::solve(innovations, goal, (prior.len(), |x| x), project, &phase)
}

struct Pusher<'a> {
    prior: &'a Gaussian,
    operator: &'a Operator,
    /// About each feature's standard deviation.
    sizes: Vec<f64>,
}

/// All zero and untouched between blocks.
#[derive(Default)]
struct Scratch {
    x: Vec<Lanes<f32>>,
    touched: Vec<bool>,
}

impl Scratch {
    #[inline(always)]
    fn take(&mut self, at: usize) -> Option<Lanes<f32>> {
        self.touched[at].then(|| {
            self.touched[at] = false;
            std::mem::take(&mut self.x[at])
        })
    }

    #[inline(always)]
    fn scatter(&mut self, value: Lanes<f32>, entries: impl Iterator<Item = (usize, f64)>) {
        for (at, weight) in entries {
            self.x[at].add_scaled(weight, &value);
            self.touched[at] = true;
        }
    }
}

impl Pusher<'_> {
    /// Of the rows from `first` on, each times its unit; `None` if they reach too far.
    fn reach(&self, first: usize, units: &[f64], scratch: &mut Scratch) -> Option<Reach> {
        let Self { prior, operator, sizes } = self;
        memory::resize(&mut scratch.x, operator.features());
        scratch.touched.resize(operator.features(), false);
        let (mut reach, mut reached) = (Reach { steps: Vec::new(), entries: Vec::new() }, 0);
        widest!(|_| {
            for (lane, &unit) in units.iter().enumerate() {
                let mut value = Lanes::default();
                value.0[lane] = unit as f32;
                scratch.scatter(value, operator.row(first + lane));
            }
            for average in (prior.len()..operator.features()).rev() {
                if let Some(value) = scratch.take(average)
                    && value.exceeds(FAINT / sizes[average])
                {
                    scratch.scatter(value, operator.average(average - prior.len()));
                }
            }
            for (at, &site) in prior.tied.iter().enumerate().rev() {
                if scratch.touched[site as usize] {
                    scratch.scatter(scratch.x[site as usize], prior.ties.row(at));
                }
            }
            for (site, &scale) in prior.scales.iter().enumerate() {
                if scratch.touched[site] {
                    scratch.x[site] = scratch.x[site].scaled(scale);
                }
            }
            for (step, &site) in prior.order.iter().enumerate().rev() {
                if let Some(value) = scratch.take(site as usize)
                    && value.exceeds(FAINT)
                {
                    scratch.scatter(value, prior.parents.row(step));
                    reached += 1;
                    let entry = value.scaled(prior.variances[step].sqrt());
                    if entry.exceeds(SLIGHT) {
                        reach.steps.push(step as u32);
                        reach.entries.push(entry);
                    }
                }
            }
        });
        reach.entries.shrink_to_fit();
        (f64::from(reached) <= MOST_REACHED * prior.len() as f64).then_some(reach)
    }
}

/// The lower triangle of the columns' products.
fn gram(reaches: &[Reach], columns: usize, phase: &Phase) -> Result<Array2<f64>> {
    let mut gram = Array2::zeros((columns, columns));
    let bands = gram.axis_chunks_iter_mut(Axis(0), WIDTH).into_par_iter().with_max_len(1);
    bands.enumerate().try_for_each(|(i, mut band)| {
        for (j, other) in reaches[..=i].iter().enumerate() {
            let sums = products(&reaches[i], other);
            let block = band.slice_mut(s![.., j * WIDTH..columns.min((j + 1) * WIDTH)]);
            ndarray::Zip::indexed(block).for_each(|(a, b), to| *to = sums[a].0[b].into());
        }
        phase.advance(0)
    })?;
    Ok(gram)
}

fn products(a: &Reach, b: &Reach) -> [Lanes<f32>; WIDTH] {
    let (mut shared, mut i, mut j) = (Vec::new(), 0, 0);
    while let Some((&own, &other)) = a.steps.get(i).zip(b.steps.get(j)) {
        if own == other {
            shared.push((i, j));
        }
        (i, j) = (i + usize::from(own >= other), j + usize::from(own <= other));
    }
    let mut sums = [Lanes::default(); WIDTH];
    widest!(|_| for &(i, j) in &shared {
        for (sum, &scale) in sums.iter_mut().zip(&a.entries[i].0) {
            sum.add_scaled(scale.into(), &b.entries[j]);
        }
    });
    sums
}

#[cfg(test)]
mod tests {
    use assimilo_model::{Fault, Sparse, sparse};
    use assimilo_numeric::stencils::Stencils;

    use super::*;
    use crate::shared::monitor::Unwatched;

    const SITES: usize = 20_000;
    const ROWS: usize = 70;
    const PHI: f64 = 0.8;

    fn scale(site: usize) -> f64 {
        1e3 * (1.0 + (site % 3) as f64)
    }

    /// An autoregression, each of whose rows reads this many sites, 9 on from the last row's.
    fn solved(width: usize) -> (Result<Vec<Array2<f32>>>, Sparse, Array2<f64>) {
        let parents = Stencils::from_rows(SITES, &mut |t, out| {
            out.extend(t.checked_sub(1).map(|t| (t, PHI)))
        });
        let mut prior =
            Gaussian { parents, ..Gaussian::independent(&Vec::from_iter((0..SITES).map(scale))) };
        prior.variances[1..].fill(1.0 - PHI * PHI);
        let h = sparse::from_rows((ROWS, SITES), |row, out| {
            out.extend((9 * row..).take(width).map(|site| (site, 4e-3 / width as f64)));
        });
        let errors = Errors { sparse: Sparse::eye(ROWS), low_rank: Array2::zeros((ROWS, 0)) };
        let innovations =
            Array2::from_shape_fn((ROWS, 20), |(i, j)| 5.0 * ((i * j + i) as f64).sin());
        let operator = Operator::new(SITES, &h, &|_, _| ());
        let found = solve(&prior, (&operator, &errors), innovations.view(), &Unwatched);
        (found.map(|found| found.0), h, innovations)
    }

    #[test]
    fn local_rows_give_the_kalman_update() {
        let (found, h, mut weights) = solved(12);
        let (found, h) = (found.unwrap(), h.to_dense().slice_move(s![.., ..700]));
        let covariance =
            |(i, j): (usize, usize)| scale(i) * scale(j) * PHI.powi(i.abs_diff(j) as i32);
        let cross = Array2::from_shape_fn((700, 700), covariance).dot(&h.t());
        Cholesky::new((h.dot(&cross) + Array2::<f64>::eye(ROWS)).view())
            .unwrap()
            .solve(weights.view_mut());
        let exact = cross.dot(&weights);
        let found =
            ndarray::concatenate![Axis(1), found[0], found[1]].slice(s![..700, ..]).mapv(f64::from);
        assert!((found - &exact).pow2().sum() < 1e-8 * exact.pow2().sum());
    }

    #[test]
    fn rows_that_read_half_the_field_are_handed_on() {
        assert_eq!(solved(SITES / 2).0.unwrap_err().fault, Fault::Numerical);
    }
}
