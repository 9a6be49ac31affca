//! The members that an iteration remembers: the first prior, and both ends of the last step.

use assimilo_model::{Domain, Fitted, Result, Vector, fail};
use assimilo_numeric::special::mean_and_std;
use ndarray::{Array2, ArrayView2, ArrayViewMut2, Axis};

use super::histogram::{Histogram, Scale};
use super::history::{Earlier, History};
use crate::shared::field::{Field, Sample};
use crate::shared::monitor::Phase;
use crate::shared::step::{RowUpdate, Step, Update};

/// An entry for each field. The arrays are standardised as the `origin` is, and in the first round
/// `from` and `to` are empty.
pub(super) struct Trail<'a> {
    pub origin: Vec<Sample<'a, f32>>,
    pub from: Vec<Array2<f32>>,
    pub to: Vec<Array2<f32>>,
    pub histograms: Vec<Option<Histogram>>,
}

fn prefix(field: &Field) -> String {
    format!("iteration/groups/{}", field.group.name())
}

impl<'a> Trail<'a> {
    pub fn load(step: &Step<'a>, history: &History, scales: &[Scale]) -> Result<Self> {
        let phase = step.phase("read the prior", step.fields.iter().map(Field::rows).sum());
        let (origin, from, to, histograms) = Default::default();
        let mut trail = Self { origin, from, to, histograms };
        for (field, &scale) in step.fields.iter().zip(scales) {
            let Some(earlier) = &history.earlier else {
                let (histogram, origin) = match Histogram::fit(field, scale, &phase)? {
                    Some((histogram, scores)) => (Some(histogram), scores),
                    None => (None, field.load(&phase)?),
                };
                trail.origin.push(origin);
                trail.histograms.push(histogram);
                continue;
            };
            trail.resume(field, scale, earlier, &phase)?;
        }
        Ok(trail)
    }

    fn resume(
        &mut self,
        field: &Field<'a>,
        scale: Scale,
        earlier: &Earlier,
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
        let array = |part: &str| match fitted.vectors.get(&name(part)) {
            Some(Vector::F32(values)) if values.len() == cells.len() * members => {
                let at = |(site, j): (usize, usize)| values[site * members + columns[j]];
                Ok(Array2::from_shape_fn((cells.len(), columns.len()), at))
            }
            _ => fail!(Damaged, "part {} of the fitted model is missing or cut short", name(part)),
        };
        let (mean, std) =
            (fitted.f64s(&name("mean"))?.to_vec(), fitted.f64s(&name("std"))?.to_vec());
        let domain = Domain { group, cells: cells.to_vec() };
        let mut origin = Sample { domain, mean, std, anomalies: array("origin")? };
        let mut from = array(if fitted.has(&name("from")) { "from" } else { "origin" })?;
        let histogram = Histogram::load(&prefix, scale, &origin.domain, fitted)?;
        let mut to = match histogram {
            // Scores cannot be had back from values that many cells share.
            Some(_) => array("to")?,
            None => read(field, &origin, from.clone(), phase)?,
        };
        if columns.len() < *members {
            restandardise(&mut origin, [&mut from, &mut to]);
        }
        self.origin.push(origin);
        self.from.push(from);
        self.to.push(to);
        self.histograms.push(histogram);
        Ok(())
    }

    /// Keeps the trail, whose `to` is the new members, and has those written.
    pub fn finish(self, step: &Step, scales: &[Scale], update: &mut Update) {
        let (Self { origin, from, to, histograms }, Update { fields, fitted, .. }) = (self, update);
        fields.resize_with(origin.len(), || None);
        let mut from = from.into_iter();
        for (at, ((sample, next), histogram)) in
            origin.into_iter().zip(to).zip(histograms).enumerate()
        {
            let (Sample { domain, mean, std, anomalies }, field) = (sample, &step.fields[at]);
            let prefix = prefix(field);
            let put = |fitted: &mut Fitted, part: &str, vector| {
                fitted.put(format!("{prefix}/{part}"), vector)
            };
            let values = |array: Array2<f32>| Vector::F32(array.into_raw_vec_and_offset().0);
            scales[at].save(field, fitted);
            put(fitted, "cells", Vector::U32(domain.cells.clone()));
            put(fitted, "mean", Vector::F64(mean.clone()));
            put(fitted, "std", Vector::F64(std.clone()));
            put(fitted, "origin", values(anomalies));
            from.next().into_iter().for_each(|from| put(fitted, "from", values(from)));
            if let Some(histogram) = &histogram {
                histogram.save(&prefix, fitted);
                put(fitted, "to", values(next.clone()));
            }
            if histogram.is_some() || fields[at].is_none() {
                let cells = domain.cells;
                fields[at] = Some(Box::new(Members { cells, mean, std, members: next, histogram }));
            }
        }
    }
}

/// The members as the simulator saw them, which may have been clipped or rounded. A cell that is no
/// longer a site keeps what it has in `members`.
fn read(
    field: &Field,
    origin: &Sample<f32>,
    mut members: Array2<f32>,
    phase: &Phase,
) -> Result<Array2<f32>> {
    field.for_each_site(phase, |cell, values| {
        if let Ok(site) = origin.domain.cells.binary_search(&cell) {
            let (mean, scale) = (origin.mean[site], origin.std[site].recip());
            let row = members.row_mut(site).into_slice().expect("rows are contiguous");
            row.iter_mut().zip(values).for_each(|(to, x)| *to = ((x - mean) * scale) as f32);
        }
    })?;
    Ok(members)
}

/// Gives the origin a mean of 0 and a variance of 1 again, after members have gone.
fn restandardise(origin: &mut Sample<f32>, mut others: [&mut Array2<f32>; 2]) {
    for (site, mut row) in origin.anomalies.rows_mut().into_iter().enumerate() {
        let (mean, std) = mean_and_std(&row.mapv(f64::from).to_vec());
        let std = if std > 1e-3 { std } else { 1.0 };
        let standardised = |z: f32| ((f64::from(z) - mean) / std) as f32;
        row.mapv_inplace(standardised);
        others.iter_mut().for_each(|other| other.row_mut(site).mapv_inplace(standardised));
        origin.mean[site] += mean * origin.std[site];
        origin.std[site] *= std;
    }
}

/// New members that are already worked out.
struct Members {
    cells: Vec<u32>,
    mean: Vec<f64>,
    std: Vec<f64>,
    members: Array2<f32>,
    histogram: Option<Histogram>,
}

impl RowUpdate for Members {
    fn apply(&self, cells: &[u32], mut out: ArrayViewMut2<f64>) -> Result<()> {
        let members: ArrayView2<f32> = self.members.view();
        for (cell, mut row) in cells.iter().zip(out.axis_iter_mut(Axis(0))) {
            if let Ok(site) = self.cells.binary_search(cell) {
                let (mean, std) = (self.mean[site], self.std[site]);
                row.zip_mut_with(&members.row(site), |x, &z| *x = mean + std * f64::from(z));
                if let Some(histogram) = &self.histogram {
                    histogram.restore(site, row.as_slice_mut().expect("rows are contiguous"));
                }
            }
        }
        Ok(())
    }
}
