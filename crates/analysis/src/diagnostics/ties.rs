//! Parameters that vary together among the members, as points for a cross-plot.

use assimilo_model::{Group, Result, RowSource};
use serde::{Deserialize, Serialize};

use super::fit::Mean;
use super::packed::Packed;
use super::series::thinned;
use super::{Findings, Scalar};

/// Between fields, and as many between scalars.
const MOST_TIES: usize = 4;
const SAMPLED_CELLS: usize = 100;
const MOST_POINTS: usize = 300;

/// A weaker correlation shows no pattern in a plot.
const WEAKEST: f64 = 0.3;

/// Nor is it shown within this many standard errors of none.
const SIGNIFICANT: f64 = 4.0;

#[derive(Clone, Serialize, Deserialize)]
pub struct Tie {
    pub names: [String; 2],
    pub prior: Cloud,
    pub posterior: Cloud,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Cloud {
    pub x: Packed<f64>,
    pub y: Packed<f64>,
    /// Over the members, and on average over the cells.
    pub correlation: Option<f64>,
    members: usize,
}

impl Cloud {
    /// From the members of both parameters, cell by cell.
    fn new(cells: &[[&[f64]; 2]]) -> Self {
        let (members, mut mean) = (cells.first().map_or(0, |cell| cell[0].len()), Mean::default());
        cells.iter().for_each(|&cell| mean.add(correlation(cell)));
        let each = MOST_POINTS / cells.len().max(1);
        // Each cell shows other members, so that no few of them make up the picture.
        let points = |axis: usize| {
            let of_cell = |at: usize| thinned(members, each).map(move |k| (at, (k + at) % members));
            (0..cells.len()).flat_map(of_cell).map(|(at, member)| cells[at][axis][member]).collect()
        };
        Self { x: points(0), y: points(1), correlation: mean.get(), members }
    }

    fn strength(&self) -> f64 {
        self.correlation.map_or(0.0, f64::abs)
    }

    /// By Fisher's transformation, whose standard error is 1 / sqrt(members - 3).
    fn shows_a_tie(&self) -> bool {
        let freedom = self.members.saturating_sub(3) as f64;
        self.strength() > WEAKEST.max((SIGNIFICANT / freedom.sqrt()).tanh())
    }
}

/// Of the members that have both values.
fn correlation([x, y]: [&[f64]; 2]) -> f64 {
    let pairs = || x.iter().zip(y).filter(|(x, y)| x.is_finite() && y.is_finite());
    let count = pairs().count() as f64;
    let (mean_x, mean_y) = pairs().fold((0.0, 0.0), |sum, (x, y)| (sum.0 + x, sum.1 + y));
    let anomalies = || pairs().map(|(x, y)| (x - mean_x / count, y - mean_y / count));
    let sum = |term: fn((f64, f64)) -> f64| anomalies().map(term).sum::<f64>();
    let varies = |values: &[f64]| values.iter().any(|&value| value != values[0]);
    if !(varies(x) && varies(y)) {
        return f64::NAN;
    }
    sum(|(x, y)| x * y) / (sum(|(x, _)| x * x).sqrt() * sum(|(_, y)| y * y).sqrt())
}

fn strongest(mut ties: Vec<Tie>) -> Vec<Tie> {
    ties.retain(|tie| tie.prior.shows_a_tie());
    ties.sort_by(|a, b| b.prior.strength().total_cmp(&a.prior.strength()));
    ties.truncate(MOST_TIES);
    ties
}

impl Findings {
    /// The strongest ties between fields, and between the scalars that are shown.
    pub fn ties(&self) -> Vec<Tie> {
        let tie = |a: &Scalar, b: &Scalar| Tie {
            names: [a.label(), b.label()],
            prior: Cloud::new(&[[&a.prior, &b.prior]]),
            posterior: Cloud::new(&[[&a.posterior, &b.posterior]]),
        };
        let scalars = pairs(&self.scalars).map(|(a, b)| tie(a, b)).collect();
        [strongest(self.ties.clone()), strongest(scalars)].concat()
    }
}

fn pairs<T>(items: &[T]) -> impl Iterator<Item = (&T, &T)> {
    items.iter().enumerate().flat_map(move |(at, a)| items[at + 1..].iter().map(move |b| (a, b)))
}

/// Some cells of a field. Fields of one size have the same ones, where they are active.
pub(super) struct Sample<'a> {
    pub group: &'a Group,
    prior: &'a dyn RowSource,
    /// The share of the cells to keep, times 2^32.
    share: u64,
    cells: Vec<Cell>,
}

struct Cell {
    number: u32,
    row: usize,
    posterior: Vec<f64>,
}

impl<'a> Sample<'a> {
    pub fn new(group: &'a Group, prior: &'a dyn RowSource) -> Self {
        let share = ((SAMPLED_CELLS as u64) << 32) / group.active_count() as u64;
        Self { group, prior, share, cells: Vec::new() }
    }

    /// Takes rows of the posterior, each with its number.
    pub fn add<'b>(&mut self, rows: impl Iterator<Item = (usize, &'b [f64])>) {
        let count = self.prior.shape().0;
        for (row, members) in rows {
            // Multiples of the golden ratio spread evenly, whatever the shape of the grid.
            let kept = |cell: &u32| u64::from(cell.wrapping_mul(0x9e37_79b9)) < self.share;
            if let Some(number) = self.group.cell_of(count, row).filter(kept) {
                self.cells.push(Cell { number, row, posterior: members.to_vec() });
            }
        }
    }

    fn prior_of(&self, cell: &Cell) -> Result<Vec<f64>> {
        let mut members = vec![0.0; self.prior.shape().1];
        self.prior.read(cell.row, &mut members).map(|()| members)
    }
}

/// Every pair of fields on the same cells, tied or not: a later iteration needs those that the
/// first one found tied, whatever has become of them.
pub(super) fn between_fields(samples: &[Sample]) -> Result<Vec<Tie>> {
    let mut ties = Vec::new();
    for (a, b) in pairs(samples) {
        if (a.group.size(), a.group.grid()) != (b.group.size(), b.group.grid()) {
            continue;
        }
        let (mut priors, mut posteriors) = (Vec::new(), Vec::new());
        for own in a.cells.iter().take(MOST_POINTS) {
            let Some(other) = b.cells.iter().find(|cell| cell.number == own.number) else {
                continue;
            };
            priors.push([a.prior_of(own)?, b.prior_of(other)?]);
            posteriors.push([&own.posterior[..], &other.posterior[..]]);
        }
        let priors: Vec<_> = priors.iter().map(|[x, y]| [&x[..], &y[..]]).collect();
        let names = [a, b].map(|sample| sample.group.name().to_owned());
        ties.push(Tie { names, prior: Cloud::new(&priors), posterior: Cloud::new(&posteriors) });
    }
    Ok(ties)
}
