//! Finds data that the prior can fit one by one, but not together.
//!
//! Each datum is predicted from a few others, by a regression among the prior's members that takes
//! in one predictor at a time. What is left is a weighted sum of those data which hardly varies
//! among the members. The data conflict if their own sum lies far beyond every member's.

use assimilo_model::Relation;
use assimilo_numeric::{dense, small};
use ndarray::{Array1, Array2, ArrayView1, Axis};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::SetFindings;
use super::warnings::{self, Warning, listed};
use crate::problem::Problem;

/// Up to `ALL_AT_ONCE` data are all compared with each other, and more in runs of `BLOCK` rows.
const ALL_AT_ONCE: usize = 2048;
const BLOCK: usize = 128;

/// Each predictor needs this many members, and must explain this share of what is left.
const MEMBERS_EACH: usize = 10;
const MOST_PREDICTORS: usize = 8;
const LEAST_GAIN: f64 = 0.15;

/// Fewer members say too little of what is plausible.
const LEAST_MEMBERS: usize = 20;

/// The data's sum must lie this many standard deviations out; and beyond the furthest member's
/// times `BEYOND_MEMBERS`, since rates have long tails, by `BEYOND_ERRORS` errors.
const DEVIATIONS: f64 = 6.0;
const BEYOND_MEMBERS: f64 = 2.0;
const BEYOND_ERRORS: f64 = 4.0;

/// A datum more than this many errors beyond all members is outside the prior by itself.
const WITHIN: f64 = 2.0;

const MOST_KEPT: usize = 10;

/// Data that no plausible member fits together.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Conflict {
    keys: Vec<String>,
    /// How far they disagree, in standard deviations of the prior and the errors.
    deviations: f64,
}

/// `responses` are the prior's, for each set. The worst conflicts come first, and share no datum.
pub(super) fn find(
    problem: &Problem,
    sets: &[SetFindings],
    responses: &[Array2<f64>],
) -> Vec<Conflict> {
    let (mut rows, mut series) = (Vec::new(), 0);
    for (at, set) in sets.iter().enumerate().filter(|_| responses[0].ncols() >= LEAST_MEMBERS) {
        for (_, own) in set.series() {
            for row in own.into_iter().filter(|&row| set.is_used(row)) {
                let (members, value, room) =
                    (responses[at].row(row), set.values[row], WITHIN * set.std[row]);
                if members.iter().any(|&y| y <= value + room)
                    && members.iter().any(|&y| y >= value - room)
                {
                    rows.push(Row { set: at, row, series });
                }
            }
            series += 1;
        }
    }
    let correlated = problem.sets.iter().any(|observed| observed.set.covariance().is_some());
    let size = if rows.len() <= ALL_AT_ONCE { ALL_AT_ONCE } else { BLOCK };
    let search = |rows: &[Row]| {
        let block = Block::new(rows, sets, responses, correlated);
        // Its neighbours in time predict a datum best, and would hide a whole series that is off.
        let either = |at| block.conflict(at, false).or_else(|| block.conflict(at, true));
        let named = |(among, deviations): (Vec<usize>, f64)| {
            let label = |at: usize| problem.sets[rows[at].set].set.label(rows[at].row);
            Conflict { keys: among.into_iter().map(label).collect(), deviations }
        };
        (0..rows.len()).filter_map(either).map(named).collect::<Vec<_>>()
    };
    let mut found: Vec<_> = rows.par_chunks(size).flat_map_iter(search).collect();
    found.sort_by(|a, b| b.deviations.total_cmp(&a.deviations));
    let mut kept = Vec::<Conflict>::new();
    for conflict in found {
        let is_new = |key: &String| kept.iter().all(|other| !other.keys.contains(key));
        if kept.len() < MOST_KEPT && conflict.keys.iter().all(is_new) {
            kept.push(conflict);
        }
    }
    kept
}

struct Row {
    set: usize,
    row: usize,
    series: usize,
}

/// Some rows, in units of their errors and less the members' mean.
struct Block<'a> {
    rows: &'a [Row],
    relations: Vec<Relation>,
    members: Array2<f64>,
    data: Array1<f64>,
    /// Of the members plus the errors.
    covariance: Array2<f64>,
    /// Whether some errors are correlated.
    correlated: bool,
}

