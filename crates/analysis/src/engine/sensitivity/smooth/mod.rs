//! Learns each series as a smooth function of the rock around it.
//!
//! No feature is ever picked over another: windows of them are weighed by the evidence, in a fixed
//! number of steps. So a small change of the responses makes a small change of the fit.

mod atlas;
mod design;
mod kernel;
pub(super) mod memory;
mod places;
mod process;
mod scalars;
mod tuning;

use assimilo_model::Result;
use assimilo_numeric::dense;
use assimilo_numeric::special::smooth_step;
use ndarray::{Array1, Array2, ArrayView2, Axis, s};
use rayon::prelude::*;

use self::atlas::{Around, Kind, merged};
pub(crate) use self::atlas::{Atlas, Weighted, Window};
use self::design::{Design, Dictionary, Sources};
pub(crate) use self::places::{Place, Places};
use self::process::{Regression, Variances};
use self::tuning::{Tuning, Worth};
use crate::engine::scale::warp::{self, Warp};
use crate::engine::sensitivity::jacobian::{Component, Fit, Lesson};
use crate::engine::sensitivity::learn::Features;
use crate::engine::sensitivity::numbering::Numbering;
use crate::engine::sensitivity::series::Components;
use crate::shared::field::Sample;
use crate::shared::monitor::Phase;

/// The series, evenly spread, that set what each kind of window is worth.
const POOLED_SERIES: usize = 16;

/// The steps towards the evidence's maximum, before and after the warp is chosen. Going all the way
/// costs more and predicts new members no better.
const POOLED_STEPS: [usize; 2] = [3, 3];
const OWN_STEPS: [usize; 2] = [2, 2];

/// A window with less than this share of the noise's variance changes nothing, and is left out.
const NEGLIGIBLE: f64 = 0.01;

/// A series is exactly its anchors if they leave less than this share of it.
const EXACT: f64 = 1e-10;

/// A component is kept in full, or not at all, if held-out runs vouch for it by this many
/// standard errors.
const VOUCHED: [f64; 2] = [1.5, 3.0];

/// A series, and where to look for what it reads.
pub(crate) struct Task<'a> {
    pub rows: &'a [usize],
    pub windows: Vec<Window>,
    /// Features of which it may be an exact sum.
    pub anchors: Vec<usize>,
}

pub(crate) struct Learner<'a> {
    pub lesson: &'a Lesson<'a>,
    pub samples: &'a [Sample<'a, f32>],
    pub features: &'a Features<'a>,
    pub numbering: &'a Numbering<'a>,
    /// The windows that every series has.
    pub common: &'a [Window],
    pub phase: &'a Phase<'a>,
}

/// A series on its way to a fit.
struct Work<'a> {
    rows: &'a [usize],
    windows: Vec<&'a Window>,
    design: Design,
    warps: Vec<Warp>,
    targets: Array2<f64>,
    components: Components,
}

impl Task<'_> {
    /// The features around its own place, and the scalars among the `common` windows.
    pub fn own_features(&self, common: &[Window]) -> Vec<usize> {
        let is_own =
            |window: &&Window| matches!(window.kind.around, Around::Own | Around::Scalar(_));
        let windows = self.windows.iter().chain(common).filter(is_own);
        let features = windows.flat_map(|window| &window.features).map(|feature| feature.0);
        features.chain(self.anchors.iter().copied()).collect()
    }
}

