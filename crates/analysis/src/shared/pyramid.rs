//! Local averages of a field, at every scale.
//!
//! A well's response depends on the rock around it, not on a handful of cells, and a hundred
//! members can find one average where they cannot find a hundred cells. Burt and Adelson (1983),
//! "The Laplacian pyramid as a compact image code".

use assimilo_model::{Domain, Graph, Lattice, MAX_AXES, Result};
use assimilo_numeric::stencils::{self, Stencils};

use crate::shared::monitor::Phase;
use crate::shared::order::{blocks, indices, nearest_graph};

/// The axis of a grid that counts layers.
pub(crate) const LAYER_AXIS: usize = 2;

/// Neighbours that stand in for a graph among scattered points.
const NEAREST: usize = 6;

/// Tiers of overlapping averages, each of a finer tier or of the sites.
#[derive(Default)]
pub(crate) struct Pyramid {
    pub tiers: Vec<Tier>,
    /// The tier of whole columns, where there are layers.
    pub columns: Option<usize>,
    /// The tiers on a grid that keep its layers apart or that have whole columns, fine to coarse.
    pub levels: Vec<Level>,
}

/// A tier as a regular mesh, seen from above.
pub(crate) struct Level {
    pub tier: usize,
    pub shape: [i32; 2],
    /// The cells from one node to the next.
    pub step: u32,
    /// If not, it has a node for each layer.
    pub whole_columns: bool,
    /// As in [`Mesh`].
    pub starts: Vec<u32>,
}

pub(crate) struct Tier {
    /// The tier that is averaged; `None` for the sites.
    pub source: Option<usize>,
    /// A row of weights per average, summing to 1.
    pub weights: Stencils,
    /// The rows of what is averaged.
    pub sources: usize,
}

/// A tier on a grid.
#[derive(Clone)]
struct Mesh {
    tier: Option<usize>,
    shape: [i32; MAX_AXES],
    /// Node i has the rows `starts[i]..starts[i + 1]` of the tier: one for each fault block there.
    starts: Vec<u32>,
    /// Each row's block.
    blocks: Vec<u32>,
}

#[derive(Clone, Copy, PartialEq)]
enum Reduction {
    Keep,
    Halve,
    Whole,
}

impl Pyramid {
    /// No average crosses a gap in a graph that the client sent, but for those down whole columns.
    pub fn of(domain: &Domain, phase: &Phase) -> Result<Self> {
        let (mut pyramid, graph) = (Self::default(), domain.stated_graph());
        let blocked = domain.lattice().and_then(|lattice| match &graph {
            Some(graph) => blocks(&lattice, graph).map(|blocks| (lattice, blocks)),
            None => Some((lattice, vec![0; domain.len()])),
        });
        if let Some((lattice, blocks)) = blocked {
            pyramid.add_lattice(&lattice, blocks, phase)?;
        } else if let Some(graph) = graph {
            pyramid.add_graph(graph, phase)?;
        } else if let Some(points) = domain.points() {
            pyramid.add_graph(nearest_graph(&points, NEAREST)?, phase)?;
        }
        Ok(pyramid)
    }

    /// Averages within layers and, where there are several, also across them and down whole
    /// columns, as a well sees them.
    fn add_lattice(&mut self, lattice: &Lattice, blocks: Vec<u32>, phase: &Phase) -> Result<()> {
        let mut starts = vec![0];
        for (cell, &site) in lattice.sites.iter().enumerate() {
            starts.push(starts[cell] + u32::from(site != u32::MAX));
        }
        let sites = Mesh { tier: None, shape: lattice.grid.extent(), starts, blocks };
        let with_layers = |layers, others| {
            std::array::from_fn(|axis| if axis == LAYER_AXIS { layers } else { others })
        };
        let mut starts = vec![(sites.clone(), Reduction::Keep)];
        if sites.shape[LAYER_AXIS] > 1 {
            let columns = with_layers(Reduction::Whole, Reduction::Keep);
            self.columns = Some(self.tiers.len());
            starts.push((self.reduce(lattice, &sites, columns), Reduction::Keep));
            starts.push((sites, Reduction::Halve));
        }
        for (mut mesh, layers) in starts {
            let (whole_columns, mut step) = (mesh.tier.is_some(), 1);
            let mut keep = |levels: &mut Vec<Level>, mesh: &Mesh| {
                let (shape, is_flat) = ([mesh.shape[0], mesh.shape[1]], layers == Reduction::Keep);
                // A shorter axis is averaged whole, and so has no step.
                if let Some(tier) = mesh.tier.filter(|_| is_flat && shape.iter().all(|&n| n > 2)) {
                    levels.push(Level {
                        tier,
                        shape,
                        step,
                        whole_columns,
                        starts: mesh.starts.clone(),
                    });
                }
                step = step.saturating_mul(2);
            };
            keep(&mut self.levels, &mesh);
            let plan: [Reduction; MAX_AXES] = with_layers(layers, Reduction::Halve);
            while (0..MAX_AXES).any(|a| plan[a] == Reduction::Halve && mesh.shape[a] > 1) {
                mesh = self.reduce(lattice, &mesh, plan);
                keep(&mut self.levels, &mesh);
                phase.advance(0)?;
            }
        }
        Ok(())
    }

