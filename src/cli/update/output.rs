//! The output directory, which appears whole or not at all.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use tempfile::TempDir;

use super::inputs::Parameters;
use super::spool::{self, Member, Spool};
use crate::analysis::{self, CellChange, RowSink, Settings};
use crate::cli::Outcome;
use crate::formats::{self, Labels};
use crate::model::{Dtype, Fitted, Mda, Result};

const RECORD: &str = "analysis.record.json";
const FITTED: &str = "analysis.fitted";

/// What a later update needs from the record.
pub(super) struct Summary {
    pub members: Vec<u32>,
    pub mda: Option<Mda>,
}

impl Summary {
    pub fn read(directory: &Path) -> Outcome<Self> {
        let path = directory.join(RECORD);
        let read = || -> Outcome<_> {
            let all: serde_json::Value = serde_json::from_slice(&fs::read(&path)?)?;
            let members = Deserialize::deserialize(&all["record"]["members"])?;
            Ok(Self { members, mda: Deserialize::deserialize(&all["settings"]["mda"])? })
        };
        Ok(read().map_err(|error| format!("{}: {error}", path.display()))?)
    }
}

pub(super) fn read_fitted(directory: &Path) -> Outcome<Fitted> {
    let path = directory.join(FITTED);
    let file = File::open(&path).map_err(|error| format!("{}: {error}", path.display()))?;
    Ok(formats::read_fitted(file).map_err(|error| error.within(path.display()))?)
}

pub(super) struct Output {
    target: PathBuf,
    draft: TempDir,
}

impl Output {
    pub fn start(target: &Path) -> Outcome<Self> {
        let start = || -> Outcome<_> {
            if target.exists() && fs::read_dir(target)?.next().is_some() {
                return Err("it is not empty, and nothing is ever overwritten".into());
            }
            let target = std::path::absolute(target)?;
            let parent = target.parent().ok_or("it has no parent directory")?;
            fs::create_dir_all(parent)?;
            let draft = tempfile::Builder::new().prefix(".assimilo-").tempdir_in(parent)?;
            Ok(Self { target, draft })
        };
        Ok(start().map_err(|error| format!("--output {}: {error}", target.display()))?)
    }

    pub fn scratch(&self) -> &Path {
        self.draft.path()
    }

    pub fn sink<'a>(&'a self, prior: &'a [Parameters]) -> Sink<'a> {
        Sink { output: self, prior, spools: Vec::new(), rows_written: 0 }
    }

    fn write(&self, name: &str, write: impl FnOnce(&mut File) -> Outcome) -> Outcome {
        let durably = || -> Outcome {
            let mut file = File::create_new(self.draft.path().join(name))?;
            write(&mut file)?;
            Ok(file.sync_all()?)
        };
        Ok(durably().map_err(|error| format!("{}: {error}", self.target.join(name).display()))?)
    }

    pub fn finish(self, settings: &Settings, outcome: &analysis::Outcome) -> Outcome {
        let record = serde_json::json!({"settings": settings, "record": outcome.record});
        self.write(RECORD, |file| Ok(file.write_all(format!("{record:#}\n").as_bytes())?))?;
        if settings.mda.is_some() {
            self.write(FITTED, |file| Ok(formats::write_fitted(&outcome.fitted, file)?))?;
        }
        fs::rename(self.draft.path(), &self.target)
            .map_err(|error| format!("--output {}: {error}", self.target.display()))?;
        let _ = self.draft.keep();
        Ok(())
    }
}

/// Holds the posterior until it is known which members survived.
pub(super) struct Sink<'a> {
    output: &'a Output,
    prior: &'a [Parameters],
    spools: Vec<Spool>,
    rows_written: usize,
}

impl Sink<'_> {
    /// Writes each group in the format that it came in, as one file or as one for each member.
    pub fn finish(self, members: &[u32]) -> Outcome {
        for (Parameters { group, format, .. }, spool) in self.prior.iter().zip(self.spools) {
            let (name, extension) = (group.name(), format.extension());
            let labels = Labels { name, group: Some(group), ..Default::default() };
            if !spool.by_member {
                let labels = Labels { members: Some(members), ..labels };
                let write =
                    |file: &mut File| Ok(formats::write_array(*format, &spool, &labels, file)?);
                self.output.write(&format!("{name}.{extension}"), write)?;
                continue;
            }
            let labels = Labels { vector: true, ..labels };
            for (column, id) in members.iter().enumerate() {
                let member = Member(&spool, column);
                let write =
                    |file: &mut File| Ok(formats::write_array(*format, &member, &labels, file)?);
                self.output.write(&format!("{name}-{id}.{extension}"), write)?;
            }
        }
        Ok(())
    }
}

impl RowSink for Sink<'_> {
    fn start(&mut self, _: &str, shape: (usize, usize), dtype: Dtype) -> Result<()> {
        let file = tempfile::tempfile_in(self.output.scratch()).map_err(spool::failed)?;
        let by_member = self.prior[self.spools.len()].values.by_member;
        self.spools.push(Spool { file, shape, dtype, by_member });
        self.rows_written = 0;
        Ok(())
    }

    fn write(&mut self, rows: &[f64], changes: &[CellChange]) -> Result<()> {
        self.spools.last().expect("a group was started").write(self.rows_written, rows)?;
        self.rows_written += changes.len();
        Ok(())
    }
}
