//! A group's mean and spread before and after, averaged down to what a page can show.

use assimilo_model::Group;
use serde::{Deserialize, Serialize};

use super::Well;
use super::packed::Packed;
use super::rescaled::UpdateScale;
use super::series::thinned;
use crate::write::CellChange;

const MOST_SIDE: usize = 240;
const MOST_LAYERS: usize = 40;

/// Points are averaged in square bins that hold about this many.
const POINTS_PER_PIXEL: usize = 2;

/// Equal pixels along an axis.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Ruler {
    /// Which of the group's axes it is.
    pub axis: usize,
    pub pixels: usize,
    /// The outer edges of the first and the last.
    pub ends: [f64; 2],
}

impl Ruler {
    pub(super) fn pixel(&self, x: f64) -> usize {
        let share = (x - self.ends[0]) / (self.ends[1] - self.ends[0]);
        ((share * self.pixels as f64) as usize).min(self.pixels - 1)
    }

    pub fn centre(&self, pixel: usize) -> f64 {
        self.ends[0] + (pixel as f64 + 0.5) / self.pixels as f64 * (self.ends[1] - self.ends[0])
    }
}

/// Layers of pixels, with x fastest. A group with fewer than two axes has one row of them.
#[derive(Serialize, Deserialize)]
pub struct Map {
    pub group: String,
    /// Whether the axes are coordinates, and not just the parameters' numbers.
    pub placed: bool,
    pub axes: [Ruler; 2],
    /// Whether a pixel may stand for several cells.
    pub averaged: bool,
    /// The layers that were kept, from 0, and how many there are.
    pub layers: Vec<usize>,
    pub layer_count: usize,
    /// NaN where a pixel has no cell.
    pub prior_mean: Packed<f32>,
    pub mean_change: Packed<f32>,
    pub prior_std: Packed<f32>,
    pub posterior_std: Packed<f32>,
    /// Each well's place along the grid's own axes, if those are not the map's.
    #[serde(default)]
    pub wells: Option<Vec<[f64; 2]>>,
    /// The scale of its values, unless that is the group's own.
    #[serde(default)]
    pub scale: Option<UpdateScale>,
    /// Whether it shows one later round alone, since the first round's map has another scale.
    #[serde(skip)]
    pub alone: bool,
}

impl Map {
    pub(super) fn place_wells(&mut self, group: &Group, wells: &[Well]) {
        let grid = group.grid().filter(|_| group.coordinates().is_none());
        let moved = grid.filter(|g| g.rotation() != 0.0 || g.origin().iter().any(|&x| x != 0.0));
        self.wells = moved.map(|grid| {
            let to_own_axes = grid.to_own_axes();
            let places = wells.iter().map(|well| [well.place[0], well.place[1], 0.0, 0.0]);
            // JSON has no infinity, and a well that far away is off the map anyway.
            places
                .map(to_own_axes)
                .map(|[x, y, ..]| [x, y].map(|x| x.clamp(f64::MIN, f64::MAX)))
                .collect()
        });
    }
}

/// Makes a [`Map`] from a group's rows as they go by.
pub(super) struct Canvas<'a> {
    group: &'a Group,
    map: Map,
    /// Cells along the two axes of a grid that are drawn.
    cells: [u32; 2],
    /// Each layer's place among those kept.
    slots: Vec<Option<usize>>,
    sums: Vec<([f64; 4], u32)>,
}

