//! Groups and the parts of their geometry.

use axum::Json;
use axum::response::IntoResponse;
use ndarray::{Array1, Array2, Axis};
use serde::Serialize;
use serde_json::json;
use utoipa::ToSchema;
use utoipa::openapi::Type;

use super::sessions::check_groups;
use super::{deleting, forms, stored};
use crate::api::http::body::File;
use crate::api::http::download::Accept;
use crate::api::http::json::Document;
use crate::api::http::names::{Names, Query};
use crate::api::http::paging::Paging;
use crate::api::{App, Content, Operation, Reply, Routes, Service, schema};
use crate::formats::{Dialect, Edges, Format};
use crate::model::{Sparse, sparse};
use crate::store::{self, Change, GridSpec, GroupSpec, Part, Scope};

pub(super) fn add(routes: &mut Routes) {
    let example = json!({"name": "fault_multipliers", "size": 12});
    let body = Content::json::<GroupSpec>().map_json(|schema, _| (schema, example));
    let operation = Operation::post("S/groups", "create_group", "Add a group to a session");
    routes.add(operation.body(body).stores::<GroupView>(), create);
    routes.add(
        Operation::get("S/groups", "list_groups", "List the groups").lists::<GroupView>(),
        list,
    );
    let operation = Operation::get("S/groups/{group}", "get_group", "Read a group");
    routes.add(operation.gives(Content::json::<GroupView>()), read);
    let text = "Delete a group\nNo ensemble may still have parameters for it.";
    routes.add(Operation::delete("S/groups/{group}", "delete_group", text), delete);
    let text = "Make a group from a grid file\nAn EGRID file or an IRAP surface gives the group its \
                shape, its mask and its place on the map. A group that exists must have as many cells.";
    let body = Content::default()
        .or_binary(Format::Eclipse.media_type(), "an EGRID file")
        .or_binary(Format::Irap.media_type(), "an IRAP surface");
    let operation = Operation::post("S/groups/{group}/grid", "send_grid", text).query::<Dialect>();
    routes.add(operation.body(forms::or_any(body)).stores::<GroupView>(), send_grid);
    Part::ALL.into_iter().for_each(|part| add_part(routes, part));
}

fn add_part(routes: &mut Routes, part: Part) {
    let both = |content: Content| (content.clone(), content);
    let of_cells = |content: Content| (forms::of_cells(content.clone()), content);
    let (what, about, (sent, given)) = match part {
        Part::Active => (
            "active mask",
            "One 0 or 1 for each cell. Inactive cells are never read or changed, and whatever has \
             an entry per cell may then have one per active cell instead.",
            of_cells(forms::vector("ACTNUM", json!([1, 1, 1, 1]))),
        ),
        Part::Graph => (
            "graph",
            "The cells that depend directly on each other: edges, which number all cells from 0, \
             or a sparse adjacency matrix. A grid has its own by default. It is read back as an \
             adjacency matrix.",
            (
                Content::json::<Edges>()
                    .or_all(forms::any_sparse())
                    .or_all(forms::dense(json!([[0, 1], [1, 2]]))),
                forms::any_sparse(),
            ),
        ),
        Part::Coordinates => (
            "coordinates",
            "One row of 1 to 4 coordinates for each cell.",
            both(forms::dense(json!([[0, 0], [50, 0], [0, 50], [50, 50]]))),
        ),
        Part::Regions => (
            "regions",
            "A whole number for each cell, its zone or facies. Statistics are pooled within one.",
            of_cells(forms::vector("FIPNUM", json!([1, 1, 2, 2]))),
        ),
        Part::Precision => (
            "prior precision",
            "A known sparse precision, symmetric and positive definite, with both triangles.",
            (
                forms::matrix(json!([[2, -1, 0, 0], [-1, 2, 0, 0], [0, 0, 2, -1], [0, 0, -1, 2]])),
                forms::any_sparse(),
            ),
        ),
        Part::Names => (
            "parameters' names",
            "One for each parameter. The first upload that has names sets them, and later ones are \
             matched with them in any order.",
            both(Content::default().or(
                Format::Json.media_type(),
                schema::list(schema::of(&[Type::String])),
                json!(["SW", "SE", "NW", "NE"]),
            )),
        ),
    };
    let (path, id) = (&format!("S/groups/{{group}}/{}", part.name()), part.name());
    let operation =
        Operation::post(path, &format!("send_{id}"), &format!("Send a group's {what}\n{about}"));
    let operation = operation.query::<Dialect>().body(forms::or_any(sent)).stores::<GroupView>();
    routes.add(operation, move |app, at, file| send_part(app, at, part, file));
    let operation = Operation::get(path, &format!("get_{id}"), &format!("Read a group's {what}"));
    routes.add(operation.gives(given), move |app, at, accept| read_part(app, at, part, accept));
    let operation =
        Operation::delete(path, &format!("delete_{id}"), &format!("Delete a group's {what}"));
    routes.add(operation, move |app, at| delete_part(app, at, part));
}

/// A named block of parameters.
#[derive(Serialize, ToSchema)]
#[schema(as = Group, example = json!({
    "name": "permx", "size": 4, "active": 4, "grid": {"shape": [2, 2]}, "parts": ["active"]
}))]
struct GroupView {
    name: String,
    /// The number of cells.
    size: usize,
    /// The number of active cells.
    active: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    grid: Option<GridSpec>,
    /// What the group has been given.
    parts: Vec<Part>,
}

