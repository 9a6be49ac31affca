//! A stationary covariance function and its parameters.
//!
//! The covariance at a lag is variance ((1 - nugget) rho(|A lag|) + nugget [same site]), where A is
//! a unit lower triangle times a positive diagonal. Scaling each axis before the shear keeps the
//! shears of order 1, however much the axes' ranges differ.

use assimilo_model::MAX_AXES;
use assimilo_numeric::dense;
use ndarray::Array2;

use super::correlation::{Correlation, SMOOTHNESS};
use super::scoring::Free;
use super::space::Space;
use super::{CellVariance, CovarianceModel, Parametric};
use crate::shared::order::{Lag, Metric};

/// The places of the parameters. All but the nugget and the shears are logarithms.
const VARIANCE: usize = 0;
const NUGGET: usize = 1;
const SMOOTH: usize = 2;
const DECAYS: usize = 3;
const SHEARS: usize = DECAYS + MAX_AXES;
const PAIRS: [(usize, usize); 6] = [(1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (3, 2)];
pub(super) const COUNT: usize = SHEARS + PAIRS.len();

/// Keeps the covariance of a very smooth field, or of two sites in one place, positive definite.
const LEAST_NUGGET: f64 = 1e-7;

/// The covariance functions among which one group's is fitted.
pub(super) struct Family<'a> {
    options: &'a Parametric,
    pub space: &'a Space<'a>,
    pub free: Vec<Free>,
    /// The unit of position along each axis that makes the parameters of order 1.
    units: Lag,
}

/// One of them.
pub(super) struct Kernel<'a> {
    family: &'a Family<'a>,
    correlation: Correlation,
    variance: f64,
    nugget: f64,
    /// A.
    pub metric: Metric,
}

impl<'a> Family<'a> {
    pub fn new(options: &'a Parametric, space: &'a Space<'a>) -> Self {
        let (axes, mut free) = (space.axes(), Vec::new());
        let mut add = |fitted: bool, at, name, low, high| {
            free.extend(fitted.then_some(Free { at, name, low, high }));
        };
        let spread = !axes.is_empty();
        // Sample variances are taken as they are, but their error still widens that of the range.
        let leeway = if options.cell_variance() == CellVariance::PerCell { 0.0 } else { 20.0 };
        add(true, VARIANCE, "variance", -leeway, leeway);
        add(options.nugget && spread, NUGGET, "nugget", LEAST_NUGGET, 0.999);
        let smooth = options.covariance == CovarianceModel::Matern { smoothness: None };
        add(smooth && spread, SMOOTH, "smoothness", SMOOTHNESS.start().ln(), SMOOTHNESS.end().ln());
        for &axis in &axes {
            // From a thousand times the field's extent to a small part of a cell.
            add(options.anisotropy || axis == axes[0], DECAYS + axis, "range", -7.0, 18.0);
        }
        for (at, pair) in (SHEARS..).zip(PAIRS) {
            let straight = |axis: usize| axes.contains(&axis) && space.periods[axis].is_none();
            add(options.anisotropy && straight(pair.0) && straight(pair.1), at, "axes", -1e3, 1e3);
        }
        let longest = axes.iter().map(|&a| space.spans[a] * space.spacing[a]).fold(0.0, f64::max);
        let units = std::array::from_fn(|axis| match axes.contains(&axis) {
            true if options.anisotropy => space.spans[axis],
            true => longest / space.spacing[axis],
            false => 1.0,
        });
        Self { options, space, free, units }
    }

    /// Ranges of a third of the field, with the fitted parameters from `previous` if it is given.
    pub fn start(&self, previous: Option<&[f64]>) -> Vec<f64> {
        let mut parameters = vec![0.0; COUNT];
        parameters[NUGGET] =
            if self.free.iter().any(|p| p.at == NUGGET) { 0.01 } else { LEAST_NUGGET };
        if let CovarianceModel::Matern { smoothness: Some(given) } = self.options.covariance {
            parameters[SMOOTH] = given.ln();
        }
        parameters[DECAYS..SHEARS].fill(3_f64.ln());
        if let Some(previous) = previous {
            self.free.iter().for_each(|p| parameters[p.at] = previous[p.at]);
        }
        parameters
    }

    fn metric(&self, parameters: &[f64]) -> Metric {
        let shared = self.space.axes().first().filter(|_| !self.options.anisotropy).copied();
        let decays: Lag = std::array::from_fn(|i| parameters[DECAYS + shared.unwrap_or(i)].exp());
        let mut metric = Metric::diagonal(std::array::from_fn(|i| decays[i] / self.units[i]));
        for (shear, (i, j)) in parameters[SHEARS..].iter().zip(PAIRS) {
            metric.matrix[i][j] = shear * metric.matrix[j][j];
        }
        metric
    }

