//! Ensembles: who the members are, and what has arrived.

use std::collections::BTreeMap;

use axum::Json;
use axum::response::IntoResponse;
use serde::Serialize;
use utoipa::ToSchema;

use super::deleting;
use crate::api::http::names::{Names, Query};
use crate::api::http::paging::Paging;
use crate::api::{App, Content, Operation, Reply, Routes};
use crate::model::{Dtype, Mda};
use crate::store::{self, Ensemble, ForecastOutline, ForecastSlot, Scope};

pub(super) fn add(routes: &mut Routes) {
    let operation = Operation::get("S/ensembles", "list_ensembles", "List the ensembles");
    routes.add(operation.lists::<EnsembleView>(), list);
    let path = "S/ensembles/{ensemble}";
    let operation = Operation::get(path, "get_ensemble", "Read an ensemble's members and contents");
    routes.add(operation.gives(Content::json::<EnsembleView>()), read);
    let text = "Delete an ensemble\nNo queued or running analysis may need it.";
    routes.add(Operation::delete(path, "delete_ensemble", text), delete);
}

/// Named members, and the arrays that they have.
#[derive(Serialize, ToSchema)]
#[schema(as = Ensemble, example = json!({
    "name": "iter-1", "created": "2026-01-05T09:31:00Z", "members": [0, 1, 2],
    "analysis": "0665c1a2b3c4d5e6f7", "prior": "iter-0", "mda": {"weights": [4, 2, 1], "step": 1},
    "parameters": {"permx": {"rows": 4, "columns": 3, "dtype": "f64", "missing_members": []}},
    "responses": {"production": {"rows": 2, "columns": 3, "dtype": "f64", "missing_members": [1]}},
    "perturbations": {}, "forecasts": {}
}))]
struct EnsembleView {
    name: String,
    #[schema(value_type = String, format = DateTime)]
    created: chrono::DateTime<chrono::Utc>,
    /// The id of each column, ascending. A member keeps its id through every analysis.
    members: Vec<u32>,
    /// The analysis that made it.
    #[serde(skip_serializing_if = "Option::is_none")]
    analysis: Option<String>,
    /// The ensemble that it was made from.
    #[serde(skip_serializing_if = "Option::is_none")]
    prior: Option<String>,
    /// The MDA step that made it.
    #[serde(skip_serializing_if = "Option::is_none")]
    mda: Option<Mda>,
    /// The iteration that made it.
    #[serde(skip_serializing_if = "Option::is_none")]
    iteration: Option<usize>,
    /// By group.
    parameters: BTreeMap<String, ArrayView>,
    /// By observation set.
    responses: BTreeMap<String, ArrayView>,
    /// By observation set.
    perturbations: BTreeMap<String, ArrayView>,
    /// By name.
    forecasts: BTreeMap<String, ArrayView>,
}

/// One of an ensemble's arrays.
#[derive(Serialize, ToSchema)]
#[schema(as = EnsembleArray)]
struct ArrayView {
    rows: usize,
    columns: usize,
    dtype: Dtype,
    /// The members for which nothing has arrived. Their columns read as NaN.
    missing_members: Vec<u32>,
}

fn view(scope: &Scope, name: String, ensemble: Ensemble) -> store::Result<EnsembleView> {
    let Ensemble { created, members, origin } = ensemble;
    let mut arrays: [BTreeMap<_, _>; 3] = Default::default();
    for slot in scope.slots(&name)? {
        let Some(pieces) = scope.pieces(&slot, &members)? else { continue };
        let missing_members = pieces.absent().into_iter().map(|column| members[column]).collect();
        let (rows, columns, dtype) = (pieces.rows, pieces.columns, pieces.dtype());
        arrays[slot.kind as usize]
            .insert(slot.name, ArrayView { rows, columns, dtype, missing_members });
    }
    let iteration = origin.as_ref().and_then(|made| made.iteration);
    let ([parameters, responses, perturbations], mut forecasts) = (arrays, BTreeMap::new());
    for forecast in scope.forecast_names(&name)? {
        let ForecastOutline { rows, dtype, missing_members } =
            scope.forecast_outline(ForecastSlot { ensemble: &name, name: &forecast })?;
        forecasts
            .insert(forecast, ArrayView { rows, columns: members.len(), dtype, missing_members });
    }
    let (analysis, prior, mda) =
        origin.map_or((None, None, None), |made| (Some(made.analysis), Some(made.prior), made.mda));
    Ok(EnsembleView {
        name,
        created,
        members,
        analysis,
        prior,
        mda,
        iteration,
        parameters,
        responses,
        perturbations,
        forecasts,
    })
}

async fn list(app: App, at: Names, Query(paging): Query<Paging>) -> Reply {
    let page = app.read(&at.session, move |scope| {
        paging.page(|range| {
            let ensembles = scope.ensembles(range)?.into_iter();
            ensembles
                .map(|(name, ensemble)| Ok((name.clone(), view(scope, name, ensemble)?)))
                .collect()
        })
    });
    Ok(page.await?.into_response())
}

async fn read(app: App, at: Names) -> Reply {
    let ensemble = app.read(&at.session, move |scope| {
        scope.ensemble(&at.ensemble).and_then(|ensemble| view(scope, at.ensemble, ensemble))
    });
    Ok(Json(ensemble.await?).into_response())
}

async fn delete(app: App, at: Names) -> Reply {
    deleting(&app, move |service| service.store.delete_ensemble(&at.session, &at.ensemble)).await
}
