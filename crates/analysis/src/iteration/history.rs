//! The responses, perturbations and misfits of the rounds so far.

use assimilo_model::{Fitted, ObservationSet, Result, Vector, fail};
use assimilo_numeric::special::median;
use ndarray::{Array2, ArrayView2, Axis};

use super::matching;
use crate::prepare::wild::{Limits, within};
use crate::problem::{Observed, Problem};
use crate::shared::data::Data;

const NUMBER: &str = "iteration/number";
pub(super) const IDS: &str = "iteration/members";
const MISFITS: &str = "iteration/misfits";
const LENGTHS: &str = "iteration/lengths";
const SETS: &str = "iteration/sets/";

/// What the last round left.
pub(crate) struct Earlier<'a> {
    pub fitted: &'a Fitted,
    /// Each member's column among that round's `members`.
    pub columns: Vec<usize>,
    pub members: usize,
}

/// One observation set, with a row for every observation and in its own units.
struct Set {
    name: String,
    /// A digest of each row's key, and each row's number among all those of the first round.
    keys: Vec<u64>,
    numbers: Vec<u64>,
    /// The first prior's responses, of every member that it had. They judge the observations.
    judges: Array2<f64>,
    /// The responses of today's members: at first, before the last step, and now.
    first: Array2<f64>,
    before: Array2<f64>,
    now: Array2<f64>,
}

pub(crate) struct History<'a> {
    number: usize,
    ids: Vec<u32>,
    pub earlier: Option<Earlier<'a>>,
    sets: Vec<Set>,
    /// Each set's, in units of its errors. The first round's serve all.
    perturbations: Vec<Array2<f64>>,
}

impl<'a> History<'a> {
    /// From round 2 on, replaces the `perturbations` with the last round's, but for the `fresh_share`
    /// of their variance.
    pub fn new(
        problem: &Problem<'a>,
        number: usize,
        ids: &[u32],
        responses: &[Array2<f64>],
        perturbations: &mut [Array2<f64>],
        fresh_share: f64,
    ) -> Result<Self> {
        let earlier = (number > 1).then(|| Earlier::find(problem, number, ids)).transpose()?;
        let (mut sets, mut count) = (Vec::new(), 0);
        for (at, (Observed { set, .. }, now)) in problem.sets.iter().zip(responses).enumerate() {
            let (name, keys, now) =
                (set.name().to_owned(), matching::keys(set), filled(set, now.clone()));
            let numbers = Vec::from_iter(count..count + set.size() as u64);
            count += set.size() as u64;
            let Some(Earlier { fitted, columns, members }) = &earlier else {
                let [judges, first, before] = [(); 3].map(|()| now.clone());
                sets.push(Set { name, keys, numbers, judges, first, before, now });
                continue;
            };
            // Release 0.2.0 kept no numbers, so its sets must keep their places.
            let was_here = |then: &usize| fitted.has(&format!("{SETS}{then}/{name}/numbers"));
            let prefix =
                format!("{SETS}{}/{name}", (0..problem.sets.len()).find(was_here).unwrap_or(at));
            let rows = matching::rows(set, fitted, &format!("{prefix}/keys"))?;
            let whole = |part: &str| {
                let values = fitted.f64s(&format!("{prefix}/{part}")).unwrap_or(&[]);
                let width = if part == "judges" { values.len() / now.nrows() } else { *members };
                match ArrayView2::from_shape((now.nrows(), width), values) {
                    Ok(array) if array.len() == values.len() && width > 0 => {
                        Ok(array.select(Axis(0), &rows))
                    }
                    _ => fail!(
                        MdaConflict,
                        "observation set {name} is not as it was in iteration {}; keep the same sets, \
                         or start again at iteration 1",
                        number - 1
                    ),
                }
            };
            let part = |part| whole(part).map(|array| array.select(Axis(1), columns));
            let fresh = std::mem::replace(&mut perturbations[at], part("perturbations")?);
            if fresh_share > 0.0 {
                perturbations[at] *= (1.0 - fresh_share).sqrt();
                perturbations[at].scaled_add(fresh_share.sqrt(), &fresh);
            }
            let (judges, first, before) = (whole("judges")?, part("first")?, part("before")?);
            let kept = fitted
                .u64s(&format!("{prefix}/numbers"))
                .ok()
                .filter(|kept| kept.len() == rows.len());
            let numbers = kept.map_or(numbers, |kept| rows.iter().map(|&row| kept[row]).collect());
            sets.push(Set { name, keys, numbers, judges, first, before, now });
        }
        let dropped = format!("{SETS}{}/", sets.len());
        if earlier.iter().flat_map(|e| e.fitted.vectors.keys()).any(|key| key.starts_with(&dropped))
        {
            fail!(MdaConflict, "iteration {} had more observation sets; keep the same", number - 1);
        }
        Ok(Self { number, ids: ids.to_vec(), earlier, sets, perturbations: perturbations.to_vec() })
    }

