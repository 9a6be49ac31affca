//! Numbers that wait outside memory, so that an analysis holds only the ensemble that it works on.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use super::{Dtype, Result};

/// Takes bytes out of an analysis's hands. The caller knows where to, and the analysis does not.
pub trait Shelf: Sync {
    /// Keeps a copy for as long as the parcel lives.
    fn put(&self, bytes: &[u8]) -> Result<Box<dyn Parcel>>;
}

/// What was put on a shelf.
pub trait Parcel: Send + Sync {
    /// `out` is as long as what was put.
    fn read(&self, out: &mut [u8]) -> Result<()>;
}

impl Parcel for Vec<u8> {
    fn read(&self, out: &mut [u8]) -> Result<()> {
        out.copy_from_slice(self);
        Ok(())
    }
}

/// Fills a buffer of whole, aligned values, from the value with this number on.
type Read = dyn Fn(usize, &mut [u8]) -> Result<()> + Send + Sync;

/// A list of floats that is read a part at a time.
#[derive(Clone)]
pub struct Shelved {
    /// The values' precision.
    pub dtype: Dtype,
    /// How many there are.
    pub len: usize,
    /// Nothing is ever changed through it.
    read: Arc<AssertUnwindSafe<Box<Read>>>,
}

impl Shelved {
    /// `read` is given the number of a value, and a buffer for it and those after it.
    pub fn new(
        dtype: Dtype,
        len: usize,
        read: impl Fn(usize, &mut [u8]) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self { dtype, len, read: Arc::new(AssertUnwindSafe(Box::new(read))) }
    }

    pub(crate) fn read(&self, first: usize, out: &mut [u8]) -> Result<()> {
        (self.read.0)(first, out)
    }

    /// Hands over all the values' bytes, in order.
    pub fn chunks(&self, each: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        const CHUNK: usize = 1 << 19;
        let mut buffer = vec![0_f64; CHUNK.min(self.len)];
        for first in (0..self.len).step_by(CHUNK) {
            let bytes = CHUNK.min(self.len - first) * self.dtype.bytes();
            let chunk = &mut bytemuck::cast_slice_mut(&mut buffer)[..bytes];
            self.read(first, chunk)?;
            each(chunk)?;
        }
        Ok(())
    }
}

impl fmt::Debug for Shelved {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} shelved {:?}", self.len, self.dtype)
    }
}

impl PartialEq for Shelved {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.read, &other.read)
    }
}
