//! Measured values, their errors and, where known, how they depend on the parameters.

use std::collections::{BTreeMap, HashMap};

use ndarray::Array2;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Group, MAX_AXES, Result, Sparse, Survey, fail, sparse};

/// What a measurement says of the true quantity, give or take its error.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Relation {
    /// It is the value.
    #[default]
    Equal,
    /// It is the value or less.
    AtMost,
    /// It is the value or more.
    AtLeast,
}

/// A named set of measurements whose errors are independent of every other set's.
#[derive(Clone, Debug)]
pub struct ObservationSet {
    name: String,
    values: Vec<f64>,
    std: Vec<f64>,
    keys: Option<Vec<String>>,
    relations: Option<Vec<Relation>>,
    locations: Option<Array2<f64>>,
    covariance: Option<Sparse>,
    operators: BTreeMap<String, Sparse>,
    survey: Option<Survey>,
}

impl ObservationSet {
    /// Measurements with independent errors of standard deviation `std`.
    pub fn new(name: impl Into<String>, values: Vec<f64>, std: Vec<f64>) -> Result<Self> {
        Self::checked(name.into(), values, std, None)
    }

    /// As [`Self::new`], with a unique key for each measurement, such as `WOPR:PROD1@90`.
    pub fn keyed(
        name: impl Into<String>,
        keys: Vec<String>,
        values: Vec<f64>,
        std: Vec<f64>,
    ) -> Result<Self> {
        Self::checked(name.into(), values, std, Some(keys))
    }

    fn checked(
        name: String,
        values: Vec<f64>,
        std: Vec<f64>,
        keys: Option<Vec<String>>,
    ) -> Result<Self> {
        let (relations, locations, covariance, operators, survey) = Default::default();
        let set =
            Self { name, values, std, keys, relations, locations, covariance, operators, survey };
        if set.values.is_empty() {
            fail!(WrongShape, "observation set {} has no values", set.name);
        }
        set.check_rows("std", set.std.len())?;
        if let Some(keys) = &set.keys {
            set.check_rows("keys", keys.len())?;
            let mut rows = HashMap::new();
            for (row, key) in keys.iter().enumerate() {
                if let Some(first) = rows.insert(key, row) {
                    fail!(Ambiguous, "observations {first} and {row} share the key {key}");
                }
            }
        }
        for (row, (&value, &std)) in set.values.iter().zip(&set.std).enumerate() {
            if !value.is_finite() {
                let label = set.label(row);
                fail!(InvalidValue, "observation {label} has value {value}; it must be finite");
            }
            if !(std > 0.0 && std.is_finite()) {
                let label = set.label(row);
                fail!(InvalidValue, "observation {label} has std {std}; it must be positive");
            }
        }
        Ok(set)
    }

    /// Says of each measurement whether it is the quantity itself or a bound on it.
    pub fn with_relations(mut self, relations: Vec<Relation>) -> Result<Self> {
        self.check_rows("relations", relations.len())?;
        let bounds = relations.iter().any(|&relation| relation != Relation::Equal);
        self.relations = bounds.then_some(relations);
        self.still_a_map()
    }

    /// Places the measurements, one row each, in the coordinates of the groups. NaN stands for
    /// "anywhere along this axis", so a row of NaN is a measurement with no location.
    pub fn with_locations(mut self, locations: Array2<f64>) -> Result<Self> {
        self.check_rows("locations", locations.nrows())?;
        let axes = locations.ncols();
        if !(1..=MAX_AXES).contains(&axes) {
            fail!(WrongShape, "the locations have {axes} coordinates; give 1 to {MAX_AXES}");
        }
        if let Some(((row, _), _)) = locations.indexed_iter().find(|(_, x)| x.is_infinite()) {
            fail!(InvalidValue, "observation {} has an infinite coordinate", self.label(row));
        }
        self.locations = Some(locations);
        self.still_a_map()
    }

    /// Makes it a map. It must have locations, and neither a covariance nor inequalities.
    pub fn with_survey(mut self, survey: Survey) -> Result<Self> {
        self.survey = Some(survey);
        if self.covariance.is_some() {
            self.check_no_map()?;
        }
        self.still_a_map()
    }

