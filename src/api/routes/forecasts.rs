//! What an ensemble's members predict and nobody has measured, as sent or conditioned on data.

use axum::http::HeaderValue;
use ndarray::{Array2, Axis};
use serde_json::json;
use utoipa::IntoParams;

use super::uploads::{Receipt, check_member};
use super::{deleting, forms, stored};
use crate::analysis::Monitor;
use crate::analysis::diagnostics::Conditioned;
use crate::api::http::body::File;
use crate::api::http::download::{self, Accept, TABLES, VECTOR};
use crate::api::http::names::{Names, Query};
use crate::api::{App, Operation, Reply, Routes, Service};
use crate::formats::{self, Dialect, Labels};
use crate::jobs::Reservation;
use crate::model::{self, Dtype, Fault, Forecast, RowSource};
use crate::store::{Code, Evidence, ForecastSlot, NewForecast, refuse};

pub(super) fn add(routes: &mut Routes) {
    let whole = "S/ensembles/{ensemble}/forecasts/{forecast}";
    let about = "A row for each quantity, in any format of responses. A table's or a summary's keys \
                 are kept, and members are joined by them.";
    let forms = [
        (
            whole.to_owned(),
            "forecast",
            "all members'",
            forms::dense(json!([[910.0, 980.0, 1040.0], [75.0, 60.0, 52.0]])),
        ),
        (
            format!("{whole}/members/{{member}}"),
            "member_forecast",
            "one member's",
            forms::vector("FOPT", json!([910.0, 75.0])),
        ),
    ];
    for (path, id, whose, content) in forms {
        let text = format!("Send {whose} forecast\n{about}");
        let operation = Operation::post(&path, &format!("send_{id}"), &text).query::<Dialect>();
        routes.add(operation.body(forms::of_runs(content.clone())).stores::<Receipt>(), send);
        let text = format!(
            "Read {whose} forecast\nA member that has crashed is all NaN once it is conditioned. \
             If the members are far from the data, the header `Assimilo-Warning` says so."
        );
        let operation = Operation::get(&path, &format!("get_{id}"), &text).query::<Conditions>();
        routes.add(operation.gives(forms::or_xlsx(content)), read);
    }
    routes.add(Operation::delete(whole, "delete_forecast", "Delete all members' forecast"), delete);
}

/// What to condition a forecast on.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
struct Conditions {
    /// Observation sets, to which this ensemble has responses. Repeat it, or put commas between them.
    #[param(required = false)]
    given: Vec<String>,
    /// For the draws of the observations' errors; 0 by default.
    seed: Option<u64>,
}

impl Conditions {
    fn of(pairs: Vec<(String, String)>) -> Reply<Self> {
        let mut own = Self { given: Vec::new(), seed: None };
        for (name, value) in pairs {
            match (name.as_str(), value.parse()) {
                ("given", _) => own.given.push(value),
                ("seed", Ok(seed)) if own.seed.is_none() => own.seed = Some(seed),
                ("seed", _) => {
                    refuse!(Fault::InvalidOption, "give one seed, a whole number from 0")
                }
                _ => refuse!(
                    Fault::InvalidOption,
                    "the option {name} is not known; use given and seed"
                ),
            }
        }
        Ok(own)
    }

    /// A comma separates sets, unless a set has it in its name.
    fn sets(&self, service: &Service, session: &str) -> Reply<Vec<String>> {
        let mut sets: Vec<String> = Vec::new();
        for text in &self.given {
            let whole = service.store.read(session, |scope| Ok(scope.set(text).is_ok()))?;
            for name in text.split(|c| c == ',' && !whole) {
                crate::store::check_name("observation set", name)?;
                if sets.iter().any(|earlier| earlier == name) {
                    refuse!(Fault::InvalidOption, "observation set {name} is given twice");
                }
                sets.push(name.to_owned());
            }
        }
        Ok(sets)
    }
}

fn slot_at(at: &Names) -> ForecastSlot<'_> {
    ForecastSlot { ensemble: &at.ensemble, name: &at.forecast }
}

