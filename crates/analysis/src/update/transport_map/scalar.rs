//! Observations one at a time, and what each does to the quantity that it observes.

use std::collections::BTreeMap;

use assimilo_model::{Result, fail};
use assimilo_numeric::special::normal_quantile;
use ndarray::{Array1, Array2, Axis, concatenate};

use super::basis::Standard;
use super::diagonal::Diagonal;
use super::quadrature::Quadrature;
use super::{Likelihood, MapUpdate, TransportMap};
use crate::shared::data::Data;

/// With an error below this share of the responses' spread, the posterior is the likelihood. The
/// linear stochastic map gives that, and a richer one only loses digits.
const SHARP: f64 = 0.02;

/// The share of a member's quantile that a curved deterministic map takes from its rank. With nothing
/// random to stir them, members otherwise clump, while a few strays hold all the spread.
const BY_RANK: f64 = 0.3;

/// Observations whose errors are independent, with unit variance.
pub(super) struct Scalars {
    /// Each one's row of the data, unless it is a mixture of rows whose errors are correlated.
    pub rows: Vec<Option<usize>>,
    values: Array1<f64>,
    errors: Array2<f64>,
    /// The factor that MDA and auto-scaling put on each error's variance.
    tempering: Vec<f64>,
}

impl Scalars {
    /// The observations, and their responses.
    pub fn new(data: &Data, options: &TransportMap) -> Result<(Self, Array2<f64>)> {
        let tempering = |row: usize| {
            let (set, at) = data.origin[row];
            (data.scale[row] / set.std()[at]).powi(2)
        };
        let alone = |row: &usize| {
            let Some(r) = data.noise.correlation() else { return true };
            assimilo_model::sparse::row(r, *row).all(|(other, value)| other == *row || value == 0.0)
        };
        let (single, mixed): (Vec<_>, Vec<_>) = (0..data.len()).partition(alone);
        if let Some(&row) = mixed.first().filter(|_| options.likelihood != Likelihood::default()) {
            fail!(
                InvalidOption,
                "the error of {} is correlated with others, which only the Gaussian likelihood allows",
                data.label(row)
            );
        }
        // Whitening permutes the rows, and leaves the uncorrelated ones as they are.
        let mut marks = Array2::zeros((data.len(), 1));
        single.iter().for_each(|&row| marks[[row, 0]] = 1.0);
        let marks = data.noise.whiten(marks.view());
        let mixtures: Vec<_> = (0..data.len()).filter(|&row| marks[[row, 0]] == 0.0).collect();
        let separate = |array: &Array2<f64>| {
            if mixtures.is_empty() {
                return array.clone();
            }
            let white = data.noise.whiten(array.view()).select(Axis(0), &mixtures);
            let both = concatenate![Axis(0), white, array.select(Axis(0), &single)];
            both.as_standard_layout().into_owned()
        };
        let rows: Vec<_> =
            mixed.iter().map(|_| None).chain(single.iter().map(|&r| Some(r))).collect();
        let scalars = Self {
            values: separate(&data.values.clone().insert_axis(Axis(1))).remove_axis(Axis(1)),
            errors: separate(&data.perturbations),
            tempering: rows.iter().map(|row| row.map_or(1.0, tempering)).collect(),
            rows,
        };
        Ok((scalars, separate(&data.responses)))
    }
}

/// Updates observed quantities, and counts the maps that it used.
pub(super) struct Observer<'a> {
    options: &'a TransportMap,
    scalars: &'a Scalars,
    /// How many observations took each number of basis functions.
    pub tally: BTreeMap<usize, usize>,
}

impl<'a> Observer<'a> {
    pub fn new(options: &'a TransportMap, scalars: &'a Scalars) -> Self {
        Self { options, scalars, tally: BTreeMap::new() }
    }

