//! Which sites are near an observation, and which are near each other.

use std::cell::OnceCell;
use std::collections::HashSet;

use assimilo_model::{Graph, Points, Result};
use ndarray::ArrayView1;

use super::MapLocalization;
use super::forest::{Forest, Position};
use super::state::{Node, State};
use crate::shared::monitor::Phase;

/// The geometry of all fields together. Fields with coordinates share one space.
pub(super) struct Space {
    /// Each field's first node and points.
    points: Vec<Option<(Node, Points)>>,
    links: Links,
    /// How far an observation reaches, in distance or in edges.
    reach: f64,
    /// Each site's nearest others, found when first needed.
    nearest: Vec<OnceCell<Vec<Node>>>,
    /// How many of them are kept.
    kept: usize,
    /// The node after each field's last.
    ends: Vec<Node>,
}

enum Links {
    /// Sites by position, with each axis in `units`, so that thin layers do not hide the cells to
    /// the side.
    Tree { forest: Forest, units: Position },
    /// Each field's first node and graph.
    Graphs(Vec<Option<(Node, Graph)>>),
}

impl Space {
    pub fn new(
        state: &State,
        localization: MapLocalization,
        kept: usize,
        phase: &Phase,
    ) -> Result<Self> {
        let fields = || {
            state.samples.iter().enumerate().map(|(at, s)| (state.nodes_of(at).start, &s.domain))
        };
        let points: Vec<_> =
            fields().map(|(first, domain)| Some((first, domain.points()?))).collect();
        let (by_graph, reach) = match localization {
            MapLocalization::Graph { hops } => (true, hops as f64),
            MapLocalization::Distance { radius } => (false, radius),
            _ => (fields().any(|(_, domain)| domain.group.graph().is_some()), f64::INFINITY),
        };
        let links = if by_graph {
            Links::Graphs(fields().map(|(first, domain)| Some((first, domain.graph()?))).collect())
        } else {
            let groups = fields().map(|(_, domain)| domain.group);
            let grid = groups.filter(|group| group.coordinates().is_none()).find_map(|g| g.grid());
            let unit =
                |axis| grid.and_then(|grid| grid.spacing().get(axis).copied()).unwrap_or(1.0);
            let units = std::array::from_fn(unit);
            let sites = points.iter().flatten().flat_map(|(first, points)| {
                let site = move |at| (position(points, at, &units), first + at);
                (0..points.positions.nrows()).map(site)
            });
            Links::Tree { forest: Forest::new(sites, phase)?, units }
        };
        let ends: Vec<_> =
            (0..state.samples.len()).map(|field| state.nodes_of(field).end).collect();
        let nearest = vec![OnceCell::new(); state.sites()];
        Ok(Self { points, links, reach, nearest, kept, ends })
    }

    fn field_of(&self, site: Node) -> usize {
        self.ends.partition_point(|&end| end <= site)
    }

    /// Whether an observation at `centre` finds its way to a field's sites through their geometry.
    pub fn connects(&self, centre: Node, field: usize) -> bool {
        match &self.links {
            Links::Tree { .. } => self.points[field].is_some(),
            Links::Graphs(graphs) => graphs[field].is_some() && self.field_of(centre) == field,
        }
    }

    pub fn has_points(&self) -> bool {
        matches!(self.links, Links::Tree { .. }) && self.points.iter().any(Option::is_some)
    }

    pub fn is_placed(&self, site: Node) -> bool {
        self.connects(site, self.field_of(site))
    }

    /// The placed sites nearest to a location and within reach of it, nearest first.
    pub fn closest(&self, location: ArrayView1<f64>, count: usize) -> Vec<Node> {
        let reach = if self.has_points() { self.reach } else { f64::INFINITY };
        let mut sites = self.within(location, reach);
        sites.retain(|site| self.is_placed(site.1));
        if count < sites.len() {
            sites.select_nth_unstable_by(count, by_distance);
            sites.truncate(count);
        }
        sorted(sites)
    }

    /// The sites within reach of an observation of `support`, nearest first.
    pub fn around(
        &self,
        support: &[Node],
        centre: Node,
        location: Option<ArrayView1<f64>>,
    ) -> Vec<Node> {
        let field = self.field_of(centre);
        match (&self.links, &self.points[field]) {
            (Links::Tree { .. }, Some((first, points))) => {
                let place = location.map_or(points.positions.row(centre - first), |l| l.reborrow());
                sorted(self.within(place, self.reach))
            }
            _ => self.search(field, support, self.reach, usize::MAX),
        }
    }

    /// A site's nearest other sites, nearest first.
    pub fn near(&self, site: Node) -> &[Node] {
        self.nearest[site].get_or_init(|| {
            let field = self.field_of(site);
            let mut near = match (&self.links, &self.points[field]) {
                (Links::Tree { forest, units }, Some((first, points))) => {
                    let images = images(position(points, site - first, units), points, units);
                    let found = images.into_iter().flat_map(|at| forest.nearest(at, self.kept + 1));
                    let (mut near, mut seen) = (sorted(found.collect()), HashSet::new());
                    near.retain(|&other| seen.insert(other));
                    near
                }
                _ => self.search(field, &[site], f64::INFINITY, self.kept + 1),
            };
            near.retain(|&other| other != site);
            near.truncate(self.kept);
            near
        })
    }

    fn within(&self, place: ArrayView1<f64>, reach: f64) -> Vec<(f64, Node)> {
        let sites = self.points.iter().flatten().flat_map(|(first, points)| {
            (0..points.positions.nrows()).map(move |at| (points.distance_to(at, place), first + at))
        });
        sites.filter(|site| site.0 <= reach).collect()
    }

    /// Breadth first through a field's graph, for at most this many edges or until enough are found.
    fn search(&self, field: usize, from: &[Node], hops: f64, enough: usize) -> Vec<Node> {
        let Links::Graphs(graphs) = &self.links else { return Vec::new() };
        let Some((first, graph)) = &graphs[field] else { return Vec::new() };
        let mut found = from.to_vec();
        found.retain(|&site| self.field_of(site) == field);
        let mut seen: HashSet<_> = found.iter().copied().collect();
        let (mut front, mut hop) = (0..found.len(), 0.0);
        while hop < hops && !front.is_empty() && found.len() < enough {
            for at in front.clone() {
                let next = graph.neighbours(found[at] - first).iter().map(|&v| first + v as usize);
                found.extend(next.filter(|&site| seen.insert(site)));
            }
            (front, hop) = (front.end..found.len(), hop + 1.0);
        }
        found
    }
}

fn position(points: &Points, site: usize, units: &Position) -> Position {
    std::array::from_fn(|axis| points.positions.get([site, axis]).map_or(0.0, |x| x / units[axis]))
}

/// A position, and its copies beyond the nearer end of each periodic axis.
fn images(position: Position, points: &Points, units: &Position) -> Vec<Position> {
    let mut images = vec![position];
    for (axis, period) in points.periods.iter().enumerate() {
        let Some(period) = period.map(|period| period / units[axis]) else { continue };
        for mut image in images.clone() {
            image[axis] += if image[axis] < 0.5 * period { period } else { -period };
            images.push(image);
        }
    }
    images
}

fn by_distance(a: &(f64, Node), b: &(f64, Node)) -> std::cmp::Ordering {
    a.0.total_cmp(&b.0).then(a.1.cmp(&b.1))
}

fn sorted(mut sites: Vec<(f64, Node)>) -> Vec<Node> {
    sites.sort_unstable_by(by_distance);
    sites.into_iter().map(|site| site.1).collect()
}
