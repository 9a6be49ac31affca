//! The verdict on the members that were run, and their hindcast.

use std::io::{self, Write};

use super::output::Output;
use crate::analysis::diagnostics::{Hindcast, Review};
use crate::analysis::{Problem, Record, Settings};
use crate::cli::Outcome;
use crate::model::Fitted;

const FILE: &str = "analysis.review.json";

/// Writes a file only if there is something to say.
pub(super) fn write(
    problem: &Problem,
    settings: &Settings,
    update: Option<(&Record, &Fitted)>,
    output: &Output,
) -> Outcome<Review> {
    let review = Review::of(problem, settings, update)?;
    if review.hindcast.is_some() || !review.warnings.is_empty() {
        let text = serde_json::to_string_pretty(&review)?;
        output.write(FILE, |file| Ok(file.write_all(format!("{text}\n").as_bytes())?))?;
    }
    Ok(review)
}

pub(super) fn print(out: &mut dyn Write, review: &Review) -> io::Result<()> {
    if let Some(Hindcast { observations, covers, score, .. }) = &review.hindcast {
        writeln!(
            out,
            "hindcast of the members that were run: {:.0}% of {observations} held-out data lie \
             within P10 to P90, score {score:.2}",
            100.0 * covers
        )?;
    }
    review.warnings.iter().try_for_each(|warning| {
        let mend = warning.mend.unwrap_or_default();
        writeln!(out, "warning: {}: {} {mend}", warning.code, warning.message)
    })
}
