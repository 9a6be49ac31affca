//! Named vectors in one blob: the length of a JSON index, the index, then the vectors.

use std::sync::Arc;

use bytemuck::{Pod, cast_slice, cast_slice_mut};
use ndarray::Array2;
use serde::{Deserialize, Serialize};

use super::{BlobReader, Draft, Store};
use assimilo_model::{Dtype, Error, Fault, Fitted, Result, Shelved, Vector, fail};

/// Whatever is made of vectors is stored in the form that fitted models have.
pub(super) type Bundle = Fitted;

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Element {
    U32,
    U64,
    F32,
    F64,
}

/// A vector's type, its length in bytes, and those of its bytes that are in memory.
fn layout(vector: &Vector) -> (Element, usize, &[u8]) {
    let (element, held): (_, &[u8]) = match vector {
        Vector::U32(values) => (Element::U32, cast_slice(values)),
        Vector::U64(values) => (Element::U64, cast_slice(values)),
        Vector::F32(values) => (Element::F32, cast_slice(values)),
        Vector::F64(values) => (Element::F64, cast_slice(values)),
        Vector::Shelved(Shelved { dtype, len, .. }) => {
            let element = if *dtype == Dtype::F32 { Element::F32 } else { Element::F64 };
            return (element, len * dtype.bytes(), &[]);
        }
        _ => unreachable!("every type of vector has an element"),
    };
    (element, held.len(), held)
}

impl Store {
    /// Writes named vectors, which [`BlobReader::vectors`] reads back.
    pub fn draft_vectors(&self, bundle: &Bundle) -> Result<Draft> {
        let parts = bundle.vectors.iter().map(|(name, vector)| (name, layout(vector)));
        let index: Vec<_> =
            parts.map(|(name, (element, bytes, _))| (name, element, bytes)).collect();
        let index = serde_json::to_vec(&index).expect("names and numbers");
        let mut writer = self.blob_writer();
        writer.push(&(index.len() as u64).to_le_bytes())?;
        writer.push(&index)?;
        for vector in bundle.vectors.values() {
            match vector {
                Vector::Shelved(values) => values.chunks(&mut |bytes| writer.push(bytes))?,
                held => writer.push(layout(held).2)?,
            }
        }
        writer.finish()
    }
}

/// Where a vector is in its blob.
struct Entry {
    name: String,
    element: Element,
    offset: u64,
    bytes: u64,
}

impl BlobReader {
    pub fn vectors(&self) -> Result<Bundle> {
        self.vectors_where(|_| true)
    }

    /// A fitted model without the members that an iteration carries, which are most of its bytes.
    pub fn linear_model(&self) -> Result<Bundle> {
        self.vectors_where(|name| !name.starts_with("iteration/"))
    }

    /// What the next analysis needs of a fitted model. An iteration learns H and its errors anew,
    /// and its ensembles stay in the blob until they are read.
    pub fn into_previous(self) -> Result<Fitted> {
        let index = self.index()?;
        let iterates = index.iter().any(|entry| Fitted::is_ensemble(&entry.name));
        let is_outdated =
            |name: &str| iterates && matches!(name.split('/').nth(1), Some("operator" | "errors"));
        let (blob, mut fitted) = (Arc::new(self), Fitted::default());
        for entry in index.into_iter().filter(|entry| !is_outdated(&entry.name)) {
            let vector = match entry.element {
                Element::F32 if Fitted::is_ensemble(&entry.name) => blob.shelve(&entry, Dtype::F32),
                Element::F64 if Fitted::is_ensemble(&entry.name) => blob.shelve(&entry, Dtype::F64),
                _ => blob.vector(&entry)?,
            };
            fitted.put(entry.name, vector);
        }
        Ok(fitted)
    }

    fn index(&self) -> Result<Vec<Entry>> {
        let length = self.take::<u64>(0, 8)?[0];
        let index: Vec<(String, Element, u64)> =
            serde_json::from_slice(&self.take(8, length)?).map_err(unreadable)?;
        let (mut entries, mut offset) = (Vec::new(), 8 + length);
        for (name, element, bytes) in index {
            self.check_holds(offset, bytes)?;
            entries.push(Entry { name, element, offset, bytes });
            offset += bytes;
        }
        Ok(entries)
    }

    fn vectors_where(&self, wanted: impl Fn(&str) -> bool) -> Result<Bundle> {
        let mut bundle = Bundle::default();
        for entry in self.index()?.into_iter().filter(|entry| wanted(&entry.name)) {
            let vector = self.vector(&entry)?;
            bundle.put(entry.name, vector);
        }
        Ok(bundle)
    }

    fn vector(&self, &Entry { element, offset, bytes, .. }: &Entry) -> Result<Vector> {
        Ok(match element {
            Element::U32 => Vector::U32(self.take(offset, bytes)?),
            Element::U64 => Vector::U64(self.take(offset, bytes)?),
            Element::F32 => Vector::F32(self.take(offset, bytes)?),
            Element::F64 => Vector::F64(self.take(offset, bytes)?),
        })
    }

    fn shelve(self: &Arc<Self>, &Entry { offset, bytes, .. }: &Entry, dtype: Dtype) -> Vector {
        let (blob, width) = (self.clone(), dtype.bytes());
        let read = move |first, out: &mut _| blob.read_at(offset + (first * width) as u64, out);
        Vector::Shelved(Shelved::new(dtype, bytes as usize / width, read))
    }

    fn check_holds(&self, offset: u64, bytes: u64) -> Result<()> {
        if bytes > self.len() - offset {
            fail!(Damaged, "a stored vector is cut short");
        }
        Ok(())
    }

    fn take<T: Pod>(&self, offset: u64, bytes: u64) -> Result<Vec<T>> {
        self.check_holds(offset, bytes)?;
        let mut values = vec![T::zeroed(); bytes as usize / size_of::<T>()];
        self.read_at(offset, cast_slice_mut(&mut values)).map(|()| values)
    }
}

pub(super) fn unreadable(error: impl std::fmt::Display) -> Error {
    Error::new(Fault::Damaged, format!("stored data are unreadable: {error}"))
}

pub(super) fn put_dense(bundle: &mut Bundle, name: &str, values: &Array2<f64>) {
    let shape = vec![values.nrows() as u64, values.ncols() as u64];
    bundle.put(format!("{name}/shape"), Vector::U64(shape));
    bundle.put(name, Vector::F64(values.iter().copied().collect()));
}

pub(super) fn dense(bundle: &Bundle, name: &str) -> Result<Array2<f64>> {
    let &[rows, columns] = bundle.u64s(&format!("{name}/shape"))? else {
        fail!(Damaged, "the stored {name} have no shape");
    };
    Array2::from_shape_vec((rows as usize, columns as usize), bundle.f64s(name)?.to_vec())
        .map_err(unreadable)
}
