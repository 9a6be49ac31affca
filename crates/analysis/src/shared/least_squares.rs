//! Each member's own least squares, in a few coordinates whose prior is standard normal.
//!
//! A member that has come by s from its prior seeks the move u with the least
//!
//! ```text
//! u^T A u  +  2 s^T u  +  r^T N^-1 r,    r = d + e - y - f(u)
//! ```
//!
//! where f is what the move does to the responses, and A is the identity plus any damping. An
//! inequality that holds has no part in r. The steps are Gauss-Newton's, on the active set of
//! Hintermüller, Ito and Kunisch (2002), "The primal-dual active set strategy as a semismooth Newton
//! method". Conjugate gradients find each, with one preconditioner for all members.

use std::ops::Range;

use assimilo_model::{Relation, Result};
use assimilo_numeric::dense::{self, Cholesky};
use ndarray::{Array1, Array2, ArrayView2, ArrayViewMut2, Axis, Zip, s};
use rayon::prelude::*;

use super::data::one_sided;
use super::monitor::Phase;

/// The members that are solved for together.
const BLOCK: usize = 32;

/// A step that raises the objective is tried again at this share of its length, so many times.
const SHORTER: f64 = 0.4;
const RETRIES: usize = 3;

/// A step is found once this share is left of the gradient's square.
const FOUND: f64 = 1e-4;

/// A member is at rest once a step would gain less than this.
const AT_REST: f64 = 1e-8;

/// f, for some of the members. Moves and changes have a column for each of those.
pub(crate) trait Response: Sync {
    fn changes(&self, members: &Range<usize>, moves: ArrayView2<f64>) -> Array2<f64>;

    fn tangent(&self, members: &Range<usize>, moves: ArrayView2<f64>) -> Box<dyn Tangent + '_>;
}

/// Each member's derivative of f.
pub(crate) trait Tangent {
    fn times(&self, moves: ArrayView2<f64>) -> Array2<f64>;

    fn transposed_times(&self, weights: ArrayView2<f64>) -> Array2<f64>;
}

impl Response for Array2<f64> {
    fn changes(&self, _: &Range<usize>, moves: ArrayView2<f64>) -> Array2<f64> {
        self.times(moves)
    }

    fn tangent(&self, _: &Range<usize>, _: ArrayView2<f64>) -> Box<dyn Tangent + '_> {
        Box::new(self)
    }
}

impl Tangent for &Array2<f64> {
    fn times(&self, moves: ArrayView2<f64>) -> Array2<f64> {
        dense::product(self.view(), moves)
    }

    fn transposed_times(&self, weights: ArrayView2<f64>) -> Array2<f64> {
        dense::product(self.t(), weights)
    }
}

/// The most Gauss-Newton steps, and the most conjugate gradients in each.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    pub steps: usize,
    pub gradients: usize,
}

impl Effort {
    /// What a solve may take, if one product for all members takes this many operations.
    pub fn affordable(operations: f64) -> Self {
        const BUDGET: f64 = 2e10;
        let each = (BUDGET / operations / 3.0).sqrt() as usize;
        Self { steps: each.clamp(4, 12), gradients: (3 * each).clamp(5, 60) }
    }
}

pub(crate) struct Problem<'a> {
    pub response: &'a dyn Response,
    /// d + e - y.
    pub shortfalls: ArrayView2<'a, f64>,
    pub relations: &'a [Relation],
    /// Applies N^-1.
    pub weigh: &'a (dyn Fn(ArrayViewMut2<f64>) + Sync),
    /// s.
    pub so_far: ArrayView2<'a, f64>,
    /// A.
    pub stiffness: ArrayView2<'a, f64>,
    /// The factor of a matrix that is close to every member's Hessian.
    pub near: &'a Cholesky,
    pub effort: Effort,
}

/// A block of members at some moves.
struct Place {
    moves: Array2<f64>,
    /// r, for every row as if it were an equality.
    left: Array2<f64>,
}

