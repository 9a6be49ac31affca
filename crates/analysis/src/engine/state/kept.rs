//! What one round leaves for the next to learn from.

use super::releases;
use assimilo_model::{Fitted, Result, Vector, fail};
use ndarray::{Array2, Axis, Zip};

use crate::engine::scale::warp::{self, Warp};
use crate::shared::kept_rows;
use crate::shared::round::Round;
use crate::shared::step::Step;

const WARPS: &str = "iteration/warps";
const UNDONE: &str = "iteration/undone";
const OFFSETS: &str = "iteration/offsets";
const SIZES: &str = "iteration/sizes";
const COURSE: &str = "iteration/course";
const WIDTH: &str = "iteration/width";
const UNEXPLAINED: &str = "iteration/unexplained";
const LINEARITY: &str = "iteration/linearity";

/// Which covariance the rounds step by.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Course {
    /// The fitted one, and the members' own has not been tried.
    Open,
    /// The members' own took the last step with this damping, for the first time.
    Trial { damping: f64 },
    /// The members' own, whose trial worked.
    Members { damping: f64 },
    /// The fitted one, after a trial that failed.
    Fitted,
}

impl Course {
    fn numbers(self) -> Vec<f64> {
        match self {
            Self::Open => vec![0.0],
            Self::Trial { damping } => vec![1.0, damping],
            Self::Members { damping } => vec![2.0, damping],
            Self::Fitted => vec![3.0],
        }
    }

    fn load(fitted: &Fitted) -> Result<Self> {
        Ok(match *releases::course(fitted, COURSE)? {
            [0.0] => Self::Open,
            [1.0, damping] => Self::Trial { damping },
            [2.0, damping] => Self::Members { damping },
            [3.0] => Self::Fitted,
            _ => fail!(
                Damaged,
                "part {COURSE} of the fitted model is not one that this release knows"
            ),
        })
    }
}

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
    pub course: Course,
    /// The factor on the prior's spread.
    pub width: f64,
    /// The least share of the members' responses that any round left unexplained.
    pub unexplained: f64,
}

impl Kept {
    /// In the first round, `undone` is the responses as they are.
    pub fn load(step: &Step, round: &Round) -> Result<Self> {
        let data = step.data;
        let Some(last) = &round.last else {
            let (warps, undone) = (vec![Warp::default(); data.len()], data.responses.clone());
            let offsets = Array2::zeros(undone.dim());
            return Ok(Self {
                warps,
                undone,
                offsets,
                sizes: Vec::new(),
                linearity: [1.0; 2],
                course: Course::Open,
                width: 1.0,
                unexplained: 1.0,
            });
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
        Ok(Self {
            warps,
            undone,
            offsets,
            sizes: last.by_member(SIZES)?,
            linearity,
            course: Course::load(last.fitted)?,
            width: releases::share(last, WIDTH)?,
            unexplained: releases::share(last, UNEXPLAINED)?,
        })
    }

    pub fn save(self, step: &Step, fitted: &mut Fitted) {
        warp::save(WARPS, &self.warps, step.data, fitted);
        kept_rows::save(UNDONE, &self.undone, step.data, fitted);
        kept_rows::save(OFFSETS, &self.offsets, step.data, fitted);
        fitted.put(COURSE, Vector::F64(self.course.numbers()));
        fitted.put(WIDTH, Vector::F64(vec![self.width]));
        fitted.put(UNEXPLAINED, Vector::F64(vec![self.unexplained]));
        fitted.put(SIZES, Vector::F64(self.sizes));
        fitted.put(LINEARITY, Vector::F64(self.linearity.to_vec()));
    }
}
