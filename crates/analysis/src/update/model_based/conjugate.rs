//! Draws of theta from its full conditional, eqs. (35) to (44).
//!
//! Each site's regression is fitted once, to all members. Leaving one member out and taking the
//! sampler's x in are then two changes of rank one, which need no new factorisation.

use assimilo_model::{Result, fail};
use assimilo_numeric::random::normal;
use assimilo_numeric::small::{dot, factorize, forward};
use rand::Rng;
use rand_distr::{Distribution, Gamma};
use rayon::prelude::*;

use super::HyperPrior;
use super::hyper_prior::{Hyper, Weights, add_products};
use super::neighbourhood::MAX_NEIGHBOURS;
use super::state::{Part, State};
use super::theta::Theta;
use crate::shared::monitor::Phase;

const TILE_SITES: usize = 1024;

/// A neighbour in every slot, and the site itself or the intercept.
const WIDEST: usize = 2 * MAX_NEIGHBOURS + 1;

/// The regressions of consecutive sites of one group.
struct Tile {
    sites: std::ops::Range<usize>,
    /// For each site, the packed rows of W = L^-1, where L L^T holds the sums of products of real
    /// and imagined members. W's last row is (-eta, 1) over the root of the residual sum of squares.
    inverses: Vec<f64>,
    /// W's entry for the intercept, which is apart from the rest since the members are centred.
    intercept: f64,
    shape: f64,
}

/// The conjugate posterior of every site's regression.
pub(super) struct Regressions<'a> {
    state: &'a State<'a>,
    tiles: Vec<Tile>,
    /// Each group's, under a pooled hyper-prior.
    pub weights: Vec<Option<Weights>>,
}

impl<'a> Regressions<'a> {
    pub fn fit(state: &'a State<'a>, choice: HyperPrior, phase: &Phase) -> Result<Self> {
        let (mut tiles, mut weights) = (Vec::new(), Vec::new());
        for part in &state.parts {
            let hyper = Hyper::new(state, part, choice, phase)?;
            let firsts = part.sites.clone().into_par_iter().step_by(TILE_SITES);
            let fitted = firsts.map(|first| Tile::fit(state, part, &hyper, first, phase));
            tiles.extend(fitted.collect::<Result<Vec<_>>>()?);
            weights.push(hyper.weights);
        }
        Ok(Self { state, tiles, weights })
    }

    /// The theta in the middle of the posterior given all members.
    pub fn centre(&self) -> Theta<'a> {
        let mut theta = Theta::standard(&self.state.neighbourhoods);
        for tile in &self.tiles {
            for (site, inverse) in tile.regressions(self.state) {
                let row = theta.row_mut(site);
                let last = &inverse[inverse.len() - row.len()..];
                row.iter_mut().zip(last).for_each(|(c, w)| *c = w * (2.0 * tile.shape).sqrt());
            }
        }
        theta
    }

    /// Draws theta given all members but the one whose values are `left_out`, and given `x`.
    pub fn draw(
        &self,
        (left_out, x): (&[f64], &[f64]),
        rng: &mut impl Rng,
        phase: &Phase,
    ) -> Result<Theta<'a>> {
        let mut theta = Theta::standard(&self.state.neighbourhoods);
        let [mut a, mut b, mut shift] = [[0.0; WIDEST]; 3];
        for tile in &self.tiles {
            let gamma = Gamma::new(tile.shape, 1.0).expect("the shape is positive");
            for (site, inverse) in tile.regressions(self.state) {
                let row = self.state.neighbourhoods.row(site);
                let (k, size) = (row.len() - 1, row.len());
                let (a, b, shift) = (&mut a[..size], &mut b[..size], &mut shift[..size]);
                whiten(inverse, row, (left_out, x), (a, b));
                // The last entries are residuals; the intercept takes their place.
                let residuals = (a[k], b[k]);
                (a[k], b[k]) = (tile.intercept, tile.intercept);
                let deviation = draw_shift((a, b), residuals, gamma.sample(rng), rng, shift);

                // In units of the residual's drawn deviation, C's row is W^T (-shift, 1).
                let intercept = shift[k] * tile.intercept / deviation;
                shift[k] = -1.0;
                let (out, mut rest) = (theta.row_mut(site), inverse);
                out.fill(0.0);
                for (i, shift) in shift.iter().enumerate() {
                    let (weight, w);
                    (weight, (w, rest)) = (-shift / deviation, rest.split_at(i + 1));
                    out.iter_mut().zip(w).for_each(|(c, w)| *c += weight * w);
                }
                theta.mean[site] = intercept;
            }
            phase.advance(0)?;
        }
        theta.solve_for_mean();
        Ok(theta)
    }
}

