//! The windows' features in every run: in each member, and then in each member's last step.

use std::ops::Range;

use assimilo_model::{Result, sparse};
use assimilo_numeric::{dense, single};
use ndarray::{Array1, Array2, ArrayView2, Axis, concatenate};

use super::atlas::Window;
use crate::engine::sensitivity::jacobian::Secant;
use crate::engine::sensitivity::layering::Columns;
use crate::engine::sensitivity::learn::Features;
use crate::engine::sensitivity::moves::{Move, ensemble};
use crate::engine::sensitivity::numbering::Numbering;
use crate::engine::sensitivity::reading::{Changes, Reading};
use crate::shared::field::Sample;
use crate::shared::monitor::Phase;

/// All features of one sort that any window has.
struct Table {
    features: Vec<usize>,
    /// Standardised over the members, or zero. A linear feature has only its steps here.
    runs: Array2<f32>,
    std: Vec<f64>,
}

/// The linear features, and the layered ones.
pub(super) struct Dictionary<'a> {
    features: &'a Features<'a>,
    tables: [Table; 2],
    members: usize,
    /// The factor on each member's step; none if there were no steps.
    step_scales: Array1<f64>,
}

/// One series' features, window after window, each window with a variance of 1 in all.
pub(super) struct Design {
    /// A row for each feature, and a column for each run.
    pub runs: Array2<f32>,
    /// How many of the runs are members. Any others are their steps.
    pub members: usize,
    pub windows: Vec<Range<usize>>,
    /// The factor from each feature's own units to its row.
    pub scales: Vec<f64>,
    /// The factor on each member's step.
    pub step_scales: Array1<f64>,
}

pub(super) struct Sources<'a> {
    pub numbering: &'a Numbering<'a>,
    pub features: &'a Features<'a>,
    pub samples: &'a [Sample<'a, f32>],
    pub secant: Option<&'a Secant<'a>>,
}

impl<'a> Dictionary<'a> {
    pub fn read<'w>(
        windows: impl Iterator<Item = &'w Window>,
        Sources { numbering, features, samples, secant }: Sources<'a>,
        phase: &Phase,
    ) -> Result<Self> {
        let mut wanted = [(); 2].map(|()| vec![false; numbering.len()]);
        for Window { kind, features } in windows {
            features.iter().for_each(|entry| wanted[usize::from(kind.layered)][entry.0] = true);
        }
        let [linear, layered] =
            wanted.map(|wanted| Vec::from_iter((0..wanted.len()).filter(|&at| wanted[at])));
        let selection = |features: &[usize], weight: &dyn Fn(usize) -> f64| {
            let shape = (features.len(), numbering.len());
            sparse::from_rows(shape, |at, out| out.push((features[at], weight(at))))
        };
        let n = samples[0].anomalies.ncols();
        let mut reading = Reading {
            linear: numbering.operator(&selection(&[], &|_| 1.0)),
            layered: (!layered.is_empty()).then(|| {
                let rows = selection(&layered, &|_| 1.0);
                (numbering.operator_on_columns(&rows), Columns::new(numbering))
            }),
        };
        let origin = ensemble(samples.iter().map(|sample| &sample.anomalies));
        let contrasts = match reading.layered {
            Some(_) => reading.changes(Move::from_mean(samples, &origin), phase)?.layered,
            None => Array2::zeros((0, n)),
        };
        let std = Vec::from_iter(linear.iter().map(|&at| usable(features.std(at) / freedom(n))));
        let mut steps = match secant {
            Some(secant) => {
                let standardising = |at: usize| if std[at] > 0.0 { std[at].recip() } else { 0.0 };
                reading.linear = numbering.operator(&selection(&linear, &standardising));
                reading.changes_in(Move::between(samples, secant.from, secant.to), phase)?
            }
            None => Changes {
                linear: Array2::<f32>::zeros((linear.len(), 0)),
                layered: Array2::zeros((layered.len(), 0)),
            },
        };
        let step_scales = secant.map_or(Array1::zeros(0), Secant::scales);
        steps.linear *= &step_scales.mapv(|scale| scale as f32);
        let tables = [
            Table { features: linear, runs: steps.linear, std },
            Table::standardised(layered, contrasts, steps.layered * &step_scales),
        ];
        Ok(Self { features, tables, members: n, step_scales })
    }

    pub fn design(&self, windows: &[&Window]) -> Design {
        let count = windows.iter().map(|window| window.features.len()).sum();
        let mut runs = Array2::zeros((count, self.members + self.step_scales.len()));
        let (mut ranges, mut scales) = (Vec::new(), Vec::with_capacity(count));
        for Window { kind, features } in windows {
            let table = &self.tables[usize::from(kind.layered)];
            let row_of = |feature| table.features.partition_point(|&other| other < feature);
            let rows: Vec<_> = features.iter().map(|&(f, weight)| (row_of(f), weight)).collect();
            let total = rows
                .iter()
                .fold(0.0, |sum: f64, &(row, weight)| sum.hypot(weight.sqrt() * table.std[row]));
            ranges.push(scales.len()..scales.len() + rows.len());
            for (row, weight) in rows {
                let scale = if total > 0.0 { weight.sqrt() / total } else { 0.0 };
                let share = (scale * table.std[row]) as f32;
                let out = runs.row_mut(scales.len()).into_slice().expect("rows are contiguous");
                let (members, rest) = out.split_at_mut(out.len() - table.runs.ncols());
                if !kind.layered {
                    let anomalies = self.features.anomalies(table.features[row]);
                    single::add_scaled(members, share * freedom(self.members) as f32, anomalies);
                }
                single::add_scaled(rest, share, single::row(&table.runs, row));
                scales.push(scale);
            }
        }
        // Steps have a noise of their own, so their size is free: give them the members'.
        let (members, mut steps) = runs.view_mut().split_at(Axis(1), self.members);
        let squares = |part: ArrayView2<f32>| part.fold(0.0, |sum, &x| sum + f64::from(x * x));
        let factor = match steps.is_empty() {
            true => 0.0,
            false => (squares(members.view()) / squares(steps.view())).sqrt(),
        };
        let factor = if factor < 1e9 { factor } else { 0.0 };
        steps *= factor as f32;
        let step_scales = &self.step_scales * factor;
        Design { runs, members: self.members, windows: ranges, scales, step_scales }
    }
}

