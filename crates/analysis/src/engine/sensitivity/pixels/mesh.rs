//! Each field's mean over a map's layers, on the meshes of its pyramid.

use std::ops::Range;

use assimilo_model::{Grid, Result, Sparse, sparse};
use ndarray::Array2;

use super::REACH;
use crate::engine::sensitivity::moves::{Move, ensemble};
use crate::engine::sensitivity::numbering::Numbering;
use crate::engine::sensitivity::reading::Reading;
use crate::shared::field::Sample;
use crate::shared::monitor::Phase;
use crate::shared::pyramid::{LAYER_AXIS, Pyramid};

/// The meshes of each field that are tried, each twice as coarse as the last.
const LEVELS: usize = 3;

/// A place this share of a step from a node is at that node.
const AT_A_NODE: f64 = 1e-4;

/// One field's nodes, seen from above.
pub(super) struct Mesh<'a> {
    grid: &'a Grid,
    shape: [i32; 2],
    /// The cells from one node to the next.
    step: u32,
    /// Each node's number among those of all meshes; none where it has no site.
    numbers: Vec<Option<u32>>,
}

/// The nodes around a place, and their shares of it.
pub(super) type Corners = [([i32; 2], f64); 4];

/// A mesh's value at so many nodes from a pixel.
#[derive(Clone, Copy)]
pub(super) struct Tap<'a> {
    pub mesh: &'a Mesh<'a>,
    pub offset: [i32; 2],
}

pub(super) struct Meshes<'a> {
    /// At each level, a mesh for each field that has one.
    pub levels: Vec<Vec<Mesh<'a>>>,
    /// The features that each node is the mean of.
    nodes: Sparse,
    /// A row for each node, and a column for each member.
    pub values: Array2<f32>,
}

impl Mesh<'_> {
    pub fn corners(&self, [x, y]: [f64; 2]) -> Corners {
        let own = self.grid.to_own_axes()([x, y, 0.0, 0.0]);
        let [(i, right), (j, up)] = [0, 1].map(|axis| {
            let nodes = own[axis] / self.grid.spacing()[axis] / f64::from(self.step);
            let nodes =
                if (nodes - nodes.round()).abs() < AT_A_NODE { nodes.round() } else { nodes };
            (nodes.floor().clamp(-1e9, 1e9) as i32, nodes - nodes.floor())
        });
        [
            ([i, j], (1.0 - right) * (1.0 - up)),
            ([i + 1, j], right * (1.0 - up)),
            ([i, j + 1], (1.0 - right) * up),
            ([i + 1, j + 1], right * up),
        ]
    }

    fn node(&self, [i, j]: [i32; 2]) -> Option<usize> {
        let inside = (0..self.shape[0]).contains(&i) && (0..self.shape[1]).contains(&j);
        Some(inside.then(|| self.numbers[(j * self.shape[0] + i) as usize])?? as usize)
    }
}

impl Tap<'_> {
    /// Those that it reads for a pixel among these corners, if they are there, and their shares.
    pub fn nodes(&self, corners: &Corners) -> impl Iterator<Item = (Option<usize>, f64)> {
        let [right, up] = self.offset;
        let read = corners.iter().filter(|corner| corner.1 > 0.0);
        read.map(move |&([i, j], share)| (self.mesh.node([i + right, j + up]), share))
    }
}

/// A mesh of a pyramid, and how to find the features of a node in a layer.
struct Candidate<'a> {
    shape: [i32; 2],
    step: u32,
    layers: Range<i32>,
    features: Box<dyn Fn(usize) -> Range<usize> + 'a>,
}

