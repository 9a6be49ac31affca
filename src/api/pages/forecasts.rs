//! The forecasts of an analysis's posterior, beside those of its first prior.

use ndarray::Array2;
use tokio::runtime::Handle;

use super::members::{Members, unless_gone};
use crate::analysis::diagnostics::{Conditioned, ForecastSummary, Stage};
use crate::analysis::{HoldOut, Monitor};
use crate::api::Service;
use crate::jobs::Reservation;
use crate::model::Forecast;
use crate::store::{self, Analysis, ForecastSlot, Scope};

/// Where the forecasts are. They are read one at a time, outside the transaction.
pub(super) struct Forecasts {
    session: String,
    sets: Vec<String>,
    hold_out: Option<HoldOut>,
    prior: Held,
    posterior: Held,
}

#[derive(Default)]
struct Held {
    ensemble: String,
    names: Vec<String>,
}

impl Held {
    fn by(scope: &Scope, members: Option<Members>) -> store::Result<Self> {
        let Some(Members { name, .. }) = members else { return Ok(Self::default()) };
        Ok(Self { ensemble: name.to_owned(), names: scope.forecast_names(name)? })
    }
}

impl Forecasts {
    /// `first` is round 1 of the analysis's history match, if that is still there.
    pub fn open(
        scope: &Scope,
        analysis: &Analysis,
        first: Option<&Analysis>,
    ) -> store::Result<Self> {
        let prior = first.map(|first| Members::prior(scope, first)).transpose()?.flatten();
        Ok(Self {
            session: scope.session.name.clone(),
            sets: analysis.request.observations.clone(),
            hold_out: analysis.request.settings.hold_out.clone(),
            prior: Held::by(scope, prior)?,
            posterior: Held::by(scope, Members::posterior(scope, analysis)?)?,
        })
    }

    pub fn summarise(&self, service: &Service) -> store::Result<Vec<ForecastSummary>> {
        let only_prior =
            self.prior.names.iter().filter(|name| !self.posterior.names.contains(name));
        let summary = |name: &String| {
            let mut summary = ForecastSummary::new(name.clone());
            let room = self.admit(service, name);
            if let Some(Forecast { keys, values, .. }) =
                self.load(service, &self.posterior, name)?
            {
                let keys = keys.as_deref();
                summary.add(Stage::Posterior, keys, values.view());
                match room.and_then(|room| Ok((self.conditioned(service, values)?, room))) {
                    Ok((Conditioned { values, warning }, _room)) => {
                        summary.add(Stage::Conditioned, keys, values.view());
                        summary.warning = warning;
                    }
                    Err(error) if error.is_transient() => return Err(error),
                    Err(error) => summary.not_conditioned = Some(error.detail),
                }
            }
            if let Some(forecast) = self.load(service, &self.prior, name)? {
                summary.add(Stage::Prior, forecast.keys.as_deref(), forecast.values.view());
            }
            Ok(summary)
        };
        self.posterior.names.iter().chain(only_prior).map(summary).collect()
    }

    fn load(
        &self,
        service: &Service,
        held: &Held,
        name: &String,
    ) -> store::Result<Option<Forecast>> {
        if !held.names.contains(name) {
            return Ok(None);
        }
        unless_gone(service.store.load_forecast(&self.session, &held.ensemble, name))
    }

    fn admit(&self, service: &Service, name: &str) -> store::Result<Option<Reservation>> {
        let slot = ForecastSlot { ensemble: &self.posterior.ensemble, name };
        let bytes = |scope: &Scope| scope.conditioning_bytes(slot, &self.sets);
        service.jobs.admit_forecast(service.store.read(&self.session, bytes)?)
    }

    /// With the seed that the forecasts' own route has by default, so that the two agree.
    fn conditioned(&self, service: &Service, values: Array2<f64>) -> store::Result<Conditioned> {
        let evidence =
            service.store.load_evidence(&self.session, &self.posterior.ensemble, &self.sets)?;
        let hold_out = self.hold_out.clone();
        let work =
            move |_: &dyn Monitor| Ok(Conditioned::new(&evidence.problem(), values, 0, hold_out)?);
        Handle::current().block_on(service.direct.run(work))
    }
}
