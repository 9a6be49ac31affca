//! What one round leaves for the next to learn from.

use assimilo_model::{Fitted, Result, Vector};
use ndarray::{Array2, Axis, Zip};

use crate::engine::scale::warp::{self, Warp};
use crate::shared::kept_rows;
use crate::shared::round::Round;
use crate::shared::step::Step;

const WARPS: &str = "iteration/warps";
const UNDONE: &str = "iteration/undone";
const OFFSETS: &str = "iteration/offsets";
const SIZES: &str = "iteration/sizes";
const LINEARITY: &str = "iteration/linearity";

pub(crate) struct Kept {
    /// Chosen in the first round.
    pub warps: Vec<Warp>,
    /// The latest responses, warped, less what H says that the members' moves did to them.
    pub undone: Array2<f64>,
    /// What H says that the moves up to the next members do.
    pub offsets: Array2<f64>,
    /// Each member's last step's squared length, in the prior's metric.
    pub sizes: Vec<f64>,
    pub linearity: [f64; 2],
}

impl Kept {
    /// In the first round, `undone` is the responses as they are.
    pub fn load(step: &Step, round: &Round) -> Result<Self> {
        let data = step.data;
        let Some(last) = &round.last else {
            let (warps, undone) = (vec![Warp::default(); data.len()], data.responses.clone());
            let offsets = Array2::zeros(undone.dim());
            return Ok(Self { warps, undone, offsets, sizes: Vec::new(), linearity: [1.0; 2] });
        };
        let warps = warp::load(WARPS, data, last.fitted)?;
        let of_members =
            |name| Ok(kept_rows::load(name, data, last.fitted)?.select(Axis(1), &last.columns));
        let (before, offsets): (Array2<f64>, Array2<f64>) =
            (of_members(UNDONE)?, of_members(OFFSETS)?);
        let mut undone = warp::warped(&warps, data, last.responses_to.view()) - &offsets;
        // A row that the last round did not use starts from the first prior's responses.
        let first = warp::warped(&warps, data, last.first_responses.view());
        Zip::indexed(&mut undone).and(&before).and(&first).for_each(
            |(_, j), now, &before, &first| {
                *now = if before.is_nan() {
                    first
                } else {
                    before + last.accepted[j] * (*now - before)
                };
            },
        );
        let linearity = last.numbers(LINEARITY, 2)?;
        let linearity = [linearity[0], linearity[1]];
        Ok(Self { warps, undone, offsets, sizes: last.by_member(SIZES)?, linearity })
    }

    pub fn save(self, step: &Step, fitted: &mut Fitted) {
        warp::save(WARPS, &self.warps, step.data, fitted);
        kept_rows::save(UNDONE, &self.undone, step.data, fitted);
        kept_rows::save(OFFSETS, &self.offsets, step.data, fitted);
        fitted.put(SIZES, Vector::F64(self.sizes));
        fitted.put(LINEARITY, Vector::F64(self.linearity.to_vec()));
    }
}
