//! Sparse L D L^T of many matrices with one pattern.
//!
//! The matrices are quasi-definite, [[A, B^T], [B, -D]] with A and D positive definite, so any
//! order will do without pivoting: Vanderbei (1995), "Symmetric quasidefinite matrices". Each is
//! held as its lower triangle in compressed rows, with the diagonal last in every row.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::perm::PermRef;
use faer::sparse::linalg::SupernodalThreshold;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, LdltRef, SymbolicCholesky, SymmetricOrdering,
    factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Conj, MatMut, Par, Side};

use crate::cholesky::{self, CholeskyError};

type Sparse = sprs::CsMat<f64>;
type Result<T> = std::result::Result<T, CholeskyError>;

/// The order and pattern of a factor.
pub struct Pattern {
    symbolic: SymbolicCholesky<usize>,
    /// The sum of the squares of the columns' lengths.
    pub flops: f64,
}

pub struct Factor<'a> {
    pattern: &'a Pattern,
    values: Vec<f64>,
    scratch: MemBuffer,
}

/// The rows of the lower triangle are the columns of the upper.
fn upper(lower: &Sparse) -> SymbolicSparseColMatRef<'_, usize> {
    let starts = lower.indptr().into_raw_storage();
    SymbolicSparseColMatRef::new_checked(lower.rows(), lower.rows(), starts, None, lower.indices())
}

fn out_of_memory<E>(_: E) -> CholeskyError {
    CholeskyError::OutOfMemory
}

impl Pattern {
    /// Under approximate minimum degree.
    pub fn new(lower: &Sparse) -> Result<Self> {
        Self::with(lower, SymmetricOrdering::Amd)
    }

    /// Eliminates the rows in this order.
    pub fn ordered(lower: &Sparse, order: &[usize]) -> Result<Self> {
        let mut step_of = vec![0; order.len()];
        order.iter().enumerate().for_each(|(step, &row)| step_of[row] = step);
        let order = PermRef::new_checked(order, &step_of, order.len());
        Self::with(lower, SymmetricOrdering::Custom(order))
    }

    fn with(lower: &Sparse, order: SymmetricOrdering<usize>) -> Result<Self> {
        // Supernodes pay off on blocks smaller than faer expects.
        let supernodal_flop_ratio_threshold = SupernodalThreshold(0.4);
        let params =
            CholeskySymbolicParams { supernodal_flop_ratio_threshold, ..Default::default() };
        let symbolic = factorize_symbolic_cholesky(upper(lower), Side::Upper, order, params);
        let symbolic = symbolic.map_err(out_of_memory)?;
        Ok(Self { flops: cholesky::flops(&symbolic), symbolic })
    }

    pub fn order(&self) -> &[usize] {
        self.symbolic.perm().expect("an order was chosen or given").arrays().0
    }

    pub fn rows(&self) -> usize {
        self.symbolic.nrows()
    }

    pub fn entries(&self) -> usize {
        self.symbolic.len_val()
    }

    pub fn factorize(&self, lower: &Sparse) -> Result<Factor<'_>> {
        let factorizing =
            self.symbolic.factorize_numeric_ldlt_scratch::<f64>(Par::Seq, Default::default());
        let solving = self.symbolic.solve_in_place_scratch::<f64>(1, Par::Seq);
        let scratch = MemBuffer::try_new(factorizing.or(solving)).map_err(out_of_memory)?;
        let values = bytemuck::try_zeroed_vec(self.entries()).map_err(out_of_memory)?;
        let mut factor = Factor { pattern: self, values, scratch };
        factor.refactorize(lower)?;
        Ok(factor)
    }
}

impl Factor<'_> {
    /// Takes new values in the same pattern.
    pub fn refactorize(&mut self, lower: &Sparse) -> Result<()> {
        let done = self.pattern.symbolic.factorize_numeric_ldlt(
            &mut self.values,
            SparseColMatRef::new(upper(lower), lower.data()),
            Side::Upper,
            Default::default(),
            Par::Seq,
            MemStack::new(&mut self.scratch),
            Default::default(),
        );
        done.map(drop).map_err(|_| CholeskyError::NotPositiveDefinite)
    }

    /// Overwrites b with A^-1 b.
    pub fn solve(&mut self, b: &mut [f64]) {
        let rows = b.len();
        LdltRef::new(&self.pattern.symbolic, &self.values).solve_in_place_with_conj(
            Conj::No,
            MatMut::from_column_major_slice_mut(b, rows, 1),
            Par::Seq,
            MemStack::new(&mut self.scratch),
        );
    }

    /// The leading block of A^-1, times v.
    pub fn solve_leading(&mut self, v: &[f64]) -> Vec<f64> {
        let mut b = v.to_vec();
        b.resize(self.pattern.rows(), 0.0);
        self.solve(&mut b);
        b.truncate(v.len());
        b
    }
}
