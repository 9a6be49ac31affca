//! An ensemble's parameters, responses and perturbations, whole or one member at a time.

use std::io::{Read, Write};

use ndarray::{Array1, Axis};
use serde::Deserialize;
use serde_json::json;
use utoipa::{IntoParams, ToSchema};

use super::uploads::{Receipt, Target, last_format, row_names, stored_form};
use super::{deleting, forms, stored};
use crate::api::http::body::{ANY_FORMAT, File};
use crate::api::http::download::{self, Accept, FIELD, TABLES, VECTOR};
use crate::api::http::names::{Names, Query};
use crate::api::{App, Operation, Reply, Routes, Service};
use crate::formats::{self, Dialect, Form, Format, Labels, Reader};
use crate::model::{self, Array, Dtype, RowSource};
use crate::store::{ArrayReader, Code, Kind, Part, Slot, Upload, disk, refuse};

pub(super) fn add(routes: &mut Routes) {
    for kind in Kind::ALL {
        let (owner, about, rows) = match kind {
            Kind::Parameters => (
                "group",
                "A row for each cell, or for each active cell. The first upload creates the \
                 ensemble; its members get the ids 0, 1, 2, ... unless they are sent one by one.",
                json!([[1.9, 2.1, 2.3], [2.0, 2.4, 2.1], [1.7, 2.2, 2.0], [1.8, 1.7, 2.1]]),
            ),
            Kind::Responses => (
                "set",
                "What the members predict: an array in the set's order, or a table or a summary matched by key. \
                 A member whose responses are all missing or never arrive counts as crashed.",
                json!([[190.0, 210.0, 230.0], [180.0, 170.0, 210.0]]),
            ),
            Kind::Perturbations => (
                "set",
                "Optional draws of the observation error, before any MDA inflation, used as given.",
                json!([[4.0, -11.0, 7.0], [-9.0, 2.0, 7.0]]),
            ),
        };
        let name = kind.name();
        let column: Vec<_> = rows.as_array().into_iter().flatten().map(|row| &row[0]).collect();
        let whole = format!("S/ensembles/{{ensemble}}/{name}/{{{owner}}}");
        let member = format!("{whole}/members/{{member}}");
        let forms = [
            (
                &member,
                format!("member_{name}"),
                "one member's",
                forms::vector("PERMX", json!(column)),
            ),
            (&whole, name.to_owned(), "all members'", forms::dense(rows)),
        ];
        for (path, id, whose, content) in forms.into_iter().rev() {
            let text = format!("Send {whose} {name}\n{about}");
            let operation = Operation::post(path, &format!("send_{id}"), &text).query::<Dialect>();
            let (sent, given) = match (kind, path == &member) {
                (Kind::Parameters, true) => {
                    (forms::of_cells(content.clone()), forms::of_cells(content))
                }
                (Kind::Parameters, false) => {
                    (forms::or_xlsx(content.clone()), forms::or_xlsx(content))
                }
                (_, true) => {
                    let about = "an IRAP surface, which is read at the pixels of a map";
                    let sent = content.clone().or_binary(Format::Irap.media_type(), about);
                    (forms::of_runs(sent), forms::or_xlsx(content))
                }
                _ => (forms::of_runs(content.clone()), forms::or_xlsx(content)),
            };
            let sent = if kind == Kind::Parameters { forms::or_any(sent) } else { sent };
            let operation = operation.body(forms::or_named(sent)).stores::<Receipt>();
            routes.add(operation, move |app, at, file| send(app, at, kind, file));
            let operation =
                Operation::get(path, &format!("get_{id}"), &format!("Read {whose} {name}"));
            let operation = match kind {
                Kind::Parameters => operation.query::<Looks>().gives(forms::or_any(given)),
                _ => operation.gives(given),
            };
            routes.add(operation, move |app, at, looks, accept| read(app, at, kind, looks, accept));
        }
        let text = format!("Delete all members' {name}");
        let operation = Operation::delete(&whole, &format!("delete_{name}"), &text);
        routes.add(operation, move |app, at| delete(app, at, kind));
    }
}

/// How a download is to look.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Looks {
    /// `original` is as the group was last sent in that format, and is the default but for JSON.
    #[param(inline)]
    form: Option<Look>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Look {
    Original,
    Plain,
}

fn slot_at(at: &Names, kind: Kind) -> Slot {
    Slot::new(&at.ensemble, kind, if kind == Kind::Parameters { &at.group } else { &at.set })
}

async fn send(app: App, at: Names, kind: Kind, file: File) -> Reply {
    let streams = match file.format {
        Format::Npy | Format::Json | Format::Grdecl => true,
        Format::Csv | Format::Tsv => kind == Kind::Parameters,
        _ => false,
    };
    let work = move |service: &Service, reader: Reader, input: &mut dyn Read| {
        let slot = &slot_at(&at, kind);
        let row_meaning = &service.store.read(&at.session, |scope| scope.row_meaning(slot))?;
        let (member, max_members) = (at.member, service.limits.arrays.columns);
        let upload = Upload { slot, member, ids: None, row_meaning, max_members };
        let target = Target { service, session: &at.session, upload };
        let (change, layout) = match kind {
            Kind::Parameters => target.parameters(reader, input),
            _ if streams => target.streamed(reader, input),
            _ => target.matched(reader, input),
        }?;
        Ok(stored(change, Receipt::of(&layout)))
    };
    if streams { file.stream(&app, work).await } else { file.decode(&app, work).await }
}

