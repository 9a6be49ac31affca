//! The linear map H from all sites to the observations.

use crate::model::{Fitted, Result, Sparse, sparse};
use crate::numeric::lanes::Lanes;
use crate::numeric::vectorized;

/// H in two stages, which keeps it small even when its rows read wide averages. The *features* are
/// the sites followed by the averages; each average reads earlier features, and each row of H any.
#[derive(Clone, Debug)]
pub(crate) struct Operator {
    averages: Sparse,
    rows: Sparse,
}

impl Operator {
    /// Keeps only the averages that the rows need. `average` appends the entries of one.
    pub fn new(
        sites: usize,
        rows: &Sparse,
        average: impl Fn(usize, &mut Vec<(usize, f64)>),
    ) -> Self {
        let (mut needed, mut entries) = (vec![false; rows.cols()], Vec::new());
        needed[..sites].fill(true);
        rows.indices().iter().for_each(|&feature| needed[feature] = true);
        for feature in (sites..rows.cols()).rev() {
            if needed[feature] {
                average(feature, &mut entries);
                entries.drain(..).for_each(|(source, _)| needed[source] = true);
            }
        }
        let kept: Vec<u32> = (0..rows.cols() as u32).filter(|&f| needed[f as usize]).collect();
        let place = sparse::places(&kept, rows.cols());
        let averages = sparse::from_rows((kept.len() - sites, kept.len()), |at, out| {
            average(kept[sites + at] as usize, out);
            out.iter_mut().for_each(|entry| entry.0 = place[entry.0] as usize);
        });
        let all: Vec<u32> = (0..rows.rows() as u32).collect();
        Self { averages, rows: sparse::select(rows, &all, &kept) }
    }

    pub fn rows(&self) -> usize {
        self.rows.rows()
    }

    pub fn features(&self) -> usize {
        self.rows.cols()
    }

    pub fn sites(&self) -> usize {
        self.features() - self.averages.rows()
    }

    /// The averages' weights, and the rows'.
    pub fn stages(&self) -> (&Sparse, &Sparse) {
        (&self.averages, &self.rows)
    }

    /// The entries that one product reads.
    pub fn entries(&self) -> usize {
        self.averages.nnz() + self.rows.nnz()
    }

    /// These rows, then the other's.
    pub fn stacked(&self, other: &Self) -> Self {
        let (sites, shift) = (self.sites(), self.averages.rows());
        let features = other.features() + shift;
        let stack = |top: &Sparse, bottom: &Sparse| {
            sparse::from_rows((top.rows() + bottom.rows(), features), |i, out| {
                let Some(i) = i.checked_sub(top.rows()) else {
                    return out.extend(sparse::row(top, i));
                };
                out.extend(
                    sparse::row(bottom, i).map(|(j, h)| (if j < sites { j } else { j + shift }, h)),
                );
            })
        };
        Self {
            averages: stack(&self.averages, &other.averages),
            rows: stack(&self.rows, &other.rows),
        }
    }

    /// H x. The sites come first in `x`, and the rest of its features are overwritten.
    pub fn times(&self, x: &mut [Lanes], out: &mut [Lanes]) {
        let sites = self.sites();
        vectorized!({
            for at in 0..self.averages.rows() {
                x[sites + at] = Lanes::ZERO.gather(sparse::row(&self.averages, at), x);
            }
            for (row, out) in out.iter_mut().enumerate() {
                *out = Lanes::ZERO.gather(sparse::row(&self.rows, row), x);
            }
        })
    }

    /// Overwrites the sites of `x` with H^T w, where w is zero but for the rows from `first_row`.
    pub fn transposed_times(&self, first_row: usize, w: &[Lanes], x: &mut [Lanes]) {
        let sites = self.sites();
        x.fill(Lanes::ZERO);
        vectorized!({
            for (row, w) in (first_row..).zip(w) {
                w.scatter(sparse::row(&self.rows, row), x);
            }
            for at in (0..self.averages.rows()).rev() {
                x[sites + at].scatter(sparse::row(&self.averages, at), x);
            }
        })
    }

    /// H with every weight replaced by its size.
    pub fn absolute(&self) -> Self {
        Self { averages: self.averages.clone(), rows: self.rows.map(|weight| weight.abs()) }
    }

    /// H as one matrix with a column per site; `None` if it has more than `max_entries`.
    pub fn expand(&self, max_entries: usize) -> Option<Sparse> {
        let sites = self.sites();
        let (mut weights, mut entries) = (vec![0.0; self.features()], 0);
        let (mut seen, mut pending) =
            (vec![false; self.features()], std::collections::BinaryHeap::new());
        let matrix = sparse::from_rows((self.rows(), sites), |row, out| {
            let mut next = (entries <= max_entries).then(|| (1.0, sparse::row(&self.rows, row)));
            // The last average goes first, since by then nothing more can add to its weight.
            while let Some((scale, sources)) = next {
                for (source, weight) in sources {
                    weights[source] += scale * weight;
                    if !std::mem::replace(&mut seen[source], true) {
                        if source < sites { out.push((source, 0.0)) } else { pending.push(source) }
                    }
                }
                next = pending.pop().map(|average| {
                    seen[average] = false;
                    (
                        std::mem::take(&mut weights[average]),
                        sparse::row(&self.averages, average - sites),
                    )
                });
            }
            for (site, weight) in out.iter_mut() {
                (*weight, seen[*site]) = (std::mem::take(&mut weights[*site]), false);
            }
            entries += out.len();
        });
        (entries <= max_entries).then_some(matrix)
    }

    pub fn save(&self, name: &str, fitted: &mut Fitted) {
        fitted.put_sparse(&format!("{name}/averages"), &self.averages);
        fitted.put_sparse(&format!("{name}/rows"), &self.rows);
    }

    pub fn load(name: &str, fitted: &Fitted) -> Result<Self> {
        let averages = fitted.sparse(&format!("{name}/averages"))?;
        Ok(Self { averages, rows: fitted.sparse(&format!("{name}/rows"))? })
    }
}
