//! The row of units that exports put under their header.

use super::rows::Row;
use crate::choice::among;

/// In lower case. Others are known by a slash or by brackets.
const UNITS: &str = "% - atm atma bar bara barg barsa bbl bopd bpd cp d day days degc fraction ft \
                     hours kg kpa m m3 md mpa mscf pa psi psia psig rb rm3 scc scf sm3 stb years";

fn is_unit(cell: &str) -> bool {
    let starts_as_word = cell.starts_with(|c: char| c.is_alphabetic() || "([".contains(c));
    among(UNITS, &cell.to_lowercase())
        || starts_as_word
            && (cell.contains('/') || cell.ends_with([')', ']']))
            && !["n/a", "#n/a"].contains(&&*cell.to_lowercase())
}

/// Nothing in it starts as a number or a date does, and something is a unit.
pub(super) fn is_units(row: &Row, under: impl Fn(usize) -> bool) -> bool {
    let numeric = |cell: &str| {
        cell.trim_start_matches(['-', '+', '.', '<', '>', '=', ' '])
            .starts_with(|c: char| c.is_ascii_digit())
    };
    !row.cells().any(numeric) && (0..row.len()).any(|at| under(at) && is_unit(row.cell(at)))
}