    pub fn kernel(&self, parameters: &[f64]) -> Kernel<'_> {
        let correlation = Correlation::new(&self.options.covariance, parameters[SMOOTH].exp());
        let (variance, nugget) = (parameters[VARIANCE].exp(), parameters[NUGGET]);
        Kernel { family: self, correlation, variance, nugget, metric: self.metric(parameters) }
    }

    /// The ranges in the user's lengths, longest first, and their directions.
    pub fn principal_axes(&self, parameters: &[f64]) -> Vec<(f64, Vec<f64>)> {
        let (axes, metric) = (self.space.axes(), self.metric(parameters));
        let a = Array2::from_shape_fn((axes.len(), axes.len()), |(i, j)| {
            metric.matrix[axes[i]][axes[j]] / self.space.spacing[axes[j]]
        });
        let Some(svd) = (!axes.is_empty()).then(|| dense::thin_svd(a.t())).flatten() else {
            return Vec::new();
        };
        let axis = |k: usize| {
            let mut direction = vec![0.0; axes[axes.len() - 1] + 1];
            let sign = svd.u[[0, k]].signum();
            axes.iter().zip(svd.u.column(k)).for_each(|(&axis, x)| direction[axis] = sign * x);
            (svd.values[k].recip(), direction)
        };
        (0..axes.len()).rev().map(axis).collect()
    }

    /// The estimates by name, where the sites' scales have this mean square.
    pub fn describe(&self, parameters: &[f64], mean_square: f64) -> Vec<(String, f64)> {
        let mut named = vec![("variance".into(), mean_square * parameters[VARIANCE].exp())];
        named.extend(self.options.nugget.then(|| ("nugget".into(), parameters[NUGGET])));
        if let CovarianceModel::Matern { .. } = self.options.covariance {
            named.push(("smoothness".into(), parameters[SMOOTH].exp()));
        }
        match &self.principal_axes(parameters)[..] {
            [(range, _), rest @ ..] if rest.is_empty() || !self.options.anisotropy => {
                named.push(("range".into(), *range));
            }
            axes => {
                named.extend(axes.iter().zip(1..).map(|(axis, k)| (format!("range_{k}"), axis.0)));
                if let Some([x, y, ..]) = axes.first().map(|axis| &axis.1[..]) {
                    named.push(("angle".into(), y.atan2(x.abs()).to_degrees()));
                }
            }
        }
        named
    }
}

impl Kernel<'_> {
    /// Fills in the lower triangle of the covariance of sites at these positions, in rows. Each
    /// entry of `slopes`, if it is given, gets the derivatives by the free parameters.
    pub fn fill(&self, positions: &[Lag], matrix: &mut [f64], mut slopes: Option<&mut Vec<f64>>) {
        let (Family { space, free, options, .. }, a) = (self.family, &self.metric.matrix);
        let shared = self.variance * (1.0 - self.nugget);
        for (i, row) in matrix.chunks_exact_mut(positions.len()).enumerate() {
            for (j, entry) in row[..=i].iter_mut().enumerate() {
                let lag = space.lag(&positions[j], &positions[i]);
                let scaled = self.metric.apply(lag);
                let square: f64 = scaled.iter().map(|x| x * x).sum();
                let value = self.correlation.at(square);
                *entry = if i == j { self.variance } else { shared * value.rho };
                let Some(slopes) = &mut slopes else { continue };
                let outwards = 2.0 * shared * value.by_square / square.max(f64::MIN_POSITIVE);
                slopes.extend(free.iter().map(|p| match p.at {
                    VARIANCE => *entry,
                    _ if i == j => 0.0,
                    NUGGET => -self.variance * value.rho,
                    SMOOTH => shared * value.by_smoothness,
                    DECAYS..SHEARS if !options.anisotropy => outwards * square,
                    DECAYS..SHEARS => {
                        let axis = p.at - DECAYS;
                        let along: f64 = a.iter().zip(scaled).map(|(row, y)| row[axis] * y).sum();
                        outwards * along * lag[axis]
                    }
                    _ => {
                        let (row, column) = PAIRS[p.at - SHEARS];
                        outwards * scaled[row] * a[column][column] * lag[column]
                    }
                }));
            }
        }
    }
}
