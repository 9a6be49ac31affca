//! What a method must provide, what it is given, and what it hands back.
//!
//! Crashed members, dropped observations, masks, constant or missing cells, transforms, bounds,
//! units of the data and MDA inflation are all dealt with outside the methods.

use std::sync::Arc;

use assimilo_model::{Fitted, Group, Result, fail};
use assimilo_numeric::dense::Real;
use assimilo_numeric::random::Streams;
use ndarray::{Array2, ArrayViewMut2};

use super::data::Data;
use super::field::Field;
use super::monitor::{Monitor, Phase};
use super::round::{Iterated, Round};

/// How large a problem is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Size {
    /// Active cells, over all groups.
    pub parameters: usize,
    pub observations: usize,
    pub members: usize,
    pub groups: usize,
    /// Whether every group has a known precision.
    pub known_priors: bool,
}

/// What a method's options implement.
pub(crate) trait Algorithm: Sync {
    /// Refuses bad options, and groups that the method cannot update, before any work.
    fn check(&self, updated: &[&Group], size: Size) -> Result<()>;

    /// About how many bytes the update needs at its peak.
    fn memory(&self, size: Size) -> u64;

    /// Works out how to update each of the step's fields that is marked `updated`.
    fn update<'a>(&self, step: &'a Step<'a>) -> Result<Update<'a>>;

    /// Whether each member moves towards its own perturbed data, as an inequality needs.
    fn perturbs(&self) -> bool {
        false
    }

    /// Whether its MDA steps are rounds, where H must be learned.
    fn steps_by_rounds(&self) -> bool {
        false
    }

    /// About the most bytes that a round needs, with the first prior but none of the other ensembles
    /// that it remembers; or why these options cannot iterate.
    fn iteration_memory(&self, _: Size) -> Result<u64> {
        cannot_iterate()
    }

    /// Takes one round's step.
    fn iterate<'a>(&self, _: &'a Step<'a>, _: &mut Round<'a>) -> Result<Iterated<'a>> {
        cannot_iterate()
    }
}

fn cannot_iterate<T>() -> Result<T> {
    fail!(InvalidOption, "it cannot iterate; use enif or enkf, or mda in place of iteration")
}

/// One clean update: all values finite, at least two members and one observation.
pub(crate) struct Step<'a> {
    /// The groups that explain the responses, whether this method updates them or not.
    pub fields: Vec<Field<'a>>,
    pub data: &'a Data<'a>,
    /// The id of each column, ascending, so that no result depends on the caller's order. Draw
    /// a member's random numbers from the stream of its id.
    pub ids: &'a [u32],
    /// Already specific to the seed and the MDA step.
    pub streams: Streams,
    /// The MDA step or the iteration, which is 1 without either.
    pub number: usize,
    /// The factor that MDA put on the error covariance; `data` already includes it.
    pub inflation: f64,
    /// Whether a round may widen the errors and the prior where the data contradict them.
    pub adapts: bool,
    /// What the same method fitted in the analysis before, if the caller kept it.
    pub previous: Option<&'a Fitted>,
    pub monitor: &'a dyn Monitor,
}

impl Step<'_> {
    pub fn members(&self) -> usize {
        self.ids.len()
    }

    pub fn priors_are_known(&self) -> bool {
        self.fields.iter().all(|field| field.group.precision().is_some())
    }

    /// Starts a named phase of `total` units of work.
    pub fn phase(&self, name: &'static str, total: usize) -> Phase<'_> {
        Phase::start(self.monitor, name, total)
    }
}

/// Updates a field tile by tile, on all threads, while the posterior is written.
pub(crate) trait RowUpdate: Send + Sync {
    /// Overwrites the members of consecutive sites, which lie in `cells`, with their update.
    fn apply(&self, cells: &[u32], members: ArrayViewMut2<f64>) -> Result<()>;
}

/// An update that is already worked out: site i moves by row `first + i` of `steps`, which several
/// fields may share. A cell that is not listed stays as it is.
pub(crate) struct Increments<T> {
    /// Each site's cell, ascending.
    pub cells: Vec<u32>,
    pub first: usize,
    /// Blocks of columns, side by side.
    pub steps: Arc<[Array2<T>]>,
}

impl<T: Real> RowUpdate for Increments<T> {
    fn apply(&self, cells: &[u32], mut members: ArrayViewMut2<f64>) -> Result<()> {
        let mut next = 0;
        for (cell, mut row) in cells.iter().zip(members.rows_mut()) {
            let found = match self.cells.get(next) {
                Some(own) if own == cell => Ok(next),
                _ => self.cells.binary_search(cell),
            };
            let Ok(site) = found else { continue };
            let mut members = row.as_slice_mut().expect("rows are contiguous");
            for block in self.steps.iter() {
                let (steps, own) =
                    (block.row(self.first + site), members.split_off_mut(..block.ncols()));
                let steps = steps.to_slice().expect("rows are contiguous");
                own.expect("a column for each member")
                    .iter_mut()
                    .zip(steps)
                    .for_each(|(x, &step)| *x += step.into());
            }
            next = site + 1;
        }
        Ok(())
    }
}

/// One entry per field of the step; `None` leaves the field as it is.
pub(crate) type FieldUpdates<'a> = Vec<Option<Box<dyn RowUpdate + 'a>>>;

/// A method's result.
#[derive(Default)]
pub(crate) struct Update<'a> {
    pub fields: FieldUpdates<'a>,
    /// What the method chose and estimated, for the record.
    pub details: serde_json::Value,
    /// Sentences for the user about what went less than well.
    pub warnings: Vec<String>,
    /// Kept with the posterior, and handed to the next analysis as `previous`.
    pub fitted: Fitted,
}
