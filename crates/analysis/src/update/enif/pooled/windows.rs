//! The windows that lag sums are pooled over: the whole field, and ever smaller parts of it, each
//! either through all layers or layer by layer.

use assimilo_model::{Grid, MAX_AXES};
use serde_json::{Value, json};

use crate::shared::folds::FOLDS;
use crate::shared::order::{Level, indices};
use crate::shared::pyramid::LAYER_AXIS;

type Index = [i32; MAX_AXES];

/// The sums that a level may keep: from the first to the second, as it has more sites.
pub(super) const ENTRIES: (usize, usize) = (1 << 19, 1 << 22);

/// The least side of a block, in cells and in strides.
const SIDE: (i32, i32) = (6, 2);

/// Over some pairs of sites, the members' squared differences in each fold.
#[derive(Clone, Copy, Default)]
pub(super) struct Sums {
    pub squares: [f32; FOLDS],
    pub pairs: f32,
}

impl Sums {
    #[inline(always)]
    pub fn add(&mut self, weight: f32, other: &Self) {
        (0..FOLDS).for_each(|fold| self.squares[fold] += weight * other.squares[fold]);
        self.pairs += weight * other.pairs;
    }
}

/// A grid cut into boxes, each of which has `entries` sums.
#[derive(Clone, Copy)]
pub(super) struct Blocks {
    shape: Index,
    side: Index,
    entries: usize,
}

pub(super) struct Window {
    blocks: Blocks,
    pub by_layer: bool,
    sums: Vec<Sums>,
}

impl Blocks {
    /// The smallest blocks that have no more than `budget` sums in all, one layer thick if it can be.
    pub fn new(grid: &Grid, level: &Level, entries: usize, budget: usize) -> Option<Self> {
        let shape = grid.extent();
        let layers = shape[LAYER_AXIS];
        let by_layer = grid.periodic().get(LAYER_AXIS) != Some(&true)
            && layers as usize * entries <= ENTRIES.1;
        let mut side = level.stride.map(|stride| SIDE.0.max(stride.saturating_mul(SIDE.1)));
        side[LAYER_AXIS] = if by_layer { 1 } else { layers };
        let mut blocks = Self { shape, side, entries };
        while blocks.len() * entries > budget && blocks.widest() > 1 {
            lateral_axes()
                .for_each(|a| blocks.side[a] = blocks.side[a].saturating_add(blocks.side[a] / 3));
        }
        (1..=ENTRIES.1).contains(&entries).then_some(blocks)
    }

    fn counts(&self) -> Index {
        std::array::from_fn(|axis| (self.shape[axis] - 1) / self.side[axis] + 1)
    }

    fn len(&self) -> usize {
        self.counts().iter().map(|&count| count as usize).product()
    }

    /// The most blocks along any axis but the layers'.
    fn widest(&self) -> i32 {
        lateral_axes().map(|axis| self.counts()[axis]).max().unwrap_or(1)
    }

    fn number(&self, block: Index) -> usize {
        let counts = self.counts();
        (0..MAX_AXES).rev().fold(0, |number, a| number * counts[a] as usize + block[a] as usize)
    }

    /// Each block's first cell, and the one past its last.
    pub fn bounds(&self) -> Vec<(Index, Index)> {
        let end = |start: Index| {
            std::array::from_fn(|a| start[a].saturating_add(self.side[a]).min(self.shape[a]))
        };
        indices([0; _], self.side, self.shape).map(|start| (start, end(start))).collect()
    }

