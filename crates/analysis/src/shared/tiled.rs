//! An ensemble in parcels of a few sites and a few members, which can wait on the caller's shelf.
//!
//! Members are moved a few sites at a time, and pass through H a few members at a time. Either way
//! reads whole parcels.

use std::marker::PhantomData;
use std::ops::Range;
use std::sync::Arc;

use assimilo_model::{Dtype, Parcel, Result, Shelf, Shelved, Vector};
use assimilo_numeric::dense::Real;
use bytemuck::{cast_slice, cast_slice_mut};
use ndarray::{Array2, ArrayViewMut2, s};
use rayon::prelude::*;

/// The sites and the members of a parcel.
pub(crate) const TILE: usize = 256;
pub(crate) const BLOCK: usize = 8;

/// The sites of each tile.
pub(crate) fn tiles(sites: usize) -> impl Iterator<Item = Range<usize>> {
    (0..sites).step_by(TILE).map(move |first| first..sites.min(first + TILE))
}

/// An ensemble that can be read parcel by parcel.
pub(crate) trait Blocks<T = f32>: Sync {
    /// Fills `out` with a block of members at the sites of a tile, and zeros past the last member.
    fn read_block(&self, sites: Range<usize>, block: usize, out: &mut [[T; BLOCK]]) -> Result<()>;
}

impl Blocks for Array2<f32> {
    fn read_block(
        &self,
        sites: Range<usize>,
        block: usize,
        out: &mut [[f32; BLOCK]],
    ) -> Result<()> {
        let (n, values) = (self.ncols(), self.as_slice().expect("rows are contiguous"));
        pack(&values[sites.start * n..sites.end * n], n, block, out);
        Ok(())
    }
}

fn pack<T: Real>(rows: &[T], members: usize, block: usize, out: &mut [[T; BLOCK]]) {
    for (to, row) in out.iter_mut().zip(rows.chunks_exact(members)) {
        let rest = &row[block * BLOCK..];
        let padded = || std::array::from_fn(|lane| rest.get(lane).copied().unwrap_or_default());
        *to = rest.first_chunk().copied().unwrap_or_else(padded);
    }
}

/// Writes the members at some sites.
type Fill<'a, T> = &'a (dyn Fn(Range<usize>, ArrayViewMut2<T>) -> Result<()> + Sync);

/// Never changes, so its clones share its parcels.
#[derive(Clone)]
pub(crate) struct Tiled<T = f32> {
    shape: (usize, usize),
    /// Tile after tile.
    parcels: Arc<[Box<dyn Parcel>]>,
    is_shelved: bool,
    values: PhantomData<T>,
}

impl<T: Real> Tiled<T> {
    /// Has `fill` write each tile, on all threads. With no shelf the parcels stay in memory.
    pub fn new(shelf: Option<&dyn Shelf>, shape: (usize, usize), fill: Fill<T>) -> Result<Self> {
        let parcels_of = |sites: Range<usize>| {
            let mut rows = Array2::default((sites.len(), shape.1));
            let mut packed = vec![[T::default(); BLOCK]; sites.len()];
            fill(sites, rows.view_mut())?;
            let parcel = |block| {
                pack(rows.as_slice().expect("rows are contiguous"), shape.1, block, &mut packed);
                let bytes: &[u8] = cast_slice(packed.as_flattened());
                shelf.map_or_else(|| Ok(Box::new(bytes.to_vec()) as _), |shelf| shelf.put(bytes))
            };
            (0..shape.1.div_ceil(BLOCK)).map(parcel).collect()
        };
        let parcels = Vec::from_iter(tiles(shape.0)).into_par_iter().map(parcels_of);
        let parcels = parcels.collect::<Result<Vec<Vec<_>>>>()?.into_iter().flatten().collect();
        Ok(Self { shape, parcels, is_shelved: shelf.is_some(), values: PhantomData })
    }

    pub fn of(shelf: Option<&dyn Shelf>, members: &Array2<T>) -> Result<Self> {
        Self::new(shelf, members.dim(), &|sites, mut out| {
            out.assign(&members.slice(s![sites, ..]));
            Ok(())
        })
    }

