//! H, carried from one MDA step to the next and corrected by what the simulator did.
//!
//! After a step, the members hardly differ in what the data read, so a new regression on them finds
//! next to nothing. But each member's change shows the sensitivity along just those directions. So a
//! series keeps its components, and how its rows mix them is regressed on their changes.

use assimilo_model::{Fitted, Result, Sparse, Vector, fail, sparse};
use assimilo_numeric::dense::{self, Svd};
use ndarray::{Array2, ArrayView2, Axis, s};
use rayon::prelude::*;

use crate::engine::scale::warp::{self, Warp};
use crate::engine::sensitivity::jacobian::{Component, Fit};
use crate::engine::sensitivity::numbering::Numbering;
use crate::engine::sensitivity::reading::Reading;
use crate::shared::field::Sample;
use crate::shared::kept_rows;
use crate::shared::monitor::Phase;
use crate::shared::step::Step;

const NAME: &str = "linear/carried";

/// The ridges that are tried on a correction, as shares of the largest squared singular value.
const RIDGES: [f64; 7] = [1e-8, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 1e6];

fn name(part: &str) -> String {
    format!("{NAME}/{part}")
}

/// Each component's value in each member.
fn values(
    terms: &Sparse,
    numbering: &Numbering,
    samples: &[Sample<f32>],
    phase: &Phase,
) -> Result<Array2<f64>> {
    Reading { linear: numbering.operator(terms), layered: None }.values(samples, phase)
}

/// Keeps these series' fits.
pub(crate) fn save(
    step: &Step,
    fits: &[(Vec<usize>, Fit)],
    numbering: &Numbering,
    samples: &[Sample<f32>],
    phase: &Phase,
) -> Result<Fitted> {
    let (data, mut fitted) = (step.data, Fitted::default());
    let fits: Vec<_> = fits.iter().filter(|(_, fit)| !fit.components.is_empty()).collect();
    let components: Vec<&Component> = fits.iter().flat_map(|(_, fit)| &fit.components).collect();
    if components.is_empty() {
        return Ok(fitted);
    }
    let terms = sparse::from_rows((components.len(), numbering.len()), |at, out| {
        out.extend(&components[at].linear)
    });
    let widest = fits.iter().map(|(_, fit)| fit.components.len()).max().unwrap_or(0);
    let (mut series, mut mixing) =
        (vec![u32::MAX; data.len()], Array2::zeros((data.len(), widest)));
    let (mut warps, mut residuals) =
        (vec![Warp::default(); data.len()], Array2::zeros(data.responses.dim()));
    for (at, (rows, fit)) in fits.iter().enumerate() {
        for (own, &row) in rows.iter().enumerate() {
            (series[row], warps[row]) = (at as u32, fit.warps[own]);
            mixing.slice_mut(s![row, ..fit.components.len()]).assign(&fit.mixing.row(own));
            residuals.row_mut(row).assign(&fit.residuals.row(own));
        }
    }
    let values = values(&terms, numbering, samples, phase)?;
    fitted.put(name("values"), Vector::F64(values.iter().copied().collect()));
    fitted.put(
        name("ranks"),
        Vector::U32(fits.iter().map(|(_, fit)| fit.components.len() as u32).collect()),
    );
    fitted.put(name("members"), Vector::U32(step.ids.to_vec()));
    fitted.put(name("series"), Vector::U32(series));
    fitted.put(
        name("data"),
        Vector::F64(data.origin.iter().map(|(set, row)| set.values()[*row]).collect()),
    );
    fitted.put_sparse(&name("terms"), terms);
    for (part, array) in
        [("mixing", &mixing), ("residuals", &residuals), ("responses", &data.responses)]
    {
        kept_rows::save(&name(part), array, data, &mut fitted);
    }
    warp::save(&name("warps"), &warps, data, &mut fitted);
    Ok(fitted)
}

/// The series that the last step kept.
#[derive(Default)]
pub(crate) struct Carried {
    pub fits: Vec<(Vec<usize>, Fit)>,
    /// The sums of squares of the responses' changes, and of what the fits leave of them.
    pub changes: f64,
    pub missed: f64,
}

