//! The observations that survive screening, stacked and in units of their errors.

use assimilo_model::{Domain, ObservationSet, Relation, Sparse, sparse};
use assimilo_numeric::dense;
use ndarray::{Array1, Array2, ArrayView1, ArrayView2, Axis};

use super::field::Field;
use super::noise::Noise;

/// The m observations of an update. Each row is divided by `scale`, its error's standard deviation
/// after all inflation, so that R has a unit diagonal and no method sees the user's units.
#[derive(Clone)]
pub(crate) struct Data<'a> {
    /// Each row's set, and its row there.
    pub origin: Vec<(&'a ObservationSet, usize)>,
    /// Each row's number among all the sets' rows, used or not.
    pub numbers: Vec<u64>,
    pub scale: Vec<f64>,
    /// How each response is to stand to its value.
    pub relations: Vec<Relation>,
    /// d.
    pub values: Array1<f64>,
    /// Y, m x n.
    pub responses: Array2<f64>,
    /// Draws of the error, m x n.
    pub perturbations: Array2<f64>,
    /// R.
    pub noise: Noise,
    /// Whether each row's H is known. It is not if it reads a group that is transformed.
    pub known: Vec<bool>,
}

/// The `shortfalls` d - y, with 0 where an inequality holds.
pub(crate) fn one_sided(mut shortfalls: Array2<f64>, relations: &[Relation]) -> Array2<f64> {
    for (mut row, relation) in shortfalls.rows_mut().into_iter().zip(relations) {
        match relation {
            Relation::AtMost => row.mapv_inplace(|shortfall| shortfall.min(0.0)),
            Relation::AtLeast => row.mapv_inplace(|shortfall| shortfall.max(0.0)),
            _ => {}
        }
    }
    shortfalls
}

impl Data<'_> {
    pub fn len(&self) -> usize {
        self.origin.len()
    }

    /// D = d + perturbations - Y, and 0 where an inequality holds.
    pub fn innovations(&self) -> Array2<f64> {
        self.innovations_of(self.responses.view())
    }

    /// The same for other responses.
    pub fn innovations_of(&self, responses: ArrayView2<f64>) -> Array2<f64> {
        one_sided(self.shortfalls_of(responses), &self.relations)
    }

    /// d + perturbations - Y, as if every row were an equality.
    pub fn shortfalls_of(&self, responses: ArrayView2<f64>) -> Array2<f64> {
        &self.values.view().insert_axis(Axis(1)) - &responses + &self.perturbations
    }

    /// Each member's mean squared residual.
    pub fn misfits(&self, responses: ArrayView2<f64>) -> Vec<f64> {
        let residuals =
            one_sided(&self.values.view().insert_axis(Axis(1)) - &responses, &self.relations);
        (self.noise.whiten(residuals.view()).pow2().sum_axis(Axis(0)) / self.len() as f64).to_vec()
    }

    /// The data with these shortfalls, and with errors of `factor` times the covariance.
    pub fn inflated(&self, factor: f64, shortfalls: Array2<f64>) -> Self {
        let root = factor.sqrt();
        let (values, responses) = (&self.values / root, &self.responses / root);
        let perturbations = shortfalls / root + &responses - values.view().insert_axis(Axis(1));
        let scale = self.scale.iter().map(|scale| scale * root).collect();
        Self { scale, values, responses, perturbations, ..self.clone() }
    }

    /// Gives the errors, and their draws, `factor` times the covariance.
    pub fn inflate(&mut self, factor: f64) {
        let root = factor.sqrt();
        self.values /= root;
        self.responses /= root;
        self.scale.iter_mut().for_each(|scale| *scale *= root);
    }

    /// Y less its mean, over sqrt(n - 1): its product with its transpose is Y's covariance.
    pub fn anomalies(&self) -> Array2<f64> {
        dense::centred(self.responses.view()) / (self.responses.ncols() as f64 - 1.0).sqrt()
    }

    /// Where a row was measured, if it has any coordinate.
    pub fn location(&self, row: usize) -> Option<ArrayView1<'_, f64>> {
        let (set, row) = self.origin[row];
        Some(set.locations()?.row(row)).filter(|place| place.iter().any(|x| !x.is_nan()))
    }

    /// What messages call a row.
    pub fn label(&self, row: usize) -> String {
        let (set, row) = self.origin[row];
        set.label(row)
    }

    /// The known H from a field's sites, in their own units, to the rows. Rows whose H is not
    /// known are empty.
    pub fn operator(&self, field: &Field, domain: &Domain) -> Sparse {
        let site_of_cell = sparse::places(&domain.cells, field.group.size());
        sparse::from_rows((self.len(), domain.len()), |at, out| {
            let (set, row) = self.origin[at];
            let Some(h) = set.operators().get(field.group.name()).filter(|_| self.known[at]) else {
                return;
            };
            out.extend(sparse::row(h, row).filter_map(|(column, weight)| {
                let site = site_of_cell[field.group.cell_of(h.cols(), column)? as usize];
                (site != u32::MAX && weight != 0.0)
                    .then(|| (site as usize, weight / self.scale[at]))
            }));
        })
    }
}
