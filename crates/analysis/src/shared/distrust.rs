//! What a round added to the stated errors, because the data could not all be believed.

use std::collections::BTreeMap;

use assimilo_model::Fitted;
use ndarray::{Array1, Array2, ArrayView2, Axis};
use serde_json::{Value, json};

use super::data::Data;
use super::kept_rows;

const NAME: &str = "iteration/distrust";

/// A series is reported if its errors were widened by this factor.
const WORTH_TELLING: f64 = 1.5;

/// The series that a warning names.
const NAMED: usize = 5;

/// The standard deviation that was added to each row's error, in that error's units; or no rows.
#[derive(Default)]
pub(crate) struct Distrust(Array1<f64>);

impl Distrust {
    /// Of the added covariance E E^T.
    pub fn of(added: ArrayView2<f64>) -> Self {
        if added.is_empty() { Self::default() } else { Self(added.pow2().sum_axis(Axis(1)).sqrt()) }
    }

    pub fn save(&self, data: &Data, fitted: &mut Fitted) {
        if !self.0.is_empty() {
            kept_rows::save(NAME, &self.0.clone().insert_axis(Axis(1)), data, fitted);
        }
    }

    /// A column of each row's stated error over the one that the last round gave it.
    pub fn weights(data: &Data, last: Option<&Fitted>) -> Array2<f64> {
        match last.and_then(|fitted| kept_rows::load(NAME, data, fitted).ok()) {
            Some(added) => {
                added.mapv(|std| if std.is_nan() { 1.0 } else { std.hypot(1.0).recip() })
            }
            None => Array2::ones((data.len(), 1)),
        }
    }

    /// Each series that was widened, and the largest factor on its errors; the worst first.
    fn series(&self, data: &Data) -> Vec<(String, f64)> {
        let mut factors = BTreeMap::<String, f64>::new();
        for (at, added) in self.0.iter().enumerate().filter(|own| own.1.hypot(1.0) > WORTH_TELLING)
        {
            let (set, row) = data.origin[at];
            let name = set.keys().and_then(|keys| Some(keys[row].rsplit_once('@')?.0.to_owned()));
            let factor = factors.entry(name.unwrap_or_else(|| data.label(at))).or_default();
            *factor = added.hypot(1.0).max(*factor);
        }
        let mut series = Vec::from_iter(factors);
        series.sort_by(|a, b| b.1.total_cmp(&a.1));
        series
    }

    /// Whether any series was widened so much that the user is told.
    pub fn is_told(&self) -> bool {
        self.0.iter().any(|added| added.hypot(1.0) > WORTH_TELLING)
    }

    /// For the record.
    pub fn details(&self, data: &Data) -> Value {
        self.series(data)
            .into_iter()
            .map(|(series, factor)| json!({"series": series, "factor": factor}))
            .collect()
    }

    pub fn warning(&self, data: &Data) -> Option<String> {
        let series = self.series(data);
        let named =
            series.iter().take(NAMED).map(|(name, factor)| format!("{name} ({factor:.0} times)"));
        (!series.is_empty()).then(|| {
            format!(
                "no plausible member fits {} series together with the rest of the data, so their errors \
                 were widened: {}; check those data and the prior, or set adapt to false",
                series.len(),
                Vec::from_iter(named).join(", ")
            )
        })
    }
}