impl Learner<'_> {
    /// A fit for each task, or none where the numbers overflow.
    pub fn fit(&self, tasks: &[Task]) -> Result<Vec<Option<Fit>>> {
        let anchors: Vec<Vec<Window>> = tasks.iter().map(|task| self.anchors(task)).collect();
        let windows = tasks.iter().flat_map(|task| &task.windows).chain(self.common);
        let Self { numbering, samples, features, phase, .. } = *self;
        let secant = self.lesson.secant.as_ref();
        let sources = Sources { numbering, features, samples, secant };
        let dictionary = Dictionary::read(windows.chain(anchors.iter().flatten()), sources, phase)?;

        let exactly = |(task, anchors): (&Task, &Vec<Window>)| {
            self.exactly(self.start(&dictionary, task.rows, anchors.iter().collect())?)
        };
        let mut fits: Vec<_> = tasks.par_iter().zip(&anchors).map(exactly).collect();
        let open: Vec<usize> = (0..tasks.len()).filter(|&at| fits[at].is_none()).collect();
        let start = |&at: &usize| {
            let windows = tasks[at].windows.iter().chain(self.common).collect();
            self.start(&dictionary, tasks[at].rows, windows)
        };

        let count = open.len().min(POOLED_SERIES);
        let sample = (0..count).into_par_iter().filter_map(|at| {
            let mut work = start(&open[at * open.len() / count])?;
            let tuning = work.tuning(&Worth::new());
            work.design.forget_features();
            Some((work, tuning))
        });
        let worth = self.pool(sample.unzip())?;
        let fitted = open.par_iter().with_max_len(1).map(|at| {
            phase
                .advance(tasks[*at].rows.len() / 2)
                .map(|()| start(at).and_then(|work| self.refine(work, &worth)))
        });
        let fitted = fitted.collect::<Result<Vec<_>>>()?;
        open.into_iter().zip(fitted).for_each(|(at, fit)| fits[at] = fit);
        Ok(fits)
    }

    /// A window for each anchor and each scalar, if the members can tell that many apart.
    fn anchors(&self, task: &Task) -> Vec<Window> {
        let most = self.lesson.responses.ncols() / 2;
        let scalars = self.common.iter().filter(|w| matches!(w.kind.around, Around::Scalar(_)));
        let mut features = task.anchors.clone();
        if features.len() + scalars.clone().count() <= most {
            features.extend(scalars.map(|window| window.features[0].0));
        }
        features.sort_unstable();
        features.dedup();
        features.truncate(most);
        let kind = Kind { around: Around::Found, stretch: 0, wide: false, layered: false };
        features.into_iter().map(|at| Window { kind, features: vec![(at, 1.0)] }).collect()
    }

    fn start<'w>(
        &self,
        dictionary: &Dictionary,
        rows: &'w [usize],
        windows: Vec<&'w Window>,
    ) -> Option<Work<'w>> {
        let design = (!windows.is_empty()).then(|| dictionary.design(&windows))?;
        let steps = self.lesson.secant.as_ref().map(|secant| secant.change.select(Axis(0), rows));
        let targets = design.targets(self.lesson.responses.select(Axis(0), rows).view(), steps);
        let components = Components::of(targets.view())?;
        let warps = vec![Warp::default(); rows.len()];
        Some(Work { rows, windows, design, warps, targets, components })
    }

    fn exactly(&self, work: Work) -> Option<Fit> {
        let variances = Variances { windows: vec![1.0; work.windows.len()], noise: [1e-10; 2] };
        let regression = Regression::new(&work.design, &variances, work.components.amounts.view())?;
        let exact = regression.residuals.pow2().sum() <= EXACT * work.targets.pow2().sum();
        exact.then(|| work.into_fit(regression, &variances))
    }

    fn pool(&self, (mut sample, mut tunings): (Vec<Work>, Vec<Tuning>)) -> Result<Worth> {
        let mut worth = Worth::new();
        tuning::pool(&mut tunings, &mut worth, POOLED_STEPS[0], self.phase)?;
        sample.par_iter_mut().zip(&mut tunings).for_each(|(work, tuning)| self.warp(work, tuning));
        tuning::pool(&mut tunings, &mut worth, POOLED_STEPS[1], self.phase)?;
        Ok(worth)
    }

    fn refine(&self, mut work: Work, worth: &Worth) -> Option<Fit> {
        let mut tuning = work.tuning(worth);
        tuning.refine(worth, OWN_STEPS[0]);
        self.warp(&mut work, &mut tuning);
        tuning.refine(worth, OWN_STEPS[1]);
        let mut variances = tuning.variances;
        let noise = if work.design.step_scales.is_empty() { 0..1 } else { 0..2 };
        let least = NEGLIGIBLE * variances.noise[noise].iter().fold(1.0, |a, b| b.min(a));
        variances.windows.iter_mut().for_each(|variance| *variance = (*variance - least).max(0.0));
        let regression = Regression::new(&work.design, &variances, work.components.amounts.view())?;
        Some(work.into_fit(regression, &variances))
    }

    fn warp(&self, work: &mut Work, tuning: &mut Tuning) {
        let Some(evidence) = self.lesson.warping.then(|| tuning.evidence()).flatten() else {
            return;
        };
        let mut responses = self.lesson.responses.select(Axis(0), work.rows);
        let data = self.lesson.step.data.values.select(Axis(0), work.rows);
        let residuals = |tried: ArrayView2<f64>| evidence.residuals(tuning.thin(tried).view());
        let warps = warp::choose(responses.view(), data.view(), residuals);
        for ((mut row, warp), &datum) in responses.rows_mut().into_iter().zip(&warps).zip(&data) {
            row.mapv_inplace(|response| warp.apply(response, datum));
        }
        let targets = work.design.targets(responses.view(), None);
        if let Some(components) = Components::of(targets.view()) {
            tuning.aim_at(&components);
            (work.warps, work.targets, work.components) = (warps, targets, components);
        }
    }
}

