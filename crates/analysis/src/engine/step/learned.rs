//! All that a round learns of the responses: H, the bends beyond it, and how far to trust the two.

use assimilo_model::Result;
use assimilo_numeric::dense;
use assimilo_numeric::gaussian::Gaussian;
use ndarray::{Array1, Array2, aview1};

use super::damping::Damping;
use crate::engine::scale::warp;
use crate::engine::sensitivity::choose;
use crate::engine::sensitivity::emulator::{Emulator, Misses, Runs};
use crate::engine::sensitivity::jacobian::{Jacobian, Lesson, Secant, times};
use crate::engine::sensitivity::learn::OperatorOptions;
use crate::engine::sensitivity::moves::{Ensemble, Move, ensemble};
use crate::engine::solve::{Bounds, MOST_COMPONENTS};
use crate::engine::state::kept::{Course, Kept};
use crate::shared::least_squares::dots;
use crate::shared::monitor::Phase;
use crate::shared::pyramid::Pyramid;
use crate::shared::round::Round;
use crate::shared::step::Step;
use crate::shared::tiled::Tiled;

/// The share of the bends' doubt that counts against a step, in the first round and then. All of it
/// would hold the members back for a round or more, and a later round can mend what a step gets wrong.
const DOUBT: [f64; 2] = [0.06, 0.5];

pub(super) struct Learned {
    pub jacobian: Jacobian,
    /// The sites that are held within their bounds. They count as components, after H's own.
    pub bounds: Bounds,
    pub emulator: Emulator,
    pub misses: Misses,
    pub damping: Damping,
    /// The components in the first prior and where the step starts, from the first prior's mean.
    pub first: Array2<f64>,
    pub base: Array2<f64>,
    /// The first prior's layered terms, or no rows.
    pub layered: Array2<f64>,
    /// The responses where the step starts, and those that H was regressed on, on the warps' scales.
    pub responses: Array2<f64>,
    pub undone: Array2<f64>,
    /// The last round's factor on the prior's spread.
    pub width: f64,
    unexplained_before: f64,
}

/// What a step is predicted to do.
pub(super) struct Effect {
    pub responses: Array2<f64>,
    /// Each member's expected sum of squared misses.
    pub misses: Vec<f64>,
    offsets: Array2<f64>,
    sizes: Vec<f64>,
}

impl Learned {
    pub fn new(
        step: &Step,
        round: &mut Round,
        kept: Kept,
        options: &OperatorOptions,
        pyramids: &[Pyramid],
    ) -> Result<Self> {
        let (data, Round { samples, last, .. }) = (step.data, round);
        let [from, to] = [last.as_ref().map(|last| &last.from), last.as_ref().map(|last| &last.to)]
            .map(|arrays| ensemble(arrays.into_iter().flatten()));
        let secant = last.as_ref().map(|last| {
            let on_scale =
                |responses: &Array2<f64>| warp::warped(&kept.warps, data, responses.view());
            let change = on_scale(&last.responses_to) - on_scale(&last.responses_from);
            Secant { from: &from, to: &to, change, sizes: &kept.sizes }
        });
        // A member's place in a later round depends on its own unexplained part, so a regression on
        // those places would be biased. It is made on the first places, with the moves undone.
        let (responses, warping) = (&kept.undone, secant.is_none());
        let lesson =
            Lesson { step, options, responses, secant, smoothly: true, warping, layering: true };
        let mut jacobian = choose::learn(&lesson, samples, pyramids)?;
        if !warping {
            jacobian.warps.clone_from(&kept.warps);
        }
        let on_scale =
            |responses: &Array2<f64>| warp::warped(&jacobian.warps, data, responses.view());
        let responses = on_scale(&data.responses);

        let phase = step.phase("fit the bends", 1);
        let has_own_steps = jacobian.mixing.cols() <= MOST_COMPONENTS;
        let bounds = if has_own_steps {
            Bounds::find(&step.fields, samples, &jacobian)
        } else {
            Bounds::none()
        };
        let reading = bounds.reading(&jacobian.reading);
        let read = |members: Ensemble| reading.changes(Move::from_mean(samples, members), &phase);
        let first = read(&ensemble(samples.iter().map(|sample| &sample.anomalies)))?;
        let (layered, first) = (first.layered.clone(), first.total());
        let mut runs = Runs {
            components: vec![first.clone()],
            responses: vec![responses.clone()],
            base: first.clone(),
        };
        if let Some(last) = last.as_ref() {
            runs.responses[0] = on_scale(&last.first_responses);
            if step.number > 2 {
                runs.components.push(read(&from)?.total());
                runs.responses.push(on_scale(&last.responses_from));
            }
            let (before, after) = (runs.components.last().expect("the first"), read(&to)?.total());
            runs.base = (&after - before) * aview1(&last.accepted) + before;
            runs.components.push(after);
            runs.responses.push(on_scale(&last.responses_to));
        }
        let mut misses =
            Misses { members: jacobian.residuals.clone(), steps: jacobian.step_residuals.clone() };
        let emulator = match has_own_steps {
            true => Emulator::fit(&jacobian, &runs, &mut misses, &phase)?,
            false => Emulator::default(),
        };
        let mut damping = Damping::new(&lesson, &jacobian, &misses, &kept);
        if step.number > 2 && emulator.len() == 0 {
            let way = times(&jacobian.mixing, (&runs.base - &first).view());
            damping.allow_for_the_way(
                data,
                (&responses - &runs.responses[0] - way).view(),
                jacobian.mixing.cols(),
            );
        }
        let undone = if warping { responses.clone() } else { kept.undone };
        Ok(Self {
            jacobian,
            bounds,
            emulator,
            misses,
            damping,
            first,
            base: runs.base,
            layered,
            responses,
            undone,
            width: kept.width,
            unexplained_before: kept.unexplained,
        })
    }

