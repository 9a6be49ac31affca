//! A scratch file for the ensembles that an analysis sets aside. It has no name, so it goes with the
//! last parcel, or with the process.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use assimilo_model::{Error, Fault, Parcel, Result, Shelf, fail};

/// So much stays in memory, so that a small analysis never makes the file.
const HELD_BYTES: usize = 1 << 23;

pub struct FileShelf(Arc<Shared>);

struct Shared {
    directory: PathBuf,
    room: Mutex<Room>,
}

#[derive(Default)]
struct Room {
    held: usize,
    file: Option<Arc<File>>,
    end: u64,
    /// The offsets that are free again, by their parcels' length.
    free: HashMap<usize, Vec<u64>>,
}

struct FileParcel {
    shelf: Arc<Shared>,
    file: Arc<File>,
    offset: u64,
    length: usize,
    checksum: u32,
}

impl FileShelf {
    /// Touches nothing yet.
    pub fn in_directory(directory: &Path) -> Self {
        Self(Arc::new(Shared { directory: directory.into(), room: Mutex::default() }))
    }
}

impl Shared {
    fn room(&self) -> MutexGuard<'_, Room> {
        self.room.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Shelf for FileShelf {
    fn put(&self, bytes: &[u8]) -> Result<Box<dyn Parcel>> {
        let (mut room, length) = (self.0.room(), bytes.len());
        if room.held + length <= HELD_BYTES {
            room.held += length;
            return Ok(Box::new(bytes.to_vec()));
        }
        let file = match room.file.clone() {
            Some(file) => file,
            None => {
                let file = tempfile::tempfile_in(&self.0.directory).map_err(failed)?;
                room.file.insert(Arc::new(file)).clone()
            }
        };
        let offset = room.free.get_mut(&length).and_then(Vec::pop).unwrap_or_else(|| {
            room.end += length as u64;
            room.end - length as u64
        });
        drop(room);
        file.write_all_at(bytes, offset).map_err(failed)?;
        let (shelf, checksum) = (self.0.clone(), crc32fast::hash(bytes));
        Ok(Box::new(FileParcel { shelf, file, offset, length, checksum }))
    }
}

impl Parcel for FileParcel {
    fn read(&self, out: &mut [u8]) -> Result<()> {
        self.file.read_exact_at(out, self.offset).map_err(failed)?;
        if crc32fast::hash(out) != self.checksum {
            fail!(
                Storage,
                "a scratch file gave back other bytes than it was given; check the disk"
            );
        }
        Ok(())
    }
}

impl Drop for FileParcel {
    fn drop(&mut self) {
        self.shelf.room().free.entry(self.length).or_default().push(self.offset);
    }
}

fn failed(error: io::Error) -> Error {
    match super::disk(io::Error::from(error.kind())).fault {
        Fault::StorageFull => Error::new(
            Fault::StorageFull,
            "the disk has no room for the ensembles that an iteration sets aside; free some, and try again",
        ),
        fault => Error::new(fault, format!("a scratch file failed: {error}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn content(parcel: &dyn Parcel) -> Result<Vec<u8>> {
        let mut bytes = vec![0; 1000];
        parcel.read(&mut bytes).map(|()| bytes)
    }

    #[test]
    fn parcels_come_back_checked_and_their_room_is_used_again() {
        let directory = tempfile::tempdir().unwrap();
        let shelf = FileShelf::in_directory(directory.path());
        let _held = shelf.put(&vec![0; HELD_BYTES]).unwrap();
        assert!(shelf.0.room().file.is_none());

        let [first, second] = [1, 2].map(|byte| shelf.put(&[byte; 1000]).unwrap());
        drop(first);
        let third = shelf.put(&[3; 1000]).unwrap();
        assert_eq!(content(&*second).unwrap(), [2; 1000]);
        assert_eq!(content(&*third).unwrap(), [3; 1000]);
        let file = shelf.0.room().file.clone().unwrap();
        assert_eq!(file.metadata().unwrap().len(), 2000);
        assert_eq!(directory.path().read_dir().unwrap().count(), 0);

        file.write_all_at(&[9], 1500).unwrap();
        assert_eq!(content(&*second).unwrap_err().fault, Fault::Storage);
    }
}
