//! Dense arrays in blobs, row after row.

use bytemuck::{cast_slice, cast_slice_mut};
use ndarray::Array2;
use serde::{Deserialize, Serialize};

use super::{Blob, BlobReader, BlobWriter, Draft, Scope, Store};
use assimilo_model::{Dtype, Result, RowSource, fail};

/// Values in the band of rows that is copied at a time.
const BAND_VALUES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredArray {
    pub rows: usize,
    pub columns: usize,
    pub dtype: Dtype,
    pub blob: Blob,
}

/// An array that is durable, and that no record names yet.
pub struct NewArray {
    pub(super) array: StoredArray,
    pub(super) draft: Draft,
}

impl NewArray {
    /// Finishes a blob that was given the values, row after row.
    pub fn of(blob: BlobWriter, (rows, columns): (usize, usize), dtype: Dtype) -> Result<Self> {
        let draft = blob.finish()?;
        let array = StoredArray { rows, columns, dtype, blob: draft.blob.clone() };
        array.check().map(|()| Self { array, draft })
    }

    pub fn shape(&self) -> (usize, usize) {
        (self.array.rows, self.array.columns)
    }

    /// A copy with these of its rows.
    pub fn reordered(&self, store: &Store, rows: &[usize]) -> Result<Self> {
        let (StoredArray { columns, dtype, .. }, source) = (&self.array, self.draft.open()?);
        let (mut copy, mut bytes, width) =
            (store.blob_writer(), Vec::new(), columns * dtype.bytes());
        let runs = rows.chunk_by(|a, b| a + 1 == *b);
        for run in runs.flat_map(|run| run.chunks(BAND_VALUES.div_ceil(*columns))) {
            bytes.resize(run.len() * width, 0);
            source.read_at((run[0] * width) as u64, &mut bytes)?;
            copy.push(&bytes)?;
        }
        Self::of(copy, (rows.len(), *columns), *dtype)
    }
}

pub struct ArrayWriter {
    blob: BlobWriter,
    shape: (usize, usize),
    dtype: Dtype,
    narrowed: Vec<f32>,
}

impl ArrayWriter {
    pub fn new(blob: BlobWriter, shape: (usize, usize), dtype: Dtype) -> Self {
        Self { blob, shape, dtype, narrowed: Vec::new() }
    }

    /// Appends values, each exact in the array's precision.
    pub fn write(&mut self, values: &[f64]) -> Result<()> {
        if self.dtype == Dtype::F64 {
            return self.blob.push(cast_slice(values));
        }
        for values in values.chunks(1 << 16) {
            self.narrowed.clear();
            self.narrowed.extend(values.iter().map(|&value| value as f32));
            self.blob.push(cast_slice(&self.narrowed))?;
        }
        Ok(())
    }

    pub fn finish(self) -> Result<NewArray> {
        NewArray::of(self.blob, self.shape, self.dtype)
    }

    /// Writes all of `source`; `between` runs after each band and may stop it.
    pub fn copy(
        blob: BlobWriter,
        source: &dyn RowSource,
        mut between: impl FnMut(usize) -> Result<()>,
    ) -> Result<NewArray> {
        let mut writer = Self::new(blob, source.shape(), source.dtype());
        bands(source, |first_row, values| between(first_row).and_then(|()| writer.write(values)))?;
        writer.finish()
    }
}

/// Hands over each band of rows, with the number of its first.
fn bands(source: &dyn RowSource, mut each: impl FnMut(usize, &[f64]) -> Result<()>) -> Result<()> {
    let (rows, columns) = source.shape();
    let band_rows = (BAND_VALUES / columns.max(1)).max(1);
    let mut band = vec![0.0; band_rows.min(rows) * columns];
    for first_row in (0..rows).step_by(band_rows) {
        let band = &mut band[..band_rows.min(rows - first_row) * columns];
        source.read(first_row, band)?;
        each(first_row, band)?;
    }
    Ok(())
}

impl StoredArray {
    fn check(&self) -> Result<()> {
        let values = self.rows.checked_mul(self.columns);
        if values.and_then(|v| v.checked_mul(self.dtype.bytes())) != Some(self.blob.bytes as usize)
        {
            fail!(Damaged, "stored array {} does not have the size of its shape", self.blob.id);
        }
        Ok(())
    }
}

/// An ensemble's array as it was sent: whole, member by member, or whole with some sent again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pieces {
    pub rows: usize,
    pub columns: usize,
    pub whole: Option<StoredArray>,
    /// The members that were sent by themselves, with their columns.
    pub single: Vec<(usize, StoredArray)>,
}

impl Pieces {
    pub fn dtype(&self) -> Dtype {
        let mut pieces = self.whole.iter().chain(self.single.iter().map(|(_, piece)| piece));
        if pieces.all(|piece| piece.dtype == Dtype::F32) { Dtype::F32 } else { Dtype::F64 }
    }

