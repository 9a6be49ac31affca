//! The prior members in memory, for as long as something is being fitted to them.

use assimilo_model::Result;
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::memory::release_freed;

use crate::engine::prior::{Fields, FitPrior, Priors, fields, fit_priors};
use crate::engine::sensitivity::Sensitivity;
use crate::engine::sensitivity::learn::OperatorOptions;
use crate::engine::state::earlier::Earlier;
use crate::shared::field::{Field, Sample};
use crate::shared::pyramid::Pyramid;
use crate::shared::step::Step;

/// Each field's sample, and its pyramid if H is to read averages.
pub(crate) struct Members<'a> {
    samples: Vec<Sample<'a, f32>>,
    pyramids: Vec<Pyramid>,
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
