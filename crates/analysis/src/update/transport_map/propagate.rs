//! Carries the observed quantity's update through the other components, and chooses their shape.

use assimilo_model::Result;
use serde::Serialize;

use super::TransportMap;
use super::kernels::dot;
use super::plan::{Component, OBSERVED};
use super::regression::{Terms, Variables, held_out_shares};
use super::state::State;
use crate::shared::folds;
use crate::shared::monitor::Phase;

/// Held-out members choose among up to this many neighbours and basis functions.
const MOST_NEIGHBOURS: usize = 10;
const MOST_BASIS_FUNCTIONS: usize = 8;

/// How many components of a map are tried out, among the first how many.
const TRIED: (usize, usize) = (6, 48);

/// What another basis function must add to each component's held-out log likelihood.
const LEAST_GAIN: f64 = 0.5;

/// An update has died out where it is below this many standard deviations.
const QUIET: f64 = 0.005;

/// The shape of the components after the first.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Shape {
    pub basis_functions: usize,
    pub neighbours: usize,
}

/// The most terms that held-out members may choose for a regression.
fn most_terms(members: usize) -> usize {
    (members / 4).min((2 * members).isqrt())
}

/// The most parents that a component may have.
pub(super) fn most_parents(options: &TransportMap, members: usize) -> usize {
    let affordable = most_terms(members).min(MOST_NEIGHBOURS);
    options.neighbours.map_or(affordable, |count| count.min(members.saturating_sub(3))).max(1)
}

/// Some components' members, each followed by its parents', on which shapes are compared.
#[derive(Default)]
pub(super) struct Trial(Vec<Vec<Vec<f64>>>);

impl Trial {
    pub fn add(&mut self, state: &State, observation: usize, map: &[Component]) {
        let first = &map[1..map.len().min(TRIED.1)];
        for component in first.iter().rev().step_by(first.len().div_ceil(TRIED.0).max(1)) {
            let parent = |&place: &usize| match place {
                OBSERVED => state.response(observation),
                _ => state.row(map[place].node).to_vec(),
            };
            let own = state.row(component.node).to_vec();
            self.0.push([own].into_iter().chain(component.parents.iter().map(parent)).collect());
        }
    }

    /// The shape under which held-out members are likeliest, within what the options fix.
    pub fn choose(&self, options: &TransportMap, members: usize, phase: &Phase) -> Result<Shape> {
        let most = most_parents(options, members);
        let mut best =
            Shape { basis_functions: options.basis_functions.unwrap_or(0), neighbours: most };
        if options.basis_functions.is_some() && options.neighbours.is_some() {
            return Ok(best);
        }
        let mut least = f64::INFINITY;
        for basis_functions in options.basis_functions.map_or(0..=MOST_BASIS_FUNCTIONS, |p| p..=p) {
            phase.advance(0)?;
            let affordable = most_terms(members) / (1 + basis_functions);
            if affordable == 0 && least.is_finite() {
                break;
            }
            let most = options.neighbours.map_or(affordable.clamp(1, most), |_| most);
            let losses = self.losses(basis_functions, most, members).into_iter().zip(1..);
            let allowed = losses.skip(options.neighbours.map_or(0, |_| most - 1));
            match allowed.min_by(|a, b| a.0.total_cmp(&b.0)) {
                Some((loss, neighbours)) if loss < least - LEAST_GAIN => {
                    (least, best) = (loss, Shape { basis_functions, neighbours });
                }
                // A symmetric relation gains from every other bump only.
                _ if basis_functions == best.basis_functions + 1 => {}
                _ => break,
            }
        }
        Ok(best)
    }

    /// Minus a component's held-out log likelihood, on average, with one parent, two and so on.
    fn losses(&self, bumps: usize, most: usize, members: usize) -> Vec<f64> {
        let mut losses = vec![0.0; most];
        for rows in &self.0 {
            let shares = held_out_shares(&rows[0], &rows[1..rows.len().min(1 + most)], bumps);
            for (count, loss) in losses.iter_mut().enumerate() {
                let share = shares[count.min(shares.len() - 1)];
                *loss += 0.5 * members as f64 * share.ln() / self.0.len() as f64;
            }
        }
        losses
    }
}

/// The weight that a fold loses in the fit that moves it. Under a strong update the residuals are
/// most of the spread that is left, and must be out of sample. Weak updates come often, and the
/// differences between the folds' fits would pile up as noise. The rule is empirical: with it, spread
/// matches error in the paper's Lorenz-96 filters.
fn left_out(gain: f64, members: usize) -> f64 {
    (2.0 * gain * gain * (100.0 / members as f64).powf(0.25)).clamp(0.3, 0.85)
}

/// Inverts the map component by component (algorithm 1), from the observed quantity's members
/// before and after, and the
/// observations' mean Kalman gain. In a `local` map, a component stays put once the update has died out.
pub(super) fn propagate(
    state: &mut State,
    map: &[Component],
    (before, after, gain): (&[f64], &[f64], f64),
    shape: Shape,
    local: bool,
    phase: &Phase,
) -> Result<()> {
    let parents =
        |place: usize| &map[place].parents[..map[place].parents.len().min(shape.neighbours)];
    let mut last_child = vec![None; map.len()];
    for place in 1..map.len() {
        parents(place).iter().for_each(|&parent| last_child[parent] = Some(place));
    }
    let quiet = if local { QUIET } else { 0.0 };
    // The full linear map is fitted to all members, and so is the ensemble Kalman filter.
    let by_folds = (local || shape.basis_functions > 0) && before.len() >= folds::MIN_MEMBERS;
    let left_out = if by_folds { left_out(gain, before.len()) } else { 0.0 };
    let mut variables = Variables(map.iter().map(|_| None).collect());
    variables.0[OBSERVED].insert(Terms::new(before, shape.basis_functions)).move_to(after);
    let mut astir = vec![false; map.len()];
    astir[OBSERVED] = true;
    for (place, component) in map.iter().enumerate().skip(1) {
        if place % 256 == 0 {
            phase.advance(0)?;
        }
        if parents(place).iter().any(|&parent| astir[parent]) {
            for &needed in parents(place).iter().chain([&place]) {
                let bumps = last_child[needed].map_or(0, |_| shape.basis_functions);
                variables.0[needed]
                    .get_or_insert_with(|| Terms::new(state.row(map[needed].node), bumps));
            }
            let shift = variables.shift(place, parents(place), left_out);
            astir[place] = dot(&shift, &shift) > quiet * quiet * shift.len() as f64;
            let members = state.row_mut(component.node);
            let std = variables.get(place).std();
            members.iter_mut().zip(&shift).for_each(|(x, shift)| *x += std * shift);
            variables.0[place] = variables.0[place].take().filter(|_| last_child[place].is_some());
            variables.0[place].iter_mut().for_each(|terms| terms.move_to(members));
        }
        for &parent in parents(place).iter().filter(|&&parent| last_child[parent] == Some(place)) {
            variables.0[parent] = None;
        }
    }
    Ok(())
}
