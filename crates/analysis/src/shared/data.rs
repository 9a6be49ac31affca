//! The observations that survive screening, stacked and in units of their errors.

use assimilo_model::{Domain, ObservationSet, Sparse, sparse};
use assimilo_numeric::dense;
use ndarray::{Array1, Array2, ArrayView1, Axis};

use super::field::Field;
use super::noise::Noise;

/// The m observations of an update. Each row is divided by `scale`, its error's standard deviation
/// after all inflation, so that R has a unit diagonal and no method sees the user's units.
pub(crate) struct Data<'a> {
    /// Each row's set, and its row there.
    pub origin: Vec<(&'a ObservationSet, usize)>,
    pub scale: Vec<f64>,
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

impl Data<'_> {
    pub fn len(&self) -> usize {
        self.origin.len()
    }

    /// D = d + perturbations - Y.
    pub fn innovations(&self) -> Array2<f64> {
        &self.values.view().insert_axis(Axis(1)) - &self.responses + &self.perturbations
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
