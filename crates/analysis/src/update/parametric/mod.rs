//! The Kalman update with a covariance of a few parameters, fitted by maximum likelihood.
//!
//! Skauvold and Eidsvik (2019), "Parametric spatial covariance models in the ensemble Kalman
//! filter", whose equation numbers these are. The fitted covariance becomes a triangular factor,
//! and the update of eqs. (20) and (21) is the one that the information filter uses.

mod correlation;
mod kernel;
mod likelihood;
mod options;
mod scoring;
mod space;
mod spde;
mod stationary;

use assimilo_model::{Fitted, Group, Result, Vector};
use assimilo_numeric::gaussian::Gaussian;
use serde_json::{Map, Value, json};

use self::likelihood::Members;
pub use self::options::{CellVariance, CovarianceModel, Parametric, SpdeBasis};
use self::scoring::Estimate;
use self::space::Space;
use crate::engine::{self, Choices};
use crate::shared::field::{Field, Sample};
use crate::shared::monitor::Phase;
use crate::shared::pyramid::Pyramid;
use crate::shared::scale::pooled_scales;
use crate::shared::step::{Algorithm, Size, Step, Update};

const NAME: &str = "parametric";

/// Each group's estimate is kept under this and its name.
const ESTIMATE: &str = "parametric/estimate/";

/// What a fit is given.
struct Input<'a> {
    members: Members<'a>,
    /// Each site's scale, in its own units.
    scale: &'a [f64],
    /// The parameters that the analysis before fitted.
    previous: Option<&'a [f64]>,
    phase: &'a Phase<'a>,
}

impl Input<'_> {
    /// What turns a log-likelihood of the scaled members at these sites into one in their own units.
    fn log_jacobian(&self, sites: impl Iterator<Item = usize>) -> f64 {
        -self.members.freedom() * sites.map(|site| self.scale[site].ln()).sum::<f64>()
    }
}

struct Fit {
    /// Of the scaled members.
    factor: Gaussian,
    estimate: Estimate,
    details: Map<String, Value>,
}

impl Algorithm for Parametric {
    fn check(&self, updated: &[&Group], _: Size) -> Result<()> {
        self.check_ranges()?;
        updated.iter().try_for_each(|group| self.check_group(group))
    }

    fn memory(&self, size: Size) -> u64 {
        let exact = match self.covariance {
            CovarianceModel::Spde { .. } => {
                spde::MAX_BYTES.min(spde::BYTES_PER_SITE * size.parameters as u64)
            }
            _ => 1 << 26,
        };
        engine::memory(size, self.parents) + exact
    }

    fn perturbs(&self) -> bool {
        true
    }

    fn update<'a>(&self, step: &'a Step<'a>) -> Result<Update<'a>> {
        // Later MDA steps fit nothing, and hand the estimates on as they are.
        let earlier = step.previous.iter().flat_map(|fitted| &fitted.vectors);
        let earlier = earlier.filter(|(name, _)| name.starts_with(ESTIMATE));
        let mut kept = Fitted { vectors: earlier.map(|(k, v)| (k.clone(), v.clone())).collect() };
        let mut warnings = Vec::new();
        let mut fit_prior = |_: &Field, sample: &Sample<f32>, _: Option<Pyramid>| {
            let name = sample.domain.group.name();
            (self.fit_prior(step, sample, &mut kept, &mut warnings))
                .map_err(|error| error.within(format!("group {name}")))
        };
        let choices = Choices { method: NAME, operator: &self.operator, route: self.solver };
        let mut update = engine::update(step, choices, &mut fit_prior)?;
        update.fitted.vectors.extend(kept.vectors);
        update.warnings.extend(warnings);
        Ok(update)
    }
}

impl Parametric {
    fn fit_prior(
        &self,
        step: &Step,
        sample: &Sample<f32>,
        kept: &mut Fitted,
        warnings: &mut Vec<String>,
    ) -> Result<(Gaussian, Value)> {
        let (domain, name) = (&sample.domain, sample.domain.group.name());
        // A group that was not checked is not updated here, and only explains responses.
        let Some(space) = Space::of(domain).filter(|_| self.check_group(domain.group).is_ok())
        else {
            return Ok((Gaussian::independent(&sample.std), json!({"kind": "independent"})));
        };
        let scale = self.scales(sample);
        let spread: Vec<_> =
            sample.std.iter().zip(&scale).map(|(std, scale)| std / scale).collect();
        let key = format!("{ESTIMATE}{name}");
        let input = Input {
            members: Members { anomalies: &sample.anomalies, spread: &spread },
            scale: &scale,
            previous: kept.f64s(&key).ok().filter(|kept| kept.iter().all(|x| x.is_finite())),
            phase: &step.phase("fit the covariance", 3 * domain.len()),
        };
        let Fit { mut factor, estimate, mut details } = match &self.covariance {
            CovarianceModel::Spde { basis } => spde::fit(self, basis, domain, &input),
            _ => stationary::fit(self, &space, &input),
        }?;
        factor.scales = scale;

        if !estimate.converged {
            warnings.push(format!(
                "the covariance of group {name} did not converge in {} steps, and the best so far \
                 was used; raise max_iterations, or try another family",
                estimate.iterations
            ));
        }
        if domain.group.graph().is_some() || domain.group.precision().is_some() {
            warnings.push(format!(
                "parametric goes by distance, and ignores the graph or precision of group {name}; \
                 enif honours them"
            ));
        }
        kept.put(key, Vector::F64(estimate.parameters));
        details.insert("kind".into(), json!(self.covariance)["kind"].take());
        details.insert("variance".into(), json!(self.cell_variance()));
        Ok((factor, details.into()))
    }

    /// The standard deviations of eq. (26), up to a common factor that may be fitted.
    fn scales(&self, sample: &Sample<f32>) -> Vec<f64> {
        match self.cell_variance() {
            CellVariance::Pooled => {
                pooled_scales(&sample.domain, &sample.std, sample.anomalies.ncols())
            }
            CellVariance::PerCell => sample.std.clone(),
            CellVariance::Stationary => {
                let mean_square =
                    sample.std.iter().map(|s| s * s).sum::<f64>() / sample.std.len() as f64;
                vec![mean_square.sqrt(); sample.std.len()]
            }
        }
    }
}
