//! faer's dense kernels on ndarray views, each on one thread.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt;
use faer::linalg::{evd, matmul, svd, triangular_solve};
use faer::{Accum, Mat, MatMut, MatRef, Par};
use ndarray::{Array1, Array2, ArrayView2, ArrayViewMut2, Axis, NdFloat};
use rayon::prelude::*;

/// `f32` or `f64`.
pub(crate) trait Real:
    NdFloat + faer::traits::RealField + Into<f64> + Default + bytemuck::Pod
{
    fn of(value: f64) -> Self;

    /// Zeros whose pages the system hands over only when they are first written.
    fn zeros(count: usize) -> Vec<Self> {
        bytemuck::zeroed_vec(count)
    }
}

impl Real for f32 {
    #[inline(always)]
    fn of(value: f64) -> Self {
        value as f32
    }
}

impl Real for f64 {
    #[inline(always)]
    fn of(value: f64) -> Self {
        value
    }
}

/// The same matrix, as faer sees it.
pub(crate) fn view<T>(matrix: ArrayView2<'_, T>) -> MatRef<'_, T> {
    let ((rows, columns), steps) = (matrix.dim(), matrix.strides());
    // SAFETY: the pointer, shape and strides are those of a valid view with the same lifetime.
    unsafe { MatRef::from_raw_parts(matrix.as_ptr(), rows, columns, steps[0], steps[1]) }
}

/// The same matrix, as faer sees it.
pub(crate) fn view_mut<T>(mut matrix: ArrayViewMut2<'_, T>) -> MatMut<'_, T> {
    let ((rows, columns), down, across) = (matrix.dim(), matrix.strides()[0], matrix.strides()[1]);
    // SAFETY: as in `view`; the exclusive view is consumed, so nothing aliases the result.
    unsafe { MatMut::from_raw_parts_mut(matrix.as_mut_ptr(), rows, columns, down, across) }
}

/// A copy in rows.
pub(crate) fn to_array(matrix: MatRef<f64>) -> Array2<f64> {
    Array2::from_shape_fn(matrix.shape(), |(i, j)| matrix[(i, j)])
}

/// C = A B.
pub(crate) fn multiply_into<T: Real>(c: ArrayViewMut2<T>, a: ArrayView2<T>, b: ArrayView2<T>) {
    matmul::matmul(view_mut(c), Accum::Replace, view(a), view(b), T::of(1.0), Par::Seq);
}

/// C += scale A B.
pub(crate) fn multiply_add<T: Real>(
    c: ArrayViewMut2<T>,
    scale: T,
    a: ArrayView2<T>,
    b: ArrayView2<T>,
) {
    matmul::matmul(view_mut(c), Accum::Add, view(a), view(b), scale, Par::Seq);
}

/// A B.
pub(crate) fn product<T: Real>(a: ArrayView2<T>, b: ArrayView2<T>) -> Array2<T> {
    let mut c = Array2::default((a.nrows(), b.ncols()));
    multiply_into(c.view_mut(), a, b);
    c
}

/// A B for a tall A, on all threads.
pub(crate) fn tall_product<T: Real>(a: ArrayView2<T>, b: ArrayView2<T>) -> Array2<T> {
    const TILE: usize = 256;
    let mut c = Array2::default((a.nrows(), b.ncols()));
    (c.axis_chunks_iter_mut(Axis(0), TILE).into_par_iter())
        .zip(a.axis_chunks_iter(Axis(0), TILE))
        .for_each(|(c, a)| multiply_into(c, a, b));
    c
}

/// A = L L^T.
#[derive(Clone, Debug)]
pub(crate) struct Cholesky {
    lower: Mat<f64>,
}

impl Cholesky {
    /// Reads the lower triangle. `None` if the matrix is not positive definite.
    pub fn new(matrix: ArrayView2<f64>) -> Option<Self> {
        let size = matrix.nrows();
        let mut lower = Mat::zeros(size, size);
        lower.copy_from_triangular_lower(view(matrix));
        let scratch =
            llt::factor::cholesky_in_place_scratch::<f64>(size, Par::Seq, Default::default());
        let mut scratch = MemBuffer::new(scratch);
        let (stack, plain) = (MemStack::new(&mut scratch), Default::default());
        llt::factor::cholesky_in_place(lower.as_mut(), plain, Par::Seq, stack, Default::default())
            .ok()?;
        Some(Self { lower })
    }

    /// Overwrites B with L^-1 B.
    pub fn whiten(&self, b: ArrayViewMut2<f64>) {
        triangular_solve::solve_lower_triangular_in_place(
            self.lower.as_ref(),
            view_mut(b),
            Par::Seq,
        );
    }

    /// Overwrites B with A^-1 B.
    pub fn solve(&self, mut b: ArrayViewMut2<f64>) {
        self.whiten(b.view_mut());
        let upper = self.lower.transpose();
        triangular_solve::solve_upper_triangular_in_place(upper, view_mut(b), Par::Seq);
    }

    /// ln det A.
    pub fn log_determinant(&self) -> f64 {
        (0..self.lower.nrows()).map(|i| 2.0 * self.lower[(i, i)].ln()).sum()
    }
}

/// The eigenvalues of a symmetric matrix, ascending, and its eigenvectors as columns. Reads the
/// lower triangle. `None` if the matrix is not finite.
pub(crate) fn eigen(matrix: ArrayView2<f64>) -> Option<(Array1<f64>, Array2<f64>)> {
    if !matrix.iter().all(|value| value.is_finite()) {
        return None;
    }
    let size = matrix.nrows();
    let (mut values, mut vectors) = (faer::diag::Diag::zeros(size), Mat::zeros(size, size));
    let wanted = evd::ComputeEigenvectors::Yes;
    let scratch = evd::self_adjoint_evd_scratch::<f64>(size, wanted, Par::Seq, Default::default());
    evd::self_adjoint_evd(
        view(matrix),
        values.as_mut(),
        Some(vectors.as_mut()),
        Par::Seq,
        MemStack::new(&mut MemBuffer::new(scratch)),
        Default::default(),
    )
    .ok()?;
    Some((values.column_vector().iter().copied().collect(), to_array(vectors.as_ref())))
}

/// A = U diag(values) V^T, with min(rows, columns) singular values, descending.
pub(crate) struct Svd {
    pub u: Array2<f64>,
    pub values: Array1<f64>,
    pub v: Array2<f64>,
}

/// `None` if the matrix is not finite.
pub(crate) fn thin_svd(matrix: ArrayView2<f64>) -> Option<Svd> {
    if !matrix.iter().all(|value| value.is_finite()) {
        return None;
    }
    let (rows, columns) = matrix.dim();
    let rank = rows.min(columns);
    let (mut u, mut v) = (Mat::zeros(rows, rank), Mat::zeros(columns, rank));
    let (mut values, thin) = (faer::diag::Diag::zeros(rank), svd::ComputeSvdVectors::Thin);
    let scratch = svd::svd_scratch::<f64>(rows, columns, thin, thin, Par::Seq, Default::default());
    svd::svd(
        view(matrix),
        values.as_mut(),
        Some(u.as_mut()),
        Some(v.as_mut()),
        Par::Seq,
        MemStack::new(&mut MemBuffer::new(scratch)),
        Default::default(),
    )
    .ok()?;
    let values = values.column_vector().iter().copied().collect();
    Some(Svd { u: to_array(u.as_ref()), values, v: to_array(v.as_ref()) })
}

/// Each row less its mean.
pub(crate) fn centred(matrix: ArrayView2<f64>) -> Array2<f64> {
    let mut centred = matrix.as_standard_layout().into_owned();
    for mut row in centred.rows_mut() {
        row -= row.sum() / row.len() as f64;
    }
    centred
}
