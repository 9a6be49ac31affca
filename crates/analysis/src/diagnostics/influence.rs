//! Which data moved the members, estimated from the moves alone, so that it serves any method and
//! any number of rounds.
//!
//! Let column j of M be member j's move from the first prior, and column j of D what it then lacked
//! of its perturbed data. A ridge regression M = K D gives the gain that the rounds amount to. The
//! part of the mean move that is due to datum i is then M w, where with d the i-th row of D
//!
//! ```text
//! w = mean(d) (D^T D + ridge I)^-1 d
//! ```
//!
//! What the regression leaves unexplained is shared out by mean(d)^2, so the parts sum to the whole.

use std::collections::HashMap;

use assimilo_model::{Fitted, Forecast, Group, Result, RowSource, fail};
use assimilo_numeric::dense::{self, Cholesky};
use ndarray::{Array1, Array2, Axis};
use serde::Serialize;
use utoipa::ToSchema;

use super::Findings;
use super::fit::{Datum, Mean};
use super::series::thinned;
use crate::maps::{Maps, Source};
use crate::prepare::{self, screen::Survivors};
use crate::problem::Problem;
use crate::settings::Settings;
use crate::shared::monitor::Unwatched;

/// As a share of the mean eigenvalue of D^T D that is not zero.
const RIDGE: f64 = 0.01;

/// A ranking reads this many evenly spaced runs of this many rows, and lists this many series.
const MOST_RUNS: usize = 64;
const RUN_ROWS: usize = 64;
const MOST_RANKED: usize = 20;

/// The series that moved each group and each forecast most, since the first prior.
#[derive(Serialize, ToSchema)]
#[schema(example = json!({
    "groups": [{"name": "permx", "series": [{"set": "production", "key": "WOPR:PROD1", "shift": 0.4}]}],
    "forecasts": []
}))]
pub struct Influence {
    pub groups: Vec<Ranking>,
    pub forecasts: Vec<Ranking>,
}

/// The series that moved one group or forecast, strongest first; at most 20.
#[derive(Serialize, ToSchema)]
#[schema(as = InfluenceRanking)]
pub struct Ranking {
    pub name: String,
    pub series: Vec<Moved>,
}

/// What one series did.
#[derive(Serialize, ToSchema)]
#[schema(as = SeriesInfluence)]
pub struct Moved {
    pub set: String,
    pub key: String,
    /// The root mean square change of the mean that is due to it, in the first prior's standard
    /// deviations.
    pub shift: f64,
}

/// The weights w of the data that an analysis used.
pub struct Attribution {
    /// The posterior's members, and their columns in the first prior.
    ids: Vec<u32>,
    columns: Vec<usize>,
    /// A row for each datum.
    weights: Array2<f64>,
    /// Each series' set and name, and the sum of its weights.
    names: Vec<(String, String)>,
    by_series: Array2<f64>,
}

