//! The prior and posterior precision of a set E of sites, given the others, as in eq. (48).
//!
//! A window's rows are the sites of D, then the rest of E, then the observations that are *kept
//! apart*. Those have correlated errors or read many sites, so that H^T R H would be dense. Instead
//! the posterior is [[Q + the others' H^T R H, H^T], [H, -R^-1]], whose inverse starts with the
//! inverse of Q-tilde.

use assimilo_model::{Result, Sparse, sparse};
use sprs::CsMat;

use super::ldl::{self, Pattern};
use super::state::State;
use super::theta::Theta;

/// An observation of more sites than this is kept apart.
const NARROW: usize = 32;

/// H as one matrix, and which rows of C and of H read each site.
pub(super) struct Readers {
    pub operator: Sparse,
    regressions: CsMat<()>,
    observations: CsMat<()>,
}

impl Readers {
    pub fn new(state: &State, operator: Sparse) -> Self {
        let factor = sparse::from_rows((state.len(), state.len()), |site, out| {
            out.extend(state.neighbourhoods.row(site).iter().map(|&j| (j as usize, 1.0)));
        });
        let by_column = |matrix: &Sparse| matrix.map(|_| ()).to_other_storage();
        Self { regressions: by_column(&factor), observations: by_column(&operator), operator }
    }

    /// The sites that are regressed on any of these, or are among them, ascending.
    pub fn regressions(&self, sites: &[u32]) -> Vec<u32> {
        union(&self.regressions, sites)
    }

    /// J of eq. (47), ascending.
    pub fn observations(&self, sites: &[u32]) -> Vec<u32> {
        union(&self.observations, sites)
    }
}

fn union(by_column: &CsMat<()>, columns: &[u32]) -> Vec<u32> {
    let rows = |&j: &u32| &by_column.indices()[by_column.indptr().outer_inds_sz(j as usize)];
    let mut rows: Vec<_> = columns.iter().flat_map(rows).map(|&row| row as u32).collect();
    rows.sort_unstable();
    rows.dedup();
    rows
}

/// How to factorise a symmetric matrix, and its block outside D if that is not empty.
pub(super) struct Patterns {
    pub all: Pattern,
    pub outside: Option<Pattern>,
    /// The entries of the matrix's lower triangle.
    pub entries: usize,
}

/// All about a window that does not depend on theta.
pub(super) struct Window {
    /// E, starting with D.
    pub sites: Vec<u32>,
    /// The size of D.
    pub moved: usize,
    /// Whether E is the whole state.
    pub whole: bool,
    /// The columns of C in E, holding the places of their values in [`Theta::factor`].
    factor: CsMat<usize>,
    /// The lower triangle of the posterior less Q.
    information: Sparse,
    /// The observations that are added to Q, and those kept apart.
    pub narrow: Vec<u32>,
    pub apart: Vec<u32>,
    pub prior: Patterns,
    pub posterior: Patterns,
}

