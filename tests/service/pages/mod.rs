//! Diagnostics, their warnings, and the pages that show them.

mod diagnostics;
mod hindcast;
mod report;
mod rounds;
mod verdict;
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

/// The warnings' codes, but for the method's own.
fn codes(numbers: &Value) -> Vec<&str> {
    let all = numbers["warnings"].as_array().unwrap().iter();
    all.map(|warning| warning["code"].as_str().unwrap())
        .filter(|&code| code != "analysis")
        .collect()
}
