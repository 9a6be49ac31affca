//! How unlike a column's layers are, which no average shows.
//!
//! Layers conduct side by side, so of two columns with one mean the more varied takes more water,
//! and takes it sooner. To second order that adds a term in half the sum of the squared *contrasts*,
//! each site less its column's mean. The term's gradient is the contrast itself, so every member has
//! a sensitivity of its own: to bring water sooner, it sharpens the layering that it already has.

use assimilo_numeric::dense::Real;
use assimilo_numeric::lanes::Lanes;
use assimilo_numeric::vectorized;

use crate::engine::sensitivity::numbering::Numbering;

/// The columns of all layered fields.
#[derive(Clone)]
pub(crate) struct Columns {
    /// Each site's column, or `u32::MAX`.
    of_site: Vec<u32>,
    /// 1 over each column's number of sites.
    shares: Vec<f64>,
}

impl Columns {
    pub fn new(numbering: &Numbering) -> Self {
        let (mut of_site, mut shares) = (vec![u32::MAX; numbering.sites], Vec::new());
        let mut sites = Vec::new();
        for stretch in numbering.stretches.iter().filter(|own| numbering.has_columns(own)) {
            for column in stretch.first..stretch.first + stretch.len {
                numbering.sources(column, &mut sites);
                shares.push((sites.len() as f64).recip());
                sites.drain(..).for_each(|(site, _)| of_site[site] = shares.len() as u32 - 1);
            }
        }
        Self { of_site, shares }
    }

    pub fn len(&self) -> usize {
        self.shares.len()
    }

    /// The column of each site from the `first` on, and its share of it.
    #[inline(always)]
    fn of_sites(&self, first: usize) -> impl Iterator<Item = Option<(usize, f64)>> {
        let columns = self.of_site[first..].iter().map(|&column| column as usize);
        columns.map(|column| Some((column, *self.shares.get(column)?)))
    }

    /// Adds values at the sites from the `first` on to their columns' means.
    pub fn average<S: Real, const N: usize>(
        &self,
        first: usize,
        x: &[Lanes<S, N>],
        means: &mut [Lanes<S, N>],
    ) {
        vectorized!(for (x, own) in x.iter().zip(self.of_sites(first)) {
            if let Some((column, share)) = own {
                means[column].add_scaled(share, x);
            }
        })
    }

    /// The same for the products of two values.
    pub fn average_products<S: Real, const N: usize>(
        &self,
        first: usize,
        (x, by): (&[Lanes<S, N>], &[Lanes<S, N>]),
        means: &mut [Lanes<S, N>],
    ) {
        vectorized!(for ((x, by), own) in x.iter().zip(by).zip(self.of_sites(first)) {
            if let Some((column, share)) = own {
                means[column].add_product(&x.scaled(share), by);
            }
        })
    }

    /// Adds the transpose of [`Self::average_products`] with these factors, times `w`, to `x`.
    pub fn spread<S: Real, const N: usize>(
        &self,
        w: &[Lanes<S, N>],
        by: &[Lanes<S, N>],
        x: &mut [Lanes<S, N>],
    ) {
        vectorized!(for ((x, by), own) in x.iter_mut().zip(by).zip(self.of_sites(0)) {
            if let Some((column, share)) = own {
                x.add_product(&w[column].scaled(share), by);
            }
        })
    }

    /// Overwrites values at the sites with their contrasts. Those outside any column stay.
    pub fn contrast<S: Real, const N: usize>(&self, x: &mut [Lanes<S, N>]) {
        let mut means = vec![Lanes::<S, N>::default(); self.len()];
        self.average(0, x, &mut means);
        vectorized!(for (x, own) in x.iter_mut().zip(self.of_sites(0)) {
            if let Some((column, _)) = own {
                x.add_scaled(-1.0, &means[column]);
            }
        })
    }
}
