//! The members that an iteration remembers: the first prior, and both ends of the last step.

use std::ops::Range;

use assimilo_model::{Domain, Fitted, Result, Shelf, Vector, fail};
use assimilo_numeric::dense::Real;
use assimilo_numeric::special::mean_and_std;
use ndarray::{Array2, ArrayViewMut2, Axis};
use rayon::prelude::*;

use super::habits;
use super::histogram::{Histogram, Scale};
use super::history::{Earlier, History};
use crate::shared::field::{Field, Sample};
use crate::shared::monitor::Phase;
use crate::shared::step::{RowUpdate, Step, Update};
use crate::shared::tiled::{TILE, Tiled};

/// An entry for each field. The ensembles are standardised as the `samples` of the first prior are,
/// and in the first round `from` and `to` are empty.
#[derive(Default)]
pub(super) struct Trail<'a> {
    pub samples: Vec<Sample<'a, f32>>,
    pub from: Vec<Tiled>,
    pub to: Vec<Tiled>,
    pub histograms: Vec<Option<Histogram>>,
}

fn prefix(field: &Field) -> String {
    format!("iteration/groups/{}", field.group.name())
}

impl<'a> Trail<'a> {
    pub fn load(
        step: &Step<'a>,
        history: &History,
        scales: &[Scale],
        shelf: Option<&dyn Shelf>,
    ) -> Result<Self> {
        let phase = step.phase("read the prior", step.fields.iter().map(Field::rows).sum());
        let mut trail = Self::default();
        for (field, &scale) in step.fields.iter().zip(scales) {
            let Some(earlier) = &history.earlier else {
                let (histogram, origin) = match Histogram::fit(field, scale, shelf, &phase)? {
                    Some((histogram, scores)) => (Some(histogram), scores),
                    None => (None, field.load(&phase)?),
                };
                trail.samples.push(origin);
                trail.histograms.push(histogram);
                continue;
            };
            trail.resume(field, scale, earlier, shelf, &phase)?;
        }
        Ok(trail)
    }

    fn resume(
        &mut self,
        field: &Field<'a>,
        scale: Scale,
        earlier: &Earlier,
        shelf: Option<&dyn Shelf>,
        phase: &Phase,
    ) -> Result<()> {
        let (Earlier { fitted, columns, members }, prefix) = (earlier, prefix(field));
        let name = |part: &str| format!("{prefix}/{part}");
        let cells = fitted.u32s(&name("cells"))?;
        let group = field.group;
        let is_active = |&cell: &u32| {
            (cell as usize) < group.size() && group.cell_of(group.size(), cell as usize).is_some()
        };
        if !cells.iter().all(is_active) {
            fail!(
                MdaConflict,
                "the active cells of group {} changed between iterations",
                group.name()
            );
        }
        let kept = |part: &str| match fitted.vectors.get(&name(part)) {
            Some(values) if values.floats::<f32>() == Some(cells.len() * members) => {
                Ok(Kept { values, columns, members: *members })
            }
            _ => fail!(Damaged, "part {} of the fitted model is missing or cut short", name(part)),
        };
        let (mean, std) =
            (fitted.f64s(&name("mean"))?.to_vec(), fitted.f64s(&name("std"))?.to_vec());
        let domain = Domain { group, cells: cells.to_vec() };
        let mut origin =
            Sample { domain, mean, std, anomalies: kept("origin")?.load(cells.len())? };
        let shifts = if columns.len() < *members { restandardise(&mut origin) } else { Vec::new() };
        let shape = origin.anomalies.dim();
        let read = |kept: Kept, sites: Range<usize>, mut out: ArrayViewMut2<f32>| {
            kept.read(sites.start, out.view_mut())?;
            let rows = out.rows_mut().into_iter().zip(shifts.iter().skip(sites.start));
            rows.for_each(|(mut row, shift)| row.mapv_inplace(|z| shift.apply(z)));
            Ok(())
        };
        let from = kept(if fitted.has(&name("from")) { "from" } else { "origin" })?;
        let from = Tiled::new(shelf, shape, &|sites, out| read(from, sites, out))?;
        let histogram = Histogram::load(&prefix, scale, &origin.domain, fitted)?;
        // Scores cannot be had back from values that many cells share.
        let scores = histogram.as_ref().map(|_| kept("to")).transpose()?;
        let to = Tiled::new(shelf, shape, &|sites, mut out| match scores {
            Some(scores) => read(scores, sites, out),
            None => {
                out.assign(&from.rows(sites.clone())?);
                read_simulated(field, &origin, sites, out, phase)
            }
        })?;
        self.samples.push(origin);
        self.from.push(from);
        self.to.push(to);
        self.histograms.push(histogram);
        Ok(())
    }

