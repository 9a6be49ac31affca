//! From the caller's observation sets to the stacked, scaled `Data` that methods see.

pub(crate) mod auto_scale;
pub(crate) mod codes;
pub(crate) mod screen;
pub(crate) mod wild;

use std::sync::Arc;

use assimilo_model::{Group, ObservationSet, Result, Sparse, fail, sparse};
use assimilo_numeric::random::{Streams, normal};
use ndarray::Array2;
use rayon::prelude::*;

use self::screen::Survivors;
use crate::problem::{Observed, Problem};
use crate::record::{DropReason, DroppedObservation};
use crate::settings::{Role, Settings};
use crate::shared::data::Data;
use crate::shared::field::Field;
use crate::shared::limits::Limits;
use crate::shared::monitor::{Monitor, Phase};
use crate::shared::noise::Noise;

/// Each set's responses for the survivors: those that were sent, or else H X.
pub(super) fn responses(
    problem: &Problem,
    fields: &[Field],
    survivors: &Survivors,
    monitor: &dyn Monitor,
) -> Result<Vec<Array2<f64>>> {
    let of_set = |observed: &Observed| {
        let mut responses = Array2::zeros((observed.set.size(), survivors.ids.len()));
        if let Some(sent) = observed.responses {
            for (mut to, from) in responses.rows_mut().into_iter().zip(sent.rows()) {
                to.iter_mut().zip(&survivors.columns).for_each(|(y, &column)| *y = from[column]);
            }
            return Ok(responses);
        }
        for field in fields {
            if let Some(h) = observed.set.operators().get(field.group.name()) {
                let phase = Phase::start(monitor, "apply the operator", field.rows());
                field.add_product(h, &mut responses, &phase)?;
            }
        }
        Ok(responses)
    };
    problem.sets.iter().map(of_set).collect()
}

/// Each group's surviving members.
pub(super) fn fields<'a>(
    problem: &Problem<'a>,
    settings: &Settings,
    survivors: &'a Survivors,
) -> Vec<Field<'a>> {
    let field = |&(group, source): &(&'a Group, _)| {
        let own = settings.of_group(group.name());
        let transform = own.transform.filter(|_| own.role != Role::Carry);
        let (columns, ids) = (&survivors.columns[..], &survivors.ids[..]);
        let named =
            (0..).zip(group.names().into_iter().flatten()).filter(|_| own.role != Role::Carry);
        let stated = named.filter_map(|(cell, name)| {
            own.parameters.get(name).map(|own| (cell, (own.transform, own.bounds)))
        });
        let limits = Arc::new(Limits { stated: stated.collect(), ..Limits::default() });
        Field { group, updated: false, transform, bounds: own.bounds, limits, source, columns, ids }
    };
    problem.groups.iter().map(field).collect()
}

/// An array for each set, with a row for every observation and a column for each survivor.
#[derive(Clone, Copy)]
pub(super) struct Inputs<'a> {
    pub responses: &'a [Array2<f64>],
    /// In units of the errors.
    pub perturbations: &'a [Array2<f64>],
    /// In an iteration, the first prior's responses, of all its members. They judge the
    /// observations, so that none is dropped because the rounds failed to fit it. A row of NaN is
    /// one that the earlier rounds lack.
    pub first: Option<&'a [Array2<f64>]>,
    /// In an iteration, each row's number in the first round.
    pub numbers: Option<&'a [Vec<u64>]>,
}

/// The observations that can be used, and the others.
pub(super) fn data<'a>(
    problem: &Problem<'a>,
    inputs: Inputs,
    ids: &[u32],
    settings: &Settings,
) -> Result<(Data<'a>, Vec<DroppedObservation>)> {
    let (mut kept, mut dropped) = (vec![Vec::new(); problem.sets.len()], Vec::new());
    for (at, Observed { set, .. }) in problem.sets.iter().enumerate() {
        for (row, held_out) in settings.held_out(set).into_iter().enumerate() {
            let responses = screen::Responses {
                now: inputs.responses[at].row(row),
                first: inputs.first.map(|first| first[at].row(row)),
                perturbations: inputs.perturbations[at].row(row),
            };
            let verdict = match held_out {
                true => Some((DropReason::HeldOut, "held out for the hindcast".to_owned())),
                false => screen::verdict((set, row), responses, ids, settings),
            };
            match verdict {
                None => kept[at].push(row),
                Some((reason, detail)) => {
                    let (key, set) = (set.keys().map(|keys| keys[row].clone()), set.name().into());
                    dropped.push(DroppedObservation { set, row, key, reason, detail });
                }
            }
        }
    }
    if kept.iter().all(Vec::is_empty) {
        // Inequalities that all members satisfy move none, which is the right answer and no fault.
        for satisfied in dropped.extract_if(.., |dropped| dropped.reason == DropReason::Satisfied) {
            let set = problem.sets.iter().position(|observed| observed.set.name() == satisfied.set);
            kept[set.expect("one of the problem's")].push(satisfied.row);
        }
    }
    if kept.iter().all(Vec::is_empty) {
        let screened = dropped.iter().find(|dropped| dropped.reason != DropReason::HeldOut);
        let (first, count) = (screened.unwrap_or(&dropped[0]), dropped.len());
        let label = first.key.clone().unwrap_or_else(|| format!("{}[{}]", first.set, first.row));
        fail!(
            NoObservations,
            "all {count} observations were dropped, such as {label} ({:?}: {}); check the \
             responses, or turn screening off",
            first.reason,
            first.detail
        );
    }
    Ok((stack(problem, inputs, &kept, ids, settings)?, dropped))
}

