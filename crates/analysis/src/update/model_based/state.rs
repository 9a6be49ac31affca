//! All groups as one state vector of order 1, and the observations of it.

use std::ops::Range;

use assimilo_model::{Domain, Result};
use ndarray::{Array1, Array2, Axis, s};
use serde_json::Value;

use super::ModelBased;
use super::neighbourhood::Neighbourhoods;
use super::response::Response;
use crate::shared::field::Sample;
use crate::shared::linear::{OperatorOptions, Sensitivity, Warping};
use crate::shared::monitor::Phase;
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
    /// The covariance of the errors.
    pub noise: &'a Noise,
}

impl<'a> State<'a> {
    /// Also returns what the record is to say of H, and its warnings.
    pub fn load(step: &'a Step<'a>, options: &ModelBased) -> Result<(Self, Value, Vec<String>)> {
        let (data, n) = (step.data, step.members());
        let phase = step.phase("read the prior", step.fields.iter().map(|f| f.rows()).sum());
        let samples: Vec<Sample<f64>> =
            step.fields.iter().map(|field| field.load(&phase)).collect::<Result<_>>()?;
        let mut sensitivity = sensitivity(step, &samples, &options.operator, &phase)?;
        let notes = &mut sensitivity.notes;
        let (details, warnings) = (notes.details.take(), notes.warnings.split_off(0));

        let sites = samples.iter().map(|sample| sample.domain.len()).sum();
        let (mut members, mut scale) = (Array2::zeros((sites, n)), Vec::with_capacity(sites));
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
            neighbourhoods.add(&domain, options.neighbours, &phase)?;
            let regions = domain.regions().unwrap_or_else(|| vec![0; domain.len()]);
            parts.push(Part { domain, updated: field.updated, sites, regions });
        }
        let response = Response::new(sensitivity, scale);
        (0..response.latent.cols()).for_each(|latent| neighbourhoods.push(latent, &[], 0));
        let misfit = &data.values - data.responses.sum_axis(Axis(1)) / n as f64;
        let state = Self { parts, members, neighbourhoods, response, misfit, noise: &data.noise };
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

/// H is learned in single precision.
fn sensitivity(
    step: &Step,
    samples: &[Sample<f64>],
    options: &OperatorOptions,
    phase: &Phase,
) -> Result<Sensitivity> {
    let mut single: Vec<_> = (samples.iter())
        .map(|Sample { domain, mean, std, anomalies }| {
            let anomalies = anomalies.mapv(|z| z as f32);
            Sample { domain: domain.clone(), mean: mean.clone(), std: std.clone(), anomalies }
        })
        .collect();
    let pyramids = Sensitivity::pyramids(step, &single, options, phase)?;
    Sensitivity::fit(step, &mut single, &pyramids, options, Warping::None)
}
