//! Where an analysis is entered. Maps are put in blocks here, so that nothing below sees a pixel.

use assimilo_model::Result;

use crate::engine;
use crate::maps::{self, Maps, Source};
use crate::problem::Problem;
use crate::run::{self, Outcome, Posterior};
use crate::settings::Settings;
use crate::shared::monitor::Monitor;
use crate::update::Method;
use crate::write::RowSink;

/// Updates an ensemble in memory, on rayon's current thread pool.
pub fn update(problem: &Problem, settings: &Settings) -> Result<Posterior> {
    let maps = maps_of(problem, settings)?;
    let mut posterior = run::update(&maps.problem(problem), settings)?;
    maps.finish(&mut posterior.record, &mut posterior.fitted);
    Ok(posterior)
}

/// Finds the faults that show without reading a parameter, and returns about how many bytes of
/// memory [`run()`] will need.
pub fn check(problem: &Problem, settings: &Settings) -> Result<u64> {
    maps::check(problem, settings)?;
    let maps = Maps::of(problem, Source::Finest)?;
    let blocked = maps.problem(problem);
    let mut bytes = run::check(&blocked, settings)?.saturating_add(maps.memory(problem));
    let methods = settings.methods(problem.groups.iter().map(|(group, _)| group.name()));
    let learns = |method: &&Method| {
        matches!(method, Method::Enif(_) | Method::Parametric(_) | Method::ModelBased(_))
    };
    if methods.iter().any(learns) {
        bytes = bytes.saturating_add(engine::memory_of_layout(&outline(&blocked, settings)));
    }
    Ok(bytes)
}

/// Updates an ensemble of any size into `sink`, on rayon's current thread pool. After an error,
/// discard what the sink was given.
pub fn run(
    problem: &Problem,
    settings: &Settings,
    sink: &mut dyn RowSink,
    monitor: &dyn Monitor,
) -> Result<Outcome> {
    let maps = maps_of(problem, settings)?;
    let mut outcome = run::run(&maps.problem(problem), settings, sink, monitor)?;
    maps.finish(&mut outcome.record, &mut outcome.fitted);
    Ok(outcome)
}

fn maps_of(problem: &Problem, settings: &Settings) -> Result<Maps> {
    maps::check(problem, settings)?;
    let previous = problem.previous.filter(|_| settings.step() > 1);
    Maps::of(problem, previous.map_or(Source::Found, Source::Kept))
}

fn outline<'a>(problem: &Problem<'a>, settings: &Settings) -> engine::Outline<'a> {
    let is_later = settings.step() > 1;
    engine::Outline {
        groups: problem.groups.iter().map(|(group, _)| *group).collect(),
        sets: problem.sets.iter().map(|observed| observed.set).collect(),
        members: problem.members(),
        has_steps: is_later && settings.iteration.is_some(),
        stacks: is_later && settings.mda.is_some(),
    }
}
