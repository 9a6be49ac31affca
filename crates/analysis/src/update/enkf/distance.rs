//! Distance localisation: the stochastic update's gain is tapered, and the square-root update
//! solves at each cell with tapered precisions, which is the LETKF.

use std::sync::Arc;

use assimilo_model::{Group, MAX_AXES, Points, Result};
use assimilo_numeric::dense;
use assimilo_numeric::special::gaspari_cohn;
use ndarray::{Array2, ArrayView2, ArrayViewMut2, Axis, s};

use super::Scheme;
use super::transform::System;
use crate::shared::data::Data;
use crate::shared::monitor::check_cancelled;
use crate::shared::step::{RowUpdate, Step};

/// Consecutive cells that share one list of nearby observations.
const BLOCK: usize = 32;

type Place = [f64; MAX_AXES];

pub(super) struct Distance<'a> {
    system: Arc<System>,
    /// G^T of the stochastic update.
    gain_weights: Option<Arc<Array2<f64>>>,
    /// Each observation's coordinates, NaN where it has none.
    places: Arc<[Place]>,
    half_widths: Place,
    group: &'a Group,
    step: &'a Step<'a>,
}

pub(super) fn unplaced_warning(data: &Data) -> Option<String> {
    let mut unplaced = (0..data.len()).filter(|&row| data.location(row).is_none());
    let (first, count) = (data.label(unplaced.next()?), 1 + unplaced.count());
    Some(format!("{count} observations, such as {first}, have no location and were not localised"))
}

/// Of observations that lie too far outside every updated field's bounding box, as when they are in
/// map coordinates and the grid starts at 0.
pub(super) fn unreached_warning(step: &Step, half_widths: Place) -> Option<String> {
    let corners = |group: &Group| {
        let mut corners = [[f64::MAX; MAX_AXES], [f64::MIN; MAX_AXES]];
        for cells in group.active_cells().chunks(1 << 12) {
            let points = Points::of(group, cells)?;
            for ((_, axis), &x) in points.positions.indexed_iter() {
                // Nothing lies outside an axis that wraps around.
                let reach = if points.periods[axis].is_some() { f64::INFINITY } else { 0.0 };
                corners[0][axis] = corners[0][axis].min(x - reach);
                corners[1][axis] = corners[1][axis].max(x + reach);
            }
        }
        Some(corners)
    };
    let fields = step.fields.iter().filter(|field| field.updated);
    let boxes: Vec<_> = fields.filter_map(|field| corners(field.group)).collect();
    let is_outside = |row: &usize| {
        let Some(place) = step.data.location(*row) else { return false };
        boxes.iter().all(|[low, high]| {
            let axes = place.iter().enumerate().filter(|(axis, _)| low[*axis] <= high[*axis]);
            let gaps = axes
                .map(|(axis, x)| (low[axis] - x).max(x - high[axis]).max(0.0) / half_widths[axis]);
            gaps.map(|gap| gap * gap).sum::<f64>() >= 4.0
        })
    };
    let mut outside = (0..step.data.len()).filter(is_outside);
    let (first, count) = (step.data.label(outside.next()?), 1 + outside.count());
    Some(format!(
        "{count} observations, such as {first}, reach no cell, since they lie more than twice \
         half_width outside every field; give the grid an origin and a rotation, or the locations in \
         its coordinates"
    ))
}