impl Problem<'_> {
    /// The best moves that the steps from `start` come by.
    pub fn solve(&self, start: ArrayView2<f64>, phase: &Phase) -> Result<Array2<f64>> {
        let (n, mut moves) = (start.ncols(), start.to_owned());
        let width = n.div_ceil(n.div_ceil(BLOCK));
        let blocks = moves.axis_chunks_iter_mut(Axis(1), width).into_par_iter().enumerate();
        blocks.try_for_each(|(at, mut own)| -> Result<()> {
            let members = at * width..at * width + own.ncols();
            let best = self.descend(&members, own.to_owned(), phase)?;
            own.assign(&best);
            Ok(())
        })?;
        Ok(moves)
    }

    fn descend(
        &self,
        members: &Range<usize>,
        start: Array2<f64>,
        phase: &Phase,
    ) -> Result<Array2<f64>> {
        let (mut best, mut least) =
            (start.clone(), Array1::from_elem(members.len(), f64::INFINITY));
        let mut place = self.place(members, start);
        for step in 0..=self.effort.steps {
            let active = self.active(&place);
            let (objective, gradient) = self.objective(members, &place, &active);
            for (j, &value) in objective.iter().enumerate() {
                if value < least[j] {
                    least[j] = value;
                    best.column_mut(j).assign(&place.moves.column(j));
                }
            }
            if step == self.effort.steps {
                break;
            }
            let Some(direction) = self.direction(members, &place, &active, gradient) else { break };
            // The active set is held, so that only curvature can shorten a step.
            let (from, mut lengths) = (place.moves.clone(), Array1::<f64>::ones(members.len()));
            for retries in (0..=RETRIES).rev() {
                place = self.place(members, &from + &direction * &lengths);
                let worse = self.objective(members, &place, &active).0 - &objective;
                if retries == 0 || worse.iter().all(|&rise| rise <= AT_REST) {
                    break;
                }
                lengths.zip_mut_with(&worse, |length, &rise| {
                    *length *= if rise <= AT_REST { 1.0 } else { SHORTER }
                });
            }
            phase.advance(0)?;
        }
        Ok(best)
    }

    fn place(&self, members: &Range<usize>, moves: Array2<f64>) -> Place {
        let changes = self.response.changes(members, moves.view());
        Place { left: &self.shortfalls.slice(s![.., members.clone()]) - changes, moves }
    }

    /// 1 for the rows that count, and 0 for the inequalities that hold.
    fn active(&self, place: &Place) -> Array2<f64> {
        let counted = one_sided(place.left.clone(), self.relations);
        Zip::from(&counted).and(&place.left).map_collect(|a, b| f64::from(a == b))
    }

    /// Also returns N^-1 r.
    fn objective(
        &self,
        members: &Range<usize>,
        place: &Place,
        active: &Array2<f64>,
    ) -> (Array1<f64>, Array2<f64>) {
        let weighed = self.weighed(place.left.clone(), active);
        let mut pulled = dense::product(self.stiffness, place.moves.view());
        pulled.scaled_add(2.0, &self.so_far.slice(s![.., members.clone()]));
        (dots(&pulled, &place.moves) + dots(&weighed, &place.left), weighed)
    }

    fn weighed(&self, mut rows: Array2<f64>, active: &Array2<f64>) -> Array2<f64> {
        rows *= active;
        (self.weigh)(rows.view_mut());
        rows * active
    }

    /// The Gauss-Newton step; `None` if all members are at rest.
    fn direction(
        &self,
        members: &Range<usize>,
        place: &Place,
        active: &Array2<f64>,
        weighed: Array2<f64>,
    ) -> Option<Array2<f64>> {
        let tangent = self.response.tangent(members, place.moves.view());
        let mut residual = tangent.transposed_times(weighed.view());
        residual -= &self.so_far.slice(s![.., members.clone()]);
        dense::multiply_add(residual.view_mut(), -1.0, self.stiffness, place.moves.view());
        let [mut step, mut search] = [(); 2].map(|()| Array2::zeros(residual.dim()));
        let (mut energy, mut first) = (Array1::zeros(members.len()), None::<Array1<f64>>);
        for _ in 0..self.effort.gradients {
            let mut eased = residual.clone();
            self.near.solve(eased.view_mut());
            let before = std::mem::replace(&mut energy, dots(&eased, &residual));
            let first = first.get_or_insert_with(|| energy.clone());
            if first.iter().all(|&gain| gain < AT_REST) {
                return None;
            }
            if energy
                .iter()
                .zip(&*first)
                .all(|(now, first)| *now <= FOUND * first + AT_REST * FOUND)
            {
                break;
            }
            search = eased + search * ratios(&energy, &before);
            let seen = self.weighed(tangent.times(search.view()), active);
            let mut image = tangent.transposed_times(seen.view());
            dense::multiply_add(image.view_mut(), 1.0, self.stiffness, search.view());
            let lengths = ratios(&energy, &dots(&image, &search));
            residual -= &(image * &lengths);
            step += &(&search * &lengths);
        }
        Some(step)
    }
}