impl Carried {
    /// Nothing is carried if the sites or the members are others than they were.
    pub fn load(
        step: &Step,
        numbering: &Numbering,
        samples: &[Sample<f32>],
        phase: &Phase,
    ) -> Result<Self> {
        let data = step.data;
        let Some(fitted) =
            step.previous.filter(|kept| step.number > 1 && kept.has(&name("values")))
        else {
            return Ok(Self::default());
        };
        let (terms, ids) = (fitted.sparse(&name("terms"))?, fitted.u32s(&name("members"))?);
        let columns: Option<Vec<usize>> =
            step.ids.iter().map(|id| ids.binary_search(id).ok()).collect();
        let Some(columns) = columns.filter(|_| terms.cols() == numbering.len()) else {
            return Ok(Self::default());
        };
        let Ok(before) =
            ArrayView2::from_shape((terms.rows(), ids.len()), fitted.f64s(&name("values"))?)
        else {
            fail!(Damaged, "part {NAME} of the fitted model has the wrong length");
        };
        let moves = values(&terms, numbering, samples, phase)? - before.select(Axis(1), &columns);
        let rows = |part: &str| kept_rows::load(&name(part), data, fitted);
        let (mixing, warps) = (rows("mixing")?, warp::load(&name("warps"), data, fitted)?);
        let residuals = rows("residuals")?.select(Axis(1), &columns);
        let responses = warp::warped(&warps, data, data.responses.view());
        let changes = &responses
            - warp::warped(&warps, data, rows("responses")?.select(Axis(1), &columns).view());

        let (ranks, series) = (fitted.u32s(&name("ranks"))?, fitted.u32s(&name("series"))?);
        let (observed, mut members) = (fitted.f64s(&name("data"))?, vec![Vec::new(); ranks.len()]);
        for (row, then) in kept_rows::places(&name("mixing"), data, fitted)?.into_iter().enumerate()
        {
            let (set, own) = data.origin[row];
            // Another value under the same number is another observation.
            let same = then.filter(|&then| observed[then] == set.values()[own] && !data.known[row]);
            if let Some(rows) = same.and_then(|then| members.get_mut(series[then] as usize)) {
                rows.push(row);
            }
        }
        let firsts = ranks
            .iter()
            .scan(0, |next, &rank| Some(std::mem::replace(next, *next + rank as usize)));
        let all: Vec<_> = members
            .into_iter()
            .zip(firsts)
            .zip(ranks)
            .filter(|((rows, _), _)| !rows.is_empty())
            .collect();
        let corrected = all.into_par_iter().filter_map(|((rows, first), &rank)| {
            let (own, of) =
                (first..first + rank as usize, |array: &Array2<f64>| array.select(Axis(0), &rows));
            let (moves, changes) = (moves.slice(s![own.clone(), ..]), of(&changes));
            let mixing = of(&mixing).slice_move(s![.., ..rank as usize]);
            let (correction, missed) =
                ridge(moves, &changes - dense::product(mixing.view(), moves))?;
            let component =
                |at| Component { linear: sparse::row(&terms, at).collect(), layered: Vec::new() };
            let fit = Fit {
                mixing: mixing + correction,
                components: own.map(component).collect(),
                warps: rows.iter().map(|&row| warps[row]).collect(),
                residuals: dense::centred((of(&residuals) + &missed).view()),
                step_residuals: None,
                squares: dense::centred(of(&responses).view()).pow2().sum(),
            };
            Some((changes.pow2().sum(), missed.pow2().sum(), rows, fit))
        });
        let mut carried = Self::default();
        for (changes, missed, rows, fit) in corrected.collect::<Vec<_>>() {
            (carried.changes, carried.missed) =
                (carried.changes + changes, carried.missed + missed);
            carried.fits.push((rows, fit));
        }
        Ok(carried)
    }
}

/// The targets' coefficients on the inputs, and their leave-one-out residuals, averaged over the
/// ridges by how well each predicts.
fn ridge(inputs: ArrayView2<f64>, targets: Array2<f64>) -> Option<(Array2<f64>, Array2<f64>)> {
    let (Svd { u, values, v }, n) = (dense::thin_svd(inputs)?, inputs.ncols() as f64);
    let along = dense::product(targets.view(), v.view());
    let tried = RIDGES.map(|ridge| {
        let gains = values.mapv(|s| s / (s * s + ridge * values[0].powi(2) + f64::MIN_POSITIVE));
        let kept = &gains * &values;
        let spare = v.pow2().dot(&kept).mapv(|leverage| (1.0 - leverage).max(1e-9));
        let left = (&targets - dense::product((&along * &kept).view(), v.t())) / spare;
        (-0.5 * n * (left.pow2().sum() + f64::MIN_POSITIVE).ln(), gains, left)
    });
    let best = tried.iter().fold(f64::MIN, |best, tried| best.max(tried.0));
    let total: f64 = tried.iter().map(|tried| (tried.0 - best).exp()).sum();
    let (mut gains, mut left) = (&values * 0.0, Array2::zeros(targets.dim()));
    for (likelihood, own_gains, own_left) in &tried {
        gains.scaled_add((likelihood - best).exp() / total, own_gains);
        left.scaled_add((likelihood - best).exp() / total, own_left);
    }
    Some((dense::product((along * gains).view(), u.t()), left))
}
