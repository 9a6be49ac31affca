//! Sorts the observations by the kind of map that suits each, and assimilates them in turn.

use assimilo_model::Result;
use serde::Serialize;

use super::basis::Standard;
use super::plan::{Anchor, Planner, STAND_INS};
use super::propagate::{Shape, Trial, most_parents, propagate};
use super::scalar::{Observer, Scalars};
use super::space::Space;
use super::state::{Inflated, Mixing, State};
use super::{MapLocalization, TransportMap, mean_field};
use crate::shared::monitor::Phase;
use crate::shared::step::{RowUpdate, Size, Step, Update};

/// Unless asked, maps are not fitted variable by variable beyond this product of variables,
/// observations and members, which takes a few minutes,
const MOST_WORK: f64 = 2e9;

/// nor beyond this many values in memory.
const MOST_VALUES: f64 = (1_u64 << 27) as f64;

/// How many observations' maps are tried out on held-out members.
const MAPS_TRIED: usize = 4;

/// How many observations took one kind of map, and the shape of its later components.
#[derive(Serialize)]
struct Stage {
    map: &'static str,
    observations: usize,
    #[serde(flatten)]
    shape: Shape,
}

/// Whether it is affordable to fit a component for every variable and observation.
pub(super) fn affordable(Size { parameters, observations, members, .. }: Size) -> bool {
    let values = (parameters + observations) as f64 * members as f64;
    values <= MOST_VALUES && values * observations as f64 <= MOST_WORK
}

/// Whether maps without geometry are better composed into one matrix than fitted one by one.
fn suits_mean_field(size: Size) -> bool {
    size.parameters >= size.members || (size.observations > size.members && !affordable(size))
}

pub(super) fn update<'a>(options: &TransportMap, step: &'a Step<'a>) -> Result<Update<'a>> {
    let (scalars, responses) = Scalars::new(step.data, options)?;
    let observer = Observer::new(options, &scalars);
    let parameters = step.fields.iter().map(|field| field.group.active_count()).sum();
    let size = Size {
        parameters,
        observations: step.data.len(),
        members: step.members(),
        groups: step.fields.len(),
        known_priors: false,
    };
    let mut filter = Filter { options, observer, size, stages: Vec::new(), warnings: Vec::new() };
    let localise = filter.may_localise(step);
    let fields: Vec<Box<dyn RowUpdate>> = if !localise && suits_mean_field(size) {
        let phase = step.phase("fit the maps", size.observations);
        let observations = responses.rows().into_iter().map(|row| row.to_vec()).enumerate();
        let mixing = filter.mean_field(observations, &phase)?;
        step.fields.iter().map(|_| Box::new(mixing.clone()) as _).collect()
    } else {
        let mut state = State::load(step, &scalars.rows, responses)?;
        let phase = step.phase("fit the maps", size.observations);
        let near = 3 * most_parents(options, size.members);
        let space = localise.then(|| Space::new(&state, options.localization, near.max(8), &phase));
        let space = space.transpose()?;
        let (mut global, mut local) = (Vec::new(), Vec::new());
        for (observation, row) in scalars.rows.iter().enumerate() {
            phase.advance(0)?;
            let location = row.and_then(|row| step.data.location(row));
            if let Some((space, location)) = space.as_ref().zip(location)
                && state.operators[observation].is_none()
                && options.basis_functions != Some(0)
            {
                state.link(observation, &space.closest(location, STAND_INS));
            }
            let anchor =
                space.as_ref().and_then(|s| Anchor::find(&state, s, observation, location));
            match anchor.filter(|anchor| anchor.local || filter.is_told_to_localise()) {
                Some(anchor) => local.push((observation, anchor)),
                None => global.push(observation),
            }
        }
        filter.global(&mut state, &global, &local, &phase)?;
        space.map_or(Ok(()), |space| filter.local(&mut state, &space, &local, &phase))?;
        state.into_updates().collect()
    };
    let Filter { observer, stages, warnings, .. } = filter;
    let inflate = |field| Some(Box::new(Inflated(field, options.inflation)) as _);
    let details = serde_json::json!({"observed_basis_functions": observer.tally, "stages": stages});
    Ok(Update {
        fields: fields.into_iter().map(inflate).collect(),
        details,
        warnings,
        ..Default::default()
    })
}

struct Filter<'a> {
    options: &'a TransportMap,
    observer: Observer<'a>,
    size: Size,
    stages: Vec<Stage>,
    warnings: Vec<String>,
}

