//! Observation sets, their covariances and their operators.

use axum::Json;
use axum::response::IntoResponse;
use serde::Serialize;
use serde_json::json;
use utoipa::ToSchema;

use super::{deleting, forms, stored};
use crate::api::http::body::File;
use crate::api::http::download::{self, Accept};
use crate::api::http::names::{Names, Query};
use crate::api::http::paging::Paging;
use crate::api::{App, Content, Operation, Reply, Routes, Service};
use crate::formats::{self, Dialect, Format, Observations};
use crate::model::{Relation, Survey};
use crate::store::{self, Change, Part, Scope, SetPart};

const TABLE: &str = "key,value,std\nWOPR:PROD1@90,210,10\nWOPR:PROD1@180,185,10\n";

const ERT: &str = "SUMMARY_OBSERVATION A { KEY = WOPR:PROD1; DAYS = 90; VALUE = 210; ERROR = 10; };
SUMMARY_OBSERVATION B { KEY = WOPR:PROD1; DAYS = 180; VALUE = 185; ERROR = 10; };\n";

pub(super) fn add(routes: &mut Routes) {
    let operation =
        Operation::get("S/observations", "list_observations", "List the observation sets");
    routes.add(operation.lists::<SetView>(), list);

    let path = "S/observations/{set}";
    let operation = Operation::post(path, "send_observations", "Send an observation set");
    let body =
        Content::json::<Observations>().or_table(TABLE).or_text(Format::Ert.media_type(), ERT);
    let body = body.or_binary(Format::Irap.media_type(), "an IRAP surface, which is a map");
    let body = forms::or_any(forms::or_xlsx(body)).or_binary(
        Format::Tar.media_type(),
        "tar, of the observations and then the files that they name",
    );
    routes.add(operation.query::<Dialect>().body(body).stores::<SetView>(), send);
    let operation = Operation::get(path, "get_observations", "Read an observation set");
    routes.add(operation.gives(Content::json::<SetValues>().or_table(TABLE)), read);
    let text = "Delete an observation set\nEvery ensemble's responses to it go too.";
    routes.add(Operation::delete(path, "delete_observations", text), delete);

    let text = "Locate a set's observations\nA table of wells places each observation that has no \
                location at the well that its key names.";
    let operation =
        Operation::post("S/observations/{set}/wells", "send_wells", text).query::<Dialect>();
    let body = forms::or_any(forms::or_xlsx(Content::default().or_table("well,x,y\nPROD1,1,0\n")));
    routes.add(operation.body(body).stores::<SetView>(), send_wells);

    let matrices = [
        (
            "covariance",
            "S/observations/{set}/covariance",
            "The errors' full covariance, with both triangles. Its diagonal replaces `std`.",
            json!([[100, 30], [30, 100]]),
        ),
        (
            "operator",
            "S/observations/{set}/operator/{group}",
            "A known linear H, with a row for each observation and a column for each cell. The set \
             then needs no responses, and depends on no group that has no operator.",
            json!([[100, 0, 0, 0], [0, 0, 0, 100]]),
        ),
    ];
    for (what, path, about, example) in matrices {
        let text = format!("Send a set's {what}\n{about}");
        let operation = Operation::post(path, &format!("send_{what}"), &text).query::<Dialect>();
        routes.add(operation.body(forms::matrix(example)).stores::<SetView>(), send_matrix);
        let operation =
            Operation::get(path, &format!("get_{what}"), &format!("Read a set's {what}"));
        routes.add(operation.gives(forms::any_sparse()), read_matrix);
        let text = format!("Delete a set's {what}");
        routes.add(Operation::delete(path, &format!("delete_{what}"), &text), delete_matrix);
    }
}

/// What an observation set has.
#[derive(Serialize, ToSchema)]
#[schema(as = ObservationSet, example = json!({
    "name": "production", "size": 2, "keyed": true, "located": false, "correlated": false,
    "operators": []
}))]
struct SetView {
    name: String,
    /// The number of measurements.
    size: usize,
    /// Whether they have keys.
    keyed: bool,
    /// Whether they have locations.
    located: bool,
    /// Whether their errors have a covariance.
    correlated: bool,
    /// The groups on which H is known.
    operators: Vec<String>,
}

/// An observation set's measurements, in a form that can be sent again.
#[derive(Serialize, ToSchema)]
#[schema(as = ObservationValues, example = json!({
    "values": [210.0, 185.0], "std": [10.0, 10.0], "keys": ["WOPR:PROD1@90", "WOPR:PROD1@180"]
}))]
struct SetValues {
    values: Vec<f64>,
    /// The standard deviations as they were sent or worked out; a covariance overrides them.
    std: Vec<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    keys: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    locations: Option<Vec<Vec<Option<f64>>>>,
    /// If any observation is an inequality.
    #[serde(skip_serializing_if = "Option::is_none")]
    relations: Option<Vec<Relation>>,
    /// If they are the pixels of a map.
    #[serde(skip_serializing_if = "Option::is_none")]
    map: Option<Survey>,
}

