//! The Gibbs sampler of section 4.2: one member's theta, given the other members and the data.

use assimilo_model::Result;
use assimilo_numeric::random::{Streams, normal};
use ndarray::Array2;

use super::ModelBased;
use super::conjugate::Regressions;
use super::gain::Gain;
use super::state::State;
use super::theta::Theta;
use super::transport::Transport;
use crate::shared::monitor::Phase;

pub(super) struct Sampler<'a> {
    pub options: &'a ModelBased,
    pub state: &'a State<'a>,
    pub regressions: &'a Regressions<'a>,
    pub gain: Gain<'a>,
    pub streams: Streams,
    pub ids: &'a [u32],
}

/// The parts of step 7 of algorithm 1 that need no B.
pub(super) struct Drawn<'a> {
    pub theta: Theta<'a>,
    /// x - mu.
    pub anomaly: Vec<f64>,
    /// K (y - H mu).
    pub shift: Vec<f64>,
}

impl<'a> Sampler<'a> {
    pub fn theta(&self, member: usize, phase: &Phase) -> Result<Theta<'a>> {
        let Self { state, options, .. } = self;
        let mut rng = self.streams.stream(self.ids[member].into());
        let own = state.members.column(member).to_vec();
        // The members' mean is 0, so this is the mean of the others.
        let others: Vec<_> = own.iter().map(|x| -x / (self.ids.len() - 1) as f64).collect();
        let mut theta = self.regressions.draw((&own, &others), &mut rng, phase)?;
        for _ in 1..options.sweeps {
            // A draw from the prior, moved towards perturbed data, is a draw from eq. (31).
            let mut x = theta.sample(&mut rng);
            let mut innovation = state.innovation(&x);
            let errors = Array2::from_shape_simple_fn((innovation.len(), 1), || normal(&mut rng));
            innovation
                .iter_mut()
                .zip(state.noise.colour(errors))
                .for_each(|(d, error)| *d += error);
            // It is one member among many, so it need not be as accurate as the result.
            let change = self.gain.apply(&theta, &innovation, options.tolerance.sqrt(), phase)?;
            x.iter_mut().zip(change).for_each(|(x, change)| *x += change);
            theta = self.regressions.draw((&own, &x), &mut rng, phase)?;
        }
        Ok(theta)
    }

    pub fn draw(&self, member: usize, phase: &Phase) -> Result<Drawn<'a>> {
        let theta = self.theta(member, phase)?;
        let innovation = self.state.innovation(&theta.mean);
        let shift = self.gain.apply(&theta, &innovation, self.options.tolerance, phase)?;
        let own = self.state.members.column(member);
        let anomaly = own.iter().zip(&theta.mean).map(|(x, mean)| x - mean).collect();
        Ok(Drawn { theta, anomaly, shift })
    }
}

impl Drawn<'_> {
    /// How far step 7 moves the member at the sites `moved`, which are the transport's D.
    pub fn change(&self, transport: &Transport, moved: &[u32], phase: &Phase) -> Result<Vec<f64>> {
        let before: Vec<_> = moved.iter().map(|&site| self.anomaly[site as usize]).collect();
        let after = transport.apply(&self.theta, &before, phase)?;
        let change = |((&site, before), after): ((&u32, f64), f64)| {
            after - before + self.shift[site as usize]
        };
        Ok(moved.iter().zip(before).zip(after).map(change).collect())
    }
}
