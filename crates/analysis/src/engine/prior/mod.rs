//! Sigma: the prior of all fields together, with the ties between them.

use std::borrow::Cow;

use assimilo_model::Result;
use assimilo_numeric::gaussian::Gaussian;
use serde_json::{Map, Value};

use crate::shared::field::{Field, Sample};
use crate::shared::pyramid::Pyramid;
use crate::shared::step::{Size, Step};
use crate::shared::ties::{Tie, Ties};

/// Fits one field's prior, in the field's own units, and says for the record what it chose. It
/// is called for every field that has a site, whether the method updates that field or not, and is
/// given the field's pyramid if the operator needed one.
pub(crate) type FitPrior<'a> =
    &'a mut dyn FnMut(&Field, &Sample<f32>, Option<Pyramid>) -> Result<(Gaussian, Value)>;

/// Each field's name and its sites' cells, in the order of the system's sites.
pub(crate) type Fields = Vec<(String, Vec<u32>)>;

/// A site's members in single precision, and its cell, mean and spread.
pub(crate) fn bytes_a_site(size: Size) -> u64 {
    4 * size.members as u64 + 20
}

/// What fitting a prior takes besides: the list of parents, the pooled sums, and where there are
/// several fields the ties and one field's residuals.
pub(crate) fn fitting_bytes_a_site(size: Size, parents: usize) -> u64 {
    4 * parents as u64 + 220 + u64::from(size.groups > 1) * (bytes_a_site(size) / 2 + 100)
}

pub(crate) fn fields(samples: &[Sample<f32>]) -> Fields {
    let domains = samples.iter().map(|sample| &sample.domain);
    domains.map(|domain| (domain.group.name().to_owned(), domain.cells.clone())).collect()
}

/// For the record: what each field's fit chose, and the ties between the fields.
#[derive(Default)]
pub(crate) struct Priors {
    pub choices: Map<String, Value>,
    pub ties: Vec<Tie>,
}

/// The prior of all fields together.
pub(crate) fn fit_priors(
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
