//! Writes a posterior to the store as it is made.

use crate::analysis::{CellChange, RowSink};
use crate::model::{Dtype, Result};
use crate::store::{ArrayWriter, NewArray, Patience, Store};

pub(super) struct StoreSink<'a> {
    store: &'a Store,
    patience: Patience,
    open: Option<(String, ArrayWriter)>,
    arrays: Vec<(String, NewArray)>,
}

impl<'a> StoreSink<'a> {
    pub fn new(store: &'a Store, patience: Patience) -> Self {
        Self { store, patience, open: None, arrays: Vec::new() }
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
        let blob = self.store.blob_writer().with_patience(self.patience.clone());
        self.open = Some((group.into(), ArrayWriter::new(blob, shape, dtype)));
        Ok(())
    }

    fn write(&mut self, rows: &[f64], _: &[CellChange]) -> Result<()> {
        self.open.as_mut().expect("a group was started").1.write(rows)
    }
}