/// From fine to coarse. `zone` counts layers from 1, and is passed over by a field of one layer.
fn candidates<'a>(
    field: usize,
    sample: &'a Sample<f32>,
    pyramid: &'a Pyramid,
    numbering: &Numbering,
    zone: Option<[u32; 2]>,
) -> Vec<Candidate<'a>> {
    let group = sample.domain.group;
    let is_regular = |grid: &&Grid| matches!(grid.shape().len(), 2 | 3);
    let Some(grid) = group.grid().filter(is_regular).filter(|_| group.coordinates().is_none())
    else {
        return Vec::new();
    };
    let (extent, cells) = (grid.extent(), &sample.domain.cells);
    let depth = extent[LAYER_AXIS];
    let zone = zone.filter(|_| depth > 1).map(|[first, last]| first as i32 - 1..last as i32);
    let zone = zone.map_or(0..depth, |zone| zone.start..zone.end.min(depth));
    let whole_columns = depth > 1 && zone == (0..depth);
    let layers = if whole_columns { 0..1 } else { zone };

    let stretches = Vec::from_iter(numbering.stretches.iter().filter(|own| own.field == field));
    let (first, mut all) = (stretches[0].first, Vec::new());
    if !whole_columns {
        let site = move |cell: usize| match cells.binary_search(&(cell as u32)) {
            Ok(site) => first + site..first + site + 1,
            Err(_) => 0..0,
        };
        let (shape, layers) = ([extent[0], extent[1]], layers.clone());
        all.push(Candidate { shape, step: 1, layers, features: Box::new(site) });
    }
    for level in pyramid.levels.iter().filter(|level| level.whole_columns == whole_columns) {
        let (first, starts) = (stretches[1 + level.tier].first, &level.starts);
        let rows = move |at: usize| first + starts[at] as usize..first + starts[at + 1] as usize;
        let (shape, step, layers) = (level.shape, level.step, layers.clone());
        all.push(Candidate { shape, step, layers, features: Box::new(rows) });
    }
    all
}

impl<'a> Meshes<'a> {
    /// Passes over meshes so fine that the stencils of so many `pixels` could not cover them.
    pub fn read(
        samples: &'a [Sample<f32>],
        pyramids: &[Pyramid],
        zone: Option<[u32; 2]>,
        pixels: usize,
        phase: &Phase,
    ) -> Result<Self> {
        let (numbering, most) = (Numbering::new(samples, pyramids), (2 * REACH).pow(2) as usize);
        let (mut levels, mut nodes) = (Vec::from([(); LEVELS].map(|()| Vec::new())), Vec::new());
        for (field, (sample, pyramid)) in samples.iter().zip(pyramids).enumerate() {
            let all = candidates(field, sample, pyramid, &numbering, zone).into_iter();
            let area = |shape: [i32; 2]| (shape[0] * shape[1]) as usize;
            let coarse_enough = all.filter(|own| area(own.shape) <= most * pixels);
            for (level, Candidate { shape, step, layers, features }) in
                levels.iter_mut().zip(coarse_enough)
            {
                let number = |node: usize| {
                    let of_layer = |layer: i32| features(layer as usize * area(shape) + node);
                    let own = Vec::from_iter(layers.clone().flat_map(of_layer));
                    (!own.is_empty()).then(|| {
                        nodes.push(own);
                        nodes.len() as u32 - 1
                    })
                };
                let numbers = Vec::from_iter((0..area(shape)).map(number));
                let grid = sample.domain.group.grid().expect("a mesh is on a grid");
                let is_read = numbers.iter().any(Option::is_some);
                level.extend(is_read.then_some(Mesh { grid, shape, step, numbers }));
            }
        }
        levels.retain(|level| !level.is_empty());
        let nodes = sparse::from_rows((nodes.len(), numbering.len()), |node, out| {
            let share = (nodes[node].len() as f64).recip();
            out.extend(nodes[node].iter().map(|&feature| (feature, share)));
        });
        let reading = Reading { linear: numbering.operator(&nodes), layered: None };
        let members = ensemble(samples.iter().map(|sample| &sample.anomalies));
        let values = reading.changes_in(Move::from_mean(samples, &members), phase)?.linear;
        Ok(Self { levels, nodes, values })
    }

    /// A weighted sum of distinct nodes, times `factor`, as one of features.
    pub fn features(&self, nodes: &[(usize, f64)], factor: f64) -> Vec<(usize, f64)> {
        let of_node = |&(node, weight): &(usize, f64)| {
            sparse::row(&self.nodes, node).map(move |(at, share)| (at, factor * weight * share))
        };
        nodes.iter().flat_map(of_node).collect()
    }
}
