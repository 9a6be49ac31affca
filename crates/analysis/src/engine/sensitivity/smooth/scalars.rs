//! Which of very many parameters with no place go with the responses beyond chance.
//!
//! A parameter that the responses do not read has about k / n of its variance in the span of their k
//! leading shapes among n members. The test is that of Bartlett (1938), "Further aspects of the theory
//! of multiple regression".

use assimilo_numeric::dense;
use ndarray::{Array2, ArrayView2, Axis, s};
use rayon::prelude::*;

const TILE: usize = 1024;

/// So many responses, evenly spread, stand for all.
const MOST_ROWS: usize = 2048;

/// The responses' leading shapes among the members, as orthonormal columns.
pub(super) fn shapes(centred: ArrayView2<f64>) -> Array2<f64> {
    let (some, n) =
        (centred.slice(s![..;centred.nrows().div_ceil(MOST_ROWS), ..]), centred.ncols());
    let lengths = (some.pow2().sum_axis(Axis(1)) + f64::MIN_POSITIVE).sqrt().insert_axis(Axis(1));
    let Some(svd) = dense::thin_svd((&some / &lengths).view()) else {
        return Array2::zeros((n, 0));
    };
    let count =
        svd.values.iter().take(n / 3).take_while(|&&value| value > 1e-6 * svd.values[0]).count();
    svd.v.slice(s![.., ..count]).to_owned()
}

/// The rows of the `anomalies` that pass, where one of `among` would by chance; at `most` so many.
pub(super) fn beyond_chance(
    anomalies: &Array2<f32>,
    shapes: &Array2<f64>,
    among: usize,
    most: usize,
) -> Vec<usize> {
    let (n, k, odds) = (shapes.nrows() as f64, shapes.ncols() as f64, (among as f64).ln());
    let chi_squared = k + 2.0 * (k * odds).sqrt() + odds;
    let least = 1.0 - (-chi_squared / (n - 0.5 * k - 1.5)).exp();
    let shares = anomalies.axis_chunks_iter(Axis(0), TILE).into_par_iter().map(|tile| {
        dense::product(tile.mapv(f64::from).view(), shapes.view()).pow2().sum_axis(Axis(1))
            / (n - 1.0)
    });
    let shares = shares.collect::<Vec<_>>().into_iter().flatten().enumerate();
    let mut passed = Vec::from_iter(shares.filter(|own| own.1 > least));
    passed.sort_by(|a, b| b.1.total_cmp(&a.1));
    let mut rows = Vec::from_iter(passed.into_iter().take(most).map(|own| own.0));
    rows.sort_unstable();
    rows
}
