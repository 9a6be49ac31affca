//! An observation set from the ways in which users state errors.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::dialect::CorrelationModel;
use super::time::Time;
use super::{Dialect, Limits, Triplets, from_rows, keys, points};
use assimilo_model::{ObservationSet, Relation, Result, Sparse, Survey, fail};

/// Measurements and their errors. Each needs either `std` or `relative_error`.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"values": [210.0, 185.0], "std": [10.0, 10.0], "keys": ["WOPR:PROD1@90", "WOPR:PROD1@180"]}))]
pub struct Observations {
    /// The measured values.
    pub values: Vec<f64>,
    /// The errors' standard deviations.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub std: Option<Amounts>,
    /// The standard deviations as shares of the values' sizes: 0.1 is 10%.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub relative_error: Option<Amounts>,
    /// A floor under the standard deviations.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min_error: Option<Amounts>,
    /// A unique `name` or `name@time` for each, by which tables of responses are matched.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keys: Option<Vec<String>>,
    /// Whether each value is the quantity itself, which is the default, or a bound on it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub relations: Option<Relations>,
    /// Where each was measured. `null` stands for no location, or for anywhere along one axis.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub locations: Option<Vec<Option<Vec<Option<f64>>>>>,
    /// Correlates the errors of observations whose keys have the same name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(inline)]
    pub correlation: Option<Correlation>,
    /// Makes them the pixels of one map, such as a seismic attribute's. They need `locations`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub map: Option<Survey>,
}

/// One number for all the observations, or one for each.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(untagged, expecting = "a number, or a list of numbers and nulls")]
pub enum Amounts {
    All(f64),
    Each(Vec<Option<f64>>),
}

/// One relation for all the observations, or one for each.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(untagged, expecting = "equal, at_most or at_least, or a list of those")]
pub enum Relations {
    All(Relation),
    Each(Vec<Relation>),
}

/// One observation, as a table or an ERT file gives it.
pub(super) struct Datum {
    pub key: Option<String>,
    pub value: f64,
    pub std: f64,
    pub relation: Relation,
    /// Along as many axes as are known.
    pub place: Vec<Option<f64>>,
}

impl Datum {
    /// East and north, if both are known.
    pub fn on_map(&self) -> Option<[f64; 2]> {
        let [Some(east), Some(north), ..] = self.place[..] else { return None };
        (east.is_finite() && north.is_finite()).then_some([east, north])
    }

    /// About what it takes in memory while it is read.
    pub fn bytes(&self) -> usize {
        256 + 2 * self.key.as_ref().map_or(0, String::len)
    }
}

/// The correlation of errors in time.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Correlation {
    /// The time over which the correlation fades, in days for dates.
    pub range: f64,
    /// How it fades.
    #[serde(default)]
    pub model: CorrelationModel,
}

/// What is said of one observation's error.
#[derive(Clone, Copy, Default)]
pub(super) struct Uncertainty {
    pub absolute: Option<f64>,
    pub relative: Option<f64>,
    pub floor: Option<f64>,
}

impl Uncertainty {
    pub fn std(self, value: f64, defaults: &Dialect) -> Result<f64> {
        let floor = self.floor.or(defaults.min_error).unwrap_or(0.0);
        if !(0.0..f64::INFINITY).contains(&floor) {
            fail!(InvalidValue, "has min_error {floor}; it must be 0 or more");
        }
        let std = match (self.absolute, self.relative.or(defaults.relative_error)) {
            (Some(_), _) if self.relative.is_some() => {
                fail!(
                    Ambiguous,
                    "has both std and relative_error; give one, and a floor as min_error"
                )
            }
            (Some(std), _) if std >= 0.0 => std.max(floor),
            (Some(std), _) => std,
            (None, Some(share)) if !(0.0..=1.0).contains(&share) => {
                fail!(
                    InvalidValue,
                    "has relative_error {share}; it must be from 0 to 1, where 0.1 is 10%"
                )
            }
            (None, Some(share)) if share * value == 0.0 && floor == 0.0 => {
                fail!(
                    InvalidValue,
                    "has value {value}, so its relative error is 0; give a floor as min_error"
                )
            }
            (None, Some(share)) => (share * value.abs()).max(floor),
            (None, None) => fail!(MissingInput, "has no error; give std or relative_error"),
        };
        if !(std > 0.0 && std.is_finite()) {
            fail!(InvalidValue, "has std {std}; it must be positive");
        }
        Ok(std)
    }
}

