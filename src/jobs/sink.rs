//! Writes a posterior to the store as it is made.

use crate::analysis::{CellChange, RowSink};
use crate::model::{Dtype, Result};
use crate::store::{ArrayWriter, NewArray, Store};

pub(super) struct StoreSink<'a> {
    store: &'a Store,
    open: Option<(String, ArrayWriter)>,
    arrays: Vec<(String, NewArray)>,
}

impl<'a> StoreSink<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { store, open: None, arrays: Vec::new() }
    }

    /// Each group's array, durable.
    pub fn finish(mut self) -> Result<Vec<(String, NewArray)>> {
        self.close().map(|()| self.arrays)
    }

    fn close(&mut self) -> Result<()> {
        if let Some((group, writer)) = self.open.take() {
            self.arrays.push((group, writer.finish()?));
        }
        Ok(())
    }
}

impl RowSink for StoreSink<'_> {
    fn start(&mut self, group: &str, shape: (usize, usize), dtype: Dtype) -> Result<()> {
        self.close()?;
        self.open = Some((group.into(), ArrayWriter::new(self.store.blob_writer(), shape, dtype)));
        Ok(())
    }

    fn write(&mut self, rows: &[f64], _: &[CellChange]) -> Result<()> {
        self.open.as_mut().expect("a group was started").1.write(rows)
    }
}
