//! Scalar functions of statistics.

use std::f64::consts::{PI, SQRT_2};

/// The standard normal distribution function.
pub fn normal_cdf(z: f64) -> f64 {
    0.5 * libm::erfc(-z / SQRT_2)
}

/// The inverse of [`normal_cdf`] on (0, 1), by Halley's iteration in the lower tail.
pub fn normal_quantile(probability: f64) -> f64 {
    let tail = probability.min(1.0 - probability);
    // Abramowitz and Stegun 26.2.22 is within 0.003, and each step cubes the error.
    let t = (-2.0 * tail.ln()).sqrt();
    let mut z = (2.30753 + 0.27061 * t) / (1.0 + 0.99229 * t + 0.04481 * t * t) - t;
    for _ in 0..2 {
        let newton = (normal_cdf(z) - tail) * (2.0 * PI).sqrt() * (0.5 * z * z).exp();
        z -= newton / (1.0 + 0.5 * z * newton);
    }
    if probability > 0.5 { -z } else { z }
}

/// The taper of Gaspari and Cohn (1999), eq. (4.10), at `r` half-widths: 1 at 0, and 0 from 2 on.
#[inline]
pub fn gaspari_cohn(r: f64) -> f64 {
    if r <= 1.0 {
        1.0 + r * r * (-5.0 / 3.0 + r * (5.0 / 8.0 + r * (0.5 - 0.25 * r)))
    } else if r < 2.0 {
        (2.0 - r).powi(4) * (2.0 * r * r + 4.0 * r - 1.0) / (24.0 * r)
    } else {
        0.0
    }
}

/// The mean, and the standard deviation with n - 1 degrees of freedom.
#[inline]
pub fn mean_and_std(values: &[f64]) -> (f64, f64) {
    let count = values.len() as f64;
    let mean = sum(values, |x| x) / count;
    (mean, (sum(values, |x| (x - mean) * (x - mean)) / (count - 1.0)).sqrt())
}

/// Adds in eight lanes, which the compiler may turn into vector instructions.
#[inline(always)]
pub fn sum(values: &[f64], term: impl Fn(f64) -> f64) -> f64 {
    let (chunks, rest) = values.as_chunks::<8>();
    let mut lanes = [0.0; 8];
    for chunk in chunks {
        lanes.iter_mut().zip(chunk).for_each(|(lane, &x)| *lane += term(x));
    }
    lanes.iter().sum::<f64>() + rest.iter().map(|&x| term(x)).sum::<f64>()
}

/// The middle value, or the mean of the middle two. NaN if there are none.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_unstable_by(f64::total_cmp);
    let at = |place: usize| values.get(place).copied().unwrap_or(f64::NAN);
    0.5 * at(values.len() / 2) + 0.5 * at(values.len().saturating_sub(1) / 2)
}

/// Rises from 0 to 1 between two edges, with no jump in its value or its slope.
pub fn smooth_step([low, high]: [f64; 2], x: f64) -> f64 {
    let t = ((x - low) / (high - low)).clamp(0.0, 1.0);
    t * t * (3.0 - 2.0 * t)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_match_the_tables() {
        assert!((normal_quantile(0.975) - 1.959_963_984_540_054).abs() < 1e-13);
        assert!((normal_quantile(1e-9) + 5.997_807_015_007_686).abs() < 1e-12);
        assert!(normal_quantile(0.5).abs() < 1e-15);
    }

    #[test]
    fn the_taper_matches_the_published_polynomial() {
        for r in [1.0_f64, 1.3, 1.9] {
            let powers = r.powi(5) / 12.0 - r.powi(4) / 2.0 + 0.625 * r.powi(3) + 5.0 / 3.0 * r * r;
            let published = powers - 5.0 * r + 4.0 - 2.0 / (3.0 * r);
            assert!((gaspari_cohn(r) - published).abs() < 1e-14);
        }
    }
}
