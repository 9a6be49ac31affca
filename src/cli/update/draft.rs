//! The hidden directory in which an update works, and the sweeping of those that killed ones left.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use tempfile::TempDir;

/// What the name of every hidden file starts with.
pub(super) const HIDDEN: &str = ".assimilo-";

/// Lists the hidden files elsewhere, and is locked for as long as its update lives.
const LEDGER: &str = ".ledger";

pub(super) struct Draft {
    // It is closed first: NFS removes no directory that has an open file.
    ledger: File,
    directory: TempDir,
}

impl Draft {
    /// A draft of `target`, after removing the dead ones.
    pub fn beside(target: &Path, parent: &Path) -> io::Result<Self> {
        let name = target.file_name().unwrap_or_default().as_bytes();
        let prefix = format!("{HIDDEN}{:08x}-", crc32fast::hash(name));
        for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
            if entry.file_name().as_bytes().starts_with(prefix.as_bytes()) {
                // What cannot be removed does no harm to this update.
                let _ = sweep(&entry.path());
            }
        }
        let directory = tempfile::Builder::new().prefix(&prefix).tempdir_in(parent)?;
        let ledger = open_ledger(directory.path())?;
        // Where a file system has no locks, nothing is swept.
        let _ = ledger.try_lock();
        Ok(Self { ledger, directory })
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    /// Notes a hidden file that lies elsewhere.
    pub fn note(&self, path: &Path) -> io::Result<()> {
        (&self.ledger).write_all(&[path.as_os_str().as_bytes(), b"\0"].concat())
    }

    pub fn rename(self, target: &Path) -> io::Result<()> {
        drop(self.ledger);
        fs::remove_file(self.directory.path().join(LEDGER))?;
        fs::rename(self.directory.path(), target).map(|()| drop(self.directory.keep()))
    }
}

fn open_ledger(draft: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(draft.join(LEDGER))
}

fn sweep(draft: &Path) -> io::Result<()> {
    if !draft.symlink_metadata()?.is_dir() {
        return Ok(());
    }
    open_ledger(draft)?.try_lock()?;
    for path in fs::read(draft.join(LEDGER))?.split(|&byte| byte == 0) {
        let path = Path::new(OsStr::from_bytes(path));
        if path.file_name().is_some_and(|name| name.as_bytes().starts_with(HIDDEN.as_bytes())) {
            let _ = fs::remove_file(path);
        }
    }
    fs::remove_dir_all(draft)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dead_draft_is_swept_with_its_hidden_files_and_a_live_one_stays() {
        let home = tempfile::tempdir().unwrap();
        let start = || Draft::beside(&home.path().join("out"), home.path()).unwrap();
        let (live, dead) = (start(), start());
        let [hidden, users] = [".assimilo-staged", "kept"].map(|name| home.path().join(name));
        for path in [&hidden, &users] {
            fs::write(path, "").and_then(|()| dead.note(path)).unwrap();
        }
        let Draft { ledger, directory } = dead;
        let left = directory.keep();
        drop(ledger);
        start();
        assert!(!left.exists() && !hidden.exists());
        assert!(live.path().exists() && users.exists());
    }
}
