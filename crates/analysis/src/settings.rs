//! The choices that every method shares.

use std::collections::{BTreeMap, BTreeSet};

use assimilo_model::{Group, Mda, ObservationSet, Result, fail};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::hold_out::HoldOut;
use crate::problem::Problem;
use crate::shared::transform::{Bounds, Transform};
use crate::update::Method;

/// How to update. [`Settings::new`] gives the defaults; then set the fields that you need.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// The method for every group that names none of its own.
    #[serde(default)]
    #[schema(required = true, default = json!({"name": "enif"}))]
    pub method: Method,
    /// Makes this one step of multiple data assimilation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mda: Option<Mda>,
    /// Makes this one round, from 1, of an iteration: a history match with no schedule and no last
    /// step. From round 2 on, the prior must be the posterior of the round before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1)]
    pub iteration: Option<usize>,
    /// The result depends on the inputs and this seed alone.
    #[serde(default)]
    pub seed: u64,
    /// Whether to drop outliers and observations whose responses have collapsed.
    #[serde(default = "default_screening")]
    pub screening: bool,
    /// An outlier lies further from the mean response than this many times the responses'
    /// standard deviation plus the error's.
    #[serde(default = "default_outlier_threshold")]
    pub outlier_threshold: f64,
    /// Responses have collapsed when their standard deviation is at most this share of the error's.
    #[serde(default = "default_collapse_threshold")]
    pub collapse_threshold: f64,
    /// What to do about responses that only some members lack.
    #[serde(default)]
    pub missing: MissingRule,
    /// Whether to inflate the errors of observations whose responses carry the same information.
    #[serde(default)]
    pub auto_scale: bool,
    /// Whether a round of `enif` may widen the errors of a series that no plausible member fits, and
    /// a prior that the data contradict.
    #[serde(default = "default_adapt")]
    pub adapt: bool,
    /// The analysis fails if fewer members than this are left.
    #[serde(default = "default_min_members")]
    pub min_members: usize,
    /// Data that take no part in the update, so that the posterior can be tested on them. Give the
    /// same in every round.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hold_out: Option<HoldOut>,
    /// Choices for single groups, by name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub groups: BTreeMap<String, GroupSettings>,
}

fn default_screening() -> bool {
    true
}

fn default_adapt() -> bool {
    true
}

fn default_outlier_threshold() -> f64 {
    3.0
}

fn default_collapse_threshold() -> f64 {
    1e-6
}

fn default_min_members() -> usize {
    2
}

/// What to do about responses that only some members lack. A member that lacks them all is left
/// out under every rule, and so is an observation that every member lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MissingRule {
    /// Leave out a member that lacks more than one response and more than a tenth of those that
    /// most members have, as when a run crashed midway. Then drop the observations that any
    /// remaining member lacks.
    #[default]
    Auto,
    /// Drop every observation that a member lacks.
    DropObservations,
    /// Leave out every member that lacks a response.
    DropMembers,
}

/// Choices for one group.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct GroupSettings {
    /// Whether the group is updated.
    pub role: Role,
    /// The method for this group, in place of the analysis's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<Method>,
    /// The scale on which the group is updated. Members go in and come out on their own scale.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transform: Option<Transform>,
    /// Updated values stay within these. On a side with no bound, a property that no prior member
    /// takes below 0, or a fraction that none takes above 1, stays so.
    pub bounds: Bounds,
    /// An iteration keeps the histogram of a field that is far from Gaussian, unless this is false.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_histogram: Option<bool>,
    /// Choices for single parameters, by the names that the group gives them.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub parameters: BTreeMap<String, ParameterSettings>,
}

/// Choices for one named parameter. What it leaves out is as for its group.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct ParameterSettings {
    /// The scale on which it is updated: `log`, `log10` or `logit`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transform: Option<Transform>,
    /// Its updated values stay within these.
    pub bounds: Bounds,
}

impl GroupSettings {
    /// Whether any of the group is updated on another scale than its own.
    pub(crate) fn transforms(&self) -> bool {
        self.transform.is_some() || self.parameters.values().any(|own| own.transform.is_some())
    }