impl<'a> Distance<'a> {
    pub fn for_fields(
        system: &Arc<System>,
        half_widths: Place,
        step: &'a Step<'a>,
    ) -> Result<Vec<Arc<dyn RowUpdate + 'a>>> {
        let place = |row| {
            let given = step.data.location(row);
            std::array::from_fn(|axis| {
                given.and_then(|at| at.get(axis).copied()).unwrap_or(f64::NAN)
            })
        };
        let places: Arc<[Place]> = (0..step.data.len()).map(place).collect();
        let stochastic = system.scheme == Scheme::Stochastic;
        let gain_weights = stochastic.then(|| system.gain_weights()).transpose()?.map(Arc::new);
        let of_group = |group: &'a Group| -> Result<Arc<dyn RowUpdate + 'a>> {
            if Points::of(group, &[]).is_none() {
                return Ok(Arc::new(system.transform()?));
            }
            let (system, gain_weights, places) =
                (system.clone(), gain_weights.clone(), places.clone());
            Ok(Arc::new(Self { system, gain_weights, places, half_widths, group, step }))
        };
        step.fields.iter().map(|field| of_group(field.group)).collect()
    }

    /// The distance, in half-widths, from an observation to a box with this centre and extent.
    #[inline]
    fn distance(&self, points: &Points, row: usize, centre: &Place, extent: &Place) -> f64 {
        let gap = |axis: usize| {
            let step = points.wrap(axis, self.places[row][axis] - centre[axis]);
            // `max` also turns the NaN of an axis that does not count into 0.
            (step.abs() - extent[axis]).max(0.0) / self.half_widths[axis]
        };
        (0..points.periods.len()).map(|axis| gap(axis).powi(2)).sum::<f64>().sqrt()
    }

    /// Those of `rows` that reach any of these positions' bounding box.
    fn near(
        &self,
        points: &Points,
        positions: ArrayView2<f64>,
        rows: impl Iterator<Item = usize>,
    ) -> Vec<usize> {
        let (mut centre, mut extent) = (Place::default(), Place::default());
        for (axis, along) in positions.columns().into_iter().enumerate() {
            let low = along.fold(f64::MAX, |low, &x| low.min(x));
            let high = along.fold(f64::MIN, |high, &x| high.max(x));
            (centre[axis], extent[axis]) = (0.5 * (low + high), 0.5 * (high - low));
        }
        rows.filter(|&row| self.distance(points, row, &centre, &extent) < 2.0).collect()
    }

    fn tapers(&self, points: &Points, positions: ArrayView2<f64>, rows: &[usize]) -> Array2<f64> {
        let mut tapers = Array2::zeros((positions.nrows(), rows.len()));
        for (mut tapers, position) in tapers.rows_mut().into_iter().zip(positions.rows()) {
            let at = std::array::from_fn(|axis| position.get(axis).copied().unwrap_or(0.0));
            for (taper, &row) in tapers.iter_mut().zip(rows) {
                *taper = gaspari_cohn(self.distance(points, row, &at, &Place::default()));
            }
        }
        tapers
    }

    fn update_block(
        &self,
        mut members: ArrayViewMut2<f64>,
        rows: &[usize],
        tapers: Array2<f64>,
    ) -> Result<()> {
        if let Some(weights) = &self.gain_weights {
            let anomalies = dense::centred(members.view());
            let gain = dense::product(anomalies.view(), weights.select(Axis(0), rows).t()) * tapers;
            let innovations = self.system.innovations.select(Axis(0), rows);
            dense::multiply_add(members, 1.0, gain.view(), innovations.view());
            return check_cancelled(self.step.monitor);
        }
        for (site, tapers) in tapers.rows().into_iter().enumerate() {
            let reached = rows.iter().zip(tapers).filter(|(_, taper)| **taper > 0.0);
            let (rows, weights): (Vec<usize>, Vec<f64>) = reached.unzip();
            if !rows.is_empty() {
                let transform = self.system.local(&rows, &weights)?.transform()?;
                transform.apply(&[], members.slice_mut(s![site..=site, ..]))?;
            }
            check_cancelled(self.step.monitor)?;
        }
        Ok(())
    }
}

impl RowUpdate for Distance<'_> {
    fn apply(&self, cells: &[u32], mut members: ArrayViewMut2<f64>) -> Result<()> {
        let points = Points::of(self.group, cells).expect("the group has a geometry");
        let near_tile = self.near(&points, points.positions.view(), 0..self.places.len());
        let blocks = members.axis_chunks_iter_mut(Axis(0), BLOCK);
        for (block, positions) in blocks.zip(points.positions.axis_chunks_iter(Axis(0), BLOCK)) {
            let rows = self.near(&points, positions, near_tile.iter().copied());
            if !rows.is_empty() {
                self.update_block(block, &rows, self.tapers(&points, positions, &rows))?;
            }
        }
        Ok(())
    }
}
