//! The model-based ensemble Kalman filter, which carries the uncertainty of the prior's own mean
//! and precision into the update.
//!
//! Gryvill and Tjelmeland (2023), "A sparse matrix formulation of model-based ensemble Kalman
//! filter". Equation numbers and symbols are that paper's: theta = (mu, Q) is the prior's mean and
//! precision, R the errors' precision, and Q-tilde = Q + H^T R H. Each member gets a theta of its
//! own, drawn given the other members and the data, and is then moved to that theta's posterior.

mod blocks;
mod conjugate;
mod cost;
mod gain;
mod gibbs;
mod hyper_prior;
mod ldl;
mod members;
mod neighbourhood;
mod options;
mod response;
mod route;
mod shifts;
mod square_root;
mod state;
#[cfg(test)]
mod tests;
mod theta;
mod tied;
mod transport;
mod window;

use assimilo_model::{Error, Fault, Group, Result};
use ndarray::{Array2, s};
use serde_json::{Value, json};

use self::conjugate::Regressions;
use self::gain::Gain;
use self::gibbs::Sampler;
pub use self::options::{HyperPrior, MemberUpdate, ModelBased};
use self::route::{Plan, Route};
use self::state::{Part, State};
use crate::shared::step::{Algorithm, Increments, RowUpdate, Size, Step, Update};

impl Algorithm for ModelBased {
    fn check(&self, updated: &[&Group], _: Size) -> Result<()> {
        self.check_ranges()?;
        updated.iter().try_for_each(|group| route::check_memory(self, group))
    }

    fn memory(&self, Size { parameters, observations, members, .. }: Size) -> u64 {
        let (p, threads) = (parameters as f64, rayon::current_num_threads().min(members) as f64);
        let row = self.neighbours.unwrap_or(neighbourhood::default_count(3)) as f64 + 1.0;
        let theta = 8.0 * p * (row + 3.0);
        let shared = 8.0 * (2.5 * p + 8.0 * observations as f64) * members as f64
            + p * (4.0 * row * (row + 2.0) + 48.0);
        let least = p * members as f64 * cost::LEAST_PER_SITE;
        let factors = match self.update {
            MemberUpdate::Perturbed | MemberUpdate::SquareRoot => 0.0,
            MemberUpdate::Auto if least > self.max_seconds => 0.0,
            _ => {
                let batch = (members::BATCH_BYTES as f64).min(theta * members as f64);
                batch + threads * (self.max_bytes as f64).min(32.0 * p * p).min(2e4 * p)
            }
        };
        (shared + threads * 3.0 * theta + factors) as u64
    }

    fn update<'a>(&self, step: &'a Step<'a>) -> Result<Update<'a>> {
        let (state, operator, mut warnings) = State::load(step, self)?;
        if state.updated().is_empty() {
            return Ok(Update::default());
        }
        let phase = step.phase("fit the regressions", state.members.nrows());
        let plan = route::plan(&state, self, &phase)?;
        let regressions = Regressions::fit(&state, self.hyper_prior, &phase)?;
        let typical = (&regressions.centre(), &step.data.anomalies());
        let sampler = Sampler {
            options: self,
            state: &state,
            regressions: &regressions,
            gain: Gain::new(&state, plan.whole.as_ref(), typical, &phase)?,
            streams: step.streams.named("model_based"),
            ids: step.ids,
        };
        let changes = match (&plan.route, &plan.whole) {
            (Route::Exact, Some(whole)) => members::exact(step, &sampler, whole),
            (Route::Blocks { blocks, readers }, _) => {
                members::in_blocks(step, &sampler, (blocks, readers))
            }
            (Route::SquareRoot, _) => members::square_root(step, &sampler),
            _ => members::perturbed(step, &sampler),
        }?;
        let mut details = details(&state, &plan, &regressions, operator);
        warnings.extend(cautions(&state, &plan));
        let State { parts, members, response, tied, fitted, .. } = state;
        drop(members);
        details["ties"] = json!(tied.as_ref().map_or(&[][..], |tied| &tied.listed));
        let fields = match tied {
            Some(tied) => tied.increments(step, &response.scale, &changes),
            None => {
                parts.into_iter().map(|part| increments(part, &response.scale, &changes)).collect()
            }
        };
        Ok(Update { fields, details, warnings, fitted })
    }
}

fn increments<'a>(
    part: Part,
    scale: &[f64],
    changes: &Array2<f64>,
) -> Option<Box<dyn RowUpdate + 'a>> {
    let Part { domain, updated, sites, .. } = part;
    updated.then(|| {
        let mut steps = changes.slice(s![.., sites.clone()]).t().as_standard_layout().into_owned();
        steps.rows_mut().into_iter().zip(&scale[sites]).for_each(|(mut row, &scale)| row *= scale);
        Box::new(Increments { cells: domain.cells, first: 0, steps: [steps].into() }) as _
    })
}

fn details(state: &State, plan: &Plan, regressions: &Regressions, operator: Value) -> Value {
    let (update, blocks) = match &plan.route {
        Route::Exact => (MemberUpdate::Exact, None),
        Route::Blocks { blocks, .. } => (MemberUpdate::Blocks, Some(blocks.len())),
        Route::SquareRoot => (MemberUpdate::SquareRoot, None),
        Route::Perturbed => (MemberUpdate::Perturbed, None),
    };
    let group = |(part, weights): (&Part, _)| {
        let rows = part.sites.clone().map(|site| state.neighbourhoods.row(site).len() - 1);
        let details = json!({"neighbours": rows.max(), "pooled_weights": weights});
        (part.domain.group.name().to_owned(), details)
    };
    let groups: serde_json::Map<_, _> =
        state.parts.iter().zip(&regressions.weights).map(group).collect();
    json!({
        "update": update,
        "blocks": blocks,
        "estimated_seconds": plan.estimates,
        "groups": groups,
        "operator": operator,
    })
}

fn cautions(state: &State, plan: &Plan) -> Vec<String> {
    let groups = state.parts.iter().map(|part| part.domain.group);
    let unused = groups.filter(|group| group.precision().is_some()).map(|group| {
        format!(
            "model_based draws its own precisions for group {}, and takes no values from the one \
             that was sent; enif uses them",
            group.name()
        )
    });
    let cut = (matches!(plan.route, Route::Blocks { .. }) && plan.cut > 0).then(|| {
        format!(
            "{} observations reach beyond a block that they read, so the spread of their \
             responses may stay too wide; update \"exact\" and \"perturbed\" have no such limit",
            plan.cut
        )
    });
    unused.chain(cut).collect()
}

fn ill_conditioned() -> Error {
    Error::new(
        Fault::Numerical,
        "a drawn precision is too ill-conditioned to work with; check for observation errors that \
         are far too small, or use fewer neighbours or the pooled hyper-prior",
    )
}