    /// The members' responses to an observation once it is assimilated, unless they all agree.
    pub fn assimilate(&mut self, observation: usize, responses: &[f64]) -> Option<Vec<f64>> {
        let standard = Some(Standard::of(responses)).filter(Standard::has_spread)?;
        let observed = Observed {
            z: standard.apply(responses),
            datum: (self.scalars.values[observation] - standard.mean) / standard.std,
            error_std: standard.std.recip(),
        };
        let count = self.options.basis_functions;
        let (map, z) = match self.options.update {
            MapUpdate::Stochastic => {
                let errors = self.scalars.errors.row(observation);
                let errors: Vec<_> = errors.iter().map(|e| e * observed.error_std).collect();
                let count = if observed.error_std < SHARP { Some(0) } else { count };
                let map = Diagonal::fit(&observed.z, Some(&errors), count);
                let z = observed.stochastic(map.as_ref(), &errors);
                match map.is_none() || observed.is_plausible(&z, &errors) {
                    true => (map, z),
                    false => (None, observed.stochastic(None, &errors)),
                }
            }
            MapUpdate::Deterministic => {
                let map = Diagonal::fit(&observed.z, None, count);
                let tempering = self.scalars.tempering[observation];
                let z = observed.deterministic(map.as_ref(), self.options.likelihood, tempering);
                (map, z)
            }
        };
        *self.tally.entry(map.map_or(0, |map| map.basis_functions())).or_default() += 1;
        Some(z.iter().map(|z| standard.mean + standard.std * z).collect())
    }
}

/// One observation, in units that standardise its responses z.
struct Observed {
    z: Vec<f64>,
    datum: f64,
    error_std: f64,
}

impl Observed {
    fn gain(&self) -> f64 {
        (1.0 + self.error_std.powi(2)).recip()
    }

    /// Eq. (3.7): each member keeps its S(y, z) while y becomes the datum. For the linear map that
    /// is eq. (3.19), with the error's known variance as in footnote 6.
    fn stochastic(&self, map: Option<&Diagonal>, errors: &[f64]) -> Vec<f64> {
        let y: Vec<_> = self.z.iter().zip(errors).map(|(z, e)| z + e).collect();
        let Some(map) = map else {
            return self.z.iter().zip(y).map(|(z, y)| z + self.gain() * (self.datum - y)).collect();
        };
        let at_datum = map.f(&[self.datum])[0];
        self.z.iter().zip(map.f(&y)).map(|(&z, f)| map.u.invert(z, at_datum - f)).collect()
    }

    /// Whether no member lies beyond both the prior and the likelihood. A map fitted to tied or
    /// stray members can throw some there.
    fn is_plausible(&self, updated: &[f64], errors: &[f64]) -> bool {
        let likely = errors.iter().map(|error| self.datum - error);
        let sources = self.z.iter().copied().chain(likely);
        let (low, high) = sources.fold((0.0, 0.0), |(low, high), z| (z.min(low), z.max(high)));
        let margin = self.error_std.min(1.0);
        updated.iter().all(|z| (low - margin..=high + margin).contains(z))
    }

    /// Eqs. (B.4) and (B.7): each member keeps its quantile while the prior becomes the posterior.
    fn deterministic(&self, map: Option<&Diagonal>, error: Likelihood, tempering: f64) -> Vec<f64> {
        let (mean, std) = (self.gain() * self.datum, self.error_std * self.gain().sqrt());
        if map.is_none() && error == Likelihood::default() {
            return self.z.iter().map(|z| mean + std * z).collect();
        }
        let constant = map.map_or(0.0, |map| map.f(&[0.0])[0]);
        let score = |z: f64| {
            let (value, slope) = map.map_or((z, 1.0), |map| map.u.at(z));
            (value - constant, slope)
        };
        // MDA takes a root of the likelihood, which only for a Gaussian is the same as a wider one.
        let own_std = self.error_std / tempering.sqrt();
        let log_posterior = |z: f64| {
            let (score, slope) = score(z);
            error.log_density((self.datum - z) / own_std) / tempering - 0.5 * score * score
                + slope.ln()
        };
        let posterior =
            Quadrature::new(log_posterior, &[(0.0, 1.0), (self.datum, own_std), (mean, std)]);
        let (mut sorted, share) = (self.z.clone(), map.map_or(0.0, |_| BY_RANK));
        sorted.sort_by(f64::total_cmp);
        let evened = |&z: &f64| {
            let ranks = sorted.partition_point(|&other| other < z)
                + sorted.partition_point(|&other| other <= z);
            let by_rank = normal_quantile(0.5 * ranks as f64 / sorted.len() as f64);
            posterior.quantile((1.0 - share) * score(z).0 + share * by_rank)
        };
        self.z.iter().map(evened).collect()
    }
}

impl Likelihood {
    /// Up to a constant, for an error of unit variance.
    fn log_density(self, error: f64) -> f64 {
        match self {
            Self::Gaussian {} => -0.5 * error * error,
            Self::Laplace {} => -std::f64::consts::SQRT_2 * error.abs(),
            Self::StudentT { degrees_of_freedom: freedom } => {
                -0.5 * (freedom + 1.0) * (error * error / (freedom - 2.0)).ln_1p()
            }
        }
    }
}
