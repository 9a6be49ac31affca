//! An uploaded array's way from its file into an ensemble.

use std::cell::Cell;
use std::io::{Read, Write};

use ndarray::Axis;
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use crate::api::{Problem, Reply, Service};
use crate::formats::{self, Expected, Form, Format, Layout, Reader};
use crate::model::{self, Dtype, Fault, Group, RowSource};
use crate::store::{
    self, ArrayWriter, Change, Code, Described, NewArray, Part, Scope, Upload, refuse,
};

/// What an array was read as.
#[derive(Serialize, ToSchema)]
#[schema(example = json!({"rows": 4, "columns": 3, "dtype": "f64"}))]
pub(super) struct Receipt {
    rows: usize,
    columns: usize,
    dtype: Dtype,
    /// The names of entries that were passed over because they hold text.
    #[serde(skip_serializing_if = "Option::is_none")]
    skipped: Option<Vec<String>>,
}

impl Receipt {
    pub fn of(layout: &Layout) -> Self {
        let skipped = Some(layout.skipped.clone()).filter(|skipped| !skipped.is_empty());
        Self { rows: layout.rows, columns: layout.columns, dtype: layout.dtype, skipped }
    }
}

/// Checks that a file which names its one member names that of the URL.
pub(super) fn check_member(member: Option<u32>, layout: &Layout) -> Reply<()> {
    if let (Some(member), Some(&[named])) = (member, layout.members.as_deref())
        && member != named
    {
        refuse!(Fault::InvalidValue, "the table is of member {named}, but the URL says {member}");
    }
    Ok(())
}

/// The form in which a group was last sent in this format.
pub(super) fn stored_form(scope: &Scope, group: &str, format: Format) -> store::Result<Form> {
    let form = scope.form(group, format.extension())?.map(serde_json::from_value).transpose();
    let damaged =
        |error| store::Error::new(Fault::Damaged, format!("the form of group {group}: {error}"));
    Ok(form.map_err(damaged)?.unwrap_or_default())
}

/// The format in which a group was last sent.
pub(super) fn last_format(scope: &Scope, group: &str) -> store::Result<Format> {
    let name = scope.last_format(group)?;
    let named = |format: &Format| name.as_deref() == Some(format.extension());
    Ok(Format::ALL.into_iter().find(named).unwrap_or(Format::Npy))
}

/// The names of an array's rows, which are all of a group's cells or its active ones.
pub(super) fn row_names(group: &Group, rows: usize) -> Option<Vec<String>> {
    let names = group.names()?;
    let active = || group.active_cells().iter().map(|&cell| names[cell as usize].clone()).collect();
    Some(if rows == names.len() { names.to_vec() } else { active() })
}

/// Where an upload is going.
pub(super) struct Target<'a> {
    pub service: &'a Service,
    pub session: &'a str,
    pub upload: Upload<'a>,
}

type Stream<'a> = &'a mut dyn FnMut(
    &dyn Fn(usize, usize) -> model::Result<()>,
    &mut dyn Write,
) -> model::Result<Layout>;