/// Stacks the kept rows of every set.
fn stack<'a>(
    problem: &Problem<'a>,
    inputs: Inputs,
    kept: &[Vec<usize>],
    ids: &[u32],
    settings: &Settings,
) -> Result<Data<'a>> {
    let sets = || problem.sets.iter().zip(kept);
    let origin: Vec<_> =
        sets().flat_map(|(o, rows)| rows.iter().map(|&row| (o.set, row))).collect();
    let (mut numbers, mut before) = (Vec::new(), 0);
    for (at, (Observed { set, .. }, rows)) in sets().enumerate() {
        let number =
            |&row: &usize| inputs.numbers.map_or((before + row) as u64, |all| all[at][row]);
        numbers.extend(rows.iter().map(number));
        before += set.size();
    }
    let join = |parts: &[Array2<f64>]| {
        let rows =
            parts.iter().zip(kept).flat_map(|(all, rows)| rows.iter().map(|&row| all.row(row)));
        let shape = (origin.len(), parts[0].ncols());
        Array2::from_shape_vec(shape, rows.flatten().copied().collect()).expect("whole rows")
    };
    let (mut responses, perturbations) = (join(inputs.responses), join(inputs.perturbations));
    if let Some(((at, j), draw)) = perturbations.indexed_iter().find(|(_, draw)| !draw.is_finite())
    {
        let (label, id) = (origin[at].0.label(origin[at].1), ids[j]);
        fail!(InvalidValue, "the perturbation of {label} for member {id} is {draw}");
    }

    let inflation = settings.inflation()?.sqrt();
    let mut scale: Vec<f64> = origin.iter().map(|(set, row)| set.std()[*row] * inflation).collect();
    if settings.auto_scale {
        let judges = inputs.first.map(join);
        let found = auto_scale::factors(judges.as_ref().unwrap_or(&responses).view())?;
        let factors = auto_scale::as_at_first(
            found,
            &numbers,
            problem.previous.filter(|_| settings.mda.is_some() && settings.step() > 1),
        );
        scale.iter_mut().zip(factors).for_each(|(scale, factor)| *scale *= factor);
    }
    responses.rows_mut().into_iter().zip(&scale).for_each(|(mut row, &scale)| row /= scale);
    let values = origin.iter().zip(&scale).map(|((set, row), s)| set.values()[*row] / s).collect();
    let relations = origin.iter().map(|&(set, row)| screen::relation(set, row)).collect();

    let linear = |name: &String| !settings.of_group(name).transforms();
    let known = sets().flat_map(|(Observed { set, .. }, rows)| {
        let known = !set.operators().is_empty() && set.operators().keys().all(linear);
        std::iter::repeat_n(known, rows.len())
    });
    let (known, noise) = (known.collect(), noise(sets().map(|(o, rows)| (o.set, &rows[..])))?);
    Ok(Data { origin, numbers, scale, relations, values, responses, perturbations, noise, known })
}

/// The streams of one seed and MDA step.
pub(super) fn streams(settings: &Settings) -> Streams {
    Streams::new(settings.seed).named(&format!("step {}", settings.step()))
}

/// The errors' correlation among these rows of these sets.
fn noise<'a>(
    sets: impl Iterator<Item = (&'a ObservationSet, &'a [usize])> + Clone,
) -> Result<Noise> {
    if sets.clone().all(|(set, _)| set.covariance().is_none()) {
        return Ok(Noise::default());
    }
    let blocks = sets.map(|(set, rows)| {
        let Some(covariance) = set.covariance() else { return Sparse::eye(rows.len()) };
        let numbers: Vec<_> = rows.iter().map(|&row| row as u32).collect();
        let among = sparse::select(covariance, &numbers, &numbers);
        let std = |at: usize| set.std()[rows[at]];
        sparse::from_rows(among.shape(), |i, out| {
            out.extend(sparse::row(&among, i).map(|(j, value)| (j, value / (std(i) * std(j)))));
        })
    });
    Noise::new(sparse::block_diagonal(&blocks.collect::<Vec<_>>()))
}

/// Draws of each set's errors, in units of their standard deviations.
pub(super) fn perturbations(
    problem: &Problem,
    survivors: &Survivors,
    settings: &Settings,
) -> Result<Vec<Array2<f64>>> {
    let streams = streams(settings).named("perturbations");
    problem.sets.iter().map(|observed| draws(observed, survivors, streams)).collect()
}

fn draws(observed: &Observed, survivors: &Survivors, streams: Streams) -> Result<Array2<f64>> {
    let (set, ids) = (observed.set, &survivors.ids);
    if let Some(sent) = observed.perturbations {
        let scaled = |(row, j): (usize, usize)| sent[[row, survivors.columns[j]]] / set.std()[row];
        return Ok(Array2::from_shape_fn((set.size(), ids.len()), scaled));
    }
    // The whole set is drawn, so that dropping an observation changes no other's draw.
    let streams = streams.named(set.name());
    let mut by_member = Array2::zeros((ids.len(), set.size()));
    let members_per_task = (1_usize << 16).div_ceil(set.size());
    (by_member.outer_iter_mut().into_par_iter().zip(ids).with_min_len(members_per_task)).for_each(
        |(mut draws, &id)| {
            let mut rng = streams.stream(id.into());
            draws.iter_mut().for_each(|draw| *draw = normal(&mut rng));
        },
    );
    let all: Vec<_> = (0..set.size()).collect();
    let independent = by_member.t().as_standard_layout().into_owned();
    Ok(noise([(set, &all[..])].into_iter())?.colour(independent))
}
