//! B of eq. (23) times one vector: the linear map from the prior to the posterior that moves least.
//!
//! B is the positive definite solution of B Q^-1 B = Q-tilde^-1. With Q^-1 = F F^T it has the closed
//! form F^-T (F^T Q-tilde^-1 F)^1/2 F^-1. It is also (Q Q-tilde)^-1/2 Q, and so a weighted sum of
//! (Q-tilde + shift Q^-1)^-1 over some ten shifts. Here Q and Q-tilde are those of D, with the rest
//! of the window integrated out.

use std::sync::OnceLock;

use assimilo_model::{Result, Sparse, sparse};
use assimilo_numeric::dense;
use assimilo_numeric::random::{Streams, normal};
use ndarray::{Array2, Axis, aview1};

use super::ldl::{self, Factor, Pattern};
use super::shifts::{self, Product, Term};
use super::theta::Theta;
use super::window::{Patterns, Window};
use super::{ModelBased, cost, ill_conditioned};
use crate::shared::monitor::Phase;

/// Moves members within one window.
pub(super) struct Transport<'a> {
    window: &'a Window,
    /// The tolerance, and the most bytes.
    limits: (f64, u64),
    /// That of a shifted system, found when one is first factorised.
    shifted: OnceLock<Result<Pattern>>,
}

impl<'a> Transport<'a> {
    pub fn new(window: &'a Window, options: &ModelBased) -> Self {
        Self { window, limits: (options.tolerance, options.max_bytes), shifted: OnceLock::new() }
    }

    /// B v, for a vector on D.
    pub fn apply(&self, theta: &Theta, v: &[f64], phase: &Phase) -> Result<Vec<f64>> {
        let (window, limits) = (self.window, self.limits);
        if window.narrow.is_empty() && window.apart.is_empty() {
            Ok(v.to_vec())
        } else if cost::closed_form(window, limits.1) < cost::shifted_solves(window, limits) {
            self.closed_form(theta, v, phase)
        } else {
            let split = |terms: &[Term], spectrum| cost::split(window, terms, spectrum, limits).0;
            self.shifted_solves(theta, v, split, phase)
        }
    }

    pub fn closed_form(&self, theta: &Theta, v: &[f64], phase: &Phase) -> Result<Vec<f64>> {
        let (prior, posterior) = self.window.precisions(theta);
        let mut inverses = Inverses::new(self.window, theta, (&prior, &posterior))?;
        let size = v.len();
        let (mut before, mut after) = (Array2::zeros((size, size)), Array2::zeros((size, size)));
        for j in 0..size {
            let unit: Vec<_> = (0..size).map(|i| f64::from(i == j)).collect();
            before.row_mut(j).assign(&aview1(&inverses.first(&unit)));
            after.row_mut(j).assign(&aview1(&inverses.second(&unit)));
            phase.advance(0)?;
        }
        let f = dense::Cholesky::new(before.t()).ok_or_else(ill_conditioned)?;
        drop(before);
        let inner = f.congruence(after);
        phase.advance(0)?;
        let (values, vectors) = dense::eigen(inner.view()).ok_or_else(ill_conditioned)?;

        let mut w = aview1(v).to_owned();
        f.whiten(w.view_mut().insert_axis(Axis(1)));
        let mut w = vectors.dot(&(w.dot(&vectors) * values.mapv(|value| value.max(0.0).sqrt())));
        f.whiten_transposed(w.view_mut().insert_axis(Axis(1)));
        Ok(w.to_vec())
    }

    /// `split` says which terms to factorise, given the bounds of the spectrum of Q Q-tilde.
    pub fn shifted_solves(
        &self,
        theta: &Theta,
        v: &[f64],
        split: impl Fn(&[Term], (f64, f64)) -> std::ops::Range<usize>,
        phase: &Phase,
    ) -> Result<Vec<f64>> {
        let (window, tolerance) = (self.window, self.limits.0);
        let (prior, posterior) = window.precisions(theta);
        let mut inverses = Inverses::new(window, theta, (&prior, &posterior))?;
        let mut precisions = Precisions {
            prior: Marginal::new(&prior, &window.prior, v.len())?,
            posterior: Marginal::new(&posterior, &window.posterior, v.len())?,
        };
        phase.advance(0)?;
        let mut rng = Streams::new(0).stream(0);
        let start: Vec<_> = v.iter().map(|_| normal(&mut rng)).collect();
        let low = shifts::spectral_bound(&mut inverses, &start)?.recip();
        let high = shifts::spectral_bound(&mut precisions, &start)?;
        if !(1.0..1e24).contains(&(high / low)) {
            return Err(ill_conditioned());
        }
        let terms = shifts::inverse_square_root((low, high), tolerance);
        let factorised = split(&terms, (low, high));

        let mut sum = vec![0.0; v.len()];
        if factorised.start > 0 {
            // (Q-tilde + s Q^-1)^-1 = (Q-tilde^-1 Q^-1 + 1 / s)^-1 Q-tilde^-1 / s.
            let invert = |t: &Term| Term { weight: t.weight / t.shift, shift: t.shift.recip() };
            let below: Vec<_> = terms[..factorised.start].iter().rev().map(invert).collect();
            let vectors = (inverses.second(v), &mut sum[..]);
            shifts::add_terms(&mut inverses, &below, vectors, (low.recip(), tolerance), phase)?;
        }
        if factorised.end < terms.len() {
            let (above, vectors) = (&terms[factorised.end..], (precisions.second(v), &mut sum[..]));
            shifts::add_terms(&mut precisions, above, vectors, (high, tolerance), phase)?;
        }
        self.add_factorised((&prior, &posterior), &terms[factorised], (v, &mut sum), phase)?;
        Ok(sum)
    }

