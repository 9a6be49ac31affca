//! The steps that every analysis goes through: prepare, update, write.

use assimilo_model::{Array, Fitted, Relation, Result, fail};
use assimilo_numeric::permutation;
use ndarray::Array2;

use crate::engine;
use crate::iteration::schedule::{self, Plan};
use crate::iteration::{self, History, Verdict, scales};
use crate::mix;
use crate::prepare::screen::{self, Survivors};
use crate::prepare::{self, Inputs};
use crate::problem::Problem;
use crate::record::{GroupRecord, MethodRecord, Record};
use crate::settings::{Role, Settings};
use crate::shared::field::Field;
use crate::shared::monitor::{Monitor, Phase, Unwatched};
use crate::shared::step::{RowUpdate, Size, Step};
use crate::stall;
use crate::update::Method;
use crate::write::{self, Gather, RowSink};

/// All that an analysis gives besides the members.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// What was used, left out, chosen and changed.
    pub record: Record,
    /// What the next MDA step needs: see [`Problem::previous`].
    pub fitted: Fitted,
    /// Each set's prior responses, as sent or computed from H, for the surviving members.
    pub responses: Vec<Array2<f64>>,
}

/// An updated ensemble in memory.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Posterior {
    /// Each group's members, in the order of the problem and in the precision of the prior.
    pub groups: Vec<Array>,
    /// What was used, left out, chosen and changed.
    pub record: Record,
    /// What the next MDA step needs: see [`Problem::previous`].
    pub fitted: Fitted,
}

/// Updates an ensemble in memory, on rayon's current thread pool.
pub fn update(problem: &Problem, settings: &Settings) -> Result<Posterior> {
    let mut sink = Gather::default();
    let Outcome { record, fitted, .. } = run(problem, settings, &mut sink, &Unwatched)?;
    Ok(Posterior { groups: sink.groups, record, fitted })
}

/// Finds the faults that show without reading a parameter, and returns about how many bytes of
/// memory [`run`] will need.
pub fn check(problem: &Problem, settings: &Settings) -> Result<u64> {
    let size = size(problem, &checked_survivors(problem, settings)?);
    let methods = methods(problem, settings);
    // Responses, perturbations and their copies, and the buffers of the output.
    let shared = 6 * 8 * (size.observations * size.members) as u64 + (1 << 25);
    let is_round =
        settings.iteration.is_some() || schedule::may_take_rounds(problem, settings, &methods);
    let memory = |method: &Method| match method.algorithm().iteration_memory(size) {
        Ok(own) if is_round => own.saturating_add(iteration::memory(size, problem.shelf.is_some())),
        _ => method.algorithm().memory(size),
    };
    // Taking turns holds the members and their increments, and learns an H.
    let turns = mix::takes_turns(&methods)
        .then(|| engine::memory(size, 0) + 16 * (size.parameters * size.members) as u64);
    Ok(methods.into_iter().map(memory).chain(turns).fold(shared, u64::saturating_add))
}

/// Updates an ensemble of any size into `sink`, on rayon's current thread pool. After an error,
/// discard what the sink was given.
pub fn run(
    problem: &Problem,
    settings: &Settings,
    sink: &mut dyn RowSink,
    monitor: &dyn Monitor,
) -> Result<Outcome> {
    Phase::start(monitor, "screen", 1).advance(0)?;
    let survivors = checked_survivors(problem, settings)?;
    let mut fields = prepare::fields(problem, settings, &survivors);
    let mut responses = prepare::responses(problem, &fields, &survivors, monitor)?;
    let mut perturbations = prepare::perturbations(problem, &survivors, settings)?;
    let mut chosen = methods(problem, settings);
    mix::order(&mut chosen, settings.mda.as_ref())?;
    let plan = Plan::of(problem, settings, &chosen, &survivors.ids)?;
    let history = plan.map(|Plan { number, fresh_share, .. }| {
        History::new(problem, number, &survivors.ids, &responses, &mut perturbations, fresh_share)
    });
    let history = history.transpose()?;
    let (scales, mut warnings) =
        scales::choose(problem, settings, plan.map(|plan| plan.number), &mut fields)?;
    let (first, numbers) =
        (history.as_ref().and_then(History::judges), history.as_ref().map(History::numbers));
    let inputs = Inputs {
        responses: &responses,
        perturbations: &perturbations,
        first: first.as_deref(),
        numbers: numbers.as_deref(),
    };
    let (mut data, dropped_observations) =
        prepare::data(problem, inputs, &survivors.ids, settings)?;
    drop((first, perturbations));
    let (inflation, mut fitted) = (settings.inflation()?, Fitted::default());
    if settings.auto_scale && settings.mda.is_some() {
        prepare::auto_scale::save(&data, inflation, &mut fitted);
    }
    if let Some(plan) = plan {
        data.inflate((plan.weight * inflation).recip());
        plan.save(&mut fitted);
    }
    let verdict = history.as_ref().map(|history| Verdict::reach(history, &mut data));

    // Each method sees every group that explains the responses, and updates its own.
    let explains = |field: &Field| settings.of_group(field.group.name()).role != Role::Carry;
    let explaining = || fields.iter().enumerate().filter(|(_, field)| explains(field));
    let step_of = |method| Step {
        fields: explaining()
            .map(|(_, field)| Field {
                updated: settings.method_of(field.group.name()) == Some(method),
                ..field.clone()
            })
            .collect(),
        data: &data,
        ids: &survivors.ids,
        streams: prepare::streams(settings),
        number: settings.step(),
        inflation,
        adapts: settings.adapt,
        previous: problem.previous,
        monitor,
    };
    let steps: Vec<_> = chosen.iter().map(|method| step_of(*method)).collect();
    let (results, iteration) = match history.as_ref().zip(verdict) {
        None => (mix::update(&chosen, &steps, settings.mda.as_ref())?, None),
        Some((history, verdict)) => {
            let scales: Vec<_> = explaining().map(|(at, _)| scales[at]).collect();
            let (method, step) = (chosen[0].algorithm(), &steps[0]);
            let (update, record) =
                iteration::round(method, step, history, verdict, &scales, problem.shelf)?;
            (vec![update], Some(record))
        }
    };
    let mut updates: Vec<Option<Box<dyn RowUpdate>>> = fields.iter().map(|_| None).collect();
    let mut methods = Vec::new();
    for ((method, step), update) in chosen.iter().zip(&steps).zip(results) {
        let mut groups = Vec::new();
        for (((at, _), field), rows) in explaining().zip(&step.fields).zip(update.fields) {
            if field.updated {
                updates[at] = rows;
                groups.push(field.group.name().to_owned());
            }
        }
        fitted.vectors.extend(update.fitted.vectors);
        warnings.extend(update.warnings);
        methods.push(MethodRecord { name: method.name().into(), groups, details: update.details });
    }

    let phase = Phase::start(monitor, "write the posterior", fields.iter().map(Field::rows).sum());
    let mut groups = Vec::new();
    for (field, update) in fields.iter().zip(updates) {
        let method = settings.method_of(field.group.name()).map(|method| method.name().into());
        if let Some(transform) = field.transform {
            sink.transformed(transform, field.bounds, &survivors.columns);
        }
        groups
            .push(GroupRecord { method, ..write::write(field, update.as_deref(), sink, &phase)? });
    }
    check_something_moved(&groups)?;
    warnings.extend(groups.iter().filter_map(incomplete_warning));
    let as_sent = permutation::sorting(&survivors.columns);
    for responses in &mut responses {
        permutation::apply(&as_sent, responses.as_slice_mut().expect("rows are contiguous"));
    }
    let record = Record {
        members: as_sent.iter().map(|&member| survivors.ids[member]).collect(),
        dropped_members: survivors.dropped.clone(),
        observations_used: data.len(),
        dropped_observations,
        inflation,
        iteration: iteration.filter(|_| settings.iteration.is_some()).map(stall::temper),
        groups,
        methods,
        warnings,
    };
    Ok(Outcome { record, fitted, responses })
}