impl Observations {
    pub(super) fn of(mut data: Vec<Datum>) -> Self {
        points::tell_apart(&mut data);
        let axes = data.iter().map(|datum| datum.place.len()).max().unwrap_or(0);
        let place = |datum: &Datum| {
            let padded = datum.place.iter().copied().chain(std::iter::repeat(None));
            (axes > 0).then(|| padded.take(axes).collect())
        };
        Self {
            values: data.iter().map(|datum| datum.value).collect(),
            std: Some(Amounts::Each(data.iter().map(|datum| Some(datum.std)).collect())),
            relations: Some(Relations::Each(data.iter().map(|datum| datum.relation).collect())),
            locations: Some(data.iter().map(place).collect()),
            keys: data.into_iter().map(|datum| datum.key).collect(),
            ..Self::default()
        }
    }

    pub fn into_set(self, name: &str, limits: Limits) -> Result<ObservationSet> {
        self.into_set_with(name, &Dialect::default(), limits)
    }

    pub(super) fn into_set_with(
        self,
        name: &str,
        defaults: &Dialect,
        limits: Limits,
    ) -> Result<ObservationSet> {
        if self.values.len() > limits.rows {
            fail!(
                TooLarge,
                "there are {} observations; the limit is {}",
                self.values.len(),
                limits.rows
            );
        }
        let std = self.standard_deviations(name, defaults)?;
        let mut set = match self.keys {
            Some(keys) => ObservationSet::keyed(name, keys, self.values, std)?,
            None => ObservationSet::new(name, self.values, std)?,
        };
        if let Some(relations) = self.relations {
            let relations = match relations {
                Relations::All(relation) => vec![relation; set.size()],
                Relations::Each(each) => each,
            };
            set = set.with_relations(relations)?;
        }
        if let Some(places) = self.locations.filter(|places| places.iter().any(Option::is_some)) {
            // More axes than a set can have are refused below; they must not be multiplied first.
            let axes = places.iter().flatten().next().map_or(0, Vec::len).min(8);
            let rows: Vec<_> = places.into_iter().map(|p| p.unwrap_or(vec![None; axes])).collect();
            set =
                set.with_locations(from_rows(&rows).map_err(|error| error.within("locations"))?)?;
        }
        if let Some(survey) = self.map {
            set = set.with_survey(survey)?;
        }
        let correlation =
            match (self.correlation, defaults.correlation_range, defaults.correlation_model) {
                (own, None, None) => own,
                (None, Some(range), model) => {
                    Some(Correlation { range, model: model.unwrap_or_default() })
                }
                (None, None, Some(_)) => {
                    fail!(InvalidOption, "correlation_model needs correlation_range")
                }
                (Some(_), ..) => fail!(
                    InvalidOption,
                    "the correlation is given both in the file and as an option"
                ),
            };
        match correlation {
            Some(_) if self.map.is_some() => fail!(
                InvalidOption,
                "{name} is a map, which has no correlation in time; give its range as map_range"
            ),
            Some(correlation) => {
                let covariance = correlation.covariance(&set, limits)?;
                set.with_covariance(covariance)
            }
            None => Ok(set),
        }
    }

