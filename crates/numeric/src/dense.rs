//! faer's dense kernels on ndarray views, each on one thread.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt;
use faer::linalg::{evd, matmul, svd, triangular_inverse, triangular_solve};
use faer::{Accum, Mat, MatMut, MatRef, Par};
use ndarray::{Array1, Array2, ArrayView2, ArrayViewMut2, Axis, NdFloat};
use rayon::prelude::*;

/// `f32` or `f64`.
pub trait Real: NdFloat + Into<f64> + Default + bytemuck::Pod {
    fn of(value: f64) -> Self;

    /// C = scale A B, added to what C held if `add`.
    fn matmul(
        c: ArrayViewMut2<Self>,
        add: bool,
        scale: Self,
        a: ArrayView2<Self>,
        b: ArrayView2<Self>,
    );

    /// Zeros whose pages the system hands over only when they are first written.
    fn zeros(count: usize) -> Vec<Self> {
        let mut zeros = bytemuck::zeroed_vec(count);
        crate::memory::prefer_huge_pages(&mut zeros);
        zeros
    }
}

macro_rules! real {
    ($type:ty) => {
        impl Real for $type {
            #[inline(always)]
            fn of(value: f64) -> Self {
                value as Self
            }

            fn matmul(
                c: ArrayViewMut2<Self>,
                add: bool,
                scale: Self,
                a: ArrayView2<Self>,
                b: ArrayView2<Self>,
            ) {
                let mode = if add { Accum::Add } else { Accum::Replace };
                matmul::matmul(view_mut(c), mode, view(a), view(b), scale, Par::Seq);
            }
        }
    };
}
real!(f32);
real!(f64);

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
fn to_array(matrix: MatRef<f64>) -> Array2<f64> {
    Array2::from_shape_fn(matrix.shape(), |(i, j)| matrix[(i, j)])
}

/// C = A B.
pub fn multiply_into<T: Real>(c: ArrayViewMut2<T>, a: ArrayView2<T>, b: ArrayView2<T>) {
    T::matmul(c, false, T::of(1.0), a, b);
}

/// C += scale A B.
pub fn multiply_add<T: Real>(c: ArrayViewMut2<T>, scale: T, a: ArrayView2<T>, b: ArrayView2<T>) {
    T::matmul(c, true, scale, a, b);
}

/// A B.
pub fn product<T: Real>(a: ArrayView2<T>, b: ArrayView2<T>) -> Array2<T> {
    let mut c = Array2::default((a.nrows(), b.ncols()));
    multiply_into(c.view_mut(), a, b);
    c
}

/// A B for a tall A, on all threads.
pub fn tall_product<T: Real>(a: ArrayView2<T>, b: ArrayView2<T>) -> Array2<T> {
    const TILE: usize = 256;
    let mut c = Array2::default((a.nrows(), b.ncols()));
    (c.axis_chunks_iter_mut(Axis(0), TILE).into_par_iter())
        .zip(a.axis_chunks_iter(Axis(0), TILE))
        .for_each(|(c, a)| multiply_into(c, a, b));
    c
}

/// A = L L^T.
#[derive(Clone, Debug)]
pub struct Cholesky {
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
        self.whiten_transposed(b);
    }

    /// Overwrites B with L^-T B.
    pub fn whiten_transposed(&self, b: ArrayViewMut2<f64>) {
        let upper = self.lower.transpose();
        triangular_solve::solve_upper_triangular_in_place(upper, view_mut(b), Par::Seq);
    }

    /// L^T B L.
    pub fn congruence(&self, mut b: Array2<f64>) -> Array2<f64> {
        // The factorisation leaves scratch values above the diagonal.
        let [mut lower, mut half] = [(); 2].map(|()| Mat::zeros(b.nrows(), b.ncols()));
        lower.copy_from_triangular_lower(self.lower.as_ref());
        let lower = lower.as_ref();
        matmul::matmul(
            half.as_mut(),
            Accum::Replace,
            lower.transpose(),
            view(b.view()),
            1.0,
            Par::Seq,
        );
        matmul::matmul(view_mut(b.view_mut()), Accum::Replace, half.as_ref(), lower, 1.0, Par::Seq);
        b
    }

    /// L^-1.
    pub fn inverse_factor(&self) -> Array2<f64> {
        let mut inverse = Array2::zeros(self.lower.shape());
        let (to, from) = (view_mut(inverse.view_mut()), self.lower.as_ref());
        triangular_inverse::invert_lower_triangular(to, from, Par::Seq);
        inverse
    }

    /// ln det A.
    pub fn log_determinant(&self) -> f64 {
        (0..self.lower.nrows()).map(|i| 2.0 * self.lower[(i, i)].ln()).sum()
    }
}

/// The eigenvalues of a symmetric matrix, ascending, and its eigenvectors as columns. Reads the
/// lower triangle. `None` if the matrix is not finite.
pub fn eigen(matrix: ArrayView2<f64>) -> Option<(Array1<f64>, Array2<f64>)> {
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
pub struct Svd {
    pub u: Array2<f64>,
    pub values: Array1<f64>,
    pub v: Array2<f64>,
}

/// `None` if the matrix is not finite.
pub fn thin_svd(matrix: ArrayView2<f64>) -> Option<Svd> {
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
pub fn centred(matrix: ArrayView2<f64>) -> Array2<f64> {
    let mut centred = matrix.as_standard_layout().into_owned();
    for mut row in centred.rows_mut() {
        row -= row.sum() / row.len() as f64;
    }
    centred
}
