//! The prior members in memory, for as long as something is being fitted to them.

use std::borrow::Cow;

use assimilo_model::Result;
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::memory::release_freed;
use serde_json::{Map, Value};

use super::earlier::Earlier;
use super::learn::OperatorOptions;
use super::model::Fields;
use super::pyramid::Pyramid;
use super::sensitivity::Sensitivity;
use crate::shared::field::{Field, Sample};
use crate::shared::step::{Size, Step};
use crate::shared::ties::{Tie, Ties};

/// Fits one field's prior, in the field's own units, and says for the record what it chose. It
/// is called for every field that has a site, whether the method updates that field or not, and is
/// given the field's pyramid if the operator needed one.
pub(crate) type FitPrior<'a> =
    &'a mut dyn FnMut(&Field, &Sample<f32>, Option<Pyramid>) -> Result<(Gaussian, Value)>;

/// Each field's sample, and its pyramid if H is to read averages.
pub(super) struct Members<'a> {
    samples: Vec<Sample<'a, f32>>,
    pyramids: Vec<Pyramid>,
}

/// A site's members in single precision, and its cell, mean and spread.
pub(super) fn bytes_a_site(size: Size) -> u64 {
    4 * size.members as u64 + 20
}

/// What fitting a prior takes besides: the list of parents, the pooled sums, and where there are
/// several fields the ties and one field's residuals.
pub(super) fn fitting_bytes_a_site(size: Size, parents: usize) -> u64 {
    4 * parents as u64 + 220 + u64::from(size.groups > 1) * (bytes_a_site(size) / 2 + 100)
}

impl<'a> Members<'a> {
    /// Later MDA steps keep to the first step's sites.
    pub fn load(
        step: &Step<'a>,
        earlier: Option<&Earlier>,
        options: &OperatorOptions,
    ) -> Result<Self> {
        let phase = step.phase("read the prior", step.fields.iter().map(Field::rows).sum());
        let load = |(at, field): (usize, &Field<'a>)| {
            let sample = field.load(&phase)?;
            match earlier {
                Some(earlier) => sample.on_cells(&earlier.fields[at].1),
                None => Ok(sample),
            }
        };
        let samples: Vec<_> = step.fields.iter().enumerate().map(load).collect::<Result<_>>()?;
        let pyramids = Sensitivity::pyramids(step, &samples, options, &phase)?;
        Ok(Self { samples, pyramids })
    }

    pub fn fields(&self) -> Fields {
        fields(&self.samples)
    }

    pub fn fit_operator(&mut self, step: &Step, options: &OperatorOptions) -> Result<Sensitivity> {
        let sensitivity = Sensitivity::fit(step, &mut self.samples, &self.pyramids, options)?;
        release_freed(self.values());
        Ok(sensitivity)
    }

    pub fn into_prior(mut self, step: &Step, fit: FitPrior) -> Result<(Gaussian, Priors)> {
        let fitted = fit_priors(step, &self.samples, std::mem::take(&mut self.pyramids), fit);
        self.discard();
        fitted
    }

    /// Frees the members, so that they are never held beside a solve or a second factor.
    pub fn discard(self) {
        let values = self.values();
        drop(self);
        release_freed(values);
    }

    fn values(&self) -> usize {
        self.samples.iter().map(|sample| sample.anomalies.len()).sum()
    }
}

pub(super) fn fields(samples: &[Sample<f32>]) -> Fields {
    let domains = samples.iter().map(|sample| &sample.domain);
    domains.map(|domain| (domain.group.name().to_owned(), domain.cells.clone())).collect()
}

/// For the record: what each field's fit chose, and the ties between the fields.
#[derive(Default)]
pub(super) struct Priors {
    pub choices: Map<String, Value>,
    pub ties: Vec<Tie>,
}

/// The prior of all fields together.
pub(super) fn fit_priors(
    step: &Step,
    samples: &[Sample<f32>],
    pyramids: Vec<Pyramid>,
    fit: FitPrior,
) -> Result<(Gaussian, Priors)> {
    let ties = Ties::find(samples, &step.phase("find the ties", 1))?;
    let (mut parts, mut choices, mut pyramids) = (Vec::new(), Map::new(), pyramids.into_iter());
    let mut first = 0;
    for (at, field) in step.fields.iter().enumerate() {
        let own =
            ties.as_ref().map_or(Cow::Borrowed(&samples[at]), |ties| ties.residuals(samples, at));
        let pyramid = pyramids.next().filter(|_| own.domain.len() == samples[at].domain.len());
        let mut factor = Gaussian::default();
        if own.domain.len() > 0 {
            let chosen;
            (factor, chosen) = fit(field, &own, pyramid)?;
            choices.insert(field.group.name().into(), chosen);
        }
        let sites = match &ties {
            Some(ties) => ties.sites_of(samples, at, &own.domain),
            None => (first..first + factor.len()).collect(),
        };
        first += factor.len();
        parts.push((factor, sites));
    }
    let Some(ties) = ties else {
        return Ok((Gaussian::joined(parts), Priors { choices, ties: Vec::new() }));
    };
    Ok((ties.joint(samples, parts), Priors { choices, ties: ties.listed }))
}
