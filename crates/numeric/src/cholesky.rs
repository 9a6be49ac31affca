//! Sparse Cholesky factorisation under a fill-reducing order.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::cholesky::supernodal::SupernodalLltRef;
use faer::sparse::linalg::cholesky::{
    LltRef, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Conj, Par, Side};
use ndarray::ArrayViewMut2;
use sprs::CsMat;

use super::dense;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CholeskyError {
    /// Or, for L D L^T, a pivot vanished.
    NotPositiveDefinite,
    OutOfMemory,
}

/// The order and pattern of a factor, found before any arithmetic, to price it.
#[derive(Debug)]
pub struct Plan(SymbolicCholesky<usize>);

/// P A P^T = L L^T.
#[derive(Debug)]
pub struct SparseCholesky {
    symbolic: SymbolicCholesky<usize>,
    values: Vec<f64>,
}

/// A symmetric matrix's rows are its columns, so either storage order will do.
fn pattern<'a>(matrix: &'a CsMat<f64>, starts: &'a [usize]) -> SymbolicSparseColMatRef<'a, usize> {
    let size = matrix.rows();
    SymbolicSparseColMatRef::new_checked(size, size, starts, None, matrix.indices())
}

/// The sum of the squares of a factor's columns' lengths.
pub(crate) fn flops(symbolic: &SymbolicCholesky<usize>) -> f64 {
    let square = |count: usize| (count as f64).powi(2);
    match symbolic.raw() {
        SymbolicCholeskyRaw::Simplicial(factor) => {
            factor.col_ptr().windows(2).map(|ends| square(ends[1] - ends[0])).sum()
        }
        SymbolicCholeskyRaw::Supernodal(factor) => (0..factor.n_supernodes())
            .flat_map(|s| {
                let width = factor.supernode_end()[s] - factor.supernode_begin()[s];
                let below = factor.supernode(s).pattern().len();
                (1..=width).map(move |within| square(within + below))
            })
            .sum(),
    }
}

impl Plan {
    /// Orders a symmetric matrix by approximate minimum degree.
    pub fn new(matrix: &CsMat<f64>) -> Result<Self, CholeskyError> {
        let starts = matrix.proper_indptr();
        let (side, order) = (Side::Lower, SymmetricOrdering::Amd);
        factorize_symbolic_cholesky(pattern(matrix, &starts), side, order, Default::default())
            .map(Self)
            .map_err(|_| CholeskyError::OutOfMemory)
    }

    /// The values that the factor will hold.
    pub fn entries(&self) -> usize {
        self.0.len_val()
    }

    /// The multiplications and additions of the factorisation.
    pub fn flops(&self) -> f64 {
        flops(&self.0)
    }

    /// Factorises a matrix with the pattern that was planned.
    pub fn factorize(self, matrix: &CsMat<f64>) -> Result<SparseCholesky, CholeskyError> {
        let symbolic = self.0;
        let mut values = Vec::new();
        values.try_reserve_exact(symbolic.len_val()).map_err(|_| CholeskyError::OutOfMemory)?;
        values.resize(symbolic.len_val(), 0.0);
        let scratch = symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default());
        let mut scratch = MemBuffer::try_new(scratch).map_err(|_| CholeskyError::OutOfMemory)?;
        let starts = matrix.proper_indptr();
        symbolic
            .factorize_numeric_llt(
                &mut values,
                SparseColMatRef::new(pattern(matrix, &starts), matrix.data()),
                Side::Lower,
                Default::default(),
                Par::Seq,
                MemStack::new(&mut scratch),
                Default::default(),
            )
            .map_err(|_| CholeskyError::NotPositiveDefinite)?;
        Ok(SparseCholesky { symbolic, values })
    }
}

impl SparseCholesky {
    /// Factorises a symmetric matrix that holds both triangles.
    pub fn new(matrix: &CsMat<f64>) -> Result<Self, CholeskyError> {
        Plan::new(matrix)?.factorize(matrix)
    }

    /// Overwrites B with A^-1 B.
    pub fn solve(&self, mut b: ArrayViewMut2<f64>) {
        let scratch = self.symbolic.solve_in_place_scratch::<f64>(b.ncols(), Par::Seq);
        // faer's sparse solves are fastest on contiguous columns.
        let mut columns = dense::view(b.view()).to_owned();
        LltRef::new(&self.symbolic, &self.values).solve_in_place_with_conj(
            Conj::No,
            columns.as_mut(),
            Par::Seq,
            MemStack::new(&mut MemBuffer::new(scratch)),
        );
        dense::view_mut(b.view_mut()).copy_from(&columns);
    }

    /// The row of A that each step eliminated.
    pub fn order(&self) -> Vec<usize> {
        let permuted = self.symbolic.perm().map(|order| order.arrays().0.to_vec());
        permuted.unwrap_or_else(|| (0..self.symbolic.nrows()).collect())
    }

    /// Visits the non-zero entries (row, column, value) of L, numbered by step, column by column
    /// with the diagonal first.
    pub fn for_each_entry(&self, mut visit: impl FnMut(usize, usize, f64)) {
        match self.symbolic.raw() {
            SymbolicCholeskyRaw::Simplicial(factor) => {
                for (column, ends) in factor.col_ptr().windows(2).enumerate() {
                    (ends[0]..ends[1])
                        .for_each(|k| visit(factor.row_idx()[k], column, self.values[k]));
                }
            }
            SymbolicCholeskyRaw::Supernodal(symbolic) => {
                let factor = SupernodalLltRef::new(symbolic, &self.values);
                for node in (0..symbolic.n_supernodes()).map(|s| factor.supernode(s)) {
                    let (start, width) = (node.start(), node.val().ncols());
                    for j in 0..width {
                        let rows = (start + j..start + width).chain(node.pattern().iter().copied());
                        let entries = rows.zip(j..).map(|(row, i)| (row, node.val()[(i, j)]));
                        for (row, value) in entries.filter(|entry| entry.1 != 0.0) {
                            visit(row, start + j, value);
                        }
                    }
                }
            }
        }
    }
}
