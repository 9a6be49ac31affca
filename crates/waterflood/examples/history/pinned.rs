//! A small, seeded benchmark, whose scores must stay those of `pinned.txt`.

use clap::Parser;

use crate::table::COLUMNS;
use crate::{Args, benchmark};

const ARGUMENTS: &str = "history small --members 50 --truths 2";
const PINNED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/history/pinned.txt");

/// How far a score may be from its pin, either way. Rounding differs between processors, and a
/// choice that it tips is carried through the later rounds.
fn tolerance(column: &str, pinned: f64) -> f64 {
    match column {
        "misfit" => 0.1 * pinned,
        // Two of the 28 forecasts.
        "covers" | "then_covers" => 0.075,
        _ => 0.02,
    }
}

#[test]
fn the_scores_are_the_pinned_ones() {
    let mut table = Vec::new();
    benchmark(&Args::parse_from(ARGUMENTS.split(' ')), &mut table).unwrap();
    let table = String::from_utf8(table).unwrap();
    if std::env::var_os("ASSIMILO_PIN").is_some() {
        std::fs::write(PINNED, &table).unwrap();
    }
    let pinned = std::fs::read_to_string(PINNED).unwrap_or_default();
    let both =
        format!("\n{table}\nagainst\n{pinned}\nIf that is meant, run again with ASSIMILO_PIN=1.");
    assert_eq!(table.lines().count(), pinned.lines().count(), "{both}");
    for (found, pinned) in table.lines().zip(pinned.lines()).skip(1) {
        let [found, pinned] = [found, pinned].map(|line| Vec::from_iter(line.split_whitespace()));
        assert_eq!((&found[..2], found.len()), (&pinned[..2], pinned.len()), "{both}");
        for (at, column) in COLUMNS.into_iter().enumerate() {
            let [score, pin] = [&found, &pinned].map(|words| words[2 + at].parse::<f64>().unwrap());
            assert!((score - pin).abs() <= tolerance(column, pin), "{}: {column}{both}", found[1]);
        }
    }
}
