//! A Gaussian in three stages, which keep apart what a [`Factor`] multiplies out.
//!
//! 1. Step t draws site `order[t]` of a standardised field from its parents, plus noise.
//! 2. Each site is multiplied by its scale.
//! 3. Each tied site adds a weighted sum of sites before it.
//!
//! On a grid most steps of the first stage share their weights, so a site takes some 30 bytes where
//! it would take hundreds, and a product reads little but its vectors.

use super::dense::Real;
use super::factor::Factor;
use super::lanes::Lanes;
use super::simd::{prefetch, widest};
use super::stencils::{Builder, Stencils};
use crate::vectorized;

/// Parents lie all over a large array, so they are fetched this many steps before their turn.
const FETCH_AHEAD: isize = 6;

#[derive(Clone, Debug, Default)]
pub struct Gaussian {
    pub order: Vec<u32>,
    /// A row for each step.
    pub parents: Stencils,
    /// Of each step's noise.
    pub variances: Vec<f64>,
    /// One for each site.
    pub scales: Vec<f64>,
    /// The sites that have ties. What they are tied to comes earlier here and in `order`.
    pub tied: Vec<u32>,
    /// A row for each of them.
    pub ties: Stencils,
}

impl From<Factor> for Gaussian {
    fn from(Factor { order, starts, mut parents, weights, variances }: Factor) -> Self {
        parents.shrink_to_fit();
        let (anchors, kinds) = (vec![0; order.len()], (0..order.len() as u32).collect());
        let parents = Stencils { anchors, kinds, starts, offsets: parents, weights };
        Self { scales: vec![1.0; order.len()], order, parents, variances, ..Default::default() }
    }
}

impl Gaussian {
    /// Independent sites with these standard deviations.
    pub fn independent(scales: &[f64]) -> Self {
        Self { scales: scales.to_vec(), ..Factor::identity(scales.len()).into() }
    }

    /// Independent parts with no ties, each with the numbers that its sites have in the whole.
    pub fn joined(mut parts: Vec<(Self, Vec<usize>)>) -> Self {
        if parts.len() == 1 && parts[0].1.is_sorted() {
            return parts.remove(0).0;
        }
        let scales = vec![0.0; parts.iter().map(|part| part.1.len()).sum()];
        let (mut whole, mut parents) = (Self { scales, ..Default::default() }, Builder::default());
        for (part, sites) in parts {
            for step in 0..part.len() {
                whole.order.push(sites[part.order[step] as usize] as u32);
                parents
                    .push(part.parents.row(step).map(|(parent, weight)| (sites[parent], weight)));
            }
            whole.variances.extend(part.variances);
            sites.iter().zip(part.scales).for_each(|(&site, scale)| whole.scales[site] = scale);
        }
        Self { parents: parents.finish(), ..whole }
    }

    /// What a site takes if it shares nothing: its parents and weights, and its place, stencil,
    /// variance and scale.
    pub fn bytes_a_site(parents: usize) -> u64 {
        12 * parents as u64 + 36
    }

    /// The number of sites.
    #[expect(clippy::len_without_is_empty, reason = "nothing asks")]
    #[inline]
    pub fn len(&self) -> usize {
        self.order.len()
    }

    /// The weights that one pass through the stages applies.
    pub fn entries(&self) -> usize {
        self.parents.entries() + self.ties.entries() + self.len()
    }

    /// Whether the parts fit together.
    pub fn is_sound(&self) -> bool {
        let sites = self.len();
        [self.parents.rows(), self.variances.len(), self.scales.len()] == [sites; 3]
            && self.ties.rows() == self.tied.len()
            && self.order.iter().chain(&self.tied).all(|&site| (site as usize) < sites)
            && self.parents.is_sound(sites)
            && self.ties.is_sound(sites)
    }

    /// A step's noise variance in its site's own units.
    pub fn own_variance(&self, step: usize) -> f64 {
        self.variances[step] * self.scales[self.order[step] as usize].powi(2)
    }

    /// Overwrites the first `len` rows of x with the covariance times them.
    pub fn covariance_times<T: Real, const N: usize>(&self, x: &mut [Lanes<T, N>]) {
        let start = x.as_ptr();
        widest!(|_| {
            for (at, &site) in self.tied.iter().enumerate().rev() {
                x[site as usize].scatter(self.ties.row(at), x);
            }
            x.iter_mut().zip(&self.scales).for_each(|(x, &scale)| *x = x.scaled(scale));
            for (step, &site) in self.order.iter().enumerate().rev() {
                x[site as usize].flushed().scatter(self.fetching(step, -FETCH_AHEAD, start), x);
            }
            for (step, &site) in self.order.iter().enumerate() {
                let noise = x[site as usize].scaled(self.variances[step]);
                x[site as usize] =
                    noise.gather(self.fetching(step, FETCH_AHEAD, start), x).flushed();
            }
            x.iter_mut().zip(&self.scales).for_each(|(x, &scale)| *x = x.scaled(scale));
            for (at, &site) in self.tied.iter().enumerate() {
                x[site as usize] = x[site as usize].gather(self.ties.row(at), x);
            }
        })
    }

