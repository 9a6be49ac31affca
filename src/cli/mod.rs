//! The command line.

mod demo;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod options;
mod serve;
mod update;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Ensemble data assimilation as a service.
#[derive(Parser)]
#[command(name = "assimilo", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the service
    Serve(Box<options::Options>),
    /// Run a small history match through the service
    Demo(Box<demo::Args>),
    /// Do one analysis from files, with no server
    Update(Box<update::Args>),
    /// Print the service's OpenAPI document
    Openapi,
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Serve(options) => serve::run(&options),
        Command::Demo(args) => demo::run(*args),
        Command::Update(args) => update::run(*args),
        Command::Openapi => print_openapi(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn print_openapi() -> Outcome {
    use std::io::Write;
    Ok(std::io::stdout().write_all(crate::api::openapi().as_bytes())?)
}
