//! Fits a covariance function, and turns it into a triangular factor.

use std::collections::HashMap;

use assimilo_model::{Error, Fault, Result};
use assimilo_numeric::dense::Cholesky;
use assimilo_numeric::factor::Factor;
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::small::{backward, factorize};
use ndarray::ArrayView2;

use super::kernel::{self, Family, Kernel};
use super::likelihood::Likelihood;
use super::scoring::maximise;
use super::space::{Space, arrangement};
use super::{Fit, Input, Parametric};
use crate::shared::monitor::Phase;
use crate::shared::order::Pattern;

/// Up to this many sites, the update uses the covariance itself, with no approximation.
const DENSE_SITES: usize = 1024;

/// Up to this many sites, every one enters the likelihood, with all of its parents.
const ALL_SITES: usize = 4096;

/// The sites of each level and their parents: in the first fit, which finds the anisotropy that
/// says which sites are near, and in the second on a larger field.
const ROUGH: (usize, usize) = (128, 12);
const SAMPLED: (usize, usize) = (1024, 20);

/// The most arrangements of parents whose weights one task remembers.
const REMEMBERED: usize = 2048;

pub(super) fn fit(options: &Parametric, space: &Space, input: &Input) -> Result<Fit> {
    let (family, Input { members, phase, .. }) = (Family::new(options, space), input);
    let sites = members.spread.len();
    let refit = |starts: Vec<Vec<f64>>, parents: usize, terms: (usize, usize)| {
        let pattern = space.pattern(&family.kernel(&starts[0]).metric, parents, phase)?;
        let likelihood = Likelihood::new((space, &pattern), *members, terms, phase)?;
        let estimate = maximise(&family.free, starts, options.max_iterations, |parameters| {
            likelihood.score(&family.kernel(parameters), family.free.len(), phase)
        })?;
        Ok((pattern, likelihood.sites, estimate))
    };
    let previous = input.previous.filter(|previous| previous.len() == kernel::COUNT);
    let (start, rough_iterations) = match previous {
        Some(previous) => (family.start(Some(previous)), 0),
        None => {
            let (.., rough) = refit(vec![family.start(None)], ROUGH.1.min(options.parents), ROUGH)?;
            (rough.parameters, rough.iterations)
        }
    };
    let terms = if sites <= ALL_SITES { (sites, options.parents) } else { SAMPLED };
    let (pattern, used, mut estimate) =
        refit(vec![start, family.start(None)], options.parents, terms)?;
    estimate.iterations += rough_iterations;

    let kernel = family.kernel(&estimate.parameters);
    let factor = match sites <= DENSE_SITES {
        true => dense_factor(space, &kernel, sites)?.into(),
        false => sparse_factor(space, &kernel, &pattern, phase)?,
    };
    let mean_square = input.scale.iter().map(|scale| scale * scale).sum::<f64>() / sites as f64;
    let constant = input.log_jacobian(used.iter().map(|&site| site as usize));
    let mut details = estimate.report(&family.free, constant, |p| family.describe(p, mean_square));
    if options.anisotropy {
        let axes = family.principal_axes(&estimate.parameters);
        details.insert("axes".into(), axes.into_iter().map(|axis| axis.1).collect());
    }
    details.insert("likelihood_cells".into(), used.len().into());
    details.insert("warm_start".into(), previous.is_some().into());
    Ok(Fit { factor, estimate, details })
}

fn singular() -> Error {
    Error::new(
        Fault::Numerical,
        "the fitted covariance is singular; allow a nugget, or use a rougher family",
    )
}

/// Every earlier site is a parent.
fn dense_factor(space: &Space, kernel: &Kernel, sites: usize) -> Result<Factor> {
    let order: Vec<_> = (0..sites as u32).collect();
    let mut covariance = vec![0.0; sites * sites];
    kernel.fill(&space.around(order[sites - 1], &order[..sites - 1]), &mut covariance, None);
    let covariance = ArrayView2::from_shape((sites, sites), &covariance).expect("whole rows");
    let inverse = Cholesky::new(covariance).ok_or_else(singular)?.inverse_factor();
    let mut factor = Factor { starts: vec![0], ..Default::default() };
    for site in 0..sites {
        let pivot: f64 = inverse[(site, site)];
        factor.parents.extend(&order[..site]);
        factor.weights.extend((0..site).map(|parent| -inverse[(site, parent)] / pivot));
        factor.variances.push(pivot.powi(-2));
        factor.starts.push(factor.parents.len() as u64);
    }
    Ok(Factor { order, ..factor })
}

/// Each site is kriged from its parents.
fn sparse_factor(
    space: &Space,
    kernel: &Kernel,
    pattern: &Pattern,
    phase: &Phase,
) -> Result<Gaussian> {
    let krige =
        |known: &mut HashMap<_, (Vec<f64>, f64)>, site, parents: &[u32], weights: &mut [f64]| {
            let positions = space.around(site, parents);
            let (key, size) = (arrangement(&positions), positions.len());
            if let Some((remembered, variance)) = known.get(&key) {
                weights.copy_from_slice(remembered);
                return Ok(*variance);
            }
            let mut factor = vec![0.0; size * size];
            kernel.fill(&positions, &mut factor, None);
            if !factorize(&mut factor, size) {
                return Err(singular());
            }
            weights.copy_from_slice(&factor[(size - 1) * size..][..size - 1]);
            backward(&factor, size, weights);
            let variance = factor[size * size - 1].powi(2);
            if known.len() == REMEMBERED {
                known.clear();
            }
            known.insert(key, (weights.to_vec(), variance));
            Ok(variance)
        };
    pattern.fit(phase, HashMap::new, krige)
}
