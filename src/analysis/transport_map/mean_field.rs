//! Maps in which every variable depends on the observed quantity alone, eq. (B.9).
//!
//! Such a map is linear in each variable's members, so any number of them compose into one n x n
//! matrix, and the parameters are never held in memory. With linear terms this is no
//! approximation: it is the full triangular map.

use ndarray::Array2;

use super::kernels::{add_scaled, dot};
use super::regression::Terms;
use super::scalar::Observer;
use super::state::Mixing;
use crate::analysis::monitor::Phase;
use crate::model::Result;
use crate::numeric::special::sum;

/// Inflates, then assimilates the observations in turn, each given with its prior responses.
pub(super) fn assimilate(
    observations: impl Iterator<Item = (usize, Vec<f64>)>,
    (members, bumps, inflation): (usize, usize, f64),
    observer: &mut Observer,
    phase: &Phase,
) -> Result<Mixing> {
    let mut mixing = Array2::eye(members) * (inflation - 1.0);
    let rows = mixing.as_slice_mut().expect("rows are contiguous");
    for (observation, prior) in observations {
        phase.advance(1)?;
        let (mean, mut responses) = (sum(&prior, |x| x) / members as f64, prior.clone());
        for (x, row) in prior.iter().zip(rows.chunks_exact(members)) {
            add_scaled(&mut responses, x - mean, row);
        }
        let Some(updated) = observer.assimilate(observation, &responses) else { continue };
        let mut terms = Terms::new(&responses, bumps);
        terms.move_to(&updated);
        let factor = terms.factor();
        // Row j of I + W holds the members of a variable that began as 1 in member j alone.
        for (j, row) in rows.chunks_exact_mut(members).enumerate() {
            let products = terms.rows().map(|term| dot(row, term) + term[j]).collect();
            for (coefficient, change) in factor.solve(products).into_iter().zip(terms.changes()) {
                add_scaled(row, coefficient, change);
            }
        }
    }
    Ok(Mixing(mixing))
}
