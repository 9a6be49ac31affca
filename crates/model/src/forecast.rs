//! What members predict and nobody has measured.

use std::cmp::Reverse;
use std::collections::HashMap;

use ndarray::Array2;

use super::{Result, fail};

/// Some members' predictions of some quantities.
#[derive(Clone, Debug, PartialEq)]
pub struct Forecast {
    /// The id of each column.
    pub members: Vec<u32>,
    /// The key of each row, such as `FOPT@2030-01-01`.
    pub keys: Option<Vec<String>>,
    /// A row for each quantity and a column for each member, with NaN for what is missing.
    pub values: Array2<f64>,
}

impl Forecast {
    /// Joins parts, such as one from each run, by key. A later part replaces an earlier one's
    /// members, and a member that no part has is NaN.
    ///
    /// The rows are those of the longest part, and among equals those that most parts have. So a
    /// run that stopped early neither shortens the forecast nor adds its last moment to it.
    pub fn gather(members: &[u32], parts: &[Self]) -> Result<Self> {
        let mut votes = HashMap::<_, usize>::new();
        parts.iter().for_each(|part| *votes.entry(&part.keys).or_default() += part.members.len());
        let rank = |part: &&Self| Reverse((part.values.nrows(), votes[&part.keys]));
        let Some(model) = parts.iter().min_by_key(rank) else {
            fail!(MissingInput, "no member has a forecast");
        };
        let rows: HashMap<_, _> = model.keys.iter().flatten().zip(0..).collect();
        let mut values = Array2::from_elem((model.values.nrows(), members.len()), f64::NAN);
        for part in parts {
            let places = part.places_in(model, &rows)?;
            for (id, given) in part.members.iter().zip(part.values.columns()) {
                let Some(column) = members.iter().position(|member| member == id) else {
                    fail!(UnknownName, "the forecast has member {id}, which the parameters lack");
                };
                let mut column = values.column_mut(column);
                column.fill(f64::NAN);
                for (place, &value) in places.iter().zip(given) {
                    place.iter().for_each(|&row| column[row] = value);
                }
            }
        }
        Ok(Self { members: members.to_vec(), keys: model.keys.clone(), values })
    }

    /// The model's row for each of this part's.
    fn places_in(
        &self,
        model: &Self,
        rows: &HashMap<&String, usize>,
    ) -> Result<Vec<Option<usize>>> {
        let (own, all) = (self.values.nrows(), model.values.nrows());
        match (&self.keys, &model.keys) {
            (Some(keys), Some(_)) => Ok(keys.iter().map(|key| rows.get(key).copied()).collect()),
            (None, None) if own == all => Ok((0..own).map(Some).collect()),
            (None, None) => fail!(WrongShape, "one member has {own} forecasts, and another {all}"),
            _ => fail!(Ambiguous, "some members' forecasts have keys, and others' have none"),
        }
    }
}
