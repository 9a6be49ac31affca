//! All groups as one state vector of order 1, and the observations of it.

use std::ops::Range;

use assimilo_model::{Domain, Fitted, Result};
use ndarray::{Array1, Array2, Axis, s};
use serde_json::Value;

use super::neighbourhood::Neighbourhoods;
use super::response::Response;
use super::tied::Tied;
use super::{HyperPrior, ModelBased};
use crate::engine::{Sensitivity, continues_first_release};
use crate::shared::field::Sample;
use crate::shared::noise::Noise;
use crate::shared::scale::pooled_scales;
use crate::shared::step::Step;

/// One group's stretch of the state.
pub(super) struct Part<'a> {
    pub domain: Domain<'a>,
    pub updated: bool,
    pub sites: Range<usize>,
    /// Each site's region, numbered from 0.
    pub regions: Vec<u32>,
}

/// The sites of all groups, followed by the *latent* variables: independent standard normals that
/// stand for what the sites leave unexplained in the responses.
pub(super) struct State<'a> {
    pub parts: Vec<Part<'a>>,
    /// One row per site, with mean 0.
    pub members: Array2<f64>,
    /// Of sites and latent variables.
    pub neighbourhoods: Neighbourhoods,
    pub response: Response,
    /// The observations less the members' mean response, which is y where the state has mean 0.
    pub misfit: Array1<f64>,
    /// Whether an MDA schedule has curved responses to fit, which each member must do by its own.
    pub is_curved: bool,
    /// On the scales that H is for.
    pub innovations: Array2<f64>,
    /// The covariance of the errors.
    pub noise: &'a Noise,
    /// If there are ties, the state's sites are their residuals.
    pub tied: Option<Tied>,
    /// For the next MDA step.
    pub fitted: Fitted,
}

impl<'a> State<'a> {
    /// Also returns what the record is to say of H, and its warnings.
    pub fn load(step: &'a Step<'a>, options: &ModelBased) -> Result<(Self, Value, Vec<String>)> {
        let (data, n) = (step.data, step.members());
        let phase = step.phase("read the prior", step.fields.iter().map(|f| f.rows()).sum());
        let samples: Vec<Sample<f64>> =
            step.fields.iter().map(|field| field.load(&phase)).collect::<Result<_>>()?;
        let mut single = single(&samples);
        let pyramids = Sensitivity::pyramids(step, &single, &options.operator, &phase)?;
        let mut sensitivity = Sensitivity::fit(step, &mut single, &pyramids, &options.operator)?;
        let notes = &mut sensitivity.notes;
        let (details, warnings) = (notes.details.take(), notes.warnings.split_off(0));
        let fitted = std::mem::take(&mut notes.fitted);
        let misfit = &data.values - sensitivity.responses.sum_axis(Axis(1)) / n as f64;
        let innovations = data.innovations_of(sensitivity.responses.view());
        let is_curved = step.inflation > 1.0 && sensitivity.linearity < 0.5;
        let (tied, samples) = match Tied::find(&single, &phase)? {
            Some((tied, residuals)) => (Some(tied), residuals),
            None => (None, samples),
        };
        drop((single, pyramids));

        let sites = samples.iter().map(|sample| sample.domain.len()).sum();
        let (mut members, mut scale) = (Array2::zeros((sites, n)), Vec::with_capacity(sites));
        // The paper's hyper-prior keeps the paper's order, and a schedule the one that it began in.
        let may_turn =
            options.hyper_prior == HyperPrior::Pooled {} && !continues_first_release(step);
        let (mut parts, mut neighbourhoods) = (Vec::new(), Neighbourhoods::default());
        for (sample, field) in samples.into_iter().zip(&step.fields) {
            let Sample { domain, std, anomalies, .. } = sample;
            let sites = scale.len()..scale.len() + domain.len();
            // Off a grid and without coordinates, sites may well have units of their own.
            let placed = domain.group.grid().is_some() || domain.group.coordinates().is_some();
            scale.extend(if placed { pooled_scales(&domain, &std, n) } else { std.clone() });
            let spread: Array1<f64> =
                std.iter().zip(&scale[sites.clone()]).map(|(s, unit)| s / unit).collect();
            members
                .slice_mut(s![sites.clone(), ..])
                .assign(&(anomalies * spread.insert_axis(Axis(1))));
            neighbourhoods.add(&domain, (options.neighbours, may_turn), &phase)?;
            let regions = domain.regions().unwrap_or_else(|| vec![0; domain.len()]);
            parts.push(Part { domain, updated: field.updated, sites, regions });
        }
        let mut response = Response::new(sensitivity, scale);
        tied.iter().for_each(|tied| tied.connect(&mut response));
        (0..response.latent.cols()).for_each(|latent| neighbourhoods.push(latent, &[], 0));
        let state = Self {
            parts,
            members,
            neighbourhoods,
            response,
            misfit,
            is_curved,
            innovations,
            noise: &data.noise,
            tied,
            fitted,
        };
        Ok((state, details, warnings))
    }

    /// The number of sites and latent variables.
    pub fn len(&self) -> usize {
        self.neighbourhoods.len()
    }

    /// y - H x.
    pub fn innovation(&self, x: &[f64]) -> Vec<f64> {
        self.misfit.iter().zip(self.response.apply(x)).map(|(y, response)| y - response).collect()
    }

    /// The sites that are to be updated.
    pub fn updated(&self) -> Vec<u32> {
        let parts = self.parts.iter().filter(|part| part.updated);
        parts.flat_map(|part| part.sites.clone()).map(|site| site as u32).collect()
    }
}

/// H and the ties are found in single precision.
fn single<'a>(samples: &[Sample<'a, f64>]) -> Vec<Sample<'a, f32>> {
    let copy = |Sample { domain, mean, std, anomalies }: &Sample<'a, f64>| {
        let anomalies = anomalies.mapv(|z| z as f32);
        Sample { domain: domain.clone(), mean: mean.clone(), std: std.clone(), anomalies }
    };
    samples.iter().map(copy).collect()
}
