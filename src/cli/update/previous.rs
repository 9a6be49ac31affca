//! What one update leaves for the next. Directories of every release must stay readable.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::output::Output;
use super::plan::{Flag, Input};
use crate::analysis::{self, Record, Settings};
use crate::cli::Outcome;
use crate::formats;
use crate::model::Fitted;

const RECORD: &str = "analysis.record.json";
const FITTED: &str = "analysis.fitted";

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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pest: Option<PestStudy>,
}

/// What a later round of a match from PEST's files may inherit.
#[derive(Serialize, Deserialize)]
pub(super) struct PestStudy {
    pub control: PathBuf,
    pub coordinates: Option<PathBuf>,
    /// In the output directory.
    pub parameters: PathBuf,
    /// Each member's id, by its name in lower case.
    pub members: BTreeMap<String, u32>,
}

/// The members that this round or an earlier one left out.
pub(super) fn left_out(previous: Option<&Previous>, record: &Record) -> Option<Vec<u32>> {
    let before = previous.map_or(Some(Vec::new()), |previous| previous.study.left_out.clone());
    let dropped = record.dropped_members.iter().map(|member| member.id);
    before.map(|before| before.into_iter().chain(dropped).collect())
}

/// Writes the record, and the fitted model if there can be a next round.
pub(super) fn leave(
    output: &Output,
    settings: &Settings,
    outcome: &analysis::Outcome,
    study: &Study,
) -> Outcome {
    let all = serde_json::json!({"settings": settings, "record": outcome.record, "study": study});
    output.write(RECORD, |file| Ok(file.write_all(format!("{all:#}\n").as_bytes())?))?;
    if settings.mda.is_some() || settings.iteration.is_some() {
        output.write(FITTED, |file| Ok(formats::write_fitted(&outcome.fitted, file)?))?;
    }
    Ok(())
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
        study.pest.iter_mut().for_each(|pest| pest.parameters = directory.join(&pest.parameters));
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
