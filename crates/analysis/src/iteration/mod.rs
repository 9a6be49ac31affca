//! One round of an iteration, for any method that iterates: finds where each member stands, has
//! the method take a step, and keeps what the next round needs.

mod habits;
mod histogram;
mod history;
mod matching;
pub(crate) mod scales;
pub(crate) mod schedule;
mod trail;

use assimilo_model::{Result, Shelf};
use assimilo_numeric::special::{median, smooth_step};
use ndarray::{Array2, Axis};

use self::histogram::Scale;
pub(crate) use self::history::History;
use self::trail::Trail;
use crate::record::IterationRecord;
use crate::shared::data::Data;
use crate::shared::distrust::Distrust;
use crate::shared::round::{Iterated, LastStep, Round};
use crate::shared::step::{Algorithm, Size, Step, Update};

/// A member keeps all of a step that multiplied its misfit by the first of these, and none of one
/// that did by the second.
const WORSE: [f64; 2] = [1.15, 1.6];

/// A sum of squared residuals varies by this much for no reason, however few the data.
const SLACK: f64 = 5.0;

/// Members that sample the posterior have a misfit of about 1, and no round improves on that.
const MATCHED: f64 = 1.25;

/// A round pays if it may remove this share of the misfit.
const WORTH_A_ROUND: f64 = 0.1;

/// How the last round's step went.
pub(crate) struct Verdict {
    /// The share of its step that each member keeps.
    accepted: Vec<f64>,
    /// The responses as they were sent.
    responses: Array2<f64>,
}

impl Verdict {
    /// Also takes the data's responses back with their members.
    pub fn reach(history: &History, data: &mut Data) -> Self {
        let before = history.before(data);
        let believed =
            Distrust::weights(data, history.earlier.as_ref().map(|earlier| earlier.fitted));
        let objective = |responses: &Array2<f64>| {
            let residuals =
                data.noise.whiten((data.innovations_of(responses.view()) * &believed).view());
            residuals.pow2().sum_axis(Axis(0)) + data.len() as f64 + SLACK
        };
        let ratios = objective(&data.responses) / objective(&before);
        let accepted = ratios.mapv(|ratio| 1.0 - smooth_step(WORSE, ratio));
        let base = &data.responses + (&before - &data.responses) * (1.0 - &accepted);
        Self {
            accepted: accepted.to_vec(),
            responses: std::mem::replace(&mut data.responses, base),
        }
    }
}

/// What a round holds besides the method's own: the responses of all runs, as they come in and as
/// they are kept, and with no shelf up to three ensembles that come in and three that are made.
pub(crate) fn memory(size: Size, has_shelf: bool) -> u64 {
    let [p, m, n] = [size.parameters, size.observations, size.members].map(|count| count as u64);
    p * (60 + if has_shelf { 0 } else { 6 * 4 * n }) + 20 * 8 * m * n
}

/// `scales` has an entry for each of the step's fields.
pub(crate) fn round<'a>(
    method: &dyn Algorithm,
    step: &'a Step<'a>,
    history: &History<'a>,
    Verdict { accepted, responses }: Verdict,
    scales: &[Scale],
    shelf: Option<&'a dyn Shelf>,
) -> Result<(Update<'a>, IterationRecord)> {
    let data = step.data;
    let misfits = history.misfits_with(median(data.misfits(responses.view())))?;
    // A member halves its steps after one that went wrong, and doubles them after one that did not.
    let lengths = history.lengths()?.into_iter().zip(&accepted);
    let lengths =
        lengths.map(|(length, share)| (length * 4_f64.powf(share - 0.5)).min(1.0)).collect();
    let members_recovered = accepted.iter().filter(|&&share| share < 0.5).count();

    let Trail { samples, from, to, histograms } = Trail::load(step, history, scales, shelf)?;
    let last = history.earlier.as_ref().map(|earlier| LastStep {
        from,
        to,
        responses_from: history.before(data),
        responses_to: responses,
        first_responses: history.first(data),
        accepted: accepted.clone(),
        fitted: earlier.fitted,
        columns: earlier.columns.clone(),
        members: earlier.members,
    });
    let mut round = Round { samples, origins: Vec::new(), bases: Vec::new(), shelf, last, lengths };
    let Iterated { mut update, next, outlook } = method.iterate(step, &mut round)?;

    history.save(&accepted, &round.lengths, &misfits, &mut update.fitted);
    let Round { samples, origins, bases, last, .. } = round;
    let from = if last.is_some() { bases } else { Vec::new() };
    Trail { samples, from, to: next, histograms }.finish(origins, step, scales, &mut update)?;
    let went_wrong = 2 * members_recovered > step.members();
    if went_wrong {
        update.warnings.push(format!(
            "the last iteration made the fit of {members_recovered} members worse, so they were taken \
             back and given shorter steps; if it happens again, check that the responses are theirs"
        ));
    }
    let record = IterationRecord {
        number: step.number,
        misfits,
        expected_misfit: outlook.expected_misfit,
        another_round_pays: outlook.expected_misfit > MATCHED
            && (outlook.room > WORTH_A_ROUND || went_wrong),
        damping: outlook.damping,
        members_recovered,
    };
    Ok((update, record))
}
