//! The linear map H from all sites to the observations.

use std::collections::HashMap;

use assimilo_model::{Fitted, Result, Sparse, sparse};
use assimilo_numeric::dense::Real;
use assimilo_numeric::lanes::Lanes;
use assimilo_numeric::simd::widest;
use assimilo_numeric::skeleton::Skeleton;
use assimilo_numeric::stencils::{Builder, Entries, Stencils, digest};
use ndarray::{Array2, Axis};

use crate::shared::kept_stencils;

/// H in two stages, which keeps it small even when its rows read wide averages. The *features* are
/// the sites followed by the averages; each average reads earlier features, and each row of H any.
#[derive(Clone, Debug)]
pub(crate) struct Operator {
    averages: Stencils,
    rows: Sparse,
}

impl Operator {
    /// Keeps only the averages that the rows need. `average` appends the entries of one.
    pub fn new(sites: usize, rows: &Sparse, average: &dyn Fn(usize, &mut Entries)) -> Self {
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
        let averages = Stencils::from_rows(kept.len() - sites, &mut |at, out| {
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
    pub fn stages(&self) -> (Sparse, Sparse) {
        let shape = (self.averages.rows(), self.features());
        (sparse::from_rows(shape, |at, out| out.extend(self.average(at))), self.rows.clone())
    }

    /// The entries that one product reads.
    pub fn entries(&self) -> usize {
        self.averages.entries() + self.rows.nnz()
    }

    /// These rows, then the other's. An average that both have is kept once, so that
    /// [`Self::skeleton`] finds the rows of later MDA steps among those of the first.
    pub fn stacked(&self, other: &Self) -> Self {
        let (sites, mut averages) = (self.sites(), Builder::default());
        let mut known = HashMap::with_capacity(self.averages.rows());
        for at in 0..self.averages.rows() {
            averages.push(self.average(at));
            known.entry(digest(self.average(at))).or_insert(at);
        }
        let mut place = Vec::<usize>::with_capacity(other.averages.rows());
        let moved =
            |place: &[usize], j: usize| j.checked_sub(sites).map_or(j, |at| sites + place[at]);
        for at in 0..other.averages.rows() {
            let entries = other.average(at).map(|(j, weight)| (moved(&place, j), weight));
            let same = known.get(&digest(entries.clone())).copied();
            let same =
                same.filter(|&own| self.average(own).eq(entries.clone())).unwrap_or_else(|| {
                    averages.push(entries);
                    averages.rows() - 1
                });
            place.push(same);
        }
        let shape = (self.rows() + other.rows(), sites + averages.rows());
        let rows = sparse::from_rows(shape, |row, out| {
            match row.checked_sub(self.rows()) {
                None => out.extend(self.row(row)),
                Some(row) => out.extend(other.row(row).map(|(j, h)| (moved(&place, j), h))),
            }
            // Two of the other's averages may be the same one here.
            out.sort_by_key(|entry| entry.0);
            out.dedup_by(|later, first| (later.0 == first.0).then(|| first.1 += later.1).is_some());
        });
        Self { averages: averages.finish(), rows }
    }

    /// The features that an average reads, and their weights.
    #[inline(always)]
    pub fn average(&self, at: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        self.averages.row(at)
    }

    /// The same for a row.
    #[inline(always)]
    pub fn row(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        sparse::row(&self.rows, row)
    }

    /// The most that each feature can be, if the sites are at most this large.
    pub fn sizes(&self, of_sites: &[f64]) -> Vec<f64> {
        let mut sizes = of_sites.to_vec();
        for at in 0..self.averages.rows() {
            sizes.push(self.average(at).map(|(source, weight)| weight.abs() * sizes[source]).sum());
        }
        sizes
    }

    /// The operator whose rows are these mixtures of this one's. Those that share components read
    /// them as averages, which keeps them short.
    pub fn mixed(&self, mixing: &Sparse) -> Self {
        let mut shared = vec![false; self.rows()];
        let mixtures = mixing.outer_iterator().filter(|row| row.nnz() > 1);
        mixtures
            .for_each(|row| row.indices().iter().for_each(|&component| shared[component] = true));
        let shared: Vec<u32> = (0..self.rows() as u32).filter(|&at| shared[at as usize]).collect();
        let (place, features) =
            (sparse::places(&shared, self.rows()), self.features() + shared.len());
        let before = self.averages.rows();
        let averages = Stencils::from_rows(before + shared.len(), &mut |at, out| match at
            .checked_sub(before)
        {
            None => out.extend(self.average(at)),
            Some(at) => out.extend(self.row(shared[at] as usize)),
        });
        let rows = sparse::from_rows((mixing.rows(), features), |row, out| {
            for (component, share) in sparse::row(mixing, row) {
                match place[component] {
                    u32::MAX => out.extend(self.row(component).map(|(f, h)| (f, share * h))),
                    place => out.push((self.features() + place as usize, share)),
                }
            }
        });
        Self { averages, rows }
    }

    /// Rows of which all the others are mixtures, and those mixtures. It finds the rows of a series,
    /// a repeated measurement, and under MDA every known row after the first step.
    pub fn skeleton(&self) -> (Vec<u32>, Sparse) {
        /// Rows that would take more steps than this to compare are left as they are.
        const MOST_WORK: usize = 1 << 28;
        let (mut groups, mut by_pattern) = (Vec::<Vec<usize>>::new(), HashMap::new());
        for (at, row) in self.rows.outer_iterator().enumerate() {
            let group = *by_pattern.entry(row.into_raw_storage().0).or_insert(groups.len());
            groups.resize(groups.len().max(group + 1), Vec::new());
            groups[group].push(at);
        }
        let (mut kept, mut mixtures) = (Vec::new(), vec![Vec::new(); self.rows()]);
        for rows in groups {
            let width = self.row(rows[0]).count();
            if (rows.len() == 1 && width > 0)
                || rows.len() * width * width.min(rows.len()) > MOST_WORK
            {
                rows.iter().for_each(|&row| mixtures[row].push((row, 1.0)));
                kept.extend(rows);
                continue;
            }
            let weights = rows.iter().flat_map(|&row| self.row(row).map(|h| h.1));
            let weights = Array2::from_shape_vec((rows.len(), width), weights.collect())
                .expect("one pattern");
            // Features have units of their own, in which any weight may be tiny.
            let sizes =
                weights.map_axis(Axis(0), |h| h.fold(f64::MIN_POSITIVE, |a, b| b.abs().max(a)));
            let own = Skeleton::of((weights / sizes).view(), |sum| 1e-26 * sum, width);
            for (&row, shares) in rows.iter().zip(own.mixing.rows()) {
                let shares = own.rows.iter().zip(shares).filter(|(_, share)| **share != 0.0);
                mixtures[row].extend(shares.map(|(&at, &share)| (rows[at], share)));
            }
            kept.extend(own.rows.iter().map(|&at| rows[at]));
        }
        let mut kept: Vec<u32> = kept.into_iter().map(|row| row as u32).collect();
        kept.sort_unstable();
        let place = sparse::places(&kept, self.rows());
        let mixing = sparse::from_rows((self.rows(), kept.len()), |row, out| {
            out.extend(mixtures[row].iter().map(|&(other, share)| (place[other] as usize, share)));
        });
        (kept, mixing)
    }

    /// Some of the rows.
    pub fn among(&self, rows: &[u32]) -> Self {
        let shape = (rows.len(), self.features());
        let rows = sparse::from_rows(shape, |at, out| out.extend(self.row(rows[at] as usize)));
        Self { averages: self.averages.clone(), rows }
    }

    /// H x. The sites come first in `x`, and the rest of its features are overwritten.
    pub fn times<T: Real, const N: usize>(&self, x: &mut [Lanes<T, N>], out: &mut [Lanes<T, N>]) {
        let sites = self.sites();
        widest!(|_| {
            for at in 0..self.averages.rows() {
                x[sites + at] = Lanes::default().gather(self.average(at), x);
            }
            for (row, out) in out.iter_mut().enumerate() {
                *out = Lanes::default().gather(self.row(row), x);
            }
        })
    }

    /// Overwrites the sites of `x` with H^T w, where w is zero but for these rows.
    pub fn transposed_times<T: Real, const N: usize>(
        &self,
        rows: impl Iterator<Item = usize>,
        w: &[Lanes<T, N>],
        x: &mut [Lanes<T, N>],
    ) {
        let sites = self.sites();
        x.fill(Lanes::default());
        widest!(|_| {
            for (row, w) in rows.zip(w) {
                w.scatter(self.row(row), x);
            }
            for at in (0..self.averages.rows()).rev() {
                x[sites + at].scatter(self.average(at), x);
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
        let (mut weights, mut sources, mut entries) = (vec![0.0; self.features()], Vec::new(), 0);
        let (mut seen, mut pending) =
            (vec![false; self.features()], std::collections::BinaryHeap::new());
        let matrix = sparse::from_rows((self.rows(), sites), |row, out| {
            if entries > max_entries {
                return;
            }
            sources.extend(self.row(row));
            loop {
                for (source, weight) in sources.drain(..) {
                    weights[source] += weight;
                    if !std::mem::replace(&mut seen[source], true) {
                        if source < sites { out.push((source, 0.0)) } else { pending.push(source) }
                    }
                }
                // The last average goes first, since by then nothing more can add to its weight.
                let Some(average) = pending.pop() else { break };
                seen[average] = false;
                let scale = std::mem::take(&mut weights[average]);
                sources.extend(self.average(average - sites).map(|(at, w)| (at, scale * w)));
            }
            for (site, weight) in out.iter_mut() {
                (*weight, seen[*site]) = (std::mem::take(&mut weights[*site]), false);
            }
            entries += out.len();
        });
        (entries <= max_entries).then_some(matrix)
    }

    pub fn save(self, name: &str, fitted: &mut Fitted) {
        kept_stencils::save(&format!("{name}/averages"), self.averages, fitted);
        fitted.put_sparse(&format!("{name}/rows"), self.rows);
    }

    pub fn load(name: &str, fitted: &Fitted) -> Result<Self> {
        let rows = fitted.sparse(&format!("{name}/rows"))?;
        Ok(Self {
            averages: kept_stencils::load(&format!("{name}/averages"), rows.cols(), fitted)?,
            rows,
        })
    }
}
