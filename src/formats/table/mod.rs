//! CSV and TSV, as scripts, spreadsheets and people write them.

mod array;
mod header;
mod numbers;
mod observations;
mod responses;
mod rows;

pub(super) use array::stream;
pub(super) use observations::observations;
pub(super) use responses::responses;
pub(super) use rows::Table;
