//! Solves a system as accurately as its prior deserves, and hands each field its part.

use std::sync::Arc;

use assimilo_model::Result;
use assimilo_numeric::dense::Real;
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
    let known = priors_are_known(step);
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

pub(crate) fn priors_are_known(step: &Step) -> bool {
    step.fields.iter().all(|field| field.group.precision().is_some())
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
