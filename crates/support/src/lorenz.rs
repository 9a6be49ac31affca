//! The chaotic models of Lorenz (1963, 1996), on ensembles.

use ndarray::Array2;

/// dx/dt with sigma 10, rho 28 and beta 8/3.
pub fn lorenz63(state: &Array2<f64>) -> Array2<f64> {
    let mut rate = Array2::zeros(state.dim());
    for (mut rate, member) in rate.columns_mut().into_iter().zip(state.columns()) {
        let (x, y, z) = (member[0], member[1], member[2]);
        (rate[0], rate[1], rate[2]) = (10.0 * (y - x), x * (28.0 - z) - y, x * y - 8.0 / 3.0 * z);
    }
    rate
}

/// dx/dt with forcing 8.
pub fn lorenz96(state: &Array2<f64>) -> Array2<f64> {
    let (size, mut rate) = (state.nrows(), Array2::zeros(state.dim()));
    for (j, rate) in rate.rows_mut().into_iter().enumerate() {
        let at = |shift: usize| state.row((j + shift) % size);
        ndarray::Zip::from(rate)
            .and(at(1))
            .and(at(size - 2))
            .and(at(size - 1))
            .and(at(0))
            .for_each(|rate, next, second, previous, own| {
                *rate = (next - second) * previous - own + 8.0
            });
    }
    rate
}

/// Advances every member by fourth-order Runge-Kutta steps.
pub fn advance(
    rate: fn(&Array2<f64>) -> Array2<f64>,
    mut state: Array2<f64>,
    dt: f64,
    steps: usize,
) -> Array2<f64> {
    for _ in 0..steps {
        let k1 = rate(&state);
        let k2 = rate(&(&k1 * (dt / 2.0) + &state));
        let k3 = rate(&(&k2 * (dt / 2.0) + &state));
        let k4 = rate(&(&k3 * dt + &state));
        state += &((k1 + (k2 + k3) * 2.0 + k4) * (dt / 6.0));
    }
    state
}
