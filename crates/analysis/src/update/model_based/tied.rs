//! Where groups are tied, the state is their residuals, which are independent of each other.

use assimilo_model::{Result, Sparse, sparse};
use ndarray::{Array2, ArrayView1};

use super::response::Response;
use crate::shared::field::Sample;
use crate::shared::monitor::Phase;
use crate::shared::step::{FieldUpdates, Increments, Step};
use crate::shared::ties::{Tie, Ties};

pub(super) struct Tied {
    /// Each site in terms of the residuals, followed by the sites in `order`.
    sums: Sparse,
    order: Vec<usize>,
    /// Each field's cells.
    cells: Vec<Vec<u32>>,
    pub listed: Vec<Tie>,
}

impl Tied {
    /// Also returns each field's residuals.
    pub fn find<'a>(
        samples: &[Sample<'a, f32>],
        phase: &Phase,
    ) -> Result<Option<(Self, Vec<Sample<'a, f64>>)>> {
        let Some(ties) = Ties::find(samples, phase)? else { return Ok(None) };
        let (mut residuals, mut own) = (Vec::new(), vec![None; ties.parents.rows()]);
        let mut count = 0;
        for field in 0..samples.len() {
            let Sample { domain, mean, std, anomalies } =
                ties.residuals(samples, field).into_owned();
            for site in ties.sites_of(samples, field, &domain) {
                (own[site], count) = (Some(count), count + 1);
            }
            residuals.push(Sample { domain, mean, std, anomalies: anomalies.mapv(f64::from) });
        }
        let order = ties.order(samples);
        let place = assimilo_numeric::permutation::sorting(&order);
        let sums = sparse::from_rows((order.len(), count + order.len()), |at, out| {
            out.extend(own[order[at]].map(|residual| (residual, 1.0)));
            out.extend(
                sparse::row(&ties.parents, order[at]).map(|(parent, b)| (count + place[parent], b)),
            );
        });
        let cells = samples.iter().map(|sample| sample.domain.cells.clone()).collect();
        Ok(Some((Self { sums, order, cells, listed: ties.listed }, residuals)))
    }

    /// Makes a response that reads the sites read the residuals, with the sites as its first averages.
    pub fn connect(&self, response: &mut Response) {
        let (sites, count) = (self.order.len(), self.sums.cols() - self.order.len());
        let (place, features) =
            (assimilo_numeric::permutation::sorting(&self.order), count + response.rows.cols());
        let moved = |(feature, weight): (usize, f64)| {
            (count + place.get(feature).unwrap_or(&feature), weight)
        };
        let Response { averages, rows, .. } = response;
        *averages = sparse::from_rows((sites + averages.rows(), features), |at, out| {
            match at.checked_sub(sites) {
                None => out.extend(sparse::row(&self.sums, at)),
                Some(at) => out.extend(sparse::row(averages, at).map(moved)),
            }
        });
        *rows = sparse::from_rows((rows.rows(), features), |at, out| {
            out.extend(sparse::row(rows, at).map(moved))
        });
    }

    /// From the changes of the state, which have a row for each member and are in units of `scale`.
    pub fn increments<'a>(
        self,
        step: &Step,
        scale: &[f64],
        changes: &Array2<f64>,
    ) -> FieldUpdates<'a> {
        let mut steps = Array2::zeros((self.order.len(), changes.nrows()));
        for (at, &site) in self.order.iter().enumerate() {
            let mut sum = ndarray::Array1::zeros(changes.nrows());
            for (source, weight) in sparse::row(&self.sums, at) {
                let (weight, from): (f64, ArrayView1<f64>) = match source.checked_sub(scale.len()) {
                    None => (weight * scale[source], changes.column(source)),
                    Some(parent) => (weight, steps.row(self.order[parent])),
                };
                sum.scaled_add(weight, &from);
            }
            steps.row_mut(site).assign(&sum);
        }
        let (steps, mut first): (std::sync::Arc<[_]>, _) = ([steps].into(), 0);
        let of_field = |(cells, field): (Vec<u32>, &crate::shared::field::Field)| {
            first += cells.len();
            let increments = Increments { first: first - cells.len(), cells, steps: steps.clone() };
            field.updated.then(|| Box::new(increments) as _)
        };
        self.cells.into_iter().zip(&step.fields).map(of_field).collect()
    }
}
