//! The ensemble information filter.
//!
//! In place of the members' sample covariance, which is mostly noise, it estimates a sparse factor
//! of the prior precision and a sparse H, and makes the exact Kalman update under those. Lunde
//! (2025), "An ensemble information filter: retrieving Markov-information from the SPDE
//! discretisation".

mod local;
mod pooled;
mod unpooled;

use assimilo_model::{Domain, Fitted, Graph, Group, Result, Sparse, fail, sparse};
use assimilo_numeric::factor::Factor;
use assimilo_numeric::gaussian::Gaussian;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::enkf::Enkf;
use crate::engine::{self, Choices, LinearModel, OperatorOptions, Route};
use crate::shared::field::{Field, Sample};
use crate::shared::order::{Pattern, nearest_graph};
use crate::shared::pyramid::Pyramid;
use crate::shared::round::{Iterated, Round};
use crate::shared::step::{Algorithm, Size, Step, Update};

const NAME: &str = "enif";

/// The options of `enif`. The defaults choose everything from the members.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct Enif {
    /// How the prior of a group with no known precision is estimated.
    pub prior: Prior,
    /// How H is learned for observations with no known operator.
    pub operator: OperatorOptions,
    /// How the linear system is solved.
    pub solver: Route,
}

/// An estimator of the prior. All but `pooled` work on the group's graph, widened to `hops`, with
/// a ridge in units of the residual variance; 0 is plain maximum likelihood.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Prior {
    /// A coarse-to-fine factor from correlations pooled over the field.
    Pooled {
        /// Parents a cell; chosen by held-out members if left out.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        parents: Option<usize>,
        /// The weight, from 0 to 1, on pooled statistics; chosen likewise if left out.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        weight: Option<f64>,
    },
    /// The graph's complete factor under a fill-reducing order.
    Complete {
        /// The Markov order.
        #[serde(default = "one_hop")]
        hops: u32,
        /// The strength of the ridge.
        #[serde(default = "unit_ridge")]
        ridge: f64,
    },
    /// Each cell is regressed on the earlier cells within `hops`.
    KHop {
        /// The Markov order.
        #[serde(default = "two_hops")]
        hops: u32,
        /// The strength of the ridge.
        #[serde(default = "unit_ridge")]
        ridge: f64,
    },
    /// Each row of the precision is estimated by itself.
    Direct {
        /// The Markov order.
        #[serde(default = "one_hop")]
        hops: u32,
        /// The strength of the ridge.
        #[serde(default = "unit_ridge")]
        ridge: f64,
    },
}

fn one_hop() -> u32 {
    1
}

fn two_hops() -> u32 {
    2
}

fn unit_ridge() -> f64 {
    1.0
}

impl Default for Prior {
    fn default() -> Self {
        Self::Pooled { parents: None, weight: None }
    }
}

impl Prior {
    fn check(&self) -> Result<()> {
        match *self {
            Self::Pooled { parents: Some(parents), .. }
                if !(1..=pooled::MAX_PARENTS).contains(&parents) =>
            {
                fail!(
                    InvalidOption,
                    "prior.parents is {parents}; it must be 1 to {}",
                    pooled::MAX_PARENTS
                )
            }
            Self::Pooled { weight: Some(weight), .. } if !(0.0..=1.0).contains(&weight) => {
                fail!(InvalidOption, "prior.weight is {weight}; it must be from 0 to 1")
            }
            Self::Complete { hops, ridge }
            | Self::KHop { hops, ridge }
            | Self::Direct { hops, ridge }
                if hops == 0 || !(0.0..=1e12).contains(&ridge) =>
            {
                fail!(
                    InvalidOption,
                    "prior.hops is {hops} and ridge {ridge}; give at least 1, and 0 to 1e12"
                )
            }
            _ => Ok(()),
        }
    }

    fn most_parents(&self) -> usize {
        match self {
            Self::Pooled { parents, .. } => parents.unwrap_or(pooled::most_parents(3)),
            _ => 100,
        }
    }

