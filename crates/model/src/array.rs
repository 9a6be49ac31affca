//! Arrays with one row per parameter or observation and one column per member.

use ndarray::{Array2, ArrayBase, ArrayView2, Data, Ix2, s};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Result;

/// The precision that an array is kept in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Dtype {
    /// Single precision.
    F32,
    /// Double precision.
    F64,
}

impl Dtype {
    /// The bytes that one value takes.
    #[doc(hidden)]
    pub fn bytes(self) -> usize {
        match self {
            Self::F32 => 4,
            Self::F64 => 8,
        }
    }

    /// The value as it will be stored.
    #[inline]
    #[doc(hidden)]
    pub fn round(self, value: f64) -> f64 {
        match self {
            Self::F32 => f64::from(value as f32),
            Self::F64 => value,
        }
    }
}

/// An array that can be read a few rows at a time, from several threads, and so need not fit in
/// memory. Every two-dimensional ndarray of `f32` or `f64` is one.
pub trait RowSource: Sync {
    /// Rows and members.
    fn shape(&self) -> (usize, usize);

    /// The precision of the stored values.
    fn dtype(&self) -> Dtype;

    /// Fills `out`, row after row, with the whole rows that start at `first_row`.
    fn read(&self, first_row: usize, out: &mut [f64]) -> Result<()>;
}

impl<T, S> RowSource for ArrayBase<S, Ix2, T>
where
    T: Copy + Into<f64>,
    S: Data<Elem = T> + Sync,
{
    fn shape(&self) -> (usize, usize) {
        self.dim()
    }

    fn dtype(&self) -> Dtype {
        if size_of::<T>() <= 4 { Dtype::F32 } else { Dtype::F64 }
    }

    fn read(&self, first_row: usize, out: &mut [f64]) -> Result<()> {
        let count = out.len().checked_div(self.ncols()).unwrap_or(0);
        widen(self.slice(s![first_row..first_row + count, ..]), out);
        Ok(())
    }
}

fn widen<T: Copy + Into<f64>>(rows: ArrayView2<T>, out: &mut [f64]) {
    match rows.as_slice() {
        Some(flat) => out.iter_mut().zip(flat).for_each(|(to, &from)| *to = from.into()),
        None => out.iter_mut().zip(rows).for_each(|(to, &from)| *to = from.into()),
    }
}

/// An array in memory, in the precision that it came in.
#[derive(Clone, Debug, PartialEq)]
pub enum Array {
    /// Single precision.
    F32(Array2<f32>),
    /// Double precision.
    F64(Array2<f64>),
}

impl Array {
    /// The values in double precision.
    pub fn into_f64(self) -> Array2<f64> {
        match self {
            Self::F32(values) => values.mapv(f64::from),
            Self::F64(values) => values,
        }
    }

    fn source(&self) -> &dyn RowSource {
        match self {
            Self::F32(values) => values,
            Self::F64(values) => values,
        }
    }
}

impl RowSource for Array {
    fn shape(&self) -> (usize, usize) {
        self.source().shape()
    }

    fn dtype(&self) -> Dtype {
        self.source().dtype()
    }

    fn read(&self, first_row: usize, out: &mut [f64]) -> Result<()> {
        self.source().read(first_row, out)
    }
}
