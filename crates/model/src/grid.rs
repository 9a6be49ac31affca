//! A regular grid whose cells are numbered with the first axis fastest.

use super::{Result, fail};

/// The most axes that a grid or a point may have.
pub const MAX_AXES: usize = 4;

/// Cells are numbered in 32 bits, which halves the memory of every sparse structure.
pub(super) const MAX_CELLS: usize = i32::MAX as usize;

/// A regular grid of one to four axes. Cell (i, j, k) lies at (i dx, j dy, k dz).
#[derive(Clone, Debug, PartialEq)]
pub struct Grid {
    shape: Vec<usize>,
    spacing: Vec<f64>,
    periodic: Vec<bool>,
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
        Ok(Self { shape: shape.to_vec(), spacing: vec![1.0; axes], periodic: vec![false; axes] })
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
