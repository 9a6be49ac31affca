//! The routes, one file for each kind of thing.

pub(super) mod analyses;
mod archive;
mod arrays;
mod assimilate;
mod ensembles;
mod fits;
mod forecasts;
mod forms;
mod groups;
mod observations;
mod sessions;
pub(super) mod system;
mod uploads;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use super::{Reply, Routes, Service};
use crate::store::{self, Change};

pub(super) fn add(routes: &mut Routes) {
    sessions::add(routes);
    groups::add(routes);
    observations::add(routes);
    ensembles::add(routes);
    arrays::add(routes);
    forecasts::add(routes);
    analyses::add(routes);
    fits::add(routes);
    assimilate::add(routes);
    archive::add(routes);
    system::add(routes);
}

/// The reply to something that was sent to be stored.
fn stored(change: Change, view: impl serde::Serialize) -> Response {
    let status = if change == Change::Created { StatusCode::CREATED } else { StatusCode::OK };
    (status, Json(view)).into_response()
}

async fn deleting(
    service: &std::sync::Arc<Service>,
    delete: impl FnOnce(&Service) -> store::Result<()> + Send + 'static,
) -> Reply {
    service.blocking(|service| Ok(delete(service)?)).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
