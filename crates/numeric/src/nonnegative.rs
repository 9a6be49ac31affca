//! Least squares with coefficients that may not be negative.

use ndarray::{Array1, ArrayView1, ArrayView2, Axis};

use super::dense;

/// Minimises |A x - b| over x >= 0 by the active sets of Lawson and Hanson (1974).
pub fn least_squares(a: ArrayView2<f64>, b: ArrayView1<f64>) -> Array1<f64> {
    let mut normal = dense::product(a.t(), a);
    normal.diag_mut().mapv_inplace(|x| x * (1.0 + 1e-12));
    let target = a.t().dot(&b);
    let (mut x, mut free) = (Array1::zeros(a.ncols()), Vec::new());
    for _ in 0..4 * a.ncols() {
        let slope = (&target - &normal.dot(&x)) / normal.diag().mapv(f64::sqrt);
        let bound =
            (0..a.ncols()).filter(|j| !free.contains(j) && slope[*j] > 1e-10 * b.dot(&b).sqrt());
        let Some(steepest) = bound.max_by(|&i, &j| slope[i].total_cmp(&slope[j])) else { break };
        free.push(steepest);
        while !free.is_empty() {
            let among = normal.select(Axis(0), &free).select(Axis(1), &free);
            let Some(factor) = dense::Cholesky::new(among.view()) else { return x };
            let mut goal = target.select(Axis(0), &free);
            factor.solve(goal.view_mut().insert_axis(Axis(1)));
            // Go towards the unconstrained solution until the first coefficient reaches zero.
            let stops = free.iter().zip(&goal).filter(|(_, goal)| **goal < 0.0);
            let stop = stops
                .map(|(&j, goal)| (x[j] / (x[j] - goal), j))
                .min_by(|a, b| a.0.total_cmp(&b.0));
            let share = stop.map_or(1.0, |stop| stop.0);
            free.iter()
                .zip(&goal)
                .for_each(|(&j, goal)| x[j] = (x[j] + share * (goal - x[j])).max(0.0));
            let Some((_, blocked)) = stop else { break };
            x[blocked] = 0.0;
            free.retain(|&j| j != blocked);
        }
    }
    x
}

#[cfg(test)]
mod tests {
    use ndarray::array;

    #[test]
    fn a_coefficient_that_would_be_negative_is_held_at_zero() {
        // Unconstrained, x = (2, -1). With the second at zero, the first is the mean of b.
        let x =
            super::least_squares(array![[1.0, 0.0], [1.0, 1.0]].view(), array![2.0, 1.0].view());
        assert!((x[0] - 1.5).abs() < 1e-9 && x[1] == 0.0, "{x}");
    }
}
