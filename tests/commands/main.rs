//! What needs no running service: the commands, and the released Rust API.

#![cfg(feature = "service")]

mod conditioning;
mod demo;
mod released_api;
mod released_api_2;
mod released_flags;
mod update;

use std::path::Path;
use std::process::Command;

/// Runs the binary in a directory. Gives its output, or its complaint if it fails.
fn assimilo(directory: &Path, arguments: &str) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_assimilo"));
    let output =
        command.current_dir(directory).args(arguments.split_whitespace()).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}
