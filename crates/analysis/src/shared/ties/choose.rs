//! Which scalars and earlier fields a field is tied to, judged on a sample of its sites.

use assimilo_model::Group;
use assimilo_numeric::special::mean_and_std;
use assimilo_numeric::{dense, small};
use ndarray::{Array2, Axis};

use super::scalars::remove;
use super::{EXACT, Sites};

const SAMPLED_SITES: usize = 1024;

const MOST_SCALARS: usize = 8;

/// Each makes the factor longer by its own length, so the cost stays linear in the fields.
const MOST_FIELDS: usize = 3;

/// The chance that an unrelated field is tied to any scalar.
const FALSE_ALARM: f64 = 0.001;

/// Fields are tied if their mean correlation is this many standard errors from 0, and matters.
const STANDARD_ERRORS: f64 = 4.5;
const LEAST_CORRELATION: f64 = 0.05;

/// Or, where its sign varies, if its mean square is this many times what chance gives.
const BEYOND_CHANCE: f64 = 12.0;

#[derive(Clone, Copy)]
pub(super) enum Parent {
    Scalar(usize),
    Field(usize),
}

impl Parent {
    /// The parent of one of a field's sites. It has none where the other field is no site.
    pub fn of(self, sites: Sites, field: usize, site: usize) -> Option<usize> {
        match self {
            Self::Scalar(scalar) => Some(scalar),
            Self::Field(other) => {
                let (cell, cells) =
                    (sites.samples[field].domain.cells[site], &sites.samples[other].domain.cells);
                let at = if cells.get(site) == Some(&cell) {
                    site
                } else {
                    cells.binary_search(&cell).ok()?
                };
                Some(sites.firsts[other] + at)
            }
        }
    }
}

/// Whether the same cell number is the same place in both.
fn share_cells(a: &Group, b: &Group) -> bool {
    match (a.grid(), b.grid()) {
        (Some(a), Some(b)) => a.shape() == b.shape(),
        _ => a.size() == b.size(),
    }
}

/// Common causes come first: scalars, and then the `earlier` fields for what those leave.
pub(super) fn parents(
    sites: Sites,
    field: usize,
    scalars: &[usize],
    earlier: &[usize],
) -> Vec<Parent> {
    let (sample, n) = (&sites.samples[field], sites.members());
    let picked: Vec<usize> =
        (0..sample.std.len()).step_by(sample.std.len().div_ceil(SAMPLED_SITES) | 1).collect();
    let scale = ((n - 1) as f64).sqrt().recip();
    let rows = |all: &mut dyn Iterator<Item = Option<usize>>| {
        let mut rows = Vec::new();
        for site in all {
            rows.extend(
                (0..n)
                    .map(|j| site.map_or(0.0, |site| f64::from(sites.anomalies(site)[j]) * scale)),
            );
        }
        Array2::from_shape_vec((rows.len() / n, n), rows).expect("whole rows")
    };
    let mut own = rows(&mut picked.iter().map(|site| Some(sites.firsts[field] + site)));
    let others = earlier
        .iter()
        .filter(|&&other| share_cells(sample.domain.group, sites.samples[other].domain.group));
    let others = others.map(|&other| Parent::Field(other));
    let mut others: Vec<_> = others
        .map(|other| (other, rows(&mut picked.iter().map(|&at| other.of(sites, field, at)))))
        .collect();
    let mut candidates = rows(&mut scalars.iter().copied().map(Some));

    let mut chosen = Vec::new();
    while chosen.len() < MOST_SCALARS.min(n / 4)
        && let Some(best) = best_scalar(&own, &candidates)
    {
        let direction = unit(candidates.row(best).to_vec());
        for array in [&mut own, &mut candidates]
            .into_iter()
            .chain(others.iter_mut().map(|other| &mut other.1))
        {
            array
                .as_slice_mut()
                .expect("rows")
                .chunks_mut(n)
                .for_each(|row| remove(row, &direction));
        }
        chosen.push(Parent::Scalar(scalars[best]));
    }
    for _ in 0..MOST_FIELDS.min(n / 4) {
        let strengths = others
            .iter()
            .enumerate()
            .filter_map(|(at, other)| Some((at, strength(&own, &other.1)?)));
        let Some((best, _)) = strengths.max_by(|a, b| a.1.total_cmp(&b.1)) else { break };
        let (parent, rows) = others.remove(best);
        for array in [&mut own].into_iter().chain(others.iter_mut().map(|other| &mut other.1)) {
            for (row, along) in array.as_slice_mut().expect("rows").chunks_mut(n).zip(rows.rows()) {
                remove(row, &unit(along.to_vec()));
            }
        }
        chosen.push(parent);
    }
    chosen
}

/// Of length 1, or 0 if it is round-off.
fn unit(mut row: Vec<f64>) -> Vec<f64> {
    let squares = small::dot(&row, &row);
    let scale = if squares > EXACT { squares.sqrt().recip() } else { 0.0 };
    row.iter_mut().for_each(|x| *x *= scale);
    row
}

fn units(rows: &Array2<f64>) -> Array2<f64> {
    let values = rows.rows().into_iter().flat_map(|row| unit(row.to_vec()));
    Array2::from_shape_vec(rows.dim(), values.collect()).expect("whole rows")
}

/// By chance, what a scalar explains of a field is a sum of squares weighted by the field's
/// eigenvalues, whose tail is bounded in Laurent and Massart (2000), "Adaptive estimation of a
/// quadratic functional by model selection", lemma 1.
fn best_scalar(field: &Array2<f64>, scalars: &Array2<f64>) -> Option<usize> {
    let field = (scalars.nrows() > 0).then(|| units(field))?;
    let explained = dense::product(units(scalars).view(), field.t()).pow2().sum_axis(Axis(1));
    let (best, most) = explained.into_iter().enumerate().max_by(|a, b| a.1.total_cmp(&b.1))?;
    let narrow = if field.nrows() < field.ncols() { field.view() } else { field.t() };
    let gram = dense::product(narrow, narrow.t());
    // The root of the sum of the squared eigenvalues, which also bounds the largest.
    let (size, odds) = (gram.pow2().sum().sqrt(), (scalars.nrows() as f64 / FALSE_ALARM).ln());
    let largest = dense::product(gram.view(), gram.view()).pow2().sum().sqrt().sqrt();
    let by_chance = gram.diag().sum() + 2.0 * size * odds.sqrt() + 2.0 * largest * odds;
    (most * (field.ncols() - 1) as f64 > by_chance && most > 0.0).then_some(best)
}

/// The mean squared correlation of two fields, if it is beyond chance. Sites are correlated but
/// members are not, so each member's own mean product gives the standard error.
fn strength(a: &Array2<f64>, b: &Array2<f64>) -> Option<f64> {
    let (products, n) = (units(a) * units(b), a.ncols() as f64);
    let mean_square = products.sum_axis(Axis(1)).pow2().mean()?;
    let (mean, std) = mean_and_std(&products.mean_axis(Axis(0))?.to_vec());
    let signed =
        mean.abs() > STANDARD_ERRORS * std / n.sqrt() && n * mean.abs() > LEAST_CORRELATION;
    (signed || mean_square > (BEYOND_CHANCE / n).min(0.99)).then_some(mean_square)
}