impl Filter<'_> {
    fn is_told_to_localise(&self) -> bool {
        matches!(
            self.options.localization,
            MapLocalization::Distance { .. } | MapLocalization::Graph { .. }
        )
    }

    fn may_localise(&self, step: &Step) -> bool {
        let data = step.data;
        let placed = (0..data.len()).any(|row| data.known[row] || data.location(row).is_some());
        let geometry = step.fields.iter().map(|field| field.group).any(|group| {
            group.grid().is_some() || group.coordinates().is_some() || group.graph().is_some()
        });
        let automatic = self.options.localization == MapLocalization::Auto {};
        placed && geometry && (self.is_told_to_localise() || (automatic && affordable(self.size)))
    }

    fn mean_field(
        &mut self,
        observations: impl ExactSizeIterator<Item = (usize, Vec<f64>)>,
        phase: &Phase,
    ) -> Result<Mixing> {
        let (count, Size { parameters, members, .. }) = (observations.len(), self.size);
        let shape =
            Shape { basis_functions: self.options.basis_functions.unwrap_or(0), neighbours: 1 };
        self.stages.push(Stage { map: "mean_field", observations: count, shape });
        if parameters >= members && self.options.localization != (MapLocalization::None {}) {
            self.warnings.push(format!(
                "{count} observations were not localised, so each moved all {parameters} parameters \
                 and {members} members will lose too much spread; give them locations and \
                 transport_map a localization radius, or use enif, which needs neither"
            ));
        }
        mean_field::assimilate(
            observations,
            (members, shape.basis_functions),
            &mut self.observer,
            phase,
        )
    }

    /// Assimilates observations that move every site.
    fn global(
        &mut self,
        state: &mut State,
        observations: &[usize],
        local: &[(usize, Anchor)],
        phase: &Phase,
    ) -> Result<()> {
        if observations.is_empty() {
            return Ok(());
        }
        if suits_mean_field(self.size) {
            let responses = observations.iter().map(|&at| (at, state.response(at)));
            let mixing = self.mean_field(responses, phase)?;
            state.mix(&mixing);
            return Ok(());
        }
        let later =
            |at: usize| observations[at + 1..].iter().chain(local.iter().map(|l| &l.0)).copied();
        let plan = |planner: &mut Planner, state: &State, at: usize| {
            planner.global(state, observations[at], later(at));
        };
        self.serial(false, state, observations, plan, phase)
    }

    /// Assimilates observations whose update passes from neighbour to neighbour.
    fn local(
        &mut self,
        state: &mut State,
        space: &Space,
        anchored: &[(usize, Anchor)],
        phase: &Phase,
    ) -> Result<()> {
        let observations: Vec<_> = anchored.iter().map(|anchored| anchored.0).collect();
        let plan = |planner: &mut Planner, state: &State, at: usize| {
            let (observation, anchor) = &anchored[at];
            planner.local((state, space), (*observation, anchor), &anchored[at + 1..]);
        };
        self.serial(true, state, &observations, plan, phase)
    }

    fn serial(
        &mut self,
        local: bool,
        state: &mut State,
        observations: &[usize],
        plan: impl Fn(&mut Planner, &State, usize),
        phase: &Phase,
    ) -> Result<()> {
        let (count, members) = (observations.len(), self.size.members);
        if count == 0 {
            return Ok(());
        }
        let mut planner = Planner::new(state, most_parents(self.options, members));
        let mut trial = Trial::default();
        for at in (0..count).step_by(count.div_ceil(MAPS_TRIED)) {
            plan(&mut planner, state, at);
            trial.add(state, observations[at], &planner.components);
        }
        let shape = trial.choose(self.options, members, phase)?;
        let gain =
            |&at: &usize| 1.0 - (1.0 + Standard::of(&state.predicted(at)).std.powi(2)).recip();
        let gain = observations.iter().map(gain).sum::<f64>() / count as f64;
        let map = if local { "local" } else { "global" };
        self.stages.push(Stage { map, observations: count, shape });
        for (at, &observation) in observations.iter().enumerate() {
            let before = state.response(observation);
            if let Some(moved) =
                self.observer.assimilate(observation, &state.predicted(observation))
            {
                let link = state.links[observation].as_ref();
                let after = link.map(|link| link.sites(&moved)).unwrap_or(moved);
                plan(&mut planner, state, at);
                propagate(
                    state,
                    &planner.components,
                    (&before, &after, gain),
                    shape,
                    local,
                    phase,
                )?;
            }
            phase.advance(1)?;
        }
        Ok(())
    }
}
