//! Maps as observations: their options, and surfaces of their pixels and of the responses to them.

use ndarray::Array2;

use super::dialect::Answer;
use super::irap::Lattice;
use super::observations::{Datum, Uncertainty};
use super::{Dialect, Limits};
use assimilo_model::{Relation, Result, Survey, fail};

/// A pixel has a response if the defined nodes around it have this share of the weight.
const LEAST_WEIGHT: f64 = 0.5;

/// What the options say of a map, if they say that there is one. A surface is one by itself.
pub(super) fn survey(options: &Dialect, is_surface: bool) -> Result<Option<Survey>> {
    let is_described = options.map_range.is_some() || options.map_layers.is_some();
    match options.map {
        Some(Answer::No) if is_described => {
            fail!(InvalidOption, "map_range and map_layers are for a map, but the option map is no")
        }
        Some(Answer::No) => return Ok(None),
        None if !is_described && !is_surface => return Ok(None),
        _ => {}
    }
    let mut survey = Survey::default();
    survey.range = options.map_range;
    survey.layers = options.map_layers.as_deref().map(layers).transpose()?;
    Ok(Some(survey))
}

fn layers(text: &str) -> Result<[u32; 2]> {
    let (first, last) = text.split_once(['-', ',']).unwrap_or((text, text));
    match [first, last].map(|layer| layer.trim().parse()) {
        [Ok(first), Ok(last)] => Ok([first, last]),
        _ => fail!(InvalidOption, "map_layers is {text}; give the first and the last, as in 3-7"),
    }
}

/// An observation for each node that is defined, with x fastest.
pub(super) fn pixels(
    lattice: &Lattice,
    values: &[f64],
    options: &Dialect,
    limits: Limits,
) -> Result<Vec<Datum>> {
    if options.std.is_some() == options.relative_error.is_some() {
        fail!(InvalidOption, "a surface has no errors; give the option std or else relative_error");
    }
    let error = Uncertainty { absolute: options.std, ..Uncertainty::default() };
    let mut data = Vec::new();
    for (node, &value) in values.iter().enumerate().filter(|(_, value)| !value.is_nan()) {
        let [x, y] = lattice.node(node % lattice.shape[0], node / lattice.shape[0]);
        let std = error.std(value, options).map_err(|mut error| {
            error.detail = format!("the pixel at ({x}, {y}) {error}");
            error
        })?;
        let (relation, place) = (Relation::Equal, vec![Some(x), Some(y)]);
        let datum = Datum { key: None, value, std, relation, place };
        limits.check_memory("the observations", data.len() + 1, datum.bytes())?;
        data.push(datum);
    }
    if data.is_empty() {
        fail!(MissingInput, "every node of the surface is undefined");
    }
    Ok(data)
}

/// A surface at these places, interpolated bilinearly; NaN where it is undefined or has ended.
pub(super) fn sample(lattice: &Lattice, values: &[f64], places: &Array2<f64>) -> Result<Vec<f64>> {
    let ([nx, ny], mut covered) = (lattice.shape, false);
    let mut responses = Vec::with_capacity(places.nrows());
    for place in places.rows() {
        let [i, j] = lattice.index_of([place[0], place[1]]);
        let (mut sum, mut total) = (0.0, 0.0);
        for (di, dj) in [(0.0, 0.0), (1.0, 0.0), (0.0, 1.0), (1.0, 1.0)] {
            let (column, row) = (i.floor() + di, j.floor() + dj);
            if (0.0..nx as f64).contains(&column) && (0.0..ny as f64).contains(&row) {
                let weight = (1.0 - (i - column).abs()) * (1.0 - (j - row).abs());
                let value = values[row as usize * nx + column as usize];
                covered = true;
                if weight > 0.0 && !value.is_nan() {
                    (sum, total) = (sum + weight * value, total + weight);
                }
            }
        }
        responses.push(if total >= LEAST_WEIGHT { sum / total } else { f64::NAN });
    }
    if !covered {
        let ([x, y], first) = (lattice.node(0, 0), places.row(0));
        fail!(
            WrongShape,
            "the surface begins at ({x}, {y}) and covers no pixel of the map, which begins at \
             ({}, {}); put both in the same coordinates",
            first[0],
            first[1]
        );
    }
    Ok(responses)
}