    /// The columns that nothing was sent for.
    pub fn absent(&self) -> Vec<usize> {
        let mut sent = vec![self.whole.is_some(); self.columns];
        self.single.iter().for_each(|&(column, _)| sent[column] = true);
        (0..self.columns).filter(|&column| !sent[column]).collect()
    }

    pub fn open(&self, scope: &Scope) -> super::Result<ArrayReader> {
        let open = |array: &StoredArray, columns| -> super::Result<_> {
            array.check()?;
            if (array.rows, array.columns) != (self.rows, columns) {
                super::refuse!(
                    assimilo_model::Fault::Damaged,
                    "a stored array has the wrong shape"
                );
            }
            Ok(Piece { dtype: array.dtype, blob: scope.open(&array.blob)? })
        };
        let single = self.single.iter().map(|(column, array)| Ok((*column, open(array, 1)?)));
        Ok(ArrayReader {
            shape: (self.rows, self.columns),
            dtype: self.dtype(),
            whole: self.whole.as_ref().map(|array| open(array, self.columns)).transpose()?,
            single: single.collect::<super::Result<_>>()?,
        })
    }
}

struct Piece {
    dtype: Dtype,
    blob: BlobReader,
}

impl Piece {
    fn read(&self, first_value: usize, out: &mut [f64]) -> Result<()> {
        let offset = (first_value * self.dtype.bytes()) as u64;
        if self.dtype == Dtype::F64 {
            return self.blob.read_at(offset, cast_slice_mut(out));
        }
        let mut narrow = vec![0.0_f32; out.len()];
        self.blob.read_at(offset, cast_slice_mut(&mut narrow))?;
        out.iter_mut().zip(narrow).for_each(|(to, from)| *to = from.into());
        Ok(())
    }
}

/// Reads an array whichever way it was sent. A member that never arrived is all NaN.
pub struct ArrayReader {
    shape: (usize, usize),
    dtype: Dtype,
    whole: Option<Piece>,
    single: Vec<(usize, Piece)>,
}

impl RowSource for ArrayReader {
    fn shape(&self) -> (usize, usize) {
        self.shape
    }

    fn dtype(&self) -> Dtype {
        self.dtype
    }

    fn read(&self, first_row: usize, out: &mut [f64]) -> Result<()> {
        let columns = self.shape.1;
        match &self.whole {
            Some(whole) => whole.read(first_row * columns, out)?,
            None => out.fill(f64::NAN),
        }
        let mut member = Vec::new();
        for (column, piece) in &self.single {
            member.resize(out.len() / columns, 0.0);
            piece.read(first_row, &mut member)?;
            let places = out.iter_mut().skip(*column).step_by(columns);
            places.zip(&member).for_each(|(to, &from)| *to = from);
        }
        Ok(())
    }
}

impl ArrayReader {
    pub fn load(&self) -> Result<Array2<f64>> {
        let mut values = Array2::zeros(self.shape);
        let (all, rows) =
            (values.as_slice_mut().expect("contiguous"), BAND_VALUES.div_ceil(self.shape.1.max(1)));
        // Single precision is widened through a buffer, which a band keeps small.
        for (at, band) in all.chunks_mut(rows * self.shape.1.max(1)).enumerate() {
            self.read(at * rows, band)?;
        }
        Ok(values)
    }

    pub fn column(&self, column: usize) -> Result<Vec<f64>> {
        let mut values = Vec::with_capacity(self.shape.0);
        if let Some((_, piece)) = self.single.iter().find(|(own, _)| *own == column) {
            values.resize(self.shape.0, 0.0);
            return piece.read(0, &mut values).map(|()| values);
        }
        bands(self, |_, band| {
            values.extend(band.iter().skip(column).step_by(self.shape.1));
            Ok(())
        })?;
        Ok(values)
    }

    /// The values as they are stored, if they are stored in one piece.
    pub fn bytes(&self) -> Option<&BlobReader> {
        self.whole.as_ref().filter(|_| self.single.is_empty()).map(|piece| &piece.blob)
    }

    /// Checks every byte, so that damage can be named before a reply has begun.
    pub fn verify(&self) -> Result<()> {
        let mut pieces = self.whole.iter().chain(self.single.iter().map(|(_, piece)| piece));
        pieces.try_for_each(|piece| piece.blob.chunks(|_, _| Ok(())))
    }

    /// Puts members that were sent by themselves into one scratch file, since reading a few rows
    /// from each of many files is slow.
    pub fn gather(
        &mut self,
        store: &Store,
        between: impl FnMut(usize) -> Result<()>,
    ) -> Result<()> {
        if !self.single.is_empty() {
            let gathered = ArrayWriter::copy(store.scratch_writer(), self, between)?;
            self.whole = Some(Piece { dtype: self.dtype, blob: gathered.draft.open()? });
            self.single.clear();
        }
        Ok(())
    }
}