    /// The share of held-out members' responses that is left unexplained.
    pub fn unexplained(&self) -> f64 {
        self.misses.members.pow2().sum()
            / (dense::centred(self.undone.view()).pow2().sum() + f64::MIN_POSITIVE)
    }

    /// The same, or the first round's if that is less. Undoing a step that H got wrong adds to it.
    pub fn least_unexplained(&self) -> f64 {
        self.unexplained().min(self.unexplained_before)
    }

    /// P, by which a move c of the components is expected to miss: c^T P c.
    pub fn doubt(&self) -> Array2<f64> {
        self.emulator.doubt(self.base.nrows()) * DOUBT[usize::from(self.misses.steps.is_some())]
    }

    /// Of the step to the `next` members. Its length is taken from where they were `spread` to: that
    /// move is very long, but mostly in directions that the data do not see.
    pub fn effect(
        &self,
        round: &Round,
        spread: Option<&[Tiled]>,
        next: &[Tiled],
        prior: &Gaussian,
        phase: &Phase,
    ) -> Result<Effect> {
        let (base, next) = (ensemble(&round.bases), ensemble(next));
        let step = Move::between(&round.samples, &base, &next);
        let moves = self.bounds.reading(&self.jacobian.reading).changes(step, phase)?.total();
        let from = ensemble(spread.unwrap_or(&round.bases));
        let (mixing, sizes) =
            (&self.jacobian.mixing, Move { from: Some(&from), ..step }.squared_lengths(prior)?);
        let mut responses = times(mixing, moves.view()) + &self.responses;
        self.emulator.add_changes(&(0..sizes.len()), moves.view(), &mut responses);
        let mut misses = Array1::from_iter(sizes.iter().map(|size| self.damping.curvature * size));
        if self.emulator.len() > 0 {
            misses += &dots(&dense::product(self.doubt().view(), moves.view()), &moves);
        }
        let offsets = times(mixing, (moves + &self.base - &self.first).view());
        Ok(Effect { responses, misses: misses.to_vec(), offsets, sizes })
    }

    pub fn into_kept(
        self,
        Effect { offsets, sizes, .. }: Effect,
        course: Course,
        width: f64,
    ) -> Kept {
        let unexplained = self.least_unexplained();
        let (warps, linearity) = (self.jacobian.warps, self.damping.linearity);
        Kept { warps, undone: self.undone, offsets, sizes, linearity, course, width, unexplained }
    }
}
