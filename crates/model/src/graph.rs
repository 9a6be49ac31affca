//! An undirected graph of conditional dependence.

use super::{Result, Sparse, fail};

/// An undirected graph with no loops. Two vertices that share no edge are independent, given all
/// the others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Graph {
    starts: Vec<usize>,
    neighbours: Vec<u32>,
}

impl Graph {
    /// The graph with these edges. Direction, repeats and loops are ignored.
    pub fn from_edges(vertices: usize, edges: &[[usize; 2]]) -> Result<Self> {
        if let Some(at) = edges.iter().position(|edge| edge.iter().any(|&end| end >= vertices)) {
            fail!(
                InvalidValue,
                "edge {at} is {:?}, out of range: there are {vertices} cells, numbered from 0",
                edges[at]
            );
        }
        let mut arcs: Vec<_> = (edges.iter().filter(|[a, b]| a != b))
            .flat_map(|&[a, b]| [(a as u32, b as u32), (b as u32, a as u32)])
            .collect();
        arcs.sort_unstable();
        arcs.dedup();
        let mut rest = arcs.iter().peekable();
        Ok(Self::from_neighbours(vertices, |vertex, out| {
            while let Some(&(_, to)) = rest.next_if(|(from, _)| *from as usize == vertex) {
                out.push(to);
            }
        }))
    }

    /// The graph with an edge for each non-zero entry of a square matrix, in either triangle.
    pub fn from_adjacency(matrix: &Sparse) -> Result<Self> {
        let (rows, columns) = matrix.shape();
        if rows != columns {
            fail!(WrongShape, "the adjacency matrix is {rows} x {columns}; it must be square");
        }
        super::sparse::check_finite(matrix, "the adjacency matrix")?;
        let entries = matrix.iter().filter(|(value, _)| **value != 0.0);
        Self::from_edges(rows, &entries.map(|(_, (i, j))| [i, j]).collect::<Vec<_>>())
    }

    /// The graph of `steps` states in a row, for smoothing: vertex v at step t is t * vertices + v.
    /// Each state keeps these edges, and a vertex is joined to itself and its neighbours at the
    /// steps before and after, as under dynamics that are local and Markov in time.
    pub fn through_time(&self, steps: usize) -> Result<Self> {
        let size = self.vertices();
        let arcs = (self.neighbours.len() + size).saturating_mul(steps).saturating_mul(3);
        if steps == 0 || arcs > super::grid::MAX_CELLS {
            fail!(InvalidValue, "a graph of {size} vertices cannot be extended to {steps} steps");
        }
        Ok(Self::from_neighbours(size * steps, |vertex, out| {
            let (step, own) = (vertex / size, (vertex % size) as u32);
            for other in step.saturating_sub(1)..steps.min(step + 2) {
                let itself = (other != step).then_some(&own);
                let joined = self.neighbours(own as usize).iter().chain(itself);
                out.extend(joined.map(|v| (other * size) as u32 + v));
            }
        }))
    }

    /// `push` appends a vertex's neighbours, each once; it must describe a symmetric relation.
    #[doc(hidden)]
    pub fn from_neighbours(vertices: usize, mut push: impl FnMut(usize, &mut Vec<u32>)) -> Self {
        let (mut starts, mut neighbours) = (vec![0], Vec::new());
        for vertex in 0..vertices {
            push(vertex, &mut neighbours);
            neighbours[starts[vertex]..].sort_unstable();
            starts.push(neighbours.len());
        }
        Self { starts, neighbours }
    }

    /// The number of vertices.
    pub fn vertices(&self) -> usize {
        self.starts.len() - 1
    }

    /// Each edge once, lower end first, in order.
    pub fn edges(&self) -> impl Iterator<Item = [usize; 2]> {
        (0..self.vertices()).flat_map(move |a| {
            let ends = self.neighbours(a).iter().map(|&b| b as usize);
            ends.filter(move |&b| a < b).map(move |b| [a, b])
        })
    }

    /// A vertex's neighbours, in order.
    #[inline]
    #[doc(hidden)]
    pub fn neighbours(&self, vertex: usize) -> &[u32] {
        &self.neighbours[self.starts[vertex]..self.starts[vertex + 1]]
    }

    /// The graph among `kept` alone, renumbered in that order.
    #[doc(hidden)]
    pub fn among(&self, kept: &[u32]) -> Self {
        let place = super::sparse::places(kept, self.vertices());
        Self::from_neighbours(kept.len(), |vertex, out| {
            let renumbered = self.neighbours(kept[vertex] as usize).iter();
            out.extend(renumbered.map(|&v| place[v as usize]).filter(|&v| v != u32::MAX));
        })
    }
}
