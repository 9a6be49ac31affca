//! Solves a system as accurately as its prior deserves, and hands each field its part.

use std::sync::Arc;

use super::by_blocks;
use crate::engine::sensitivity::operator::Operator;
use assimilo_model::Result;
use assimilo_numeric::dense::Real;
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::lanes::{Lanes, WIDTH};
use ndarray::ArrayView2;

use crate::engine::prior::Fields;
use crate::engine::solve::{LARGE, Layered, Params, Route, Solution, System, has_single_range};
use crate::shared::step::{FieldUpdates, Increments, RowUpdate, Step};

/// Iterative solves stop this many posterior standard deviations from the answer, which is far
/// inside the sampling error of any estimated prior.
const TOLERANCE: f64 = 1e-6;

/// The same where the increments are many. It halves the iterations, and is still well inside that error.
const LARGE_TOLERANCE: f64 = 1e-3;

/// The same where every prior is known, and the answer can be exact.
const KNOWN_PRIOR_TOLERANCE: f64 = 1e-11;

pub(crate) struct Solved {
    pub updates: FieldUpdates<'static>,
    pub route: Route,
    pub iterations: usize,
}

pub(crate) fn solve(
    step: &Step,
    system: &System,
    fields: &Fields,
    innovations: ArrayView2<f64>,
    route: Route,
) -> Result<Solved> {
    let known = step.priors_are_known();
    Ok(if system.prior.len() * step.members() > LARGE && !known {
        let params = Params { route, tolerance: LARGE_TOLERANCE };
        by_field(system.solve::<f32>(innovations, params, step.monitor)?, fields)
    } else {
        let tolerance = if known { KNOWN_PRIOR_TOLERANCE } else { TOLERANCE };
        by_field(
            system.solve::<f64>(innovations, Params { route, tolerance }, step.monitor)?,
            fields,
        )
    })
}

pub(crate) fn solve_layered(step: &Step, problem: &Layered, fields: &Fields) -> Result<Solved> {
    let (route, iterations) = (Route::ObservationSpace, 0);
    Ok(if has_single_range(problem.prior) {
        by_field(
            Solution { increments: problem.solve::<f32>(step.monitor)?, route, iterations },
            fields,
        )
    } else {
        by_field(
            Solution { increments: problem.solve::<f64>(step.monitor)?, route, iterations },
            fields,
        )
    })
}

/// Sigma A^T w, for the `components` A.
pub(crate) fn along(
    step: &Step,
    prior: &Gaussian,
    components: &Operator,
    weights: ArrayView2<f64>,
    fields: &Fields,
) -> Result<Solved> {
    let phase = step.phase("solve", weights.ncols());
    let spread = |_, w: Vec<Lanes>, x: &mut [Lanes]| {
        components.transposed_times(0.., &w, x);
        prior.covariance_times(x);
        phase.advance(WIDTH).map(|()| 0)
    };
    let (route, iterations) = (Route::ObservationSpace, 0);
    Ok(if prior.len() * step.members() > LARGE && has_single_range(prior) {
        let increments = by_blocks::<f32, f64>(components, weights, spread)?.0;
        by_field(Solution { increments, route, iterations }, fields)
    } else {
        let increments = by_blocks::<f64, f64>(components, weights, spread)?.0;
        by_field(Solution { increments, route, iterations }, fields)
    })
}

fn by_field<T: Real>(solution: Solution<T>, fields: &Fields) -> Solved {
    let Solution { increments, route, iterations } = solution;
    let (steps, mut first) = (Arc::<[_]>::from(increments), 0);
    let of_field = |(_, cells): &(String, Vec<u32>)| -> Option<Box<dyn RowUpdate>> {
        first += cells.len();
        let (cells, steps) = (cells.clone(), steps.clone());
        Some(Box::new(Increments { first: first - cells.len(), cells, steps }))
    };
    Solved { updates: fields.iter().map(of_field).collect(), route, iterations }
}
