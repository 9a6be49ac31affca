//! Coarse to fine on a grid: each level halves the stride along the axes where it is longest.

use assimilo_model::{Lattice, MAX_AXES, Result};

use super::{Allowed, Metric, Pattern};
use crate::shared::monitor::Phase;

type Index = [i32; MAX_AXES];

/// Candidates listed per parent wanted, since some lie outside the grid or the mask.
const SPARE: usize = 2;

/// One halving. In units of `stride`, the new sites have an odd index along some `halved` axis.
/// The set of those axes is a site's class, and centres come before faces and edges, as each is
/// then furthest from the sites so far.
struct Refinement {
    stride: Index,
    /// A bit per axis.
    halved: u32,
}

impl Refinement {
    fn classes(&self) -> Vec<u32> {
        let mut classes: Vec<u32> = (1..1 << MAX_AXES).filter(|c| c & !self.halved == 0).collect();
        classes.sort_by_key(|&class| rank(class));
        classes
    }

    fn class_of(&self, coarse: Index) -> u32 {
        (0..MAX_AXES).map(|axis| (coarse[axis] as u32 & 1) << axis).sum::<u32>() & self.halved
    }

    /// The offsets, in strides, of the `count` nearest sites that precede a site of this class.
    fn stencil(&self, class: u32, extent: Index, metric: &Metric, count: usize) -> Vec<Index> {
        let own: Index = std::array::from_fn(|axis| (class >> axis & 1) as i32);
        let earlier = |offset: &Index| {
            let other = self.class_of(std::array::from_fn(|axis| own[axis] + offset[axis]));
            rank(other) < rank(class) || (other == class && offset.iter().rev().lt(&[0; MAX_AXES]))
        };
        let length = |offset: &Index| {
            metric.length(std::array::from_fn(|a| f64::from(offset[a]) * f64::from(self.stride[a])))
        };
        // A box with many more offsets than are wanted holds the nearest, even for a tilted metric.
        let mut reach = [0; MAX_AXES];
        while reach.iter().map(|r| 2 * *r as usize + 1).product::<usize>() < 32 * count {
            let side = |axis: &usize| {
                length(&std::array::from_fn(|a| if a == *axis { reach[a] + 1 } else { 0 }))
            };
            let open = (0..MAX_AXES).filter(|&axis| reach[axis] + 1 < extent[axis]);
            let Some(axis) = open.min_by(|a, b| side(a).total_cmp(&side(b))) else { break };
            reach[axis] += 1;
        }
        let offsets = indices(reach.map(|r| -r), [1; _], reach.map(|r| r + 1)).filter(earlier);
        let mut offsets: Vec<_> = offsets.map(|offset| (length(&offset), offset)).collect();
        offsets.sort_by(|a, b| a.0.total_cmp(&b.0));
        offsets.into_iter().take(count).map(|(_, offset)| offset).collect()
    }
}

fn rank(class: u32) -> (u32, u32) {
    (if class == 0 { 0 } else { u32::MAX - class.count_ones() }, class)
}

/// The indices from `start` to before `end`, the first axis fastest.
pub(crate) fn indices(start: Index, step: Index, end: Index) -> impl Iterator<Item = Index> {
    let along = move |axis: usize| (start[axis]..end[axis]).step_by(step[axis] as usize);
    along(3).flat_map(move |l| {
        along(2).flat_map(move |k| along(1).flat_map(move |j| along(0).map(move |i| [i, j, k, l])))
    })
}

/// From the finest level up, doubles the strides that the field feels as shortest.
fn refinements(shape: Index, metric: &Metric) -> Vec<Refinement> {
    let (mut stride, mut refinements) = ([1_i32; MAX_AXES], Vec::new());
    loop {
        let felt = |axis: usize| {
            metric.length(std::array::from_fn(|a| if a == axis { stride[a].into() } else { 0.0 }))
        };
        let open = || (0..MAX_AXES).filter(|&axis| stride[axis] < shape[axis]);
        let Some(shortest) = open().map(felt).min_by(f64::total_cmp) else { break };
        let halved: u32 = open().filter(|&a| felt(a) <= 1.9 * shortest).map(|a| 1 << a).sum();
        refinements.push(Refinement { stride, halved });
        stride = std::array::from_fn(|a| stride[a].saturating_mul(1 + (halved >> a & 1) as i32));
    }
    refinements.reverse();
    refinements
}

