//! The history-matching benchmark: `cargo run --release --example history -- --help`.

mod matching;
#[cfg(test)]
mod pinned;
mod table;

use std::io::Write;

use assimilo_waterflood::{Geology, Study};
use clap::{Parser, ValueEnum, value_parser};
use matching::{Case, Method};
use table::Row;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// History-matches simulated waterfloods, and prints each method's mean scores over the truths.
///
/// misfit is the median member's mean squared residual, in errors. forecast is the CRPS of each
/// producer's later oil and water over the prior's, and covers the share of them whose truth lies
/// between P10 and P90; conditioned and then_covers are the same once the forecasts are conditioned
/// on the remaining misfit. field is the log-permeability's CRPS over the prior's, and spread is its
/// spread over its error.
#[derive(Parser)]
#[command(name = "history")]
struct Args {
    #[arg(default_values = ["gaussian", "tied", "facies", "regions", "forty-wells"])]
    studies: Vec<Reservoir>,
    /// Methods to compare [default: all]
    #[arg(long, value_delimiter = ',')]
    methods: Vec<Method>,
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u16).range(2..))]
    members: u16,
    /// How many truths to average over
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u16).range(1..))]
    truths: u16,
    /// The seed of the first truth
    #[arg(long, default_value_t = 0)]
    first_truth: u32,
    /// Updates in each history match
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u8).range(1..))]
    rounds: u8,
    /// Also print each truth's scores, to standard error
    #[arg(long)]
    each: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Reservoir {
    /// A Gaussian field on 20 x 20 x 4 cells, with 12 wells and 180 data
    Gaussian,
    /// Tied porosity and permeability, and 16 scalars
    Tied,
    /// Sand bodies in shale
    Facies,
    /// No field, but 36 regions' permeabilities and 16 other scalars
    Regions,
    /// A Gaussian field on 25 x 40 x 3 cells, with 40 wells and 600 data
    FortyWells,
    /// The Gaussian field on 12 x 12 x 2 cells
    Small,
}

impl Reservoir {
    fn study(self) -> Study {
        match self {
            Self::Gaussian => Study::twelve_wells(Geology::Gaussian, [20, 20, 4]),
            Self::Tied => Study::twelve_wells(Geology::Tied, [20, 20, 4]),
            Self::Facies => Study::twelve_wells(Geology::Facies, [20, 20, 4]),
            Self::Regions => Study::twelve_wells(Geology::Regions, [20, 20, 4]),
            Self::FortyWells => Study::forty_wells(Geology::Gaussian, [25, 40, 3]),
            Self::Small => Study::twelve_wells(Geology::Gaussian, [12, 12, 2]),
        }
    }
}

fn name(choice: &impl ValueEnum) -> String {
    choice.to_possible_value().map_or(String::new(), |value| value.get_name().to_owned())
}

fn benchmark(args: &Args, out: &mut dyn Write) -> Outcome {
    let methods = if args.methods.is_empty() { Method::value_variants() } else { &args.methods };
    writeln!(out, "{}", table::heading())?;
    for reservoir in &args.studies {
        let (study, mut rows) = (name(reservoir), vec![Vec::new(); methods.len()]);
        for seed in (u64::from(args.first_truth)..).take(args.truths.into()) {
            let case = Case::new(reservoir.study(), args.members.into(), seed)?;
            for (method, rows) in methods.iter().zip(&mut rows) {
                let row = (case.history_match(*method, args.rounds.into()))
                    .map_err(|error| format!("{} on {study} {seed}: {error}", name(method)))?;
                if args.each {
                    eprintln!("{}  truth {seed}", row.line(&study, &name(method)));
                }
                rows.push(row);
            }
        }
        for (method, rows) in methods.iter().zip(&rows) {
            writeln!(out, "{}", Row::mean(rows).line(&study, &name(method)))?;
        }
    }
    Ok(())
}

fn main() -> Outcome {
    benchmark(&Args::parse(), &mut std::io::stdout())
}
