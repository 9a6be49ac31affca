//! `assimilo update --pst`: a round from PEST's control file and ensembles.
//!
//! The analysis sees only the adjustable parameters, on their transforms' scales, and their groups'
//! widest bounds. Each one's own bounds, ties and fixed parameters are dealt with here.

mod data;
mod files;
mod members;
mod parameters;

use std::io::Write;

use self::data::Data;
use self::files::Paths;
use self::members::Members;
use self::parameters::{Parameters, Posterior};
use super::args::Args;
use super::forecasts::Forecasts;
use super::output::Output;
use super::previous::{self, PestStudy, Previous, Study};
use super::settings::Given;
use super::{check_order, review, summary};
use crate::analysis::{self, Problem, Settings};
use crate::cli::Outcome;
use crate::formats::pest::{Control, Ensemble};
use crate::store::FileShelf;

/// `earlier` is `previous` if this is a later round of the same match.
pub(super) fn run(
    args: &Args,
    given: Given,
    previous: Option<&Previous>,
    earlier: Option<&Previous>,
) -> Outcome {
    let paths = Paths::new(args, earlier)?;
    let control = paths.read_control()?;
    let prior = paths.read_parameters(&control)?;
    let members =
        Members::new(&prior, previous).map_err(|error| error.within(paths.parameters.display()))?;
    let parameters = Parameters::new(&control, &prior, &members)
        .map_err(|error| error.within(paths.parameters.display()))?;
    let data =
        Data::new(&control, &paths.read_responses(&control)?, &members, parameters.has_places())
            .map_err(|error| error.within(paths.responses.display()))?;

    // With no places, the default method would take the parameters to be independent.
    let given =
        if earlier.is_none() && !parameters.has_places() { given.or_method("enkf") } else { given };
    let settings =
        given.complete(earlier.map(|earlier| &earlier.settings), &parameters.groups())?;
    check_settings(&settings)?;
    if !args.forecasts_only {
        check_order(previous, &settings)?;
    }
    let output = Output::start(&args.output)?;
    let problem = parameters.add_to(Problem::new().member_ids(&members.ids));
    let problem = problem.observed(&data.set, data.responses.view());
    let (forecasts, out) = (data.forecasts(&problem, &settings), &mut std::io::stdout());
    if args.forecasts_only {
        let forecasts = forecasts?;
        forecasts.iter().try_for_each(|forecasts| write_forecasts(forecasts, &members, &output))?;
        let review = review::write(&problem, &settings, None, &output)?;
        output.finish(Vec::new())?;
        writeln!(out, "{} members", members.ids.len() - data.absent.len())?;
        review::print(out, &review)?;
        return Ok(summary::forecasts(out, forecasts.as_slice())?);
    }

    let fitted = earlier.map(Previous::fitted).transpose()?;
    let shelf = FileShelf::in_directory(output.scratch());
    let round = fitted.iter().fold(problem.clone(), Problem::previous).shelf(&shelf);
    let mut posterior = Posterior::default();
    let bounded = parameters.bounded(&settings);
    let mut outcome = analysis::run(&round, &bounded, &mut posterior, &summary::Bar::new()?)?;
    let record = &mut outcome.record;
    let updated = parameters.updated(&posterior, &members, record);
    members.annotate(record, &data.absent, &paths.responses)?;
    record.warnings.extend(warnings(&control).chain(parameters.warnings.iter().cloned()));
    let forecasts = forecasts.unwrap_or_else(|error| {
        record.warnings.push(format!("the forecasts are not written: {error}"));
        None
    });
    forecasts.iter().try_for_each(|forecasts| write_forecasts(forecasts, &members, &output))?;
    let written = paths.write_parameters(&updated, settings.step(), &output)?;
    let pest = PestStudy {
        control: std::path::absolute(&paths.control)?,
        coordinates: paths.coordinates.as_ref().map(std::path::absolute).transpose()?,
        parameters: written.clone(),
        members: members.by_name,
    };
    let study = Study {
        left_out: previous::left_out(previous, record),
        pest: Some(pest),
        ..Study::default()
    };
    previous::leave(&output, &settings, &outcome, &study)?;
    let review =
        review::write(&problem, &settings, Some((&outcome.record, &outcome.fitted)), &output)?;
    output.finish(Vec::new())?;
    summary::update(out, &outcome.record, settings.seed)?;
    review::print(out, &review)?;
    summary::forecasts(out, forecasts.as_slice())?;
    Ok(writeln!(out, "the members are in {}", args.output.join(written).display())?)
}

fn check_settings(settings: &Settings) -> Outcome {
    let has_scale = |own: &analysis::GroupSettings| {
        let mut rest = own.clone();
        (rest.role, rest.method, rest.keep_histogram) = Default::default();
        rest != Default::default()
    };
    match settings.groups.iter().find(|(_, own)| has_scale(own)) {
        Some((name, _)) => Err(format!(
            "settings: group {name} takes its transform and bounds from the control file"
        )
        .into()),
        None => Ok(()),
    }
}

fn warnings(control: &Control) -> impl Iterator<Item = String> {
    let unused = "the control file's prior information is not used; the members are the prior";
    (control.prior_information > 0).then(|| unused.to_owned()).into_iter()
}

/// As an ensemble of PEST's, with the members that ran.
fn write_forecasts(forecasts: &Forecasts, members: &Members, output: &Output) -> Outcome {
    let (names, values) =
        (forecasts.raw.keys.clone().unwrap_or_default(), forecasts.conditioned.t());
    let ran: Vec<_> =
        (0..values.nrows()).filter(|&at| values.row(at).iter().any(|x| !x.is_nan())).collect();
    let ensemble = Ensemble::new(members.names.clone(), names, values.to_owned()).select(&ran);
    output.write("forecasts.conditioned.csv", |file| Ok(ensemble.write(file)?))?;
    output.write("forecasts.percentiles.csv", |file| forecasts.write_percentiles(file))
}
