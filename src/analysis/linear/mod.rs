//! The Kalman update with a sparse prior factor, for every method that estimates one.
//!
//! With prior covariance Sigma, operator H, errors N and innovations D, the members move by
//!
//! ```text
//! Sigma H^T (H Sigma H^T + N)^-1 D
//! ```
//!
//! Under MDA the first step's prior is kept, and each earlier step's rows of H and N are stacked
//! above this one's with zero innovation. That adds their H^T N^-1 H to the precision, as in
//! appendix F of Lunde (2025), "An ensemble information filter".

mod budget;
mod errors;
mod learn;
mod model;
mod operator;
mod pyramid;
mod sensitivity;
mod solve;

use std::sync::Arc;

pub use learn::{Learner, OperatorOptions};
pub(crate) use model::LinearModel;
use ndarray::{Array2, ArrayView2, Axis, s};
pub(crate) use pyramid::{LAYER_AXIS, Pyramid};
pub(crate) use sensitivity::Sensitivity;
use serde_json::{Value, json};
pub use solve::Route;

use self::model::Rows;
use self::solve::System;
use super::field::{Field, Sample};
use super::method::Size;
use super::step::{FieldUpdates, Increments, RowUpdate, Step, Update};
use crate::model::{Result, fail};
use crate::numeric::dense::Real;
use crate::numeric::factor::Factor;

/// Iterative solves stop this many posterior standard deviations from the answer, which is far
/// inside the sampling error of any estimated prior.
const TOLERANCE: f64 = 1e-6;

/// The same where every prior is known, and the answer can be exact.
const KNOWN_PRIOR_TOLERANCE: f64 = 1e-11;

/// More increments than this are kept in single precision, unless the answer can be exact.
const LARGE: usize = 1 << 25;

/// Fits one field's prior, in the field's own units, and says for the record what it chose. It
/// is called for every field that has a site, whether the method updates that field or not.
pub(crate) type FitPrior<'a> =
    &'a mut dyn FnMut(&Field, &Sample<f32>, &Pyramid) -> Result<(Factor, Value)>;

/// Fits the operator, fits the prior, solves. The model is kept under the name of the `method`.
pub(crate) fn update<'a>(
    step: &'a Step<'a>,
    method: &str,
    (options, route): (&OperatorOptions, Route),
    fit_prior: FitPrior,
) -> Result<Update<'a>> {
    let earlier = earlier_steps(step, method)?;
    let (samples, pyramids) = load(step, earlier.as_ref())?;
    let Sensitivity { operator, errors, explained, budget, details, warnings } =
        Sensitivity::fit(step, &samples, &pyramids, options)?;

    let mut priors = serde_json::Map::new();
    let system = match earlier {
        Some(LinearModel { system, .. }) => System {
            operator: system.operator.stacked(&operator),
            errors: system.errors.stacked(&errors),
            prior: system.prior,
        },
        None => {
            let mut prior = Factor::identity(0);
            for ((field, sample), pyramid) in step.fields.iter().zip(&samples).zip(pyramids) {
                if sample.domain.len() > 0 {
                    let (factor, choices) = fit_prior(field, sample, &pyramid)?;
                    prior.append(factor);
                    priors.insert(field.group.name().into(), choices);
                }
            }
            System { prior, operator, errors }
        }
    };
    let named = |sample: Sample<f32>| (sample.domain.group.name().to_owned(), sample.domain.cells);
    let fields: Vec<_> = samples.into_iter().map(named).collect();

    let own = step.data.innovations();
    let mut innovations = Array2::zeros((system.operator.rows(), step.members()));
    innovations.slice_mut(s![system.operator.rows() - own.nrows().., ..]).assign(&own);
    let single = !priors_known(step) && system.prior.len() * step.members() > LARGE;
    let solve = if single { solve::<f32> } else { solve::<f64> };
    let (updates, solver) = solve(step, &system, &fields, innovations.view(), route)?;

    let innovation = (own.sum_axis(Axis(1)) / step.members() as f64).to_vec();
    let rows = Rows { scale: step.data.scale.clone(), innovation, explained };
    let details = json!({
        "priors": priors,
        "prior_carried": step.number > 1,
        "operator": details,
        "solver": solver,
    });
    let mut fitted = LinearModel { fields, system, rows }.save(method);
    budget.save(&mut fitted);
    Ok(Update { fields: updates, details, warnings, fitted })
}

/// About the most memory that [`update`] needs, for a factor with this many parents a site.
pub(crate) fn memory(size: Size, parents: usize) -> u64 {
    let (p, m, n) = (size.parameters as u64, size.observations as u64, size.members as u64);
    let threads = rayon::current_num_threads() as u64;
    let dense = if m <= 12_000 { 16 * m * m } else { 0 };
    // The factor, the increments or the anomalies and their averages, and each thread's vectors.
    let vectors = if m <= 2000 { 200 } else { 600 };
    p * (16 * parents as u64 + 4 * n + (threads * vectors).max(3 * n + 200))
        + dense
        + m * (48 * n + 20_000)
}

/// The model that the MDA steps so far have built.
fn earlier_steps(step: &Step, method: &str) -> Result<Option<LinearModel>> {
    if step.number == 1 {
        return Ok(None);
    }
    let number = step.number;
    let Some(fitted) = step.previous.filter(|fitted| LinearModel::is_in(method, fitted)) else {
        fail!(
            MdaConflict,
            "MDA step {number} of {method} builds on the model that {method} fitted at step {}, \
             which is missing; use one method for the whole schedule",
            number - 1
        );
    };
    let model = LinearModel::load(method, fitted)?;
    if !model.fields.iter().map(|(name, _)| name).eq(step.fields.iter().map(|f| f.group.name())) {
        fail!(
            MdaConflict,
            "the groups or their roles differ from those of MDA step {}",
            number - 1
        );
    }
    Ok(Some(model))
}

/// Each field's sample and pyramid. Later MDA steps keep to the first step's sites.
fn load<'a>(
    step: &Step<'a>,
    earlier: Option<&LinearModel>,
) -> Result<(Vec<Sample<'a, f32>>, Vec<Pyramid>)> {
    let phase = step.phase("read the prior", step.fields.iter().map(Field::rows).sum());
    let load = |(at, field): (usize, &Field<'a>)| {
        let mut sample = field.load(&phase)?;
        if let Some(model) = earlier {
            sample = sample.on_cells(&model.fields[at].1)?;
        }
        let pyramid = Pyramid::of(&sample.domain, &phase)?;
        Ok((sample, pyramid))
    };
    step.fields.iter().enumerate().map(load).collect()
}

fn priors_known(step: &Step) -> bool {
    step.fields.iter().all(|field| field.group.precision().is_some())
}

fn solve<'a, T: Real>(
    step: &Step,
    system: &System,
    fields: &[(String, Vec<u32>)],
    innovations: ArrayView2<f64>,
    route: Route,
) -> Result<(FieldUpdates<'a>, Value)> {
    let tolerance = if priors_known(step) { KNOWN_PRIOR_TOLERANCE } else { TOLERANCE };
    let solution = system.solve::<T>(innovations, (route, tolerance), step.monitor)?;
    let (steps, mut first) = (Arc::new(solution.increments), 0);
    let of_field = |(_, cells): &(String, Vec<u32>)| -> Option<Box<dyn RowUpdate>> {
        first += cells.len();
        let (cells, steps) = (cells.clone(), steps.clone());
        Some(Box::new(Increments { first: first - cells.len(), cells, steps }))
    };
    let solver = json!({ "route": solution.route, "iterations": solution.iterations });
    Ok((fields.iter().map(of_field).collect(), solver))
}
