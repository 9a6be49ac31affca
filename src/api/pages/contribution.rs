//! The part of an update that is due to some of the observations.

use ndarray::{Array1, Axis};
use serde::Deserialize;
use serde_json::json;
use utoipa::IntoParams;
use utoipa::openapi::Type;

use super::diagnostics::{Stored, no_results};
use super::influence::{Moves, Since};
use crate::analysis::LinearModel;
use crate::api::http::download::Accept;
use crate::api::http::names::{Names, Query};
use crate::api::{App, Content, Operation, Reply, Routes, schema};
use crate::formats::Format;
use crate::model::Fault;
use crate::store::{BlobReader, refuse};

pub(super) fn add(routes: &mut Routes) {
    let text = "Read the update that is due to some observations\nThe change of the group's mean \
                in each active cell, on the scale of its transform and before any bounds. The \
                parts sum to the whole, which is what no query gives. The group must have been \
                updated by `enif` or `parametric`. For an iteration of any method it is an estimate \
                of the change since the first prior, on the group's own scale. So it is for an \
                MDA step of `enif` that learns H, of the change since that step's prior.";
    let vector = Content::default()
        .or(
            Format::Json.media_type(),
            schema::list(schema::of(&[Type::Number])),
            json!([0.1, -0.2]),
        )
        .or_binary(Format::Npy.media_type(), "numpy.save")
        .or_table("0.1\n-0.2\n")
        .or_text(Format::Grdecl.media_type(), "CHANGE\n0.1 -0.2 /\n");
    let operation =
        Operation::get("S/analyses/{analysis}/contributions/{group}", "get_contribution", text);
    routes.add(operation.query::<Which>().gives(vector), read);
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct Which {
    /// One observation's key, such as `WOPR:PROD1@90`, or a whole series', such as `WOPR:PROD1`.
    key: Option<String>,
    /// Only the observations of this set.
    set: Option<String>,
    /// Only those in this row of their set, from 0.
    row: Option<usize>,
}

/// What the change is worked out from.
enum Source {
    Model { method: String, fitted: Option<BlobReader> },
    Moves(Box<Moves>),
}

async fn read(app: App, at: Names, Query(which): Query<Which>, accept: Accept) -> Reply {
    let inputs = app.blocking(move |service| {
        let (analysis, stored, fitted, geometry) = service.store.read(&at.session, |scope| {
            let analysis = scope.analysis(&at.analysis)?;
            let fitted = analysis.fitted.as_ref().map(|blob| scope.open(blob)).transpose()?;
            let (stored, geometry) = (Stored::open(scope, &analysis)?, scope.geometry(&at.group)?);
            Ok((analysis, stored, fitted, geometry.open(scope)?))
        })?;
        let (record, stored) = analysis.record.as_ref().zip(stored).ok_or_else(|| no_results(&analysis))?;
        let (Which { key, set, row }, findings) = (&which, stored.original()?);
        let Some(rows) = findings.used_rows(set.as_deref(), *row, key.as_deref()) else {
            refuse!(Fault::UnknownName, "the analysis has no observation with that key, set and row; its diagnostics list them");
        };
        // An MDA step that was taken as a round is not linear in the data either.
        let is_round = record.methods.iter().any(|method| method.details.get("covariance").is_some() && method.name == "enif");
        let source = if record.iteration.is_some() || is_round {
            let since = if record.iteration.is_some() { Since::FirstPrior } else { Since::OwnPrior };
            Source::Moves(Box::new(Moves::load(service, &at.session, &analysis, record, findings, since)?))
        } else {
            let group = record.groups.iter().find(|group| group.name == at.group);
            Source::Model { method: group.and_then(|group| group.method.clone()).unwrap_or_default(), fitted }
        };
        Ok((at.group, source, geometry, rows))
    });
    let (name, source, geometry, rows) = inputs.await?;
    let change = app.direct.run(move |_| {
        let (method, fitted) = match source {
            Source::Moves(moves) => return moves.part(&geometry.load()?, &rows),
            Source::Model { method, fitted } => (method, fitted),
        };
        let fitted = fitted.map(|blob| blob.linear_model()).transpose()?.unwrap_or_default();
        if !LinearModel::is_in(&method, &fitted) {
            refuse!(
                Fault::InvalidOption,
                "the analysis kept no linear model of group {name}; update it with enif to have contributions"
            );
        }
        Ok(LinearModel::load(&method, &fitted)?.contribution(&geometry.load()?, &rows)?)
    });
    accept.dense(Array1::from(change.await?).insert_axis(Axis(1)), Some("CHANGE")).await
}
