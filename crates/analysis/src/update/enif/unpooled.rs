//! The paper's own estimators, which see each site's members alone.

use assimilo_model::{Graph, Result, fail, sparse};
use assimilo_numeric::cholesky::{CholeskyError, Plan};
use assimilo_numeric::factor::Factor;
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::vectorized;
use ndarray::Array2;
use rayon::prelude::*;

use super::local::{Local, Members, Ridge};
use crate::shared::monitor::Phase;
use crate::shared::order::{Pattern, Search};

/// The entries allowed in a complete factor.
const MAX_ENTRIES: usize = 100_000_000;

/// One regression on this many parents takes about a second.
const MAX_PARENTS: usize = 2500;

/// Appendix D: every entry of the exact factor, under a fill-reducing order.
pub(super) fn complete(
    graph: &Graph,
    anomalies: &Array2<f32>,
    ridge: f64,
    phase: &Phase,
) -> Result<Gaussian> {
    let Some(pattern) = Pattern::complete(graph, MAX_ENTRIES)? else {
        fail!(
            TooLarge,
            "the complete factor has over {MAX_ENTRIES} entries; use the default prior"
        );
    };
    on_pattern(&pattern, anomalies, ridge, phase)
}

/// Regresses each site on all its parents.
pub(super) fn on_pattern(
    pattern: &Pattern,
    anomalies: &Array2<f32>,
    ridge: f64,
    phase: &Phase,
) -> Result<Gaussian> {
    check_parents(pattern.density().1)?;
    pattern.fit(phase, Default::default, |local, site, parents, weights| {
        phase.advance(0).map(|()| regress(local, anomalies, ridge, site, parents, weights))
    })
}

fn check_parents(most: usize) -> Result<()> {
    if most > MAX_PARENTS {
        fail!(
            TooLarge,
            "a cell would be regressed on {most} others, and {MAX_PARENTS} is the limit; use the default prior"
        );
    }
    Ok(())
}

fn regress(
    (local, members): &mut (Local, Members),
    anomalies: &Array2<f32>,
    ridge: f64,
    site: u32,
    parents: &[u32],
    weights: &mut [f64],
) -> f64 {
    let sites = [parents, &[site]].concat();
    vectorized!({
        local.reset(sites.len(), 0);
        local.add_sample(members.gather(anomalies, &sites, &[]), 1.0);
        local.eliminate(Ridge::Flat(ridge / anomalies.ncols() as f64));
        local.weights(weights)
    })
}

/// Section 6.3, method 4: each row of the precision from a regression on all the site's
/// neighbours. The rows need not agree, so they are averaged, and the diagonal is raised until the
/// matrix is positive definite; the share by which it was is returned too.
pub(super) fn direct(
    graph: &Graph,
    anomalies: &Array2<f32>,
    ridge: f64,
    phase: &Phase,
) -> Result<(Gaussian, f64)> {
    let sites = graph.vertices();
    check_parents((0..sites).map(|site| graph.neighbours(site).len()).max().unwrap_or(0))?;
    let rows = (0..sites).into_par_iter().map_init(Default::default, |local, site| {
        let mut weights = vec![0.0; graph.neighbours(site).len()];
        let variance =
            regress(local, anomalies, ridge, site as u32, graph.neighbours(site), &mut weights);
        phase.advance(1).map(|()| (weights, variance))
    });
    let rows = rows.collect::<Result<Vec<_>>>()?;
    let entry = |from: usize, to: usize| {
        let at = graph.neighbours(from).partition_point(|&other| (other as usize) < to);
        -rows[from].0[at] / rows[from].1
    };
    for loading in [0.0].into_iter().chain((0..40).map(|doubling| 1e-3 * 2_f64.powi(doubling))) {
        let precision = sparse::from_rows((sites, sites), |i, out| {
            out.extend(
                graph
                    .neighbours(i)
                    .iter()
                    .map(|&j| j as usize)
                    .map(|j| (j, 0.5 * (entry(i, j) + entry(j, i)))),
            );
            out.push((i, (1.0 + loading) / rows[i].1));
        });
        phase.advance(0)?;
        let affordable = |plan: Plan| {
            if plan.entries() <= MAX_ENTRIES {
                plan.factorize(&precision)
            } else {
                Err(CholeskyError::OutOfMemory)
            }
        };
        match Plan::new(&precision).and_then(affordable) {
            Ok(cholesky) => return Ok((Factor::of_precision(&cholesky).into(), loading)),
            Err(CholeskyError::NotPositiveDefinite) => {}
            Err(CholeskyError::OutOfMemory) => break,
        }
    }
    fail!(TooLarge, "the directly estimated precision cannot be factorised; use the default prior")
}

/// Joins the vertices that are within `hops` of each other.
pub(super) fn widened(graph: Graph, hops: u32, phase: &Phase) -> Result<Graph> {
    if hops == 1 {
        return Ok(graph);
    }
    let (mut search, mut outcome) = (Search::new(&graph), Ok(()));
    let wide = Graph::from_neighbours(graph.vertices(), |site, out| {
        if outcome.is_ok() {
            search.within(&graph, site as u32, hops, out);
            outcome = phase.advance(0).and_then(|()| check_entries(out.len()));
        }
    });
    outcome.map(|()| wide)
}

fn check_entries(entries: usize) -> Result<()> {
    if entries > 4 * MAX_ENTRIES {
        fail!(TooLarge, "the graph has too many edges within that many hops; use fewer");
    }
    Ok(())
}
