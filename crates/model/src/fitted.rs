//! What an analysis estimated and a later one may need.

use std::collections::BTreeMap;

use sprs::{CsMatI, SpIndex};

use super::{Result, Sparse, fail};

/// A list of numbers of one type.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Vector {
    /// Cell numbers and counts.
    U32(Vec<u32>),
    /// Offsets into other vectors.
    U64(Vec<u64>),
    /// Single precision.
    F32(Vec<f32>),
    /// Double precision.
    F64(Vec<f64>),
}

/// The model that an analysis fitted, as named vectors. Hand it to the next MDA step.
///
/// Names start with the method's (`enif/...`); their meaning is that method's own affair.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Fitted {
    /// The vectors by name.
    pub vectors: BTreeMap<String, Vector>,
}

macro_rules! reader {
    ($name:ident, $variant:ident, $type:ty) => {
        #[doc(hidden)]
        pub fn $name(&self, name: &str) -> Result<&[$type]> {
            match self.vectors.get(name) {
                Some(Vector::$variant(values)) => Ok(values),
                _ => fail!(MissingInput, "the fitted model has no part {name}"),
            }
        }
    };
}

impl Fitted {
    reader!(u32s, U32, u32);
    reader!(u64s, U64, u64);
    reader!(f64s, F64, f64);

    #[doc(hidden)]
    pub fn has(&self, name: &str) -> bool {
        self.vectors.contains_key(name)
    }

    #[doc(hidden)]
    pub fn put(&mut self, name: impl Into<String>, vector: Vector) {
        self.vectors.insert(name.into(), vector);
    }

    /// Keeps a matrix in compressed rows.
    #[doc(hidden)]
    pub fn put_sparse<I: SpIndex>(&mut self, name: &str, matrix: CsMatI<f64, I, usize>) {
        self.put_pattern(name, &matrix);
        let (_, _, values) = matrix.into_raw_storage();
        self.put(format!("{name}/values"), Vector::F64(values));
    }

    /// As [`Self::put_sparse`], for a matrix that the caller goes on using.
    #[doc(hidden)]
    pub fn copy_sparse(&mut self, name: &str, matrix: &Sparse) {
        self.put_pattern(name, matrix);
        self.put(format!("{name}/values"), Vector::F64(matrix.data().to_vec()));
    }

    fn put_pattern<I: SpIndex>(&mut self, name: &str, matrix: &CsMatI<f64, I, usize>) {
        let shape = vec![matrix.rows() as u64, matrix.cols() as u64];
        let starts = matrix.proper_indptr().iter().map(|&start| start as u64).collect();
        let columns = matrix.indices().iter().map(|column| column.index() as u32).collect();
        self.put(format!("{name}/shape"), Vector::U64(shape));
        self.put(format!("{name}/starts"), Vector::U64(starts));
        self.put(format!("{name}/columns"), Vector::U32(columns));
    }

    #[doc(hidden)]
    pub fn sparse(&self, name: &str) -> Result<Sparse> {
        let starts = self.u64s(&format!("{name}/starts"))?.iter().map(|&s| s as usize).collect();
        let columns = self.u32s(&format!("{name}/columns"))?.iter().map(|&c| c as usize).collect();
        let values = self.f64s(&format!("{name}/values"))?.to_vec();
        if let &[rows, cols] = self.u64s(&format!("{name}/shape"))?
            && let Ok(m) = Sparse::try_new((rows as usize, cols as usize), starts, columns, values)
        {
            return Ok(m);
        }
        fail!(Damaged, "part {name} of the fitted model is not a sparse matrix")
    }
}
