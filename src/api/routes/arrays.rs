//! An ensemble's parameters, responses and perturbations, whole or one member at a time.

use std::cell::Cell;
use std::io::{Read, Write};

use ndarray::{Array1, Axis};
use serde::Serialize;
use serde_json::json;
use utoipa::ToSchema;

use super::{deleting, forms, stored};
use crate::api::http::body::File;
use crate::api::http::download::{self, Accept, DENSE, VECTOR};
use crate::api::http::names::Names;
use crate::api::{App, Operation, Reply, Routes, Service};
use crate::formats::{self, Dialect, Format, Labels, Layout, Reader};
use crate::model::{self, Array, Dtype, Fault, RowSource};
use crate::store::{
    ArrayReader, ArrayWriter, Change, Code, Kind, NewArray, Part, Slot, Upload, disk, refuse,
};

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
                "What the members predict: an array in the set's order, or a table matched by key. \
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
            let operation = operation.body(content.clone()).stores::<Receipt>();
            routes.add(operation, move |app, at, file| send(app, at, kind, file));
            let operation =
                Operation::get(path, &format!("get_{id}"), &format!("Read {whose} {name}"));
            routes
                .add(operation.gives(content), move |app, at, accept| read(app, at, kind, accept));
        }
        let text = format!("Delete all members' {name}");
        let operation = Operation::delete(&whole, &format!("delete_{name}"), &text);
        routes.add(operation, move |app, at| delete(app, at, kind));
    }
}

/// What an array was read as.
#[derive(Serialize, ToSchema)]
#[schema(example = json!({"rows": 4, "columns": 3, "dtype": "f64"}))]
struct Receipt {
    rows: usize,
    columns: usize,
    dtype: Dtype,
}

fn slot_at(at: &Names, kind: Kind) -> Slot {
    Slot::new(&at.ensemble, kind, if kind == Kind::Parameters { &at.group } else { &at.set })
}

fn is_table(format: Format) -> bool {
    matches!(format, Format::Csv | Format::Tsv)
}

async fn send(app: App, at: Names, kind: Kind, file: File) -> Reply {
    let matched = kind != Kind::Parameters && is_table(file.format);
    let work = move |service: &Service, reader: Reader, input: &mut dyn Read| {
        let slot = &slot_at(&at, kind);
        let row_meaning = &service.store.read(&at.session, |scope| scope.row_meaning(slot))?;
        let (member, max_members) = (at.member, service.limits.arrays.columns);
        let upload = Upload { slot, member, ids: None, row_meaning, max_members };
        let target = Target { service, session: &at.session, upload };
        let (change, Layout { rows, columns, dtype, .. }) =
            if matched { target.matched(reader, input) } else { target.streamed(reader, input) }?;
        Ok(stored(change, Receipt { rows, columns, dtype }))
    };
    if matched { file.decode(&app, work).await } else { file.stream(&app, work).await }
}

/// Where an upload is going.
struct Target<'a> {
    service: &'a Service,
    session: &'a str,
    upload: Upload<'a>,
}

impl Target<'_> {
    /// Copies an array to the store as it arrives.
    fn streamed(&self, reader: Reader, input: &mut dyn Read) -> Reply<(Change, Layout)> {
        let (store, refusal) = (&self.service.store, Cell::new(None));
        // An npy file states its shape first, so a wrong one is refused before gigabytes follow.
        let early = |rows, columns| {
            let admit = || store.read(self.session, |s| s.admit(&self.upload, (rows, columns)));
            match (reader.format == Format::Npy).then(admit) {
                Some(Err(error)) => {
                    refusal.set(Some(error));
                    model::fail!(WrongShape, "the array was refused")
                }
                _ => Ok(()),
            }
        };
        let mut blob = store.blob_writer();
        let layout = (reader.stream(input, &self.upload.slot.name, &early, &mut blob))
            .map_err(|error| refusal.take().unwrap_or(error.into()))?;
        let array = NewArray::of(blob, (layout.rows, layout.columns), layout.dtype)?;
        Ok((self.put(&layout, array)?, layout))
    }

    /// Matches a table to the set's keys. If it names only some members, the others keep theirs.
    fn matched(&self, reader: Reader, input: &mut dyn Read) -> Reply<(Change, Layout)> {
        let (store, slot) = (&self.service.store, self.upload.slot);
        let (_, set) = store.load_set(self.session, &slot.name)?;
        let members = store.read(self.session, |scope| scope.ensemble(&slot.ensemble))?.members;
        let (array, layout) = reader.responses(input, &set)?;
        let write =
            |source: &dyn RowSource| ArrayWriter::copy(store.blob_writer(), source, |_| Ok(()));
        let change = match &layout.members {
            Some(ids) if self.upload.member.is_none() && *ids != members => {
                let values = array.into_f64();
                let columns = ids.iter().zip(values.axis_chunks_iter(Axis(1), 1));
                let one = |(&id, column)| {
                    Ok((Upload { member: Some(id), ..self.upload }, write(&column)?))
                };
                store.put_arrays(self.session, columns.map(one).collect::<Reply<_>>()?)?
            }
            _ => self.put(&layout, write(&array)?)?,
        };
        Ok((change, layout))
    }

    fn put(&self, layout: &Layout, array: NewArray) -> Reply<Change> {
        let ids = layout.members.as_deref();
        if let (Some(member), Some(&[named])) = (self.upload.member, ids)
            && member != named
        {
            refuse!(
                Fault::InvalidValue,
                "the table is of member {named}, but the URL says {member}"
            );
        }
        Ok(self
            .service
            .store
            .put_arrays(self.session, vec![(Upload { ids, ..self.upload }, array)])?)
    }
}

/// An array that is open and checked, and what a format may say of it.
struct Outgoing {
    slot: Slot,
    members: Vec<u32>,
    whole: ArrayReader,
    one: Option<Array>,
    set: Option<model::ObservationSet>,
    group: Option<model::Group>,
}

impl Outgoing {
    fn open(service: &Service, at: &Names, slot: Slot, format: Format) -> Reply<Self> {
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
        let parameters = slot.kind == Kind::Parameters;
        let set = (!parameters && is_table(format)).then(|| store.load_set(session, &slot.name));
        let group = (parameters && format == Format::Grdecl)
            .then(|| store.load_group(session, &slot.name, Part::Active));
        let (set, group) = (set.transpose()?.map(|s| s.1), group.transpose()?.map(|g| g.1));
        Ok(Self { members: at.member.map_or(members, |id| vec![id]), slot, whole, one, set, group })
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
            keys: self.set.as_ref().and_then(|set| set.keys()),
            group: self.group.as_ref(),
            vector: self.one.is_some(),
        };
        let source = self.one.as_ref().map_or(&self.whole as &dyn RowSource, |one| one);
        formats::write_array(format, source, &labels, out)
    }
}

async fn read(app: App, at: Names, kind: Kind, accept: Accept) -> Reply {
    let format = accept.choose(if at.member.is_some() { VECTOR } else { DENSE })?;
    let array = app.blocking(move |s| Outgoing::open(s, &at, slot_at(&at, kind), format)).await?;
    let parts = array.npy_header(format).zip(array.whole.bytes());
    let length = parts.map(|(header, bytes)| header.len() as u64 + bytes.len());
    download::send(format.media_type(), length, move |out| array.write(format, out)).await
}

async fn delete(app: App, at: Names, kind: Kind) -> Reply {
    deleting(&app, move |service| service.store.delete_array(&at.session, &slot_at(&at, kind)))
        .await
}