    /// From these blocks' sums, every window's means, the widest first; NaN where there is no pair.
    pub fn windows(self, sums: Vec<Sums>) -> Vec<Window> {
        let finest = Window { blocks: self, by_layer: self.counts()[LAYER_AXIS] > 1, sums };
        let through = finest
            .by_layer
            .then(|| finest.merged(|a| if a == LAYER_AXIS { self.shape[a] } else { 1 }));
        let mut windows = Vec::<Window>::new();
        for mut window in [Some(finest), through].into_iter().flatten() {
            while window.blocks.widest() > 1 {
                let coarser = window.merged(|axis| if axis == LAYER_AXIS { 1 } else { 2 });
                // With two blocks across, a smoothed window is all but the whole field.
                windows.extend((window.blocks.widest() > 2).then(|| window.smoothed()));
                window = coarser;
            }
            windows.push(window);
        }
        windows.reverse();
        // One more pair, at the whole field's mean, speaks for a window that happens to have none.
        let (whole, parts) = windows.split_first_mut().expect("the whole field is a window");
        for block in parts.iter_mut().flat_map(|window| window.sums.chunks_mut(self.entries)) {
            block
                .iter_mut()
                .zip(&whole.sums)
                .for_each(|(own, all)| own.add(all.pairs.recip(), all));
        }
        for sums in windows.iter_mut().flat_map(|window| &mut window.sums) {
            *sums = Sums { squares: sums.squares.map(|squares| squares / sums.pairs), pairs: 1.0 };
        }
        windows
    }
}

fn lateral_axes() -> impl Iterator<Item = usize> {
    (0..MAX_AXES).filter(|&axis| axis != LAYER_AXIS)
}

impl Window {
    /// The number of the block that a cell is in.
    pub fn block_of(&self, cell: Index) -> usize {
        self.blocks.number(std::array::from_fn(|axis| cell[axis] / self.blocks.side[axis]))
    }

    /// The sums around a cell, from the first layer on, and how far apart the layers' are.
    pub fn around(&self, mut cell: Index) -> (&[Sums], usize) {
        cell[LAYER_AXIS] = 0;
        let per_layer = self.blocks.counts()[..LAYER_AXIS].iter().product::<i32>() as usize;
        (&self.sums[self.block_of(cell) * self.blocks.entries..], per_layer * self.blocks.entries)
    }

    pub fn describe(&self) -> Value {
        let Blocks { shape, side, .. } = self.blocks;
        let axes = shape.iter().rposition(|&length| length > 1).map_or(1, |last| last + 1);
        let cells = |axis: usize| {
            if axis == LAYER_AXIS {
                side[axis]
            } else {
                side[axis].saturating_mul(3).min(shape[axis])
            }
        };
        json!((0..axes).map(cells).collect::<Vec<_>>())
    }

    fn block(&self, block: Index) -> &[Sums] {
        &self.sums[self.blocks.number(block) * self.blocks.entries..][..self.blocks.entries]
    }

    /// With `factor(axis)` blocks along each axis merged into one.
    fn merged(&self, factor: impl Fn(usize) -> i32) -> Self {
        let side = std::array::from_fn(|axis| self.blocks.side[axis].saturating_mul(factor(axis)));
        let blocks = Blocks { side, ..self.blocks };
        let mut sums = vec![Sums::default(); blocks.len() * blocks.entries];
        for fine in indices([0; _], [1; _], self.blocks.counts()) {
            let coarse = blocks.number(std::array::from_fn(|axis| fine[axis] / factor(axis)));
            let to = sums[coarse * blocks.entries..].iter_mut();
            to.zip(self.block(fine)).for_each(|(to, from)| to.add(1.0, from));
        }
        Self { blocks, by_layer: blocks.counts()[LAYER_AXIS] > 1, sums }
    }

    /// With half of each neighbouring block added, along each lateral axis in turn.
    fn smoothed(mut self) -> Self {
        let (counts, entries) = (self.blocks.counts(), self.blocks.entries);
        for axis in lateral_axes().filter(|&axis| counts[axis] > 1) {
            let mut sums = self.sums.clone();
            for (block, sums) in indices([0; _], [1; _], counts).zip(sums.chunks_mut(entries)) {
                for along in [block[axis] - 1, block[axis] + 1]
                    .into_iter()
                    .filter(|i| (0..counts[axis]).contains(i))
                {
                    let neighbour =
                        std::array::from_fn(|a| if a == axis { along } else { block[a] });
                    sums.iter_mut()
                        .zip(self.block(neighbour))
                        .for_each(|(to, from)| to.add(0.5, from));
                }
            }
            self.sums = sums;
        }
        self
    }
}
