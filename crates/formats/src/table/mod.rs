//! CSV and TSV, as scripts, spreadsheets and people write them.

mod array;
mod errors;
mod found;
mod header;
mod ids;
mod naming;
mod numbers;
mod observations;
mod parameters;
mod responses;
mod rows;
mod totals;
mod units;
mod wells;

pub(super) use array::stream;
pub(super) use found::Simulated;
pub(super) use ids::BASE;
pub(super) use naming::length;
pub(super) use observations::{Repeats, observations};
pub(super) use parameters::Parameters;
pub(super) use responses::{forecasts, responses};
pub(super) use rows::{Row, Table};
pub(super) use wells::locate;
