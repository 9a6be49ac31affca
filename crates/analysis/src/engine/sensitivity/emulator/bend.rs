//! What one series does beyond H, as a smooth function of the components that concern it.
//!
//! The function changes along a few directions only. Distances are therefore measured in the mean
//! outer product of its own gradients, as in Radhakrishnan, Beaglehole, Pandit and Belkin (2024),
//! "Mechanism for feature learning in neural networks and backpropagation-free machine learning models".

use std::ops::Range;

use assimilo_numeric::dense::{self, Cholesky};
use assimilo_numeric::special::smooth_step;
use ndarray::{Array1, Array2, ArrayView2, Axis, concatenate, s};

use super::process::{Process, Variances};
use super::{Misses, Params, Runs};
use crate::engine::sensitivity::series::Components;

/// The members at which the gradient's doubt is measured.
const DOUBTED_MEMBERS: usize = 8;

/// A shape with less variance than this, in units of the errors', is left to H.
const LEAST_VARIANCE: f64 = 0.03;

/// A direction with less than this share of the largest variance is mostly round-off.
const ROUND_OFF: f64 = 1e-6;

pub(super) struct Bend {
    pub rows: Vec<usize>,
    /// The components that it reads, and the map from them to the process's points.
    pub inputs: Vec<usize>,
    to_points: Array2<f64>,
    process: Process,
    /// From the process's targets to the rows.
    shapes: Array2<f64>,
    /// Each member's point where the step starts, and the process's values there.
    base: Array2<f64>,
    at_base: Array2<f64>,
    /// Among the inputs, the expected squared error of a move's predicted effect.
    pub doubt: Array2<f64>,
    /// The same for the square of that effect itself.
    pub strength: Array2<f64>,
}

/// Each member's derivative of a bend.
pub(super) struct Slopes<'a> {
    pub bend: &'a Bend,
    gradients: Vec<Array2<f64>>,
}

impl Bend {
    /// Also returns what it takes off the `misses` of these rows. `None` if held-out members do not
    /// bear it out.
    pub fn fit(
        rows: &[usize],
        runs: &Runs,
        of_h: &[Array2<f64>],
        misses: &Misses,
        params: &Params,
    ) -> Option<(Self, Misses)> {
        let (n, count) = (runs.base.ncols(), runs.components.len());
        let taught = n.min(params.most_runs / count);
        let teachers = Vec::from_iter((0..taught).map(|at| at * n / taught));
        let of_teachers = |arrays: &[Array2<f64>], rows: &[usize]| {
            let parts = Vec::from_iter(
                arrays.iter().map(|all| all.select(Axis(0), rows).select(Axis(1), &teachers)),
            );
            let parts = Vec::from_iter(parts.iter().map(|part| part.view()));
            concatenate(Axis(1), &parts).expect("the same rows")
        };
        let responses = dense::centred(of_teachers(&runs.responses, rows).view());
        let (to_targets, shapes) = outputs(responses.view(), params)?;
        let whole = dense::product(responses.t(), to_targets.view());
        let straight =
            dense::product(dense::centred(of_teachers(of_h, rows).view()).t(), to_targets.view());
        let targets = &whole - &straight;

        let all = of_teachers(&runs.components, &Vec::from_iter(0..runs.base.nrows()));
        let (inputs, whitening) = inputs(all.view(), whole.view(), taught, params)?;
        let white = dense::product(all.select(Axis(0), &inputs).t(), whitening.view());
        let fit = |root: &Array2<f64>, variances| {
            Process::fit(
                dense::product(white.view(), root.view()),
                targets.view(),
                taught,
                variances,
            )
        };
        let of_whole = slopes(white.view(), whole.view())?;
        let mut root =
            metric_root(dense::product(of_whole.view(), of_whole.t()), params.first_floor, params)?;
        let (mut process, mut certainty) = fit(&root, Variances::guess(targets.view()))?;
        let of_straight = slopes(white.view(), straight.view())?;
        for _ in 0..params.passes {
            let at = dense::product(white.slice(s![..;count, ..]), root.view());
            let mut outer = Array2::zeros(root.dim());
            for (own, shared) in process.gradients(at.view()).iter().zip(of_straight.columns()) {
                let gradients = dense::product(own.view(), root.t()) + shared;
                dense::multiply_add(outer.view_mut(), 1.0, gradients.t(), gradients.view());
            }
            root = metric_root(outer, params.floor, params)?;
            (process, certainty) = fit(&root, process.variances)?;
        }
        let to_points = dense::product(whitening.view(), root.view());
        let points = |components: &Array2<f64>| {
            dense::product(components.select(Axis(0), &inputs).t(), to_points.view())
        };

        let held_out = process.held_out(&certainty, targets.view())?;
        let predicted = |run: usize| {
            let mut values = process.values(points(&runs.components[run]).view());
            for (at, &member) in teachers.iter().enumerate() {
                values.row_mut(member).assign(&held_out.row(run * taught + at));
            }
            dense::product(shapes.view(), values.t())
        };
        let latest = predicted(count - 1);
        let steps = (count > 1).then(|| &latest - predicted(count - 2));
        let mut taken = Misses { members: dense::centred(latest.view()), steps };
        let credit = credit(&misses.latest().select(Axis(0), rows), taken.latest(), params);
        if credit <= 0.0 || credit.is_nan() {
            return None;
        }
        taken.members *= credit;
        taken.steps.iter_mut().for_each(|steps| *steps *= credit);

        let (base, shapes) = (points(&runs.base), shapes * credit);
        let some = base.slice(s![..;n.div_ceil(DOUBTED_MEMBERS), ..]);
        let weights = shapes.pow2().sum_axis(Axis(0));
        let among_inputs = |matrix: Array2<f64>| {
            dense::product(dense::product(to_points.view(), matrix.view()).view(), to_points.t())
        };
        let doubt = among_inputs(
            process.doubt(&certainty, some)? * weights.dot(&process.sizes(targets.view())),
        );
        let mut strength = Array2::zeros(root.dim());
        for (own, weight) in process.gradients(base.view()).iter().zip(&weights) {
            dense::multiply_add(strength.view_mut(), weight / n as f64, own.t(), own.view());
        }
        let (strength, at_base) = (among_inputs(strength), process.values(base.view()));
        let rows = rows.to_vec();
        Some((
            Self { rows, inputs, to_points, process, shapes, base, at_base, doubt, strength },
            taken,
        ))
    }

