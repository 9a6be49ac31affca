//! The papers' experiments at full size, which give the figures in the manual.
//!
//! `cargo papers EXPERIMENT [ARGUMENT...]`

mod enif;
mod filter_scores;
mod model_based;
mod parametric;
mod parametric_deposition;
mod transport_filters;
mod which_method;

type Outcome = Result<(), Box<dyn std::error::Error>>;

const USAGE: &str = "name an experiment: enif, filter_scores, model_based, parametric, \
                     parametric_deposition, transport_filters or which_method";

fn main() -> Outcome {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let (name, rest) = arguments.split_first().ok_or(USAGE)?;
    match name.as_str() {
        "enif" => enif::run(rest),
        "filter_scores" => filter_scores::run(),
        "model_based" => model_based::run(rest)?,
        "parametric" => parametric::run(rest)?,
        "parametric_deposition" => parametric_deposition::run(rest)?,
        "transport_filters" => transport_filters::run(rest)?,
        "which_method" => which_method::run(),
        _ => return Err(USAGE.into()),
    }
    Ok(())
}
