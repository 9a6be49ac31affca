//! The SPDE of eqs. (28) and (31) with alpha = 2, by finite differences with no flow across edges.
//!
//! With K = diag(kappa^2) + sum of h_a L_a, where L_a is the graph Laplacian along axis a, the
//! precision is K^2 in units of cells. The log-likelihood of eq. (29) is then
//! (n - 1) ln det K - |K X|^2 / 2.

use std::f64::consts::TAU;

use assimilo_model::{Domain, Lattice, MAX_AXES, Result, Sparse, fail, sparse};
use assimilo_numeric::cholesky::{Plan, SparseCholesky};
use assimilo_numeric::dense;
use assimilo_numeric::factor::Factor;
use assimilo_numeric::random::Streams;
use ndarray::{Array1, Array2, ArrayView1, Axis};
use rand::RngExt;
use rayon::prelude::*;

use super::likelihood::Members;
use super::scoring::{Free, Score, maximise};
use super::{Fit, Input, Parametric, SpdeBasis};
use crate::shared::monitor::Phase;

/// The places of the parameters: the logarithm of a factor on all of K, that of kappa over the
/// root of the first h, theta_3, and the logarithm of each further h over the first.
const SIZE: usize = 0;
const KAPPA: usize = 1;
const SLOPE: usize = 2;
const DIFFUSION: usize = 3;
const COUNT: usize = DIFFUSION + MAX_AXES;

/// The most entries in the factor of K. That of K^2 has about four times as many.
const MAX_ENTRIES: usize = 20_000_000;
pub(super) const BYTES_PER_SITE: u64 = 6000;
pub(super) const MAX_BYTES: u64 = 4 * 32 * MAX_ENTRIES as u64;

/// Random vectors that estimate the traces in the information.
const PROBES: usize = 32;

/// How often the variance is averaged with its neighbours'.
const SMOOTHING_PASSES: usize = 4;

/// K is a weighted sum of `parts`: I, Psi, Psi^2, and a Laplacian for each of `axes`.
struct Model {
    parts: Vec<Sparse>,
    axes: Vec<usize>,
    /// The sums over the members of the inner products of the parts' images.
    products: Array2<f64>,
    /// Each h where the field is isotropic, over the first.
    isotropic: Vec<f64>,
    freedom: f64,
}

pub(super) fn fit(
    options: &Parametric,
    basis: &SpdeBasis,
    domain: &Domain,
    input: &Input,
) -> Result<Fit> {
    let lattice = domain.lattice().expect("the group was checked");
    let (psi, phase) = (basis_function(basis, domain, input.members), input.phase);
    let model = Model::new(&lattice, &psi, input.members, phase)?;

    // Kappa stays positive wherever psi lies between -1 and 1.
    let (least, most) = psi.fold((0.0, 0.0), |(least, most), &x| (x.min(least), x.max(most)));
    let (low, high) = (-0.99 / f64::max(most, 1e-3), 0.99 / f64::max(-least, 1e-3));
    let mut free = vec![Free { at: SIZE, name: "theta_1", low: -30.0, high: 30.0 }];
    free.extend((!model.axes.is_empty()).then_some(Free {
        at: KAPPA,
        name: "theta_2",
        low: -7.0,
        high: 7.0,
    }));
    let varies = psi.iter().any(|&x| x != psi[0]);
    free.extend(varies.then_some(Free { at: SLOPE, name: "theta_3", low, high }));
    let further = (1..model.axes.len()).filter(|_| options.anisotropy);
    free.extend(further.map(|k| Free {
        at: DIFFUSION + k,
        name: "theta_1",
        low: -20.0,
        high: 20.0,
    }));

    let mut cold = vec![0.0; COUNT];
    cold[KAPPA] = -1.0;
    if options.anisotropy {
        // Cells are usually shaped after the field, so that it is about isotropic in cells.
        (cold[DIFFUSION..].iter_mut().zip(&model.isotropic)).for_each(|(log, h)| *log = -h.ln());
    }
    let weights = model.weights(&cold);
    cold[SIZE] = -0.5
        * (weights.dot(&model.products.dot(&weights)) / (model.freedom * psi.len() as f64)).ln();
    let previous = input.previous.filter(|previous| previous.len() == COUNT);
    let warm = previous.map(|previous| {
        let mut start = cold.clone();
        free.iter().for_each(|p| start[p.at] = previous[p.at]);
        start
    });
    if !Plan::new(&model.matrix(weights.view())).is_ok_and(|plan| plan.entries() <= MAX_ENTRIES) {
        fail!(
            TooLarge,
            "the SPDE needs an exact factor, which is too large with {} cells; use matern, its \
             stationary solution, whose cost is linear",
            psi.len()
        );
    }
    let starts = warm.into_iter().chain([cold]);
    let estimate =
        maximise(&free, starts, options.max_iterations, |p| model.score(p, &free, phase))?;

    let k = model.matrix(model.weights(&estimate.parameters).view());
    let factor = Factor::of_precision(&sparse::factorize(&(&k * &k), "the SPDE's precision")?);
    // The paper's K has white noise per unit volume, and acts on the field in its own units.
    let spacing: Vec<_> = model.axes.iter().map(|&axis| lattice.grid.spacing()[axis]).collect();
    let mean_square = input.scale.iter().map(|scale| scale * scale).sum::<f64>() / psi.len() as f64;
    let unit = 0.5 * (mean_square.ln() + spacing.iter().map(|step| step.ln()).sum::<f64>());
    let describe = |parameters: &[f64]| {
        let weights = model.weights(parameters);
        let shown = if options.anisotropy { spacing.len() } else { 1 };
        let diffusion = |(k, step): (usize, &f64)| {
            let axis = if shown > 1 { format!("_axis_{}", model.axes[k]) } else { String::new() };
            (format!("theta_1{axis}"), (weights[3 + k] * step * step).ln() - unit)
        };
        let mut named: Vec<_> = spacing.iter().enumerate().take(shown).map(diffusion).collect();
        named.push(("theta_2".into(), 0.5 * (weights[0].ln() - unit)));
        named.extend(varies.then(|| ("theta_3".into(), parameters[SLOPE])));
        named
    };
    let mut details = estimate.report(&free, input.log_jacobian(0..psi.len()), describe);
    details.insert("likelihood_cells".into(), psi.len().into());
    details.insert("warm_start".into(), previous.is_some().into());
    Ok(Fit { factor: factor.into(), estimate, details })
}