/// A standard deviation with n - 1 degrees of freedom, over one with n.
fn freedom(n: usize) -> f64 {
    (n as f64 / (n - 1) as f64).sqrt()
}

fn usable(std: f64) -> f64 {
    if std.is_normal() { std } else { 0.0 }
}

impl Table {
    fn standardised(features: Vec<usize>, members: Array2<f64>, steps: Array2<f64>) -> Self {
        let std = Vec::from_iter(members.rows().into_iter().map(|row| usable(row.std(0.0))));
        let mut runs = Array2::zeros((features.len(), members.ncols() + steps.ncols()));
        for (row, mut out) in runs.rows_mut().into_iter().enumerate().filter(|row| std[row.0] > 0.0)
        {
            let (members, steps) = (members.row(row), steps.row(row));
            let mean = members.mean().unwrap_or(0.0);
            let values = members.iter().map(|x| x - mean).chain(steps.iter().copied());
            out.iter_mut().zip(values).for_each(|(to, x)| *to = (x / std[row]) as f32);
        }
        Self { features, runs, std }
    }
}

impl Design {
    /// Responses in the design's runs, from those of the members and their changes in the steps.
    pub fn targets(&self, members: ArrayView2<f64>, steps: Option<Array2<f64>>) -> Array2<f64> {
        let members = dense::centred(members);
        let Some(steps) = steps else { return members };
        let steps = steps * &self.step_scales;
        concatenate![Axis(1), members, steps].as_standard_layout().into_owned()
    }

    /// Frees the features' values, which making targets does not need.
    pub fn forget_features(&mut self) {
        self.runs = Array2::zeros((0, self.runs.ncols()));
    }

    /// The design among this many members, evenly spread, if it has more; and the runs that are kept.
    pub fn thinned(&self, most: usize) -> (Option<Self>, Vec<usize>) {
        let count = self.members.min(most);
        let members = Vec::from_iter((0..count).map(|at| at * self.members / count));
        let steps = members.iter().map(|at| at + self.members).filter(|&at| at < self.runs.ncols());
        let kept: Vec<usize> = members.iter().copied().chain(steps).collect();
        let thinned = (count < self.members).then(|| Self {
            runs: self.runs.select(Axis(1), &kept).as_standard_layout().into_owned(),
            members: count,
            windows: self.windows.clone(),
            scales: Vec::new(),
            step_scales: Array1::zeros(0),
        });
        (thinned, kept)
    }
}
