//! Correlation as a function of the squared distance in ranges.

use std::ops::RangeInclusive;

use super::CovarianceModel;

pub(super) const SMOOTHNESS: RangeInclusive<f64> = 0.1..=10.0;

/// A correlation and its derivatives by the logarithms of the squared distance and the smoothness.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Value {
    pub rho: f64,
    pub by_square: f64,
    pub by_smoothness: f64,
}

pub(super) enum Correlation {
    Exponential,
    Gaussian,
    Spherical,
    Matern(Matern),
}

impl Correlation {
    /// Only the Matern family has a smoothness.
    pub fn new(model: &CovarianceModel, smoothness: f64) -> Self {
        match model {
            CovarianceModel::Exponential {} => Self::Exponential,
            CovarianceModel::Gaussian {} => Self::Gaussian,
            CovarianceModel::Spherical {} => Self::Spherical,
            _ => Self::Matern(Matern::new(smoothness)),
        }
    }

    #[inline]
    pub fn at(&self, square: f64) -> Value {
        let h = square.sqrt();
        let (rho, by_square) = match self {
            _ if square == 0.0 => (1.0, 0.0),
            Self::Exponential => ((-3.0 * h).exp(), -1.5 * h * (-3.0 * h).exp()),
            Self::Gaussian => ((-3.0 * square).exp(), -3.0 * square * (-3.0 * square).exp()),
            Self::Spherical if h >= 1.0 => (0.0, 0.0),
            Self::Spherical => (1.0 - h * (1.5 - 0.5 * square), -0.75 * h * (1.0 - square)),
            Self::Matern(table) => return table.at(square.ln()),
        };
        Value { rho, by_square, by_smoothness: 0.0 }
    }
}

/// The table runs over t = ln(x^2 / 4), where x is the argument of the Bessel function.
const FIRST: f64 = -36.0;
const STEP: f64 = 1.0 / 64.0;
const NODES: usize = 44 * 64;

/// The quadrature runs over ln S from -40 to 4.5, and has a node at every sixteenth of the table's.
const LOWEST: f64 = -40.0;
const STRIDE: usize = 16;
const POINTS: usize = 179;

/// The Matern correlation is the mean of exp(-x^2 / 4S) over S with the gamma distribution of shape
/// nu. The trapezoidal rule gives that to round-off, along with its derivative by nu, which the
/// Bessel function would not. Cubic Hermite interpolation between the nodes is good to 1e-9.
pub(super) struct Matern {
    /// f, f_t, f_tt, f_nu and f_nu,t, where nu is the smoothness's logarithm.
    nodes: Vec<[f64; 5]>,
    /// The t at one range, and its derivative by nu.
    range: f64,
    drift: f64,
}

impl Matern {
    fn new(smoothness: f64) -> Self {
        let digamma = (libm::lgamma(smoothness * 1.00001) - libm::lgamma(smoothness * 0.99999))
            / (2e-5 * smoothness);
        let weight = |point: usize| {
            let log = LOWEST + (point * STRIDE) as f64 * STEP;
            let density = (smoothness * log - log.exp() - libm::lgamma(smoothness)).exp();
            let weight = density * STRIDE as f64 * STEP;
            (weight, weight * smoothness * (log - digamma))
        };
        let weights: Vec<_> = (0..POINTS).map(weight).collect();
        // The integrand depends on t - ln S alone, so every node shares these values.
        let last = (POINTS - 1) * STRIDE;
        let integrand = |at: usize| {
            let ratio = (FIRST - LOWEST + (at as f64 - last as f64) * STEP).exp();
            let value = if ratio < 100.0 { (-ratio).exp() } else { 0.0 };
            [value, -ratio * value, ratio * (ratio - 1.0) * value]
        };
        let integrand: Vec<_> = (0..NODES + last).map(integrand).collect();
        let node = |at: usize| {
            let terms = integrand[at..].iter().step_by(STRIDE).zip(weights.iter().rev());
            terms.fold([0.0; 5], |sum, ([g, slope, bend], (w, dw))| {
                let term = [w * g, w * slope, w * bend, dw * g, dw * slope];
                std::array::from_fn(|i| sum[i] + term[i])
            })
        };
        let mut table = Self { nodes: (0..NODES).map(node).collect(), range: 0.0, drift: 0.0 };

        let target = (-3.0_f64).exp();
        table.range = FIRST + STEP * table.nodes.partition_point(|node| node[0] > target) as f64;
        for _ in 0..4 {
            let value = table.at(0.0);
            table.range -= (value.rho - target) / value.by_square;
        }
        let value = table.at(0.0);
        table.drift = -value.by_smoothness / value.by_square;
        table
    }

    #[inline]
    fn at(&self, log_square: f64) -> Value {
        let place = ((log_square + self.range - FIRST) / STEP).max(0.0);
        let Some([a, b]) = self.nodes.get(place as usize..).and_then(<[_]>::first_chunk) else {
            return Value::default();
        };
        let u = place - (place as usize) as f64;
        let (rise, rest) = (u * u * (3.0 - 2.0 * u), 1.0 - u);
        let (leaving, arriving) = (STEP * u * rest * rest, -STEP * u * u * rest);
        let hermite =
            |i: usize| a[i] + rise * (b[i] - a[i]) + leaving * a[i + 1] + arriving * b[i + 1];
        let by_square = hermite(1);
        Value { rho: hermite(0), by_square, by_smoothness: hermite(3) + self.drift * by_square }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_matches_the_closed_forms_of_half_integer_smoothness() {
        let (rough, smooth) = (Matern::new(0.5), Matern::new(2.5));
        let scale = 2.0 * (0.5 * smooth.range).exp();
        for h in [1e-5_f64, 0.003, 0.2, 1.0, 2.7, 40.0] {
            let x = scale * h;
            assert!((rough.at(2.0 * h.ln()).rho - (-3.0 * h).exp()).abs() < 1e-9);
            assert!(
                (smooth.at(2.0 * h.ln()).rho - (1.0 + x + x * x / 3.0) * (-x).exp()).abs() < 1e-9
            );
        }
        assert!((smooth.at(0.0).rho - (-3.0_f64).exp()).abs() < 1e-12);
    }

    #[test]
    fn derivatives_match_differences() {
        let models = ["matern", "exponential", "gaussian", "spherical"];
        for (kind, smoothness) in models.into_iter().flat_map(|k| [0.1, 1.3, 10.0].map(|s| (k, s)))
        {
            let model = serde_json::from_value(serde_json::json!({"kind": kind})).unwrap();
            let at =
                |nu: f64, square: f64| Correlation::new(&model, smoothness * nu).at(0.1 * square);
            let (value, up, down) = (at(1.0, 1.0), 1.0001, 0.9999);
            assert!((value.by_square - (at(1.0, up).rho - at(1.0, down).rho) / 2e-4).abs() < 1e-6);
            assert!(
                (value.by_smoothness - (at(up, 1.0).rho - at(down, 1.0).rho) / 2e-4).abs() < 1e-6
            );
        }
    }
}
