//! Every command still takes each flag that a release's did, and reads the same variable for it.

use std::collections::BTreeSet;
use std::path::Path;

use crate::assimilo;

/// A line for each: the command, the flag, `VALUE` if it takes one, and its variable.
const RELEASED: &str = include_str!("../data/released-flags.txt");

fn flags_of(command: &str) -> BTreeSet<String> {
    let help = assimilo(Path::new("."), &format!("{command} --help")).unwrap();
    let describe = |entry: &str| {
        let mut words = entry.split_whitespace();
        let (flag, next) = (words.next()?, words.next()?);
        let value = if next.starts_with('<') { "VALUE" } else { "-" };
        let variable = entry.split_once("[env: ")?.1.split(['=', ']']).next()?;
        Some(format!("{command} --{flag} {value} {variable}"))
    };
    help.split("\n      --").skip(1).filter_map(describe).collect()
}

#[test]
fn no_released_flag_is_gone() {
    let commands = BTreeSet::from_iter(RELEASED.lines().filter_map(|line| line.split(' ').next()));
    let today: BTreeSet<_> = commands.into_iter().flat_map(flags_of).collect();
    let gone: Vec<_> = RELEASED.lines().filter(|line| !today.contains(*line)).collect();
    assert!(gone.is_empty(), "{gone:#?} are not among:\n{}", Vec::from_iter(today).join("\n"));
}
