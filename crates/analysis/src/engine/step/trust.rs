//! Widens the errors of a series that no plausible member can fit together with the others.
//!
//! Each series is held out in turn, and predicted from the prior and the rest of the data. Its miss v
//! has a squared length q, in the metric of that prediction's covariance. If the model is right, q is
//! chi-squared. Where it is far beyond that, t v v^T is added to the errors, with the least t that
//! brings q back. So the further off a gauge is, the less it pulls, as under errors with heavy tails
//! (Lange, Little and Taylor 1989, "Robust statistical modeling using the t distribution").

use assimilo_model::{Relation, sparse};
use assimilo_numeric::dense::{self, Cholesky};
use ndarray::{Array1, Array2, ArrayView2, Axis, s};

use crate::engine::scale::errors::Errors;
use crate::engine::sensitivity::jacobian::{Jacobian, times};
use crate::engine::solve::Reduced;
use crate::shared::data::Data;

/// A series of one component is believed up to this many standard deviations from its prediction.
const BELIEVED: f64 = 4.0;

/// The worst series is widened and all are judged again, at most so many times.
const MOST_WIDENED: usize = 30;

/// The variance that takes an inequality out of the judgement: one that holds conflicts with nothing.
const UNJUDGED: f64 = 1e8;

/// The columns E of the covariance E E^T that is added to the errors. `shortfall` is the data less
/// the first prior's mean response, as H has it, and `members` has that prior's components.
pub(super) fn widening(
    data: &Data,
    jacobian: &Jacobian,
    covariance: ArrayView2<f64>,
    members: ArrayView2<f64>,
    shortfall: ArrayView2<f64>,
) -> Array2<f64> {
    let (mixing, rank) = (&jacobian.mixing, jacobian.mixing.cols());
    let (mut errors, _) = Errors::new(&data.noise, jacobian.residuals.view(), 1.0);
    for (mut row, (at, relation)) in
        errors.sparse.outer_iterator_mut().zip(data.relations.iter().enumerate())
    {
        row[at] += if *relation == Relation::Equal { 0.0 } else { UNJUDGED };
    }
    let mut added = Array2::zeros((rank, 0));
    // Errors that are too unlike to be combined leave nothing to judge by.
    let Ok(reduced) = Reduced::new(mixing, &errors, shortfall) else {
        return times(mixing, added.view());
    };
    let mut total = reduced.covariance + covariance.slice(s![..rank, ..rank]);
    // A fitted prior may be too narrow in some direction, and that is no fault of the data.
    let members = dense::centred(members.slice(s![..rank, ..]));
    dense::multiply_add(
        total.view_mut(),
        1.0 / members.ncols() as f64,
        members.view(),
        members.t(),
    );
    let Some(root) = Cholesky::new(total.view()).map(|factor| factor.inverse_factor()) else {
        return times(mixing, added.view());
    };
    let mut precision = dense::tall_product(root.t(), root.view());

    let known = (0..data.len()).filter(|&row| data.known[row]).map(|row| vec![row]);
    let components = |rows: Vec<usize>| {
        let mut own = Vec::from_iter(
            rows.iter().flat_map(|&row| sparse::row(mixing, row)).map(|entry| entry.0),
        );
        own.sort_unstable();
        own.dedup();
        Some(own).filter(|own| !own.is_empty())
    };
    let series =
        Vec::from_iter(jacobian.series.iter().cloned().chain(known).filter_map(components));
    for _ in 0..MOST_WIDENED {
        let weights = dense::product(precision.view(), reduced.innovations.view());
        let judged = series.iter().filter_map(|own| {
            let weights = weights.select(Axis(0), own);
            let mut miss = weights.clone();
            Cholesky::new(precision.select(Axis(0), own).select(Axis(1), own).view())?
                .solve(miss.view_mut());
            let (length, count) = ((&miss * &weights).sum(), own.len() as f64);
            // The root of a chi-squared variable has about the same spread for any count.
            let believed = (count.sqrt() - 1.0 + BELIEVED).powi(2);
            Some((length / believed, believed.recip() - length.recip(), own, miss))
        });
        let worst = judged.max_by(|a, b| a.0.total_cmp(&b.0));
        let Some((_, t, own, miss)) = worst.filter(|worst| worst.0 > 1.01) else { break };
        let mut column = Array1::zeros(rank);
        own.iter().zip(&miss).for_each(|(&at, miss)| column[at] = t.sqrt() * miss);
        // Sherman and Morrison's formula.
        let image = precision.dot(&column).insert_axis(Axis(1));
        let scale = -1.0 / (1.0 + column.dot(&image.column(0)));
        dense::multiply_add(precision.view_mut(), scale, image.view(), image.t());
        added.push_column(column.view()).expect("a row for each component");
    }
    times(mixing, added.view())
}
