//! Sessions.

use axum::Extension;
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{deleting, stored};
use crate::api::access::Grant;
use crate::api::http::json::Document;
use crate::api::http::names::{Names, Query};
use crate::api::http::paging::Paging;
use crate::api::{App, Content, Limits, Operation, Reply, Routes};
use crate::model::Fault;
use crate::store::{self, GroupSpec, Session, refuse};

pub(super) fn add(routes: &mut Routes) {
    let operation = Operation::post("/v1/sessions", "create_session", "Create a session");
    routes.add(operation.body(Content::json::<NewSession>()).stores::<SessionView>(), create);
    let operation = Operation::get("/v1/sessions", "list_sessions", "List the sessions");
    routes.add(operation.lists::<SessionView>(), list);
    let operation = Operation::get("S", "get_session", "Read a session");
    routes.add(operation.gives(Content::json::<SessionView>()), read);
    let text = "Delete a session\nEverything in it goes, and its analyses are stopped.";
    routes.add(Operation::delete("S", "delete_session", text), delete);
}

/// A named study.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"name": "egg", "groups": [{"name": "permx", "grid": {"shape": [2, 2]}}]}))]
struct NewSession {
    #[schema(min_length = 1, max_length = 128)]
    name: String,
    /// If this is left out, they are added later, and a session of this name will do as it is.
    #[schema(min_items = 1)]
    groups: Option<Vec<GroupSpec>>,
}

/// A named study.
#[derive(Serialize, ToSchema)]
#[schema(as = Session, example = json!({
    "name": "egg", "created": "2026-01-05T09:30:00Z",
    "groups": [{"name": "permx", "grid": {"shape": [2, 2]}}]
}))]
pub(super) struct SessionView {
    name: String,
    #[schema(value_type = String, format = DateTime)]
    created: chrono::DateTime<chrono::Utc>,
    groups: Vec<GroupSpec>,
}

impl From<Session> for SessionView {
    fn from(Session { name, created, groups }: Session) -> Self {
        Self { name, created, groups }
    }
}

pub(super) fn check_groups(groups: &[GroupSpec], limits: &Limits) -> store::Result<()> {
    if groups.len() > limits.groups {
        refuse!(Fault::TooLarge, "a session can have at most {} groups", limits.groups);
    }
    for spec in groups {
        let (name, cells, most) = (&spec.name, spec.group()?.size(), limits.arrays.rows);
        if cells > most {
            refuse!(Fault::TooLarge, "group {name} has {cells} cells; the limit is {most}");
        }
    }
    Ok(())
}

async fn create(app: App, Extension(grant): Extension<Grant>, body: Document) -> Reply {
    app.blocking(move |service| {
        let NewSession { name, groups } = body.parse()?;
        grant.check_session(&name)?;
        check_groups(groups.as_deref().unwrap_or_default(), &service.limits)?;
        let (change, session) = service.store.create_session(Session::new(name, groups)?)?;
        Ok(stored(change, SessionView::from(session)))
    })
    .await
}

async fn list(app: App, Extension(grant): Extension<Grant>, Query(paging): Query<Paging>) -> Reply {
    app.blocking(move |service| {
        let page = paging.page(|range| {
            let sessions = service.store.sessions(&grant.prefix, range)?.into_iter();
            Ok(sessions.map(|session| (session.name.clone(), SessionView::from(session))).collect())
        });
        Ok(page?.into_response())
    })
    .await
}

async fn read(app: App, at: Names) -> Reply {
    let session = app.read(&at.session, |scope| Ok(scope.session.clone())).await?;
    Ok(axum::Json(SessionView::from(session)).into_response())
}

async fn delete(app: App, at: Names) -> Reply {
    deleting(&app, move |service| service.jobs.delete_session(&at.session)).await
}
