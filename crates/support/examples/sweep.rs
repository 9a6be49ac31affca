//! Matches small random problems by default and with `enkf`, and counts where the default holds up:
//! `cargo run --release --example sweep -p assimilo-support -- [FIRST_SEED [COUNT]]`.

use std::process::ExitCode;

use support::sweep::{Case, Misfits};

const WANTED_SHARE: f64 = 0.97;

fn main() -> Result<ExitCode, std::num::ParseIntError> {
    let number =
        |at: usize, default: u64| std::env::args().nth(at).map_or(Ok(default), |text| text.parse());
    let (first, count, mut held) = (number(1, 0)?, number(2, 200)?, 0);
    for seed in first..first + count {
        let case = Case::new(seed);
        let misfits @ Misfits { default, es_mda, iterated_enkf } = case.misfits();
        let verdict = if misfits.hold() { "holds" } else { "LOSES" };
        println!(
            "{verdict} {seed}: {default:.1}, ES-MDA {es_mda:.1}, iterated enkf {iterated_enkf:.1}; {case}"
        );
        held += u64::from(misfits.hold());
    }
    println!("the default holds on {held} of {count}");
    Ok(if held as f64 >= WANTED_SHARE * count as f64 {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