    fn fit(
        &self,
        step: &Step,
        sample: &Sample<f32>,
        pyramid: Option<Pyramid>,
    ) -> Result<(Gaussian, Value)> {
        let (domain, anomalies) = (&sample.domain, &sample.anomalies);
        if let Some(precision) = domain.precision() {
            step.phase("factorise the precision", 1).advance(0)?;
            let cholesky = sparse::factorize(&precision, "the precision")?;
            return Ok((Factor::of_precision(&cholesky).into(), json!({ "kind": "known" })));
        }
        let phase = step.phase("fit the prior", domain.len());
        let graph = |hops| unpooled::widened(graph_of(domain)?, hops, &phase);
        let mut choices = json!(self);
        let mut factor = match *self {
            Self::Pooled { parents, weight } => {
                return pooled::fit(step, sample, pyramid, pooled::Fixed { parents, weight });
            }
            Self::Complete { hops, ridge } => {
                unpooled::complete(&graph(hops)?, anomalies, ridge, &phase)?
            }
            Self::KHop { hops, ridge } => unpooled::on_pattern(
                &Pattern::of_neighbours(&graph(hops)?),
                anomalies,
                ridge,
                &phase,
            )?,
            Self::Direct { hops, ridge } => {
                let (factor, loading) = unpooled::direct(&graph(hops)?, anomalies, ridge, &phase)?;
                choices["diagonal_loading"] = loading.into();
                factor
            }
        };
        factor.scales.clone_from(&sample.std);
        Ok((factor, choices))
    }
}

/// The client's graph, or the grid's, or one among the nearest points, or none.
fn graph_of(domain: &Domain) -> Result<Graph> {
    match (domain.graph(), domain.points()) {
        (Some(graph), _) => Ok(graph),
        (_, Some(points)) => nearest_graph(&points, 2 * points.periods.len()),
        _ => Graph::from_edges(domain.len(), &[]),
    }
}

impl Algorithm for Enif {
    fn check(&self, _: &[&Group], _: Size) -> Result<()> {
        self.prior.check()?;
        self.operator.check()
    }

    fn memory(&self, size: Size) -> u64 {
        engine::memory(size, self.prior.most_parents())
    }

    fn perturbs(&self) -> bool {
        true
    }

    fn update<'a>(&self, step: &'a Step<'a>) -> Result<Update<'a>> {
        engine::update(step, self.choices(), &mut |_, sample, pyramid| {
            self.prior.fit(step, sample, pyramid)
        })
    }

    fn steps_by_rounds(&self) -> bool {
        self.is_open()
    }

    fn iteration_memory(&self, size: Size) -> Result<u64> {
        Ok(engine::iteration_memory(size, self.prior.most_parents()))
    }

    fn iterate<'a>(&self, step: &'a Step<'a>, round: &mut Round<'a>) -> Result<Iterated<'a>> {
        let members = Enkf::default();
        let fit_prior =
            &mut |_: &Field, sample: &Sample<f32>, pyramid| self.prior.fit(step, sample, pyramid);
        engine::iterate(
            step,
            round,
            self.choices(),
            fit_prior,
            self.is_open().then_some(&members as _),
        )
    }
}

impl Enif {
    /// Whether the user has chosen no estimator. One who has gets that one and nothing else.
    fn is_open(&self) -> bool {
        self.prior == Prior::default() && self.operator == OperatorOptions::default()
    }

    fn choices(&self) -> Choices<'_> {
        Choices { method: NAME, operator: &self.operator, route: self.solver }
    }
}

/// The prior precision that `enif` fitted, among a group's active cells and on the scale of the
/// update. Under MDA it is the first step's. Cells that took no part have empty rows.
pub fn precision(fitted: &Fitted, group: &Group) -> Result<Sparse> {
    check_fitted(fitted)?;
    LinearModel::precision(NAME, fitted, group)
}

/// The H that `enif` used: a row per observation that was not dropped, set after set, and a column
/// per active cell of the group.
pub fn operator(fitted: &Fitted, group: &Group) -> Result<Sparse> {
    check_fitted(fitted)?;
    LinearModel::operator(NAME, fitted, group)
}

fn check_fitted(fitted: &Fitted) -> Result<()> {
    if !LinearModel::is_in(NAME, fitted) {
        fail!(
            MissingInput,
            "only enif fits a precision and an operator, and this analysis did not use it"
        );
    }
    Ok(())
}