/// Psi at each site.
fn basis_function(basis: &SpdeBasis, domain: &Domain, members: Members) -> Array1<f64> {
    let psi: Array1<f64> = match basis {
        SpdeBasis::None {} => Array1::zeros(domain.len()),
        SpdeBasis::Given { values } => {
            let values = &values[domain.group.name()];
            domain.entries(values.len()).iter().map(|&entry| values[entry as usize]).collect()
        }
        SpdeBasis::Variance {} => {
            let graph = domain.graph().expect("a grid has a graph");
            let smooth = |variance: Array1<f64>, _| {
                Array1::from_shape_fn(domain.len(), |site| {
                    let around = graph.neighbours(site);
                    let sum: f64 = around.iter().map(|&other| variance[other as usize]).sum();
                    (variance[site] + sum) / (1 + around.len()) as f64
                })
            };
            (0..SMOOTHING_PASSES).fold(members.spread.iter().map(|s| s * s).collect(), smooth)
        }
    };
    &psi / psi.fold(f64::MIN_POSITIVE, |most, x| x.abs().max(most))
}

fn laplacian(lattice: &Lattice, axis: usize) -> Sparse {
    let sites = lattice.cells.len();
    sparse::from_rows((sites, sites), |site, out| {
        let offset = |step| std::array::from_fn(|other| if other == axis { step } else { 0 });
        let found = [-1, 1].map(|step| lattice.site_at(lattice.index_of(site), offset(step)));
        out.extend(found.iter().flatten().map(|&other| (other as usize, -1.0)));
        out.retain(|entry| entry.0 != site);
        out.push((site, out.len() as f64));
        // On a periodic axis of two cells, both neighbours are the same.
        out.dedup_by(|next, kept| (next.0 == kept.0).then(|| kept.1 += next.1).is_some());
    })
}

