//! A corner-point grid: pillars, the depths of each cell's corners on them, and a mask.

use std::io::Read;

use ndarray::Array2;

use super::records::{Heading, Records};
use crate::io::quoted;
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
    /// ZCORN, where the cells are wanted whole.
    depths: Option<Vec<f64>>,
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
        ended = heading.keyword == "ENDGRID";
        parts.read(&mut records, &heading, limits)?;
    }
    let Some(shape) = parts.shape.filter(|_| !parts.centres.is_empty()) else {
        fail!(Malformed, "the file has no GRIDHEAD, COORD and ZCORN; give an EGRID file");
    };
    if !ended && parts.mask.is_none() {
        fail!(Malformed, "the grid is cut short: it has neither ACTNUM nor ENDGRID");
    }
    let axes = parts.axes()?;
    parts.centres.iter_mut().for_each(|centre| *centre = axes.on_map(*centre));
    let centres = Array2::from_shape_vec((parts.centres.len(), 3), parts.centres.into_flattened());
    placement::group(name, &shape, centres.expect("three for each"), parts.mask.as_deref())
}

/// The main grid's cells with all their corners.
pub(super) struct Cells {
    shape: [usize; 3],
    pillars: Vec<f64>,
    depths: Vec<f64>,
    axes: Axes,
}

impl Cells {
    /// Reads on from `first`, up to an array called `end`, whose heading it returns.
    pub fn read(
        records: &mut Records,
        first: Heading,
        end: &str,
        limits: Limits,
    ) -> Result<(Self, Option<Heading>)> {
        let mut parts = Parts { depths: Some(Vec::new()), ..Parts::default() };
        let (mut next, mut ended) = (Some(first), false);
        while let Some(heading) = next.take_if(|heading| heading.keyword != end) {
            ended |= heading.keyword == "ENDGRID";
            if ended {
                records.skip(&heading)?
            } else {
                parts.read(records, &heading, limits)?
            }
            next = records.next()?;
        }
        let axes = parts.axes()?;
        let Some((shape, depths)) = parts.shape.zip(parts.depths.filter(|z| !z.is_empty())) else {
            fail!(Malformed, "the grid has no GRIDHEAD, COORD and ZCORN; give an EGRID file");
        };
        Ok((Self { shape, pillars: parts.pillars, depths, axes }, next))
    }

    /// On the map, with i fastest, then j, then k. The cell is counted from 0.
    pub fn corners(&self, [i, j, k]: [usize; 3]) -> Option<[[f64; 3]; 8]> {
        let [nx, ny, nz] = self.shape;
        (i < nx && j < ny && k < nz).then(|| {
            std::array::from_fn(|corner| {
                let (di, dj, dk) = (corner & 1, (corner >> 1) & 1, corner >> 2);
                let z = self.depths[2 * i + di + 2 * nx * (2 * j + dj + 2 * ny * (2 * k + dk))];
                let pillar = self.pillars.as_chunks().0[i + di + (nx + 1) * (j + dj)];
                self.axes.on_map(on_pillar(pillar, z))
            })
        })
    }
}

fn on_pillar([x0, y0, z0, x1, y1, z1]: [f64; 6], z: f64) -> [f64; 3] {
    let down = if z1 == z0 { 0.0 } else { (z - z0) / (z1 - z0) };
    [x0 + down * (x1 - x0), y0 + down * (y1 - y0), z]
}

/// The grid's origin on the map, and a step along each of its axes.
struct Axes([[f64; 2]; 3]);

