//! A corner-point grid: pillars, the depths of each cell's corners on them, and a mask.

use std::io::Read;

use ndarray::Array2;

use super::records::{Heading, Records};
use crate::scanner::count_of;
use crate::{Limits, placement};
use assimilo_model::{Grid, Group, Result, fail};

/// The bytes that a cell takes while its group is made.
const CELL_BYTES: usize = 40;

#[derive(Default)]
struct Parts {
    shape: Option<[usize; 3]>,
    /// The top and the bottom of each pillar.
    pillars: Vec<f64>,
    centres: Vec<[f64; 3]>,
    mask: Option<Vec<bool>>,
    /// A point on the grid's y axis, its origin, and a point on its x axis.
    map_axes: Vec<f64>,
    map_unit: Vec<String>,
    /// The unit, and `MAP` if the coordinates are the map's already.
    grid_unit: Vec<String>,
}

/// The main grid as a group. Local refinements are passed over.
pub(crate) fn grid(input: &mut dyn Read, name: &str, limits: Limits) -> Result<Group> {
    let (mut records, mut parts) = (Records::new(input, limits), Parts::default());
    let mut ended = false;
    while !ended && let Some(heading) = records.next()? {
        match heading.keyword.as_str() {
            "GRIDHEAD" if parts.shape.is_none() => {
                parts.shape = Some(shape(&records.numbers(&heading)?, limits)?)
            }
            "FILEHEAD" => {
                if records.numbers(&heading)?.get(5).is_some_and(|&model| model != 0.0) {
                    fail!(Malformed, "the grid has dual porosity; give its shape and mask instead");
                }
            }
            "COORD" => parts.pillars = records.numbers(&heading)?,
            "ZCORN" => parts.read_corners(&mut records, &heading)?,
            "ACTNUM" => {
                parts.mask = Some(records.numbers(&heading)?.iter().map(|&n| n > 0.0).collect())
            }
            "MAPAXES" => parts.map_axes = records.numbers(&heading)?,
            "MAPUNITS" => parts.map_unit = records.texts(&heading)?,
            "GRIDUNIT" => parts.grid_unit = records.texts(&heading)?,
            "COORDS" => fail!(Malformed, "this is a GRID file; have the simulator write an EGRID"),
            "ENDGRID" => ended = true,
            _ => records.skip(&heading)?,
        }
    }
    let Some(shape) = parts.shape.filter(|_| !parts.centres.is_empty()) else {
        fail!(Malformed, "the file has no GRIDHEAD, COORD and ZCORN; give an EGRID file");
    };
    if !ended && parts.mask.is_none() {
        fail!(Malformed, "the grid is cut short: it has neither ACTNUM nor ENDGRID");
    }
    parts.move_to_map()?;
    let centres = Array2::from_shape_vec((parts.centres.len(), 3), parts.centres.into_flattened());
    placement::group(name, &shape, centres.expect("three for each"), parts.mask.as_deref())
}

fn shape(head: &[f64], limits: Limits) -> Result<[usize; 3]> {
    let &[1.0, nx, ny, nz, ..] = head else {
        fail!(
            Malformed,
            "the grid is not a corner-point grid; give its cells' coordinates instead"
        );
    };
    if head.get(24).is_some_and(|&reservoirs| reservoirs > 1.0) {
        fail!(Malformed, "the grid has several reservoirs; give its cells' coordinates instead");
    }
    let shape = [count_of(nx, "NX")?, count_of(ny, "NY")?, count_of(nz, "NZ")?];
    let cells = Grid::new(&shape)?.size();
    limits.check_array(cells, 1, assimilo_model::Dtype::F64)?;
    limits.check_memory("the grid", cells, CELL_BYTES).map(|()| shape)
}

/// The metres in a unit.
fn metres(unit: &[String]) -> Option<f64> {
    match unit.first()?.trim() {
        "METRES" | "METERS" => Some(1.0),
        "FEET" => Some(0.3048),
        "CM" => Some(0.01),
        _ => None,
    }
}

impl Parts {
    /// A cell's centre is the mean of its corners. They run along 2 NX, then 2 NY, then 2 NZ.
    fn read_corners(&mut self, records: &mut Records, heading: &Heading) -> Result<()> {
        let [nx, ny, nz] = self.shape.unwrap_or_default();
        if self.pillars.len() != 6 * (nx + 1) * (ny + 1) || heading.count != 8 * nx * ny * nz {
            fail!(Malformed, "COORD and ZCORN do not fit a grid of {nx} x {ny} x {nz} cells");
        }
        let (pillars, centres) = (self.pillars.as_chunks::<6>().0, &mut self.centres);
        let mut corners = 0_usize..;
        centres.clear();
        records.each(heading, &mut |depths| {
            for (&z, corner) in depths.iter().zip(&mut corners) {
                let (i, j, k) =
                    (corner % (2 * nx), corner / (2 * nx) % (2 * ny), corner / (4 * nx * ny));
                let [x0, y0, z0, x1, y1, z1] = pillars[i.div_ceil(2) + (nx + 1) * j.div_ceil(2)];
                let down = if z1 == z0 { 0.0 } else { (z - z0) / (z1 - z0) };
                let cell = i / 2 + nx * (j / 2 + ny * (k / 2));
                if cell == centres.len() {
                    centres.push([0.0; 3]);
                }
                let corner = [x0 + down * (x1 - x0), y0 + down * (y1 - y0), z];
                centres[cell].iter_mut().zip(corner).for_each(|(sum, x)| *sum += x / 8.0);
            }
            Ok(())
        })
    }

    fn move_to_map(&mut self) -> Result<()> {
        let on_map = self.grid_unit.get(1).is_some_and(|word| word.trim() == "MAP");
        // Some writers give six zeros for no axes.
        if on_map || self.map_axes.iter().all(|&x| x == 0.0) {
            return Ok(());
        }
        let [x1, y1, x0, y0, x2, y2] = self.map_axes[..] else {
            fail!(Malformed, "MAPAXES has {} numbers, not 6", self.map_axes.len());
        };
        let scale = metres(&self.grid_unit).zip(metres(&self.map_unit)).map_or(1.0, |(g, m)| g / m);
        let unit = |dx: f64, dy: f64| [dx, dy].map(|step| scale * step / libm::hypot(dx, dy));
        let (along_x, along_y) = (unit(x2 - x0, y2 - y0), unit(x1 - x0, y1 - y0));
        if !along_x.iter().chain(&along_y).all(|step| step.is_finite()) {
            fail!(Malformed, "MAPAXES has an axis of no length");
        }
        for [x, y, _] in &mut self.centres {
            (*x, *y) =
                (x0 + *x * along_x[0] + *y * along_y[0], y0 + *x * along_x[1] + *y * along_y[1]);
        }
        Ok(())
    }
}
