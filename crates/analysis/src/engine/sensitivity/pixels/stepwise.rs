//! Stepwise regression by the sweep operator: Goodnight (1979), "A tutorial on the SWEEP operator".

use ndarray::Array2;

/// A term is worth having if it explains this share of what the others leave.
const WORTH: f64 = 2e-3;

/// The share of a sum of squares that is single precision's round-off.
const ROUND_OFF: f64 = 1e-12;

/// A term of which the others leave less than this share is one of them.
const COLLINEAR: f64 = 1e-9;

/// The terms that matter and their coefficients, from the products of all terms and then the target.
pub(super) fn select(mut products: Array2<f64>) -> Vec<(usize, f64)> {
    let (target, squares) = (products.nrows() - 1, products.diag().to_vec());
    let mut chosen = vec![false; target];
    // Each step lowers a penalised sum of squares, so the limit only guards against round-off.
    for _ in 0..4 * target {
        let least = WORTH * products[[target, target]].max(0.0) + ROUND_OFF * squares[target];
        let effect = |at: usize| (products[[at, target]].powi(2) / products[[at, at]], at);
        let by_effect = |a: &(f64, usize), b: &(f64, usize)| a.0.total_cmp(&b.0);
        let weakest = (0..target).filter(|&at| chosen[at]).map(effect).min_by(by_effect);
        let is_new = |&at: &usize| !chosen[at] && products[[at, at]] > COLLINEAR * squares[at];
        let strongest = (0..target).filter(is_new).map(effect).max_by(by_effect);
        let leaves = weakest.filter(|weakest| weakest.0 < 0.5 * least);
        let Some((_, at)) = leaves.or(strongest.filter(|strongest| strongest.0 > least)) else {
            break;
        };
        sweep(&mut products, at);
        chosen[at] = !chosen[at];
    }
    (0..target).filter(|&at| chosen[at]).map(|at| (at, products[[at, target]])).collect()
}

/// Takes a term into the regression, or out of it again.
fn sweep(products: &mut Array2<f64>, at: usize) {
    let pivot = products[[at, at]];
    let mut own = &products.row(at) / pivot;
    own[at] = pivot.recip();
    for mut row in products.rows_mut() {
        let factor = std::mem::take(&mut row[at]);
        row.scaled_add(-factor, &own);
    }
    products.row_mut(at).assign(&own);
}
