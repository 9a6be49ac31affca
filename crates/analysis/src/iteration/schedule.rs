//! Which analyses are rounds: those of an iteration, and the steps of MDA where H must be learned.
//!
//! After k steps with the inflations a, the data have counted with the weight b = sum of 1 / a. Where
//! all is linear, each member then has the least objective for errors of covariance R / b, and for the
//! weighted mean of its k perturbations. So step k is a round with those errors. See Emerick and
//! Reynolds (2013), "Ensemble smoother with multiple data assimilation".

use assimilo_model::{Fitted, Mda, Result, Vector};

use super::history::IDS;
use super::matching::digest;
use crate::problem::{Observed, Problem};
use crate::settings::Settings;
use crate::update::Method;

const INPUTS: &str = "iteration/schedule";

/// An analysis that is a round.
#[derive(Clone, Copy)]
pub(crate) struct Plan {
    pub number: usize,
    /// b, and the share of it that this step adds. An iteration has 1 and 0.
    pub weight: f64,
    pub fresh_share: f64,
    /// Under MDA, a digest of what the next step must have too, if it is to be a round.
    inputs: Option<u64>,
}

impl Plan {
    /// `None` for a single update. A schedule goes on with those, from what its last round fitted, once
    /// its data or its members change.
    pub fn of(
        problem: &Problem,
        settings: &Settings,
        methods: &[&Method],
        ids: &[u32],
    ) -> Result<Option<Self>> {
        if let Some(number) = settings.iteration {
            return Ok(Some(Self { number, weight: 1.0, fresh_share: 0.0, inputs: None }));
        }
        let Some(mda) =
            settings.mda.as_ref().filter(|_| may_take_rounds(problem, settings, methods))
        else {
            return Ok(None);
        };
        let inputs = inputs(problem, settings);
        let goes_on = |fitted: &Fitted| {
            fitted.u64s(INPUTS).is_ok_and(|kept| kept == [mda.step as u64 - 1, inputs])
                && fitted
                    .u32s(IDS)
                    .is_ok_and(|then| ids.iter().all(|id| then.binary_search(id).is_ok()))
        };
        if mda.step > 1 && !problem.previous.is_some_and(goes_on) {
            return Ok(None);
        }
        let weights =
            (1..=mda.step).map(|step| Mda::new(&mda.weights, step).inflation().map(f64::recip));
        let weight: f64 = weights.sum::<Result<_>>()?;
        let fresh_share = (mda.inflation()? * weight).recip();
        Ok(Some(Self { number: mda.step, weight, fresh_share, inputs: Some(inputs) }))
    }

    pub fn save(self, fitted: &mut Fitted) {
        if let Some(inputs) = self.inputs {
            fitted.put(INPUTS, Vector::U64(vec![self.number as u64, inputs]));
        }
    }
}

/// Whether the steps of a schedule are rounds, as far as can be told without the last one.
pub(crate) fn may_take_rounds(problem: &Problem, settings: &Settings, methods: &[&Method]) -> bool {
    settings.mda.as_ref().is_some_and(|mda| mda.weights.len() > 1)
        && matches!(methods, [only] if only.algorithm().steps_by_rounds())
        && problem.sets.iter().any(|observed| observed.set.operators().is_empty())
}

/// The data, in any order that their keys can undo, and the groups' roles and transforms.
fn inputs(problem: &Problem, settings: &Settings) -> u64 {
    let data = problem.sets.iter().flat_map(|Observed { set, .. }| {
        let row = |(row, value): (usize, &f64)| {
            digest(set.name().bytes().chain(set.label(row).into_bytes()).chain(value.to_le_bytes()))
        };
        set.values().iter().enumerate().map(row)
    });
    let groups = problem.groups.iter().map(|(group, _)| {
        let own = settings.of_group(group.name());
        let transforms =
            Vec::from_iter(own.parameters.iter().map(|(name, own)| (name, own.transform)));
        digest(
            format!("{} {:?} {:?} {transforms:?}", group.name(), own.role, own.transform)
                .into_bytes(),
        )
    });
    data.chain(groups).fold(0, u64::wrapping_add)
}
