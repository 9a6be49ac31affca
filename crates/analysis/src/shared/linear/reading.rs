//! Reads how sums of features change between two ensembles.

use assimilo_model::Result;
use assimilo_numeric::memory;
use ndarray::{Array2, ArrayViewMut2, Axis};
use rayon::prelude::*;

use super::layering::{self, Blend, Columns};
use super::operator::Operator;
use crate::shared::field::Sample;
use crate::shared::monitor::Phase;

/// Members that are read together: a cache line of them, which keeps the scratch space small.
const WIDTH: usize = 8;
type Lanes = assimilo_numeric::lanes::Lanes<f64, WIDTH>;

/// An array for each field, standardised as the samples are.
pub(super) type Ensemble<'a> = &'a [&'a Array2<f32>];

/// Rows that are linear in the sites, and rows that are linear in half their squared contrasts.
pub(super) struct Reading {
    pub linear: Operator,
    pub layered: Option<(Operator, Columns)>,
}

/// A move of every member.
#[derive(Clone, Copy)]
pub(super) struct Move<'a> {
    pub samples: &'a [Sample<'a, f32>],
    /// `None` is the samples' mean.
    pub from: Option<Ensemble<'a>>,
    pub to: Ensemble<'a>,
    /// How far along the move the gradient is taken. Halfway gives the change exactly.
    pub along: f64,
}

impl<'a> Move<'a> {
    pub fn between(samples: &'a [Sample<'a, f32>], from: Ensemble<'a>, to: Ensemble<'a>) -> Self {
        Self { samples, from: Some(from), to, along: 0.5 }
    }

    pub fn from_mean(samples: &'a [Sample<'a, f32>], to: Ensemble<'a>) -> Self {
        Self { samples, from: None, to, along: 0.5 }
    }

    fn parts(&self, of_from: f64, of_to: f64) -> Vec<(f64, Ensemble<'a>)> {
        self.from.map(|from| (of_from, from)).into_iter().chain([(of_to, self.to)]).collect()
    }
}

/// The change in each row, for each member.
pub(super) struct Changes {
    pub linear: Array2<f64>,
    /// With no rows if the reading has none.
    pub layered: Array2<f64>,
}

impl Changes {
    /// Where the two kinds of row are the two terms of the same sums.
    pub fn total(self) -> Array2<f64> {
        if self.layered.nrows() == 0 { self.linear } else { self.linear + self.layered }
    }
}

#[derive(Default)]
struct Scratch {
    x: Vec<Lanes>,
    contrasts: Vec<Lanes>,
}

impl Reading {
    /// The linear rows' values in the samples' members.
    pub fn values(&self, samples: &[Sample<f32>], phase: &Phase) -> Result<Array2<f64>> {
        let members: Vec<_> = samples.iter().map(|sample| &sample.anomalies).collect();
        let changes = self.changes(Move::from_mean(samples, &members), phase)?.linear;
        let mut x = vec![Lanes::default(); self.linear.features()];
        Blend { samples, parts: &[], absolute: true }.write(0..1, &mut x);
        let mut of_mean = Array2::zeros((self.linear.rows(), 1));
        read(&self.linear, &mut x, of_mean.view_mut());
        Ok(changes + of_mean)
    }

    pub fn changes(&self, step: Move, phase: &Phase) -> Result<Changes> {
        let n = step.to.first().map_or(0, |members| members.ncols());
        let mut linear = Array2::zeros((self.linear.rows(), n));
        let layered_rows = self.layered.as_ref().map_or(0, |(operator, _)| operator.rows());
        let mut layered = Array2::zeros((layered_rows, n));
        let (change, place) = (step.parts(-1.0, 1.0), step.parts(1.0 - step.along, step.along));
        let change = Blend { samples: step.samples, parts: &change, absolute: false };
        let place = Blend { parts: &place, absolute: true, ..change };
        let blocks = linear.axis_chunks_iter_mut(Axis(1), WIDTH);
        let blocks = blocks.zip(layered.axis_chunks_iter_mut(Axis(1), WIDTH)).enumerate();
        // The bridge makes scratch space once a thread, not once a task.
        blocks.par_bridge().try_for_each_init(Scratch::default, |scratch, (at, outputs)| {
            let (Scratch { x, contrasts }, (linear, layered)) = (scratch, outputs);
            let members = at * WIDTH..at * WIDTH + linear.ncols();
            memory::resize(x, self.linear.features());
            change.write(members.clone(), x);
            read(&self.linear, x, linear);
            if let Some((operator, columns)) = &self.layered {
                memory::resize(contrasts, operator.sites());
                place.write(members, contrasts);
                columns.contrast(contrasts);
                layering::multiply(x, contrasts);
                memory::resize(x, operator.features());
                read(operator, x, layered);
            }
            phase.advance(0)
        })?;
        Ok(Changes { linear, layered })
    }
}

fn read(operator: &Operator, x: &mut [Lanes], mut out: ArrayViewMut2<f64>) {
    let mut rows = vec![Lanes::default(); operator.rows()];
    operator.times(x, &mut rows);
    for (mut to, from) in out.rows_mut().into_iter().zip(rows) {
        to.iter_mut().zip(from.0).for_each(|(to, from)| *to = from);
    }
}
