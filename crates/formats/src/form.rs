//! What a file of parameters was like, so that its update can be written the same way.

use serde::{Deserialize, Serialize};

use super::{eclipse, irap, object, roff};
use assimilo_model::{Result, fail};

/// All that a file said besides its values and names. The store keeps it, so a variant may gain a
/// field only with a default.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Form {
    /// An array with a column for each member, and nothing else.
    #[default]
    Plain,
    /// An array with a row for each member, and nothing else.
    Turned,
    Table(TableForm),
    Object(object::Nesting),
    Grdecl {
        keyword: String,
    },
    Eclipse(eclipse::Keyword),
    Roff(roff::Parameter),
    Irap(irap::Lattice),
}

/// A table with names, or with a row for each member.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableForm {
    pub(super) delimiter: char,
    pub(super) decimal_comma: bool,
    /// Whether each member has a row.
    pub(super) turned: bool,
    /// The title of the column of names or ids. With none, names have no header and ids no column.
    pub(super) corner: Option<String>,
    /// What stands before a member's id, as in `real-7`.
    pub(super) prefix: String,
    /// The title of a lone column of values, if that is not a member's name.
    pub(super) title: Option<String>,
    pub(super) sheet: Option<String>,
}

impl Form {
    /// Checks that two members' files put their values in the same places.
    pub fn check_like(&self, first: &Self) -> Result<()> {
        match (self, first) {
            (Self::Roff(own), Self::Roff(first)) if own.shape != first.shape => {
                let (own, first) = (own.shape, first.shape);
                fail!(WrongShape, "its grid is {own:?}, but an earlier member's is {first:?}")
            }
            (Self::Irap(own), Self::Irap(first)) if !own.is_like(first) => fail!(
                WrongShape,
                "its nodes lie elsewhere than an earlier member's; resample all to one lattice"
            ),
            _ => Ok(()),
        }
    }

    pub(super) fn is_turned(&self) -> bool {
        matches!(self, Self::Turned | Self::Table(TableForm { turned: true, .. }))
    }
}