    fn standard_deviations(&self, name: &str, defaults: &Dialect) -> Result<Vec<f64>> {
        let size = self.values.len();
        let lists = [
            ("std", &self.std),
            ("relative_error", &self.relative_error),
            ("min_error", &self.min_error),
        ];
        for (what, amounts) in lists {
            if let Some(Amounts::Each(each)) = amounts
                && each.len() != size
            {
                fail!(
                    WrongShape,
                    "{what}: {} given, but observation set {name} has {size} values",
                    each.len()
                );
            }
        }
        let std_of = |row: usize| {
            let [absolute, relative, floor] = lists.map(|(_, amounts)| match amounts.as_ref()? {
                Amounts::All(amount) => Some(*amount),
                Amounts::Each(each) => each[row],
            });
            Uncertainty { absolute, relative, floor }.std(self.values[row], defaults).map_err(
                |mut error| {
                    let key = self.keys.as_ref().and_then(|keys| keys.get(row).cloned());
                    let label = key.unwrap_or_else(|| format!("{name}[{row}]"));
                    error.detail = format!("observation {label} {error}");
                    error
                },
            )
        };
        (0..size).map(std_of).collect()
    }
}

impl Correlation {
    fn at(self, lag: f64) -> f64 {
        let h = lag.abs() / self.range;
        match self.model {
            CorrelationModel::Spherical => 1.0 - 1.5 * h + 0.5 * h.powi(3),
            CorrelationModel::Exponential => libm::exp(-3.0 * h),
        }
    }

    /// The lag from which the correlation is zero, or lost in round-off.
    fn reach(self) -> f64 {
        match self.model {
            CorrelationModel::Spherical => self.range,
            CorrelationModel::Exponential => 12.0 * self.range,
        }
    }

    fn covariance(self, set: &ObservationSet, limits: Limits) -> Result<Sparse> {
        if !(self.range > 0.0 && self.range.is_finite()) {
            fail!(InvalidOption, "the correlation's range is {}; it must be positive", self.range);
        }
        let all = series(set)?;
        let later = |series: &[(f64, usize)], at: usize| {
            series[at + 1..].partition_point(|other| other.0 - series[at].0 < self.reach())
        };
        let pairs: usize = all.iter().flat_map(|s| (0..s.len()).map(|at| later(s, at))).sum();
        // Each entry is held as a triplet, as two matrices and in a factor.
        limits.check_memory("the correlated errors", 2 * pairs, 64)?;
        let std = set.std();
        let mut matrix = Triplets { shape: [set.size(); 2], ..Default::default() };
        (0..set.size()).for_each(|i| matrix.push(i, i, std[i] * std[i]));
        for series in &all {
            for (at, &(time, i)) in series.iter().enumerate() {
                for &(other, j) in &series[at + 1..][..later(series, at)] {
                    let covariance = self.at(other - time) * std[i] * std[j];
                    matrix.push(i, j, covariance);
                    matrix.push(j, i, covariance);
                }
            }
        }
        matrix.into_sparse(limits)
    }
}

/// For each name, its observations' times and rows in the order of time.
fn series(set: &ObservationSet) -> Result<Vec<Vec<(f64, usize)>>> {
    let mut by_name = BTreeMap::<_, Vec<(Time, usize)>>::new();
    for (row, key) in set.keys().into_iter().flatten().enumerate() {
        if let (name, Some(time)) = keys::split(key) {
            by_name.entry(name).or_default().push((time, row));
        }
    }
    if by_name.is_empty() {
        fail!(
            MissingInput,
            "a correlation in time needs times: a time column, or keys such as WOPR:PROD1@90"
        );
    }
    let in_order = |(name, times): (&str, Vec<(Time, usize)>)| {
        if times.iter().any(|(time, _)| time.is_date() != times[0].0.is_date()) {
            fail!(Ambiguous, "{name} has both dates and plain numbers as times; use one kind");
        }
        let mut series: Vec<_> = times.iter().map(|&(time, row)| (time.position(), row)).collect();
        series.sort_by(|a, b| a.0.total_cmp(&b.0));
        Ok(series)
    };
    by_name.into_iter().map(in_order).collect()
}
