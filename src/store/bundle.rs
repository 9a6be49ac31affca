//! Named vectors in one blob: the length of a JSON index, the index, then the vectors.

use bytemuck::{Pod, cast_slice, cast_slice_mut};
use ndarray::Array2;
use serde::{Deserialize, Serialize};

use super::{BlobReader, Draft, Store};
use crate::model::{Error, Fault, Fitted, Result, Vector, fail};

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

fn bytes_of(vector: &Vector) -> (Element, &[u8]) {
    match vector {
        Vector::U32(values) => (Element::U32, cast_slice(values)),
        Vector::U64(values) => (Element::U64, cast_slice(values)),
        Vector::F32(values) => (Element::F32, cast_slice(values)),
        Vector::F64(values) => (Element::F64, cast_slice(values)),
        _ => unreachable!("every type of vector has an element"),
    }
}

impl Store {
    /// Writes named vectors, which [`BlobReader::vectors`] reads back.
    pub fn draft_vectors(&self, bundle: &Bundle) -> Result<Draft> {
        let parts = || bundle.vectors.iter().map(|(name, vector)| (name, bytes_of(vector)));
        let index: Vec<_> =
            parts().map(|(name, (element, bytes))| (name, element, bytes.len())).collect();
        let index = serde_json::to_vec(&index).expect("names and numbers");
        let mut writer = self.blob_writer();
        writer.push(&(index.len() as u64).to_le_bytes())?;
        writer.push(&index)?;
        parts().try_for_each(|(_, (_, bytes))| writer.push(bytes))?;
        writer.finish()
    }
}

impl BlobReader {
    pub fn vectors(&self) -> Result<Bundle> {
        self.vectors_where(|_| true)
    }

    /// A fitted model without the members that an iteration carries, which are most of its bytes.
    pub fn linear_model(&self) -> Result<Bundle> {
        self.vectors_where(|name| !name.starts_with("iteration/"))
    }

    fn vectors_where(&self, wanted: impl Fn(&str) -> bool) -> Result<Bundle> {
        let mut offset = 0;
        let length = self.take::<u64>(&mut offset, 8)?[0];
        let index: Vec<(String, Element, u64)> =
            serde_json::from_slice(&self.take(&mut offset, length)?).map_err(unreadable)?;
        let mut bundle = Bundle::default();
        for (name, element, bytes) in index {
            if !wanted(&name) {
                offset = offset.saturating_add(bytes).min(self.len());
                continue;
            }
            let vector = match element {
                Element::U32 => Vector::U32(self.take(&mut offset, bytes)?),
                Element::U64 => Vector::U64(self.take(&mut offset, bytes)?),
                Element::F32 => Vector::F32(self.take(&mut offset, bytes)?),
                Element::F64 => Vector::F64(self.take(&mut offset, bytes)?),
            };
            bundle.put(name, vector);
        }
        Ok(bundle)
    }

    fn take<T: Pod>(&self, offset: &mut u64, bytes: u64) -> Result<Vec<T>> {
        if bytes > self.len() - *offset {
            fail!(Damaged, "a stored vector is cut short");
        }
        let mut values = vec![T::zeroed(); bytes as usize / size_of::<T>()];
        self.read_at(*offset, cast_slice_mut(&mut values))?;
        *offset += bytes;
        Ok(values)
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
