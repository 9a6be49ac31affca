//! `assimilo demo`: a history match through the REST routes, with four methods side by side.

mod case;
mod client;
mod darcy;
mod scores;

use std::io::Write;
use std::path::PathBuf;
use std::time::Instant;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ndarray::Array2;
use rayon::prelude::*;
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};

use super::Outcome;
use super::serve::Background;
use case::Case;
use client::Session;
use scores::Scores;

/// The most usual schedule: four steps of equal weight.
const WEIGHTS: [f64; 4] = [1.0; 4];

#[derive(clap::Args)]
pub(super) struct Args {
    /// Keep the session in this directory [default: a temporary one]
    #[arg(long, env = "ASSIMILO_DATA_DIR")]
    data_dir: Option<PathBuf>,
    /// Where to leave the report of the last EnIF step
    #[arg(long, env = "ASSIMILO_DEMO_REPORT", default_value = "assimilo-report.html")]
    report: PathBuf,
    /// Stay up afterwards, for browsing, until interrupted
    #[arg(long, env = "ASSIMILO_DEMO_KEEP")]
    keep: bool,
    /// Cells along each side of the reservoir
    #[arg(long, env = "ASSIMILO_DEMO_SIDE", default_value_t = 60)]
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

/// Each method's title, the start of its ensembles' names, and its options.
fn methods() -> [(&'static str, &'static str, Value); 4] {
    let localised = |how: Value| json!({"name": "enkf", "localization": how});
    // Knowing the prior's true ranges is a help that only this method gets.
    let half_width = (case::RANGES[0] + case::RANGES[1]) / 2.0;
    [
        ("EnIF-MDA", "enif", json!({"name": "enif"})),
        ("ES-MDA", "es", json!({"name": "enkf"})),
        ("ES-MDA, adaptive localisation", "adaptive", localised(json!({"kind": "adaptive"}))),
        (
            "ES-MDA, distance localisation",
            "distance",
            localised(json!({"kind": "distance", "half_width": half_width})),
        ),
    ]
}

struct Demo {
    case: Case,
    session: Session,
    seed: u64,
    bar: ProgressBar,
}

pub(super) fn run(args: Args) -> Outcome {
    let (start, scratch) = (Instant::now(), tempfile::tempdir()?);
    let service = Background::start(args.data_dir.as_deref().unwrap_or(scratch.path()))?;
    let case = Case::new(args.side.into(), args.members.into(), args.seed)?;
    // The directory may hold earlier demos, and real work.
    let name = format!("demo-{:08x}", rand::random::<u32>());
    let demo = Demo::new(case, &service.url(), &name, args.seed)?;

    let Args { side, members, .. } = args;
    let (wells, data) = (demo.case.reservoir.wells.len(), demo.case.values.len());
    demo.print(format_args!(
        "Transient Darcy flow on {side} x {side} cells: {members} members, {data} rates and \
         pressures from {wells} wells.\n\n{:30} step   misfit   error  spread  coverage  seconds",
        ""
    ))?;
    demo.session.upload("ensembles/prior/parameters/log_permeability", &demo.case.prior)?;
    let prior = demo.forecast("prior", &demo.case.prior)?;
    demo.print(format_args!("{:30} {:4} {prior}", "prior", 0))?;
    let mut last_steps = Vec::new();
    for (title, prefix, method) in methods() {
        last_steps.push(demo.history_match(title, prefix, &method)?);
    }
    demo.bar.finish_and_clear();
    demo.print(format_args!(
        "\nmisfit    mean squared residual over the error's variance; the truth has about 1\n\
         error     RMSE of the mean log-permeability against the truth\n\
         spread    the members' standard deviation; if honest, it equals the error\n\
         coverage  cells whose truth lies in the members' 80% interval\n\
         seconds   of the analysis alone; all {} simulations and {} analyses took {:.0} s",
        demo.bar.position(),
        methods().len() * WEIGHTS.len(),
        start.elapsed().as_secs_f64()
    ))?;

    let page = demo.session.get(&format!("analyses/{}/report", last_steps[0]), "text/html")?;
    let path = std::path::absolute(&args.report)?;
    std::fs::write(&path, page.bytes()?).map_err(|error| format!("{}: {error}", path.display()))?;
    demo.print(format_args!("\nreport: {}", path.display()))?;
    if args.keep {
        let link = format!("browse {}/sessions/{name} (Ctrl-C stops)", service.url());
        until_interrupted(|| demo.print(format_args!("{link}")))?;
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

impl Demo {
    fn new(case: Case, service: &str, name: &str, seed: u64) -> Outcome<Self> {
        let (side, spacing) = (case.reservoir.side, case.reservoir.spacing());
        let grid = json!({"shape": [side, side], "spacing": [spacing, spacing]});
        let groups = json!([{"name": "log_permeability", "grid": grid}]);
        let session = Session::create(service, name, groups)?;
        let Case { keys, values, std, locations, .. } = &case;
        let data = json!({"keys": keys, "values": values, "std": std, "locations": locations});
        session.post("observations/wells", &data)?;

        let runs = case.prior.ncols() * (1 + methods().len() * WEIGHTS.len());
        let style = ProgressStyle::with_template("{msg:12} {wide_bar} {pos}/{len} simulations")?;
        let bar =
            ProgressBar::new(runs as u64).with_style(style).with_finish(ProgressFinish::AndClear);
        Ok(Self { case, session, seed, bar })
    }

    /// Returns the id of the last analysis.
    fn history_match(&self, title: &str, prefix: &str, method: &Value) -> Outcome<String> {
        let (mut prior, mut id) = ("prior".to_owned(), String::new());
        for step in 1..=WEIGHTS.len() {
            let (posterior, start) = (format!("{prefix}-{step}"), Instant::now());
            id = self.session.analyse(&json!({
                "prior": prior, "observations": ["wells"], "posterior": posterior,
                "method": method, "mda": {"weights": WEIGHTS, "step": step}, "seed": self.seed,
            }))?;
            let seconds = start.elapsed().as_secs_f64();
            let members = self
                .session
                .download(&format!("ensembles/{posterior}/parameters/log_permeability"))?;
            let (scores, title) =
                (self.forecast(&posterior, &members)?, if step == 1 { title } else { "" });
            self.print(format_args!("{title:30} {step:4} {scores} {seconds:8.2}"))?;
            prior = posterior;
        }
        Ok(id)
    }

    /// Simulates every member, sends the responses, and scores the ensemble.
    fn forecast(&self, ensemble: &str, members: &Array2<f64>) -> Outcome<Scores> {
        self.bar.set_message(ensemble.to_owned());
        let simulate = |member: usize| {
            self.bar.inc(1);
            self.case.reservoir.simulate(&members.column(member).to_vec())
        };
        let runs: Vec<_> =
            (0..members.ncols()).into_par_iter().map(simulate).collect::<Result<_, _>>()?;
        let responses =
            Array2::from_shape_fn((runs[0].len(), runs.len()), |(row, run)| runs[run][row]);
        self.session.upload(&format!("ensembles/{ensemble}/responses/wells"), &responses)?;
        Ok(Scores::of(&self.case, members, &responses))
    }

    fn print(&self, line: std::fmt::Arguments) -> Outcome {
        Ok(self.bar.suspend(|| writeln!(std::io::stdout(), "{line}"))?)
    }
}
