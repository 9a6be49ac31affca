//! A group from its cells' centres: a regular grid where one fits them, since that costs nothing
//! to hold and every method takes it, and otherwise a grid with coordinates.

use ndarray::Array2;

use assimilo_model::{Grid, Group, Result};

/// A centre may be off by this share of a cell. Single precision leaves UTM half a metre off.
const TOLERANCE: f64 = 0.02;

type Place = [f64; 4];

/// The active cells' centres.
struct Cells<'a> {
    grid: &'a Grid,
    centres: &'a Array2<f64>,
    mask: Option<&'a [bool]>,
}

/// `centres` has a row for each cell, and as many coordinates as `shape` has axes: two or three.
pub(super) fn group(
    name: &str,
    shape: &[usize],
    centres: Array2<f64>,
    mask: Option<&[bool]>,
) -> Result<Group> {
    let bare = Grid::new(shape)?;
    let masked = |grid| {
        let mask = mask.filter(|mask| mask.len() != bare.size() || mask.contains(&false));
        mask.into_iter().try_fold(Group::on_grid(name, grid), Group::with_active)
    };
    masked(bare.clone())?;
    let cells = Cells { grid: &bare, centres: &centres, mask };
    let steps: Vec<_> = (0..shape.len()).map(|axis| cells.mean_step(axis)).collect();
    let spacing: Vec<_> = steps.iter().map(|step| step.map_or(1.0, |step| step[3])).collect();
    let grid = bare.clone().with_spacing(&spacing)?;
    let angle = |step: Place| libm::atan2(step[1], step[0]).to_degrees();
    let rotation = steps[0].map(angle).or(steps[1].map(|step| angle(step) - 90.0)).unwrap_or(0.0);
    match cells.fitted(grid.clone(), rotation) {
        Some(regular) => masked(regular),
        None => masked(grid)?.with_coordinates(centres),
    }
}

impl Cells<'_> {
    fn is_active(&self, cell: u32) -> bool {
        self.mask.is_none_or(|mask| mask[cell as usize])
    }

    fn active(&self) -> impl Iterator<Item = u32> {
        (0..self.grid.size() as u32).filter(|&cell| self.is_active(cell))
    }

    fn centre(&self, cell: u32) -> Place {
        std::array::from_fn(|axis| self.centres.get((cell as usize, axis)).copied().unwrap_or(0.0))
    }

    /// The mean vector to the next cell along an axis, and then its mean length: across the map
    /// for the first two axes, and in depth for the third.
    fn mean_step(&self, axis: usize) -> Option<Place> {
        let offset = std::array::from_fn(|other| i32::from(other == axis));
        let steps = self.active().filter_map(|cell| {
            let next = self.grid.cell_at(self.grid.index_of(cell), offset);
            let [x, y, z, _] =
                minus(self.centre(next.filter(|&n| self.is_active(n))?), self.centre(cell));
            Some([x, y, z, if axis < 2 { (x * x + y * y).sqrt() } else { z.abs() }])
        });
        Some(mean(steps)).filter(|step| step[3].is_normal())
    }

    /// The grid, turned and moved onto the centres, if it then passes through them all.
    fn fitted(&self, grid: Grid, rotation: f64) -> Option<Grid> {
        let grid = grid.with_rotation(rotation).ok()?;
        let spacing: Place = std::array::from_fn(|axis| *grid.spacing().get(axis).unwrap_or(&1.0));
        let own = |cell| {
            let index = self.grid.index_of(cell);
            std::array::from_fn(|axis| f64::from(index[axis]) * spacing[axis])
        };
        let turned = grid.to_map();
        let origin = mean(self.active().map(|cell| minus(self.centre(cell), turned(own(cell)))));
        let grid = grid.with_origin(&origin[..self.centres.ncols()]).ok()?;
        let back = grid.to_own_axes();
        let near = |cell| {
            let gaps = minus(back(self.centre(cell)), own(cell));
            gaps.iter().zip(spacing).all(|(gap, step)| gap.abs() <= TOLERANCE * step)
        };
        self.active().all(near).then_some(grid)
    }
}

fn minus(a: Place, b: Place) -> Place {
    std::array::from_fn(|axis| a[axis] - b[axis])
}

/// NaN if there are none.
fn mean(places: impl Iterator<Item = Place>) -> Place {
    let (mut sum, mut count) = ([0.0; 4], 0.0);
    for place in places {
        (sum, count) = (std::array::from_fn(|axis| sum[axis] + place[axis]), count + 1.0);
    }
    sum.map(|sum| sum / count)
}
