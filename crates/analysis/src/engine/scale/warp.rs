//! A scale on which a response is more nearly linear in the parameters.
//!
//! Rates and pressure drops are products of the rock's properties, so their logarithms are sums.
//! The family is the shifted logarithm of Box and Cox (1964), "An analysis of transformations".

use assimilo_model::{Fitted, Result};
use ndarray::{Array2, ArrayView1, ArrayView2, Axis};

use crate::shared::data::Data;
use crate::shared::kept_rows;

/// The strengths that are tried, either way: the responses' mean distance from their edge, over
/// that of the logarithm's pole.
const STRENGTHS: [f64; 5] = [0.5, 1.0, 2.0, 4.0, 8.0];

/// The pole stays this many errors from the datum, so that across its error the scale is straight.
const CLEARANCE: f64 = 10.0;

/// The log-odds against any warp, which keeps chance from bending a linear response.
const DOUBT: f64 = 4.0;

/// So many rows, evenly spread, choose for a whole series.
const JUDGES: usize = 12;

/// A logarithm from `edge` on, and a straight line before it. In units of the error.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Warp {
    pub edge: f64,
    /// 1 over the distance from the pole to the edge; negative for a pole above, and 0 for none.
    pub curvature: f64,
}

impl Warp {
    fn new(strength: f64, responses: ArrayView1<f64>, datum: f64) -> Self {
        let edge = responses.fold(datum, |a, &b| if strength > 0.0 { a.min(b) } else { a.max(b) });
        let span = (responses.sum() / responses.len() as f64 - edge).abs() + 1.0;
        let clearance = (CLEARANCE - (datum - edge).abs()).max(0.0);
        Self { edge, curvature: strength / (span + strength.abs() * clearance) }
    }

    /// Whether it is visibly curved over a thousand errors.
    pub fn bends(self) -> bool {
        self.curvature.abs() > 1e-4
    }

    /// The warp has the datum's own value and a slope of 1 there, so that its error stays as it is.
    pub fn apply(self, response: f64, datum: f64) -> f64 {
        if self.curvature.abs() < 1e-100 {
            return response;
        }
        let beyond = |y: f64| (y - self.edge) * self.curvature;
        let bent = |y: f64| if beyond(y) > 0.0 { beyond(y).ln_1p() } else { beyond(y) };
        datum + (bent(response) - bent(datum)) * (1.0 + beyond(datum).max(0.0)) / self.curvature
    }
}

/// Responses to all the data, each on its own scale.
pub(crate) fn warped(warps: &[Warp], data: &Data, responses: ArrayView2<f64>) -> Array2<f64> {
    let mut warped = responses.to_owned();
    for ((mut row, warp), &datum) in warped.rows_mut().into_iter().zip(warps).zip(&data.values) {
        row.mapv_inplace(|response| warp.apply(response, datum));
    }
    warped
}

/// An edge and the distance to a pole are both lengths, and so change units as the rows do.
pub(crate) fn save(name: &str, warps: &[Warp], data: &Data, fitted: &mut Fitted) {
    let length =
        |(row, part): (usize, usize)| [warps[row].edge, warps[row].curvature.recip()][part];
    kept_rows::save(name, &Array2::from_shape_fn((warps.len(), 2), length), data, fitted);
}

/// A row that was not kept has no warp.
pub(crate) fn load(name: &str, data: &Data, fitted: &Fitted) -> Result<Vec<Warp>> {
    let warp = |row: ArrayView1<f64>| match row[0].is_nan() {
        true => Warp::default(),
        false => Warp { edge: row[0], curvature: row[1].recip() },
    };
    Ok(kept_rows::load(name, data, fitted)?.rows().into_iter().map(warp).collect())
}

/// The warps under which a series' responses are best predicted, given a map from responses to
/// their residuals out of sample. Strengths are averaged by likelihood, so that nothing jumps.
pub(crate) fn choose(
    responses: ArrayView2<f64>,
    data: ArrayView1<f64>,
    residuals: impl Fn(ArrayView2<f64>) -> Array2<f64>,
) -> Vec<Warp> {
    let judges: Vec<usize> = (0..data.len()).rev().step_by(data.len().div_ceil(JUDGES)).collect();
    let plain = responses.select(Axis(0), &judges);
    let say = plain.var_axis(Axis(1), 0.0).mapv(|variance| variance / (variance + 1.0));
    let likelihood = |strength: f64| {
        let mut tried = plain.clone();
        for (mut row, &judge) in tried.rows_mut().into_iter().zip(&judges) {
            let warp = Warp::new(strength, row.view(), data[judge]);
            row.mapv_inplace(|response| warp.apply(response, data[judge]));
            row -= row.sum() / row.len() as f64;
        }
        let left = residuals(tried.view());
        let shares = left.pow2().sum_axis(Axis(1)) / (tried.pow2().sum_axis(Axis(1)) + 1e-300);
        let mean = shares.mapv(|share| (share + 1e-9).ln()).dot(&say) / (say.sum() + 1e-300);
        -0.5 * left.ncols() as f64 * mean - if strength == 0.0 { 0.0 } else { DOUBT }
    };
    let strengths = STRENGTHS.iter().flat_map(|&strength| [strength, -strength]).chain([0.0]);
    let tried: Vec<_> = strengths.map(|strength| (strength, likelihood(strength))).collect();
    let best = tried.iter().fold(f64::MIN, |best, tried| best.max(tried.1));
    let odds = tried.iter().map(|&(strength, likelihood)| (strength, (likelihood - best).exp()));
    let (sum, total) = odds.fold((0.0, 0.0), |(sum, total), (s, w)| (sum + s * w, total + w));
    let rows = responses.rows().into_iter().zip(data);
    rows.map(|(row, &datum)| Warp::new(sum / total, row, datum)).collect()
}

#[cfg(test)]
mod tests {
    use ndarray::array;

    use super::*;

    #[test]
    fn a_warp_rises_everywhere_and_keeps_the_datum_and_its_error() {
        for strength in [-8.0, -1e-9, 0.0, 0.5, 8.0] {
            let warp = Warp::new(strength, array![0.0, 3.0, 40.0, 300.0].view(), 25.0);
            let at = |response: f64| warp.apply(response, 25.0);
            assert!((at(25.0) - 25.0).abs() < 1e-12);
            assert!(((at(25.001) - at(24.999)) / 0.002 - 1.0).abs() < 1e-6);
            assert!((-100..100).all(|k| at(10.0 * f64::from(k)) < at(10.0 * f64::from(k + 1))));
        }
    }
}
