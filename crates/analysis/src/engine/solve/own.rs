//! The step where members cannot share one gain: responses bend, or inequalities and bounds bind.
//!
//! The data read the sites only through the components c = A x, whose prior covariance is
//! C = A Sigma A^T = L L^T. So each member's least squares is solved for the few coordinates u of
//! c = L u, and the sites follow with the least move that gives it, Sigma A^T w.

use std::ops::Range;

use assimilo_model::{Error, Fault, Relation, Result, Sparse};
use assimilo_numeric::dense::{self, Cholesky};
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::lanes::WIDTH;
use ndarray::{Array2, ArrayView2, Axis, concatenate, s};

use super::System;
use super::bounds::Rows;
use super::observation::{has_single_range, projected_covariance};
use super::reduced::{Reduced, information};
use crate::engine::sensitivity::emulator::{Emulator, Gradients};
use crate::engine::sensitivity::jacobian::times;
use crate::engine::sensitivity::operator::Operator;
use crate::shared::data::{Data, one_sided};
use crate::shared::least_squares::{Effort, Problem, Response, Tangent};
use crate::shared::monitor::{Monitor, Phase};

/// With more components than this, the members share one gain: finding L takes their cube.
pub(crate) const MOST_COMPONENTS: usize = 2000;

/// On more sites than this, C is worked out in single precision.
const MANY_SITES: usize = 1 << 15;

/// Directions with less than this share of a component's variance are round-off, in double precision
/// and in single.
const ROUND_OFF: [f64; 2] = [1e-10, 1e-5];

/// With no active set to find, more than this fits the emulator better and the simulator no better.
const SMOOTH_EFFORT: Effort = Effort { steps: 4, gradients: 12 };

/// The components' prior covariance, C.
pub(crate) struct Covariance {
    pub matrix: Array2<f64>,
    round_off: f64,
}

impl Covariance {
    /// `layered` has each member's layered term in each component, or no rows.
    pub fn new(
        prior: &Gaussian,
        components: &Operator,
        layered: ArrayView2<f64>,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let phase = Phase::start(monitor, "solve", components.rows());
        let is_single = prior.len() > MANY_SITES && has_single_range(prior);
        let mut matrix = match is_single {
            true => projected_covariance::<f32, { 2 * WIDTH }>(prior, components, &phase)?,
            false => projected_covariance::<f64, WIDTH>(prior, components, &phase)?,
        };
        if !layered.is_empty() {
            // The gradient of a quadratic form in Gaussians has twice the form's own variance.
            let terms = dense::centred(layered);
            dense::multiply_add(
                matrix.view_mut(),
                2.0 / terms.ncols() as f64,
                terms.view(),
                terms.t(),
            );
        }
        Ok(Self { matrix, round_off: ROUND_OFF[usize::from(is_single)] })
    }

    /// L, and its left inverse.
    fn root(&self) -> Option<(Array2<f64>, Array2<f64>)> {
        let std =
            self.matrix.diag().mapv(|variance| if variance > 0.0 { variance.sqrt() } else { 1.0 });
        let column = std.view().insert_axis(Axis(1));
        let (values, vectors) = dense::eigen((&self.matrix / &std / column).view())?;
        let first = values.iter().take_while(|&&value| value <= self.round_off).count();
        let (roots, vectors) = (values.slice(s![first..]).sqrt(), vectors.slice(s![.., first..]));
        Some((&vectors * &roots * column, (&vectors / &roots / column).reversed_axes()))
    }
}

/// Each member's problem, in the terms of [`crate::shared::least_squares`].
pub(crate) struct Own<'a> {
    pub covariance: &'a Covariance,
    pub rows: &'a Rows,
    /// What the rows do beyond their mixing M of the components.
    pub emulator: &'a Emulator,
    /// How far each member's components have come from its prior's.
    pub so_far: ArrayView2<'a, f64>,
    /// A move's expected miss is lambda times its squared length, plus c^T `doubt` c.
    pub lambda: f64,
    pub doubt: ArrayView2<'a, f64>,
}

