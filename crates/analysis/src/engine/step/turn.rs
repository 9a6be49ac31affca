//! What one method's groups add to the responses, for the methods whose turn comes after.

use std::sync::Arc;

use assimilo_model::Result;
use ndarray::{Array2, Axis};
use rayon::prelude::*;

use crate::engine::sensitivity::Sensitivity;
use crate::engine::sensitivity::choose;
use crate::engine::sensitivity::jacobian::{Jacobian, Lesson};
use crate::engine::sensitivity::learn::OperatorOptions;
use crate::engine::sensitivity::moves::{Move, ensemble};
use crate::shared::field::{Field, Sample};
use crate::shared::monitor::Phase;
use crate::shared::step::{FieldUpdates, Increments, RowUpdate, Step};

const TILE: usize = 256;

/// All of a step's fields, and H between them and its responses.
pub(crate) struct Turn<'a> {
    samples: Vec<Sample<'a, f32>>,
    jacobian: Jacobian,
    phase: Phase<'a>,
}

impl<'a> Turn<'a> {
    pub fn new(step: &'a Step<'a>) -> Result<Self> {
        let phase = step.phase("read the prior", step.fields.iter().map(Field::rows).sum());
        let mut samples: Vec<Sample<f32>> =
            step.fields.iter().map(|field| field.load(&phase)).collect::<Result<_>>()?;
        let (options, responses) = (&OperatorOptions::default(), &step.data.responses);
        let pyramids = Sensitivity::pyramids(step, &samples, options, &phase)?;
        let lesson = Lesson {
            step,
            options,
            responses,
            secant: None,
            smoothly: true,
            warping: false,
            layering: false,
        };
        let jacobian = choose::learn(&lesson, &mut samples, &pyramids)?;
        Ok(Self { samples, jacobian, phase })
    }

    /// H times the anomalies of the `chosen` fields alone.
    pub fn part(&self, chosen: impl Fn(usize) -> bool) -> Result<Array2<f64>> {
        let none: Vec<_> =
            self.samples.iter().map(|sample| Array2::zeros(sample.anomalies.dim())).collect();
        let own = |at: usize| if chosen(at) { &self.samples[at].anomalies } else { &none[at] };
        let own = ensemble((0..none.len()).map(own));
        self.jacobian.changes(Move::from_mean(&self.samples, &own), &self.phase)
    }

    /// Works a method's `updates` out, so that they outlive its step, and also returns H times them.
    /// The `fields` are those of that step, each with its number here.
    pub fn work_out(
        &self,
        fields: &[(usize, &Field)],
        updates: &FieldUpdates,
    ) -> Result<(FieldUpdates<'static>, Array2<f64>)> {
        let mut worked_out: FieldUpdates = self.samples.iter().map(|_| None).collect();
        let mut moves: Vec<_> =
            self.samples.iter().map(|sample| Array2::zeros(sample.anomalies.dim())).collect();
        for (&(at, field), update) in fields.iter().zip(updates) {
            let (Some(update), sample) =
                (update.as_ref().filter(|_| field.updated), &self.samples[at])
            else {
                continue;
            };
            let mut members = Vec::with_capacity(sample.anomalies.len());
            field.for_each_site(&self.phase, |_, values| members.extend_from_slice(values))?;
            let mut steps =
                Array2::from_shape_vec(sample.anomalies.dim(), members).expect("the same sites");
            let tiles = steps.axis_chunks_iter_mut(Axis(0), TILE).into_par_iter();
            tiles.zip(sample.domain.cells.par_chunks(TILE)).try_for_each(
                |(mut members, cells)| {
                    let before = members.to_owned();
                    update.apply(cells, members.view_mut()).map(|()| members -= &before)
                },
            )?;
            moves[at] = Array2::from_shape_fn(steps.dim(), |(site, j)| {
                (steps[[site, j]] / sample.std[site]) as f32
            });
            let increments = Increments {
                cells: sample.domain.cells.clone(),
                first: 0,
                steps: Arc::from([steps]),
            };
            worked_out[at] = Some(Box::new(increments) as Box<dyn RowUpdate>);
        }
        let change = self
            .jacobian
            .changes(Move::from_mean(&self.samples, &ensemble(&moves)), &self.phase)?;
        Ok((worked_out, change))
    }
}