async fn send(app: App, at: Names, file: File) -> Reply {
    file.decode(&app, move |service, reader, input| {
        let all = service.store.read(&at.session, |scope| scope.ensemble(&at.ensemble))?.members;
        let (values, layout) = reader.forecasts(input, Some(at.member.map_or(all.len(), |_| 1)))?;
        check_member(at.member, &layout)?;
        let receipt = Receipt::of(&layout);
        let members = at.member.map(|id| vec![id]).or(layout.members);
        let new = NewForecast { members, keys: layout.names, values };
        Ok(stored(service.store.put_forecast(&at.session, slot_at(&at), new)?, receipt))
    })
    .await
}

/// A forecast as it is stored, and what it is to be conditioned on.
struct Loaded {
    forecast: Forecast,
    dtype: Dtype,
    evidence: Option<Evidence>,
    room: Option<Reservation>,
}

/// Values that are written in the precision that they were sent in.
struct AsSent(Array2<f64>, Dtype);

impl RowSource for AsSent {
    fn shape(&self) -> (usize, usize) {
        self.0.dim()
    }

    fn dtype(&self) -> Dtype {
        self.1
    }

    fn read(&self, first_row: usize, out: &mut [f64]) -> model::Result<()> {
        self.0.read(first_row, out)?;
        out.iter_mut().for_each(|value| *value = self.1.round(*value));
        Ok(())
    }
}

fn load(service: &Service, at: &Names, conditions: &Conditions) -> Reply<Loaded> {
    let (store, session) = (&service.store, &at.session);
    let outline = store.read(session, |scope| scope.forecast_outline(slot_at(at)))?;
    let (sets, mut room) = (conditions.sets(service, session)?, None);
    if !sets.is_empty() {
        let needed = store.read(session, |scope| scope.conditioning_bytes(slot_at(at), &sets))?;
        room = service.jobs.admit_forecast(needed)?;
    }
    let forecast = store.load_forecast(session, &at.ensemble, &at.forecast)?;
    let absent = |id: &u32| !forecast.members.contains(id) || outline.missing_members.contains(id);
    if let Some(id) = at.member.filter(absent) {
        refuse!(Code::NotFound, "there is no member {id} in forecast {}", at.forecast);
    }
    let evidence = (!sets.is_empty()).then(|| store.load_evidence(session, &at.ensemble, &sets));
    Ok(Loaded { forecast, dtype: outline.dtype, evidence: evidence.transpose()?, room })
}

async fn read(
    app: App,
    at: Names,
    Query(pairs): Query<Vec<(String, String)>>,
    accept: Accept,
) -> Reply {
    let format = accept.choose(if at.member.is_some() { VECTOR } else { TABLES })?;
    let (conditions, member, name) = (Conditions::of(pairs)?, at.member, at.forecast.clone());
    let seed = conditions.seed.unwrap_or(0);
    let Loaded { forecast, dtype, evidence, mut room } =
        app.blocking(move |s| load(s, &at, &conditions)).await?;
    let Forecast { mut members, keys, mut values } = forecast;
    let mut warning = None;
    if let Some(evidence) = evidence {
        let condition = move |_: &dyn Monitor| {
            Ok((Conditioned::new(&evidence.problem(), values, seed, None)?, room))
        };
        // The room goes with the values, which outlive a request that is given up.
        (Conditioned { values, warning }, room) = app.direct.run(condition).await?;
    }
    let reply = download::send(format.media_type(), None, move |out| {
        let _room = room;
        let values: Array2<f64> = match member.and_then(|id| members.binary_search(&id).ok()) {
            Some(column) => {
                members = vec![members[column]];
                values.select(Axis(1), &[column])
            }
            None => values,
        };
        let (members, keys, vector) = (Some(&members[..]), keys.as_deref(), member.is_some());
        formats::write_array(
            format,
            &AsSent(values, dtype),
            &Labels { name: &name, members, keys, vector, ..Labels::default() },
            out,
        )
    });
    let mut reply = reply.await?;
    if let Some(warning) = warning.and_then(|text| HeaderValue::try_from(text).ok()) {
        reply.headers_mut().insert("assimilo-warning", warning);
    }
    Ok(reply)
}

async fn delete(app: App, at: Names) -> Reply {
    deleting(&app, move |service| service.store.delete_forecast(&at.session, slot_at(&at))).await
}
