//! Where the posterior goes.

use assimilo_model::{Array, Dtype, Result};
use ndarray::Array2;

use crate::shared::transform::{Bounds, Transform};

/// One row's members before and after, on the group's own scale; NaN where a member has no value
/// or the cell is inactive.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct CellChange {
    /// The prior members' mean.
    pub prior_mean: f32,
    /// The prior members' standard deviation.
    pub prior_std: f32,
    /// The posterior members' mean less the prior's.
    pub mean_change: f32,
    /// The posterior members' standard deviation.
    pub posterior_std: f32,
}

/// Takes the posterior as it is made, so that it need not fit in memory.
pub trait RowSink: Send {
    /// The next group starts. Groups come in the order of the problem, each with the rows and the
    /// precision of its prior.
    fn start(&mut self, group: &str, shape: (usize, usize), dtype: Dtype) -> Result<()>;

    /// The group's next rows, one after another, and a summary of each. Every value is exact in
    /// the group's precision.
    fn write(&mut self, rows: &[f64], changes: &[CellChange]) -> Result<()>;

    /// The next group was updated on this scale, and has these columns of its prior.
    #[doc(hidden)]
    fn transformed(&mut self, _: Transform, _: Bounds, _columns: &[usize]) {}
}

/// Gathers the posterior in memory.
#[derive(Default)]
pub(crate) struct Gather {
    pub groups: Vec<Array>,
    written: usize,
}

impl RowSink for Gather {
    fn start(&mut self, _: &str, shape: (usize, usize), dtype: Dtype) -> Result<()> {
        self.written = 0;
        self.groups.push(match dtype {
            Dtype::F32 => Array::F32(Array2::zeros(shape)),
            Dtype::F64 => Array::F64(Array2::zeros(shape)),
        });
        Ok(())
    }

    fn write(&mut self, rows: &[f64], _: &[CellChange]) -> Result<()> {
        let place = self.written..self.written + rows.len();
        self.written = place.end;
        match self.groups.last_mut().expect("a group was started") {
            Array::F32(all) => (all.as_slice_mut().expect("rows")[place].iter_mut().zip(rows))
                .for_each(|(to, &from)| *to = from as f32),
            Array::F64(all) => all.as_slice_mut().expect("rows")[place].copy_from_slice(rows),
        }
        Ok(())
    }
}
