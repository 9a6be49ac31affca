//! Where a group's sites lie, and so their order and their parents.
//!
//! A graph is first laid over the grid or the coordinates. Where those cannot carry what it says,
//! or there are none, the sites are given positions from the graph and the members.

use assimilo_model::{Graph, Lattice, Points, Result};
use assimilo_numeric::special::median;
use ndarray::Array2;

use super::{Fixed, correlation, embedding, metric, most_parents};
use crate::shared::field::Sample;
use crate::shared::monitor::Phase;
use crate::shared::order::{
    Allowed, Metric, Pattern, Restored, Search, Walls, blocks, parts, spread,
};

/// A graph whose exact factor has at most this many parents a site on average is given that one.
const THIN_GRAPH_PARENTS: usize = 6;

/// Two sites contradict their positions if they are this many times further apart, in space or in
/// hops, than their members are unlike.
const CONTRADICTION: f64 = 3.0;

/// So many pairs must contradict the positions before those are given up.
const WITNESSES: usize = 4;

/// The sites whose neighbours are asked.
const SAMPLE: usize = 20_000;

/// What correlations can be pooled by.
pub(super) enum Space<'a> {
    Lattice { lattice: Lattice<'a>, walls: Option<Walls<'a>> },
    Points { points: Points, metric: Metric },
    None,
}

pub(super) struct Layout<'a> {
    pub pattern: Pattern,
    pub space: Space<'a>,
    /// For the record: the kind of order, and where the positions came from.
    pub order: &'static str,
    pub positions: Option<&'static str>,
}

/// Lays one group out.
pub(super) struct Surveyor<'a> {
    sample: &'a Sample<'a, f32>,
    graph: Option<Graph>,
    /// Whether the grid is of use, and how to undo its faults' throws.
    has_lattice: bool,
    restored: Option<Restored>,
    fixed: Fixed,
}

impl<'a> Surveyor<'a> {
    pub fn new(sample: &'a Sample<'a, f32>, fixed: Fixed) -> Self {
        let (graph, lattice) = (sample.domain.stated_graph(), sample.domain.lattice());
        let (mut has_lattice, mut restored) = (lattice.is_some(), None);
        if let Some((lattice, graph)) = lattice.as_ref().zip(graph.as_ref()) {
            let blocks = blocks(lattice, graph);
            has_lattice = blocks.is_some();
            restored = blocks.and_then(|blocks| Restored::new(lattice, graph, &blocks));
        }
        Self { sample, graph, has_lattice, restored, fixed }
    }

    fn parents(&self, dimensions: usize) -> usize {
        self.fixed.parents.unwrap_or(most_parents(dimensions))
    }