impl Axes {
    fn on_map(&self, [x, y, z]: [f64; 3]) -> [f64; 3] {
        let [origin, along_x, along_y] = self.0;
        let [x, y] = [0, 1].map(|axis| origin[axis] + x * along_x[axis] + y * along_y[axis]);
        [x, y, z]
    }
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

/// The metres in a unit, of whose name a file has eight letters.
fn metres(unit: &str) -> Option<f64> {
    match unit {
        "M" | "METRE" | "METRES" | "METER" | "METERS" => Some(1.0),
        "FT" | "FEET" | "FOOT" => Some(0.3048),
        "US_SURVE" | "US SURVE" | "USFEET" | "US_FEET" | "FTUS" => Some(1200.0 / 3937.0),
        "CM" => Some(0.01),
        "KM" => Some(1000.0),
        _ => None,
    }
}

impl Parts {
    /// Takes in an array, or skips it.
    fn read(&mut self, records: &mut Records, heading: &Heading, limits: Limits) -> Result<()> {
        let has_corners = !self.centres.is_empty() || self.depths.iter().any(|z| !z.is_empty());
        match heading.keyword.as_str() {
            "GRIDHEAD" if self.shape.is_none() => {
                self.shape = Some(shape(&records.numbers(heading)?, limits)?)
            }
            "FILEHEAD" => {
                if records.numbers(heading)?.get(5).is_some_and(|&model| model != 0.0) {
                    fail!(Malformed, "the grid has dual porosity; give its shape and mask instead");
                }
            }
            "COORD" if !has_corners => self.pillars = records.numbers(heading)?,
            "ZCORN" => self.read_corners(records, heading)?,
            "ACTNUM" => {
                self.mask = Some(records.numbers(heading)?.iter().map(|&n| n > 0.0).collect())
            }
            "MAPAXES" => self.map_axes = records.numbers(heading)?,
            "MAPUNITS" => self.map_unit = records.texts(heading)?,
            "GRIDUNIT" => self.grid_unit = records.texts(heading)?,
            "COORDS" => fail!(Malformed, "this is a GRID file; have the simulator write an EGRID"),
            _ => records.skip(heading)?,
        }
        Ok(())
    }

    /// A cell's centre is the mean of its corners. They run along 2 NX, then 2 NY, then 2 NZ.
    fn read_corners(&mut self, records: &mut Records, heading: &Heading) -> Result<()> {
        let [nx, ny, nz] = self.shape.unwrap_or_default();
        if self.pillars.len() != 6 * (nx + 1) * (ny + 1) || heading.count != 8 * nx * ny * nz {
            fail!(Malformed, "COORD and ZCORN do not fit a grid of {nx} x {ny} x {nz} cells");
        }
        if let Some(depths) = &mut self.depths {
            return records.numbers(heading).map(|all| *depths = all);
        }
        let (pillars, centres) = (self.pillars.as_chunks::<6>().0, &mut self.centres);
        let mut corners = 0_usize..;
        centres.clear();
        records.each(heading, &mut |depths| {
            for (&z, corner) in depths.iter().zip(&mut corners) {
                let (i, j, k) =
                    (corner % (2 * nx), corner / (2 * nx) % (2 * ny), corner / (4 * nx * ny));
                let cell = i / 2 + nx * (j / 2 + ny * (k / 2));
                if cell == centres.len() {
                    centres.push([0.0; 3]);
                }
                let corner = on_pillar(pillars[i.div_ceil(2) + (nx + 1) * j.div_ceil(2)], z);
                centres[cell].iter_mut().zip(corner).for_each(|(sum, x)| *sum += x / 8.0);
            }
            Ok(())
        })
    }

    /// The map's units in one of the grid's.
    fn scale(&self) -> Result<f64> {
        let [grid, map] = [&self.grid_unit, &self.map_unit]
            .map(|words| words.first().map(|word| word.trim().to_uppercase()).unwrap_or_default());
        match (metres(&grid), metres(&map)) {
            _ if grid.is_empty() || map.is_empty() || grid == map => Ok(1.0),
            (Some(grid), Some(map)) => Ok(grid / map),
            _ => fail!(
                Malformed,
                "GRIDUNIT is {} and MAPUNITS is {}, and the factor between them is not known; \
                 export the grid in metres or feet",
                quoted(&grid),
                quoted(&map)
            ),
        }
    }

    fn axes(&self) -> Result<Axes> {
        let on_map = self.grid_unit.get(1).is_some_and(|word| word.trim() == "MAP");
        // Some writers give six zeros for no axes.
        if on_map || self.map_axes.iter().all(|&x| x == 0.0) {
            return Ok(Axes([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]));
        }
        let [x1, y1, x0, y0, x2, y2] = self.map_axes[..] else {
            fail!(Malformed, "MAPAXES has {} numbers, not 6", self.map_axes.len());
        };
        let scale = self.scale()?;
        let unit = |dx: f64, dy: f64| [dx, dy].map(|step| scale * step / libm::hypot(dx, dy));
        let (along_x, along_y) = (unit(x2 - x0, y2 - y0), unit(x1 - x0, y1 - y0));
        if !along_x.iter().chain(&along_y).all(|step| step.is_finite()) {
            fail!(Malformed, "MAPAXES has an axis of no length");
        }
        Ok(Axes([[x0, y0], along_x, along_y]))
    }
}
