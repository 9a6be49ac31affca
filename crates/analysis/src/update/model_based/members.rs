//! The loops over members of algorithms 1 and 2. Each gives a row of changes for every member.

use std::sync::Mutex;

use assimilo_model::Result;
use assimilo_numeric::random::normal;
use ndarray::Array2;
use rayon::prelude::*;

use super::blocks::Block;
use super::gibbs::{Drawn, Sampler};
use super::square_root;
use super::transport::Transport;
use super::window::{Readers, Window};
use crate::shared::step::Step;

/// The thetas that share one pass over the blocks take about this many bytes.
pub(super) const BATCH_BYTES: usize = 1 << 28;

fn each(
    sampler: &Sampler,
    change: impl Fn(usize, &mut [f64]) -> Result<()> + Sync,
) -> Result<Array2<f64>> {
    let mut changes = Array2::zeros((sampler.ids.len(), sampler.state.members.nrows()));
    let members = changes.outer_iter_mut().into_par_iter().enumerate().with_max_len(1);
    members.try_for_each(|(member, row)| change(member, row.into_slice().expect("a whole row")))?;
    Ok(changes)
}

pub(super) fn exact(step: &Step, sampler: &Sampler, whole: &Window) -> Result<Array2<f64>> {
    let phase = step.phase("move the members", step.members());
    let (transport, moved) = (Transport::new(whole, sampler.options), &whole.sites[..whole.moved]);
    each(sampler, |member, out| {
        let change = sampler.draw(member, &phase)?.change(&transport, moved, &phase)?;
        moved.iter().zip(change).for_each(|(&site, change)| out[site as usize] = change);
        phase.advance(1)
    })
}

pub(super) fn square_root(step: &Step, sampler: &Sampler) -> Result<Array2<f64>> {
    let phase = step.phase("move the members", step.members());
    let (state, tolerance) = (sampler.state, sampler.options.tolerance);
    each(sampler, |member, out| {
        let Drawn { theta, mut anomaly, shift } = sampler.draw(member, &phase)?;
        // No member has values of the latent variables, so it draws them from their prior.
        let mut rng = sampler.streams.named("latent").stream(sampler.ids[member].into());
        anomaly.resize_with(state.len(), || normal(&mut rng));
        let change = square_root::change(state, &theta, &anomaly, tolerance, &phase)?;
        out.iter_mut()
            .zip(change)
            .zip(shift)
            .for_each(|((out, change), shift)| *out = change + shift);
        phase.advance(1)
    })
}

/// Eq. (18) with B = I - K H, which meets eq. (19) with K's image of the perturbations as noise.
pub(super) fn perturbed(step: &Step, sampler: &Sampler) -> Result<Array2<f64>> {
    let phase = step.phase("move the members", step.members());
    let (innovations, tolerance) = (&sampler.state.innovations, sampler.options.tolerance);
    each(sampler, |member, out| {
        let (theta, innovation) = (sampler.theta(member, &phase)?, innovations.column(member));
        let change = sampler.gain.apply(&theta, &innovation.to_vec(), tolerance, &phase)?;
        out.copy_from_slice(&change[..out.len()]);
        phase.advance(1)
    })
}

/// Only B is split into blocks: the sampler can apply K to the whole state, so the mean has no seams.
pub(super) fn in_blocks(
    step: &Step,
    sampler: &Sampler,
    (blocks, readers): (&[Block], &Readers),
) -> Result<Array2<f64>> {
    let (state, n) = (sampler.state, step.members());
    let phase = step.phase("move the members", n * blocks.len());
    let changes = Mutex::new(Array2::zeros((n, state.members.nrows())));
    let theta_bytes = 8 * (state.neighbourhoods.entries() + 3 * state.len());
    let batch = (BATCH_BYTES / theta_bytes).max(rayon::current_num_threads());
    for first in (0..n).step_by(batch) {
        let members = (first..n.min(first + batch)).into_par_iter();
        let drawn: Vec<Drawn> =
            members.map(|member| sampler.draw(member, &phase)).collect::<Result<_>>()?;
        blocks.par_iter().with_max_len(1).try_for_each(|block| {
            let window = block.window(state, readers)?;
            let transport = Transport::new(&window, sampler.options);
            drawn.par_iter().enumerate().try_for_each(|(at, drawn)| {
                let change = drawn.change(&transport, &block.moved, &phase)?;
                let mut changes = changes.lock().expect("no holder panics");
                for &site in &block.core {
                    let place = block.moved.partition_point(|&other| other < site);
                    changes[[first + at, site as usize]] = change[place];
                }
                drop(changes);
                phase.advance(1)
            })
        })?;
    }
    Ok(changes.into_inner().expect("no holder panics"))
}