fn view(scope: &Scope, name: &str) -> store::Result<SetView> {
    let set = scope.whole_set(name)?;
    let (stored, mut operators) = (set.stored, Vec::new());
    let mut correlated = stored.correlated;
    for (part, _) in set.matrices {
        match part {
            SetPart::Covariance => correlated = true,
            SetPart::Operator(group) => operators.push(group),
        }
    }
    let (size, keyed, located) = (stored.size, stored.keys.is_some(), stored.located);
    Ok(SetView { name: set.name, size, keyed, located, correlated, operators })
}

fn changed(service: &Service, at: &Names, change: Change) -> Reply {
    Ok(stored(change, service.store.read(&at.session, |scope| view(scope, &at.set))?))
}

async fn list(app: App, at: Names, Query(paging): Query<Paging>) -> Reply {
    let page = app.read(&at.session, move |scope| {
        paging.page(|range| {
            let names = scope.sets(range)?.into_iter().map(|(name, _)| name);
            names.map(|name| view(scope, &name).map(|view| (name, view))).collect()
        })
    });
    Ok(page.await?.into_response())
}

async fn send(app: App, at: Names, file: File) -> Reply {
    file.decode(&app, move |service, reader, input| {
        service.store.read(&at.session, |_| Ok(()))?;
        let set = reader.observations(input, &at.set)?;
        changed(service, &at, service.store.put_set(&at.session, &set, None)?)
    })
    .await
}

async fn send_wells(app: App, at: Names, file: File) -> Reply {
    file.decode(&app, move |service, reader, input| {
        let (seen, set) = service.store.load_set(&at.session, &at.set)?;
        let set = reader.locate(input, set)?;
        changed(service, &at, service.store.put_set(&at.session, &set, Some(&seen))?)
    })
    .await
}

async fn read(app: App, at: Names, accept: Accept) -> Reply {
    let format = accept.choose(&[Format::Json, Format::Csv, Format::Tsv])?;
    let set =
        app.blocking(move |service| Ok(service.store.load_set(&at.session, &at.set)?.1)).await?;
    if format != Format::Json {
        let write =
            move |out: &mut dyn std::io::Write| formats::write_observations(format, &set, out);
        return download::send(format.media_type(), None, write).await;
    }
    app.blocking(move |_| {
        let (values, std, keys) =
            (set.values().into(), set.std().into(), set.keys().map(Vec::from));
        let locations = set.locations().map(|places| formats::to_rows(places)).transpose()?;
        let (relations, map) = (set.relations().map(Vec::from), set.survey());
        Ok(Json(SetValues { values, std, keys, locations, relations, map }).into_response())
    })
    .await
}

async fn delete(app: App, at: Names) -> Reply {
    deleting(&app, move |service| service.store.delete_set(&at.session, &at.set)).await
}

fn part_at(at: &Names) -> SetPart {
    if at.group.is_empty() { SetPart::Covariance } else { SetPart::Operator(at.group.clone()) }
}

async fn send_matrix(app: App, at: Names, file: File) -> Reply {
    file.decode(&app, move |service, reader, input| {
        let (store, session) = (&service.store, &at.session);
        let (seen, set) = store.load_set(session, &at.set)?;
        let change = if part_at(&at) == SetPart::Covariance {
            let matrix =
                reader.sparse(input, &|rows, _| set.check_rows("the covariance's rows", rows))?;
            let check = set.check_covariance(matrix)?;
            let set = set.with_checked_covariance(service.jobs.finish_check(check)?)?;
            let matrix = set.covariance().expect("it was just given");
            store.put_set_matrix(session, (&at.set, &seen), None, matrix)?
        } else {
            let (geometry, group) = store.load_group(session, &at.group, Part::Active)?;
            let matrix = reader.sparse(input, &|rows, columns| {
                set.check_rows("the operator's rows", rows)?;
                group.check_entries("the operator's columns", columns)
            })?;
            let set = set.with_operator(&group, matrix)?;
            let matrix = &set.operators()[&at.group];
            store.put_set_matrix(session, (&at.set, &seen), Some(&geometry), matrix)?
        };
        changed(service, &at, change)
    })
    .await
}

async fn read_matrix(app: App, at: Names, accept: Accept) -> Reply {
    let load = move |service: &Service| {
        Ok(service.store.load_set_matrix(&at.session, &at.set, &part_at(&at))?)
    };
    accept.sparse(app.blocking(load).await?).await
}

async fn delete_matrix(app: App, at: Names) -> Reply {
    deleting(&app, move |s| s.store.delete_set_matrix(&at.session, &at.set, &part_at(&at))).await
}