    /// The inverse of [[Q-tilde, t I], [t I, -Q]] starts with (Q-tilde + t^2 Q^-1)^-1. Unlike
    /// C Q-tilde C^T + t^2 I, it stays sparse when I covers D alone, and its condition is not squared.
    fn add_factorised(
        &self,
        (prior, posterior): (&Sparse, &Sparse),
        terms: &[Term],
        (v, sum): (&[f64], &mut [f64]),
        phase: &Phase,
    ) -> Result<()> {
        if terms.is_empty() {
            return Ok(());
        }
        let (first, size) = (posterior.rows(), posterior.rows() + prior.rows());
        let mut system = sparse::from_rows((size, size), |row, out| match row.checked_sub(first) {
            None => out.extend(sparse::row(posterior, row)),
            Some(i) => {
                // Outside D this stays 0, but it keeps twins in one supernode.
                out.push((i, 0.0));
                out.extend(sparse::row(prior, i).map(|(j, value)| (first + j, -value)));
            }
        });
        let pattern = self.shifted.get_or_init(|| {
            let twins = |&row: &usize| [row, first + row].into_iter().filter(|&row| row < size);
            let order: Vec<_> = self.window.posterior.all.order().iter().flat_map(twins).collect();
            Pattern::ordered(&system, &order).map_err(ldl::failed)
        });
        let (pattern, mut factor) = (pattern.as_ref().map_err(Clone::clone)?, None::<Factor>);
        for term in terms {
            for row in first..first + v.len() {
                let at = system.indptr().index(row);
                system.data_mut()[at] = term.shift.sqrt();
            }
            let factor = match &mut factor {
                Some(factor) => {
                    factor.refactorize(&system).map(|()| factor).map_err(ldl::failed)?
                }
                none => none.insert(pattern.factorize(&system).map_err(ldl::failed)?),
            };
            sum.iter_mut()
                .zip(factor.solve_leading(v))
                .for_each(|(sum, x)| *sum += term.weight * x);
            phase.advance(0)?;
        }
        Ok(())
    }
}

/// Q-tilde^-1 Q^-1.
struct Inverses<'a> {
    window: &'a Window,
    theta: &'a Theta<'a>,
    /// Not needed in the whole window, where C is a factor already.
    prior: Option<Factor<'a>>,
    posterior: Factor<'a>,
}

impl<'a> Inverses<'a> {
    fn new(window: &'a Window, theta: &'a Theta, lower: (&Sparse, &Sparse)) -> Result<Self> {
        let prior = (!window.whole)
            .then(|| window.prior.all.factorize(lower.0))
            .transpose()
            .map_err(ldl::failed)?;
        let posterior = window.posterior.all.factorize(lower.1).map_err(ldl::failed)?;
        Ok(Self { window, theta, prior, posterior })
    }
}

impl Product for Inverses<'_> {
    fn first(&mut self, v: &[f64]) -> Vec<f64> {
        if let Some(prior) = &mut self.prior {
            return prior.solve_leading(v);
        }
        let (moved, mut all) = (&self.window.sites[..v.len()], vec![0.0; self.window.sites.len()]);
        moved.iter().zip(v).for_each(|(&site, &x)| all[site as usize] = x);
        self.theta.apply_covariance(&mut all);
        moved.iter().map(|&site| all[site as usize]).collect()
    }

    fn second(&mut self, v: &[f64]) -> Vec<f64> {
        self.posterior.solve_leading(v)
    }
}

/// Q Q-tilde.
struct Precisions<'a> {
    prior: Marginal<'a>,
    posterior: Marginal<'a>,
}

impl Product for Precisions<'_> {
    fn first(&mut self, v: &[f64]) -> Vec<f64> {
        self.posterior.multiply(v)
    }

    fn second(&mut self, v: &[f64]) -> Vec<f64> {
        self.prior.multiply(v)
    }
}

/// The precision of D by eq. (9), never formed.
struct Marginal<'a> {
    lower: &'a Sparse,
    outside: Option<Factor<'a>>,
}

impl<'a> Marginal<'a> {
    fn new(lower: &'a Sparse, patterns: &'a Patterns, moved: usize) -> Result<Self> {
        let factorize = |pattern: &'a Pattern| pattern.factorize(&ldl::trailing(lower, moved));
        let outside = patterns.outside.as_ref().map(factorize).transpose();
        Ok(Self { lower, outside: outside.map_err(ldl::failed)? })
    }

    fn multiply(&mut self, v: &[f64]) -> Vec<f64> {
        let mut product = ldl::multiply_leading(self.lower, v);
        if let Some(outside) = &mut self.outside {
            let rows = v.len()..self.lower.rows();
            let across = |row| sparse::row(self.lower, row).take_while(|entry| entry.0 < v.len());
            let mut w: Vec<f64> =
                rows.clone().map(|row| across(row).map(|(j, q)| q * v[j]).sum()).collect();
            outside.solve(&mut w);
            rows.zip(w).for_each(|(row, w)| across(row).for_each(|(j, q)| product[j] -= q * w));
        }
        product
    }
}
