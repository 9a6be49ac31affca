//! Checks and selections on sparse matrices.

use assimilo_numeric::cholesky::{CholeskyError, Plan, SparseCholesky};

use super::{Result, fail};

/// A sparse matrix, in compressed rows or columns.
pub type Sparse = sprs::CsMat<f64>;

/// Asymmetry up to this share of the diagonal's scale is round-off, even in single precision.
const SYMMETRY_TOLERANCE: f64 = 1e-6;

pub fn check_finite(matrix: &Sparse, what: &str) -> Result<()> {
    if let Some((value, (i, j))) = matrix.iter().find(|(value, _)| !value.is_finite()) {
        fail!(InvalidValue, "{what} has {value} at row {i}, column {j}; it must be finite");
    }
    Ok(())
}

/// A check for symmetry and positive definiteness, done but for its factorisation. The factor can
/// dwarf the matrix, so a caller may first ask what it takes.
pub struct Check {
    symmetric: Sparse,
    /// `None` if the diagonal dominates.
    plan: Option<Plan>,
    what: String,
}

impl Check {
    /// Begins on a square matrix, which errors call `what`.
    pub fn begin(matrix: Sparse, what: String) -> Result<Self> {
        let symmetric = symmetric_part(&nearly_symmetric(matrix, &what)?);
        let plan = (!is_dominant(&symmetric)).then(|| Plan::new(&symmetric));
        let plan = plan.map(|plan| explained(plan, &what)).transpose()?;
        Ok(Self { symmetric, plan, what })
    }

    /// The bytes that [`Self::finish`] takes: the factor's values, and at most as many for the
    /// update of one block.
    pub fn memory(&self) -> u64 {
        self.plan.as_ref().map_or(0, |plan| 16 * plan.entries() as u64)
    }

    /// Returns the matrix exactly symmetric, in compressed rows.
    pub fn finish(self) -> Result<Sparse> {
        if let Some(plan) = self.plan {
            explained(plan.factorize(&self.symmetric), &self.what)?;
        }
        Ok(self.symmetric)
    }
}

/// The matrix in compressed rows, if its diagonal is positive and it is symmetric to round-off.
fn nearly_symmetric(matrix: Sparse, what: &str) -> Result<Sparse> {
    check_finite(&matrix, what)?;
    let matrix = matrix.into_csr();
    let entry = |i, j| matrix.get(i, j).copied().unwrap_or(0.0);
    let diagonal: Vec<f64> = (0..matrix.rows()).map(|i| entry(i, i)).collect();
    if let Some(i) = diagonal.iter().position(|&value| value <= 0.0) {
        let value = diagonal[i];
        fail!(
            NotPositiveDefinite,
            "{what} is not positive definite: diagonal entry {i} is {value}"
        );
    }
    for (&value, (i, j)) in &matrix {
        let mirror = entry(j, i);
        if (value - mirror).abs() > SYMMETRY_TOLERANCE * diagonal[i].sqrt() * diagonal[j].sqrt() {
            fail!(
                NotSymmetric,
                "{what} is not symmetric: entry ({i}, {j}) is {value} but ({j}, {i}) is {mirror}; \
                 send both triangles"
            );
        }
    }
    Ok(matrix)
}

fn symmetric_part(rows: &Sparse) -> Sparse {
    let half = rows.map(|value| 0.5 * value);
    &half + &half.transpose_view().to_csr()
}

/// Whether each diagonal entry outweighs the rest of its row, by more than round-off. Such a
/// symmetric matrix is positive definite, by Gershgorin's theorem.
fn is_dominant(matrix: &Sparse) -> bool {
    matrix.outer_iterator().enumerate().all(|(i, row)| {
        let others: f64 = row.iter().filter(|&(j, _)| j != i).map(|(_, value)| value.abs()).sum();
        row.get(i).is_some_and(|&diagonal| diagonal > others * (1.0 + 1e-9))
    })
}

/// The Cholesky factorisation of a symmetric matrix, or an error that calls it `what`.
pub fn factorize(matrix: &Sparse, what: &str) -> Result<SparseCholesky> {
    explained(SparseCholesky::new(matrix), what)
}

fn explained<T>(outcome: std::result::Result<T, CholeskyError>, what: &str) -> Result<T> {
    match outcome {
        Ok(value) => Ok(value),
        Err(CholeskyError::NotPositiveDefinite) => fail!(
            NotPositiveDefinite,
            "{what} is not positive definite: it is indefinite or singular"
        ),
        Err(CholeskyError::OutOfMemory) => {
            fail!(TooLarge, "the factor of {what} does not fit in memory; use a sparser matrix")
        }
    }
}

/// For each number below `size`, its place in `kept`, or `u32::MAX`.
pub fn places(kept: &[u32], size: usize) -> Vec<u32> {
    let mut place = vec![u32::MAX; size];
    for (at, &number) in kept.iter().enumerate() {
        place[number as usize] = at as u32;
    }
    place
}

/// Builds a matrix in compressed rows; `push` appends a row's entries, each column once.
pub fn from_rows(
    shape: (usize, usize),
    mut push: impl FnMut(usize, &mut Vec<(usize, f64)>),
) -> Sparse {
    let (mut starts, mut columns, mut values) = (vec![0], Vec::new(), Vec::new());
    let mut entries = Vec::new();
    for row in 0..shape.0 {
        entries.clear();
        push(row, &mut entries);
        entries.sort_unstable_by_key(|entry| entry.0);
        columns.extend(entries.iter().map(|entry| entry.0));
        values.extend(entries.iter().map(|entry| entry.1));
        starts.push(columns.len());
    }
    Sparse::new(shape, starts, columns, values)
}

/// The columns and values of one row of a matrix in compressed rows.
#[inline]
pub fn row(matrix: &Sparse, row: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
    let range = matrix.indptr().outer_inds_sz(row);
    let values = matrix.data()[range.clone()].iter().copied();
    matrix.indices()[range].iter().copied().zip(values)
}

/// The given rows and columns of a matrix in compressed rows, in the given order.
pub fn select(matrix: &Sparse, rows: &[u32], columns: &[u32]) -> Sparse {
    let place = places(columns, matrix.cols());
    from_rows((rows.len(), columns.len()), |at, out| {
        let kept = row(matrix, rows[at] as usize).filter(|&(j, _)| place[j] != u32::MAX);
        out.extend(kept.map(|(j, value)| (place[j] as usize, value)));
    })
}

/// Square matrices in compressed rows, one after another along the diagonal.
pub fn block_diagonal(blocks: &[Sparse]) -> Sparse {
    let size = blocks.iter().map(Sparse::rows).sum();
    let (mut block, mut start) = (0, 0);
    from_rows((size, size), |i, out| {
        while i >= start + blocks[block].rows() {
            (block, start) = (block + 1, start + blocks[block].rows());
        }
        out.extend(row(&blocks[block], i - start).map(|(j, value)| (start + j, value)));
    })
}

/// A^T A, for a matrix in compressed rows.
pub fn gram(matrix: &Sparse) -> Sparse {
    &matrix.transpose_view().to_csr() * matrix
}
