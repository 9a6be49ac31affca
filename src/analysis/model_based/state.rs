//! All groups as one state vector of order 1, and the observations of it.

use std::ops::Range;

use ndarray::{Array1, Array2, Axis, s};

use super::neighbourhood::Neighbourhoods;
use crate::analysis::field::Sample;
use crate::analysis::noise::Noise;
use crate::analysis::step::Step;
use crate::model::{Domain, Result, Sparse, sparse};
use crate::numeric::special::mean_and_std;

/// One group's stretch of the state.
pub(super) struct Part<'a> {
    pub domain: Domain<'a>,
    pub updated: bool,
    pub sites: Range<usize>,
    /// Each site's region, numbered from 0.
    pub regions: Vec<u32>,
    /// What one unit of the state is in each site's own units.
    pub scale: Vec<f64>,
}

/// The sites of all groups, followed by the *latent* variables: independent standard normals that
/// stand for what the sites leave unexplained in the responses.
pub(super) struct State<'a> {
    pub parts: Vec<Part<'a>>,
    /// One row per site, with mean 0.
    pub members: Array2<f64>,
    /// Of sites and latent variables.
    pub neighbourhoods: Neighbourhoods,
    /// H, in compressed rows.
    pub operator: Sparse,
    /// The observations less the members' mean response, which is y where the state has mean 0.
    pub misfit: Array1<f64>,
    /// The covariance of the errors.
    pub noise: &'a Noise,
}

impl<'a> State<'a> {
    pub fn load(step: &'a Step<'a>, neighbours: Option<usize>) -> Result<Self> {
        let phase = step.phase("read the prior", step.fields.iter().map(|f| f.rows()).sum());
        let samples: Vec<Sample<f64>> =
            step.fields.iter().map(|field| field.load(&phase)).collect::<Result<_>>()?;
        let (operators, residual) = linearise(step, &samples)?;

        let sites = samples.iter().map(|sample| sample.domain.len()).sum();
        let mut members = Array2::zeros((sites, step.members()));
        let (mut parts, mut neighbourhoods) = (Vec::new(), Neighbourhoods::default());
        let mut spread = Vec::with_capacity(sites);
        for (Sample { domain, std, anomalies, .. }, field) in samples.into_iter().zip(&step.fields)
        {
            let sites = spread.len()..spread.len() + domain.len();
            let regions = domain.regions().unwrap_or_else(|| vec![0; domain.len()]);
            let placed = domain.group.grid().is_some() || domain.group.coordinates().is_some();
            let scale = if placed { shrink(&std, &regions, step.members()) } else { std.clone() };
            spread.extend(std.iter().zip(&scale).map(|(std, scale)| std / scale));
            members.slice_mut(s![sites.clone(), ..]).assign(&anomalies);
            neighbourhoods.add(&domain, neighbours)?;
            parts.push(Part { domain, updated: field.updated, sites, regions, scale });
            phase.advance(0)?;
        }
        members.rows_mut().into_iter().zip(&spread).for_each(|(mut row, &spread)| row *= spread);
        (0..residual.cols()).for_each(|latent| neighbourhoods.push(latent, &[], 0));

        let data = step.data;
        let operator = sparse::from_rows((data.len(), neighbourhoods.len()), |row, out| {
            for (part, operator) in parts.iter().zip(&operators) {
                let entries = sparse::row(operator, row).map(|(j, h)| (part.sites.start + j, h));
                out.extend(entries.map(|(site, h)| (site, h / spread[site])));
            }
            out.extend(sparse::row(&residual, row).map(|(latent, h)| (sites + latent, h)));
        });
        let misfit = &data.values - data.responses.sum_axis(Axis(1)) / step.members() as f64;
        Ok(Self { parts, members, neighbourhoods, operator, misfit, noise: &data.noise })
    }

    /// The number of sites and latent variables.
    pub fn len(&self) -> usize {
        self.neighbourhoods.len()
    }

    /// H x.
    pub fn observe(&self, x: &[f64]) -> Vec<f64> {
        let response = |row| sparse::row(&self.operator, row).map(|(site, h)| h * x[site]).sum();
        (0..self.operator.rows()).map(response).collect()
    }

    /// y - H x.
    pub fn innovation(&self, x: &[f64]) -> Vec<f64> {
        self.misfit.iter().zip(self.observe(x)).map(|(y, response)| y - response).collect()
    }

    /// The sites that are to be updated.
    pub fn updated(&self) -> Vec<u32> {
        let parts = self.parts.iter().filter(|part| part.updated);
        parts.flat_map(|part| part.sites.clone()).map(|site| site as u32).collect()
    }
}

/// H from each sample's anomalies, and a factor of the covariance of what it leaves unexplained.
fn linearise(step: &Step, samples: &[Sample<f64>]) -> Result<(Vec<Sparse>, Sparse)> {
    if step.data.known.contains(&false) {
        crate::model::fail!(
            MissingInput,
            "model_based needs an operator for every observation set"
        );
    }
    let of_field = |(field, sample): (_, &Sample<f64>)| {
        let h = step.data.operator(field, &sample.domain);
        sparse::from_rows(h.shape(), |row, out| {
            out.extend(sparse::row(&h, row).map(|(site, h)| (site, h * sample.std[site])));
        })
    };
    Ok((
        step.fields.iter().zip(samples).map(of_field).collect(),
        Sparse::zero((step.data.len(), 0)),
    ))
}

/// Moves each standard deviation towards its region's, as far as sampling error explains their
/// differences. No site moves by more than that error allows, so one that truly differs keeps its
/// own scale: Efron and Morris (1972), "Limiting the risk of Bayes and empirical Bayes estimators".
fn shrink(std: &[f64], regions: &[u32], members: usize) -> Vec<f64> {
    const MOST_ERRORS: f64 = 3.0;
    // The variance of the logarithm of a standard deviation with this many degrees of freedom.
    let freedom = members as f64 - 1.0;
    let noise = 0.5 / freedom + 0.5 / (freedom * freedom);
    let most = MOST_ERRORS * noise.sqrt();
    let mut logs = vec![Vec::new(); regions.iter().max().map_or(0, |&last| last as usize + 1)];
    std.iter().zip(regions).for_each(|(std, &region)| logs[region as usize].push(std.ln()));
    let moments: Vec<_> = logs.iter().map(|logs| mean_and_std(logs)).collect();
    let shrunk = |(std, &region): (&f64, &u32)| {
        let (mean, spread) = moments[region as usize];
        let share = if spread * spread > noise { noise / (spread * spread) } else { 1.0 };
        std * (share * (mean - std.ln())).clamp(-most, most).exp()
    };
    std.iter().zip(regions).map(shrunk).collect()
}
