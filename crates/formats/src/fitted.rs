//! A fitted model as bytes. Stored files depend on this layout, all of it little-endian:
//!
//! ```text
//! "ASSIMFIT", version: u32, vectors: u32, then for each vector in the order of the names
//! name's bytes: u32, name, type: u8 (0 u32, 1 u64, 2 f32, 3 f64), length: u64, values
//! ```

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::{Arc, Mutex, PoisonError};

use bytemuck::Pod;

use super::io::{
    CHUNK, expect_end, read_bytes, read_failed, read_up_to, swap_if_big_endian, write_failed,
};
use assimilo_model::{Dtype, Error, Fault, Fitted, Result, Shelved, Vector, fail};

const MAGIC: &[u8; 8] = b"ASSIMFIT";
const VERSION: u32 = 1;

pub fn write_fitted(fitted: &Fitted, out: &mut dyn Write) -> Result<()> {
    let count = (fitted.vectors.len() as u32).to_le_bytes();
    out.write_all(&[&MAGIC[..], &VERSION.to_le_bytes(), &count].concat()).map_err(write_failed)?;
    for (name, vector) in &fitted.vectors {
        let name = [&(name.len() as u32).to_le_bytes(), name.as_bytes()].concat();
        out.write_all(&name).map_err(write_failed)?;
        match vector {
            Vector::U32(values) => write_values(0, values, out)?,
            Vector::U64(values) => write_values(1, values, out)?,
            Vector::F32(values) => write_values(2, values, out)?,
            Vector::F64(values) => write_values(3, values, out)?,
            Vector::Shelved(values) => {
                write_head(if values.dtype == Dtype::F32 { 2 } else { 3 }, values.len, out)?;
                values.chunks(&mut |bytes| write_bytes(bytes, values.dtype.bytes(), out))?;
            }
            _ => fail!(Storage, "a part of the fitted model has a type that cannot be saved"),
        }
    }
    Ok(())
}

fn write_values<T: Pod>(code: u8, values: &[T], out: &mut dyn Write) -> Result<()> {
    write_head(code, values.len(), out)?;
    write_bytes(bytemuck::cast_slice(values), size_of::<T>(), out)
}

fn write_head(code: u8, length: usize, out: &mut dyn Write) -> Result<()> {
    out.write_all(&[&[code][..], &(length as u64).to_le_bytes()].concat()).map_err(write_failed)
}

fn write_bytes(bytes: &[u8], width: usize, out: &mut dyn Write) -> Result<()> {
    bytes.chunks(CHUNK).try_for_each(|chunk| {
        let mut bytes = chunk.to_vec();
        swap_if_big_endian(&mut bytes, width);
        out.write_all(&bytes).map_err(write_failed)
    })
}

trait Input: Read + Seek + Send {}

impl<T: Read + Seek + Send> Input for T {}

type SharedInput = Arc<Mutex<dyn Input>>;

/// Its ensembles stay in the `input` until they are read.
pub fn read_fitted(input: impl Read + Seek + Send + 'static) -> Result<Fitted> {
    read(&(Arc::new(Mutex::new(input)) as SharedInput)).map_err(|error| match error.fault {
        Fault::Malformed => Error::new(Fault::Damaged, format!("the fitted model: {error}")),
        _ => error,
    })
}

fn read(shared: &SharedInput) -> Result<Fitted> {
    let input = &mut *shared.lock().unwrap_or_else(PoisonError::into_inner);
    if read_bytes(input)? != *MAGIC {
        fail!(Malformed, "the file is of another kind");
    }
    let version = u32::from_le_bytes(read_bytes(input)?);
    if version != VERSION {
        fail!(Malformed, "the file has version {version}, and this release reads {VERSION}");
    }
    let mut fitted = Fitted::default();
    for _ in 0..u32::from_le_bytes(read_bytes(input)?) {
        let (length, mut name) = (u32::from_le_bytes(read_bytes(input)?), Vec::new());
        read_up_to(input, length as usize, &mut name)?;
        let Ok(name) = String::from_utf8(name) else { fail!(Malformed, "a name is not text") };
        let vector = match read_bytes(input)? {
            [0] => Vector::U32(read_values(input)?),
            [1] => Vector::U64(read_values(input)?),
            [2] if Fitted::is_ensemble(&name) => pass_over(Dtype::F32, input, shared.clone())?,
            [3] if Fitted::is_ensemble(&name) => pass_over(Dtype::F64, input, shared.clone())?,
            [2] => Vector::F32(read_values(input)?),
            [3] => Vector::F64(read_values(input)?),
            [code] => fail!(Malformed, "a part has the unknown type {code}"),
        };
        fitted.put(name, vector);
    }
    expect_end(input)?;
    Ok(fitted)
}

fn pass_over(dtype: Dtype, input: &mut dyn Input, shared: SharedInput) -> Result<Vector> {
    let (length, width) = (u64::from_le_bytes(read_bytes(input)?), dtype.bytes());
    let mut seek = |to| input.seek(to).map_err(read_failed);
    let (start, end) = (seek(SeekFrom::Current(0))?, seek(SeekFrom::End(0))?);
    if length > (end - start) / width as u64 {
        return Err(read_failed(io::ErrorKind::UnexpectedEof.into()));
    }
    seek(SeekFrom::Start(start + length * width as u64))?;
    Ok(Vector::Shelved(Shelved::new(dtype, length as usize, move |first, out| {
        let mut input = shared.lock().unwrap_or_else(PoisonError::into_inner);
        input.seek(SeekFrom::Start(start + (first * width) as u64)).map_err(read_failed)?;
        input.read_exact(out).map_err(read_failed)?;
        swap_if_big_endian(out, width);
        Ok(())
    })))
}

fn read_values<T: Pod>(input: &mut dyn Read) -> Result<Vec<T>> {
    let (length, mut values) = (u64::from_le_bytes(read_bytes(input)?), Vec::new());
    while (values.len() as u64) < length {
        let start = values.len();
        values.resize(length.min((start + CHUNK) as u64) as usize, T::zeroed());
        let bytes = bytemuck::cast_slice_mut(&mut values[start..]);
        input.read_exact(bytes).map_err(read_failed)?;
        swap_if_big_endian(bytes, size_of::<T>());
    }
    values.shrink_to_fit();
    Ok(values)
}
