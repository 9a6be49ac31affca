//! `assimilo update`: one analysis from files, with no server.

mod args;
mod inputs;
mod output;
mod pattern;
mod spool;

use std::io::Write;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::Outcome;
use crate::analysis::{self, Monitor, Problem, Record};
use crate::model::Mda;
pub(super) use args::Args;
use inputs::Inputs;
use output::{Output, Summary};

pub(super) fn run(args: Args) -> Outcome {
    let settings = args.settings()?;
    let previous = args.previous.as_deref().map(Summary::read).transpose()?;
    let done = previous.as_ref().and_then(|previous| previous.mda.as_ref());
    if previous.is_none() && settings.step() > 1 {
        return Err("an MDA step after the first needs --previous, the step before's output".into());
    }
    Mda::check_order(done, settings.mda.as_ref())?;
    let resumed = args.previous.as_deref().filter(|_| settings.step() > 1);
    let fitted = resumed.map(output::read_fitted).transpose()?;

    let output = Output::start(&args.output)?;
    let inputs = Inputs::read(&args, previous.map(|previous| previous.members), output.scratch())?;
    let mut problem = Problem::new().member_ids(&inputs.members);
    for parameters in &inputs.parameters {
        problem = problem.group(&parameters.group, &parameters.values);
    }
    for data in &inputs.data {
        let [responses, perturbations] = [&data.responses, &data.perturbations];
        problem = problem.observed_with(
            &data.set,
            responses.as_ref().map(|array| array.view()),
            perturbations.as_ref().map(|array| array.view()),
        );
    }
    if let Some(fitted) = &fitted {
        problem = problem.previous(fitted);
    }

    let mut sink = output.sink(&inputs.parameters);
    let outcome = analysis::run(&problem, &settings, &mut sink, &Bar::new()?)?;
    sink.finish(&outcome.record.members)?;
    output.finish(&settings, &outcome)?;
    Ok(summarise(&outcome.record, settings.seed)?)
}

fn summarise(record: &Record, seed: u64) -> std::io::Result<()> {
    let mut out = std::io::stdout().lock();
    let (members, used) = (record.members.len(), record.observations_used);
    let dropped = record.dropped_observations.len();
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
    record.warnings.iter().try_for_each(|warning| writeln!(out, "warning: {warning}"))
}

/// Shows progress if standard error is a terminal.
struct Bar(ProgressBar);

impl Bar {
    fn new() -> Outcome<Self> {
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