    fn check(&self, group: &Group) -> Result<()> {
        self.bounds.check()?;
        let names = BTreeSet::from_iter(group.names().into_iter().flatten());
        let by_rank = |own| matches!(own, Some(Transform::NormalScore | Transform::Discrete));
        for (name, ParameterSettings { transform, bounds }) in &self.parameters {
            if !names.contains(name) {
                fail!(
                    UnknownName,
                    "there are settings for parameter {name}, which is not among its names"
                );
            }
            if by_rank(*transform) || transform.is_some() && by_rank(self.transform) {
                fail!(
                    InvalidOption,
                    "parameter {name} has a transform of its own, but normal_score and discrete are \
                     for whole groups; put it in a group of its own"
                );
            }
            let (min, max) = (bounds.min.or(self.bounds.min), bounds.max.or(self.bounds.max));
            Bounds { min, max }
                .check()
                .map_err(|error| error.within(format!("parameter {name}")))?;
        }
        Ok(())
    }
}

/// The part that a group plays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// It explains responses and is updated.
    #[default]
    Update,
    /// It explains responses, but comes back unchanged.
    Explain,
    /// It is only copied to the posterior.
    Carry,
}

impl Settings {
    /// The defaults for a method: one step, seed 0, screening on.
    pub fn new(method: Method) -> Self {
        Self {
            method,
            mda: None,
            iteration: None,
            seed: 0,
            screening: default_screening(),
            outlier_threshold: default_outlier_threshold(),
            collapse_threshold: default_collapse_threshold(),
            missing: MissingRule::default(),
            auto_scale: false,
            adapt: default_adapt(),
            min_members: default_min_members(),
            hold_out: None,
            groups: BTreeMap::new(),
        }
    }

    /// The factor on the error covariance.
    pub(crate) fn inflation(&self) -> Result<f64> {
        self.mda.as_ref().map_or(Ok(1.0), Mda::inflation)
    }

    /// The MDA step or the iteration, which is 1 without either.
    #[doc(hidden)]
    pub fn step(&self) -> usize {
        self.mda.as_ref().map(|mda| mda.step).or(self.iteration).unwrap_or(1)
    }

    /// Whether each of a set's rows is held out.
    pub(crate) fn held_out(&self, set: &ObservationSet) -> Vec<bool> {
        self.hold_out.as_ref().map_or_else(|| vec![false; set.size()], |held| held.rows_of(set))
    }

    pub(crate) fn of_group(&self, name: &str) -> GroupSettings {
        self.groups.get(name).cloned().unwrap_or_default()
    }

    /// The method that updates a group, if any does.
    pub(crate) fn method_of(&self, name: &str) -> Option<&Method> {
        match self.groups.get(name) {
            None => Some(&self.method),
            Some(own) if own.role == Role::Update => own.method.as_ref().or(Some(&self.method)),
            Some(_) => None,
        }
    }

    /// Each method that updates one of these groups, once.
    pub(crate) fn methods<'a>(&self, groups: impl IntoIterator<Item = &'a str>) -> Vec<&Method> {
        let mut methods = Vec::new();
        for method in groups.into_iter().filter_map(|name| self.method_of(name)) {
            if !methods.contains(&method) {
                methods.push(method);
            }
        }
        methods
    }

    pub(crate) fn check(&self, problem: &Problem) -> Result<()> {
        self.inflation()?;
        if self.iteration == Some(0) {
            fail!(InvalidOption, "iteration is 0; rounds are counted from 1");
        }
        if self.iteration.is_some() && self.mda.is_some() {
            fail!(InvalidOption, "both iteration and mda are given; choose one");
        }
        let Self { outlier_threshold: outlier, collapse_threshold: collapse, min_members, .. } =
            self;
        if outlier.is_nan() || *outlier <= 0.0 {
            fail!(InvalidOption, "outlier_threshold is {outlier}; it must be positive");
        }
        if !(0.0..f64::INFINITY).contains(collapse) {
            fail!(InvalidOption, "collapse_threshold is {collapse}; it must be 0 or more");
        }
        if *min_members < 2 {
            fail!(InvalidOption, "min_members is {min_members}; it must be at least 2");
        }
        self.hold_out.iter().try_for_each(|held| held.check(problem))?;
        for (name, own) in &self.groups {
            let Some(at) = problem.group_named(name) else {
                fail!(UnknownName, "there are settings for group {name}, which the prior lacks");
            };
            if own.role != Role::Update && own.method.is_some() {
                fail!(
                    InvalidOption,
                    "group {name} has a method, but its role is not to be updated"
                );
            }
            own.check(problem.groups[at].0)
                .map_err(|error| error.within(format!("group {name}")))?;
        }
        if problem.groups.iter().all(|(group, _)| self.method_of(group.name()).is_none()) {
            fail!(InvalidOption, "no group has the role \"update\", so nothing would change");
        }
        Ok(())
    }
}
