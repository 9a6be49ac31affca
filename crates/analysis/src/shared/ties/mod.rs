//! What ties the groups together in the prior.
//!
//! Each site is a regression on a few *parents* plus a residual, and the residuals of different
//! fields are independent. A field's parents are the same cell of earlier fields, as in the Markov
//! model of Almeida and Journel (1994), "Joint simulation of multiple variables with a Markov-type
//! coregionalization model", and scalars such as a sampled mean. A scalar's are other scalars.
//! The methods then fit their usual priors to the residuals.

mod choose;
mod regress;
mod scalars;

use std::borrow::Cow;

use assimilo_model::{Domain, Result, Sparse, sparse};
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::single;
use assimilo_numeric::stencils::Stencils;
use ndarray::{Array2, Axis};
use rayon::prelude::*;
use serde::Serialize;

use super::field::{Sample, has_geometry};
use super::monitor::Phase;

/// A site whose parents leave less than this share of its variance is fixed by them.
const EXACT: f64 = 1e-9;

/// The share of its variance that such a site keeps in a factor, so that the precision is finite.
const NUGGET: f64 = 1e-13;

/// With fewer members, a tie cannot be told from chance.
const MIN_MEMBERS: usize = 8;

/// A larger group is a field even if it has no geometry: its pairs would take too long to compare.
const MOST_SCALARS: usize = 5000;

/// The ties that the record lists.
const LISTED: usize = 50;

/// A site's parents and their coefficients. Sites are numbered through all fields.
type Parents = Vec<(usize, f64)>;

/// For the record: one typical pair of cells stands for a tie between fields.
#[derive(Clone, Serialize)]
pub(crate) struct Tie {
    group: String,
    cell: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    parent: String,
    parent_cell: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    parent_name: Option<String>,
    correlation: f64,
    exact: bool,
    cells: usize,
}

pub(crate) struct Ties {
    /// A row of parents for each site, in the sites' own units.
    pub parents: Sparse,
    /// The scalars' sites, parents first. All fields come after them, in their own order.
    scalars: Vec<usize>,
    /// Each field's first site, and then the number of all.
    firsts: Vec<usize>,
    pub listed: Vec<Tie>,
}

fn is_scalars(sample: &Sample<f32>) -> bool {
    let group = sample.domain.group;
    !has_geometry(group) && group.precision().is_none() && group.size() <= MOST_SCALARS
}

/// All fields' sites.
#[derive(Clone, Copy)]
struct Sites<'a> {
    samples: &'a [Sample<'a, f32>],
    firsts: &'a [usize],
}

impl<'a> Sites<'a> {
    fn locate(self, site: usize) -> (&'a Sample<'a, f32>, usize) {
        let field = self.firsts.partition_point(|&first| first <= site) - 1;
        (&self.samples[field], site - self.firsts[field])
    }

    fn anomalies(self, site: usize) -> &'a [f32] {
        let (sample, own) = self.locate(site);
        single::row(&sample.anomalies, own)
    }

    fn std(self, site: usize) -> f64 {
        let (sample, own) = self.locate(site);
        sample.std[own]
    }

    fn members(self) -> usize {
        self.samples[0].anomalies.ncols()
    }

    fn correlation(self, a: usize, b: usize) -> f64 {
        f64::from(single::dot(self.anomalies(a), self.anomalies(b))) / (self.members() - 1) as f64
    }

    fn tie(self, site: usize, parent: usize, exact: bool, cells: usize) -> Tie {
        let describe = |site| {
            let (Sample { domain, .. }, own) = self.locate(site);
            let (group, cell) = (domain.group, domain.cells[own]);
            (group.name().to_owned(), cell, group.names().map(|names| names[cell as usize].clone()))
        };
        let correlation = self.correlation(site, parent).clamp(-1.0, 1.0);
        let ((group, cell, name), (parent, parent_cell, parent_name)) =
            (describe(site), describe(parent));
        Tie { group, cell, name, parent, parent_cell, parent_name, correlation, exact, cells }
    }
}

impl Ties {
    /// `None` if the members bear out no tie.
    pub fn find(samples: &[Sample<f32>], phase: &Phase) -> Result<Option<Self>> {
        let mut firsts = vec![0];
        samples.iter().for_each(|sample| firsts.push(firsts[firsts.len() - 1] + sample.std.len()));
        let (sites, count) = (Sites { samples, firsts: &firsts }, firsts[samples.len()]);
        let loose = (0..samples.len()).filter(|&field| is_scalars(&samples[field]));
        let scalars: Vec<usize> =
            loose.flat_map(|field| firsts[field]..firsts[field + 1]).collect();
        if sites.members() < MIN_MEMBERS || (samples.len() == 1 && scalars.is_empty()) {
            return Ok(None);
        }
        let (mut rows, mut listed) = (vec![Parents::new(); count], Vec::new());
        let scalars::Found { order, free, parents } = scalars::tie(sites, &scalars, phase)?;
        for (at, (&site, parents)) in order.iter().zip(parents).enumerate() {
            listed.extend(parents.iter().map(|parent| sites.tie(site, parent.0, at >= free, 1)));
            rows[site] = parents;
        }
        let (mut earlier, mut of_fields) = (Vec::new(), Vec::new());
        for (field, sample) in
            samples.iter().enumerate().filter(|(_, s)| !is_scalars(s) && !s.std.is_empty())
        {
            let chosen = match sample.domain.group.precision() {
                Some(_) => Vec::new(),
                None => choose::parents(sites, field, &order[..free], &earlier),
            };
            let own = &mut rows[firsts[field]..firsts[field + 1]];
            let ties = regress::fit(sites, field, &chosen, own);
            // A field that others fix has nothing to add to them.
            earlier.extend(ties.iter().all(|tie| !tie.exact).then_some(field));
            of_fields.extend(ties);
            phase.advance(0)?;
        }
        of_fields.extend(listed);
        of_fields.truncate(LISTED);
        if of_fields.is_empty() {
            return Ok(None);
        }
        let parents = sparse::from_rows((count, count), |site, out| {
            out.extend(
                rows[site]
                    .iter()
                    .map(|&(parent, b)| (parent, b * sites.std(site) / sites.std(parent))),
            );
        });
        Ok(Some(Self { parents, scalars: order, firsts, listed: of_fields }))
    }