fn checked_survivors(problem: &Problem, settings: &Settings) -> Result<Survivors> {
    problem.check()?;
    settings.check(problem)?;
    let survivors = screen::survivors(problem, settings)?;
    for method in methods(problem, settings) {
        let groups = problem.groups.iter().map(|(group, _)| *group);
        let own = groups.filter(|group| settings.method_of(group.name()) == Some(method));
        method.algorithm().check(&own.collect::<Vec<_>>(), size(problem, &survivors))?;
        check_abilities(method, problem, settings, size(problem, &survivors))
            .map_err(|error| error.within(format!("method {}", method.name())))?;
    }
    if settings.iteration.is_some() && methods(problem, settings).len() > 1 {
        fail!(
            InvalidOption,
            "an iteration moves all groups together; give them one method with one set of options"
        );
    }
    mix::order(&mut methods(problem, settings), settings.mda.as_ref())?;
    Ok(survivors)
}

fn check_abilities(
    method: &Method,
    problem: &Problem,
    settings: &Settings,
    size: Size,
) -> Result<()> {
    if settings.iteration.is_some() {
        method.algorithm().iteration_memory(size)?;
    }
    let mut relations = problem.sets.iter().flat_map(|observed| observed.set.relations()).flatten();
    if !method.algorithm().perturbs() && relations.any(|relation| *relation != Relation::Equal) {
        fail!(
            InvalidOption,
            "it takes no inequalities; use enif, parametric or the stochastic enkf"
        );
    }
    Ok(())
}

fn methods<'a>(problem: &Problem, settings: &'a Settings) -> Vec<&'a Method> {
    settings.methods(problem.groups.iter().map(|(group, _)| group.name()))
}

fn size(problem: &Problem, survivors: &Survivors) -> Size {
    Size {
        parameters: problem.groups.iter().map(|(group, _)| group.active_count()).sum(),
        observations: problem.sets.iter().map(|observed| observed.set.size()).sum(),
        members: survivors.ids.len(),
        groups: problem.groups.len(),
        known_priors: problem.groups.iter().all(|(group, _)| group.precision().is_some()),
    }
}

fn check_something_moved(groups: &[GroupRecord]) -> Result<()> {
    if groups.iter().any(|group| group.updated > 0) {
        return Ok(());
    }
    let updated = || groups.iter().filter(|group| group.method.is_some());
    let constant: usize = updated().map(|group| group.constant).sum();
    let missing: usize = updated().map(|group| group.absent + group.incomplete).sum();
    fail!(
        NoSpread,
        "no parameter can be updated: {constant} are identical in all members, and {missing} are \
         missing in some or all"
    )
}

fn incomplete_warning(group: &GroupRecord) -> Option<String> {
    let (name, count, first) = (&group.name, group.incomplete, group.incomplete_rows.first()?);
    group.method.as_ref().map(|_| {
        format!(
            "{count} cells of group {name}, such as row {first}, are missing or marked as undefined in some \
             members and were left as they were; fill them in to have them updated"
        )
    })
}
