//! The data directory: its format, its lock, and the files that no record names.

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::blob;
use crate::error::{Code, Result, disk, refuse};
use crate::objects::Objects;
use crate::records::FORMAT;
use assimilo_model::Fault;

const FORMAT_PREFIX: &str = "assimilo store ";

/// Room that is held back, so that a full disk still lets things be deleted and jobs be failed.
const RESERVE_BYTES: usize = 1 << 21;

pub(super) struct Directory {
    root: PathBuf,
    pub arrays: Arc<Objects>,
    _lock: File,
}

impl Directory {
    /// Takes the directory for this process alone. One of a newer format is left untouched.
    pub fn claim(root: &Path) -> Result<Self> {
        let shown = root.display();
        stated_format(root)?;
        fs::create_dir_all(root).map_err(disk)?;
        let lock = File::create(root.join("lock")).map_err(disk)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                refuse!(Code::InUse, "another server is using the data directory {shown}")
            }
            Err(TryLockError::Error(error)) => return Err(disk(error).into()),
        }
        let arrays = Objects::in_directory(&root.join("arrays"), &root.join("arrays"))?;
        let directory = Self { root: root.to_owned(), arrays, _lock: lock };
        let has_records = fs::metadata(directory.records()).is_ok_and(|file| file.len() > 0);
        if !has_records && !directory.blob_files()?.is_empty() {
            refuse!(
                Fault::Damaged,
                "{shown} holds arrays but no records.sqlite; restore that file"
            );
        }
        // Stated before the records migrate, so that an older release never opens newer records.
        if stated_format(root)? != Some(FORMAT) {
            directory.state_format().map_err(disk)?;
        }
        directory.hold_reserve();
        Ok(directory)
    }

    pub fn records(&self) -> PathBuf {
        self.root.join("records.sqlite")
    }

    fn state_format(&self) -> std::io::Result<()> {
        let staged = self.root.join("format.new");
        let mut file = File::create(&staged)?;
        writeln!(file, "{FORMAT_PREFIX}{FORMAT}")?;
        file.sync_all()?;
        fs::rename(staged, self.root.join("format"))?;
        File::open(&self.root)?.sync_all()
    }

    /// The names of the objects that are blobs, whole or staged.
    pub fn blob_files(&self) -> Result<Vec<String>> {
        let names = self.arrays.list()?.into_iter().map(|object| String::from(object.location));
        Ok(names.filter(|name| blob::is_object(name)).collect())
    }

    /// Holds the reserve back, if there is room for it.
    pub fn hold_reserve(&self) {
        let path = self.root.join("reserve");
        if !path.exists() && fs::write(&path, vec![0xa5; RESERVE_BYTES]).is_err() {
            self.release_reserve();
        }
    }

    pub fn release_reserve(&self) -> bool {
        fs::remove_file(self.root.join("reserve")).is_ok()
    }
}

fn stated_format(root: &Path) -> Result<Option<usize>> {
    let shown = root.display();
    let text = match fs::read_to_string(root.join("format")) {
        Ok(text) => text,
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Err(error) => refuse!(Fault::Storage, "cannot use {shown} as data directory: {error}"),
    };
    match text.trim().strip_prefix(FORMAT_PREFIX).and_then(|number| number.parse().ok()) {
        Some(format @ ..=FORMAT) => Ok(Some(format)),
        Some(format) => refuse!(
            Fault::Storage,
            "{shown} has format {format}, newer than this release's {FORMAT}; upgrade assimilo"
        ),
        None => refuse!(Fault::Storage, "{shown} is not a data directory of assimilo"),
    }
}