    /// A field's residuals, at the sites that their parents do not fix.
    pub fn residuals<'s, 'a>(
        &self,
        samples: &'s [Sample<'a, f32>],
        field: usize,
    ) -> Cow<'s, Sample<'a, f32>> {
        let (sample, first) = (&samples[field], self.firsts[field]);
        let (sites, n) = (Sites { samples, firsts: &self.firsts }, sample.anomalies.ncols());
        if (first..self.firsts[field + 1]).all(|site| sparse::row(&self.parents, site).count() == 0)
        {
            return Cow::Borrowed(sample);
        }
        let mut anomalies: Array2<f32> = sample.anomalies.clone();
        let rows = anomalies.as_slice_mut().expect("rows").par_chunks_mut(n).enumerate();
        let shares = rows.with_min_len(256).map(|(site, row)| {
            for (parent, b) in sparse::row(&self.parents, first + site) {
                let standardised = b * sites.std(parent) / sample.std[site];
                single::add_scaled(row, -standardised as f32, sites.anomalies(parent));
            }
            let left = (single::dot(row, row) / (n - 1) as f32).sqrt();
            row.iter_mut().for_each(|x| *x /= left);
            f64::from(left)
        });
        let shares: Vec<f64> = shares.collect();
        let free: Vec<usize> = (0..shares.len()).filter(|&at| shares[at].powi(2) > EXACT).collect();
        if free.len() < shares.len() {
            anomalies = anomalies.select(Axis(0), &free).as_standard_layout().into_owned();
        }
        let cells = free.iter().map(|&at| sample.domain.cells[at]).collect();
        let std = free.iter().map(|&at| shares[at] * sample.std[at]).collect();
        let domain = Domain { group: sample.domain.group, cells };
        Cow::Owned(Sample { domain, mean: vec![0.0; free.len()], std, anomalies })
    }

    /// The number, among all, of each site of a field's residuals.
    pub fn sites_of(
        &self,
        samples: &[Sample<f32>],
        field: usize,
        residuals: &Domain,
    ) -> Vec<usize> {
        let cells = &samples[field].domain.cells;
        let site = |cell: &u32| self.firsts[field] + cells.partition_point(|other| other < cell);
        residuals.cells.iter().map(site).collect()
    }

    /// All sites, parents first.
    pub fn order(&self, samples: &[Sample<f32>]) -> Vec<usize> {
        let fields = (0..samples.len()).filter(|&field| !is_scalars(&samples[field]));
        let sites = fields.flat_map(|field| self.firsts[field]..self.firsts[field + 1]);
        self.scalars.iter().copied().chain(sites).collect()
    }

    /// The joint prior, from that of each field's residuals and [their sites](Self::sites_of).
    pub fn joint(&self, samples: &[Sample<f32>], parts: Vec<(Gaussian, Vec<usize>)>) -> Gaussian {
        let sites = Sites { samples, firsts: &self.firsts };
        let mut left = vec![None; self.parents.rows()];
        for (part, own) in &parts {
            (0..part.len()).for_each(|step| {
                left[own[part.order[step] as usize]] = Some(part.own_variance(step).sqrt());
            });
        }
        let independent = |own: Vec<usize>| {
            let std = |&site: &usize| left[site].unwrap_or(NUGGET.sqrt() * sites.std(site));
            (Gaussian::independent(&Vec::from_iter(own.iter().map(std))), own)
        };
        let mut ordered = vec![independent(self.scalars.clone())];
        for (field, part) in
            parts.into_iter().enumerate().filter(|(at, _)| !is_scalars(&samples[*at]))
        {
            let fixed = (self.firsts[field]..self.firsts[field + 1]).filter(|&s| left[s].is_none());
            ordered.extend([part, independent(fixed.collect())]);
        }
        let mut tied = self.order(samples);
        tied.retain(|&site| sparse::row(&self.parents, site).next().is_some());
        let ties = Stencils::from_rows(tied.len(), &mut |at, out| {
            out.extend(sparse::row(&self.parents, tied[at]));
        });
        let tied = tied.into_iter().map(|site| site as u32).collect();
        Gaussian { tied, ties, ..Gaussian::joined(ordered) }
    }
}