impl Tile {
    fn fit(state: &State, part: &Part, hyper: &Hyper, first: usize, phase: &Phase) -> Result<Self> {
        let sites = first..part.sites.end.min(first + TILE_SITES);
        let (mut inverses, mut factor, mut column) = (Vec::new(), Vec::new(), Vec::new());
        for site in sites.clone() {
            let size = state.neighbourhoods.row(site).len();
            hyper.products(site - part.sites.start).clone_into(&mut factor);
            add_products(state, site, &mut factor);
            if !factorize(&mut factor, size) {
                let (group, cell) = (part.domain.group, part.domain.cells[site - part.sites.start]);
                fail!(
                    Numerical,
                    "cell {cell} of group {} is determined by its neighbours; give the \
                     hyper-prior a smaller variance",
                    group.name()
                );
            }
            let start = inverses.len();
            inverses.resize(start + size * (size + 1) / 2, 0.0);
            for j in 0..size {
                column.clear();
                column.extend((j..size).map(|i| f64::from(i == j)));
                forward(&factor[j * (size + 1)..], size, &mut column);
                (j..size)
                    .zip(&column)
                    .for_each(|(i, &w)| inverses[start + i * (i + 1) / 2 + j] = w);
            }
        }
        inverses.shrink_to_fit();
        phase.advance(sites.len())?;
        let intercept = (state.members.ncols() as f64 + hyper.intercept).sqrt().recip();
        Ok(Self { sites, inverses, intercept, shape: hyper.shape })
    }

    fn regressions<'a>(&'a self, state: &'a State) -> impl Iterator<Item = (usize, &'a [f64])> {
        let mut rest = &self.inverses[..];
        self.sites.clone().map(move |site| {
            let size = state.neighbourhoods.row(site).len();
            (site, rest.split_off(..size * (size + 1) / 2).expect("one triangle per site"))
        })
    }
}

/// W times the values of two fields on a site's row.
#[inline]
fn whiten(
    mut inverse: &[f64],
    row: &[u32],
    (first, second): (&[f64], &[f64]),
    (a, b): (&mut [f64], &mut [f64]),
) {
    for ((a, b), &site) in a.iter_mut().zip(b.iter_mut()).zip(row) {
        (*a, *b) = (first[site as usize], second[site as usize]);
    }
    for i in (0..row.len()).rev() {
        let w;
        (inverse, w) = inverse.split_at(inverse.len() - i - 1);
        let mut sums = [0.0; 2];
        for ((w, a), b) in w.iter().zip(&*a).zip(&*b) {
            sums = [sums[0] + w * a, sums[1] + w * b];
        }
        [a[i], b[i]] = sums;
    }
}

/// Draws the coefficients' shift from the shared fit, and returns the residual's deviation, in
/// coordinates where that fit has the identity for Theta and 1 for its sum of squares. There,
/// Theta becomes I - a a^T + b b^T.
#[inline]
fn draw_shift(
    (a, b): (&[f64], &[f64]),
    (residual_a, residual_b): (f64, f64),
    gamma: f64,
    rng: &mut impl Rng,
    shift: &mut [f64],
) -> f64 {
    /// What is left of a difference of numbers near 1 is no more accurate than this.
    const ROUND_OFF: f64 = 1e-14;
    let (kept, overlap) = ((1.0 - dot(a, a)).max(ROUND_OFF), dot(a, b));
    let without = (1.0 - residual_a * residual_a / kept).max(ROUND_OFF);
    let surprise = residual_b + overlap * residual_a / kept;
    let spread = 1.0 + dot(b, b) + overlap * overlap / kept;
    let deviation = ((without + surprise * surprise / spread) / (2.0 * gamma)).sqrt();

    // Square roots of the two changes turn independent draws into ones with covariance Theta^-1.
    shift.iter_mut().for_each(|z| *z = deviation * normal(rng));
    let widen = dot(a, shift) / (kept + kept.sqrt());
    let narrow = (dot(b, shift) + widen * overlap) / (spread + spread.sqrt());
    let along_b = surprise / spread - narrow;
    let along_a = widen + (along_b * overlap - residual_a) / kept;
    for ((z, a), b) in shift.iter_mut().zip(a).zip(b) {
        *z += along_a * a + along_b * b;
    }
    deviation
}
