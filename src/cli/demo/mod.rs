//! `assimilo demo`: a waterflood's history match and forecast, through the REST routes.

mod client;
mod matching;

use std::io::Write;
use std::path::PathBuf;
use std::time::Instant;

use assimilo_waterflood::{Geology, Scores, Study, Twin, percentiles};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ndarray::Array2;
use tokio::signal::unix::{SignalKind, signal};

use super::Outcome;
use super::serve::Background;
use matching::{Method, ROUNDS, Round, Workflow};

const LAYERS: usize = 4;

const LEGEND: &str = "\
misfit    the median member's mean squared residual, in errors; the truth has about 1
forecast  the error (CRPS) of each producer's oil and water in the next 3 years, over the prior's
given     the same, once the forecast is conditioned on what is left of the misfit
covers    those forecasts whose truth lies between P10 and P90, before conditioning
field     the error (CRPS) of the log-permeability, over the prior's
spread    its spread over its error; 1 is honest
seconds   of the analysis alone";

#[derive(clap::Args)]
pub(super) struct Args {
    /// Keep the session in this directory [default: a temporary one]
    #[arg(long, env = "ASSIMILO_DATA_DIR")]
    data_dir: Option<PathBuf>,
    /// Where to leave the report of the last EnIF round
    #[arg(long, env = "ASSIMILO_DEMO_REPORT", default_value = "assimilo-report.html")]
    report: PathBuf,
    /// Stay up afterwards, for browsing, until interrupted
    #[arg(long, env = "ASSIMILO_DEMO_KEEP")]
    keep: bool,
    /// Cells along each side of the reservoir, which has four layers
    #[arg(long, env = "ASSIMILO_DEMO_SIDE", default_value_t = 24)]
    #[arg(value_parser = clap::value_parser!(u16).range(10..=500))]
    side: u16,
    /// Members in the ensemble
    #[arg(long, env = "ASSIMILO_DEMO_MEMBERS", default_value_t = 100)]
    #[arg(value_parser = clap::value_parser!(u16).range(10..=1000))]
    members: u16,
    /// Decides the truth, the prior, the wells' places and the noise
    #[arg(long, env = "ASSIMILO_SEED", default_value_t = 1)]
    seed: u64,
}

pub(super) fn run(args: Args) -> Outcome {
    let (start, scratch) = (Instant::now(), tempfile::tempdir()?);
    let service = Background::start(args.data_dir.as_deref().unwrap_or(scratch.path()))?;
    let (side, members) = (usize::from(args.side), usize::from(args.members));
    let study = Study::twelve_wells(Geology::Gaussian, [side, side, LAYERS]);
    let twin = Twin::new(study, members, args.seed)?;
    // The directory may hold earlier demos, and real work.
    let name = format!("demo-{:08x}", rand::random::<u32>());
    let workflow = Workflow::start(&twin, &service.url(), &name, args.seed)?;

    let methods = Method::all(&twin);
    let printer = Printer::new(&twin, members * methods.len() * ROUNDS)?;
    printer.heading()?;
    let mut results = Vec::new();
    for method in &methods {
        for number in 1..=ROUNDS {
            let round = workflow.round(method, number, &printer.bar)?;
            printer.round(if number == 1 { method.title } else { "" }, number, &round)?;
            results.extend((number == ROUNDS).then_some((method.title, round)));
        }
    }
    printer.bar.finish_and_clear();
    printer.line(format_args!("\n{LEGEND}"))?;
    printer.infill(&results)?;

    let page =
        workflow.session.get(&format!("analyses/{}/report", results[0].1.analysis), "text/html")?;
    let path = std::path::absolute(&args.report)?;
    std::fs::write(&path, page.bytes()?).map_err(|error| format!("{}: {error}", path.display()))?;
    printer.line(format_args!(
        "\n{} simulations and {} analyses took {:.0} s.\nreport: {}",
        members as u64 + printer.bar.position(),
        methods.len() * ROUNDS,
        start.elapsed().as_secs_f64(),
        path.display()
    ))?;
    if args.keep {
        let link = format!("browse {}/sessions/{name} (Ctrl-C stops)", service.url());
        until_interrupted(|| printer.line(format_args!("{link}")))?;
    }
    Ok(())
}