impl Attribution {
    /// `first` has the first prior's responses, and `settings` are its round's. `findings` and
    /// `ids` are those of the round that made the posterior.
    pub fn new(
        first: &Problem,
        settings: &Settings,
        findings: &Findings,
        ids: &[u32],
    ) -> Result<Self> {
        let mut kept = Fitted::default();
        findings.pictures.iter().for_each(|own| own.keep(&findings.sets[own.set].name, &mut kept));
        let maps = Maps::of(first, Source::Kept(&kept))?;
        let first = &maps.problem(first);
        let sizes = first.sets.iter().map(|own| (own.set.name(), own.set.size()));
        if !sizes.eq(findings.sets.iter().map(|set| (set.name.as_str(), set.values.len()))) {
            fail!(MissingInput, "the observations are no longer those of the analysis");
        }
        let all = first.ids();
        let columns = ids.iter().map(|id| all.iter().position(|own| own == id));
        let Some(columns) = columns.collect::<Option<Vec<_>>>() else {
            fail!(MissingInput, "the first prior no longer has all of the posterior's members");
        };
        let members = Survivors { columns, ids: ids.to_vec(), dropped: Vec::new() };
        let fields = prepare::fields(first, &Settings::new(settings.method.clone()), &members);
        let responses = prepare::responses(first, &fields, &members, &Unwatched)?;
        let draws = prepare::perturbations(first, &members, settings)?;

        let (mut lacking, mut names, mut series_of) = (Vec::new(), Vec::new(), Vec::new());
        for (at, set) in findings.sets.iter().enumerate() {
            let mut numbers = HashMap::new();
            for row in (0..set.values.len()).filter(|&row| set.is_used(row)) {
                let (datum, name) = (Datum::of(set, row), set.series_name(row));
                let lacks = |(&y, draw): (&f64, &f64)| datum.miss(y - datum.std * draw) / datum.std;
                lacking.extend(responses[at].row(row).iter().zip(draws[at].row(row)).map(lacks));
                series_of.push(*numbers.entry(name).or_insert_with(|| {
                    names.push((set.name.clone(), name.to_owned()));
                    names.len() - 1
                }));
            }
        }
        let shape = (series_of.len(), ids.len());
        let weights = weigh(Array2::from_shape_vec(shape, lacking).expect("whole rows"))?;
        let mut by_series = Array2::zeros((names.len(), ids.len()));
        for (&series, weights) in series_of.iter().zip(weights.rows()) {
            by_series.row_mut(series).scaled_add(1.0, &weights);
        }
        Ok(Self {
            ids: members.ids.clone(),
            columns: members.columns.clone(),
            weights,
            names,
            by_series,
        })
    }

    /// The change of a group's mean in each active cell that is due to some of the used data.
    pub fn part(
        &self,
        group: &Group,
        ends: [&dyn RowSource; 2],
        used: &[usize],
    ) -> Result<Vec<f64>> {
        let (weights, rows) =
            (self.weights.select(Axis(0), used).sum_axis(Axis(0)), ends[0].shape().0);
        let mut part = Vec::new();
        for first in (0..rows).step_by(MOST_RUNS * RUN_ROWS) {
            let [before, after] = self.read(ends, first, MOST_RUNS * RUN_ROWS)?;
            let changes = (after - before).dot(&weights).into_iter().zip(first..);
            let active = changes.filter(|&(_, row)| group.cell_of(rows, row).is_some());
            part.extend(active.map(|(change, _)| if change.is_finite() { change } else { 0.0 }));
        }
        Ok(part)
    }

    /// `ends` are the group's members in the first prior and in the posterior.
    pub fn rank_group(&self, name: &str, ends: [&dyn RowSource; 2]) -> Result<Ranking> {
        let mut moves = Vec::new();
        for run in thinned(ends[0].shape().0.div_ceil(RUN_ROWS), MOST_RUNS) {
            let [before, after] = self.read(ends, run * RUN_ROWS, RUN_ROWS)?;
            for (before, after) in before.rows().into_iter().zip(after.rows()) {
                moves.extend(
                    standardised(before.to_owned(), after.to_owned()).into_iter().flatten(),
                );
            }
        }
        Ok(self.rank(name, moves))
    }

    /// The two forecasts' rows are matched by key, or else by number.
    pub fn rank_forecast(&self, name: &str, [before, after]: [&Forecast; 2]) -> Ranking {
        let rows: HashMap<_, _> = before.keys.iter().flatten().zip(0_usize..).collect();
        let columns = |forecast: &Forecast| -> Vec<_> {
            self.ids.iter().map(|id| forecast.members.iter().position(|own| own == id)).collect()
        };
        let members = |forecast: &Forecast, columns: &[Option<usize>], row: usize| -> Array1<f64> {
            columns.iter().map(|at| at.map_or(f64::NAN, |at| forecast.values[[row, at]])).collect()
        };
        let (mut moves, then, now) = (Vec::new(), columns(before), columns(after));
        for row in thinned(after.values.nrows(), MOST_RUNS * RUN_ROWS) {
            let earlier = match after.keys.as_ref().filter(|_| before.keys.is_some()) {
                Some(keys) => rows.get(&keys[row]).copied(),
                None => (before.values.nrows() == after.values.nrows()).then_some(row),
            };
            let Some(earlier) = earlier else { continue };
            let own = standardised(members(before, &then, earlier), members(after, &now, row));
            moves.extend(own.into_iter().flatten());
        }
        self.rank(name, moves)
    }

