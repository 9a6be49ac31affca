//! A regular grid whose cells are numbered with the first axis fastest.

use super::{Result, fail};

/// The most axes that a grid or a point may have.
pub const MAX_AXES: usize = 4;

/// Cells are numbered in 32 bits, which halves the memory of every sparse structure.
pub(super) const MAX_CELLS: usize = i32::MAX as usize;

/// A regular grid of one to four axes. Cell (i, j, k) lies at (i dx, j dy, k dz), turned by the
/// rotation and moved to the origin.
#[derive(Clone, Debug, PartialEq)]
pub struct Grid {
    shape: Vec<usize>,
    spacing: Vec<f64>,
    periodic: Vec<bool>,
    origin: Vec<f64>,
    rotation: f64,
}

impl Grid {
    /// A grid with unit spacing and no periodic axis.
    pub fn new(shape: &[usize]) -> Result<Self> {
        let axes = shape.len();
        if !(1..=MAX_AXES).contains(&axes) {
            fail!(WrongShape, "the grid has {axes} axes; it must have 1 to {MAX_AXES}");
        }
        match shape.iter().try_fold(1_usize, |cells, &length| cells.checked_mul(length)) {
            Some(0) => fail!(WrongShape, "the grid {shape:?} has an axis with no cells"),
            Some(..=MAX_CELLS) => {}
            _ => fail!(TooLarge, "the grid {shape:?} has more than {MAX_CELLS} cells"),
        }
        let (spacing, periodic, origin) = (vec![1.0; axes], vec![false; axes], vec![0.0; axes]);
        Ok(Self { shape: shape.to_vec(), spacing, periodic, origin, rotation: 0.0 })
    }

    /// Sets the distance between neighbouring cells along each axis.
    pub fn with_spacing(mut self, spacing: &[f64]) -> Result<Self> {
        self.check_one_per_axis("spacing", spacing.len())?;
        if let Some(axis) = spacing.iter().position(|step| !(step.is_finite() && *step > 0.0)) {
            fail!(InvalidValue, "axis {axis} has spacing {}; it must be positive", spacing[axis]);
        }
        self.spacing = spacing.to_vec();
        Ok(self)
    }

    /// Sets which axes wrap around.
    pub fn with_periodic(mut self, periodic: &[bool]) -> Result<Self> {
        self.check_one_per_axis("periodic", periodic.len())?;
        self.periodic = periodic.to_vec();
        self.check_rotation()
    }

    /// Sets the map coordinates of the first cell's centre.
    pub fn with_origin(mut self, origin: &[f64]) -> Result<Self> {
        self.check_one_per_axis("origin", origin.len())?;
        if let Some(axis) = origin.iter().position(|x| !x.is_finite()) {
            fail!(InvalidValue, "axis {axis} has origin {}; it must be finite", origin[axis]);
        }
        self.origin = origin.to_vec();
        Ok(self)
    }

    /// Turns the first two axes about the origin, by degrees anticlockwise from the map's x.
    pub fn with_rotation(mut self, degrees: f64) -> Result<Self> {
        if !(-360.0..=360.0).contains(&degrees) {
            fail!(InvalidValue, "the rotation is {degrees}; give degrees from -360 to 360");
        }
        self.rotation = degrees;
        self.check_rotation()
    }

    /// Distances wrap along the map's axes, so those must be the grid's.
    fn check_rotation(self) -> Result<Self> {
        if self.rotation != 0.0 && !matches!(self.periodic[..], [false, false, ..]) {
            fail!(
                InvalidOption,
                "a rotation needs a grid with two first axes that are not periodic"
            );
        }
        Ok(self)
    }

    fn check_one_per_axis(&self, what: &str, entries: usize) -> Result<()> {
        let axes = self.shape.len();
        if entries != axes {
            fail!(WrongShape, "{what} has {entries} entries; give one for each of {axes} axes");
        }
        Ok(())
    }

    /// The number of cells along each axis.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The distance between neighbouring cells along each axis.
    pub fn spacing(&self) -> &[f64] {
        &self.spacing
    }

    /// Whether each axis wraps around.
    pub fn periodic(&self) -> &[bool] {
        &self.periodic
    }

    /// The map coordinates of the first cell's centre.
    pub fn origin(&self) -> &[f64] {
        &self.origin
    }

    /// The angle from the map's x to the first axis, in degrees anticlockwise.
    pub fn rotation(&self) -> f64 {
        self.rotation
    }

    /// The function from a place along the grid's own axes, (i dx, j dy, k dz), to the map.
    #[doc(hidden)]
    pub fn to_map(&self) -> impl Fn([f64; MAX_AXES]) -> [f64; MAX_AXES] + use<> {
        let (origin, turn) = (self.padded_origin(), Turn::by(self.rotation));
        move |place| {
            let turned = turn.of(place);
            std::array::from_fn(|axis| origin[axis] + turned[axis])
        }
    }

    /// The inverse of [`Self::to_map`]. Under a rotation, NaN in x or y spreads to both.
    #[doc(hidden)]
    pub fn to_own_axes(&self) -> impl Fn([f64; MAX_AXES]) -> [f64; MAX_AXES] + use<> {
        let (origin, turn) = (self.padded_origin(), Turn::by(-self.rotation));
        move |place| turn.of(std::array::from_fn(|axis| place[axis] - origin[axis]))
    }

    fn padded_origin(&self) -> [f64; MAX_AXES] {
        std::array::from_fn(|axis| self.origin.get(axis).copied().unwrap_or(0.0))
    }

    /// The number of cells.
    pub fn size(&self) -> usize {
        self.shape.iter().product()
    }

    /// The number of cells along each axis, and one along those that the grid lacks.
    #[inline]
    #[doc(hidden)]
    pub fn extent(&self) -> [i32; MAX_AXES] {
        std::array::from_fn(|axis| self.shape.get(axis).map_or(1, |&length| length as i32))
    }

    /// A cell's index along each axis, and zero along those that the grid lacks.
    #[inline]
    #[doc(hidden)]
    pub fn index_of(&self, mut cell: u32) -> [i32; MAX_AXES] {
        let mut index = [0; MAX_AXES];
        for (along, &length) in index.iter_mut().zip(&self.shape) {
            *along = (cell % length as u32) as i32;
            cell /= length as u32;
        }
        index
    }

    /// The cell at `offset` from `index`, wrapping on periodic axes; `None` outside the grid.
    #[inline]
    #[doc(hidden)]
    pub fn cell_at(&self, index: [i32; MAX_AXES], offset: [i32; MAX_AXES]) -> Option<u32> {
        let mut cell = 0;
        for axis in (0..self.shape.len()).rev() {
            let length = self.shape[axis] as i64;
            let mut along = i64::from(index[axis]) + i64::from(offset[axis]);
            if !(0..length).contains(&along) {
                along = self.periodic[axis].then(|| along.rem_euclid(length))?;
            }
            cell = cell * length + along;
        }
        Some(cell as u32)
    }
}

/// A rotation in the plane of the first two axes.
#[derive(Clone, Copy)]
struct Turn {
    sin: f64,
    cos: f64,
}

impl Turn {
    fn by(degrees: f64) -> Self {
        let (sin, cos) = libm::sincos(degrees.to_radians());
        Self { sin, cos }
    }

    #[inline]
    fn of(self, place: [f64; MAX_AXES]) -> [f64; MAX_AXES] {
        let (Self { sin, cos }, [x, y, z, w]) = (self, place);
        if (sin, cos) == (0.0, 1.0) { place } else { [cos * x - sin * y, sin * x + cos * y, z, w] }
    }
}
