//! Whether the series' meters have steady errors or drift, which the stated errors leave out.
//!
//! This is a score test. The data less the mean response, r, should have the covariance S of the
//! responses plus the errors. The columns of Q are a constant and a slope for each series, of unit
//! length. Then u = Q^T S^-1 r has the covariance G = Q^T S^-1 Q, and
//!
//! ```text
//! z = (|u|^2 - trace G) / sqrt(2 |G|^2)
//! ```
//!
//! has the mean 0 and the variance 1 unless there is more along Q. A match leaves z below 0.

use std::collections::BTreeMap;

use assimilo_model::Relation;
use assimilo_numeric::dense;
use ndarray::{Array1, Array2, ArrayView2, Axis};

use crate::keys;
use crate::shared::data::Data;

/// A shorter series is all constant and slope.
const LEAST_TIMES: usize = 3;

/// z, if there are series and their errors are said to be independent. The responses' covariance
/// has these `directions` and `variances`.
pub(super) fn evidence(
    data: &Data,
    mean: &Array1<f64>,
    directions: ArrayView2<f64>,
    variances: &Array1<f64>,
) -> Option<f64> {
    let shapes = shapes(data);
    if shapes.is_empty() || data.noise.correlation().is_some() {
        return None;
    }
    let is_equal = |row: usize| data.relations[row] == Relation::Equal;
    let residual = |row| if is_equal(row) { data.values[row] - mean[row] } else { 0.0 };
    let residuals = Array1::from_shape_fn(data.len(), residual);
    // S^-1 = I - W W^T, and B = Q^T W.
    let w = &directions * &variances.mapv(|variance| (variance / (1.0 + variance)).sqrt());
    let (mut b, mut u) = (Array2::zeros((shapes.len(), w.ncols())), Array1::zeros(shapes.len()));
    for ((shape, mut b), u) in shapes.iter().zip(b.axis_iter_mut(Axis(0))).zip(&mut u) {
        shape.iter().for_each(|&(row, weight)| b.scaled_add(weight, &w.row(row)));
        *u = shape.iter().map(|&(row, weight)| weight * residuals[row]).sum::<f64>();
    }
    let u: Array1<f64> = u - b.dot(&w.t().dot(&residuals));
    let (gram, count) = (dense::product(b.t(), b.view()), shapes.len() as f64);
    let spanned = gram.diag().sum();
    let variance = 2.0 * (count - 2.0 * spanned + gram.pow2().sum());
    Some((u.dot(&u) - (count - spanned)) / variance.sqrt()).filter(|z| z.is_finite())
}

/// The columns of Q, as rows and weights.
fn shapes(data: &Data) -> Vec<Vec<(usize, f64)>> {
    let mut series = BTreeMap::<_, Vec<(usize, f64)>>::new();
    for (at, (set, row)) in data.origin.iter().enumerate() {
        let Some((name, Some(time))) = set.keys().map(|all| keys::split(&all[*row])) else {
            continue;
        };
        let time = keys::position(time).filter(|_| data.relations[at] == Relation::Equal);
        series.entry((set.name(), name)).or_default().extend(time.map(|time| (at, time.1)));
    }
    let mut shapes = Vec::new();
    for points in series.values().filter(|points| points.len() >= LEAST_TIMES) {
        let middle = points.iter().map(|point| point.1).sum::<f64>() / points.len() as f64;
        for power in [0, 1] {
            let weight = |point: &(usize, f64)| (point.1 - middle).powi(power);
            let length = points.iter().map(|point| weight(point).powi(2)).sum::<f64>().sqrt();
            let shape = points.iter().map(|point| (point.0, weight(point) / length));
            shapes.extend(length.is_normal().then(|| shape.collect()));
        }
    }
    shapes
}