    /// Up to `most` rows from `first` on, of the posterior's members before and after.
    fn read(
        &self,
        ends: [&dyn RowSource; 2],
        first: usize,
        most: usize,
    ) -> Result<[Array2<f64>; 2]> {
        let [(rows, width), after] = ends.map(|end| end.shape());
        if after != (rows, self.ids.len()) || self.columns.iter().any(|&column| column >= width) {
            fail!(WrongShape, "the first prior and the posterior no longer have the same shape");
        }
        let read = |end: &dyn RowSource| -> Result<Array2<f64>> {
            let mut values = Array2::zeros((most.min(rows - first), end.shape().1));
            end.read(first, values.as_slice_mut().expect("rows are contiguous"))?;
            Ok(values)
        };
        Ok([read(ends[0])?.select(Axis(1), &self.columns), read(ends[1])?])
    }

    /// `moves` are rows of M, one after another.
    fn rank(&self, name: &str, moves: Vec<f64>) -> Ranking {
        let (rows, n) = (moves.len() / self.ids.len(), self.ids.len());
        let mut ranked = Vec::new();
        if rows > 0 {
            let moves = Array2::from_shape_vec((rows, n), moves).expect("whole rows");
            let gram = dense::product(moves.t(), moves.view()) / rows as f64;
            let squares = dense::product(self.by_series.view(), gram.view()) * &self.by_series;
            ranked.extend(squares.sum_axis(Axis(1)).into_iter().zip(&self.names));
        }
        ranked.retain(|own| own.0.is_finite() && own.0 > 0.0);
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
        let moved = |&(square, (set, key)): &(f64, &(String, String))| Moved {
            set: set.clone(),
            key: key.clone(),
            shift: square.sqrt(),
        };
        Ranking {
            name: name.to_owned(),
            series: ranked.iter().take(MOST_RANKED).map(moved).collect(),
        }
    }
}

/// From D, a row of weights for each of its rows.
fn weigh(mut lacking: Array2<f64>) -> Result<Array2<f64>> {
    let (m, n) = lacking.dim();
    for mut row in lacking.rows_mut() {
        let mut square = Mean::default();
        row.iter().for_each(|value| square.add(value * value));
        let scale = square.get().unwrap_or(1.0).max(1.0).sqrt();
        let typical = mean_of(row.iter());
        row.mapv_inplace(|value| if (value * value).is_finite() { value } else { typical } / scale);
    }
    let mut gram = dense::product(lacking.t(), lacking.view());
    gram.diag_mut().mapv_inplace(|value| value + RIDGE * m.max(n) as f64);
    let Some(factor) = Cholesky::new(gram.view()) else {
        fail!(Numerical, "the first prior's responses overflow; rescale them");
    };
    let means = (lacking.sum_axis(Axis(1)) / n as f64).insert_axis(Axis(1));
    let mut weights = lacking * &means;
    factor.solve(weights.view_mut().reversed_axes());
    let unexplained = 1.0 / n as f64 - weights.sum_axis(Axis(0));
    let shares = means.pow2() + f64::EPSILON;
    Ok(weights + &shares / shares.sum() * &unexplained)
}

fn mean_of<'a>(values: impl Iterator<Item = &'a f64>) -> f64 {
    let mut mean = Mean::default();
    values.for_each(|&value| mean.add(value));
    mean.get().unwrap_or(0.0)
}

/// A row's moves in its prior's standard deviations, unless that has none. The mean move stands in
/// for one that is missing.
fn standardised(before: Array1<f64>, after: Array1<f64>) -> Option<Array1<f64>> {
    let centre = mean_of(before.iter());
    let std = mean_of((&before - centre).pow2().iter()).sqrt();
    let moves = (after - before) / std;
    let typical = mean_of(moves.iter());
    (std > 1e-12 * centre.abs())
        .then(|| moves.mapv(|value| if value.is_finite() { value } else { typical }))
}
