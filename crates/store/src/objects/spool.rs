//! Reads an object in a bucket through a scratch file.
//!
//! A method reads its prior in small pieces and several times over, which would cost a request
//! each. Here every stretch is fetched once, when it is first needed.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use futures_util::future::try_join_all;
use object_store::ObjectStoreExt;

use super::Objects;
use super::bucket::if_found;
use crate::error::{damaged, disk};
use assimilo_model::Result;

/// What one request fetches.
const RANGE_BYTES: u64 = 4 << 20;

/// What is fetched at a time, by requests side by side.
const STRETCH_BYTES: u64 = 4 * RANGE_BYTES;

pub(crate) struct Spool {
    objects: Arc<Objects>,
    name: String,
    expected_size: u64,
    copy: OnceLock<Result<LocalCopy>>,
}

struct LocalCopy {
    file: File,
    size: u64,
    /// For each stretch, whether the file has it.
    fetched: Vec<Mutex<bool>>,
}

impl Spool {
    pub(super) fn new(objects: Arc<Objects>, name: &str, expected_size: u64) -> Self {
        Self { objects, name: name.to_owned(), expected_size, copy: OnceLock::new() }
    }

    pub(super) fn size(&self) -> Result<u64> {
        Ok(self.copy()?.size)
    }

    pub(super) fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let (copy, end) = (self.copy()?, offset + out.len() as u64);
        if end > copy.size {
            return Err(damaged(&self.name, "is cut short"));
        }
        for stretch in offset / STRETCH_BYTES..end.div_ceil(STRETCH_BYTES) {
            let fetched = copy.fetched[stretch as usize].lock();
            let mut fetched = fetched.unwrap_or_else(PoisonError::into_inner);
            if !*fetched {
                self.fetch(copy, stretch * STRETCH_BYTES)?;
                *fetched = true;
            }
        }
        copy.file.read_exact_at(out, offset).map_err(disk)
    }

    fn copy(&self) -> Result<&LocalCopy> {
        self.copy.get_or_init(|| self.start_copy()).as_ref().map_err(Clone::clone)
    }

    fn start_copy(&self) -> Result<LocalCopy> {
        let file = self.objects.stage_scratch().map_err(disk)?.file;
        let whole = self.expected_size <= RANGE_BYTES;
        let size = if whole {
            let bytes = self.objects.get(&self.name)?;
            let bytes = bytes.ok_or_else(|| self.objects.absence(&self.name))?;
            file.write_all_at(&bytes, 0).map_err(disk)?;
            bytes.len() as u64
        } else {
            let name = self.name.as_str().into();
            self.read(|| self.objects.store.head(&name))?.size
        };
        let fetched = (0..size.div_ceil(STRETCH_BYTES)).map(|_| Mutex::new(whole)).collect();
        Ok(LocalCopy { file, size, fetched })
    }

    fn fetch(&self, copy: &LocalCopy, start: u64) -> Result<()> {
        let (end, name) = (copy.size.min(start + STRETCH_BYTES), self.name.as_str().into());
        let starts = (start..end).step_by(RANGE_BYTES as usize);
        let get = |start| self.objects.store.get_range(&name, start..end.min(start + RANGE_BYTES));
        let ranges = self.read(|| try_join_all(starts.clone().map(&get)))?;
        starts
            .zip(ranges)
            .try_for_each(|(at, bytes)| copy.file.write_all_at(&bytes, at))
            .map_err(disk)
    }

    fn read<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        request: impl Fn() -> F,
    ) -> Result<T> {
        self.objects.read(|| if_found(request()))?.ok_or_else(|| self.objects.absence(&self.name))
    }
}
