//! The sets C, D and E of section 5.

use assimilo_model::{Graph, Grid, Group, Lattice, MAX_AXES, Result, sparse};
use ndarray::Array1;

use super::ModelBased;
use super::neighbourhood::{default_count, long_axes, stated_graph, stencil};
use super::state::{Part, State};
use super::window::{Readers, Window};

/// Small groups with up to this many sites in all belong to every block.
const SHARED_SITES: usize = 32;

/// A block's width and its two overlaps, u and v.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub size: usize,
    pub overlap: usize,
    pub margin: usize,
}

/// The grid that a group's neighbourhoods follow, if they follow one.
fn grid_of(group: &Group) -> Option<&Grid> {
    group.grid().filter(|_| group.graph().is_none() && group.precision().is_none())
}

impl Layout {
    pub fn new(options: &ModelBased, group: &Group) -> Self {
        // No axis has more cells than this, and sums of three such numbers cannot overflow.
        let or = |given: Option<usize>, default| given.unwrap_or(default).min(group.size());
        let (size, layers) = if grid_of(group).map_or(2, long_axes) > 2 { (8, 2) } else { (20, 5) };
        let (overlap, margin) = (or(options.overlap, layers), or(options.margin, layers));
        Self { size: or(options.block_size, size), overlap, margin }
    }

    /// About how many bytes a block's factors take, from the geometry alone.
    pub fn bytes(&self, options: &ModelBased, group: &Group) -> f64 {
        let width = (self.size + 2 * (self.overlap + self.margin)) as f64;
        let active = group.active_count() as f64;
        let (sides, reach) = match grid_of(group) {
            Some(grid) => {
                let count = options.neighbours.unwrap_or(default_count(long_axes(grid)));
                let reach = stencil(grid, count).into_iter().flatten().map(i32::abs).max();
                let sides = grid.shape().iter().map(|&length| width.min(length as f64));
                (sides.collect(), reach.unwrap_or(0))
            }
            None => {
                let linked = group.graph().is_some()
                    || group.precision().is_some()
                    || group.coordinates().is_some();
                (vec![width.min(active.sqrt()); 2], if linked { 2 } else { 0 })
            }
        };
        let filled = (active / sides.iter().product::<f64>()).min(1.0);
        // The prior and the posterior each have a factor; minimum degree fills about twice as much
        // as dissection with separators of the stencil's reach.
        2.0 * 8.0 * 2.0 * filled * dissection_entries(sides, f64::from(reach))
    }
}

/// The entries of the factor of a box under nested dissection.
fn dissection_entries(mut sides: Vec<f64>, reach: f64) -> f64 {
    let (mut entries, mut boxes, mut cuts) = (0.0, 1.0, vec![0.0; sides.len()]);
    loop {
        let volume: f64 = sides.iter().product();
        // Of the boxes along an axis that was cut c times, a share 2^-c lacks each of its faces.
        let face = |(side, cuts): (&f64, &f64)| 2.0 * (1.0 - 0.5_f64.powf(*cuts)) * volume / side;
        let border = reach * sides.iter().zip(&cuts).map(face).sum::<f64>();
        let longest = (0..sides.len()).max_by(|&a, &b| sides[a].total_cmp(&sides[b])).unwrap_or(0);
        if sides[longest] <= 2.0 * reach + 1.0 {
            return entries + boxes * volume * (volume / 2.0 + border);
        }
        let separator = reach * volume / sides[longest];
        entries += boxes * separator * (separator / 2.0 + border);
        sides[longest] = (sides[longest] - reach) / 2.0;
        (boxes, cuts[longest]) = (2.0 * boxes, cuts[longest] + 1.0);
    }
}

/// Sites of the state, each list ascending.
pub(super) struct Block {
    /// C, which takes its update from this block.
    pub core: Vec<u32>,
    /// D.
    pub moved: Vec<u32>,
    /// E less D.
    pub around: Vec<u32>,
}

impl Block {
    /// From C, D and E as sites of a group that starts at `first`.
    fn new(first: usize, sets: [Vec<u32>; 3]) -> Self {
        let [core, moved, mut around] = sets.map(|mut sites| {
            sites.iter_mut().for_each(|site| *site += first as u32);
            sites.sort_unstable();
            sites.dedup();
            sites
        });
        around.retain(|site| moved.binary_search(site).is_err());
        Self { core, moved, around }
    }

    /// The observations that read C and also a site outside E, ascending.
    pub fn cut(&self, state: &State, readers: &Readers) -> Vec<u32> {
        let outside = |(site, _): (usize, f64)| {
            let lacks = |sites: &[u32]| sites.binary_search(&(site as u32)).is_err();
            site < state.members.nrows() && lacks(&self.moved) && lacks(&self.around)
        };
        let mut rows = readers.observations(&self.core);
        rows.retain(|&row| sparse::row(&readers.operator, row as usize).any(outside));
        rows
    }

