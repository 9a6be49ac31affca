//! The output directory, which appears whole or not at all, and last.

use std::fs::{self, File};
use std::path::{Component, Path, PathBuf};

use super::draft::Draft;
use super::placing::{Journal, Staged};
use crate::cli::Outcome;

pub(super) struct Output {
    target: PathBuf,
    draft: Draft,
    journal: Journal,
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
            let draft = Draft::beside(&target, parent)?;
            Ok(Self { journal: Journal::open(&target)?, target, draft })
        };
        Ok(start().map_err(|error| format!("--output {}: {error}", target.display()))?)
    }

    pub fn scratch(&self) -> &Path {
        self.draft.path()
    }

    /// A path as this module takes it: relative if it lies in the directory, and else absolute.
    pub fn locate(&self, path: &Path) -> std::io::Result<PathBuf> {
        let path = std::path::absolute(path)?;
        let leaves = |rest: &Path| rest.components().any(|part| part == Component::ParentDir);
        Ok(match path.strip_prefix(&self.target) {
            Ok(rest) if !leaves(rest) => rest.into(),
            _ => path,
        })
    }

    /// Writes a file in the directory.
    pub fn write(
        &self,
        name: impl AsRef<Path>,
        write: impl FnOnce(&mut File) -> Outcome,
    ) -> Outcome {
        let durably = || -> Outcome {
            let path = self.draft.path().join(&name);
            path.parent().map(fs::create_dir_all).transpose()?;
            let mut file = File::create_new(path)?;
            write(&mut file)?;
            Ok(file.sync_all()?)
        };
        Ok(durably().map_err(|error| format!("{}: {error}", self.target.join(&name).display()))?)
    }

    /// Writes a file at a [located](Self::locate) path. One outside the directory is only staged.
    pub fn stage(
        &self,
        path: &Path,
        write: impl FnOnce(&mut File) -> Outcome,
    ) -> Outcome<Option<Staged>> {
        if path.is_relative() {
            return self.write(path, write).map(|()| None);
        }
        let staged = Staged::write(path, |hidden| self.draft.note(hidden), write);
        Ok(Some(staged.map_err(|error| format!("{}: {error}", path.display()))?))
    }

    /// Gives a file in the directory a second name.
    pub fn alias(&self, name: &Path, other: &Path) -> std::io::Result<()> {
        let [name, other] = [name, other].map(|name| self.draft.path().join(name));
        fs::hard_link(&name, &other).or_else(|_| fs::copy(&name, &other).map(drop))
    }

    pub fn finish(self, elsewhere: Vec<Staged>) -> Outcome {
        self.journal.place(elsewhere, || {
            let renamed = self.draft.rename(&self.target);
            Ok(renamed.map_err(|error| format!("--output {}: {error}", self.target.display()))?)
        })
    }
}