    /// `None` if the group has no geometry.
    pub fn layout(&self, phase: &Phase) -> Result<Option<Layout<'_>>> {
        let domain = &self.sample.domain;
        let lattice = self.restored.as_ref().map(Restored::lattice).or_else(|| domain.lattice());
        let lattice = lattice.filter(|_| self.has_lattice);
        let Some(graph) = &self.graph else {
            return match lattice {
                Some(lattice) => self.on_lattice(lattice, None, phase).map(Some),
                None => domain.points().map(|points| self.among(points, None, phase)).transpose(),
            };
        };
        // A mesh in d dimensions has about d edges a vertex.
        let parents = self.parents(graph.edges().count().div_ceil(graph.vertices()).max(2));
        if let Some(pattern) = exact_pattern(graph, parents)? {
            return Ok(Some(self.by_graph(pattern, "fill_reducing")));
        }
        let parts = parts(graph);
        if let Some(lattice) = lattice {
            let walls = Walls::new(&lattice, graph);
            if !self.has_shortcuts(graph, &lattice, walls.as_ref()) {
                return self.on_lattice(lattice, walls, phase).map(Some);
            }
        } else if let Some(points) = domain.points() {
            let layout = self.among(points, Some(&parts), phase)?;
            if !self.is_contradicted(graph, &layout) {
                return Ok(Some(layout));
            }
        }
        if self.fixed.weight != Some(0.0)
            && let Some(points) =
                embedding::positions(graph, &parts, &self.sample.anomalies, phase)?
        {
            let layout = self.among_in(points, Metric::diagonal([1.0; _]), Some(&parts), phase)?;
            return Ok(Some(Layout { positions: Some("graph"), ..layout }));
        }
        Ok(Some(self.by_graph(Pattern::on_graph(graph, parents, phase)?, "coarse_to_fine")))
    }

    fn on_lattice<'s>(
        &self,
        lattice: Lattice<'s>,
        walls: Option<Walls<'s>>,
        phase: &Phase,
    ) -> Result<Layout<'s>> {
        let dimensions = lattice.grid.shape().iter().filter(|&&length| length > 1).count();
        let are_open = walls.as_ref().map(|walls| |from, to| walls.are_open(from, to));
        let allowed: Allowed = are_open.as_ref().map(|are_open| are_open as _);
        let metric = metric::of_lattice(&lattice, allowed, &self.sample.anomalies);
        let pattern =
            Pattern::on_lattice(&lattice, &metric, (self.parents(dimensions), allowed), phase)?;
        let positions = Some(if self.restored.is_some() { "restored_grid" } else { "grid" });
        Ok(Layout {
            pattern,
            space: Space::Lattice { lattice, walls },
            order: "coarse_to_fine",
            positions,
        })
    }

    /// Among points whose axes may differ in scale.
    fn among(&self, points: Points, parts: Option<&[u32]>, phase: &Phase) -> Result<Layout<'_>> {
        let joined =
            |a: u32, b: u32| parts.is_none_or(|parts| parts[a as usize] == parts[b as usize]);
        let rough =
            Pattern::of_points(&points, &metric::of_extent(&points), (4, Some(&joined)), phase)?;
        let metric = metric::of_points(&points, &rough, &self.sample.anomalies);
        self.among_in(points, metric, parts, phase)
    }

    fn among_in(
        &self,
        points: Points,
        metric: Metric,
        parts: Option<&[u32]>,
        phase: &Phase,
    ) -> Result<Layout<'_>> {
        let joined =
            |a: u32, b: u32| parts.is_none_or(|parts| parts[a as usize] == parts[b as usize]);
        let axes = points.positions.columns().into_iter();
        let parents = self.parents(axes.filter(|x| x.iter().any(|&other| other != x[0])).count());
        let pattern = Pattern::of_points(&points, &metric, (parents, Some(&joined)), phase)?;
        let space = Space::Points { points, metric };
        Ok(Layout { pattern, space, order: "coarse_to_fine", positions: Some("coordinates") })
    }

    /// With parents that the graph alone has chosen.
    fn by_graph(&self, pattern: Pattern, order: &'static str) -> Layout<'_> {
        let Some(points) = self.sample.domain.points() else {
            return Layout { pattern, space: Space::None, order, positions: None };
        };
        let metric = metric::of_points(&points, &pattern, &self.sample.anomalies);
        Layout {
            pattern,
            space: Space::Points { points, metric },
            order,
            positions: Some("coordinates"),
        }
    }

    /// Whether the graph joins cells that the grid keeps apart, and their members are alike.
    fn has_shortcuts(&self, graph: &Graph, lattice: &Lattice, walls: Option<&Walls>) -> bool {
        let (shape, periodic) = (lattice.grid.extent(), lattice.grid.periodic());
        let cells_between = |[a, b]: [usize; 2]| {
            let (a, b) = (lattice.index_of(a), lattice.index_of(b));
            let along = |axis: usize| match (a[axis] - b[axis]).abs() {
                step if periodic[axis] => step.min(shape[axis] - step),
                step => step,
            };
            (0..periodic.len()).map(along).max().unwrap_or(0)
        };
        let is_long = |edge: &[usize; 2]| match cells_between(*edge) {
            0 | 1 => false,
            cells => f64::from(cells) > CONTRADICTION || walls.is_some_and(|w| w.are_near(*edge)),
        };
        let long: Vec<_> = graph.edges().filter(is_long).collect();
        long.len() >= WITNESSES && self.are_alike(graph, long)
    }

    /// Whether enough of these pairs are about as alike as the ends of an edge are.
    fn are_alike(&self, graph: &Graph, pairs: Vec<[usize; 2]>) -> bool {
        let usual = usual_unlikeness(graph, &self.sample.anomalies);
        let unlikeness = |&[a, b]: &[usize; 2]| 1.0 - correlation(&self.sample.anomalies, a, b);
        pairs.iter().filter(|pair| unlikeness(pair) < (2.0 * usual).min(0.5)).count() >= WITNESSES
    }

    /// Whether the graph parts sites that lie side by side, or joins some that lie far apart, and
    /// the members side with the graph.
    fn is_contradicted(&self, graph: &Graph, Layout { pattern, space, .. }: &Layout) -> bool {
        let Space::Points { points, metric } = space else { return false };
        let (anomalies, mut search) = (&self.sample.anomalies, Search::new(graph));
        let usual = usual_unlikeness(graph, anomalies);
        let (mut parted, mut long, mut within) = (0, Vec::new(), Vec::new());
        let finest = pattern.order.len() / 2;
        for step in spread(pattern.order.len() - finest, SAMPLE).map(|at| finest + at) {
            let (site, parents) = (pattern.order[step], Vec::from_iter(pattern.parents(step)));
            let length = |other: u32| metric.length(points.lag(site as usize, other as usize));
            let is_unlike = |&&other: &&u32| {
                1.0 - correlation(anomalies, site as usize, other as usize) > CONTRADICTION * usual
            };
            if let Some(nearest) = parents.first().filter(is_unlike) {
                within.clear();
                search.within(graph, site, 2 * CONTRADICTION as u32, &mut within);
                parted += usize::from(!within.contains(nearest));
            }
            let neighbours = graph.neighbours(site as usize);
            let limit = CONTRADICTION
                * median(neighbours.iter().map(|&other| length(other)).chain([0.0]).collect());
            let far = neighbours.iter().filter(|&&other| length(other) > limit);
            long.extend(far.map(|&other| [site as usize, other as usize]));
        }
        parted >= WITNESSES || self.are_alike(graph, long)
    }
}

/// 1 less the correlation, along a typical edge.
fn usual_unlikeness(graph: &Graph, anomalies: &Array2<f32>) -> f64 {
    let edges = spread(graph.vertices(), 1000)
        .flat_map(|a| graph.neighbours(a).iter().take(16).map(move |&b| (a, b as usize)));
    median(edges.map(|(a, b)| 1.0 - correlation(anomalies, a, b)).chain([1.0]).collect())
}

/// Chains, rings and trees have exact factors that are sparser than any approximate one.
fn exact_pattern(graph: &Graph, parents: usize) -> Result<Option<Pattern>> {
    let (sites, edges) = (graph.vertices(), graph.edges().count());
    // Ordering a large mesh would take long, only to show that its factor is not thin.
    if sites > 20_000 && 2 * edges > 3 * sites {
        return Ok(None);
    }
    let is_thin = |exact: &Pattern| {
        let (entries, most) = exact.density();
        entries <= THIN_GRAPH_PARENTS * sites && most <= parents.min(2 * THIN_GRAPH_PARENTS)
    };
    Ok(Pattern::complete(graph, (2 * THIN_GRAPH_PARENTS + 1) * sites)?.filter(is_thin))
}