impl Pattern {
    /// Orders a lattice under a metric in cells, and advances the phase once per site.
    pub fn on_lattice(
        lattice: &Lattice,
        metric: &Metric,
        (parents, allowed): (usize, Allowed),
        phase: &Phase,
    ) -> Result<Self> {
        let shape = lattice.grid.extent();
        let site_at = |index: Index| lattice.site_at(index, [0; _]);
        let mut pattern = Self::of_levels(site_at([0; _]).map(|corner| vec![corner]));
        pattern.find_parents(pattern.order.len(), phase, || (), |(), _, _| ())?;
        let mut steps = vec![u32::MAX; lattice.cells.len()];
        pattern.order.iter().for_each(|&corner| steps[corner as usize] = 0);

        for refinement in refinements(shape, metric) {
            let (stride, first) = (refinement.stride, pattern.order.len());
            let extent: Index = std::array::from_fn(|a| (shape[a] - 1) / stride[a] + 1);
            let fine = |coarse: Index| site_at(std::array::from_fn(|a| coarse[a] * stride[a]));
            for class in refinement.classes() {
                let start = std::array::from_fn(|axis| (class >> axis & 1) as i32);
                let step = std::array::from_fn(|axis| 1 + (refinement.halved >> axis & 1) as i32);
                let before = pattern.order.len();
                for site in indices(start, step, extent).filter_map(fine) {
                    steps[site as usize] = pattern.order.len() as u32;
                    pattern.order.push(site);
                }
                let stencil = refinement.stencil(class, extent, metric, SPARE * parents);
                let search =
                    Search::new(lattice, &steps, (stride, extent), stencil, (parents, allowed));
                let count = pattern.order.len() - before;
                pattern.find_parents(
                    count,
                    phase,
                    || (),
                    |(), site, out| search.find(site, out),
                )?;
            }
            if pattern.order.len() > first {
                pattern.levels.push(super::Level { steps: first..pattern.order.len(), stride });
            }
        }
        Ok(pattern)
    }
}

struct Search<'a> {
    lattice: &'a Lattice<'a>,
    steps: &'a [u32],
    stride: Index,
    /// The level's sites along each axis.
    extent: Index,
    stencil: Vec<Index>,
    /// The same offsets in cells, and the largest of them along each axis in strides.
    jumps: Vec<i32>,
    reach: Index,
    parents: usize,
    allowed: Allowed<'a>,
}

impl<'a> Search<'a> {
    fn new(
        lattice: &'a Lattice<'a>,
        steps: &'a [u32],
        (stride, extent): (Index, Index),
        stencil: Vec<Index>,
        (parents, allowed): (usize, Allowed<'a>),
    ) -> Self {
        let shape = lattice.grid.extent();
        let jump = |offset: &Index| {
            (0..MAX_AXES).rev().fold(0, |cells, a| cells * shape[a] + offset[a] * stride[a])
        };
        let jumps = stencil.iter().map(jump).collect();
        let reach = std::array::from_fn(|a| stencil.iter().map(|o| o[a].abs()).max().unwrap_or(0));
        Self { lattice, steps, stride, extent, stencil, jumps, reach, parents, allowed }
    }

    fn find(&self, site: u32, out: &mut Vec<u32>) {
        let (index, first) = (self.lattice.index_of(site as usize), out.len());
        let coarse: Index = std::array::from_fn(|axis| index[axis] / self.stride[axis]);
        let (periodic, shape) = (self.lattice.grid.periodic(), self.lattice.grid.extent());
        let wraps = periodic.contains(&true);
        let inner = (0..MAX_AXES)
            .all(|a| (self.reach[a]..self.extent[a] - self.reach[a]).contains(&coarse[a]));
        for (offset, &jump) in self.stencil.iter().zip(&self.jumps) {
            let mut cell = (self.lattice.cells[site as usize] as i32).wrapping_add(jump);
            if !inner {
                let mut at: Index = std::array::from_fn(|axis| coarse[axis] + offset[axis]);
                // Wrapping in strides finds the neighbours across a seam that the stride does not fit.
                for axis in (0..periodic.len()).filter(|&axis| wraps && periodic[axis]) {
                    at[axis] = at[axis].rem_euclid(self.extent[axis]);
                }
                if !(0..MAX_AXES).all(|axis| (at[axis] as u32) < self.extent[axis] as u32) {
                    continue;
                }
                if wraps {
                    cell =
                        (0..MAX_AXES).rev().fold(0, |c, a| c * shape[a] + at[a] * self.stride[a]);
                }
            }
            let other = self.lattice.sites[cell as usize];
            // Without a seam, the stencil holds earlier sites alone.
            let is_new = || {
                self.steps[other as usize] < self.steps[site as usize]
                    && !out[first..].contains(&other)
            };
            if other != u32::MAX
                && (!wraps || is_new())
                && self.allowed.is_none_or(|allowed| allowed(site, other))
            {
                out.push(other);
                if out.len() - first == self.parents {
                    return;
                }
            }
        }
    }
}
