//! Ties among parameters that have no place.

use assimilo_model::Result;
use assimilo_numeric::skeleton::Skeleton;
use assimilo_numeric::{dense, small};
use ndarray::{Array2, ArrayView2, Axis, s};
use rayon::prelude::*;

use super::{EXACT, Parents, Sites};
use crate::shared::monitor::Phase;

/// The chance that a set of unrelated scalars is given any tie at all.
const FALSE_ALARM: f64 = 0.01;

const MOST_PARENTS: usize = 12;

/// A scalar is compared with no more than this many before it.
const LATEST: usize = 4096;

/// Members that an exact relation must have to spare, for it to be more than too few equations.
const SPARE_MEMBERS: usize = 5;

pub(super) struct Found {
    /// The scalars, parents first. All but the first `free` are fixed by those.
    pub order: Vec<usize>,
    pub free: usize,
    /// For each in that order, in standard deviations.
    pub parents: Vec<Parents>,
}

pub(super) fn tie(sites: Sites, scalars: &[usize], phase: &Phase) -> Result<Found> {
    let n = sites.members();
    let scale = ((n - 1) as f64).sqrt().recip();
    let unit = Array2::from_shape_fn((scalars.len(), n), |(at, j)| {
        f64::from(sites.anomalies(scalars[at])[j]) * scale
    });
    let mut found: Vec<Option<Parents>> = vec![None; scalars.len()];
    // Fractions that add up to 1 have no strong pair, but show in the rank.
    if scalars.len() + SPARE_MEMBERS <= n {
        let Skeleton { rows, mixing } = Skeleton::of(unit.view(), |_| EXACT, n);
        for at in (0..scalars.len()).filter(|at| !rows.contains(at)) {
            let shares = rows.iter().copied().zip(mixing.row(at).to_vec());
            found[at] = Some(shares.filter(|share| share.1.abs() > 1e-5).collect());
        }
    }
    let (open, fixed): (Vec<usize>, Vec<usize>) =
        (0..scalars.len()).partition(|&at| found[at].is_none());
    let rows = unit.select(Axis(0), &open);
    let pairs = 0.5 * open.len() as f64 * open.len().min(LATEST) as f64;
    let regressed = (0..open.len()).into_par_iter().map(|at| {
        let first = at.saturating_sub(LATEST);
        let (parents, left) = select(rows.slice(s![first..=at, ..]), pairs);
        phase
            .advance(0)
            .map(|()| (parents.into_iter().map(|(k, b)| (open[first + k], b)).collect(), left))
    });
    let regressed: Vec<(Parents, f64)> = regressed.collect::<Result<_>>()?;
    // A copy of an earlier scalar is as good a parent as its original, so it keeps its place.
    let free = regressed.iter().rposition(|(_, left)| *left > EXACT).map_or(0, |last| last + 1);
    open.iter().zip(regressed).for_each(|(&at, (parents, _))| found[at] = Some(parents));
    let order = [open, fixed].concat();
    let in_sites =
        |&at: &usize| found[at].iter().flatten().map(|&(k, b)| (scalars[k], b)).collect();
    let parents = order.iter().map(in_sites).collect();
    Ok(Found { order: order.into_iter().map(|at| scalars[at]).collect(), free, parents })
}

/// Regresses the last of these rows of length 1 on those before it that it correlates with beyond
/// chance, the strongest first. Also returns the share that they leave.
fn select(rows: ArrayView2<f64>, pairs: f64) -> (Parents, f64) {
    let (last, n) = (rows.nrows() - 1, rows.ncols());
    let row = |at: usize| rows.row(at).to_slice().expect("rows are contiguous");
    let (mut residual, mut basis, mut chosen) =
        (row(last).to_vec(), Vec::<Vec<f64>>::new(), Vec::new());
    let (mut lengths, mut left) = (vec![1.0; last], 1.0);
    while left > EXACT && chosen.len() < MOST_PARENTS.min(n - SPARE_MEMBERS) {
        let gain = |at: usize| (at, small::dot(row(at), &residual).powi(2) / lengths[at]);
        let gains = (0..last).rev().filter(|&at| lengths[at] > 1e-6).map(gain);
        let Some((best, gain)) = gains.max_by(|a, b| a.1.total_cmp(&b.1)) else { break };
        // By chance, 1 - r^2 falls below x with a probability of less than x^(freedom / 2). A scalar
        // that has one parent is likely to have more, so those need only beat its own candidates.
        let (freedom, rivals) =
            ((n - 2 - chosen.len()) as f64, if chosen.is_empty() { pairs } else { last as f64 });
        if 1.0 - gain / left > (FALSE_ALARM / rivals).powf(2.0 / freedom) {
            break;
        }
        let mut direction = row(best).to_vec();
        basis.iter().for_each(|earlier| remove(&mut direction, earlier));
        let length = small::dot(&direction, &direction).sqrt();
        direction.iter_mut().for_each(|x| *x /= length);
        remove(&mut residual, &direction);
        (0..last).for_each(|at| lengths[at] -= small::dot(row(at), &direction).powi(2));
        left = small::dot(&residual, &residual);
        basis.push(direction);
        chosen.push(best);
    }
    if chosen.is_empty() {
        return (Vec::new(), 1.0);
    }
    let parents = rows.select(Axis(0), &chosen);
    let mut b = dense::product(parents.view(), rows.slice(s![last.., ..]).t());
    match dense::Cholesky::new(dense::product(parents.view(), parents.t()).view()) {
        Some(normal) => normal.solve(b.view_mut()),
        None => return (Vec::new(), 1.0),
    }
    (chosen.into_iter().zip(b).collect(), left)
}

/// Takes out the part along a direction of length 1.
pub(super) fn remove(row: &mut [f64], direction: &[f64]) {
    let along = small::dot(row, direction);
    row.iter_mut().zip(direction).for_each(|(x, d)| *x -= along * d);
}
