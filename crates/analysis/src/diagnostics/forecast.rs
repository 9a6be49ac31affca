//! The percentiles of a forecast: of the prior, of the posterior, and of that conditioned.

use ndarray::{ArrayView1, ArrayView2};
use serde::Serialize;
use utoipa::ToSchema;

use super::fit::{ascending, quantile};
use super::series;
use crate::keys::{self, Clock};

/// One forecast that the ensembles have.
#[derive(Serialize, ToSchema)]
pub struct ForecastSummary {
    pub name: String,
    pub quantities: Vec<Quantity>,
    /// Why the posterior's forecast is not conditioned, if it is not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub not_conditioned: Option<String>,
    /// Why the conditioned forecast is only a rough guide, if it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

/// One row of a forecast. Each part is null if its ensemble has no values for it.
#[derive(Serialize, ToSchema)]
#[schema(as = ForecastQuantity)]
pub struct Quantity {
    pub row: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// Of the first round's prior.
    pub prior: Option<Percentiles>,
    pub posterior: Option<Percentiles>,
    /// The posterior's, conditioned on what is left of its misfit.
    pub conditioned: Option<Percentiles>,
}

/// A tenth of the members lie below `p10`, half below `p50`, and nine tenths below `p90`.
#[derive(Clone, Copy, Serialize, ToSchema)]
pub struct Percentiles {
    pub p10: f64,
    pub p50: f64,
    pub p90: f64,
}

impl Percentiles {
    fn of(members: ArrayView1<f64>) -> Option<Self> {
        let values = ascending(members.iter().copied());
        let at = |share| quantile(&values, share);
        Some(Self { p10: at(0.1)?, p50: at(0.5)?, p90: at(0.9)? })
    }
}

/// Whose forecast it is.
#[derive(Clone, Copy)]
pub enum Stage {
    Prior,
    Posterior,
    Conditioned,
}

impl Quantity {
    /// In the order of [`Stage`].
    pub fn stages(&self) -> [Option<Percentiles>; 3] {
        [self.prior, self.posterior, self.conditioned]
    }

    fn time(&self) -> Option<(Clock, f64)> {
        keys::position(keys::split(self.key.as_deref()?).1?)
    }
}

/// The quantities of one name, in the order of their times.
pub struct Fan<'a> {
    pub name: &'a str,
    pub clock: Clock,
    pub points: Vec<(f64, &'a Quantity)>,
}

impl ForecastSummary {
    pub fn new(name: String) -> Self {
        Self { name, quantities: Vec::new(), not_conditioned: None, warning: None }
    }

    /// The first call decides the rows. Later ones are matched to them by key, or else by row if
    /// there are as many.
    pub fn add(&mut self, stage: Stage, keys: Option<&[String]>, members: ArrayView2<f64>) {
        if self.quantities.is_empty() {
            let quantity = |row: usize| {
                let key = keys.map(|keys| keys[row].clone());
                Quantity { row, key, prior: None, posterior: None, conditioned: None }
            };
            self.quantities = (0..members.nrows()).map(quantity).collect();
        }
        let rows: std::collections::HashMap<_, _> = keys.into_iter().flatten().zip(0..).collect();
        let same_rows = members.nrows() == self.quantities.len();
        for quantity in &mut self.quantities {
            let row = match quantity.key.as_ref().filter(|_| keys.is_some()) {
                Some(key) => rows.get(key).copied(),
                None => same_rows.then_some(quantity.row),
            };
            *match stage {
                Stage::Prior => &mut quantity.prior,
                Stage::Posterior => &mut quantity.posterior,
                Stage::Conditioned => &mut quantity.conditioned,
            } = row.and_then(|row| Percentiles::of(members.row(row)));
        }
    }

    /// The series in time, and the quantities that are in none.
    pub fn fans(&self) -> (Vec<Fan<'_>>, Vec<&Quantity>) {
        let (mut fans, mut singles) = (Vec::new(), Vec::new());
        let name =
            |row: usize| self.quantities[row].key.as_deref().map_or("", |k| keys::split(k).0);
        for (name, rows) in keys::group(self.quantities.len(), name) {
            let own = || rows.iter().map(|&row| &self.quantities[row]);
            let times: Vec<_> =
                own().map(Quantity::time).collect::<Option<_>>().unwrap_or_default();
            if times.len() < 2 || times.iter().any(|time| time.0 != times[0].0) {
                singles.extend(own());
                continue;
            }
            let mut points: Vec<_> = times.iter().map(|time| time.1).zip(own()).collect();
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            let points = series::thinned(points.len(), series::MOST_POINTS).map(|at| points[at]);
            fans.push(Fan { name, clock: times[0].0, points: points.collect() });
        }
        (fans, singles)
    }
}
