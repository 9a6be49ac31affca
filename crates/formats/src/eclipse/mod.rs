//! The files that Eclipse and OPM Flow write: lists of named arrays, as binary or as text.
//!
//! The layouts are those of appendix F of the OPM Flow reference manual.

mod case;
mod egrid;
mod property;
mod records;
mod rft;
mod summary;
mod vectors;

pub(super) use case::{case_files, is_stale};
pub(super) use egrid::grid;
pub(super) use property::{Keyword, property};
pub(super) use records::is_eclipse;
pub(super) use summary::forecasts;
pub(super) use vectors::is_completion;

use std::io::Read;

use crate::Limits;
use crate::choice::among;
use crate::io::peek;
use assimilo_model::{ObservationSet, Result, fail};

/// A run's value for each observation, from its summary or its RFT file.
pub(super) fn responses(
    input: &mut dyn Read,
    set: &ObservationSet,
    limits: Limits,
) -> Result<Vec<f64>> {
    let Some(keys) = set.keys() else {
        fail!(
            MissingInput,
            "a simulator's output is matched by key, and observation set {} has none",
            set.name()
        );
    };
    let (start, mut input) = peek(input, 256)?;
    let first = records::Records::new(&mut &start[..], limits).next().ok().flatten();
    match first {
        Some(first)
            if among("TIME FILEHEAD GRIDHEAD GRIDUNIT MAPAXES MAPUNITS", &first.keyword) =>
        {
            rft::responses(&mut input, keys, set.locations(), limits)
        }
        _ => summary::responses(&mut input, keys, limits),
    }
}