impl Target<'_> {
    /// Takes an array into the store as it arrives.
    fn receive(&self, format: Format, stream: Stream) -> Reply<(NewArray, Layout)> {
        let (store, refusal) = (&self.service.store, Cell::new(None));
        // An npy file states its shape first, so a wrong one is refused before gigabytes follow.
        let early = |rows, columns| {
            let admit = || store.read(self.session, |s| s.admit(&self.upload, (rows, columns)));
            match (format == Format::Npy).then(admit) {
                Some(Err(error)) => {
                    refusal.set(Some(error));
                    model::fail!(WrongShape, "the array was refused")
                }
                _ => Ok(()),
            }
        };
        let mut blob = store.blob_writer();
        let layout =
            stream(&early, &mut blob).map_err(|error| refusal.take().unwrap_or(error.into()))?;
        check_member(self.upload.member, &layout)?;
        Ok((NewArray::of(blob, (layout.rows, layout.columns), layout.dtype)?, layout))
    }

    /// Parameters, matched by name if they have names.
    pub fn parameters(&self, reader: Reader, input: &mut dyn Read) -> Reply<(Change, Layout)> {
        let (store, slot, format) = (&self.service.store, self.upload.slot, reader.format);
        let bare = matches!(format, Format::Npy | Format::Json);
        let group = (!bare)
            .then(|| store.load_group(self.session, &slot.name, Part::Active))
            .transpose()?;
        let (count, earlier) = store.read(self.session, |scope| {
            let count = scope.ensemble(&slot.ensemble).ok().map(|ensemble| ensemble.members.len());
            let earlier = (!bare && scope.array(slot).is_ok())
                .then(|| stored_form(scope, &slot.name, format));
            Ok((count, earlier.transpose()?.unwrap_or_default()))
        })?;
        let members = self.upload.member.map_or(count, |_| Some(1));
        let expected =
            Expected { name: &slot.name, group: group.as_ref().map(|(_, group)| group), members };
        let (array, layout) = self.receive(format, &mut |check, out| {
            reader.parameters(&mut *input, expected, check, out).map_err(formats::not_of_a_run)
        })?;
        layout.form.check_like(&earlier)?;

        let upload = &Upload { ids: layout.members.as_deref(), ..self.upload };
        // Programs count on the shape of an array that they fetch.
        let plain = matches!(layout.form, Form::Plain | Form::Turned);
        let form = &if plain { Value::Null } else { serde_json::json!(layout.form) };
        let file = Described { named: None, format: format.extension(), form };
        let change = match &layout.names {
            None => store.put_described(self.session, upload, array, file),
            Some(names) => match self.put_named(upload, &array, names, file) {
                // Another member has given the group its names meanwhile.
                Err(error) if error.code == Code::ChangedMeanwhile => {
                    self.put_named(upload, &array, names, file)
                }
                result => result,
            },
        };
        Ok((change?, layout))
    }

    fn put_named(
        &self,
        upload: &Upload,
        array: &NewArray,
        names: &[String],
        file: Described,
    ) -> store::Result<Change> {
        let (store, name) = (&self.service.store, &upload.slot.name);
        let (seen, mut group) = store.load_group(self.session, name, Part::Names)?;
        if group.names().is_none() {
            store.read(self.session, |scope| scope.admit(upload, array.shape()))?;
            let mut all: Vec<_> = (0..group.size()).map(|cell| group.label(cell)).collect();
            for (row, name) in names.iter().enumerate() {
                all[group.cell_of(names.len(), row).map_or(row, |cell| cell as usize)]
                    .clone_from(name);
            }
            group = group.with_names(all)?;
        }
        let order = formats::order_of(names, &row_names(&group, names.len()).unwrap_or_default());
        let order = order
            .map_err(|error| error.within(format!("matched with the names of group {name}")))?;
        let file = Described { named: Some((&group, &seen)), ..file };
        store.put_described(self.session, upload, array.reordered(store, &order)?, file)
    }

    /// Responses or perturbations in a format that can be as large as an array.
    pub fn streamed(&self, reader: Reader, input: &mut dyn Read) -> Reply<(Change, Layout)> {
        let (store, name) = (&self.service.store, &self.upload.slot.name);
        let (mut array, layout) = self.receive(reader.format, &mut |check, out| {
            reader.parameters(&mut *input, Expected { name, ..Expected::default() }, check, out)
        })?;
        if let Some(names) = &layout.names {
            let (_, set) = store.load_set(self.session, name)?;
            array = array.reordered(store, &formats::rows_of(names, &set)?)?;
        }
        Ok((self.put(&layout, array)?, layout))
    }

    /// Matches a file to the set's keys. If it names only some members, the others keep theirs.
    pub fn matched(&self, reader: Reader, input: &mut dyn Read) -> Reply<(Change, Layout)> {
        let (store, slot) = (&self.service.store, self.upload.slot);
        let (_, set) = store.load_set(self.session, &slot.name)?;
        let members = store.read(self.session, |scope| scope.ensemble(&slot.ensemble))?.members;
        let (array, layout) = reader.responses(input, &set)?;
        check_member(self.upload.member, &layout)?;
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
        let upload = Upload { ids: layout.members.as_deref(), ..self.upload };
        self.service.store.put_arrays(self.session, vec![(upload, array)]).map_err(Problem::from)
    }
}