    /// Keeps the trail, whose `to` is the new members, and has those written.
    pub fn finish(
        self,
        origins: Vec<Tiled>,
        step: &Step,
        scales: &[Scale],
        Update { fields, fitted, .. }: &mut Update,
    ) -> Result<()> {
        let Self { samples, from, to, histograms } = self;
        fields.resize_with(samples.len(), || None);
        let mut from = from.into_iter();
        let all = samples.into_iter().zip(origins).zip(to).zip(histograms);
        for (at, (((sample, origin), next), histogram)) in all.enumerate() {
            let (Sample { domain, mean, std, .. }, field) = (sample, &step.fields[at]);
            let prefix = prefix(field);
            let put = |fitted: &mut Fitted, part: &str, vector| {
                fitted.put(format!("{prefix}/{part}"), vector)
            };
            scales[at].save(field, fitted);
            habits::save(field, fitted);
            put(fitted, "cells", Vector::U32(domain.cells.clone()));
            put(fitted, "mean", Vector::F64(mean.clone()));
            put(fitted, "std", Vector::F64(std.clone()));
            put(fitted, "origin", origin.into_vector()?);
            if let Some(from) = from.next() {
                put(fitted, "from", from.into_vector()?);
            }
            if let Some(histogram) = &histogram {
                histogram.save(&prefix, fitted);
                put(fitted, "to", next.clone().into_vector()?);
            }
            if histogram.is_some() || fields[at].is_none() {
                let cells = domain.cells;
                fields[at] = Some(Box::new(Members { cells, mean, std, members: next, histogram }));
            }
        }
        Ok(())
    }
}

/// An ensemble that the last round left, and the `columns` of its `members` that are still there.
#[derive(Clone, Copy)]
struct Kept<'a> {
    values: &'a Vector,
    columns: &'a [usize],
    members: usize,
}

impl Kept<'_> {
    fn read(self, first_site: usize, mut out: ArrayViewMut2<f32>) -> Result<()> {
        let mut all = vec![0_f32; out.nrows() * self.members];
        self.values.read(first_site * self.members, &mut all)?;
        for (mut to, from) in out.rows_mut().into_iter().zip(all.chunks_exact(self.members)) {
            to.iter_mut().zip(self.columns).for_each(|(to, &column)| *to = from[column]);
        }
        Ok(())
    }

    fn load(self, sites: usize) -> Result<Array2<f32>> {
        let (shape, zeros) = ((sites, self.columns.len()), f32::zeros(sites * self.columns.len()));
        let mut array = Array2::from_shape_vec(shape, zeros).expect("whole rows");
        let tiles = array.axis_chunks_iter_mut(Axis(0), TILE).into_par_iter().enumerate();
        tiles.try_for_each(|(at, tile)| self.read(at * TILE, tile))?;
        Ok(array)
    }
}

/// The members as the simulator saw them, which may have been clipped or rounded. A cell that is no
/// longer a site keeps what it has in `out`.
fn read_simulated(
    field: &Field,
    origin: &Sample<f32>,
    sites: Range<usize>,
    mut out: ArrayViewMut2<f32>,
    phase: &Phase,
) -> Result<()> {
    field.for_sites_among(&origin.domain.cells[sites.clone()], phase, &mut |at, values| {
        let (mean, scale) = (origin.mean[sites.start + at], origin.std[sites.start + at].recip());
        let row = out.row_mut(at).into_slice().expect("rows are contiguous");
        row.iter_mut().zip(values).for_each(|(to, x)| *to = ((x - mean) * scale) as f32);
    })
}

/// What standardises a site's anomalies anew.
#[derive(Clone, Copy)]
struct Shift {
    mean: f64,
    std: f64,
}

impl Shift {
    fn apply(self, anomaly: f32) -> f32 {
        ((f64::from(anomaly) - self.mean) / self.std) as f32
    }
}

/// Gives the origin a mean of 0 and a variance of 1 again, after members have gone.
fn restandardise(Sample { mean, std, anomalies, .. }: &mut Sample<f32>) -> Vec<Shift> {
    let sites = anomalies.rows_mut().into_iter().zip(mean).zip(std);
    let shifts = sites.map(|((mut row, site_mean), site_std)| {
        let (mean, std) = mean_and_std(&row.mapv(f64::from).to_vec());
        let shift = Shift { mean, std: if std > 1e-3 { std } else { 1.0 } };
        row.mapv_inplace(|z| shift.apply(z));
        *site_mean += shift.mean * *site_std;
        *site_std *= shift.std;
        shift
    });
    shifts.collect()
}

/// New members that are already worked out.
struct Members {
    cells: Vec<u32>,
    mean: Vec<f64>,
    std: Vec<f64>,
    members: Tiled,
    histogram: Option<Histogram>,
}

impl RowUpdate for Members {
    fn apply(&self, cells: &[u32], mut out: ArrayViewMut2<f64>) -> Result<()> {
        let Some((first, last)) = cells.first().zip(cells.last()) else { return Ok(()) };
        let sites = self.cells.partition_point(|cell| cell < first)
            ..self.cells.partition_point(|cell| cell <= last);
        let mut members = self.members.rows(sites.clone())?.mapv(f64::from);
        for (site, mut row) in sites.clone().zip(members.rows_mut()) {
            row.mapv_inplace(|z| self.mean[site] + self.std[site] * z);
        }
        if let Some(histogram) = &self.histogram {
            histogram.restore(sites.start, members.view_mut())?;
        }
        for (cell, mut row) in cells.iter().zip(out.rows_mut()) {
            if let Ok(at) = self.cells[sites.clone()].binary_search(cell) {
                row.assign(&members.row(at));
            }
        }
        Ok(())
    }
}