/// Calls `ready` once SIGINT and SIGTERM are caught, so that either ends the demo in good order.
fn until_interrupted(ready: impl FnOnce() -> Outcome) -> Outcome {
    tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        ready()?;
        tokio::select! { _ = interrupt.recv() => Ok(()), _ = terminate.recv() => Ok(()) }
    })
}

/// Writes the results above the progress bar.
struct Printer<'a> {
    twin: &'a Twin,
    bar: ProgressBar,
}

impl<'a> Printer<'a> {
    fn new(twin: &'a Twin, runs: usize) -> Outcome<Self> {
        let style = ProgressStyle::with_template("{msg:12} {wide_bar} {pos}/{len} simulations")?;
        let bar = ProgressBar::new(runs as u64).with_style(style);
        Ok(Self { twin, bar: bar.with_finish(ProgressFinish::AndClear) })
    }

    fn line(&self, line: std::fmt::Arguments) -> Outcome {
        Ok(self.bar.suspend(|| writeln!(std::io::stdout(), "{line}"))?)
    }

    fn heading(&self) -> Outcome {
        let Twin { study, wells, data, prior, prior_runs, .. } = self.twin;
        let [nx, ny, nz] = study.grid.shape;
        self.line(format_args!(
            "A waterflood on {nx} x {ny} x {nz} cells: {} members, and {} rates and pressures from {} \
             wells over 5 years.\nThen an infill well opens.\n\n\
             {:30}round   misfit  forecast   given  covers   field  spread  seconds",
            prior[0].ncols(),
            data.values.len(),
            wells.iter().filter(|well| well.opens == 0).count(),
            ""
        ))?;
        let scores = columns(self.twin.score(&prior[0], prior_runs), "");
        self.line(format_args!("{:30}{:5} {scores}", "prior", 0))
    }

    fn round(&self, title: &str, number: usize, round: &Round) -> Outcome {
        let given = format!("{:.2}", self.twin.score_forecasts(&round.conditioned).crps);
        let scores = columns(self.twin.score(&round.members[0], &round.runs), &given);
        self.line(format_args!("{title:30}{number:5} {scores} {:8.2}", round.seconds))
    }

    /// The forecast that a decision to drill would rest on.
    fn infill(&self, results: &[(&str, Round)]) -> Outcome {
        let row = self.twin.forecast_keys().iter().position(|key| key == "WOPT:INFILL");
        let row = row.ok_or("the study has no infill well")?;
        let line = |title: &str, forecasts: &Array2<f64>| {
            let [p10, p50, p90] = percentiles(forecasts.row(row)).map(|volume| volume / 1e3);
            self.line(format_args!("{title:44}{p10:7.1}{p50:7.1}{p90:7.1}"))
        };
        self.line(format_args!(
            "\n{:44}    P10    P50    P90",
            "The infill well's oil, in 1,000 m3"
        ))?;
        line("prior", &self.twin.prior_runs.forecasts)?;
        for (title, round) in results {
            line(title, &round.runs.forecasts)?;
            line("  conditioned", &round.conditioned)?;
        }
        self.line(format_args!("{:44}{:14.1}", "the truth", self.twin.true_forecasts[row] / 1e3))
    }
}

fn columns(Scores { misfit, forecast, field, spread }: Scores, given: &str) -> String {
    let (crps, covers) = (forecast.crps, 100.0 * forecast.coverage);
    format!("{misfit:8.2} {crps:9.2} {given:>7} {covers:6.0}% {field:7.2} {spread:7.2}")
}
