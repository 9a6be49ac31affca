//! How one ensemble's responses compare with one observation set.

use assimilo_model::Relation;
use assimilo_numeric::special::{mean_and_std, sum};
use ndarray::{ArrayView2, Axis};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::SetFindings;
use super::hindcast;
use super::packed::Packed;

const TILE_ROWS: usize = 1024;

/// The series that are remembered of each member.
pub(super) const WORST_SERIES: usize = 3;

/// One observation.
#[derive(Clone, Copy)]
pub(super) struct Datum {
    pub value: f64,
    pub std: f64,
    pub relation: Relation,
}

impl Datum {
    pub fn of(set: &SetFindings, row: usize) -> Self {
        Self { value: set.values[row], std: set.std[row], relation: set.relation(row) }
    }

    /// How far the datum lies above a response. An inequality that holds is not missed at all.
    #[inline(always)]
    pub fn miss(self, response: f64) -> f64 {
        let holds = match self.relation {
            Relation::AtMost => response <= self.value,
            Relation::AtLeast => response >= self.value,
            _ => false,
        };
        if holds && response.is_finite() { 0.0 } else { self.value - response }
    }
}

/// A misfit is a squared residual over the error's variance.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct SetFit {
    /// For each row, over the members that respond to it: the mean, the standard deviation and the
    /// mean misfit. NaN where too few do.
    pub mean: Packed<f64>,
    pub spread: Packed<f64>,
    pub misfit: Packed<f64>,
    /// For each member, the sum of its misfits over the rows that were used, and their number.
    pub member_sums: Packed<f64>,
    pub member_rows: Packed<u32>,
    /// For each member, the series that add most to that sum: a row of each, and what it adds.
    #[serde(default)]
    pub worst: Vec<Vec<(usize, f64)>>,
    /// For each row that is held out, whether it is covered (1 or 0) and its score; NaN where too
    /// few members respond.
    #[serde(default)]
    pub covered: Packed<f64>,
    #[serde(default)]
    pub scores: Packed<f64>,
}

impl SetFit {
    pub fn new(responses: ArrayView2<f64>, set: &SetFindings) -> Self {
        let (n, responses) = (responses.ncols(), responses.as_standard_layout());
        let empty = || Self {
            member_sums: Packed(vec![0.0; n]),
            member_rows: Packed(vec![0; n]),
            ..Self::default()
        };
        let tiles = responses.axis_chunks_iter(Axis(0), TILE_ROWS).into_par_iter().enumerate();
        let tiles = tiles.map(|(at, tile)| {
            let mut fit = empty();
            for (members, row) in tile.rows().into_iter().zip(at * TILE_ROWS..) {
                let members = members.to_slice().expect("rows are contiguous");
                fit.push(members, Datum::of(set, row), set.is_used(row));
            }
            fit
        });
        let fit = tiles.collect::<Vec<_>>().into_iter().fold(empty(), Self::followed_by);
        let (covered, scores) = hindcast::of_rows(responses.view(), set);
        Self { worst: worst_series(responses.view(), set), covered, scores, ..fit }
    }

    fn push(&mut self, members: &[f64], datum: Datum, used: bool) {
        let scale = datum.std.recip();
        let misfit = |y: f64| (datum.miss(y) * scale).powi(2);
        let (mut total, mut count) = (sum(members, misfit), members.len());
        let (mut mean, mut spread) = mean_and_std(members);
        if !total.is_finite() {
            let given: Vec<_> =
                members.iter().copied().filter(|&y| misfit(y).is_finite()).collect();
            (total, count) = (sum(&given, misfit), given.len());
            (mean, spread) = mean_and_std(&given);
        }
        self.mean.0.push(mean);
        self.spread.0.push(if count < 2 { f64::NAN } else { spread });
        self.misfit.0.push(total / count as f64);
        if used {
            let tallies = self.member_sums.0.iter_mut().zip(&mut self.member_rows.0);
            for ((total, rows), own) in tallies.zip(members.iter().map(|&y| misfit(y))) {
                *total += if own.is_finite() { own } else { 0.0 };
                *rows = rows.wrapping_add(own.is_finite().into());
            }
        }
    }

    fn followed_by(mut self, next: Self) -> Self {
        self.mean.0.extend(next.mean.0);
        self.spread.0.extend(next.spread.0);
        self.misfit.0.extend(next.misfit.0);
        self.member_sums.0.iter_mut().zip(next.member_sums.0).for_each(|(own, next)| *own += next);
        self.member_rows.0.iter_mut().zip(next.member_rows.0).for_each(|(own, next)| *own += next);
        self
    }

    /// The datum less the mean response, over the standard deviation that this difference should
    /// have: that of the responses and the error together.
    pub fn innovation(&self, set: &SetFindings, row: usize) -> f64 {
        Datum::of(set, row).miss(self.mean[row]) / self.spread[row].hypot(set.std[row])
    }
}

fn worst_series(responses: ArrayView2<f64>, set: &SetFindings) -> Vec<Vec<(usize, f64)>> {
    let mut worst = vec![Vec::<(usize, f64)>::new(); responses.ncols()];
    let mut sums = vec![0.0; responses.ncols()];
    for (_, rows) in set.series() {
        sums.fill(0.0);
        for &row in rows.iter().filter(|&&row| set.is_used(row)) {
            let datum = Datum::of(set, row);
            for (sum, &y) in sums.iter_mut().zip(responses.row(row)) {
                *sum += finite((datum.miss(y) / datum.std).powi(2)).unwrap_or(0.0);
            }
        }
        for (own, &sum) in worst.iter_mut().zip(&sums).filter(|(_, sum)| sum.is_normal()) {
            let rank = own.partition_point(|other| other.1 >= sum);
            if rank < WORST_SERIES {
                own.truncate(WORST_SERIES - 1);
                own.insert(rank, (rows[0], sum));
            }
        }
    }
    worst
}

/// The mean of the finite values that it is given.
#[derive(Clone, Copy, Default)]
pub(super) struct Mean {
    pub total: f64,
    pub count: usize,
}

impl Mean {
    pub fn add(&mut self, value: f64) {
        if value.is_finite() {
            (self.total, self.count) = (self.total + value, self.count + 1);
        }
    }

    pub fn get(self) -> Option<f64> {
        finite(self.total / self.count as f64)
    }
}

pub(super) fn finite(value: f64) -> Option<f64> {
    Some(value).filter(|value| value.is_finite())
}

/// The value below which this share of the ascending values lies, interpolated linearly.
pub(super) fn quantile(ascending: &[f64], share: f64) -> Option<f64> {
    let rank = share * ascending.len().checked_sub(1)? as f64;
    let (below, above) = (ascending[rank as usize], ascending[rank.ceil() as usize]);
    finite(below + rank.fract() * (above - below))
}

/// The finite values, in order.
pub(super) fn ascending(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<_> = values.filter(|value| value.is_finite()).collect();
    values.sort_unstable_by(f64::total_cmp);
    values
}
