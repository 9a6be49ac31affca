//! Whether an update can be trusted, and what it moved.
//!
//! A [`Recorder`] watches the posterior go by and leaves [`Findings`], which are stored with the
//! analysis. The posterior's responses arrive hours later, so they are added, and the
//! [`Diagnostics`] worked out, when somebody asks.

mod assess;
mod conflict;
mod fit;
mod forecast;
mod hindcast;
mod influence;
mod limits;
mod map;
mod packed;
mod picture;
mod recorder;
mod rescaled;
mod review;
mod rounds;
mod series;
mod since;
mod stale;
mod stragglers;
mod ties;
mod unplaced;
mod warnings;

use assimilo_model::{Error, Fault, ObservationSet, Relation, Result};
use ndarray::ArrayView2;
use serde::{Deserialize, Serialize};

pub use assess::{Diagnostics, FitSummary, KeyFit, ObservationFit};
use conflict::Conflict;
use fit::SetFit;
pub use forecast::{Fan, ForecastSummary, Percentiles, Quantity, Stage};
pub use hindcast::{Hindcast, SeriesHindcast};
pub use influence::{Attribution, Influence, Moved, Ranking};
pub use map::{Map, Ruler};
use packed::Packed;
pub use picture::Picture;
pub use recorder::Recorder;
use rescaled::Rescaled;
pub use rescaled::UpdateScale;
pub use review::Review;
pub use rounds::{Outlook, RoundFit, Schedule};
pub use series::Series;
pub use since::FirstRound;
pub use stragglers::Straggler;
pub use ties::{Cloud, Tie};

pub use crate::forecast::Conditioned;
use crate::keys;
pub use crate::keys::Clock;
use crate::record::{DropReason, Record};

/// The names under which an analysis keeps its [`Findings`], and its prior's [`FitSummary`] apart
/// from them so that a session's page need not read them all.
pub const FINDINGS: &str = "diagnostics";
pub const PRIOR_SUMMARY: &str = "prior fit";

/// What an analysis leaves for its diagnostics and its report. These are stored: add fields with
/// defaults, and never change one.
#[derive(Serialize, Deserialize)]
pub struct Findings {
    pub sets: Vec<SetFindings>,
    pub maps: Vec<Map>,
    pub series: Vec<Series>,
    pub scalars: Vec<Scalar>,
    /// How many fields, series and scalars there were to choose from.
    pub field_count: usize,
    pub series_count: usize,
    pub scalar_count: usize,
    pub wells: Vec<Well>,
    /// Between fields. Those between scalars are found in `scalars`.
    #[serde(default)]
    ties: Vec<Tie>,
    /// Only a first round looks for them, since only its members are the prior's.
    #[serde(default)]
    conflicts: Vec<Conflict>,
    /// The wells whose locations the method would have used, had they been given.
    #[serde(default)]
    unplaced: Vec<String>,
    /// The groups that were updated on another scale than their own.
    #[serde(default)]
    rescaled: Vec<Rescaled>,
    /// Of the sets that are maps, whose rows in `sets` are their blocks.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pictures: Vec<Picture>,
}

/// One observation set, and how the ensembles fit it.
#[derive(Serialize, Deserialize)]
pub struct SetFindings {
    pub name: String,
    keys: Option<Vec<String>>,
    pub values: Packed<f64>,
    pub std: Packed<f64>,
    #[serde(default)]
    relations: Option<Vec<Relation>>,
    /// The rows that were not assimilated, ascending.
    dropped: Vec<usize>,
    /// Those of them that were held out.
    #[serde(default)]
    held: Vec<usize>,
    prior: SetFit,
    /// Where the responses follow from a known operator.
    posterior: Option<SetFit>,
    /// For each row that was used, the share of its variance that the method's H explains.
    explained: Option<Packed<f64>>,
}

/// One parameter's members before and after.
#[derive(Serialize, Deserialize)]
pub struct Scalar {
    pub group: String,
    /// Its row, unless it is the whole group.
    pub row: Option<usize>,
    #[serde(default)]
    name: Option<String>,
    pub prior: Packed<f64>,
    pub posterior: Packed<f64>,
}

impl Scalar {
    /// Its name, or else its group and row.
    pub fn label(&self) -> String {
        match (&self.name, self.row) {
            (Some(name), _) => name.clone(),
            (None, Some(row)) => format!("{}[{row}]", self.group),
            (None, None) => self.group.clone(),
        }
    }
}

/// A place with observations, seen from above.
#[derive(Serialize, Deserialize)]
pub struct Well {
    pub name: String,
    pub place: [f64; 2],
}

impl Findings {
    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("plain data")
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        serde_json::from_slice(bytes)
            .map_err(|error| Error::new(Fault::Damaged, format!("the stored diagnostics: {error}")))
    }

    /// Where the observations with this key or series name, in this set and at this row, stand among
    /// those that were used. `None` if there are none, used or not.
    pub fn used_rows(
        &self,
        set: Option<&str>,
        row: Option<usize>,
        key: Option<&str>,
    ) -> Option<Vec<usize>> {
        let (mut found, mut used) = (None::<Vec<_>>, 0);
        for own in &self.sets {
            for at in 0..own.values.len() {
                let named =
                    |key| own.key(at).is_some_and(|own| own == key || keys::split(own).0 == key);
                if set.is_none_or(|set| set == own.name)
                    && row.is_none_or(|row| row == at)
                    && key.is_none_or(named)
                {
                    found.get_or_insert_default().extend(own.is_used(at).then_some(used));
                }
                used += usize::from(own.is_used(at));
            }
        }
        found
    }
}

impl SetFindings {
    /// `dropped` has the rows that were not assimilated, ascending, and why.
    fn new(set: &ObservationSet, dropped: &[(usize, DropReason)], prior: ArrayView2<f64>) -> Self {
        let held = dropped.iter().filter(|(_, reason)| *reason == DropReason::HeldOut);
        let mut own = Self {
            name: set.name().to_owned(),
            keys: set.keys().map(<[_]>::to_vec),
            values: Packed(set.values().to_vec()),
            std: Packed(set.std().to_vec()),
            relations: set.relations().map(<[_]>::to_vec),
            dropped: dropped.iter().map(|dropped| dropped.0).collect(),
            held: held.map(|dropped| dropped.0).collect(),
            prior: SetFit::default(),
            posterior: None,
            explained: None,
        };
        own.prior = SetFit::new(prior, &own);
        own
    }

    fn of_record(set: &ObservationSet, record: &Record, prior: ArrayView2<f64>) -> Self {
        let dropped = record.dropped_observations.iter().filter(|own| own.set == set.name());
        Self::new(set, &dropped.map(|own| (own.row, own.reason)).collect::<Vec<_>>(), prior)
    }

    /// The key up to its `@`, or the set's name if it has no keys.
    fn series_name(&self, row: usize) -> &str {
        self.key(row).map_or(self.name.as_str(), |key| keys::split(key).0)
    }

    /// The rows of each series.
    fn series(&self) -> Vec<(&str, Vec<usize>)> {
        keys::group(self.values.len(), |row| self.series_name(row))
    }

    pub fn is_held_out(&self, row: usize) -> bool {
        self.held.binary_search(&row).is_ok()
    }

    fn key(&self, row: usize) -> Option<&str> {
        self.keys.as_ref().map(|keys| keys[row].as_str())
    }

    pub fn relation(&self, row: usize) -> Relation {
        self.relations.as_ref().map_or(Relation::Equal, |relations| relations[row])
    }

    pub fn is_used(&self, row: usize) -> bool {
        self.dropped.binary_search(&row).is_err()
    }
}