    /// A step's parents. Reading them also fetches those of a step `ahead`, if it has the same stencil.
    #[inline(always)]
    fn fetching<X>(
        &self,
        step: usize,
        ahead: isize,
        x: *const X,
    ) -> impl Iterator<Item = (usize, f64)> {
        let anchors = &self.parents.anchors;
        let later = anchors.get(step.wrapping_add_signed(ahead)).unwrap_or(&anchors[step]);
        let x = x.wrapping_add(*later as usize).wrapping_sub(anchors[step] as usize);
        self.parents.row(step).inspect(move |entry| prefetch(x.wrapping_add(entry.0)))
    }

    /// x^T times the precision times x, lane by lane, with each site's noise variance raised to its
    /// `least`. Overwrites x.
    pub fn squared_lengths<const N: usize>(
        &self,
        x: &mut [Lanes<f64, N>],
        least: &[f64],
    ) -> Lanes<f64, N> {
        let mut sum = Lanes::default();
        vectorized!({
            for (at, &site) in self.tied.iter().enumerate().rev() {
                let site = site as usize;
                x[site] = x[site].scaled(-1.0).gather(self.ties.row(at), x).scaled(-1.0);
            }
            x.iter_mut().zip(&self.scales).for_each(|(x, scale)| *x = x.scaled(scale.recip()));
            for (step, &site) in self.order.iter().enumerate() {
                let site = site as usize;
                let misfit = x[site].scaled(-1.0).gather(self.parents.row(step), x);
                let variance = self.variances[step].max(least[site] / self.scales[site].powi(2));
                sum.add_product(&misfit, &misfit.scaled(variance.recip()));
            }
        });
        sum
    }

    /// The stages multiplied out. With the ties B and r = x - B x, a step r = W r + e is
    /// x = B x + W (x - B x) + e.
    pub fn factor(&self) -> Factor {
        let mut tie_of = vec![None; if self.tied.is_empty() { 0 } else { self.len() }];
        self.tied.iter().enumerate().for_each(|(at, &site)| tie_of[site as usize] = Some(at));
        let add_ties = |site: usize, share: f64, out: &mut Vec<(usize, f64)>| {
            if let Some(&Some(at)) = tie_of.get(site) {
                out.extend(self.ties.row(at).map(|(other, b)| (other, share * b)));
            }
        };
        let (mut factor, mut entries) = (Factor::identity(0), Vec::new());
        for (step, &site) in self.order.iter().enumerate() {
            entries.clear();
            add_ties(site as usize, 1.0, &mut entries);
            for (parent, weight) in self.parents.row(step) {
                let weight = weight * (self.scales[site as usize] / self.scales[parent]);
                entries.push((parent, weight));
                add_ties(parent, -weight, &mut entries);
            }
            if !self.tied.is_empty() {
                entries.sort_unstable_by_key(|entry| entry.0);
            }
            for same in entries.chunk_by(|a, b| a.0 == b.0) {
                factor.parents.push(same[0].0 as u32);
                factor.weights.push(same.iter().map(|entry| entry.1).sum());
            }
            factor.order.push(site);
            factor.starts.push(factor.parents.len() as u64);
            factor.variances.push(self.own_variance(step));
        }
        factor
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two chains of six, of which the second is tied to the first.
    fn tied_chains() -> Gaussian {
        let chain = |first: usize| Gaussian {
            parents: Stencils::from_rows(6, &mut |t, out| {
                out.extend(t.checked_sub(1).map(|parent| (parent, 0.7)));
            }),
            variances: vec![0.5; 6],
            ..Gaussian::independent(&[1.0, 2.0, 0.5, 3.0, 1.0, 0.1].map(|s| s + first as f64))
        };
        let parts = [0, 6].map(|first| (chain(first), (first..first + 6).collect()));
        let ties = Stencils::from_rows(6, &mut |at, out| out.push((at, 0.3 * at as f64 - 1.0)));
        Gaussian { tied: (6..12).collect(), ties, ..Gaussian::joined(parts.into()) }
    }

    #[test]
    fn the_stages_and_their_product_are_one_distribution() {
        let gaussian = tied_chains();
        assert!(gaussian.is_sound());
        let unit = |site: usize| Lanes(std::array::from_fn(|lane| f64::from(lane == site)));
        let mut covariance: Vec<Lanes> = (0..12).map(unit).collect();
        gaussian.covariance_times(&mut covariance);
        // The first site has variance 0.5, and the seventh is minus that one plus noise of scale 7.
        assert!((covariance[6].0[0] + 0.5).abs() < 1e-12);
        assert!((covariance[6].0[6] - 25.0).abs() < 1e-12);

        let mut identity = vec![Lanes::ZERO; 12];
        gaussian.factor().add_precision_times(&covariance, &mut identity);
        let lengths = gaussian.squared_lengths(&mut covariance.clone(), &[0.0; 12]);
        for site in 0..12 {
            assert!(identity[site].0.iter().zip(unit(site).0).all(|(a, b)| (a - b).abs() < 1e-9));
            assert!((lengths.0[site] / covariance[site].0[site] - 1.0).abs() < 1e-9);
        }
    }
}
