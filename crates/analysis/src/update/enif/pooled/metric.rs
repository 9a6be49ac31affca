//! Estimates the directions in which a field is continuous, so that "nearest" means "most alike".

use assimilo_model::{Lattice, MAX_AXES, Points};
use ndarray::Array2;

use super::correlation;
use crate::shared::order::{Allowed, Lag, Metric, Pattern, indices, spread};

/// Sites sampled for each lag, or from each level.
const SAMPLE: usize = 512;

/// From the mean correlations at one and two cells along each axis, and one along each diagonal.
pub(super) fn of_lattice(lattice: &Lattice, allowed: Allowed, anomalies: &Array2<f32>) -> Metric {
    let short = |lag: &[i32; MAX_AXES]| {
        lag.iter().map(|step| step.abs()).sum::<i32>() <= 2 && lag.iter().rev().gt(&[0; MAX_AXES])
    };
    let mean_correlation = |lag: [i32; MAX_AXES]| {
        let pair = |site: usize| {
            let other = lattice.site_at(lattice.index_of(site), lag)?;
            let is_allowed = allowed.is_none_or(|allowed| allowed(site as u32, other));
            is_allowed.then(|| correlation(anomalies, site, other as usize))
        };
        let pairs: Vec<f64> = spread(lattice.cells.len(), SAMPLE).filter_map(pair).collect();
        (!pairs.is_empty())
            .then(|| (lag.map(f64::from), pairs.iter().sum::<f64>() / pairs.len() as f64))
    };
    let fits = |lag: &[i32; MAX_AXES]| {
        lag.iter().zip(lattice.grid.extent()).all(|(h, length)| h.abs() < length)
    };
    let lags = indices([-2; _], [1; _], [3; _]).filter(short).filter(fits);
    Metric::diagonal([1.0; _]).fitted(&lags.filter_map(mean_correlation).collect::<Vec<_>>())
}

/// Makes the points' bounding box a cube, since the axes may well be in different units.
pub(super) fn of_extent(points: &Points) -> Metric {
    Metric::diagonal(std::array::from_fn(|axis| {
        let along = || (0..points.len()).map(|site| points.at(site)[axis]);
        let span = along().fold(f64::MIN, f64::max) - along().fold(f64::MAX, f64::min);
        if span.is_normal() { span.recip() } else { 0.0 }
    }))
}

/// From sites and their nearest parents, at every level where they still clearly correlate.
pub(super) fn of_points(points: &Points, pattern: &Pattern, anomalies: &Array2<f32>) -> Metric {
    let (start, mut pairs) = (of_extent(points), Vec::<(Lag, f64)>::new());
    for level in (0..pattern.levels.len()).rev() {
        let with_parents = pattern.sample(level, SAMPLE).into_iter().flat_map(|step| {
            let site = pattern.order[step] as usize;
            let nearest = pattern.parents(step).take(4).map(|parent| parent as usize);
            nearest
                .map(move |parent| (points.lag(site, parent), correlation(anomalies, site, parent)))
        });
        let level: Vec<_> = with_parents.filter(|(lag, _)| start.length(*lag) > 0.0).collect();
        if level.iter().map(|pair| pair.1).sum::<f64>() > 0.4 * level.len() as f64 {
            pairs.extend(level);
        }
    }
    // Ten numbers are fitted, from correlations that are each quite noisy.
    if pairs.len() < 100 { start } else { start.fitted(&pairs) }
}
