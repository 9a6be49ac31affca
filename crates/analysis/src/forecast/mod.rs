//! Conditions forecasts on the data through the members' responses, with no further simulation.
//!
//! This is the data-space inversion of Sun and Durlofsky (2017), "A new data-space inversion
//! procedure for efficient uncertainty quantification in subsurface flow problems", in its linear
//! form. With b a ridge regression of a forecast on the whitened responses, member j moves by
//!
//! ```text
//! b^T (d + e - y)
//! ```
//!
//! Its b is fitted without it. A regression that had seen it would explain away its own deviation,
//! and the intervals would be too narrow.
//!
//! Members that are matched already have used these data once. They are narrowed less, and are not
//! moved if what is left of their misfit looks like the meters' own error.

mod bias;
mod limits;

use std::collections::BTreeMap;

use assimilo_model::{Error, Fault, Result, fail};
use assimilo_numeric::dense::{self, Svd};
use assimilo_numeric::special::{median, smooth_step};
use ndarray::{Array1, Array2, ArrayView2, ArrayViewMut2, Axis};

use crate::hold_out::HoldOut;
use crate::maps::{self, MOST_BLOCKS, Maps, Source};
use crate::prepare::{self, screen};
use crate::problem::Problem;
use crate::record::{DropReason, DroppedObservation};
use crate::settings::Settings;
use crate::shared::data::Data;
use crate::shared::monitor::Unwatched;
use crate::update::Method;

/// The factors on the errors' covariance that are tried. 1 is exact for a linear problem with
/// members to spare; more guards against what is neither.
const INFLATIONS: [f64; 7] = [1.0, 3.0, 10.0, 30.0, 100.0, 1e3, 1e12];

/// An ensemble is far from the data at this misfit, or with this share of them beyond its reach.
const FAR: f64 = 10.0;
const MANY_OUTLIERS: f64 = 0.1;

/// Members count as matched below the first of these misfits, and not at all above the second.
/// A low misfit to few data shows nothing, so the same goes for the number of data.
const MATCHED: [f64; 2] = [5.0, 15.0];
const ENOUGH_DATA: [f64; 2] = [10.0, 30.0];

/// The share of the usual narrowing that matched members get.
const NARROWING: f64 = 0.5;

/// Matched members move in full below the first of these signs of bias, and not above the second.
const BIASED: [f64; 2] = [0.0, 1.0];

/// With fewer members, leaving one out leaves nothing to regress on.
const MIN_MEMBERS: usize = 4;

/// The values that are conditioned at a time.
const BAND_VALUES: usize = 1 << 15;

/// Conditions `forecasts`, with a row for each quantity and a column for each member, on the
/// problem's observations. The problem needs groups only where an operator stands in for responses.
///
/// Members and observations are screened as in an analysis. A member that is left out, or lacks a
/// forecast, comes back as NaN there. A quantity stays within the limits that its members
/// evidently keep to, such as zero or a rate target.
pub fn condition_forecasts(
    problem: &Problem,
    forecasts: ArrayView2<f64>,
    seed: u64,
) -> Result<Array2<f64>> {
    Ok(Conditioned::new(problem, forecasts.to_owned(), seed, None)?.values)
}

/// Conditioned forecasts, and how far to trust them.
pub struct Conditioned {
    /// As [`condition_forecasts`] gives them.
    pub values: Array2<f64>,
    /// Why they are only a rough guide, if they are. It is ASCII, and has none of the user's text.
    pub warning: Option<String>,
}

impl Conditioned {
    /// About the most bytes that [`Self::new`] needs, besides the problem and the forecasts. Each
    /// of the `sets` is a size, and whether it is a map.
    pub fn memory(quantities: usize, sets: &[(usize, bool)], members: usize) -> u64 {
        let rows =
            |&(size, is_map): &(usize, bool)| if is_map { size.min(MOST_BLOCKS) } else { size };
        let (observations, maps) = (sets.iter().map(rows).sum(), sets.iter().filter(|set| set.1));
        let maps: u64 = maps.map(|set| maps::bytes(set.0, rows(set), members)).sum();
        let [q, m, n] = [quantities, observations, members].map(|count| count as u64);
        let (patterns, band) = (q * (n + 100), 12 * 8 * n.max(BAND_VALUES as u64));
        maps + patterns + band + 8 * n * (12 * m + 6 * m.min(n))
    }