impl Window {
    /// `moved` is D, and `around` the rest of E. Latent variables that bear on E are added to it.
    /// `unexplained` gives the variance to add to an observation's error.
    pub fn new(
        state: &State,
        readers: &Readers,
        (moved, around): (&[u32], &[u32]),
        unexplained: impl Fn(usize, &[u32]) -> f64,
    ) -> Result<Self> {
        let mut sites = [moved, around].concat();
        let whole = sites.len() == state.members.nrows();
        let observations = match whole {
            true => (0..readers.operator.rows() as u32).collect(),
            false => readers.observations(&sites),
        };
        let latent = (state.members.nrows()..state.len()).map(|site| site as u32);
        let bears = |row: &u32| observations.binary_search(row).is_ok();
        sites.extend(
            latent.filter(|&site| whole || readers.observations(&[site]).iter().any(bears)),
        );
        let (place, size) = (sparse::places(&sites, state.len()), sites.len());
        let inside = |(site, value): (usize, f64)| {
            (place[site] != u32::MAX).then_some((place[site] as usize, value))
        };

        let regressions = readers.regressions(&sites);
        let factor = sparse::from_rows((regressions.len(), size), |at, out| {
            let site = regressions[at] as usize;
            let entries =
                state.neighbourhoods.row(site).iter().zip(state.neighbourhoods.span(site));
            out.extend(entries.filter_map(|(&j, at)| inside((j as usize, at as f64))));
        });

        let h = |row: u32| sparse::row(&readers.operator, row as usize).filter_map(inside);
        let correlation = state.noise.correlation();
        let correlated =
            |row: u32| correlation.is_some_and(|r| sparse::row(r, row as usize).nth(1).is_some());
        let (apart, narrow): (Vec<u32>, Vec<u32>) =
            observations.iter().partition(|&&row| correlated(row) || h(row).count() > NARROW);
        let variance = |row: u32| 1.0 + unexplained(row as usize, &place);
        let whitened = sparse::from_rows((narrow.len(), size), |at, out| {
            let weight = variance(narrow[at]).sqrt().recip();
            out.extend(h(narrow[at]).map(|(j, value)| (j, weight * value)));
        });
        let folded = lower_gram(&whitened);
        let information = sparse::from_rows((size + apart.len(), size + apart.len()), |i, out| {
            let Some(at) = i.checked_sub(size) else { return out.extend(sparse::row(&folded, i)) };
            out.extend(h(apart[at]).chain([(i, -variance(apart[at]))]));
            for (row, r) in correlation.iter().flat_map(|r| sparse::row(r, apart[at] as usize)) {
                out.extend(apart[..at].binary_search(&(row as u32)).map(|j| (size + j, -r)));
            }
        });

        let precision = lower_gram(&factor);
        let in_grid_order = |rows: usize| {
            let mut order: Vec<_> = (0..rows).collect();
            order.sort_by_key(|&row| sites.get(row).copied().unwrap_or(u32::MAX));
            order
        };
        let patterns = |lower: &Sparse| {
            let (banded, sparse) =
                (Pattern::ordered(lower, &in_grid_order(lower.rows()))?, Pattern::new(lower)?);
            let outside = (lower.rows() > moved.len()).then(|| ldl::trailing(lower, moved.len()));
            Ok(Patterns {
                all: if banded.flops < sparse.flops { banded } else { sparse },
                outside: outside.as_ref().map(Pattern::new).transpose()?,
                entries: lower.nnz(),
            })
        };
        let prior = patterns(&precision).map_err(ldl::failed)?;
        let posterior = patterns(&add(&precision, &information)).map_err(ldl::failed)?;
        let (factor, moved) = (factor.map(|&at| at as usize), moved.len());
        Ok(Self { sites, moved, whole, factor, information, narrow, apart, prior, posterior })
    }

    /// The window that holds everything, in which D is every site to be updated.
    pub fn whole(state: &State, readers: &Readers) -> Result<Self> {
        let fixed = state.parts.iter().filter(|part| !part.updated);
        let around: Vec<_> = fixed.flat_map(|part| part.sites.clone()).map(|s| s as u32).collect();
        Self::new(state, readers, (&state.updated(), &around), |_, _| 0.0)
    }

    /// The lower triangles of the prior and the posterior.
    pub fn precisions(&self, theta: &Theta) -> (Sparse, Sparse) {
        let prior = lower_gram(&self.factor.map(|&at| theta.factor[at]));
        let posterior = add(&prior, &self.information);
        (prior, posterior)
    }
}

/// The lower triangle of A^T A. Its pattern depends on A's alone, even where a sum is zero.
fn lower_gram(a: &Sparse) -> Sparse {
    let by_column = a.transpose_view().to_csr();
    let (mut sums, mut seen_in) = (vec![0.0; a.cols()], vec![usize::MAX; a.cols()]);
    sparse::from_rows((a.cols(), a.cols()), |i, out| {
        for (row, first) in sparse::row(&by_column, i) {
            for (j, second) in sparse::row(a, row).take_while(|entry| entry.0 <= i) {
                if std::mem::replace(&mut seen_in[j], i) != i {
                    out.push((j, 0.0));
                }
                sums[j] += first * second;
            }
        }
        out.iter_mut().for_each(|(j, sum)| *sum = std::mem::take(&mut sums[*j]));
    })
}

/// The sum of a matrix and one that may be larger, with the union of their patterns.
fn add(small: &Sparse, large: &Sparse) -> Sparse {
    sparse::from_rows(large.shape(), |i, out| {
        let mut more = sparse::row(large, i).peekable();
        if i < small.rows() {
            for (j, value) in sparse::row(small, i) {
                out.extend(std::iter::from_fn(|| more.next_if(|entry| entry.0 < j)));
                out.push((j, value + more.next_if(|entry| entry.0 == j).map_or(0.0, |e| e.1)));
            }
        }
        out.extend(more);
    })
}
