mod arrays;
mod grdecl;
mod properties;
mod tables;

use std::fmt::Debug;

use ndarray::Array2;

use super::{Dialect, Format, Labels, Limits, Reader, write_array};
use crate::model::{Fault, Result, RowSource};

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
