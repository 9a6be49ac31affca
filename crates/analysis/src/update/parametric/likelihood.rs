//! The likelihood of eq. (12) as a product of each site's density given its parents, with its
//! gradient and information in the same pass: Guinness (2021), "Gaussian process learning via
//! Fisher scoring of Vecchia's approximation".
//!
//! Each factor is a true conditional density, so a subset of them is a likelihood too. On a large
//! field, the coarse levels are taken whole and the fine ones sampled, which bounds the cost.

use std::collections::BTreeMap;
use std::f64::consts::TAU;

use assimilo_model::Result;
use assimilo_numeric::small::{backward, dot, factorize, forward};
use ndarray::Array2;
use rayon::prelude::*;

use super::kernel::Kernel;
use super::scoring::Score;
use super::space::{Space, arrangement};
use crate::shared::monitor::Phase;
use crate::shared::order::{Lag, Pattern};

/// Terms that one task sums.
const TASK: usize = 32;

/// The sites that share one arrangement of parents.
struct Term {
    /// The parents' and then the site's.
    positions: Vec<Lag>,
    /// The sums of products of the members there, in full rows.
    products: Vec<f64>,
    /// The degrees of freedom of those sums.
    count: f64,
}

pub(super) struct Likelihood {
    terms: Vec<Term>,
    /// The sites whose densities it multiplies.
    pub sites: Vec<u32>,
}

/// Members in units of each site's scale: `anomalies` times `spread`.
#[derive(Clone, Copy)]
pub(super) struct Members<'a> {
    pub anomalies: &'a Array2<f32>,
    pub spread: &'a [f64],
}

impl Members<'_> {
    pub fn at(&self, site: usize) -> impl Iterator<Item = f64> {
        let spread = self.spread[site];
        self.anomalies.row(site).into_iter().map(move |&z| spread * f64::from(z))
    }

    /// The mean is estimated, which costs one degree of freedom.
    pub fn freedom(&self) -> f64 {
        self.anomalies.ncols() as f64 - 1.0
    }
}

impl Likelihood {
    /// Of at most `per_level` sites of each level, each given at most `parents`.
    pub fn new(
        (space, pattern): (&Space, &Pattern),
        members: Members,
        (per_level, parents): (usize, usize),
        phase: &Phase,
    ) -> Result<Self> {
        let parents_of = |step: usize| pattern.parents(step).take(parents);
        let (mut alike, mut sites) = (BTreeMap::<_, (Vec<Lag>, Vec<usize>)>::new(), Vec::new());
        for step in (0..pattern.levels.len()).flat_map(|level| pattern.sample(level, per_level)) {
            let positions = space.around(pattern.order[step], &Vec::from_iter(parents_of(step)));
            alike.entry(arrangement(&positions)).or_insert((positions, Vec::new())).1.push(step);
            sites.push(pattern.order[step]);
        }
        let term = |(_, (positions, steps)): (_, (Vec<Lag>, Vec<usize>))| {
            let (size, n) = (positions.len(), members.anomalies.ncols());
            let mut products = vec![0.0; size * size];
            for &step in &steps {
                let sites = parents_of(step).chain([pattern.order[step]]);
                let values: Vec<_> = sites.flat_map(|site| members.at(site as usize)).collect();
                for (i, j) in (0..size).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                    products[i * size + j] += dot(&values[i * n..][..n], &values[j * n..][..n]);
                    products[j * size + i] = products[i * size + j];
                }
            }
            phase.advance(0)?;
            Ok(Term { positions, products, count: members.freedom() * steps.len() as f64 })
        };
        Ok(Self { terms: alike.into_par_iter().map(term).collect::<Result<_>>()?, sites })
    }

    pub fn score(&self, kernel: &Kernel, free: usize, phase: &Phase) -> Result<Option<Score>> {
        let sum = |terms: &[Term]| {
            let (mut score, mut slopes) = (Score::zero(free), Vec::new());
            let valid = terms.iter().all(|term| term.add_to(&mut score, kernel, &mut slopes));
            phase.advance(0).map(|()| valid.then_some(score))
        };
        let parts: Result<Option<Vec<_>>> = self.terms.par_chunks(TASK).map(sum).collect();
        let add = |sum: Score, part: Score| Score {
            value: sum.value + part.value,
            gradient: sum.gradient + part.gradient,
            information: sum.information + part.information,
        };
        Ok(parts?.and_then(|parts| parts.into_iter().reduce(add)))
    }
}

impl Term {
    /// With L L^T the covariance, b the last row of L^-1 and w = L^-1 (d covariance) b, only the
    /// last row of L^-1 (d covariance) L^-T, which is w, belongs to the site's own density.
    fn add_to(&self, score: &mut Score, kernel: &Kernel, slopes: &mut Vec<f64>) -> bool {
        let (size, last, free) =
            (self.positions.len(), self.positions.len() - 1, score.gradient.len());
        let mut factor = vec![0.0; size * size];
        slopes.clear();
        kernel.fill(&self.positions, &mut factor, Some(slopes));
        if !factorize(&mut factor, size) {
            return false;
        }
        let mut b: Vec<_> = (0..size).map(|i| f64::from(i == last)).collect();
        backward(&factor, size, &mut b);
        // The sums of the site's whitened residual times each whitened variable.
        let mut moments: Vec<_> =
            self.products.chunks_exact(size).map(|row| dot(row, &b)).collect();
        forward(&factor, size, &mut moments);
        score.value += self.count * (b[last].ln() - 0.5 * TAU.ln()) - 0.5 * moments[last];

        let mut w = vec![0.0; free * size];
        let pairs = (0..size).flat_map(|i| (0..=i).map(move |j| (i, j)));
        for ((i, j), slopes) in pairs.zip(slopes.chunks_exact(free.max(1))) {
            let mirrored = if i == j { 0.0 } else { b[i] };
            for (w, slope) in w.chunks_exact_mut(size).zip(slopes) {
                w[i] += slope * b[j];
                w[j] += slope * mirrored;
            }
        }
        w.chunks_exact_mut(size).for_each(|w| forward(&factor, size, w));
        for (k, own) in w.chunks_exact(size).enumerate() {
            score.gradient[k] +=
                dot(own, &moments) - 0.5 * own[last] * (moments[last] + self.count);
            for (l, other) in w.chunks_exact(size).enumerate() {
                score.information[[k, l]] +=
                    self.count * (dot(own, other) - 0.5 * own[last] * other[last]);
            }
        }
        true
    }
}