fn view(scope: &Scope, name: &str) -> store::Result<GroupView> {
    let geometry = scope.geometry(name)?;
    let ((size, active), parts) = (geometry.cells()?, geometry.parts.iter().map(|p| p.0).collect());
    Ok(GroupView { name: name.to_owned(), size, active, grid: geometry.spec.grid, parts })
}

fn changed(service: &Service, session: &str, group: &str, change: Change) -> Reply {
    Ok(stored(change, service.store.read(session, |scope| view(scope, group))?))
}

async fn create(app: App, at: Names, body: Document) -> Reply {
    app.blocking(move |service| {
        let spec: GroupSpec = body.parse()?;
        check_groups(std::slice::from_ref(&spec), &service.limits)?;
        let change = service.store.add_group(&at.session, &spec, service.limits.groups)?;
        changed(service, &at.session, &spec.name, change)
    })
    .await
}

async fn list(app: App, at: Names, Query(paging): Query<Paging>) -> Reply {
    let page = app.read(&at.session, move |scope| {
        paging.page(|range| {
            let mut names: Vec<_> = scope.session.groups.iter().map(|spec| &*spec.name).collect();
            names.sort_unstable();
            let names = names.into_iter().filter(|name| *name > range.after).take(range.limit);
            names.map(|name| Ok((name.to_owned(), view(scope, name)?))).collect()
        })
    });
    Ok(page.await?.into_response())
}

async fn read(app: App, at: Names) -> Reply {
    Ok(Json(app.read(&at.session, move |scope| view(scope, &at.group)).await?).into_response())
}

async fn delete(app: App, at: Names) -> Reply {
    deleting(&app, move |service| service.store.delete_group(&at.session, &at.group)).await
}

async fn send_part(app: App, at: Names, part: Part, file: File) -> Reply {
    file.decode(&app, move |service, reader, input| {
        let (seen, group) = service.store.load_group(&at.session, &at.group, Part::Active)?;
        let group = match part {
            Part::Active => group.with_active(&reader.mask(input)?),
            Part::Graph => reader.graph(input, &group).and_then(|graph| group.with_graph(graph)),
            Part::Coordinates => group.with_coordinates(reader.array(input, "")?.0.into_f64()),
            Part::Regions => group.with_regions(reader.labels(input)?),
            Part::Names => group.with_names(reader.names(input)?),
            Part::Precision => {
                let fits = |rows, _| group.check_entries("the precision's rows", rows);
                let precision = reader.sparse(input, &fits)?;
                let check = group.check_precision(precision)?;
                group.with_checked_precision(service.jobs.finish_check(check)?)
            }
        }?;
        let change = service.store.put_part(&at.session, &seen, (part, &group))?;
        changed(service, &at.session, &at.group, change)
    })
    .await
}

async fn send_grid(app: App, at: Names, file: File) -> Reply {
    file.decode(&app, move |service, reader, input| {
        service.store.read(&at.session, |_| Ok(()))?;
        let group = reader.grid(input, &at.group)?;
        let change = service.store.put_grid(&at.session, &group, service.limits.groups)?;
        changed(service, &at.session, &at.group, change)
    })
    .await
}

enum Value {
    Names(Vec<String>),
    Vector(&'static str, Array1<f64>),
    Dense(Array2<f64>),
    Sparse(Sparse),
}

async fn read_part(app: App, at: Names, part: Part, accept: Accept) -> Reply {
    let value = app.blocking(move |service| {
        let (geometry, group) = service.store.load_group(&at.session, &at.group, part)?;
        geometry.need(part)?;
        let value = match part {
            Part::Active => {
                let mut mask = Array1::zeros(group.size());
                group.active_cells().iter().for_each(|&cell| mask[cell as usize] = 1.0);
                Some(Value::Vector("ACTNUM", mask))
            }
            Part::Graph => group.graph().map(|graph| {
                Value::Sparse(sparse::from_rows((graph.vertices(), graph.vertices()), |i, out| {
                    out.extend(graph.neighbours(i).iter().map(|&j| (j as usize, 1.0)));
                }))
            }),
            Part::Coordinates => group.coordinates().cloned().map(Value::Dense),
            Part::Regions => (group.regions())
                .map(|labels| Value::Vector("FIPNUM", labels.iter().map(|&l| l as f64).collect())),
            Part::Precision => group.precision().cloned().map(Value::Sparse),
            Part::Names => group.names().map(|names| Value::Names(names.into())),
        };
        Ok(value.expect("the part was loaded"))
    });
    match value.await? {
        Value::Names(names) => accept.choose(&[Format::Json]).map(|_| Json(names).into_response()),
        Value::Vector(name, values) => accept.dense(values.insert_axis(Axis(1)), Some(name)).await,
        Value::Dense(values) => accept.dense(values, None).await,
        Value::Sparse(matrix) => accept.sparse(matrix).await,
    }
}

async fn delete_part(app: App, at: Names, part: Part) -> Reply {
    deleting(&app, move |service| service.store.delete_part(&at.session, &at.group, part)).await
}
