//! What the runs gave for one observation set, before it is known who the members are.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use ndarray::{Array1, Array2};

use super::files::{self, Crashes, Files};
use super::pattern;
use super::plan::Input;
use super::previous::Previous;
use crate::formats;
use crate::model::{ObservationSet, Result, fail};

pub(super) struct Runs<'a> {
    input: &'a Input,
    rows: usize,
    /// By id, or by place if the file has no ids.
    columns: BTreeMap<u32, Array1<f64>>,
    has_ids: bool,
    paths: BTreeMap<u32, PathBuf>,
    crashes: Crashes,
}

impl<'a> Runs<'a> {
    pub fn read(files: Files, input: &'a Input, set: &ObservationSet) -> Result<Self> {
        let (rows, mut crashes) = (set.size(), Crashes::new());
        if pattern::is_pattern(&input.value) {
            let paths = files.paths(input)?;
            let read = files::each_member(&paths, &mut crashes, |id, path| {
                files.read_at(input, path, |reader, file| {
                    let (values, layout) = reader.responses(file, set)?;
                    files::one_member(layout.columns)?;
                    if let Some(&[named]) = layout.members.as_deref().filter(|ids| **ids != [id]) {
                        fail!(Ambiguous, "the table is of member {named}, but the path says {id}");
                    }
                    Ok((values.into_f64().column(0).to_owned(), layout.reaches_indices))
                })
            })?;
            // A list with a line for each observation is cut short, where others' are longer.
            let (by_index, mut columns) =
                (read.values().any(|run| run.1 == Some(true)), BTreeMap::new());
            for (id, (column, reaches_indices)) in read {
                if by_index && reaches_indices == Some(false) {
                    let path = paths[&id].display();
                    crashes.insert(id, format!("{path}: it ends before the last index observed"));
                } else {
                    columns.insert(id, column);
                }
            }
            return Ok(Self { input, rows, columns, has_ids: true, paths, crashes });
        }
        let (values, layout) = files.read(input, |reader, file| reader.responses(file, set))?;
        let has_ids = layout.members.is_some();
        let ids = layout.members.unwrap_or_else(|| (0..layout.columns as u32).collect());
        let values = values.into_f64();
        let columns = (ids.into_iter().zip(values.columns()))
            .filter(|&(id, _)| !(has_ids && files.was_dropped(id)))
            .map(|(id, column)| (id, column.to_owned()))
            .collect();
        Ok(Self { input, rows, columns, has_ids, paths: BTreeMap::new(), crashes })
    }

    /// Every member that is mentioned, crashed or not.
    pub fn members(&self) -> impl Iterator<Item = u32> {
        self.columns.keys().chain(self.crashes.keys()).copied()
    }

    /// A warning of the runs whose files were there before the update that made their members.
    pub fn staleness(&self, previous: &Previous) -> Option<String> {
        let record = previous.record();
        let is_old = |id: &u32| formats::predates(self.path(*id), &record);
        let old: Vec<_> = self
            .paths
            .keys()
            .copied()
            .filter(|id| self.columns.contains_key(id))
            .filter(is_old)
            .collect();
        let (first, record) = (self.path(*old.first()?).display(), record.display());
        Some(format!(
            "the responses of members {old:?}, such as {first}, are older than {record}; has an \
             earlier run left them?"
        ))
    }

    pub fn path(&self, id: u32) -> &Path {
        self.paths.get(&id).map_or(Path::new(&self.input.value), PathBuf::as_path)
    }

    /// A member that has values here, and is none of these.
    pub fn stranger(&self, members: &[u32]) -> Option<u32> {
        self.columns.keys().copied().find(|id| self.has_ids && !members.contains(id))
    }

    /// A column for each member, and why those that are all NaN are so.
    pub fn arrange(&self, members: &[u32]) -> Result<(Array2<f64>, Crashes)> {
        let (given, wanted) = (self.columns.len(), members.len());
        if !self.has_ids && given != wanted {
            let path = &self.input.value;
            fail!(WrongShape, "{path} has {given} members, but the ensemble has {wanted}");
        }
        let (mut all, mut crashes) =
            (Array2::from_elem((self.rows, wanted), f64::NAN), Crashes::new());
        for (place, &id) in members.iter().enumerate() {
            match self.columns.get(&if self.has_ids { id } else { place as u32 }) {
                Some(column) => all.column_mut(place).assign(column),
                None => {
                    let cause = self.crashes.get(&id).cloned();
                    crashes.insert(id, cause.unwrap_or_else(|| files::absence(self.input, id)));
                }
            }
        }
        Ok((all, crashes))
    }
}
