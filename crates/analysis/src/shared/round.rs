//! What a method is given for one round of an iteration, and what it hands back.

use assimilo_model::{Fitted, Result, Shelf, fail};
use assimilo_numeric::dense;
use assimilo_numeric::memory::release_freed;
use ndarray::{Array2, ArrayView2, Axis, Zip, aview1};

use super::data::Data;
use super::field::Sample;
use super::step::{FieldUpdates, Step, Update};
use super::tiled::Tiled;

/// The members, on the scale of the update. Each ensemble has an array for every field of the
/// step, standardised as that field's sample is.
pub(crate) struct Round<'a> {
    /// Of the first prior. Their anomalies become `origins` when the round [settles](Self::settle).
    pub samples: Vec<Sample<'a, f32>>,
    pub origins: Vec<Tiled>,
    /// Where this round's step starts, once it has settled.
    pub bases: Vec<Tiled>,
    pub shelf: Option<&'a dyn Shelf>,
    /// `None` in the first round.
    pub last: Option<LastStep<'a>>,
    /// The share of its step that each member takes: less than 1 after one that went wrong.
    pub lengths: Vec<f64>,
}

/// The step that the last round took, and what came of it.
pub(crate) struct LastStep<'a> {
    pub from: Vec<Tiled>,
    pub to: Vec<Tiled>,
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
    pub next: Vec<Tiled>,
    pub outlook: Outlook,
}

/// A smoother that needs nothing but the members, and can take any round's step.
pub(crate) trait Rival {
    /// The median misfit that it would reach if the responses were linear.
    fn least_misfit(&self, data: &Data) -> Result<f64>;

    /// The next members of a round that has settled, given its last step's damping if it took one.
    fn step(
        &self,
        step: &Step,
        round: &Round,
        damping: Option<f64>,
    ) -> Result<(Vec<Tiled>, Outlook)>;
}

/// From some rows of the first prior and of the members, to their pull back towards the former.
pub(crate) type Pull<'a> = &'a (dyn Fn(ArrayView2<f64>, ArrayView2<f64>) -> Array2<f64> + Sync);

impl Round<'_> {
    /// Takes the first prior out of memory, and gives up the last step's ends for the part of it
    /// that is accepted.
    pub fn settle(&mut self) -> Result<()> {
        let mut values = 0;
        for Sample { anomalies, .. } in &mut self.samples {
            self.origins.push(Tiled::of(self.shelf, anomalies)?);
            values += std::mem::replace(anomalies, Array2::zeros((0, anomalies.ncols()))).len();
        }
        release_freed(values);
        let Some(LastStep { from, to, accepted, .. }) = &mut self.last else {
            self.bases.clone_from(&self.origins);
            return Ok(());
        };
        let back = aview1(accepted).mapv(|share| 1.0 - share as f32);
        for (from, to) in from.drain(..).zip(to.drain(..)) {
            self.bases.push(Tiled::new(self.shelf, to.dim(), &|sites, base| {
                let (from, to) = (from.rows(sites.clone())?, to.rows(sites)?);
                (Zip::from(base).and(&from).and(&to).and_broadcast(&back))
                    .for_each(|base, &from, &to, &back| *base = to + back * (from - to));
                Ok(())
            })?);
        }
        Ok(())
    }

    /// The members where the step starts, further from their mean by the share `growth`.
    pub fn spread(&self, growth: f64) -> Result<Vec<Tiled>> {
        let spread = |base: &Tiled| {
            Tiled::new(self.shelf, base.dim(), &|sites, mut out| {
                let members = base.rows(sites)?.mapv(f64::from);
                let spread = dense::centred(members.view()) * growth + members;
                out.zip_mut_with(&spread, |to, &from| *to = from as f32);
                Ok(())
            })
        };
        self.bases.iter().map(spread).collect()
    }

    /// The members after their `updates`, less their `pull`. Fields that only explain stay.
    pub fn advance(
        &self,
        step: &Step,
        updates: &FieldUpdates,
        pull: Option<Pull>,
    ) -> Result<Vec<Tiled>> {
        let phase = step.phase("move the members", self.samples.iter().map(|s| s.std.len()).sum());
        let advance = |(field, sample): (usize, &Sample<f32>)| {
            let (origin, base) = (&self.origins[field], &self.bases[field]);
            let Some(update) = updates[field].as_ref().filter(|_| step.fields[field].updated)
            else {
                return Ok(base.clone());
            };
            Tiled::new(self.shelf, base.dim(), &|sites, mut members| {
                let std = aview1(&sample.std[sites.clone()]).insert_axis(Axis(1));
                let base = base.rows(sites.clone())?.mapv(f64::from);
                // No update reads the members' mean, and without it no digit is lost.
                let mut moved = &base * &std;
                update.apply(&sample.domain.cells[sites.clone()], moved.view_mut())?;
                let mut change = moved / std - &base;
                if let Some(pull) = pull {
                    change -= &pull(origin.rows(sites)?.mapv(f64::from).view(), base.view());
                }
                let moved = change * aview1(&self.lengths) + base;
                members.zip_mut_with(&moved, |to, &from| *to = from as f32);
                phase.advance(members.nrows())
            })
        };
        self.samples.iter().enumerate().map(advance).collect()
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
