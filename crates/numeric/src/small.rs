//! Dense systems so small that a library call would cost more than the arithmetic.

/// Overwrites the lower triangle of a `size` x `size` matrix, in rows, with its Cholesky factor.
/// Returns whether the matrix was positive definite.
#[inline]
#[must_use]
pub fn factorize(matrix: &mut [f64], size: usize) -> bool {
    for i in 0..size {
        let (above, row) = matrix.split_at_mut(i * size);
        forward(above, size, &mut row[..i]);
        let pivot = row[i] - dot(&row[..i], &row[..i]);
        if pivot.is_nan() || pivot <= 0.0 {
            return false;
        }
        row[i] = pivot.sqrt();
    }
    true
}

/// Overwrites b with L^-1 b, for the leading part of a factor whose rows are `stride` apart.
#[inline]
pub fn forward(lower: &[f64], stride: usize, b: &mut [f64]) {
    for i in 0..b.len() {
        let row = &lower[i * stride..][..=i];
        b[i] = (b[i] - dot(&row[..i], &b[..i])) / row[i];
    }
}

/// Overwrites b with L^-T b, for the leading part of a factor whose rows are `stride` apart.
#[inline]
pub fn backward(lower: &[f64], stride: usize, b: &mut [f64]) {
    for i in (0..b.len()).rev() {
        let row = &lower[i * stride..][..=i];
        let solved = b[i] / row[i];
        b[i] = solved;
        b[..i].iter_mut().zip(row).for_each(|(b, l)| *b -= solved * l);
    }
}

#[inline(always)]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    let mut lanes = [0.0; 4];
    for (a, b) in a.iter().zip(b) {
        (0..4).for_each(|lane| lanes[lane] += a[lane] * b[lane]);
    }
    let rest = a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f64>();
    (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]) + rest
}
