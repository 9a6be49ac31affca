//! Maps in which every variable depends on the observed quantity alone, eq. (B.9).
//!
//! Such a map is linear in each variable's members, so any number of them compose into one n x n
//! matrix, and the parameters are never held in memory. With linear terms this is no
//! approximation: it is the full triangular map.

use assimilo_model::Result;
use assimilo_numeric::special::sum;
use ndarray::Array2;

use super::basis::Basis;
use super::kernels::{Factor, add_scaled, dot};
use super::regression::BUMP_PRECISION;
use super::scalar::Observer;
use super::state::Mixing;
use crate::shared::monitor::Phase;

/// Assimilates the observations in turn, each given with its prior responses.
pub(super) fn assimilate(
    observations: impl Iterator<Item = (usize, Vec<f64>)>,
    (members, bumps): (usize, usize),
    observer: &mut Observer,
    phase: &Phase,
) -> Result<Mixing> {
    let mut mixing = Array2::zeros((members, members));
    let rows = mixing.as_slice_mut().expect("rows are contiguous");
    for (observation, prior) in observations {
        phase.advance(1)?;
        let (mean, mut responses) = (sum(&prior, |x| x) / members as f64, prior.clone());
        for (x, row) in prior.iter().zip(rows.chunks_exact(members)) {
            add_scaled(&mut responses, x - mean, row);
        }
        let Some(updated) = observer.assimilate(observation, &responses) else { continue };
        let (basis, terms) = Basis::fit(&responses, bumps, 1.0);
        let mut changes = basis.at(&updated);
        add_scaled(&mut changes, -1.0, &terms);
        let terms: Vec<_> = terms.chunks_exact(members).collect();
        let ridge = |i, j| if i == j && i > 0 { BUMP_PRECISION } else { 0.0 };
        let factor = Factor::new(terms.len(), |i, j| dot(terms[i], terms[j]) + ridge(i, j));
        // Row j of I + W holds the members of a variable that began as 1 in member j alone.
        for (j, row) in rows.chunks_exact_mut(members).enumerate() {
            let products = terms.iter().map(|term| dot(row, term) + term[j]).collect();
            for (coefficient, change) in
                factor.solve(products).into_iter().zip(changes.chunks(members))
            {
                add_scaled(row, coefficient, change);
            }
        }
    }
    Ok(Mixing(mixing))
}
