//! Responses that are all but proportional, as a well's are from one report to the next.
//!
//! Their correlations with any feature differ by far less than sampling error, so one search for
//! candidates serves them all. Each is still fitted by itself.

use assimilo_numeric::{single, vectorized};
use ndarray::Array2;

/// The share of a response's variance that another must explain to search on its behalf.
const SHARED: f32 = 0.99;

/// Larger families would leave threads idle.
const LARGEST: usize = 16;

pub(super) fn alike(a: &[f32], b: &[f32]) -> bool {
    vectorized!(single::dot(a, b).powi(2) >= SHARED * single::dot(a, a) * single::dot(b, b))
}

/// Groups responses of length 1, each with the first of one of the `latest` families before it.
pub(super) fn group(responses: &Array2<f32>, latest: usize) -> Vec<Vec<usize>> {
    let mut families = Vec::<Vec<usize>>::new();
    for at in 0..responses.nrows() {
        let own = single::row(responses, at);
        let mut open = families.iter_mut().rev().take(latest).filter(|f| f.len() < LARGEST);
        match open.find(|family| alike(single::row(responses, family[0]), own)) {
            Some(family) => family.push(at),
            None => families.push(vec![at]),
        }
    }
    families
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_family_keeps_near_its_first_response_whatever_the_sign() {
        // Directions in a plane; 0.1 radians apart is the limit.
        let angles = [0.0_f32, 1.0, 0.08, 0.16, 1.0 + std::f32::consts::PI];
        let responses =
            Array2::from_shape_fn((5, 2), |(i, j)| [angles[i].cos(), angles[i].sin()][j]);
        assert_eq!(group(&responses, 9), [vec![0, 2], vec![1, 4], vec![3]]);
        assert_eq!(group(&responses, 0).len(), 5);
    }
}
