//! What makes a set of observations a map, such as a seismic attribute's.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{ObservationSet, Result, fail};

/// No map reaches this far, and squared distances within it cannot overflow.
const FURTHEST: f64 = 1e30;

/// Says that the observations are the pixels of one map, each with its own x and y. An analysis
/// averages them in blocks, whose errors it correlates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Survey {
    /// The distance beyond which the errors are independent; 0 if all are. Estimated if left out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub range: Option<f64>,
    /// The first and the last layer that the map reads, from 1. Whole columns if left out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<u32>>, min_items = 2, max_items = 2)]
    pub layers: Option<[u32; 2]>,
}

impl Survey {
    pub(super) fn check(&self, set: &ObservationSet) -> Result<()> {
        let name = set.name();
        if let Some(range) = self.range.filter(|range| !(0.0..FURTHEST).contains(range)) {
            fail!(InvalidOption, "the range of map {name} is {range}; give a distance, or 0");
        }
        if let Some([first, last]) = self.layers.filter(|[first, last]| *first == 0 || first > last)
        {
            fail!(
                InvalidOption,
                "map {name} reads the layers {first} to {last}; count them from 1, the lower first"
            );
        }
        if set.relations().is_some() {
            fail!(InvalidOption, "map {name} has inequalities, which cannot be averaged");
        }
        let Some(locations) = set.locations().filter(|places| places.ncols() > 1) else {
            fail!(MissingInput, "the pixels of map {name} have no places; give each its x and y");
        };
        let mut places = Vec::with_capacity(set.size());
        for (row, place) in locations.rows().into_iter().enumerate() {
            let [x, y] = [place[0], place[1]];
            if !(x.abs() < FURTHEST && y.abs() < FURTHEST) {
                let label = set.label(row);
                fail!(InvalidValue, "pixel {label} lies at ({x}, {y}); give it a place on the map");
            }
            places.push(([x, y].map(|along| (along + 0.0).to_bits()), row));
        }
        places.sort_unstable();
        if let Some(same) = places.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            let [first, second] = [same[0].1, same[1].1].map(|row| set.label(row));
            fail!(
                Ambiguous,
                "pixels {first} and {second} lie at the same place; send each survey as a set of \
                 its own"
            );
        }
        Ok(())
    }
}
