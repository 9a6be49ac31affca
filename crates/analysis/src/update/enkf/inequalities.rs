//! Innovations under which the one gain of all members honours each member's own inequalities.
//!
//! An inequality that holds after the update must have had no say in it. A row has none if its
//! innovation is just what the other rows do to its response, so that is what it is given.

use assimilo_model::{Error, Fault, Relation, Result};
use assimilo_numeric::dense::{self, Cholesky};
use ndarray::{Array2, ArrayViewMut2};

use crate::shared::data::{Data, one_sided};
use crate::shared::least_squares::{Effort, Problem};
use crate::shared::monitor::{Phase, Unwatched};

pub(super) fn innovations(data: &Data) -> Result<Array2<f64>> {
    let shortfalls = data.shortfalls_of(data.responses.view());
    if data.relations.iter().all(|&relation| relation == Relation::Equal) {
        return Ok(shortfalls);
    }
    let overflow =
        || Error::new(Fault::Numerical, "the responses overflow when divided by their errors");
    let svd = dense::thin_svd(data.anomalies().view()).ok_or_else(overflow)?;
    let response = svd.u * svd.values;
    let (white, size) = (data.noise.whiten(response.view()), response.ncols());
    let (stiffness, none) = (Array2::eye(size), Array2::zeros((size, shortfalls.ncols())));
    let near = Cholesky::new((dense::product(white.t(), white.view()) + &stiffness).view());
    let problem = Problem {
        response: &response,
        shortfalls: shortfalls.view(),
        relations: &data.relations,
        weigh: &|mut rows: ArrayViewMut2<f64>| {
            let weighed = data.noise.whiten_transposed(data.noise.whiten(rows.view()));
            rows.assign(&weighed)
        },
        so_far: none.view(),
        stiffness: stiffness.view(),
        near: &near.ok_or_else(overflow)?,
        effort: Effort::affordable(4.0 * (response.len() * shortfalls.ncols()) as f64),
    };
    let moves = problem.solve(none.view(), &Phase::start(&Unwatched, "solve", 1))?;
    let changes = dense::product(response.view(), moves.view());
    Ok(one_sided(shortfalls - &changes, &data.relations) + changes)
}
