//! A field's coefficients on its parents: each site's own, moved towards those of the sites like it
//! as far as sampling error explains their differences.

use assimilo_numeric::small;
use rayon::prelude::*;

use super::choose::Parent;
use super::{EXACT, Parents, Sites, Tie};
use crate::shared::pyramid::LAYER_AXIS;

/// No coefficient is moved by more standard errors than this, so one that truly differs stays.
const MOST_ERRORS: f64 = 3.0;

/// A site's coefficient on one parent, in standard deviations.
#[derive(Clone, Copy, Default)]
struct Estimate {
    parent: Option<usize>,
    value: f64,
    /// Of the value; 0 where the tie is exact.
    variance: f64,
}

/// Fills in the `rows` of a field's sites.
pub(super) fn fit(sites: Sites, field: usize, chosen: &[Parent], rows: &mut [Parents]) -> Vec<Tie> {
    if chosen.is_empty() {
        return Vec::new();
    }
    let first = sites.firsts[field];
    let mut estimates = vec![Estimate::default(); rows.len() * chosen.len()];
    let by_site = estimates.par_chunks_mut(chosen.len()).enumerate().with_min_len(256);
    by_site.for_each(|(site, own)| {
        own.iter_mut()
            .zip(chosen)
            .for_each(|(own, parent)| own.parent = parent.of(sites, field, site));
        least_squares(sites, first + site, own);
    });
    let classes = classes(sites, field);
    let mut ties = Vec::new();
    for at in 0..chosen.len() {
        let own: Vec<Estimate> = estimates.iter().skip(at).step_by(chosen.len()).copied().collect();
        // What is alike may be the correlation, or the slope in the fields' own units.
        let units = |(site, own): (usize, &Estimate)| {
            own.parent.map_or(1.0, |parent| sites.std(parent) / sites.std(first + site))
        };
        let [plain, sloped] = [vec![1.0; own.len()], own.iter().enumerate().map(units).collect()]
            .map(|units| pooled(&own, &units, &classes));
        let values = if sloped.0 < plain.0 { sloped.1 } else { plain.1 };
        let mut tied = Vec::new();
        for (site, (own, value)) in own.iter().zip(values).enumerate() {
            if let Some(parent) = own.parent.filter(|_| value.abs() > 1e-5) {
                rows[site].push((parent, value));
                tied.push((value.abs(), first + site, parent));
            }
        }
        let (cells, exact) =
            (tied.len(), own.iter().all(|own| own.parent.is_some() && own.variance == 0.0));
        if cells > 0 {
            let (_, (_, site, parent), _) =
                tied.select_nth_unstable_by(cells / 2, |a, b| a.0.total_cmp(&b.0));
            ties.push(sites.tie(*site, *parent, exact, cells));
        }
    }
    ties
}

fn least_squares(sites: Sites, site: usize, estimates: &mut [Estimate]) {
    let dot = |a: usize, b: usize| -> f64 {
        sites
            .anomalies(a)
            .iter()
            .zip(sites.anomalies(b))
            .map(|(&a, &b)| f64::from(a) * f64::from(b))
            .sum()
    };
    let parents: Vec<usize> = estimates.iter().filter_map(|estimate| estimate.parent).collect();
    let (size, total) = (parents.len(), dot(site, site));
    let mut normal = vec![0.0; size * size];
    for (i, j) in (0..size).flat_map(|i| (0..=i).map(move |j| (i, j))) {
        // The ridge serves only a site at which two parents are the same.
        normal[i * size + j] = dot(parents[i], parents[j]) * if i == j { 1.0 + 1e-14 } else { 1.0 };
    }
    if !small::factorize(&mut normal, size) {
        return estimates.fill(Estimate::default());
    }
    let mut values: Vec<f64> = parents.iter().map(|&parent| dot(site, parent)).collect();
    small::forward(&normal, size, &mut values);
    let left = total - small::dot(&values, &values);
    let noise = if left > EXACT * total { left / (sites.members() - 1 - size) as f64 } else { 0.0 };
    small::backward(&normal, size, &mut values);
    for (at, estimate) in
        estimates.iter_mut().filter(|estimate| estimate.parent.is_some()).enumerate()
    {
        let mut column = Vec::from_iter((0..size).map(|other| f64::from(other == at)));
        small::forward(&normal, size, &mut column);
        // A multiple is one to the last digit, whatever single precision made of it.
        let is_multiple = noise == 0.0 && (values[at].abs() - 1.0).abs() < 1e-6;
        estimate.value = if is_multiple { values[at].signum() } else { values[at] };
        estimate.variance = noise * small::dot(&column, &column);
    }
}

/// Sites are alike within a region, or else within a layer.
fn classes(sites: Sites, field: usize) -> Vec<u32> {
    let domain = &sites.samples[field].domain;
    domain.regions().unwrap_or_else(|| {
        let layer = |&cell: &u32| {
            domain.group.grid().map_or(0, |grid| grid.index_of(cell)[LAYER_AXIS] as u32)
        };
        domain.cells.iter().map(layer).collect()
    })
}

/// Takes each value for its site's `unit` times its class's, and returns the squared error of that,
/// in standard errors, and the values shrunk accordingly (Efron and Morris 1972).
fn pooled(estimates: &[Estimate], units: &[f64], classes: &[u32]) -> (f64, Vec<f64>) {
    let count = classes.iter().max().map_or(0, |&last| last as usize + 1);
    let noisy = || {
        let all = estimates.iter().zip(units).zip(classes.iter().map(|&class| class as usize));
        all.filter(|((estimate, _), _)| estimate.variance > 0.0)
    };
    let mut sums = vec![(0.0, 0.0); count];
    for ((own, unit), class) in noisy() {
        sums[class] = (
            sums[class].0 + own.value * unit / own.variance,
            sums[class].1 + unit * unit / own.variance,
        );
    }
    let gap =
        |own: &Estimate, unit: f64, class: usize| unit * sums[class].0 / sums[class].1 - own.value;
    let mut squares = vec![(0.0, 0.0); count];
    for ((own, &unit), class) in noisy() {
        squares[class] = (
            squares[class].0 + gap(own, unit, class).powi(2) / own.variance,
            squares[class].1 + 1.0,
        );
    }
    let shrunk = estimates.iter().zip(units).zip(classes).map(|((own, &unit), &class)| {
        let ((sum, sites), most) = (squares[class as usize], MOST_ERRORS * own.variance.sqrt());
        let moved = || ((sites / sum).min(1.0) * gap(own, unit, class as usize)).clamp(-most, most);
        own.value + if own.variance > 0.0 { moved() } else { 0.0 }
    });
    (squares.iter().map(|class| class.0).sum(), shrunk.collect())
}