/// Column by column.
pub(crate) fn dots(a: &Array2<f64>, b: &Array2<f64>) -> Array1<f64> {
    (a * b).sum_axis(Axis(0))
}

/// Member by member, with 0 for one that is already exact.
pub(crate) fn ratios(above: &Array1<f64>, below: &Array1<f64>) -> Array1<f64> {
    let pairs = above.iter().zip(below);
    pairs.map(|(above, &below)| if below > 0.0 { above / below } else { 0.0 }).collect()
}

#[cfg(test)]
mod tests {
    use ndarray::array;

    use super::*;
    use crate::shared::monitor::Unwatched;

    /// Tries every set of active rows, and keeps the solution with the least true objective.
    #[test]
    fn inequalities_give_the_best_of_all_active_sets() {
        use Relation::{AtLeast, AtMost, Equal};
        let wave = |(i, j): (usize, usize)| ((1 + i * i + 3 * j * j + i * j) as f64).sin();
        let (f, relations) =
            (Array2::from_shape_fn((5, 3), wave) * 20.0, [Equal, AtMost, AtMost, AtLeast, AtLeast]);
        let shortfalls = Array2::from_shape_fn((5, 40), |(i, j)| 15.0 * wave((i + 7, j)));
        let (so_far, stiffness) = (Array2::from_shape_fn((3, 40), wave), Array2::eye(3) * 1.5);
        let near = Cholesky::new((f.t().dot(&f) + &stiffness).view()).unwrap();
        let problem = Problem {
            response: &f,
            shortfalls: shortfalls.view(),
            relations: &relations,
            weigh: &|_| (),
            so_far: so_far.view(),
            stiffness: stiffness.view(),
            near: &near,
            effort: Effort::affordable(1.0),
        };
        let phase = Phase::start(&Unwatched, "solve", 1);
        let found = problem.solve(Array2::zeros((3, 40)).view(), &phase).unwrap();
        let objective = |u: &Array2<f64>| {
            let left = one_sided(&shortfalls - f.dot(u), &relations);
            dots(&(u * 1.5 + &so_far * 2.0), u) + dots(&left, &left)
        };
        let mut least = Array1::from_elem(40, f64::INFINITY);
        for set in 0..16 {
            let on = |row: usize| f64::from(set >> row & 1);
            let counted = &f * array![[1.0], [on(0)], [on(1)], [on(2)], [on(3)]];
            let mut u = counted.t().dot(&shortfalls) - &so_far;
            Cholesky::new((counted.t().dot(&f) + &stiffness).view()).unwrap().solve(u.view_mut());
            least.zip_mut_with(&objective(&u), |least, value| *least = value.min(*least));
        }
        assert!((objective(&found) - least).iter().all(|gap| gap.abs() < 1e-5));
    }
}
