//! A few rows of a matrix of which all the others are combinations.
//!
//! Cheng, Gimbutas, Martinsson and Rokhlin (2005), "On the compression of low rank matrices".

use ndarray::{Array2, ArrayView2, Axis};

use super::small::dot;

/// The matrix is about `mixing` times its `rows`.
pub struct Skeleton {
    /// In the order of their choice, the most telling first.
    pub rows: Vec<usize>,
    pub mixing: Array2<f64>,
}

impl Skeleton {
    /// Takes rows, `most` at most, until what they leave of each row has no more than the sum of
    /// squares that is `tolerated` of a row with that one's.
    pub fn of(matrix: ArrayView2<f64>, tolerated: impl Fn(f64) -> f64, most: usize) -> Self {
        let (height, width) = matrix.dim();
        let mut left: Vec<f64> = matrix.iter().copied().collect();
        let mut squares: Vec<f64> = left.chunks(width.max(1)).map(|row| dot(row, row)).collect();
        let limits: Vec<f64> = squares.iter().map(|&sum| tolerated(sum)).collect();
        let (mut rows, mut columns) = (Vec::new(), Vec::<Vec<f64>>::new());
        while rows.len() < most.min(width) {
            let open = (0..squares.len()).rev().filter(|&row| squares[row] > limits[row]);
            let Some(pivot) = open.max_by(|&a, &b| squares[a].total_cmp(&squares[b])) else {
                break;
            };
            let (direction, length) = (left[pivot * width..][..width].to_vec(), squares[pivot]);
            let shares = left.chunks_mut(width).zip(&mut squares).map(|(row, squares)| {
                let share = dot(row, &direction) / length;
                row.iter_mut().zip(&direction).for_each(|(x, along)| *x -= share * along);
                *squares = dot(row, row);
                share
            });
            columns.push(shares.collect());
            squares[pivot] = 0.0;
            rows.push(pivot);
        }
        // The shares are of the orthogonalised rows, of which each chosen row is a triangular sum.
        let mut mixing = Array2::from_shape_fn((height, rows.len()), |(i, k)| columns[k][i]);
        let triangle = mixing.select(Axis(0), &rows);
        for mut row in mixing.rows_mut() {
            for k in (0..rows.len()).rev() {
                let own = row[k];
                (0..k).for_each(|earlier| row[earlier] -= own * triangle[[k, earlier]]);
            }
        }
        for (k, &row) in rows.iter().enumerate() {
            mixing.row_mut(row).fill(0.0);
            mixing[[row, k]] = 1.0;
        }
        Self { rows, mixing }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_matrix_of_low_rank_is_rebuilt_from_that_many_rows() {
        let wave = |(i, j): (usize, usize)| ((1 + i) as f64 * (0.3 + j as f64)).sin();
        let matrix = Array2::from_shape_fn((9, 3), wave).dot(&Array2::from_shape_fn((3, 14), wave));
        let Skeleton { rows, mixing } = Skeleton::of(matrix.view(), |sum| 1e-24 * sum, 9);
        assert_eq!(rows.len(), 3);
        let error = mixing.dot(&matrix.select(Axis(0), &rows)) - &matrix;
        assert!(error.iter().all(|x| x.abs() < 1e-12), "{error}");
        assert_eq!(Skeleton::of(matrix.view(), |_| 0.0, 2).rows, rows[..2]);
    }
}
