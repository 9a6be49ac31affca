//! What the command prints.

use std::io::{Result, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ndarray::Array1;

use super::forecasts::{Forecasts, percentiles};
use super::inputs::{Data, Inputs};
use super::plan::Plan;
use crate::analysis::{DropReason, IterationRecord, Monitor, Record};
use crate::cli::Outcome;
use crate::model::Relation;

pub(super) fn update(out: &mut dyn Write, record: &Record, seed: u64) -> Result<()> {
    let (members, used) = (record.members.len(), record.observations_used);
    let dropped = record.dropped_observations.iter();
    let dropped = dropped.filter(|own| own.reason != DropReason::HeldOut).count();
    writeln!(out, "{members} members, {used} observations used, {dropped} dropped, seed {seed}")?;
    for member in &record.dropped_members {
        writeln!(out, "member {} left out: {}", member.id, member.detail)?;
    }
    for group in &record.groups {
        writeln!(
            out,
            "{}: {} cells updated, mean moved by {:.3} std, {:.1}% of the variance left, {} values clipped",
            group.name,
            group.updated,
            group.mean_shift,
            100.0 * group.variance_ratio,
            group.clipped
        )?;
    }
    if let Some(IterationRecord { number, misfits, expected_misfit, another_round_pays, .. }) =
        &record.iteration
    {
        let so_far: Vec<_> = misfits.iter().map(|misfit| format!("{misfit:.2}")).collect();
        writeln!(
            out,
            "iteration {number}: misfit {} so far, {expected_misfit:.2} expected next; another round is {} to pay",
            so_far.join(", "),
            if *another_round_pays { "likely" } else { "unlikely" }
        )?;
    }
    record.warnings.iter().try_for_each(|warning| writeln!(out, "warning: {warning}"))
}

/// The members and their misfit, where there is no record to tell.
pub(super) fn runs(out: &mut dyn Write, inputs: &Inputs) -> Result<()> {
    write!(out, "{} members", inputs.listed.len() - inputs.crashes.len())?;
    let misfits =
        Array1::from_shape_fn(inputs.members.len(), |column| misfit(&inputs.data, column));
    match percentiles(misfits.view()) {
        [_, median, _] if median.is_finite() => writeln!(out, ", misfit {median:.2}")?,
        _ => writeln!(out)?,
    }
    inputs.crashes.iter().try_for_each(|(id, cause)| writeln!(out, "member {id} left out: {cause}"))
}

/// A member's mean squared residual, in units of the errors.
fn misfit(data: &[Data], column: usize) -> f64 {
    let (mut sum, mut count) = (0.0, 0.0);
    for Data { set, responses, .. } in data {
        let responses = responses.iter().flat_map(|all| all.column(column));
        for (row, response) in responses.enumerate().filter(|(_, response)| !response.is_nan()) {
            let residual = (response - set.values()[row]) / set.std()[row];
            let residual = match set.relations().map(|relations| relations[row]) {
                Some(Relation::AtMost) => residual.max(0.0),
                Some(Relation::AtLeast) => residual.min(0.0),
                _ => residual,
            };
            (sum, count) = (sum + residual * residual, count + 1.0);
        }
    }
    sum / count
}

pub(super) fn forecasts(out: &mut dyn Write, all: &[Forecasts]) -> Result<()> {
    for Forecasts { name, raw, lacking, warning, .. } in all {
        writeln!(out, "{name}: {} quantities forecast, raw and conditioned", raw.values.nrows())?;
        warning.iter().try_for_each(|warning| writeln!(out, "warning: {name}: {warning}"))?;
        for (id, cause) in lacking {
            writeln!(out, "warning: member {id} has no forecast: {cause}")?;
        }
    }
    Ok(())
}

pub(super) fn inherited(out: &mut dyn Write, plan: &Plan) -> Result<()> {
    let flags: String = plan.inherited.iter().map(|flag| format!(", --{flag}")).collect();
    writeln!(out, "from --previous: the settings{flags}")
}

/// Shows progress if standard error is a terminal.
pub(super) struct Bar(ProgressBar);

impl Bar {
    pub fn new() -> Outcome<Self> {
        let style = ProgressStyle::with_template("{msg:24} {wide_bar} {percent:>3}%")?;
        Ok(Self(ProgressBar::new(100).with_style(style).with_finish(ProgressFinish::AndClear)))
    }
}

impl Monitor for Bar {
    fn progress(&self, phase: &'static str, fraction: f64) {
        if fraction == 0.0 {
            self.0.set_message(phase);
        }
        self.0.set_position((100.0 * fraction) as u64);
    }

    fn cancelled(&self) -> bool {
        false
    }
}