    /// Eq. (48) holds the sites outside E at their mean, which would leave the block to explain
    /// all of an observation that it cuts. There, what those sites add is counted as error.
    pub fn window(&self, state: &State, readers: &Readers) -> Result<Window> {
        let (cut, n) = (self.cut(state, readers), state.members.ncols());
        Window::new(state, readers, (&self.moved, &self.around), |row, place| {
            if cut.binary_search(&(row as u32)).is_err() {
                return 0.0;
            }
            let mut rest = Array1::zeros(n);
            for (site, h) in sparse::row(&readers.operator, row) {
                if place[site] == u32::MAX {
                    rest.scaled_add(h, &state.members.row(site));
                }
            }
            rest.dot(&rest) / (n - 1) as f64
        })
    }
}

/// Blocks whose cores partition the sites to be updated.
pub(super) fn partition(state: &State, options: &ModelBased) -> Result<Vec<Block>> {
    let mut blocks = Vec::new();
    for part in state.parts.iter().filter(|part| part.updated) {
        let layout = Layout::new(options, part.domain.group);
        let sets = match grid_of(part.domain.group).and(part.domain.lattice()) {
            Some(lattice) => boxes(&lattice, layout),
            None => clusters(&graph(state, part)?, layout),
        };
        blocks.extend(sets.into_iter().map(|sets| Block::new(part.sites.start, sets)));
    }
    // A few scalars often bear on every observation, so every block takes them in.
    let mut room = SHARED_SITES;
    for part in &state.parts {
        let Some(rest) = room.checked_sub(part.sites.len()) else { continue };
        room = rest;
        for block in &mut blocks {
            block.around.retain(|&site| !part.sites.contains(&(site as usize)));
            let sites = if part.updated { &mut block.moved } else { &mut block.around };
            sites.extend(part.sites.clone().map(|site| site as u32));
            sites.sort_unstable();
            sites.dedup();
        }
    }
    Ok(blocks)
}

fn boxes(lattice: &Lattice, Layout { size, overlap, margin }: Layout) -> Vec<[Vec<u32>; 3]> {
    let grid = lattice.grid;
    let mut corners: Vec<_> = (0..lattice.cells.len())
        .map(|site| lattice.index_of(site).map(|i| i as usize / size * size))
        .collect();
    corners.sort_unstable();
    corners.dedup();
    let sites_within = |corner: [usize; MAX_AXES], layers: usize| {
        let mut cells = vec![0];
        for (axis, &length) in grid.shape().iter().enumerate().rev() {
            let end = length.min(corner[axis] + size) + layers;
            let along: Vec<_> = if grid.periodic()[axis] {
                let start = corner[axis] + length - layers % length;
                (start..)
                    .take(length.min(end + layers - corner[axis]))
                    .map(|i| i % length)
                    .collect()
            } else {
                (corner[axis].saturating_sub(layers)..end.min(length)).collect()
            };
            cells = cells.iter().flat_map(|c| along.iter().map(move |i| c * length + i)).collect();
        }
        cells.into_iter().map(|cell| lattice.sites[cell]).filter(|&site| site != u32::MAX).collect()
    };
    let sets = |corner| [0, overlap, overlap + margin].map(|layers| sites_within(corner, layers));
    corners.into_iter().map(sets).collect()
}

/// The client's graph, or else one that joins each site to its neighbours.
fn graph(state: &State, part: &Part) -> Result<Graph> {
    /// With this many, a step in the graph is about one layer of points.
    const NEAREST: usize = 3;
    if let Some(graph) = stated_graph(&part.domain)? {
        return Ok(graph);
    }
    let first = part.sites.start;
    let edges = part.sites.clone().flat_map(|site| {
        let nearest = state.neighbourhoods.row(site).iter().take(NEAREST);
        nearest.map(move |&other| [site - first, other as usize - first])
    });
    Graph::from_edges(part.sites.len(), &edges.collect::<Vec<_>>())
}

/// Cores grown breadth first, with overlaps counted in edges. Small components share a block.
fn clusters(graph: &Graph, Layout { size, overlap, margin }: Layout) -> Vec<[Vec<u32>; 3]> {
    let (count, wanted) = (graph.vertices(), size * size);
    let (mut taken, mut seen_by) = (vec![false; count], vec![usize::MAX; count]);
    let (mut seeds, mut blocks) = (0..count as u32, Vec::new());
    loop {
        let (mut core, mut next) = (Vec::new(), 0);
        while core.len() < wanted {
            let mut take = |site: &u32| !std::mem::replace(&mut taken[*site as usize], true);
            if let Some(&site) = core.get(next) {
                let room = wanted - core.len();
                core.extend(graph.neighbours(site as usize).iter().filter(|s| take(s)).take(room));
                next += 1;
            } else if let Some(seed) = seeds.find(take) {
                core.push(seed);
            } else {
                break;
            }
        }
        if core.is_empty() {
            return blocks;
        }
        let (number, mut reached, mut done) = (blocks.len(), core.clone(), 0);
        core.iter().for_each(|&site| seen_by[site as usize] = number);
        let mut grow = |layers: usize| {
            for _ in 0..layers {
                let front = std::mem::replace(&mut done, reached.len())..reached.len();
                for at in front {
                    let new =
                        |s: &&u32| std::mem::replace(&mut seen_by[**s as usize], number) != number;
                    reached.extend(graph.neighbours(reached[at] as usize).iter().filter(new));
                }
            }
            reached.clone()
        };
        let (moved, all) = (grow(overlap), grow(margin));
        blocks.push([core, moved, all]);
    }
}