    /// Sites and members.
    pub fn dim(&self) -> (usize, usize) {
        self.shape
    }

    /// All members at these sites.
    pub fn rows(&self, sites: Range<usize>) -> Result<Array2<T>> {
        let (n, mut packed) = (self.shape.1, [[T::default(); BLOCK]; TILE]);
        let mut rows = Array2::default((sites.len(), n));
        for first in (sites.start - sites.start % TILE..sites.end).step_by(TILE) {
            let tile = first..self.shape.0.min(first + TILE);
            let (start, end) = (tile.start.max(sites.start), tile.end.min(sites.end));
            let own = &mut rows.as_slice_mut().expect("rows are contiguous")
                [(start - sites.start) * n..(end - sites.start) * n];
            for block in 0..n.div_ceil(BLOCK) {
                self.read_block(tile.clone(), block, &mut packed)?;
                for (row, from) in own.chunks_exact_mut(n).zip(&packed[start - first..]) {
                    let rest = &mut row[block * BLOCK..];
                    match rest.first_chunk_mut() {
                        Some(whole) => *whole = *from,
                        None => rest.copy_from_slice(&from[..rest.len()]),
                    }
                }
            }
        }
        Ok(rows)
    }

    /// As a part of a fitted model, site after site.
    pub fn into_vector(self) -> Result<Vector> {
        let ((sites, n), is_single) = (self.shape, size_of::<T>() == size_of::<f32>());
        if !self.is_shelved {
            let values = self.rows(0..sites)?.into_raw_vec_and_offset().0;
            return Ok(match is_single {
                true => Vector::F32(bytemuck::cast_vec(values)),
                false => Vector::F64(bytemuck::cast_vec(values)),
            });
        }
        let dtype = if is_single { Dtype::F32 } else { Dtype::F64 };
        Ok(Vector::Shelved(Shelved::new(dtype, sites * n, move |first, out| {
            let out: &mut [T] = cast_slice_mut(out);
            let rows = self.rows(first / n..(first + out.len()).div_ceil(n))?;
            out.copy_from_slice(&rows.as_slice().expect("contiguous")[first % n..][..out.len()]);
            Ok(())
        })))
    }
}

impl<T: Real> Blocks<T> for Tiled<T> {
    fn read_block(&self, sites: Range<usize>, block: usize, out: &mut [[T; BLOCK]]) -> Result<()> {
        let parcel = &self.parcels[sites.start / TILE * self.shape.1.div_ceil(BLOCK) + block];
        parcel.read(cast_slice_mut(out[..sites.len()].as_flattened_mut()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Heap;

    impl Shelf for Heap {
        fn put(&self, bytes: &[u8]) -> Result<Box<dyn Parcel>> {
            Ok(Box::new(bytes.to_vec()))
        }
    }

    #[test]
    fn every_way_of_reading_gives_what_was_put() {
        for (sites, n) in [(0, 3), (1, 2), (TILE, BLOCK), (2 * TILE + 7, 2 * BLOCK + 3)] {
            let members = Array2::from_shape_fn((sites, n), |(i, j)| (100 * i + j + 1) as f32);
            let tiled = Tiled::of(Some(&Heap), &members).unwrap();
            let some = sites / 3..sites - sites / 100;
            assert_eq!(tiled.rows(some.clone()).unwrap(), members.slice(s![some, ..]));
            for tile in tiles(sites) {
                let ([mut a, mut b], last) = ([[[0.0; BLOCK]; TILE]; 2], (n - 1) / BLOCK);
                tiled.read_block(tile.clone(), last, &mut a).unwrap();
                members.read_block(tile.clone(), last, &mut b).unwrap();
                assert!(a == b && a[0][0] == members[[tile.start, last * BLOCK]]);
            }

            let flat = members.as_slice().unwrap();
            let held = Tiled::of(None, &members).unwrap().into_vector().unwrap();
            assert_eq!(held, Vector::F32(flat.to_vec()));
            let (first, mut part) = (flat.len() / 2, vec![0_f32; flat.len() / 3]);
            tiled.into_vector().unwrap().read(first, &mut part).unwrap();
            assert_eq!(part, flat[first..][..part.len()]);
        }
    }
}
