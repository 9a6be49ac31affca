//! What an analysis estimated and a later one may need.

use std::collections::BTreeMap;

use bytemuck::{Pod, cast_slice, cast_slice_mut};

use super::{Result, Shelved, Sparse, fail};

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
    /// Floats outside memory. Only an analysis that was given a shelf returns these.
    #[doc(hidden)]
    Shelved(Shelved),
}

impl Vector {
    /// How many floats of type `T` it has; `None` if it has another type.
    #[doc(hidden)]
    pub fn floats<T>(&self) -> Option<usize> {
        let (width, len) = match self {
            Self::F32(values) => (4, values.len()),
            Self::F64(values) => (8, values.len()),
            Self::Shelved(values) => (values.dtype.bytes(), values.len),
            _ => return None,
        };
        (width == size_of::<T>()).then_some(len)
    }

    /// Fills `out` with its floats from the `first` on.
    #[doc(hidden)]
    pub fn read<T: Pod>(&self, first: usize, out: &mut [T]) -> Result<()> {
        let wanted = first..first + out.len();
        let is_there = self.floats::<T>().is_some_and(|len| wanted.end <= len);
        match self {
            Self::F32(values) if is_there => out.copy_from_slice(cast_slice(&values[wanted])),
            Self::F64(values) if is_there => out.copy_from_slice(cast_slice(&values[wanted])),
            Self::Shelved(values) if is_there => values.read(first, cast_slice_mut(out))?,
            _ => fail!(Damaged, "a part of the fitted model is cut short"),
        }
        Ok(())
    }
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

    /// Whether the part of this name is a whole ensemble, which may stay [`Vector::Shelved`].
    #[doc(hidden)]
    pub fn is_ensemble(name: &str) -> bool {
        let part = name.strip_prefix("iteration/groups/").and_then(|rest| rest.rsplit_once('/'));
        matches!(part, Some((_, "origin" | "from" | "to" | "values")))
    }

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
    pub fn put_sparse(&mut self, name: &str, matrix: Sparse) {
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

    fn put_pattern(&mut self, name: &str, matrix: &Sparse) {
        let shape = vec![matrix.rows() as u64, matrix.cols() as u64];
        let starts = matrix.proper_indptr().iter().map(|&start| start as u64).collect();
        let columns = matrix.indices().iter().map(|&column| column as u32).collect();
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
