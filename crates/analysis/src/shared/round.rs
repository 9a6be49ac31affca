//! What a method is given for one round of an iteration, and what it hands back.

use assimilo_model::{Fitted, Result, fail};
use ndarray::{Array2, ArrayView2, Axis};
use rayon::prelude::*;

use super::field::Sample;
use super::step::{FieldUpdates, Step, Update};

/// Rows that are moved together.
const TILE: usize = 256;

/// The members, on the scale of the update. Each ensemble has an array for every field of the
/// step, standardised as that field's `origin` is.
pub(crate) struct Round<'a> {
    /// The first prior.
    pub origin: Vec<Sample<'a, f32>>,
    /// `None` in the first round.
    pub last: Option<LastStep<'a>>,
    /// The share of its step that each member takes: less than 1 after one that went wrong.
    pub lengths: Vec<f64>,
}

/// The step that the last round took, and what came of it.
pub(crate) struct LastStep<'a> {
    pub from: Vec<Array2<f32>>,
    pub to: Vec<Array2<f32>>,
    /// To the rows of the data, in their units.
    pub responses_from: Array2<f64>,
    pub responses_to: Array2<f64>,
    pub first_responses: Array2<f64>,
    /// The share of its step that each member keeps. The data's responses are already those there.
    pub accepted: Vec<f64>,
    /// What the last round left, and each member's column among that round's `members`.
    pub fitted: &'a Fitted,
    pub columns: Vec<usize>,
    pub members: usize,
}

/// What a method expects of its step.
#[derive(Clone, Copy)]
pub(crate) struct Outlook {
    pub expected_misfit: f64,
    pub damping: f64,
    /// About the share of the misfit that more rounds could remove.
    pub room: f64,
}

pub(crate) struct Iterated<'a> {
    /// Its `fields` may be left empty. They are used, in place of `next`, for their precision.
    pub update: Update<'a>,
    pub next: Vec<Array2<f32>>,
    pub outlook: Outlook,
}

/// From some rows of the first prior and of the members, to their pull back towards the former.
pub(crate) type Pull<'a> = &'a (dyn Fn(ArrayView2<f64>, ArrayView2<f64>) -> Array2<f64> + Sync);

impl Round<'_> {
    /// Gives up the last step's ends for the part of it that is accepted: the *base* of this one.
    pub fn settle(&mut self) {
        let Some(LastStep { from, to, accepted, .. }) = &mut self.last else { return };
        for (base, to) in from.iter_mut().zip(std::mem::take(to)) {
            let rows = base.axis_iter_mut(Axis(0)).into_par_iter().zip(to.axis_iter(Axis(0)));
            rows.with_min_len(TILE).for_each(|(mut base, to)| {
                for ((base, &to), &share) in base.iter_mut().zip(to).zip(&*accepted) {
                    *base = to + (1.0 - share as f32) * (*base - to);
                }
            });
        }
    }

    pub fn origins(&self) -> Vec<&Array2<f32>> {
        self.origin.iter().map(|sample| &sample.anomalies).collect()
    }

    /// Where this round's step starts, once it has [settled](Self::settle).
    pub fn bases(&self) -> Vec<&Array2<f32>> {
        self.last.as_ref().map_or_else(|| self.origins(), |last| last.from.iter().collect())
    }

    /// The members after their `updates`, less their `pull`. Fields that only explain stay.
    pub fn advance(
        &self,
        step: &Step,
        updates: &FieldUpdates,
        pull: Pull,
    ) -> Result<Vec<Array2<f32>>> {
        let phase = step.phase("move the members", self.origin.iter().map(|s| s.std.len()).sum());
        let mut next: Vec<Array2<f32>> = self.bases().into_iter().cloned().collect();
        for (field, (sample, members)) in self.origin.iter().zip(&mut next).enumerate() {
            let Some(update) = updates[field].as_ref().filter(|_| step.fields[field].updated)
            else {
                continue;
            };
            let tiles = members.axis_chunks_iter_mut(Axis(0), TILE).into_par_iter();
            let tiles = tiles.zip(sample.anomalies.axis_chunks_iter(Axis(0), TILE)).enumerate();
            tiles.try_for_each(|(at, (mut members, origin))| {
                let sites = at * TILE..at * TILE + members.nrows();
                let std = ndarray::aview1(&sample.std[sites.clone()]).insert_axis(Axis(1));
                let base = members.mapv(f64::from);
                // No update reads the members' mean, and without it no digit is lost.
                let mut moved = &base * &std;
                update.apply(&sample.domain.cells[sites], moved.view_mut())?;
                let mut change = moved / std - &base;
                if self.last.is_some() {
                    change -= &pull(origin.mapv(f64::from).view(), base.view());
                }
                let moved = change * ndarray::aview1(&self.lengths) + base;
                members.zip_mut_with(&moved, |to, &from| *to = from as f32);
                phase.advance(members.nrows())
            })?;
        }
        Ok(next)
    }
}

impl<'a> LastStep<'a> {
    pub fn numbers(&self, name: &str, count: usize) -> Result<&'a [f64]> {
        match self.fitted.f64s(name) {
            Ok(numbers) if numbers.len() == count => Ok(numbers),
            Ok(_) => fail!(Damaged, "part {name} of the fitted model has the wrong length"),
            Err(_) => fail!(MdaConflict, "the last iteration used another method; keep to one"),
        }
    }

    /// A number for each member.
    pub fn by_member(&self, name: &str) -> Result<Vec<f64>> {
        let all = self.numbers(name, self.members)?;
        Ok(self.columns.iter().map(|&column| all[column]).collect())
    }
}