    fn along(&self, moves: ArrayView2<f64>) -> Array2<f64> {
        dense::product(moves.select(Axis(0), &self.inputs).t(), self.to_points.view())
    }

    fn points(&self, members: &Range<usize>, moves: ArrayView2<f64>) -> Array2<f64> {
        self.along(moves) + self.base.slice(s![members.clone(), ..])
    }

    /// What these members' moves of all components do to its rows.
    pub fn changes(&self, members: &Range<usize>, moves: ArrayView2<f64>) -> Array2<f64> {
        let values = self.process.values(self.points(members, moves).view());
        dense::product(
            self.shapes.view(),
            (values - self.at_base.slice(s![members.clone(), ..])).t(),
        )
    }

    pub fn slopes(&self, members: &Range<usize>, moves: ArrayView2<f64>) -> Slopes<'_> {
        Slopes { bend: self, gradients: self.process.gradients(self.points(members, moves).view()) }
    }
}

impl Slopes<'_> {
    /// From moves of all components to its rows.
    pub fn times(&self, moves: ArrayView2<f64>) -> Array2<f64> {
        let along = self.bend.along(moves);
        let shape = (self.gradients.len(), along.nrows());
        let values =
            Array2::from_shape_fn(shape, |(at, j)| self.gradients[at].row(j).dot(&along.row(j)));
        dense::product(self.bend.shapes.view(), values.view())
    }

    /// From weights on all rows to its inputs.
    pub fn transposed_times(&self, weights: ArrayView2<f64>) -> Array2<f64> {
        let Bend { rows, shapes, to_points, .. } = self.bend;
        let weights = dense::product(shapes.t(), weights.select(Axis(0), rows).view());
        let mut sum = Array2::zeros((weights.ncols(), to_points.ncols()));
        for ((at, j), &weight) in weights.indexed_iter() {
            sum.row_mut(j).scaled_add(weight, &self.gradients[at].row(j));
        }
        dense::product(to_points.view(), sum.t())
    }
}

