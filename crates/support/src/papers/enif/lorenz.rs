//! Section 6.1: the Markov order that suits a Lorenz-96 forecast grows with the ensemble.

use assimilo_model::{Grid, Group};
use ndarray::Array2;

use super::{complete, fitted_precision, log_determinant};
use crate::lorenz::{advance, lorenz96};
use crate::{dense, normals, rng};

/// Eq. (14), less its constant.
pub struct Loss {
    pub training: f64,
    pub test: f64,
}

/// The losses at orders 1 to `orders`.
pub fn losses(members: usize, orders: usize) -> Vec<Loss> {
    let forecast =
        |seed, members| advance(lorenz96, 0.01 * normals(&mut rng(seed), 40, members), 0.02, 200);
    let (training, test) = (forecast(0, members), forecast(1, 500));
    let ring = Group::on_grid("x", Grid::new(&[40]).unwrap().with_periodic(&[true]).unwrap());
    let mean = dense::column(dense::mean(&training).view());
    let of_order = |order| {
        let precision = fitted_precision(&ring, &training, complete(order));
        let loss = |members: &Array2<f64>| {
            let apart = members - &mean;
            0.5 * ((precision.dot(&apart) * &apart).sum() / apart.ncols() as f64
                - log_determinant(&precision))
        };
        Loss { training: loss(&training), test: loss(&test) }
    };
    (1..=orders).map(of_order).collect()
}

pub fn best_order(losses: &[Loss]) -> usize {
    1 + (0..losses.len()).min_by(|&a, &b| losses[a].test.total_cmp(&losses[b].test)).unwrap()
}
