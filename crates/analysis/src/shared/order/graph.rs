//! Orders on a graph. Given the earlier sites, a site can depend only on those that it reaches
//! through later ones, so only they may be its parents.

use assimilo_model::{Graph, Result, fail, sparse};
use assimilo_numeric::cholesky::{Plan, SparseCholesky};
use assimilo_numeric::factor::Factor;

use super::Pattern;
use crate::shared::monitor::Phase;

/// A breadth-first search whose marks need no clearing.
pub(crate) struct Search {
    marks: Vec<u32>,
    round: u32,
    queue: Vec<(u32, u32)>,
}

/// What a search does at a vertex.
pub(crate) enum Visit {
    PassThrough,
    GoNoFurther,
    Stop,
}

impl Search {
    pub fn new(graph: &Graph) -> Self {
        Self { marks: vec![0; graph.vertices()], round: 0, queue: Vec::new() }
    }

    /// Visits the other vertices, nearest first, each with its number of hops.
    pub fn run(&mut self, graph: &Graph, start: u32, mut visit: impl FnMut(u32, u32) -> Visit) {
        self.round += 1;
        self.marks[start as usize] = self.round;
        self.queue.clear();
        self.queue.push((start, 0));
        let mut next = 0;
        while let Some(&(vertex, hops)) = self.queue.get(next) {
            next += 1;
            for &other in graph.neighbours(vertex as usize) {
                if std::mem::replace(&mut self.marks[other as usize], self.round) != self.round {
                    match visit(other, hops + 1) {
                        Visit::PassThrough => self.queue.push((other, hops + 1)),
                        Visit::GoNoFurther => {}
                        Visit::Stop => return,
                    }
                }
            }
        }
    }

    /// Appends the other vertices within `limit` hops.
    pub fn within(&mut self, graph: &Graph, start: u32, limit: u32, out: &mut Vec<u32>) {
        self.run(graph, start, |other, hops| {
            out.push(other);
            if hops < limit { Visit::PassThrough } else { Visit::GoNoFurther }
        });
    }
}

/// Each vertex's connected part, numbered from 0.
pub(crate) fn parts(graph: &Graph) -> Vec<u32> {
    let (mut parts, mut search, mut count) =
        (vec![u32::MAX; graph.vertices()], Search::new(graph), 0);
    for first in 0..graph.vertices() {
        if parts[first] == u32::MAX {
            parts[first] = count;
            search.run(graph, first as u32, |other, _| {
                parts[other as usize] = count;
                Visit::PassThrough
            });
            count += 1;
        }
    }
    parts
}

impl Pattern {
    /// Coarse to fine by hops; advances the phase once per site.
    pub fn on_graph(graph: &Graph, parents: usize, phase: &Phase) -> Result<Self> {
        let (mut search, mut levels) = (Search::new(graph), Vec::new());
        let mut distance = vec![u32::MAX; graph.vertices()];
        for radius in (0..=graph.vertices().max(1).ilog2()).rev().map(|level| 1 << level) {
            let mut level = Vec::new();
            for site in 0..graph.vertices() as u32 {
                if distance[site as usize] >= radius {
                    distance[site as usize] = 0;
                    level.push(site);
                    search.run(graph, site, |other, hops| {
                        let nearer = hops < distance[other as usize].min(radius);
                        distance[other as usize] = distance[other as usize].min(hops);
                        if nearer { Visit::PassThrough } else { Visit::GoNoFurther }
                    });
                }
            }
            levels.push(level);
            phase.advance(0)?;
        }
        let mut pattern = Self::of_levels(levels);
        let steps = pattern.steps();
        pattern.find_parents(
            steps.len(),
            phase,
            || Search::new(graph),
            |search, site, out| {
                let full = out.len() + parents;
                search.run(graph, site, |other, _| {
                    if steps[other as usize] > steps[site as usize] {
                        return Visit::PassThrough;
                    }
                    out.push(other);
                    if out.len() == full { Visit::Stop } else { Visit::GoNoFurther }
                });
            },
        )?;
        Ok(pattern)
    }

    /// The sites in their own order, each with its earlier neighbours as parents.
    pub fn of_neighbours(graph: &Graph) -> Self {
        let mut pattern = Self::of_levels([(0..graph.vertices() as u32).collect()]);
        for site in 0..graph.vertices() {
            let earlier = graph.neighbours(site).iter().rev().filter(|&&v| (v as usize) < site);
            pattern.parents.push(site as u32, &Vec::from_iter(earlier.copied()));
        }
        pattern
    }

    /// Every parent that the graph allows, under a fill-reducing order: the pattern of the exact
    /// factor. `None` if that is more than `max_entries`.
    pub fn complete(graph: &Graph, max_entries: usize) -> Result<Option<Self>> {
        // No entry of this diagonally dominant M-matrix's factor can cancel.
        let matrix = sparse::from_rows((graph.vertices(), graph.vertices()), |site, out| {
            out.extend(graph.neighbours(site).iter().map(|&other| (other as usize, -1.0)));
            out.push((site, out.len() as f64 + 1e-3));
        });
        let factorize = |plan: Plan| -> Result<Option<SparseCholesky>, _> {
            (plan.entries() <= max_entries).then(|| plan.factorize(&matrix)).transpose()
        };
        match Plan::new(&matrix).and_then(factorize) {
            Ok(factor) => Ok(factor.map(|factor| Self::of_factor(Factor::of_precision(&factor)))),
            Err(_) => fail!(TooLarge, "the graph's complete factor does not fit in memory"),
        }
    }
}