/// The maps from the rows to a few targets of like size, and back.
fn outputs(responses: ArrayView2<f64>, params: &Params) -> Option<(Array2<f64>, Array2<f64>)> {
    let Components { shapes, variances, .. } = Components::of(responses)?;
    let count =
        variances.iter().take(params.most_outputs).take_while(|&&v| v > LEAST_VARIANCE).count();
    let (shapes, largest) =
        (shapes.slice(s![.., ..count]), variances.first().filter(|_| count > 0)?);
    // A small shape is mostly noise, so it is not raised all the way.
    let sizes =
        variances.slice(s![..count]).mapv(|variance| (variance + 0.03 * largest + 1.0).sqrt());
    Some((&shapes / &sizes, &shapes * &sizes))
}

/// The components that go most with the targets, and the map from them to coordinates that are
/// uncorrelated in the first runs of the `members`.
fn inputs(
    components: ArrayView2<f64>,
    targets: ArrayView2<f64>,
    members: usize,
    params: &Params,
) -> Option<(Vec<usize>, Array2<f64>)> {
    let centred = dense::centred(components);
    let squares = centred.pow2().sum_axis(Axis(1)) + f64::MIN_POSITIVE;
    let shared = dense::product(centred.view(), targets).pow2().sum_axis(Axis(1)) / &squares;
    let mut chosen = Vec::from_iter(0..shared.len());
    chosen.sort_by(|&a, &b| shared[b].total_cmp(&shared[a]));
    chosen.truncate(2 * params.most_inputs);
    chosen.sort_unstable();
    let weights = Array1::from_iter(chosen.iter().map(|&at| (shared[at] / squares[at]).sqrt()))
        .insert_axis(Axis(1));
    let first =
        dense::centred(components.select(Axis(0), &chosen).slice(s![.., ..members])) * &weights;
    let (values, vectors) = dense::eigen(dense::product(first.view(), first.t()).view())?;
    let (values, vectors) = (values.slice(s![..;-1]), vectors.slice(s![.., ..;-1]));
    let kept = values.iter().take(params.most_inputs.min(members / 2));
    let count = kept.take_while(|&&value| value > ROUND_OFF * values[0]).count();
    let scales = values.slice(s![..count]).mapv(|value| (members as f64 / value).sqrt());
    (count > 0).then(|| (chosen, &vectors.slice(s![.., ..count]) * &scales * &weights))
}

/// The targets' ridge regression on the points.
fn slopes(points: ArrayView2<f64>, targets: ArrayView2<f64>) -> Option<Array2<f64>> {
    let centred = dense::centred(points.t());
    let normal =
        dense::product(centred.view(), centred.t()) + Array2::<f64>::eye(points.ncols()) * 5.0;
    let mut slopes = dense::product(centred.view(), targets);
    Cholesky::new(normal.view())?.solve(slopes.view_mut());
    Some(slopes)
}

/// The root of a metric that follows the gradients' `outer` product, but for the share `floor`.
fn metric_root(outer: Array2<f64>, floor: f64, params: &Params) -> Option<Array2<f64>> {
    let (values, vectors) = dense::eigen(outer.view())?;
    let (total, each) = (values.sum() + f64::MIN_POSITIVE, floor / values.len() as f64);
    let weights =
        values.mapv(|value| ((1.0 - floor) * value.max(0.0) / total + each).powf(params.contrast));
    Some(vectors * (&weights / weights.sum()).sqrt() * params.roughness)
}

/// The share of a held-out prediction that the misses bear out. Each member has one vote.
fn credit(missed: &Array2<f64>, predicted: &Array2<f64>, params: &Params) -> f64 {
    let sizes = (missed.pow2() + predicted.pow2()).sum_axis(Axis(0));
    let weights = (&sizes + sizes.mean().unwrap_or(0.0) + f64::MIN_POSITIVE).recip();
    let both = (missed * predicted).sum_axis(Axis(0)) * &weights;
    let own = predicted.pow2().sum_axis(Axis(0)).dot(&weights);
    let errors = both.sum() / (both.std(1.0) * (both.len() as f64).sqrt() + f64::MIN_POSITIVE);
    // Held-out predictions are noisier than the fit's own, so their slope understates it.
    smooth_step(params.vouched, errors) * (1.1 * both.sum() / own).clamp(0.0, 1.0)
}
