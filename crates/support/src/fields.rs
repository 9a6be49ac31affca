//! Stationary Gaussian fields on grids, by circulant embedding.

use ndarray::{Array1, Array2, ArrayView1};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use rustfft::FftPlanner;
use rustfft::num_complex::Complex64;

/// A zero-mean field whose samples and covariance agree exactly.
pub struct GaussianField {
    shape: Vec<usize>,
    spectrum: Vec<f64>,
}

/// exp(-3 h), with these ranges along axes of which the first two are turned by `angle`.
pub fn exponential(ranges: &[f64], angle: f64) -> impl Fn(&[f64]) -> f64 {
    move |lag| (-3.0 * scaled_distance(lag, ranges, angle)).exp()
}

/// The Matern correlation of smoothness 3/2, with ranges as for [`exponential`].
pub fn matern32(ranges: &[f64], angle: f64) -> impl Fn(&[f64]) -> f64 {
    move |lag| {
        let h = 4.75 * scaled_distance(lag, ranges, angle);
        (1.0 + h) * (-h).exp()
    }
}

fn scaled_distance(lag: &[f64], ranges: &[f64], angle: f64) -> f64 {
    let mut turned = lag.to_vec();
    if let [x, y, ..] = *lag {
        let (sin, cos) = angle.sin_cos();
        (turned[0], turned[1]) = (cos * x + sin * y, cos * y - sin * x);
    }
    turned.iter().zip(ranges).map(|(step, range)| (step / range).powi(2)).sum::<f64>().sqrt()
}

/// A cell's index along each axis, the first axis fastest.
pub fn index_of(mut cell: usize, shape: &[usize]) -> Vec<usize> {
    let along = |length: &usize| {
        let index = cell % length;
        cell /= length;
        index
    };
    shape.iter().map(along).collect()
}

impl GaussianField {
    /// `covariance` takes a lag in cells.
    pub fn new(shape: &[usize], covariance: impl Fn(&[f64]) -> f64) -> Self {
        let mut field = Self { shape: shape.to_vec(), spectrum: Vec::new() };
        let padded = field.padded();
        let mut values: Vec<Complex64> = (0..padded.iter().product())
            .map(|cell| {
                let index = index_of(cell, &padded).into_iter().zip(shape);
                let lag = index.map(|(i, &half)| ((i + half) % (2 * half)) as f64 - half as f64);
                covariance(&lag.collect::<Vec<_>>()).into()
            })
            .collect();
        field.transform(&mut values);
        field.spectrum = values.iter().map(|z| z.re.max(0.0) / values.len() as f64).collect();
        field
    }

    pub fn size(&self) -> usize {
        self.shape.iter().product()
    }

    /// One member per column.
    pub fn sample(&self, rng: &mut ChaCha8Rng, members: usize) -> Array2<f64> {
        let (mut out, places) = (Array2::zeros((self.size(), members)), self.places());
        for first in (0..members).step_by(2) {
            let mut draw =
                || Complex64::new(rng.sample(StandardNormal), rng.sample(StandardNormal));
            let mut values: Vec<_> = self.spectrum.iter().map(|s| draw() * s.sqrt()).collect();
            self.transform(&mut values);
            for (mut row, &place) in out.rows_mut().into_iter().zip(&places) {
                let pair = [values[place].re, values[place].im];
                row.iter_mut().skip(first).zip(pair).for_each(|(x, value)| *x = value);
            }
        }
        out
    }

    pub fn covariance_times(&self, vector: ArrayView1<f64>) -> Array1<f64> {
        let (mut values, places) = (vec![Complex64::ZERO; self.spectrum.len()], self.places());
        places.iter().zip(vector).for_each(|(&place, &x)| values[place] = x.into());
        self.transform(&mut values);
        // The inverse transform of a vector is the conjugate of its conjugate's transform.
        values.iter_mut().zip(&self.spectrum).for_each(|(z, s)| *z = z.conj() * s);
        self.transform(&mut values);
        places.iter().map(|&place| values[place].re).collect()
    }

    /// The Kalman gain for a dense H and errors of this standard deviation.
    pub fn gain(&self, h: &Array2<f64>, std: f64) -> Array2<f64> {
        let mut cross = Array2::zeros((self.size(), h.nrows()));
        for (mut column, row) in cross.columns_mut().into_iter().zip(h.rows()) {
            column.assign(&self.covariance_times(row));
        }
        cross.dot(&super::dense::inverse(
            &(h.dot(&cross) + Array2::<f64>::eye(h.nrows()) * std * std),
        ))
    }

    fn padded(&self) -> Vec<usize> {
        self.shape.iter().map(|length| 2 * length).collect()
    }

    /// Where each cell lies in the padded grid.
    fn places(&self) -> Vec<usize> {
        let place = |cell| {
            let index = index_of(cell, &self.shape).into_iter().zip(&self.shape);
            index.rev().fold(0, |place, (i, length)| place * 2 * length + i)
        };
        (0..self.size()).map(place).collect()
    }

    fn transform(&self, values: &mut [Complex64]) {
        let mut planner = FftPlanner::new();
        for length in self.padded() {
            planner.plan_fft_forward(length).process(values);
            // Transposing brings the next axis first; after the last, the order is restored.
            let (lines, before) = (values.len() / length, values.to_vec());
            for (at, &value) in before.iter().enumerate() {
                values[at % length * lines + at / length] = value;
            }
        }
    }
}