impl<'a> Canvas<'a> {
    /// A canvas of at most about `budget` pixels.
    pub fn new(group: &'a Group, budget: usize) -> Self {
        let grid = group.grid().filter(|_| group.coordinates().is_none());
        // Where coordinates place the cells of a grid, the grid still tells their layers.
        let layered = group
            .grid()
            .filter(|grid| matches!(grid.shape(), [nx, ny, _, ..] if *nx > 1 && *ny > 1));
        let shape = grid.or(layered).map_or(vec![group.size()], |grid| grid.shape().to_vec());
        // Axes of one cell are passed over, so that a cross-section is drawn as one.
        let mut long = (0..shape.len()).filter(|&axis| shape[axis] > 1);
        let drawn = [long.next(), long.next()];
        let cells = drawn.map(|axis| axis.map_or(1, |axis| shape[axis]));
        let layer_count = group.size() / (cells[0] * cells[1]);
        // A few layers at least are worth more than the finest detail in one.
        let side = (budget / layer_count.min(8)).isqrt().min(MOST_SIDE);
        let axes = match group.coordinates() {
            Some(points) => {
                let plane = points.ncols() > 1;
                let bins = (group.active_count() / layer_count / POINTS_PER_PIXEL).max(16);
                let pixels = if plane { bins.isqrt() } else { bins }.min(side);
                let along = |axis| Ruler { axis, pixels, ends: extent(points.column(axis).iter()) };
                [
                    along(0),
                    if plane { along(1) } else { Ruler { axis: 1, pixels: 1, ends: [0.0, 1.0] } },
                ]
            }
            None => [0, 1].map(|k| {
                let axis = drawn[k].unwrap_or(k);
                let step = grid.and_then(|grid| grid.spacing().get(axis)).unwrap_or(&1.0);
                let pixels = cells[k].div_ceil(cells[k].div_ceil(side));
                Ruler { axis, pixels, ends: [-0.5 * step, (cells[k] as f64 - 0.5) * step] }
            }),
        };
        let pixels = axes[0].pixels * axes[1].pixels;
        let most_layers =
            if axes[1].pixels == 1 { 1 } else { (budget / pixels).clamp(1, MOST_LAYERS) };
        let layers: Vec<_> = thinned(layer_count, most_layers).collect();
        let mut slots = vec![None; layers[layers.len() - 1] + 1];
        layers.iter().enumerate().for_each(|(slot, &layer)| slots[layer] = Some(slot));
        let sums = vec![Default::default(); pixels * layers.len()];
        let (prior_mean, mean_change, prior_std, posterior_std) = Default::default();
        let map = Map {
            group: group.name().to_owned(),
            placed: group.grid().is_some() || group.coordinates().is_some(),
            averaged: group.coordinates().is_some() || pixels < cells[0] * cells[1],
            axes,
            layers,
            layer_count,
            prior_mean,
            mean_change,
            prior_std,
            posterior_std,
            wells: None,
            scale: None,
            alone: false,
        };
        Self { group, map, cells: cells.map(|length| length as u32), slots, sums }
    }

    /// Takes the rows from `first` on, of an array with `rows` in all.
    pub fn add(&mut self, (first, rows): (usize, usize), changes: &[CellChange]) {
        for (row, change) in (first..).zip(changes).filter(|(_, c)| c.posterior_std.is_finite()) {
            let Some(pixel) = self.group.cell_of(rows, row).and_then(|cell| self.pixel(cell))
            else {
                continue;
            };
            let values =
                [change.prior_mean, change.mean_change, change.prior_std, change.posterior_std];
            let (sums, count) = &mut self.sums[pixel];
            (*sums, *count) = (std::array::from_fn(|k| sums[k] + f64::from(values[k])), *count + 1);
        }
    }

    fn pixel(&self, cell: u32) -> Option<usize> {
        let ([x, y], [nx, ny]) = (self.map.axes, self.cells);
        let slot = (*self.slots.get((cell / (nx * ny)) as usize)?)?;
        if let Some(points) = self.group.coordinates() {
            let point = points.row(self.group.entries_of(points.nrows(), &[cell])[0] as usize);
            let up = point.get(1).map_or(0, |&at| y.pixel(at));
            return Some(x.pixel(point[0]) + x.pixels * (up + y.pixels * slot));
        }
        let along =
            |index: u32, cells: u32, ruler: Ruler| index as usize * ruler.pixels / cells as usize;
        Some(along(cell % nx, nx, x) + x.pixels * (along(cell / nx % ny, ny, y) + y.pixels * slot))
    }

    pub fn finish(self) -> Map {
        let mean =
            |k: usize| self.sums.iter().map(|(sums, n)| (sums[k] / f64::from(*n)) as f32).collect();
        Map {
            prior_mean: mean(0),
            mean_change: mean(1),
            prior_std: mean(2),
            posterior_std: mean(3),
            ..self.map
        }
    }
}

fn extent<'a>(values: impl Iterator<Item = &'a f64>) -> [f64; 2] {
    let finite = values.filter(|x| x.is_finite());
    let (low, high) =
        finite.fold((f64::MAX, f64::MIN), |(low, high), &x| (low.min(x), high.max(x)));
    if low < high { [low, high] } else { [low - 0.5, low + 0.5] }
}
