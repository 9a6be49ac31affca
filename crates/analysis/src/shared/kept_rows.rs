//! Arrays with a row for each of the data's, kept for a later analysis. That one may use other rows
//! and other scales, so they are kept by number and in the observations' own units.

use std::collections::HashMap;

use assimilo_model::{Fitted, Result, Vector, fail};
use ndarray::Array2;

use super::data::Data;

pub(crate) fn save(name: &str, array: &Array2<f64>, data: &Data, fitted: &mut Fitted) {
    let rows = array.rows().into_iter().zip(&data.scale);
    let values = rows.flat_map(|(row, &scale)| row.into_iter().map(move |value| value * scale));
    fitted.put(name, Vector::F64(values.collect()));
    fitted.put(format!("{name}/rows"), Vector::U64(data.numbers.clone()));
}

/// Where each of the data's rows is among those that were kept.
pub(crate) fn places(name: &str, data: &Data, fitted: &Fitted) -> Result<Vec<Option<usize>>> {
    let Ok(kept) = fitted.u64s(&format!("{name}/rows")) else {
        fail!(MdaConflict, "the last analysis used another method; keep to one");
    };
    let places = HashMap::<_, _>::from_iter(kept.iter().zip(0..));
    Ok(data.numbers.iter().map(|number| places.get(number).copied()).collect())
}

/// With NaN in the rows that were not kept.
pub(crate) fn load(name: &str, data: &Data, fitted: &Fitted) -> Result<Array2<f64>> {
    let (places, kept) = (places(name, data, fitted)?, fitted.f64s(name)?);
    let width = kept.len() / fitted.u64s(&format!("{name}/rows"))?.len().max(1);
    let entry = |(row, column): (usize, usize)| {
        places[row].map_or(f64::NAN, |at| kept[at * width + column] / data.scale[row])
    };
    Ok(Array2::from_shape_fn((data.len(), width), entry))
}
