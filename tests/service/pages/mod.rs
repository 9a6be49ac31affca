//! Diagnostics, their warnings, and the pages that show them.

mod diagnostics;
mod report;
mod rounds;
mod warnings;

use serde_json::Value;

use crate::server::Client;

/// The path of something that belongs to an analysis.
fn part(analysis: &Value, name: &str) -> String {
    format!("/analyses/{}/{name}", analysis["id"].as_str().unwrap())
}

fn diagnostics(session: &Client, analysis: &Value) -> Value {
    session.get(&part(analysis, "diagnostics")).json()
}
