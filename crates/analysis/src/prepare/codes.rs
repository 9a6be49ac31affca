//! Notices groups of integer codes, which a continuous update would turn into fractions.

use assimilo_model::Result;

use crate::shared::field::Field;

/// More distinct whole numbers than this are counts or rounded measurements.
const MOST_CODES: usize = 16;

/// Whether the sites that stand for a field hold a few whole numbers.
pub(crate) fn are_in(field: &Field) -> Result<bool> {
    let mut codes = Vec::new();
    for value in field.glimpse()? {
        if !codes.contains(&value) {
            codes.push(value);
        }
        if value.fract() != 0.0 || codes.len() > MOST_CODES.min(field.members() / 3) {
            return Ok(false);
        }
    }
    Ok(!codes.is_empty())
}