/// An array that is open and checked, and what a format may say of it.
struct Outgoing {
    slot: Slot,
    members: Vec<u32>,
    whole: ArrayReader,
    one: Option<Array>,
    keys: Option<Vec<String>>,
    form: Form,
    group: Option<model::Group>,
}

impl Outgoing {
    fn open(service: &Service, at: &Names, slot: Slot, format: Format, look: Look) -> Reply<Self> {
        let (store, session) = (&service.store, &at.session);
        let (members, whole) = store.read(session, |scope| {
            let (members, mut pieces) = scope.array(&slot)?;
            if let Some(id) = at.member {
                let column =
                    members.binary_search(&id).ok().filter(|c| !pieces.absent().contains(c));
                let Some(column) = column else {
                    refuse!(Code::NotFound, "there is no member {id} among the {slot}");
                };
                pieces.single.retain(|(own, _)| *own == column);
            }
            Ok((members, pieces.open(scope)?))
        })?;
        let one = match at.member.and_then(|id| members.binary_search(&id).ok()) {
            None => whole.verify().map(|()| None)?,
            Some(column) => {
                let values = Array1::from(whole.column(column)?).insert_axis(Axis(1));
                Some(match whole.dtype() {
                    Dtype::F32 => Array::F32(values.mapv(|value| value as f32)),
                    Dtype::F64 => Array::F64(values),
                })
            }
        };
        let (members, (keys, form, group)) =
            (at.member.map_or(members, |id| vec![id]), Default::default());
        let mut own = Self { members, slot, whole, one, keys, form, group };
        own.describe(service, session, format, look).map(|()| own)
    }

    /// Loads what the format says besides the values.
    fn describe(
        &mut self,
        service: &Service,
        session: &str,
        format: Format,
        look: Look,
    ) -> Reply<()> {
        let (store, name) = (&service.store, &self.slot.name);
        if self.slot.kind != Kind::Parameters {
            let set = format.is_table().then(|| store.load_set(session, name)).transpose()?;
            self.keys = set.and_then(|(_, set)| set.keys().map(Vec::from));
            return Ok(());
        }
        if look == Look::Original && format != Format::Npy {
            self.form = store.read(session, |scope| stored_form(scope, name, format))?;
        }
        if !matches!(format, Format::Npy | Format::Json) || self.form != Form::Plain {
            let (_, group) = store.load_group(session, name, Part::Names)?;
            (self.keys, self.group) = (row_names(&group, self.whole.shape().0), Some(group));
        }
        Ok(())
    }

    /// The header that makes the stored bytes an npy file, if nothing else is needed.
    fn npy_header(&self, format: Format) -> Option<Vec<u8>> {
        let as_stored = format == Format::Npy && self.one.is_none() && self.whole.bytes().is_some();
        let (rows, columns) = self.whole.shape();
        as_stored.then(|| formats::npy_header(&[rows, columns], self.whole.dtype()))
    }

    fn write(&self, format: Format, out: &mut dyn Write) -> model::Result<()> {
        if let (Some(header), Some(bytes)) = (self.npy_header(format), self.whole.bytes()) {
            out.write_all(&header).map_err(disk)?;
            return bytes.chunks(|_, chunk| out.write_all(chunk).map_err(disk));
        }
        let labels = Labels {
            name: &self.slot.name,
            members: Some(&self.members),
            keys: self.keys.as_deref(),
            form: Some(&self.form),
            group: self.group.as_ref(),
            vector: self.one.is_some(),
        };
        let source = self.one.as_ref().map_or(&self.whole as &dyn RowSource, |one| one);
        formats::write_array(format, source, &labels, out)
    }
}

async fn read(
    app: App,
    at: Names,
    kind: Kind,
    Query(looks): Query<Looks>,
    accept: Accept,
) -> Reply {
    let format = match (at.member, kind) {
        (_, Kind::Parameters) if accept.is_as_sent() => {
            let group = at.group.clone();
            app.read(&at.session, move |scope| last_format(scope, &group)).await?
        }
        (None, _) => accept.choose(TABLES)?,
        (_, Kind::Parameters) => accept.choose(FIELD)?,
        _ => accept.choose(VECTOR)?,
    };
    // Programs count on JSON being a list, so an object comes only when asked for, and as a file.
    let listed = format == Format::Json && !accept.is_as_sent();
    let look = looks.form.unwrap_or(if listed { Look::Plain } else { Look::Original });
    let array =
        app.blocking(move |s| Outgoing::open(s, &at, slot_at(&at, kind), format, look)).await?;
    let as_file = accept.is_as_sent() || matches!(array.form, Form::Object(_));
    let media_type = if as_file { ANY_FORMAT } else { format.media_type() };
    let parts = array.npy_header(format).zip(array.whole.bytes());
    let length = parts.map(|(header, bytes)| header.len() as u64 + bytes.len());
    download::send(media_type, length, move |out| array.write(format, out)).await
}

async fn delete(app: App, at: Names, kind: Kind) -> Reply {
    deleting(&app, move |service| service.store.delete_array(&at.session, &slot_at(&at, kind)))
        .await
}
