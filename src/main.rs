//! The `assimilo` command.

fn main() -> std::process::ExitCode {
    assimilo::cli::main()
}
