//! What a graph says of a grid beyond the grid itself: which faces are sealed, and how far the rock
//! on one side of a fault has moved.

use std::collections::BTreeMap;

use assimilo_model::{Graph, Grid, Lattice, MAX_AXES, sparse};

use super::graph::parts;

type Index = [i32; MAX_AXES];

/// A restored grid may have this many times the cells of the grid itself.
const MOST_PADDING: usize = 4;

/// Each site's fault block: the sites that it reaches through faces that the graph leaves open.
/// `None` if the graph has too little to do with the grid.
pub(crate) fn blocks(lattice: &Lattice, graph: &Graph) -> Option<Vec<u32>> {
    let open = Graph::from_neighbours(graph.vertices(), |site, out| {
        out.extend(faces(lattice, site).filter(|other| graph.neighbours(site).contains(other)));
    });
    (2 * open.edges().count() >= graph.vertices()).then(|| parts(&open))
}

fn faces<'a>(lattice: &'a Lattice, site: usize) -> impl Iterator<Item = u32> + 'a {
    let index = lattice.index_of(site);
    (0..2 * lattice.grid.shape().len()).filter_map(move |face| {
        let mut offset = [0; MAX_AXES];
        offset[face / 2] = if face % 2 == 0 { -1 } else { 1 };
        lattice.site_at(index, offset).filter(|&other| other as usize != site)
    })
}

/// The grid with each block moved back, so that the cells that the graph joins across a fault lie
/// side by side.
pub(crate) struct Restored {
    grid: Grid,
    cells: Vec<u32>,
}

impl Restored {
    /// `None` if no block has moved, or if the blocks do not fit together.
    pub fn new(lattice: &Lattice, graph: &Graph, blocks: &[u32]) -> Option<Self> {
        let moves = moves(&throws(lattice, graph, blocks));
        if moves.is_empty() || lattice.grid.periodic().contains(&true) {
            return None;
        }
        let moved = |site: usize| {
            let by = moves.get(&blocks[site]).copied().unwrap_or_default();
            plus(lattice.index_of(site), 1, by)
        };
        let places: Vec<Index> = (0..blocks.len()).map(moved).collect();
        let along = |axis: usize| places.iter().map(move |place| place[axis]);
        let low: Index = std::array::from_fn(|axis| along(axis).min().unwrap_or(0));
        let length = |axis| (along(axis).max().unwrap_or(0) - low[axis] + 1) as usize;
        let grid = Grid::new(&Vec::from_iter((0..lattice.grid.shape().len()).map(length))).ok();
        let grid = grid.filter(|grid| grid.size() <= MOST_PADDING * lattice.grid.size())?;
        let mut taken = vec![false; grid.size()];
        let cell = |&place: &Index| {
            let cell = grid.cell_at(plus(place, -1, low), [0; _])?;
            (!std::mem::replace(&mut taken[cell as usize], true)).then_some(cell)
        };
        let cells = places.iter().map(cell).collect::<Option<_>>()?;
        Some(Self { grid, cells })
    }

    pub fn lattice(&self) -> Lattice<'_> {
        let sites = sparse::places(&self.cells, self.grid.size());
        Lattice { grid: &self.grid, cells: &self.cells, sites }
    }
}

fn plus(a: Index, sign: i32, b: Index) -> Index {
    std::array::from_fn(|axis| a[axis] + sign * b[axis])
}

/// For two blocks and a move of the second, the edges between them that it would turn into faces.
fn throws(lattice: &Lattice, graph: &Graph, blocks: &[u32]) -> BTreeMap<([u32; 2], Index), usize> {
    let mut votes = BTreeMap::new();
    for [a, b] in graph.edges().filter(|&[a, b]| blocks[a] != blocks[b]) {
        for (own, other) in [(a, b), (b, a)] {
            for face in faces(lattice, own).filter(|&face| blocks[face as usize] == blocks[other]) {
                let throw = plus(lattice.index_of(face as usize), -1, lattice.index_of(other));
                *votes.entry(([blocks[own], blocks[other]], throw)).or_default() += 1;
            }
        }
    }
    votes
}