    fn still_a_map(self) -> Result<Self> {
        self.survey.iter().try_for_each(|survey| survey.check(&self)).map(|()| self)
    }

    fn check_no_map(&self) -> Result<()> {
        if self.survey.is_some() {
            fail!(
                InvalidOption,
                "{} is a map, whose errors are correlated by its range alone; give it neither a \
                 covariance nor a correlation in time",
                self.name
            );
        }
        Ok(())
    }

    /// Gives the errors' full covariance, whose diagonal then replaces `std`.
    pub fn with_covariance(self, covariance: Sparse) -> Result<Self> {
        let checked = self.check_covariance(covariance)?.finish()?;
        self.with_checked_covariance(checked)
    }

    /// Begins the check that [`Self::with_covariance`] makes.
    #[doc(hidden)]
    pub fn check_covariance(&self, covariance: Sparse) -> Result<sparse::Check> {
        self.check_no_map()?;
        self.check_rows("the covariance's rows", covariance.rows())?;
        self.check_rows("the covariance's columns", covariance.cols())?;
        sparse::Check::begin(covariance, format!("the error covariance of {}", self.name))
    }

    /// Takes a matrix that [`Self::covariance`] once returned, without factorising it again.
    #[doc(hidden)]
    pub fn with_checked_covariance(mut self, covariance: Sparse) -> Result<Self> {
        self.check_rows("the covariance", covariance.rows())?;
        self.std = covariance.diag().to_dense().iter().map(|variance| variance.sqrt()).collect();
        self.covariance = Some(covariance.into_csr());
        Ok(self)
    }

    /// Gives the linear operator H from a group to these measurements. Once one group has an
    /// operator, the measurements depend on no group that has none.
    pub fn with_operator(mut self, group: &Group, operator: Sparse) -> Result<Self> {
        self.check_rows("the operator's rows", operator.rows())?;
        group.check_entries("the operator's columns", operator.cols())?;
        sparse::check_finite(&operator, "the operator")?;
        let inactive = |column| group.cell_of(operator.cols(), column).is_none();
        if let Some((_, (i, j))) = operator.iter().find(|&(h, (_, j))| *h != 0.0 && inactive(j)) {
            let (label, name) = (self.label(i), group.name());
            fail!(InvalidValue, "observation {label} reads cell {j}, which is inactive in {name}");
        }
        self.operators.insert(group.name().to_owned(), operator.into_csr());
        Ok(self)
    }

    /// Checks that `what` has one row per measurement.
    #[doc(hidden)]
    pub fn check_rows(&self, what: &str, rows: usize) -> Result<()> {
        let (name, size) = (&self.name, self.size());
        if rows != size {
            fail!(WrongShape, "{what}: {rows} given, but observation set {name} has {size} values");
        }
        Ok(())
    }

    /// What messages call a measurement: its key, or else `set[row]`.
    #[doc(hidden)]
    pub fn label(&self, row: usize) -> String {
        let key = self.keys.as_ref().and_then(|keys| keys.get(row));
        key.cloned().unwrap_or_else(|| format!("{}[{row}]", self.name))
    }

    /// The set's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The number of measurements.
    pub fn size(&self) -> usize {
        self.values.len()
    }

    /// The measured values.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// The standard deviation of each error.
    pub fn std(&self) -> &[f64] {
        &self.std
    }

    /// The keys that were given.
    pub fn keys(&self) -> Option<&[String]> {
        self.keys.as_deref()
    }

    /// Each measurement's relation, if any is an inequality.
    pub fn relations(&self) -> Option<&[Relation]> {
        self.relations.as_deref()
    }

    /// The locations that were given.
    pub fn locations(&self) -> Option<&Array2<f64>> {
        self.locations.as_ref()
    }

    /// The error covariance that was given.
    pub fn covariance(&self) -> Option<&Sparse> {
        self.covariance.as_ref()
    }

    /// What is said of the map, if it is one.
    pub fn survey(&self) -> Option<Survey> {
        self.survey
    }

    /// The operators that were given, by group name.
    pub fn operators(&self) -> &BTreeMap<String, Sparse> {
        &self.operators
    }
}
