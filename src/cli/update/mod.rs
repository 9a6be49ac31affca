//! `assimilo update`: one round of a history match from files, with no server.
//!
//! The flags and the round before make a `plan`; `inputs` reads it; `posterior` and `forecasts`
//! fill an `output`, which appears whole or not at all.

mod args;
mod destination;
mod draft;
mod files;
mod forecasts;
mod geometry;
mod inputs;
mod options;
mod output;
mod parameters;
mod pattern;
mod pest;
mod placing;
mod plan;
mod posterior;
mod previous;
mod review;
mod runs;
mod settings;
mod spool;
mod summary;

use super::Outcome;
use crate::analysis::{self, Problem, Record, Settings};
use crate::model::Round;
use crate::store::FileShelf;
pub(super) use args::Args;
use destination::Destination;
use files::Files;
use forecasts::Forecasts;
use inputs::Inputs;
use output::Output;
use placing::Staged;
use plan::{Flag, Input, Plan};
use posterior::Posterior;
use previous::{Previous, Study};

pub(super) fn run(args: Args) -> Outcome {
    let given = settings::Given::read(&args)?;
    let previous = args.previous.as_deref().map(Previous::read).transpose()?;
    let previous = previous.as_ref();
    let earlier = previous.filter(|previous| args.forecasts_only || given.continue_from(previous));
    if args.pst.is_some() || earlier.is_some_and(|earlier| earlier.study.pest.is_some()) {
        return pest::run(&args, given, previous, earlier);
    }
    let mut plan = Plan::new(&args, inputs_of(earlier))?;
    options::hand_out(&args.option, &mut plan)?;
    let groups = plan.names(Flag::Parameters);
    let inherited = earlier.filter(|_| !groups.is_empty()).map(|earlier| &earlier.settings);
    let settings = given.complete(inherited, &groups)?;
    if !args.forecasts_only {
        check_order(previous, &settings)?;
    }

    let output = Output::start(&args.output)?;
    let files =
        Files { plan: &plan, previous, continues: earlier.is_some(), scratch: output.scratch() };
    let has_operator = plan.all(Flag::Operator).next().is_some();
    let inputs = Inputs::read(files, !args.forecasts_only || has_operator)?;
    let priors = inputs.priors()?;
    let problem = inputs.problem(&priors);
    let forecast = |input| Forecasts::make(files, input, &inputs, &problem, &settings);
    let forecasts: Vec<_> = plan.all(Flag::Forecasts).map(forecast).collect::<Result<_, _>>()?;
    forecasts.iter().try_for_each(|forecast| forecast.write(&output))?;

    let out = &mut std::io::stdout();
    if args.forecasts_only {
        let review = review::write(&problem, &settings, None, &output)?;
        output.finish(Vec::new())?;
        summary::runs(out, &inputs)?;
        review::print(out, &review)?;
    } else {
        let update = Update { files, inputs: &inputs, settings: &settings, output: &output };
        let (analysis::Outcome { record, fitted, .. }, staged) = update.run(problem.clone())?;
        let review = review::write(&problem, &settings, Some((&record, &fitted)), &output)?;
        // Its ensembles are in the output's scratch directory.
        drop(fitted);
        output.finish(staged)?;
        summary::update(out, &record, settings.seed)?;
        review::print(out, &review)?;
    }
    summary::forecasts(out, &forecasts)?;
    Ok(earlier.map_or(Ok(()), |_| summary::inherited(out, &plan))?)
}

fn inputs_of(earlier: Option<&Previous>) -> &[Input] {
    earlier.map_or(&[], |earlier| &earlier.study.inputs)
}

fn round(settings: &Settings) -> Round<'_> {
    Round { mda: settings.mda.as_ref(), iteration: settings.iteration }
}

fn check_order(previous: Option<&Previous>, settings: &Settings) -> Outcome {
    if previous.is_none() && round(settings).number() > 1 {
        return Err("a round after the first needs --previous, the output of the one before".into());
    }
    let done = previous.map(|previous| round(&previous.settings));
    Ok(round(settings).check_follows(done.unwrap_or_default())?)
}

struct Update<'a> {
    files: Files<'a>,
    inputs: &'a Inputs,
    settings: &'a Settings,
    output: &'a Output,
}

impl Update<'_> {
    fn earlier(&self) -> Option<&Previous> {
        self.files.previous.filter(|_| self.files.continues)
    }

    /// Runs the analysis, and writes the members and all that the next round needs.
    fn run(&self, problem: Problem) -> Outcome<(analysis::Outcome, Vec<Staged>)> {
        let Self { files, inputs, settings, output } = *self;
        let place = |group| Destination::of(group, files.plan, output);
        let places: Vec<_> = inputs.parameters.iter().map(place).collect::<Outcome<_>>()?;
        destination::check(&places, &inputs.parameters, &inputs.members)?;
        let fitted = self.earlier().map(Previous::fitted).transpose()?;
        let shelf = FileShelf::in_directory(output.scratch());
        let problem = fitted.iter().fold(problem, Problem::previous).shelf(&shelf);

        let mut posterior = Posterior::new(output, &inputs.parameters, &places);
        let mut outcome = analysis::run(&problem, settings, &mut posterior, &summary::Bar::new()?)
            .map_err(|error| inputs.explain(error))?;
        inputs.annotate(&mut outcome.record)?;
        let staged = posterior.save(&outcome.record.members)?;

        let study = self.study(&places, &outcome.record);
        previous::leave(output, settings, &outcome, &study)?;
        Ok((outcome, staged))
    }

    fn study(&self, places: &[Destination], record: &Record) -> Study {
        let groups = &self.inputs.parameters;
        let written = places.iter().zip(groups).map(|(place, group)| place.as_input(group));
        let names = (groups.iter())
            .filter_map(|group| Some((group.input.name().to_owned(), group.names.clone()?)));
        Study {
            inputs: written.chain(self.files.plan.bequest(inputs_of(self.earlier()))).collect(),
            names: names.collect(),
            left_out: previous::left_out(self.files.previous, record),
            pest: None,
        }
    }
}