impl Own<'_> {
    /// w, which leaves out the pull of 1 / (1 + lambda) back to the prior.
    pub fn weights(&self, phase: &Phase) -> Result<Array2<f64>> {
        let overflow = || {
            Error::new(
                Fault::Numerical,
                "the observations' errors are too small beside the responses' spread; raise them",
            )
        };
        let (root, inverse) = self.covariance.root().ok_or_else(overflow)?;
        let ((rank, size), n) = (root.dim(), self.rows.shortfalls.ncols());
        let in_coordinates = |matrix: ArrayView2<f64>| {
            dense::tall_product(root.t(), dense::tall_product(matrix, root.view()).view())
        };
        let errors = self.rows.errors.apart(&self.rows.relations).inverse()?;
        let stiffness = in_coordinates(self.doubt) + Array2::<f64>::eye(size) * (1.0 + self.lambda);
        let usual = information(&self.rows.mixing, &errors) + self.emulator.strength(rank);
        let near = Cholesky::new((in_coordinates(usual.view()) + &stiffness).view())
            .ok_or_else(overflow)?;
        let so_far = dense::product(inverse.view(), self.so_far);
        let transposed = self.rows.mixing.transpose_view().to_csr();

        // The step under H alone is the first guess: it crosses ground where a member's own slope is flat.
        let mut weighed = one_sided(self.rows.shortfalls.to_owned(), &self.rows.relations);
        errors.apply(weighed.view_mut());
        let mut start =
            dense::product(root.t(), times(&transposed, weighed.view()).view()) - &so_far;
        near.solve(start.view_mut());

        let of_rows = self.rows.errors.low_rank.len() + 10 * self.rows.mixing.nnz();
        let effort = Effort::affordable(
            4.0 * (n * (2 * rank * size + of_rows + 10_000 * self.emulator.len())) as f64,
        );
        let is_smooth = self.rows.relations.iter().all(|&relation| relation == Relation::Equal);
        let problem = Problem {
            response: &Bent {
                mixing: &self.rows.mixing,
                emulator: self.emulator,
                root: &root,
                transposed: &transposed,
            },
            shortfalls: self.rows.shortfalls.view(),
            relations: &self.rows.relations,
            weigh: &|rows| errors.apply(rows),
            so_far: so_far.view(),
            stiffness: stiffness.view(),
            near: &near,
            effort: if is_smooth { SMOOTH_EFFORT } else { effort },
        };
        let moves = problem.solve(start.view(), phase)?;
        Ok(dense::product(inverse.t(), (moves + so_far / (1.0 + self.lambda)).view()))
    }
}

/// Innovations under which the one gain of all members honours each member's own inequalities. The
/// `shortfalls` are those of the system's last rows, and the rows above are met already.
pub(crate) fn innovations(
    system: &System,
    data: &Data,
    shortfalls: Array2<f64>,
    monitor: &dyn Monitor,
) -> Result<Array2<f64>> {
    let (above, n) = (system.operator.rows() - data.len(), shortfalls.ncols());
    let shortfalls = concatenate![Axis(0), Array2::zeros((above, n)), shortfalls]
        .as_standard_layout()
        .into_owned();
    if data.relations.iter().all(|&relation| relation == Relation::Equal) {
        return Ok(shortfalls);
    }
    let relations = [vec![Relation::Equal; above], data.relations.clone()].concat();
    let (leading, mixing) = system.operator.skeleton();
    if !(1..=MOST_COMPONENTS).contains(&leading.len()) {
        return Ok(one_sided(shortfalls, &relations));
    }
    let (rank, none) = (leading.len(), Array2::zeros((0, n)));
    let covariance =
        &Covariance::new(&system.prior, &system.operator.among(&leading), none.view(), monitor)?;
    let rows = &Rows { mixing, errors: system.errors.clone(), shortfalls, relations };
    let (so_far, doubt, emulator) =
        (Array2::zeros((rank, n)), Array2::zeros((rank, rank)), &Emulator::default());
    let own =
        Own { covariance, rows, emulator, so_far: so_far.view(), lambda: 0.0, doubt: doubt.view() };
    let weights = own.weights(&Phase::start(monitor, "solve", 1))?;
    let reduced = Reduced::with_solution(
        &rows.mixing,
        &system.errors,
        covariance.matrix.view(),
        weights.view(),
    )?;
    Ok(times(&rows.mixing, reduced.innovations.view()))
}

/// u to M L u + g(L u).
struct Bent<'a> {
    mixing: &'a Sparse,
    emulator: &'a Emulator,
    root: &'a Array2<f64>,
    transposed: &'a Sparse,
}

impl Response for Bent<'_> {
    fn changes(&self, members: &Range<usize>, moves: ArrayView2<f64>) -> Array2<f64> {
        let moves = dense::product(self.root.view(), moves);
        let mut changes = times(self.mixing, moves.view());
        self.emulator.add_changes(members, moves.view(), &mut changes);
        changes
    }

    fn tangent(&self, members: &Range<usize>, moves: ArrayView2<f64>) -> Box<dyn Tangent + '_> {
        let moves = dense::product(self.root.view(), moves);
        Box::new((self, self.emulator.gradients(members, moves.view())))
    }
}

impl Tangent for (&Bent<'_>, Gradients<'_>) {
    fn times(&self, moves: ArrayView2<f64>) -> Array2<f64> {
        let (Bent { mixing, root, .. }, gradients) = self;
        let moves = dense::product(root.view(), moves);
        let mut changes = times(mixing, moves.view());
        gradients.add_times(moves.view(), &mut changes);
        changes
    }

    fn transposed_times(&self, weights: ArrayView2<f64>) -> Array2<f64> {
        let (Bent { root, transposed, .. }, gradients) = self;
        let mut sum = times(transposed, weights);
        gradients.add_transposed_times(weights, &mut sum);
        dense::product(root.t(), sum.view())
    }
}
