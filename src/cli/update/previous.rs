//! What one update leaves for the next. Directories of every release must stay readable.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::plan::{Flag, Input};
use crate::analysis::Settings;
use crate::cli::Outcome;
use crate::formats;
use crate::model::Fitted;

pub(super) const RECORD: &str = "analysis.record.json";
pub(super) const FITTED: &str = "analysis.fitted";

/// The part of the record that is about files.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Study {
    /// What a later round may inherit. The parameters are those that were written, and their
    /// paths may be relative to the output directory.
    pub inputs: Vec<Input>,
    /// Each named group's parameters, in the order of the fitted model.
    pub names: BTreeMap<String, Vec<String>>,
    /// The members that any round so far left out. The first release kept no such list.
    pub left_out: Option<Vec<u32>>,
}

/// The output of the update that made the members.
pub(super) struct Previous {
    directory: PathBuf,
    pub settings: Settings,
    pub members: Vec<u32>,
    pub study: Study,
}

impl Previous {
    pub fn read(directory: &Path) -> Outcome<Self> {
        #[derive(Deserialize)]
        struct Stored {
            settings: Settings,
            record: Survivors,
            #[serde(default)]
            study: Study,
        }
        #[derive(Deserialize)]
        struct Survivors {
            members: Vec<u32>,
        }
        let path = directory.join(RECORD);
        let read = || -> Outcome<Stored> { Ok(serde_json::from_slice(&fs::read(&path)?)?) };
        let Stored { settings, record, mut study } =
            read().map_err(|error| format!("{}: {error}", path.display()))?;
        for input in study.inputs.iter_mut().filter(|input| input.flag == Flag::Parameters) {
            input.value = directory.join(&input.value).to_string_lossy().into_owned();
        }
        Ok(Self { directory: directory.into(), settings, members: record.members, study })
    }

    pub fn record(&self) -> PathBuf {
        self.directory.join(RECORD)
    }

    pub fn fitted(&self) -> Outcome<Fitted> {
        let path = self.directory.join(FITTED);
        let file = File::open(&path).map_err(|error| format!("{}: {error}", path.display()))?;
        Ok(formats::read_fitted(file).map_err(|error| error.within(path.display()))?)
    }

    /// Whether an earlier round left this member out, so that its files are passed over.
    pub fn dropped(&self, id: u32) -> bool {
        !self.members.contains(&id)
            && self.study.left_out.as_ref().is_none_or(|ids| ids.contains(&id))
    }
}