/// Each block's move, by a spanning tree of the throws that the most edges vouch for.
fn moves(throws: &BTreeMap<([u32; 2], Index), usize>) -> BTreeMap<u32, Index> {
    let mut moves = BTreeMap::<u32, Index>::new();
    let mut open = std::collections::BinaryHeap::new();
    for &([root, _], _) in throws.keys() {
        open.push((usize::MAX, root, [0; MAX_AXES]));
        while let Some((_, block, by)) = open.pop() {
            if let std::collections::btree_map::Entry::Vacant(place) = moves.entry(block) {
                place.insert(by);
                let own = ([block, 0], [i32::MIN; _])..=([block, u32::MAX], [i32::MAX; _]);
                let next = throws.range(own);
                open.extend(
                    next.map(|(&([_, to], throw), &votes)| (votes, to, plus(by, 1, throw))),
                );
            }
        }
    }
    moves
}

/// The sealed faces of a grid.
pub(crate) struct Walls<'a> {
    graph: &'a Graph,
    parts: Vec<u32>,
    /// Each site's place and its hops from a wall that ends within its part; empty if none does.
    sites: Vec<(Index, u32)>,
    periods: Index,
}

impl<'a> Walls<'a> {
    /// `None` if the graph connects all sites and seals nothing.
    pub fn new(lattice: &Lattice, graph: &'a Graph) -> Option<Self> {
        let parts = parts(graph);
        let is_at_wall = |&site: &usize| {
            let sealed = |other: &u32| !graph.neighbours(site).contains(other);
            faces(lattice, site).filter(sealed).any(|other| parts[other as usize] == parts[site])
        };
        let mut queue: Vec<usize> = (0..parts.len()).filter(is_at_wall).collect();
        let mut sites = Vec::new();
        if !queue.is_empty() {
            sites.extend((0..parts.len()).map(|site| (lattice.index_of(site), u32::MAX)));
            queue.iter().for_each(|&site| sites[site].1 = 0);
        }
        let mut next = 0;
        while let Some(&site) = queue.get(next) {
            for &other in graph.neighbours(site) {
                if sites[other as usize].1 == u32::MAX {
                    sites[other as usize].1 = sites[site].1 + 1;
                    queue.push(other as usize);
                }
            }
            next += 1;
        }
        let (shape, periodic) = (lattice.grid.extent(), lattice.grid.periodic());
        let periods = std::array::from_fn(|a| shape[a] * i32::from(periodic.get(a) == Some(&true)));
        (!sites.is_empty() || parts.iter().any(|&part| part > 0)).then_some(Self {
            graph,
            parts,
            sites,
            periods,
        })
    }

    /// Whether any wall ends within a part, so that there is a way round it.
    pub fn end_within(&self) -> bool {
        !self.sites.is_empty()
    }

    /// Whether either site lies at a wall.
    pub fn are_near(&self, sites: [usize; 2]) -> bool {
        sites.iter().any(|&site| self.sites.get(site).is_some_and(|site| site.1 == 0))
    }

    /// Whether the graph leads from one site to the other with every hop nearer to it.
    pub fn are_open(&self, from: u32, to: u32) -> bool {
        if self.parts[from as usize] != self.parts[to as usize] {
            return false;
        }
        let Some(&(goal, goal_clearance)) = self.sites.get(to as usize) else { return true };
        let steps = |site: u32| {
            let lag = plus(self.sites[site as usize].0, -1, goal).map(i32::unsigned_abs);
            let round = |axis: usize| self.periods[axis].unsigned_abs().wrapping_sub(lag[axis]);
            std::array::from_fn::<_, MAX_AXES, _>(|axis| u64::from(lag[axis].min(round(axis))))
        };
        let squared = |site: u32| steps(site).iter().map(|step| step * step).sum::<u64>();
        let mut at = from;
        loop {
            let clearance = u64::from(self.sites[at as usize].1) + u64::from(goal_clearance);
            if steps(at).iter().sum::<u64>() <= clearance {
                return true;
            }
            let hops = self.graph.neighbours(at as usize).iter().map(|&next| (squared(next), next));
            match hops.min().filter(|hop| hop.0 < squared(at)) {
                Some((_, next)) => at = next,
                None => return false,
            }
        }
    }
}