impl Model {
    fn new(lattice: &Lattice, psi: &Array1<f64>, members: Members, phase: &Phase) -> Result<Self> {
        let (sites, grid) = (psi.len(), lattice.grid);
        let power =
            |k| sparse::from_rows((sites, sites), |site, out| out.push((site, psi[site].powi(k))));
        let laplacians = (0..grid.shape().len()).map(|axis| (axis, laplacian(lattice, axis)));
        let (axes, laplacians): (Vec<_>, Vec<_>) =
            laplacians.filter(|(_, l)| l.nnz() > sites).unzip();
        let parts: Vec<_> = (0..3).map(power).chain(laplacians).collect();
        let isotropic =
            axes.iter().map(|&a| (grid.spacing()[axes[0]] / grid.spacing()[a]).powi(2)).collect();

        let mut products = Array2::zeros((parts.len(), parts.len()));
        let mut images = Array2::zeros((parts.len(), members.anomalies.ncols()));
        for site in 0..sites {
            images.fill(0.0);
            for (part, mut image) in parts.iter().zip(images.outer_iter_mut()) {
                for (other, weight) in sparse::row(part, site) {
                    image.iter_mut().zip(members.at(other)).for_each(|(sum, x)| *sum += weight * x);
                }
            }
            dense::multiply_add(products.view_mut(), 1.0, images.view(), images.t());
            if site % 1024 == 0 {
                phase.advance(0)?;
            }
        }
        Ok(Self { parts, axes, products, isotropic, freedom: members.freedom() })
    }

    /// Each part's weight in K.
    fn weights(&self, parameters: &[f64]) -> Array1<f64> {
        let (square, slope) = ((2.0 * parameters[KAPPA]).exp(), parameters[SLOPE]);
        let reaction = [square, 2.0 * slope * square, slope * slope * square];
        let diffusion =
            self.isotropic.iter().zip(&parameters[DIFFUSION..]).map(|(h, log)| h * log.exp());
        reaction
            .into_iter()
            .chain(diffusion)
            .map(|weight| weight * parameters[SIZE].exp())
            .collect()
    }

    fn matrix(&self, weights: ArrayView1<f64>) -> Sparse {
        let terms = self.parts.iter().zip(weights).map(|(part, &weight)| part * weight);
        terms.reduce(|sum, term| &sum + &term).expect("there are three parts at least")
    }

    /// K's factor and the logarithm of its determinant.
    fn factorize(&self, weights: ArrayView1<f64>) -> Option<(SparseCholesky, f64)> {
        let (factor, mut log) = (SparseCholesky::new(&self.matrix(weights)).ok()?, 0.0);
        factor.for_each_entry(|i, j, value| log += if i == j { 2.0 * value.ln() } else { 0.0 });
        Some((factor, log))
    }

    /// The determinant's gradient comes from differences. The information is
    /// (n - 1) / 2 times the traces of the products of K^-1 dK + dK K^-1, which are estimated.
    fn score(&self, parameters: &[f64], free: &[Free], phase: &Phase) -> Result<Option<Score>> {
        const NUDGE: f64 = 1e-4;
        let (weights, sites) = (self.weights(parameters), self.parts[0].rows());
        let Some((factor, log_determinant)) = self.factorize(weights.view()) else {
            return Ok(None);
        };
        let image = self.products.dot(&weights);
        let value = self.freedom * (log_determinant - 0.5 * sites as f64 * TAU.ln())
            - 0.5 * weights.dot(&image);

        let mut rng = Streams::new(0).stream(0);
        let probes =
            Array2::from_shape_simple_fn((sites, PROBES), || if rng.random() { 1.0 } else { -1.0 });
        let mut solved = probes.clone();
        factor.solve(solved.view_mut());
        let derive = |p: &Free| {
            let [up, down] = [NUDGE, -NUDGE].map(|nudge| {
                let mut nudged = parameters.to_vec();
                nudged[p.at] += nudge;
                self.weights(&nudged)
            });
            let slope = (&up - &down) / (2.0 * NUDGE);
            let rise = |k| Some(self.factorize(k)?.1);
            phase.advance(0)?;
            let (trace, slope) = match p.at {
                SIZE => (sites as f64, weights.clone()),
                _ => match rise(up.view()).zip(rise(down.view())) {
                    Some((up, down)) => ((up - down) / (2.0 * NUDGE), slope),
                    None => return Ok(None),
                },
            };
            let change = self.matrix(slope.view());
            let mut both = &change * &probes;
            factor.solve(both.view_mut());
            both += &(&change * &solved);
            Ok(Some((self.freedom * trace - slope.dot(&image), both)))
        };
        let derived: Result<Option<Vec<_>>> = free.par_iter().map(derive).collect();
        Ok(derived?.map(|derived| {
            let gradient = derived.iter().map(|(slope, _)| *slope).collect();
            let trace =
                |(k, l): (usize, usize)| (&derived[k].1 * &derived[l].1).sum_axis(Axis(0)).mean();
            let information = Array2::from_shape_fn((free.len(), free.len()), |pair| {
                0.5 * self.freedom * trace(pair).expect("there are probes")
            });
            Score { value, gradient, information }
        }))
    }
}
