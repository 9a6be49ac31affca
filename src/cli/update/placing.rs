//! Puts files into the user's own directories: all of them, or none.
//!
//! No system call moves files into many directories at once. So each is written under a hidden
//! name, a journal lists them, and only then do they get their names. A failure takes them back.
//! If the process is killed among the renames, the next update to the same output does.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tempfile::{NamedTempFile, TempPath};

use super::draft::HIDDEN;
use crate::cli::Outcome;

/// A file that is whole and durable, and lacks only its name.
pub(super) struct Staged {
    hidden: TempPath,
    entry: Entry,
}

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    target: PathBuf,
    /// Tells the file from any that the user has since put there.
    stamp: Stamp,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Stamp {
    bytes: u64,
    seconds: i64,
    nanoseconds: i64,
}

impl Stamp {
    fn of(path: &Path) -> io::Result<Self> {
        let file = fs::symlink_metadata(path)?;
        Ok(Self { bytes: file.size(), seconds: file.mtime(), nanoseconds: file.mtime_nsec() })
    }
}

impl Staged {
    /// `note` is told the hidden name before anything is written.
    pub fn write(
        target: &Path,
        note: impl FnOnce(&Path) -> io::Result<()>,
        write: impl FnOnce(&mut File) -> Outcome,
    ) -> Outcome<Self> {
        let target = std::path::absolute(target)?;
        // The nearest directory that exists is on the target's file system.
        let near = target.ancestors().skip(1).find(|directory| directory.exists());
        let mut file: NamedTempFile = tempfile::Builder::new()
            .prefix(HIDDEN)
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(near.ok_or("it has no parent directory")?)?;
        note(file.path())?;
        write(file.as_file_mut())?;
        file.as_file().sync_all()?;
        let hidden = file.into_temp_path();
        Ok(Self { entry: Entry { stamp: Stamp::of(&hidden)?, target }, hidden })
    }
}

pub(super) struct Journal(PathBuf);

impl Journal {
    /// The journal of an output directory, after taking back what a killed update left in it.
    pub fn open(output: &Path) -> Outcome<Self> {
        let name = output.file_name().unwrap_or_default().to_string_lossy();
        let journal = Self(output.with_file_name(format!(".{name}.placing")));
        let file = match File::options().read(true).write(true).open(&journal.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(journal),
            opened => opened?,
        };
        if matches!(file.try_lock(), Err(fs::TryLockError::WouldBlock)) {
            return Err("another update is writing it".into());
        }
        // No file is placed before its journal is whole.
        let entries: Vec<Entry> =
            serde_json::from_reader(io::BufReader::new(&file)).unwrap_or_default();
        journal.take_back(&entries)?;
        Ok(journal)
    }

    fn take_back(&self, entries: &[Entry]) -> io::Result<()> {
        let is_ours = |entry: &&Entry| Stamp::of(&entry.target).is_ok_and(|now| now == entry.stamp);
        entries.iter().filter(is_ours).try_for_each(|entry| fs::remove_file(&entry.target))?;
        fs::remove_file(&self.0)
    }

    /// Gives the files their names. They stay only if `commit` then succeeds.
    pub fn place(&self, files: Vec<Staged>, commit: impl FnOnce() -> Outcome) -> Outcome {
        if files.is_empty() {
            return commit();
        }
        let entries: Vec<_> = files.iter().map(|file| file.entry.clone()).collect();
        let mut journal =
            File::create_new(&self.0).map_err(|error| format!("{}: {error}", self.0.display()))?;
        // Some network file systems have no locks, and the journal serves without one.
        let _ = journal.try_lock();
        let mut made = Vec::new();
        let attempt = || -> Outcome {
            journal.write_all(&serde_json::to_vec(&entries)?)?;
            journal.sync_all()?;
            for Staged { hidden, entry: Entry { target, .. } } in files {
                (make_parents(&target, &mut made))
                    .and_then(|()| Ok(hidden.persist_noclobber(&target)?))
                    .map_err(|error| format!("{}: {error}", target.display()))?;
            }
            commit()
        };
        if let Err(error) = attempt() {
            // If this fails too, the journal stays for the next update.
            let _ = self.take_back(&entries);
            made.iter().rev().for_each(|directory| drop(fs::remove_dir(directory)));
            return Err(error);
        }
        Ok(fs::remove_file(&self.0)?)
    }
}

fn make_parents(target: &Path, made: &mut Vec<PathBuf>) -> io::Result<()> {
    let absent: Vec<_> = target.ancestors().skip(1).take_while(|above| !above.exists()).collect();
    for directory in absent.into_iter().rev() {
        if !directory.exists() {
            fs::create_dir(directory)?;
            made.push(directory.into());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn staged(target: PathBuf) -> Staged {
        Staged::write(&target, |_| Ok(()), |file| Ok(file.write_all(b"new")?)).unwrap()
    }

    fn names(directory: &Path) -> Vec<String> {
        let name =
            |entry: io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string().unwrap();
        fs::read_dir(directory).unwrap().map(name).collect()
    }

    #[test]
    fn a_file_that_appears_meanwhile_is_kept_and_all_the_others_are_taken_back() {
        let directory = tempfile::tempdir().unwrap();
        let at = directory.path();
        let files = vec![staged(at.join("real-0/iter-1/x")), staged(at.join("late"))];
        fs::write(at.join("late"), "the user's").unwrap();
        let journal = Journal::open(&at.join("out")).unwrap();
        assert!(journal.place(files, || Ok(())).unwrap_err().to_string().contains("late"));
        assert_eq!(names(at), ["late"]);
        assert_eq!(fs::read_to_string(at.join("late")).unwrap(), "the user's");
    }

    #[test]
    fn the_next_update_takes_back_what_a_killed_one_placed_unless_it_was_edited() {
        let directory = tempfile::tempdir().unwrap();
        let at = directory.path();
        let journal = Journal::open(&at.join("out")).unwrap();
        let files = vec![staged(at.join("a")), staged(at.join("b"))];
        let killed = || journal.place(files, || panic!("killed"));
        assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(killed)).is_err());
        assert_eq!(names(at).len(), 3);
        fs::write(at.join("b"), "edited").unwrap();
        Journal::open(&at.join("out")).unwrap();
        assert_eq!(names(at), ["b"]);
    }
}