impl<'a> Block<'a> {
    fn new(rows: &'a [Row], sets: &[SetFindings], all: &[Array2<f64>], correlated: bool) -> Self {
        let n = all[0].ncols();
        let scaled = |at: usize, value: f64| {
            let (set, row) = (&sets[rows[at].set], rows[at].row);
            (value - set.prior.mean[row]) / set.std[row]
        };
        let member = |(at, j): (usize, usize)| scaled(at, all[rows[at].set][[rows[at].row, j]]);
        let members = Array2::from_shape_fn((rows.len(), n), member);
        let datum = |at: usize| scaled(at, sets[rows[at].set].values[rows[at].row]);
        let mut covariance = dense::product(members.view(), members.t()) / (n - 1) as f64;
        covariance.diag_mut().mapv_inplace(|variance| variance + 1.0);
        let relations = rows.iter().map(|own| sets[own.set].relation(own.row)).collect();
        let data = Array1::from_shape_fn(rows.len(), datum);
        Self { rows, relations, members, data, covariance, correlated }
    }

    /// The rows that `target` conflicts with, itself first, and by how many standard deviations.
    fn conflict(&self, target: usize, other_series: bool) -> Option<(Vec<usize>, f64)> {
        // All three are conditioned on the predictors so far, whose Cholesky columns are kept.
        let mut shared = self.covariance.row(target).to_owned();
        let (mut variances, mut data) = (self.covariance.diag().to_owned(), self.data.clone());
        let (mut among, mut columns) = (vec![target], Vec::<Array1<f64>>::new());
        for _ in 0..MOST_PREDICTORS.min(self.members.ncols() / MEMBERS_EACH) {
            let (mut best, mut gain) = (None, LEAST_GAIN * variances[target]);
            for (at, (shared, &variance)) in shared.iter().zip(&variances).enumerate() {
                if shared * shared > gain * variance
                    && !among.contains(&at)
                    && !(other_series && self.rows[at].series == self.rows[target].series)
                {
                    (best, gain) = (Some(at), shared * shared / variance);
                }
            }
            let (best, mut column) = best.map(|at| (at, self.covariance.row(at).to_owned()))?;
            columns.iter().for_each(|earlier| column.scaled_add(-earlier[best], earlier));
            let root = variances[best].sqrt();
            column /= root;
            let innovation = data[best] / root;
            data.scaled_add(-innovation, &column);
            shared.scaled_add(-column[target], &column);
            variances.zip_mut_with(&column, |variance, part| *variance -= part * part);
            among.push(best);
            columns.push(column);
            let deviations = data[target].abs() / variances[target].sqrt();
            if deviations > DEVIATIONS && deviations.is_finite() && self.is_beyond_all(&among) {
                return Some((among, deviations));
            }
        }
        None
    }

    fn is_beyond_all(&self, among: &[usize]) -> bool {
        let (predictors, count) = (&among[1..], among.len() - 1);
        let entries = |row: usize| predictors.iter().map(move |&at| self.covariance[[row, at]]);
        let mut factor: Vec<_> = predictors.iter().flat_map(|&row| entries(row)).collect();
        let mut slopes: Vec<_> = entries(among[0]).collect();
        if !small::factorize(&mut factor, count) {
            return false;
        }
        small::forward(&factor, count, &mut slopes);
        small::backward(&factor, count, &mut slopes);
        let weights: Vec<_> = [1.0].into_iter().chain(slopes.iter().map(|slope| -slope)).collect();
        let sum = |values: ArrayView1<f64>| -> f64 {
            among.iter().zip(&weights).map(|(&at, weight)| weight * values[at]).sum()
        };
        let observed = sum(self.data.view());
        // An inequality takes part only if meeting it with room to spare makes things worse.
        let can_yield = among.iter().zip(&weights).any(|(&at, weight)| match self.relations[at] {
            Relation::AtMost => weight * observed > 0.0,
            Relation::AtLeast => weight * observed < 0.0,
            _ => false,
        });
        let furthest =
            self.members.axis_iter(Axis(1)).map(|own| sum(own).abs()).fold(0.0, f64::max);
        let error = match self.correlated {
            true => weights.iter().map(|weight| weight.abs()).sum(),
            false => small::dot(&weights, &weights).sqrt(),
        };
        !can_yield && observed.abs() > BEYOND_MEMBERS * furthest + BEYOND_ERRORS * error
    }
}

pub(super) fn warning(conflicts: &[Conflict]) -> Option<Warning> {
    let (Conflict { keys, deviations }, others) = conflicts.split_first()?;
    let mut message = format!(
        "No plausible member can fit {} together: they disagree by {deviations:.0} standard \
         deviations of what the prior and the errors allow.",
        listed(keys)
    );
    if !others.is_empty() {
        let keys: Vec<_> = others.iter().flat_map(|conflict| &conflict.keys).collect();
        message += &format!(" There are more conflicts, among {}.", listed(&keys));
    }
    let mend = "Check their values, units, times and locations. Remove or widen the one that is \
                wrong; if all are right, the model lacks something between them, such as a fault.";
    let keys = conflicts.iter().flat_map(|conflict| conflict.keys.clone()).collect();
    Some(Warning { keys, ..warnings::warning("data_conflict", message, mend) })
}
