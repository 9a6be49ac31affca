//! A move of every member between two ensembles, read a few members at a time.

use assimilo_model::Result;
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::{memory, vectorized};
use rayon::prelude::*;

use crate::shared::field::Sample;
use crate::shared::tiled::{BLOCK, Blocks, TILE, tiles};

/// A block of members at one site.
pub(crate) type Lanes = assimilo_numeric::lanes::Lanes<f64, BLOCK>;

/// An array for each field, standardised as the samples are.
pub(crate) type Ensemble<'a> = &'a [&'a dyn Blocks];

pub(crate) fn ensemble<'a, B: Blocks + 'a>(
    fields: impl IntoIterator<Item = &'a B>,
) -> Vec<&'a dyn Blocks> {
    fields.into_iter().map(|field| field as _).collect()
}

#[derive(Clone, Copy)]
pub(crate) struct Move<'a> {
    pub samples: &'a [Sample<'a, f32>],
    /// `None` is the samples' mean.
    pub from: Option<Ensemble<'a>>,
    pub to: Ensemble<'a>,
    /// How far along the move the gradient is taken. Halfway gives the change exactly.
    pub along: f64,
}

/// A tile of a move, in the fields' own units.
pub(crate) struct Part<'a> {
    /// Among the sites of all fields.
    pub first: usize,
    pub changes: &'a [Lanes],
    /// The members [`Move::along`] the way.
    pub places: &'a [Lanes],
}

impl<'a> Move<'a> {
    pub fn between(samples: &'a [Sample<'a, f32>], from: Ensemble<'a>, to: Ensemble<'a>) -> Self {
        Self { samples, from: Some(from), to, along: 0.5 }
    }

    pub fn from_mean(samples: &'a [Sample<'a, f32>], to: Ensemble<'a>) -> Self {
        Self { samples, from: None, to, along: 0.5 }
    }

    pub fn members(&self) -> usize {
        self.samples.first().map_or(0, |sample| sample.anomalies.ncols())
    }

    /// The squared length of each member's move, in the prior's metric.
    pub fn squared_lengths(&self, prior: &Gaussian) -> Result<Vec<f64>> {
        // Where a tie is exact, single precision's round-off would pass for a long way.
        let spreads = self.samples.iter().flat_map(|sample| &sample.std);
        let least: Vec<f64> = spreads.map(|std| 1e-6 * std * std).collect();
        let mut sizes = vec![0.0; self.members()];
        let blocks = sizes.chunks_mut(BLOCK).enumerate().par_bridge();
        blocks.try_for_each_init(Vec::new, |x, (block, sizes)| -> Result<()> {
            memory::resize(x, prior.len());
            self.read(block, &mut |Part { first, changes, .. }| {
                x[first..][..changes.len()].copy_from_slice(changes)
            })?;
            sizes
                .iter_mut()
                .zip(prior.squared_lengths(x, &least).0)
                .for_each(|(to, size)| *to = size);
            Ok(())
        })?;
        Ok(sizes)
    }

    /// Visits a block of members, tile after tile.
    pub fn read(&self, block: usize, visit: &mut dyn FnMut(Part)) -> Result<()> {
        let [mut from, mut to] = [[[0.0; BLOCK]; TILE]; 2];
        let ([mut changes, mut places], mut first) = ([[Lanes::default(); TILE]; 2], 0);
        for (field, Sample { mean, std, .. }) in self.samples.iter().enumerate() {
            for sites in tiles(std.len()) {
                if let Some(start) = self.from {
                    start[field].read_block(sites.clone(), block, &mut from)?;
                }
                self.to[field].read_block(sites.clone(), block, &mut to)?;
                let (count, moments) = (sites.len(), mean[sites.clone()].iter().zip(&std[sites]));
                vectorized!(for (at, (mean, std)) in moments.take(TILE).enumerate() {
                    for lane in 0..BLOCK {
                        let (from, to) = (f64::from(from[at][lane]), f64::from(to[at][lane]));
                        changes[at].0[lane] = std * (to - from);
                        places[at].0[lane] = mean + std * (from + self.along * (to - from));
                    }
                });
                visit(Part { first, changes: &changes[..count], places: &places[..count] });
                first += count;
            }
        }
        Ok(())
    }
}
