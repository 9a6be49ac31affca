//! The Gaussian partially ordered Markov model of eq. (27), with precision Q = C^T C.

use assimilo_numeric::random::normal;
use rand::Rng;

use super::neighbourhood::Neighbourhoods;

/// A mean and a precision.
pub(super) struct Theta<'a> {
    pattern: &'a Neighbourhoods,
    pub mean: Vec<f64>,
    /// C, which is triangular in the pattern's order. Row k is (-eta^k, 1) over the root of phi^k.
    pub factor: Vec<f64>,
}

impl<'a> Theta<'a> {
    /// Independent standard normals.
    pub fn standard(pattern: &'a Neighbourhoods) -> Self {
        let mut factor = vec![0.0; pattern.entries()];
        (0..pattern.len()).for_each(|site| factor[pattern.span(site).end - 1] = 1.0);
        Self { pattern, mean: vec![0.0; pattern.len()], factor }
    }

    #[inline]
    pub fn row_mut(&mut self, site: usize) -> &mut [f64] {
        &mut self.factor[self.pattern.span(site)]
    }

    /// Turns `mean` from the intercepts, each over the root of its phi, into mu.
    pub fn solve_for_mean(&mut self) {
        let mut mean = std::mem::take(&mut self.mean);
        self.colour(&mut mean);
        self.mean = mean;
    }

    /// A draw of x.
    pub fn sample(&self, rng: &mut impl Rng) -> Vec<f64> {
        let mut x: Vec<_> = self.mean.iter().map(|_| normal(rng)).collect();
        self.colour(&mut x);
        x.iter_mut().zip(&self.mean).for_each(|(x, mean)| *x += mean);
        x
    }

    /// Overwrites v with Q^-1 v.
    pub fn apply_covariance(&self, v: &mut [f64]) {
        for site in self.pattern.order.iter().rev().map(|&site| site as usize) {
            if v[site] != 0.0 {
                let (neighbours, weights, pivot) = self.row(site);
                let solved = v[site] * pivot.recip();
                v[site] = solved;
                neighbours.iter().zip(weights).for_each(|(&j, c)| v[j as usize] -= c * solved);
            }
        }
        self.colour(v);
    }

    /// Overwrites v with C^-1 v.
    fn colour(&self, v: &mut [f64]) {
        for site in self.pattern.order.iter().map(|&site| site as usize) {
            let (neighbours, weights, pivot) = self.row(site);
            // The nearest neighbours were solved last, so they are waited for last.
            let terms = neighbours.iter().zip(weights).rev();
            v[site] = terms.fold(v[site], |sum, (&j, c)| sum - c * v[j as usize]) * pivot.recip();
        }
    }

    #[inline(always)]
    fn row(&self, site: usize) -> (&[u32], &[f64], f64) {
        let (sites, values) = (self.pattern.row(site), &self.factor[self.pattern.span(site)]);
        let last = sites.len() - 1;
        (&sites[..last], &values[..last], values[last])
    }
}
