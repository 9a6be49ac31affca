//! A whole session as one file, for backup and for moving it.

use super::sessions::{SessionView, check_groups};
use super::stored;
use crate::api::http::body::{self, Paced};
use crate::api::http::download;
use crate::api::http::names::Names;
use crate::api::{App, Content, Operation, Reply, Routes};

const MEDIA_TYPE: &str = "application/x-tar";

pub(super) fn add(routes: &mut Routes) {
    let archive = || Content::default().or_binary(MEDIA_TYPE, "GET on this route");
    let text = "Export a session\nOne tar file with everything in it, as it was at one moment.";
    routes.add(Operation::get("S/archive", "export_session", text).gives(archive()), export);
    let text = "Import a session\nCreates the session in the URL from an archive of any session. \
                Analyses that had not ended arrive as cancelled.";
    let operation = Operation::post("S/archive", "import_session", text);
    routes.add(operation.body(archive()).stores::<SessionView>(), import);
}

async fn export(app: App, at: Names) -> Reply {
    let export = app.blocking(move |service| Ok(service.store.export(&at.session)?)).await?;
    download::send(MEDIA_TYPE, Some(export.bytes()), move |out| export.write(&app.store, out)).await
}

async fn import(app: App, at: Names, request: axum::extract::Request) -> Reply {
    if request.headers().get("content-type").is_none_or(|stated| stated != MEDIA_TYPE) {
        return Err(body::unsupported(format!("send an archive with Content-Type {MEDIA_TYPE}")));
    }
    let body = Paced::new(request, app.limits.arrays.array_bytes, &app)?;
    body.read(&app, move |service, input| {
        let limits = &service.limits;
        let admit = |session: &crate::store::Session| check_groups(&session.groups, limits);
        // A line of JSON takes many times its size once it is parsed.
        let most = limits.arrays.memory_bytes / 4;
        let (change, session) = service.store.import(&at.session, input, most, admit)?;
        Ok(stored(change, SessionView::from(session)))
    })
    .await
}