    /// As [`condition_forecasts`], but in place, and not on the data that are held out.
    pub fn new(
        problem: &Problem,
        mut forecasts: Array2<f64>,
        seed: u64,
        hold_out: Option<HoldOut>,
    ) -> Result<Self> {
        problem.check_parts()?;
        problem.check_members("the forecasts", forecasts.ncols())?;
        let maps = Maps::of(problem, Source::Found)?;
        let problem = &maps.problem(problem);
        let settings = Settings {
            seed,
            hold_out,
            min_members: MIN_MEMBERS,
            ..Settings::new(Method::default())
        };
        let survivors = screen::survivors(problem, &settings)?;
        let fields = prepare::fields(problem, &settings, &survivors);
        let responses = prepare::responses(problem, &fields, &survivors, &Unwatched)?;
        let perturbations = prepare::perturbations(problem, &survivors, &settings)?;
        let inputs = prepare::Inputs {
            responses: &responses,
            perturbations: &perturbations,
            first: None,
            numbers: None,
        };
        let (data, dropped) = prepare::data(problem, inputs, &survivors.ids, &settings)?;

        let mut by_members = BTreeMap::<Vec<bool>, Vec<usize>>::new();
        for (row, values) in forecasts.rows().into_iter().enumerate() {
            let present = survivors.columns.iter().map(|&column| values[column].is_finite());
            by_members.entry(present.collect()).or_default().push(row);
        }
        let misfit = median(data.misfits(data.responses.view()));
        let matched =
            (1.0 - smooth_step(MATCHED, misfit)) * smooth_step(ENOUGH_DATA, data.len() as f64);
        for (present, rows) in by_members {
            let members = Vec::from_iter((0..present.len()).filter(|&j| present[j]));
            if members.is_empty() {
                rows.iter().for_each(|&row| forecasts.row_mut(row).fill(f64::NAN));
                continue;
            }
            if members.len() < MIN_MEMBERS {
                let (row, count) = (rows[0], members.len());
                fail!(
                    TooFewMembers,
                    "{count} usable members have forecast {row}, and {MIN_MEMBERS} are needed"
                );
            }
            let regression = Regression::new(&data, &members, matched)?;
            let columns: Vec<usize> = members.iter().map(|&j| survivors.columns[j]).collect();
            for rows in rows.chunks(BAND_VALUES.div_ceil(members.len())) {
                let value = |(at, j): (usize, usize)| forecasts[[rows[at], columns[j]]];
                let mut band = Array2::from_shape_fn((rows.len(), columns.len()), value);
                regression.condition(band.view_mut())?;
                for (&row, values) in rows.iter().zip(band.rows()) {
                    let mut row = forecasts.row_mut(row);
                    row.fill(f64::NAN);
                    columns.iter().zip(values).for_each(|(&column, &value)| row[column] = value);
                }
            }
        }
        Ok(Self { values: forecasts, warning: far_from(misfit, data.len(), &dropped) })
    }
}

fn far_from(misfit: f64, used: usize, dropped: &[DroppedObservation]) -> Option<String> {
    let outliers = dropped.iter().filter(|own| own.reason == DropReason::Outlier).count();
    let all = outliers + used;
    let how = if outliers > 1 && outliers as f64 > MANY_OUTLIERS * all as f64 {
        format!("{outliers} of {all} observations lie beyond them all, and were left out")
    } else if misfit > FAR {
        format!("the median one has a misfit of {misfit:.1}, where the truth has about 1")
    } else {
        return None;
    };
    Some(format!(
        "the members are far from the data: {how}. Conditioning is linear, so take this forecast \
         as a rough guide, and match the history first"
    ))
}

