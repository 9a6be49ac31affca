//! Local averages of a field, at every scale.
//!
//! A well's response depends on the rock around it, not on a handful of cells, and a hundred
//! members can find one average where they cannot find a hundred cells. Burt and Adelson (1983),
//! "The Laplacian pyramid as a compact image code".

use assimilo_model::{Domain, Graph, Lattice, MAX_AXES, Result, Sparse, sparse};

use crate::shared::monitor::Phase;
use crate::shared::order::{indices, nearest_graph};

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
}

pub(crate) struct Tier {
    /// The tier that is averaged; `None` for the sites.
    pub source: Option<usize>,
    /// A row of weights per average, summing to 1.
    pub weights: Sparse,
}

/// A tier on a grid.
#[derive(Clone)]
struct Mesh {
    tier: Option<usize>,
    shape: [i32; MAX_AXES],
    /// Each node's row in the tier, or `u32::MAX`.
    rows: Vec<u32>,
}

#[derive(Clone, Copy, PartialEq)]
enum Reduction {
    Keep,
    Halve,
    Whole,
}

impl Pyramid {
    /// No average crosses a gap in a graph that the client sent.
    pub fn of(domain: &Domain, phase: &Phase) -> Result<Self> {
        let mut pyramid = Self::default();
        if let Some(graph) = domain.stated_graph() {
            pyramid.add_graph(graph, phase)?;
        } else if let Some(lattice) = domain.lattice() {
            pyramid.add_lattice(&lattice, phase)?;
        } else if let Some(points) = domain.points() {
            pyramid.add_graph(nearest_graph(&points, NEAREST)?, phase)?;
        }
        Ok(pyramid)
    }

    /// Averages within layers and, where there are several, also across them and down whole
    /// columns, as a well sees them.
    fn add_lattice(&mut self, lattice: &Lattice, phase: &Phase) -> Result<()> {
        let sites = Mesh { tier: None, shape: lattice.grid.extent(), rows: lattice.sites.clone() };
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
            let plan: [Reduction; MAX_AXES] = with_layers(layers, Reduction::Halve);
            while (0..MAX_AXES).any(|a| plan[a] == Reduction::Halve && mesh.shape[a] > 1) {
                mesh = self.reduce(lattice, &mesh, plan);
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
        let mut builder = Builder::default();
        let rows = indices([0; _], [1; _], shape).map(|node| {
            let along = |axis: usize| taps[axis][node[axis] as usize].iter();
            for (l, k) in along(3).flat_map(|l| along(2).map(move |k| (l, k))) {
                for j in along(1) {
                    let line = ((l.0 * fine.shape[2] + k.0) * fine.shape[1] + j.0) * fine.shape[0];
                    let entries = along(0).map(|i| (fine.rows[(line + i.0) as usize], i.1));
                    let present = entries.filter(|entry| entry.0 != u32::MAX);
                    builder.row.extend(present.map(|(row, w)| (row as usize, w * j.1 * k.1 * l.1)));
                }
            }
            builder.end_row()
        });
        let rows = rows.collect();
        let columns = fine.tier.map_or(lattice.cells.len(), |tier| self.tiers[tier].weights.rows());
        self.tiers.push(Tier { source: fine.tier, weights: builder.finish(columns) });
        Mesh { tier: Some(self.tiers.len() - 1), shape, rows }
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
            let weights = builder.finish(graph.vertices());
            // Around a hub, or among lone vertices, tier after tier would be almost the same.
            if 4 * weights.rows() > 3 * graph.vertices() {
                break;
            }
            let edges: Vec<_> = graph.edges().map(|edge| edge.map(|v| owner[v] as usize)).collect();
            graph = Graph::from_edges(weights.rows(), &edges)?;
            self.tiers.push(Tier { source: self.tiers.len().checked_sub(1), weights });
            phase.advance(0)?;
        }
        Ok(())
    }
}

/// Collects rows of weights.
#[derive(Default)]
struct Builder {
    row: Vec<(usize, f64)>,
    ends: Vec<usize>,
    columns: Vec<usize>,
    weights: Vec<f64>,
}

impl Builder {
    /// Returns the number of the row, or `u32::MAX` if it was empty and is left out.
    fn end_row(&mut self) -> u32 {
        if self.row.is_empty() {
            return u32::MAX;
        }
        self.row.sort_unstable_by_key(|entry| entry.0);
        let total: f64 = self.row.iter().map(|entry| entry.1).sum();
        for (column, weight) in self.row.drain(..) {
            self.columns.push(column);
            self.weights.push(weight / total);
        }
        self.ends.push(self.columns.len());
        self.ends.len() as u32 - 1
    }

    fn finish(mut self, columns: usize) -> Sparse {
        self.ends.insert(0, 0);
        Sparse::new((self.ends.len() - 1, columns), self.ends, self.columns, self.weights)
    }
}

impl Tier {
    /// The source's row with the largest weight in an average, the middle one among equals.
    pub fn centre(&self, row: usize) -> usize {
        let most = sparse::row(&self.weights, row).map(|entry| entry.1).fold(0.0, f64::max);
        let mut heaviest = sparse::row(&self.weights, row).filter(|entry| entry.1 == most);
        heaviest.nth(heaviest.clone().count() / 2).expect("no average is empty").0
    }
}
