//! The precision and the operator that an analysis fitted.

use super::forms;
use crate::analysis::enif;
use crate::api::http::download::Accept;
use crate::api::http::names::Names;
use crate::api::{App, Operation, Reply, Routes};
use crate::model::{self, Fault, Fitted, Group, Sparse};
use crate::store::{Code, Part, refuse};

type Extract = fn(&Fitted, &Group) -> model::Result<Sparse>;

pub(super) fn add(routes: &mut Routes) {
    let fits: [(_, _, Extract); 2] = [
        (
            "precision",
            "Read the prior precision that enif fitted\nIt is among the group's active cells, on \
             the scale of the update. Under MDA and in an iteration it is the first round's.",
            enif::precision,
        ),
        (
            "operator",
            "Read the H that enif used\nIt has a row for each observation that was not dropped, \
             set after set, and a column for each active cell of the group. In an iteration it is \
             that round's mean over the members.",
            enif::operator,
        ),
    ];
    for (name, text, extract) in fits {
        let path = format!("S/analyses/{{analysis}}/{name}/{{group}}");
        let operation = Operation::get(&path, &format!("get_fitted_{name}"), text);
        let handler = move |app, at, accept| read(app, at, accept, extract);
        routes.add(operation.gives(forms::any_sparse()), handler);
    }
}

async fn read(app: App, at: Names, accept: Accept, extract: Extract) -> Reply {
    let opened = app.read(&at.session, move |scope| {
        let Some(fitted) = scope.analysis(&at.analysis)?.fitted else {
            refuse!(Fault::MissingInput, "analysis {} has fitted nothing; enif does", at.analysis);
        };
        // The mask of that time, since one may have been added since.
        let geometry = match scope.fixed_inputs(&at.analysis)? {
            Some(inputs) => inputs.geometry(&at.group).cloned(),
            None => Some(scope.geometry(&at.group)?),
        };
        let Some(geometry) = geometry else {
            refuse!(Code::NotFound, "analysis {} had no group {}", at.analysis, at.group);
        };
        Ok((scope.open(&fitted)?, geometry.only(Part::Active).open(scope)?))
    });
    let (fitted, group) = opened.await?;
    let matrix = app.direct.run(move |_| Ok(extract(&fitted.linear_model()?, &group.load()?)?));
    accept.sparse(matrix.await?).await
}
