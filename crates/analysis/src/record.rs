//! What an analysis did.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What an analysis used, left out, chose and changed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Record {
    /// The ids of the posterior's members, in the order of its columns.
    pub members: Vec<u32>,
    /// The members that were left out.
    pub dropped_members: Vec<DroppedMember>,
    /// How many observations were assimilated.
    pub observations_used: usize,
    /// The observations that were not.
    pub dropped_observations: Vec<DroppedObservation>,
    /// The factor that MDA put on the error covariance.
    pub inflation: f64,
    /// How an iteration is going.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub iteration: Option<IterationRecord>,
    /// What happened to each group.
    pub groups: Vec<GroupRecord>,
    /// What each method chose and estimated.
    pub methods: Vec<MethodRecord>,
    /// What went less than well.
    pub warnings: Vec<String>,
}

/// How an iteration is going. A misfit is the median member's mean squared residual, in errors.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct IterationRecord {
    /// Which round this is, from 1.
    pub number: usize,
    /// The misfit of each round's prior so far. The last is this round's.
    pub misfits: Vec<f64>,
    /// The misfit that the posterior is predicted to have.
    pub expected_misfit: f64,
    /// Whether a round after this one is likely to pay.
    pub another_round_pays: bool,
    /// The Levenberg-Marquardt damping of the step; 0 for a full one.
    pub damping: f64,
    /// The members that the last round made worse, and that were taken back.
    pub members_recovered: usize,
}

/// A member that was left out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct DroppedMember {
    /// The member's id.
    pub id: u32,
    /// Why, with the numbers.
    pub detail: String,
}

/// An observation that was not assimilated.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct DroppedObservation {
    /// The observation set.
    pub set: String,
    /// The row in that set, from 0.
    pub row: usize,
    /// The observation's key, if it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// Why.
    pub reason: DropReason,
    /// Why, with the numbers.
    pub detail: String,
}

/// Why an observation was not assimilated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DropReason {
    /// Some members have no response for it.
    Missing,
    /// A member's response is absurdly far from the others'.
    WildResponse,
    /// It lies far outside the responses.
    Outlier,
    /// The responses hardly differ between members.
    Collapsed,
    /// It is an inequality that every member satisfies.
    Satisfied,
    /// `hold_out` keeps it for the hindcast.
    HeldOut,
}

/// What happened to one group. Counts are of rows, but for `clipped`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct GroupRecord {
    /// The group's name.
    pub name: String,
    /// The method that updated it, if one did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub method: Option<String>,
    /// Cells that took part in the update.
    pub updated: usize,
    /// Cells left as they were because all members agree on them.
    pub constant: usize,
    /// Cells left as they were because no member has a value.
    pub absent: usize,
    /// Cells left as they were because some members have no value.
    pub incomplete: usize,
    /// The rows of the first few of those.
    pub incomplete_rows: Vec<usize>,
    /// Values that were clipped to the bounds.
    pub clipped: usize,
    /// The root mean square change of the updated cells' means, in prior standard deviations.
    pub mean_shift: f64,
    /// The updated cells' posterior variance over their prior variance, on average.
    pub variance_ratio: f64,
}

/// What one method chose and estimated.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct MethodRecord {
    /// The method's name.
    pub name: String,
    /// The groups that it updated.
    pub groups: Vec<String>,
    /// Its choices and estimates, as the documentation of the method lists them.
    #[schema(value_type = Object)]
    pub details: serde_json::Value,
}
