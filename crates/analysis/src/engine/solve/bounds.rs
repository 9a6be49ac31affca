//! The bounds that a step is solved within, so that the other sites make up for a site that is held.
//!
//! Each is an inequality on one more component, the site itself. Only sites that matter to the data
//! by themselves are held; clipping any other afterwards costs the fit next to nothing.

use std::borrow::Cow;

use assimilo_model::{Relation, Sparse, sparse};
use assimilo_numeric::lanes::Lanes;
use ndarray::{Array2, ArrayView2};

use crate::engine::scale::errors::Errors;
use crate::engine::sensitivity::jacobian::Jacobian;
use crate::engine::sensitivity::operator::Operator;
use crate::engine::sensitivity::reading::Reading;
use crate::shared::field::{Field, Sample, has_geometry};

/// A bound is out of reach beyond this many of the prior's standard deviations.
const REACH: f64 = 3.5;

/// A site matters if one standard deviation of it moves the responses by this many errors.
const MATTERS: f64 = 1.0;

/// The sites that matter most are held, up to this many.
pub(crate) const MOST_HELD: usize = 200;

/// A bound gives as a datum with this error does, in the prior's standard deviations.
const GIVE: f64 = 0.01;

struct Held {
    /// Among the sites of all fields.
    site: usize,
    std: f64,
    /// In standard deviations from the prior's mean.
    limits: Vec<(Relation, f64)>,
}

pub(crate) struct Bounds(Vec<Held>);

impl Bounds {
    pub fn find(fields: &[Field], samples: &[Sample<f32>], jacobian: &Jacobian) -> Self {
        let (mut held, mut first) = (Vec::new(), 0);
        let sizes = std::cell::LazyCell::new(|| sizes(jacobian));
        for (field, Sample { domain, mean, std, .. }) in fields.iter().zip(samples) {
            // The layered solve's few steps cannot hold a site that it reads.
            let may_hold =
                field.updated && (jacobian.reading.layered.is_none() || !has_geometry(field.group));
            for at in (0..std.len()).filter(|_| may_hold) {
                let [low, high] =
                    field.interval(domain.cells[at]).map(|x| (x - mean[at]) / std[at]);
                let sides = [(Relation::AtLeast, low), (Relation::AtMost, high)];
                let limits = sides.into_iter().filter(|side| side.1.abs() < REACH);
                if low.abs().min(high.abs()) < REACH
                    && sizes[first + at].0[0].abs() * std[at] > MATTERS
                {
                    held.push(Held { site: first + at, std: std[at], limits: limits.collect() });
                }
            }
            first += std.len();
        }
        let size = |held: &Held| sizes[held.site].0[0].abs() * held.std;
        held.sort_by(|a, b| size(b).total_cmp(&size(a)));
        held.truncate(MOST_HELD);
        Self(held)
    }

    pub fn none() -> Self {
        Self(Vec::new())
    }

    /// The components, and then each held site in its standard deviations.
    pub fn reading<'a>(&self, components: &'a Reading) -> Cow<'a, Reading> {
        if self.0.is_empty() {
            return Cow::Borrowed(components);
        }
        let extended = |operator: &Operator, reads: bool| {
            let rows = sparse::from_rows((self.0.len(), operator.sites()), |at, out| {
                out.extend(reads.then(|| (self.0[at].site, self.0[at].std.recip())));
            });
            operator.stacked(&Operator::new(operator.sites(), &rows, &|_, _| ()))
        };
        let layered = components.layered.as_ref();
        Cow::Owned(Reading {
            linear: extended(&components.linear, true),
            layered: layered
                .map(|(operator, columns)| (extended(operator, false), columns.clone())),
        })
    }

    /// A row for each bound, given the held sites' rows of [`Self::reading`], from the prior's mean.
    pub fn rows(&self, members: ArrayView2<f64>) -> Rows {
        let sides = self
            .0
            .iter()
            .enumerate()
            .flat_map(|(at, held)| held.limits.iter().map(move |side| (at, side)));
        let sides = Vec::from_iter(sides);
        let shortfall =
            |(row, j): (usize, usize)| (sides[row].1.1 - members[[sides[row].0, j]]) / GIVE;
        Rows {
            mixing: sparse::from_rows((sides.len(), self.0.len()), |row, out| {
                out.push((sides[row].0, GIVE.recip()))
            }),
            errors: Errors {
                sparse: Sparse::eye(sides.len()),
                low_rank: Array2::zeros((sides.len(), 0)),
            },
            shortfalls: Array2::from_shape_fn((sides.len(), members.ncols()), shortfall),
            relations: sides.iter().map(|side| side.1.0).collect(),
        }
    }
}

/// What a step is to meet: data, bounds or both.
pub(crate) struct Rows {
    /// From the components.
    pub mixing: Sparse,
    pub errors: Errors,
    /// d + e - y.
    pub shortfalls: Array2<f64>,
    pub relations: Vec<Relation>,
}

impl Rows {
    /// These rows and components, then the other's.
    pub fn stacked(mut self, other: Self) -> Self {
        if other.relations.is_empty() {
            return self;
        }
        self.shortfalls
            .append(ndarray::Axis(0), other.shortfalls.view())
            .expect("the same members");
        let (rows, columns) = self.mixing.shape();
        let mixing = sparse::from_rows(
            (rows + other.mixing.rows(), columns + other.mixing.cols()),
            |row, out| match row.checked_sub(rows) {
                None => out.extend(sparse::row(&self.mixing, row)),
                Some(row) => {
                    out.extend(sparse::row(&other.mixing, row).map(|(at, x)| (columns + at, x)))
                }
            },
        );
        Self {
            mixing,
            errors: self.errors.stacked(&other.errors),
            shortfalls: self.shortfalls,
            relations: [self.relations, other.relations].concat(),
        }
    }
}

/// About how far a unit of each site moves the responses.
fn sizes(Jacobian { mixing, reading, .. }: &Jacobian) -> Vec<Lanes<f64, 1>> {
    let mut weights = vec![Lanes::<f64, 1>::default(); mixing.cols()];
    mixing.iter().for_each(|(share, (_, at))| weights[at].0[0] = share.hypot(weights[at].0[0]));
    let mut sizes = vec![Lanes::default(); reading.linear.features()];
    reading.linear.absolute().transposed_times(0.., &weights, &mut sizes);
    sizes
}
