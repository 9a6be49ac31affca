mod arrays;
mod eclipse;
mod fields;
mod grdecl;
mod members;
mod observations;
mod pest;
mod properties;
mod rft;
mod runs;
mod tables;
mod workbooks;

use std::fmt::Debug;

use ndarray::Array2;

use super::{Dialect, Expected, Format, Labels, Layout, Limits, Reader, write_array};
use assimilo_model::{Array, Dtype, Fault, ObservationSet, Result, RowSource};

/// Reads with options written as in a query string, and with limits that keep a test small.
fn with<T>(format: Format, options: &str, read: impl FnOnce(Reader) -> Result<T>) -> Result<T> {
    let pairs = options.split('&').filter_map(|pair| pair.split_once('='));
    let dialect = Dialect::from_pairs(pairs.map(|(name, value)| (name.into(), value.into())))?;
    let limits =
        Limits { rows: 1 << 20, columns: 1000, array_bytes: 1 << 26, memory_bytes: 1 << 26 };
    read(Reader { format, dialect: &dialect, limits, scratch: &std::env::temp_dir() })
}

fn array(format: Format, options: &str, file: impl AsRef<[u8]>) -> Result<Array2<f64>> {
    with(format, options, |reader| Ok(reader.array(file.as_ref(), "field")?.0.into_f64()))
}

fn parameters(
    format: Format,
    options: &str,
    expected: Expected,
    file: impl AsRef<[u8]>,
) -> Result<(Array, Layout)> {
    let mut bytes = Vec::new();
    let layout = with(format, options, |r| {
        r.parameters(file.as_ref(), expected, &|_, _| Ok(()), &mut bytes)
    })?;
    let shape = (layout.rows, layout.columns);
    let array = match layout.dtype {
        Dtype::F32 => {
            Array2::from_shape_vec(shape, bytemuck::pod_collect_to_vec(&bytes)).map(Array::F32)
        }
        Dtype::F64 => {
            Array2::from_shape_vec(shape, bytemuck::pod_collect_to_vec(&bytes)).map(Array::F64)
        }
    };
    Ok((array.unwrap(), layout))
}

/// What was read, written as it came.
fn rewritten(format: Format, (array, layout): &(Array, Layout)) -> Vec<u8> {
    let (members, keys, form) =
        (layout.members.as_deref(), layout.names.as_deref(), Some(&layout.form));
    written(format, array, &Labels { members, keys, form, vector: true, ..Labels::default() })
}

fn keyed(keys: &[&str]) -> ObservationSet {
    let (keys, ones) = (keys.iter().map(|&key| key.into()).collect(), vec![1.0; keys.len()]);
    ObservationSet::keyed("set", keys, ones.clone(), ones).unwrap()
}

fn written(format: Format, source: &dyn RowSource, labels: &Labels) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_array(format, source, labels, &mut bytes).unwrap();
    bytes
}

#[track_caller]
fn assert_refused<T: Debug>(result: Result<T>, fault: Fault, words: &str) {
    let error = result.unwrap_err();
    assert!(error.fault == fault && error.detail.contains(words), "{error:?}");
}

/// Equality under which NaN is itself.
#[track_caller]
fn assert_same(found: impl Debug, expected: impl Debug) {
    assert_eq!(format!("{found:?}"), format!("{expected:?}"));
}
