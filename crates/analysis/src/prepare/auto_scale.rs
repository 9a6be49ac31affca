//! Inflates the errors of observations whose responses say the same thing.
//!
//! A well that reports daily does not thereby know thirty times what a monthly one does. The
//! responses are clustered by correlation, and a cluster of k observations with c principal
//! components has its errors multiplied by sqrt(k / c), so that it counts as c observations.

use std::collections::HashMap;

use assimilo_model::{Fitted, Result, Vector, fail};
use assimilo_numeric::dense;
use assimilo_numeric::special::mean_and_std;
use ndarray::{Array2, ArrayView2, Axis};

use crate::shared::data::Data;

const FACTORS: &str = "auto_scale/factors";
const ROWS: &str = "auto_scale/rows";

/// A response joins a cluster whose first member explains at least half of its variance.
const SAME_CLUSTER: f64 = std::f64::consts::FRAC_1_SQRT_2;

/// The principal components of a cluster are those that hold this share of its variance.
const VARIANCE_KEPT: f64 = 0.95;

/// Rows that are compared with the clusters so far in one matrix product.
const BLOCK: usize = 128;

/// The factor on each observation's standard deviation.
pub(super) fn factors(responses: ArrayView2<f64>) -> Result<Vec<f64>> {
    let mut unit = responses.as_standard_layout().into_owned();
    let degrees = (unit.ncols() as f64 - 1.0).sqrt();
    for mut row in unit.rows_mut() {
        let (mean, std) = mean_and_std(row.as_slice().expect("rows are contiguous"));
        row.mapv_inplace(|y| if std > 0.0 { (y - mean) / (std * degrees) } else { 0.0 });
    }
    let mut factors = vec![1.0; unit.nrows()];
    for cluster in clusters(&unit).iter().filter(|cluster| cluster.len() > 1) {
        let factor = (cluster.len() as f64 / components(unit.select(Axis(0), cluster))?).sqrt();
        cluster.iter().for_each(|&row| factors[row] = factor);
    }
    Ok(factors)
}

/// Under MDA the first step's factors hold for all, or the steps' weights would not add up to 1.
pub(super) fn as_at_first(
    mut factors: Vec<f64>,
    numbers: &[u64],
    previous: Option<&Fitted>,
) -> Vec<f64> {
    let kept = previous.and_then(|kept| kept.u64s(ROWS).ok().zip(kept.f64s(FACTORS).ok()));
    let (rows, first) = kept.unwrap_or_default();
    let first = HashMap::<_, _>::from_iter(rows.iter().zip(first));
    for (factor, number) in factors.iter_mut().zip(numbers) {
        *factor = first.get(number).map_or(*factor, |&&first| first);
    }
    factors
}

/// Keeps the factors that these data were given, beside MDA's `inflation`.
pub(crate) fn save(data: &Data, inflation: f64, fitted: &mut Fitted) {
    let rows = data.origin.iter().zip(&data.scale);
    let factors = rows.map(|((set, row), scale)| scale / (set.std()[*row] * inflation.sqrt()));
    fitted.put(FACTORS, Vector::F64(factors.collect()));
    fitted.put(ROWS, Vector::U64(data.numbers.clone()));
}

/// Each row joins the leader that it correlates with most, or leads a cluster of its own.
fn clusters(unit: &Array2<f64>) -> Vec<Vec<usize>> {
    // With few members, unrelated responses reach high correlations by chance.
    let least = SAME_CLUSTER.max((3.0 / (unit.ncols() as f64).sqrt()).min(0.99));
    let mut clusters: Vec<Vec<usize>> = Vec::new();
    let mut leaders = Array2::zeros((0, unit.ncols()));
    for (block, rows) in unit.axis_chunks_iter(Axis(0), BLOCK).enumerate() {
        let with_earlier = dense::tall_product(leaders.view(), rows.t());
        for (within, row) in rows.rows().into_iter().enumerate() {
            let newer = leaders.rows().into_iter().skip(with_earlier.nrows());
            let correlations = with_earlier.column(within).into_iter().copied();
            let best = (correlations.chain(newer.map(|leader| leader.dot(&row))))
                .map(f64::abs)
                .enumerate()
                .filter(|&(_, correlation)| correlation >= least)
                .max_by(|a, b| a.1.total_cmp(&b.1));
            match best {
                Some((cluster, _)) => clusters[cluster].push(block * BLOCK + within),
                None => {
                    clusters.push(vec![block * BLOCK + within]);
                    leaders.push_row(row).expect("rows of one array");
                }
            }
        }
    }
    clusters
}

fn components(rows: Array2<f64>) -> Result<f64> {
    let narrow = if rows.nrows() < rows.ncols() { rows.view() } else { rows.t() };
    let Some((variances, _)) = dense::eigen(dense::product(narrow, narrow.t()).view()) else {
        fail!(Numerical, "auto-scaling overflowed; check the size of the responses");
    };
    let mut rest = VARIANCE_KEPT * variances.sum();
    let needed = variances.iter().rev().take_while(|&&variance| {
        let short = rest > 0.0;
        rest -= variance;
        short
    });
    Ok(needed.count().max(1) as f64)
}