impl Work<'_> {
    fn tuning(&self, worth: &Worth) -> Tuning {
        let kinds = self.windows.iter().map(|window| window.kind).collect();
        let mut tuning = Tuning::new(&self.design, kinds, worth);
        tuning.aim_at(&self.components);
        tuning
    }

    fn into_fit(self, regression: Regression, variances: &Variances) -> Fit {
        let (Components { shapes, amounts, .. }, n) = (&self.components, self.design.members);
        let predicted = amounts - regression.residuals;
        let credit = credit(amounts, &predicted, n, variances);
        let kept: Vec<usize> = (0..credit.len()).filter(|&at| credit[at] > 0.0).collect();
        let mut mixing = (shapes * &credit).select(Axis(1), &kept);
        let predicted = dense::product(mixing.view(), predicted.select(Axis(0), &kept).view());
        let mut coefficients = regression.coefficients.select(Axis(0), &kept);
        if kept.len() == self.rows.len() {
            coefficients = dense::product(mixing.view(), coefficients.view());
            mixing = Array2::eye(kept.len());
        }
        let component = |coefficients: ndarray::ArrayView1<f64>| {
            let mut terms = [Vec::new(), Vec::new()];
            for (window, range) in self.windows.iter().zip(&self.design.windows) {
                let own = window.features.iter().zip(coefficients.slice(s![range.clone()]));
                let own = own.filter(|(_, c)| **c != 0.0).map(|(feature, &c)| (feature.0, c));
                terms[usize::from(window.kind.layered)].extend(own);
            }
            let [linear, layered] = terms.map(merged);
            Component { linear, layered }
        };
        let left = &self.targets - predicted;
        let scales = &self.design.step_scales;
        let moved = !scales.is_empty() && scales.iter().all(|&scale| scale > 0.0);
        Fit {
            mixing,
            components: coefficients.rows().into_iter().map(component).collect(),
            residuals: left.slice(s![.., ..n]).to_owned(),
            step_residuals: moved.then(|| &left.slice(s![.., n..]) / scales),
            squares: self.targets.slice(s![.., ..n]).pow2().sum(),
            warps: self.warps,
        }
    }
}

/// The share of each component's fit that held-out runs bear out.
fn credit(
    amounts: &Array2<f64>,
    predicted: &Array2<f64>,
    members: usize,
    variances: &Variances,
) -> Array1<f64> {
    let runs = amounts.ncols();
    let weights =
        Array1::from_shape_fn(runs, |at| 1.0 / variances.noise[usize::from(at >= members)]);
    let of = |(actual, predicted): (ndarray::ArrayView1<f64>, ndarray::ArrayView1<f64>)| {
        let (both, own) = ((&actual * &predicted).dot(&weights), predicted.pow2().dot(&weights));
        let correlation = both / (own * actual.pow2().dot(&weights)).sqrt();
        let errors = correlation * (members as f64 / (1.0 - correlation.powi(2)).max(1e-12)).sqrt();
        // Held-out predictions are noisier than the fit's own, so their slope understates it.
        if both > 0.0 { smooth_step(VOUCHED, errors) * (1.2 * both / own).min(1.0) } else { 0.0 }
    };
    amounts.rows().into_iter().zip(predicted.rows()).map(of).collect()
}