    /// Each set's responses in the first prior, with NaN for the rows that earlier rounds lack.
    pub fn judges(&self) -> Option<Vec<Array2<f64>>> {
        let of_set = |Set { judges, before, .. }: &Set| {
            let mut judges = judges.clone();
            for (mut row, before) in judges.rows_mut().into_iter().zip(before.rows()) {
                if !before.iter().all(|response| response.is_finite()) {
                    row.fill(f64::NAN);
                }
            }
            judges
        };
        self.earlier.as_ref().map(|_| self.sets.iter().map(of_set).collect())
    }

    /// Each set's rows, by their numbers in the first round.
    pub fn numbers(&self) -> Vec<Vec<u64>> {
        self.sets.iter().map(|set| set.numbers.clone()).collect()
    }

    pub fn first(&self, data: &Data) -> Array2<f64> {
        self.stacked(data, |set| &set.first)
    }

    pub fn before(&self, data: &Data) -> Array2<f64> {
        self.stacked(data, |set| &set.before)
    }

    fn stacked(&self, data: &Data, part: impl Fn(&Set) -> &Array2<f64>) -> Array2<f64> {
        let (mut stacked, mut sets) = (Array2::zeros(data.responses.dim()), &self.sets[..]);
        for (at, &(set, row)) in data.origin.iter().enumerate() {
            while sets[0].name != set.name() {
                sets = &sets[1..];
            }
            stacked.row_mut(at).assign(&(&part(&sets[0]).row(row) / data.scale[at]));
        }
        stacked
    }

    pub fn misfits_with(&self, latest: f64) -> Result<Vec<f64>> {
        let before = self.earlier.as_ref().map_or(Ok(&[][..]), |e| e.fitted.f64s(MISFITS))?;
        Ok([before, &[latest]].concat())
    }

    /// The share of its last step that each member took.
    pub fn lengths(&self) -> Result<Vec<f64>> {
        let Some(earlier) = &self.earlier else { return Ok(vec![1.0; self.ids.len()]) };
        let all = earlier.fitted.f64s(LENGTHS)?;
        Ok(earlier.columns.iter().map(|&column| all.get(column).copied().unwrap_or(1.0)).collect())
    }

    pub fn save(&self, accepted: &[f64], lengths: &[f64], misfits: &[f64], fitted: &mut Fitted) {
        fitted.put(NUMBER, Vector::U64(vec![self.number as u64]));
        fitted.put(IDS, Vector::U32(self.ids.clone()));
        fitted.put(MISFITS, Vector::F64(misfits.to_vec()));
        fitted.put(LENGTHS, Vector::F64(lengths.to_vec()));
        for (at, (set, perturbations)) in self.sets.iter().zip(&self.perturbations).enumerate() {
            let mut base = set.now.clone();
            for ((row, member), now) in base.indexed_iter_mut() {
                let back = (1.0 - accepted[member]) * (set.before[[row, member]] - *now);
                *now += if back.is_finite() { back } else { 0.0 };
            }
            let parts = [
                ("judges", &set.judges),
                ("first", &set.first),
                ("before", &base),
                ("perturbations", perturbations),
            ];
            for (part, list) in [("keys", &set.keys), ("numbers", &set.numbers)] {
                fitted.put(format!("{SETS}{at}/{}/{part}", set.name), Vector::U64(list.clone()));
            }
            for (part, array) in parts {
                let name = format!("{SETS}{at}/{}/{part}", set.name);
                fitted.put(name, Vector::F64(array.iter().copied().collect()));
            }
        }
    }
}

impl<'a> Earlier<'a> {
    fn find(problem: &Problem<'a>, number: usize, ids: &[u32]) -> Result<Self> {
        let last = number - 1;
        let is_last =
            |fitted: &&Fitted| fitted.u64s(NUMBER).is_ok_and(|kept| kept == [last as u64]);
        let Some(fitted) = problem.previous.filter(is_last) else {
            fail!(
                MdaConflict,
                "iteration {number} builds on what iteration {last} fitted, which is missing; its \
                 prior must be that iteration's posterior"
            );
        };
        let then = fitted.u32s(IDS)?;
        let column = |id: &u32| match then.binary_search(id) {
            Ok(column) => Ok(column),
            Err(_) => fail!(MdaConflict, "member {id} is not one of iteration {last}'s posterior"),
        };
        let columns = ids.iter().map(column).collect::<Result<_>>()?;
        Ok(Self { fitted, columns, members: then.len() })
    }
}

/// A few members' gaps or wild responses cost an observation this round alone: for later ones, the
/// median of the others stands in. A row that most members lack stays unusable.
fn filled(set: &ObservationSet, mut responses: Array2<f64>) -> Array2<f64> {
    for (at, mut row) in responses.rows_mut().into_iter().enumerate() {
        let usable = Limits::of(row.view(), set.values()[at], set.std()[at]).usable;
        let present: Vec<f64> = row.iter().copied().filter(|&y| within(usable, y)).collect();
        if present.len() < row.len() {
            let typical = if 2 * present.len() > row.len() { median(present) } else { f64::NAN };
            row.iter_mut().filter(|y| !within(usable, **y)).for_each(|y| *y = typical);
        }
    }
    responses
}