    fn reduce(&mut self, lattice: &Lattice, fine: &Mesh, plan: [Reduction; MAX_AXES]) -> Mesh {
        // Along each axis, every coarse node's fine nodes and their weights.
        let taps: [Vec<Vec<(i32, f64)>>; MAX_AXES] = std::array::from_fn(|axis| {
            let (length, wraps) =
                (fine.shape[axis], lattice.grid.periodic().get(axis) == Some(&true));
            let hat = |centre: i32| {
                let taps = [(centre - 1, 0.5), (centre, 1.0), (centre + 1, 0.5)].into_iter();
                let inside = taps.filter(|(at, _)| wraps || (0..length).contains(at));
                inside.map(|(at, weight)| (at.rem_euclid(length), weight)).collect()
            };
            match plan[axis] {
                Reduction::Keep => (0..length).map(|at| vec![(at, 1.0)]).collect(),
                Reduction::Halve if length > 2 => (0..length).step_by(2).map(hat).collect(),
                _ => vec![(0..length).map(|at| (at, 1.0)).collect()],
            }
        });
        let shape = std::array::from_fn(|axis| taps[axis].len() as i32);
        let (mut builder, mut starts, mut blocks) = (Builder::default(), vec![0], Vec::new());
        let (whole, mut entries) = (plan.contains(&Reduction::Whole), Vec::new());
        for node in indices([0; _], [1; _], shape) {
            let along = |axis: usize| taps[axis][node[axis] as usize].iter();
            for (l, k) in along(3).flat_map(|l| along(2).map(move |k| (l, k))) {
                for (j, i) in along(1).flat_map(|j| along(0).map(move |i| (j, i))) {
                    let line = ((l.0 * fine.shape[2] + k.0) * fine.shape[1] + j.0) * fine.shape[0];
                    let (at, weight) = ((line + i.0) as usize, i.1 * j.1 * k.1 * l.1);
                    let rows = fine.starts[at] as usize..fine.starts[at + 1] as usize;
                    entries.extend(rows.map(|row| (row, weight)));
                }
            }
            while let Some(block) = entries.first().map(|first| fine.blocks[first.0]) {
                builder.row.extend(entries.extract_if(.., |e| whole || fine.blocks[e.0] == block));
                builder.end_row();
                blocks.push(block);
            }
            starts.push(blocks.len() as u32);
        }
        self.tiers.push(builder.finish(fine.tier, fine.blocks.len()));
        Mesh { tier: Some(self.tiers.len() - 1), shape, starts, blocks }
    }

    /// Averages around a maximal set of vertices no two of which are neighbours, and so on upwards.
    fn add_graph(&mut self, mut graph: Graph, phase: &Phase) -> Result<()> {
        while graph.edges().next().is_some() {
            let (mut builder, mut owner) = (Builder::default(), vec![u32::MAX; graph.vertices()]);
            for centre in 0..graph.vertices() {
                if owner[centre] == u32::MAX {
                    let around = graph.neighbours(centre).iter().map(|&v| v as usize);
                    builder.row.extend(around.clone().map(|v| (v, 0.5)).chain([(centre, 1.0)]));
                    let row = builder.end_row();
                    around.chain([centre]).for_each(|v| owner[v] = owner[v].min(row));
                }
            }
            let tier = builder.finish(self.tiers.len().checked_sub(1), graph.vertices());
            // Around a hub, or among lone vertices, tier after tier would be almost the same.
            if 4 * tier.weights.rows() > 3 * graph.vertices() {
                break;
            }
            let edges: Vec<_> = graph.edges().map(|edge| edge.map(|v| owner[v] as usize)).collect();
            graph = Graph::from_edges(tier.weights.rows(), &edges)?;
            self.tiers.push(tier);
            phase.advance(0)?;
        }
        Ok(())
    }
}

/// Collects rows of weights.
#[derive(Default)]
struct Builder {
    row: Vec<(usize, f64)>,
    weights: stencils::Builder,
}

impl Builder {
    /// Returns the number of the row.
    fn end_row(&mut self) -> u32 {
        self.row.sort_unstable_by_key(|entry| entry.0);
        let total: f64 = self.row.iter().map(|entry| entry.1).sum();
        self.weights.push(self.row.iter().map(|&(source, weight)| (source, weight / total)));
        self.row.clear();
        self.weights.rows() as u32 - 1
    }

    fn finish(self, source: Option<usize>, sources: usize) -> Tier {
        Tier { source, weights: self.weights.finish(), sources }
    }
}

impl Tier {
    /// The source's row with the largest weight in an average, the middle one among equals.
    pub fn centre(&self, row: usize) -> usize {
        let most = self.weights.row(row).map(|entry| entry.1).fold(0.0, f64::max);
        let mut heaviest = self.weights.row(row).filter(|entry| entry.1 == most);
        heaviest.nth(heaviest.clone().count() / 2).expect("no average is empty").0
    }
}
