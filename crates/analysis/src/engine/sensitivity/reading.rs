//! Reads how sums of features change between two ensembles.

use assimilo_model::Result;
use assimilo_numeric::dense::Real;
use assimilo_numeric::memory;
use ndarray::{Array2, ArrayViewMut2, Axis};
use rayon::prelude::*;

use crate::engine::sensitivity::layering::Columns;
use crate::engine::sensitivity::moves::{self, Lanes, Move, Part};
use crate::engine::sensitivity::operator::Operator;
use crate::shared::field::Sample;
use crate::shared::monitor::Phase;
use crate::shared::tiled::BLOCK;

/// Rows that are linear in the sites, and rows that are linear in the columns' means of half the
/// squared contrasts.
#[derive(Clone)]
pub(crate) struct Reading {
    pub linear: Operator,
    pub layered: Option<(Operator, Columns)>,
}

/// The change in each row, for each member.
pub(crate) struct Changes<T = f64> {
    pub linear: Array2<T>,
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
    /// The columns' means of the changes, of the places, and of their products.
    means: [Vec<Lanes>; 3],
}

impl Reading {
    /// The linear rows' values in the samples' members.
    pub fn values(&self, samples: &[Sample<f32>], phase: &Phase) -> Result<Array2<f64>> {
        let members = moves::ensemble(samples.iter().map(|sample| &sample.anomalies));
        let changes = self.changes(Move::from_mean(samples, &members), phase)?.linear;
        let mut x = vec![Lanes::default(); self.linear.features()];
        x.iter_mut().zip(samples.iter().flat_map(|s| &s.mean)).for_each(|(x, &mean)| x.0[0] = mean);
        let mut of_mean = Array2::<f64>::zeros((self.linear.rows(), 1));
        read(&self.linear, &mut x, of_mean.view_mut());
        Ok(changes + of_mean)
    }

    pub fn changes(&self, step: Move, phase: &Phase) -> Result<Changes> {
        self.changes_in(step, phase)
    }

    /// The same, with the linear rows in any precision.
    pub fn changes_in<T: Real>(&self, step: Move, phase: &Phase) -> Result<Changes<T>> {
        let mut linear = Array2::default((self.linear.rows(), step.members()));
        let layered_rows = self.layered.as_ref().map_or(0, |(operator, _)| operator.rows());
        let mut layered = Array2::zeros((layered_rows, step.members()));
        let blocks = linear.axis_chunks_iter_mut(Axis(1), BLOCK);
        let blocks = blocks.zip(layered.axis_chunks_iter_mut(Axis(1), BLOCK)).enumerate();
        // The bridge makes scratch space once a thread, not once a task.
        blocks.par_bridge().try_for_each_init(Scratch::default, |scratch, (block, outputs)| {
            self.read_block(step, block, scratch, outputs)?;
            phase.advance(0)
        })?;
        Ok(Changes { linear, layered })
    }

    fn read_block<T: Real>(
        &self,
        step: Move,
        block: usize,
        Scratch { x, means }: &mut Scratch,
        (linear, layered): (ArrayViewMut2<T>, ArrayViewMut2<f64>),
    ) -> Result<()> {
        let has_linear = self.linear.rows() > 0;
        memory::resize(x, if has_linear { self.linear.features() } else { 0 });
        for means in &mut *means {
            means.clear();
            memory::resize(means, self.layered.as_ref().map_or(0, |own| own.0.features()));
        }
        let [of_changes, of_places, of_products] = means;
        step.read(block, &mut |Part { first, changes, places }| {
            if has_linear {
                x[first..][..changes.len()].copy_from_slice(changes);
            }
            if let Some((_, columns)) = &self.layered {
                columns.average(first, changes, of_changes);
                columns.average(first, places, of_places);
                columns.average_products(first, (changes, places), of_products);
            }
        })?;
        if has_linear {
            read(&self.linear, x, linear);
        }
        if let Some((operator, _)) = &self.layered {
            // The mean of change times contrast is the covariance of change and place.
            for ((both, change), place) in of_products.iter_mut().zip(of_changes).zip(of_places) {
                both.add_product(&change.scaled(-1.0), place);
            }
            read(operator, of_products, layered);
        }
        Ok(())
    }
}

fn read<T: Real>(operator: &Operator, x: &mut [Lanes], mut out: ArrayViewMut2<T>) {
    let mut rows = vec![Lanes::default(); operator.rows()];
    operator.times(x, &mut rows);
    for (mut to, from) in out.rows_mut().into_iter().zip(rows) {
        to.iter_mut().zip(from.0).for_each(|(to, from)| *to = T::of(from));
    }
}