fn overflow() -> Error {
    Error::new(Fault::Numerical, "the responses or forecasts overflow; rescale them")
}

/// What all quantities with the same members share.
struct Regression {
    /// The whitened responses' singular values, and their directions among the members.
    values: Array1<f64>,
    v: Array2<f64>,
    /// Along the responses' directions.
    innovations: Array2<f64>,
    matched: f64,
    trust: f64,
}

impl Regression {
    /// `matched` runs from 0, for members that have not seen the data, to 1.
    fn new(data: &Data, members: &[usize], matched: f64) -> Result<Self> {
        let n = members.len() as f64;
        let white = |array: &Array2<f64>| data.noise.whiten(array.select(Axis(1), members).view());
        let anomalies = dense::centred(white(&data.responses).view());
        let Svd { u, values, v } = dense::thin_svd(anomalies.view()).ok_or_else(overflow)?;
        let innovations = dense::product(u.t(), white(&data.innovations()).view());
        let mean = data.responses.select(Axis(1), members).sum_axis(Axis(1)) / n;
        let bias = bias::evidence(data, &mean, u.view(), &(values.pow2() / (n - 1.0)));
        let trust = 1.0 - matched * bias.map_or(0.0, |z| smooth_step(BIASED, z));
        Ok(Self { values, v, innovations, matched, trust })
    }

    fn condition(&self, mut forecasts: ArrayViewMut2<f64>) -> Result<()> {
        let (matched, trust, n) = (self.matched, self.trust, forecasts.ncols() as f64);
        let shifts = self.shifts(forecasts.view());
        if !shifts.iter().all(|shift| shift.is_finite()) {
            return Err(overflow());
        }
        let narrowing = 1.0 - matched * (1.0 - NARROWING);
        for (mut row, shifts) in forecasts.rows_mut().into_iter().zip(shifts.rows()) {
            let ([low, high], common) = (limits::of(row.view(), matched > 0.5), shifts.sum() / n);
            row.zip_mut_with(&shifts, |value, shift| {
                let moved = *value + trust * (common + narrowing * (shift - common));
                *value = moved.clamp(low, high);
            });
        }
        Ok(())
    }

    /// Each inflation's shifts, averaged by how well it predicts a forecast from noisy responses.
    fn shifts(&self, forecasts: ArrayView2<f64>) -> Array2<f64> {
        let (Self { values, v, innovations, .. }, n) = (self, forecasts.ncols() as f64);
        let centred = dense::centred(forecasts.view());
        let along = dense::product(centred.view(), v.view());
        let (mut shifts, mut weights) =
            (Array2::zeros(forecasts.dim()), Array1::<f64>::zeros(forecasts.nrows()));
        let mut least = Array1::from_elem(forecasts.nrows(), f64::INFINITY);
        for inflation in INFLATIONS {
            let gains = values.mapv(|s| s / (s * s + (n - 2.0) * inflation));
            let (b, kept) = (&along * &gains, &gains * values);
            let spare = v.pow2().dot(&kept).mapv(|leverage| (1.0 - 1.0 / n - leverage).max(1e-12));
            let held_out = (&centred - dense::product((&along * &kept).view(), v.t())) / spare;
            let own_part = (v * &innovations.t()).dot(&gains);
            let shift = dense::product(b.view(), innovations.view()) - &held_out * &own_part;
            let errors = held_out.pow2().sum_axis(Axis(1)) / n + b.pow2().sum_axis(Axis(1));
            for (row, error) in errors.into_iter().enumerate() {
                let loss = 0.5 * n * error.max(f64::MIN_POSITIVE).ln();
                let lowest = least[row].min(loss);
                let (before, now) = ((lowest - least[row]).exp(), (lowest - loss).exp());
                shifts.row_mut(row).zip_mut_with(&shift.row(row), |sum: &mut f64, new| {
                    *sum = before * *sum + now * new
                });
                (weights[row], least[row]) = (before * weights[row] + now, lowest);
            }
        }
        shifts / weights.insert_axis(Axis(1))
    }
}
