//! Choosing things by name, and pairing them by name.

use std::collections::{HashMap, HashSet};

use super::io::quoted;
use super::text::check_decoded;
use assimilo_model::{Result, fail};

/// The option `keys`: patterns in which `*` stands for anything, and `!` in front excludes.
pub(super) struct Selection {
    taken: Vec<String>,
    excluded: Vec<String>,
}

impl Selection {
    pub fn of(option: Option<&str>) -> Self {
        let mut patterns: Vec<String> = Vec::new();
        for part in option.into_iter().flat_map(|text| text.split(',')).map(str::trim) {
            // The commas of `BPR:1,2,3` are part of its name.
            match patterns.last_mut().filter(|_| part.starts_with(|c: char| c.is_ascii_digit())) {
                Some(last) => *last += &format!(",{}", part.to_lowercase()),
                None => patterns.push(part.to_lowercase()),
            }
        }
        let excluded =
            patterns.iter().filter_map(|p| p.strip_prefix('!')).map(String::from).collect();
        patterns.retain(|pattern| !pattern.starts_with('!'));
        Self { taken: patterns, excluded }
    }

    pub fn takes(&self, name: &str) -> bool {
        self.takes_one_called(&[name])
    }

    /// For a thing with several names.
    pub fn takes_one_called(&self, names: &[&str]) -> bool {
        (self.taken.is_empty() || any_fits(&self.taken, names)) && !self.excludes(names)
    }

    pub fn excludes(&self, names: &[&str]) -> bool {
        any_fits(&self.excluded, names)
    }
}

fn any_fits(patterns: &[String], names: &[&str]) -> bool {
    patterns.iter().any(|pattern| names.iter().any(|name| fits(pattern, &name.to_lowercase())))
}

fn fits(pattern: &str, name: &str) -> bool {
    let Some((first, later)) = pattern.split_once('*') else { return pattern == name };
    let (middle, last) = later.rsplit_once('*').unwrap_or(("", later));
    let between = name.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    let Some(between) = between else { return false };
    middle.split('*').try_fold(between, |rest, part| Some(rest.split_once(part)?.1)).is_some()
}

pub(super) fn check_names(names: &[String]) -> Result<()> {
    let mut seen = HashSet::new();
    for name in names {
        check_decoded(name)?;
        if !seen.insert(name) {
            fail!(Ambiguous, "the name {} is given twice; keep one", quoted(name));
        }
    }
    Ok(())
}

/// For each wanted name, its place among those given. The two must be the same names.
pub fn order_of(given: &[String], wanted: &[String]) -> Result<Vec<usize>> {
    let places: HashMap<_, _> = given.iter().zip(0..).collect();
    let known: HashSet<_> = wanted.iter().collect();
    let missing = wanted.iter().find(|name| !places.contains_key(name)).map(|name| quoted(name));
    match (missing, given.iter().find(|name| !known.contains(name)).map(|name| quoted(name))) {
        (None, None) => Ok(wanted.iter().map(|name| places[name]).collect()),
        (Some(missing), None) => fail!(MissingInput, "the parameter {missing} is missing"),
        (None, Some(extra)) => fail!(UnknownName, "the group has no parameter {extra}"),
        (Some(missing), Some(extra)) => {
            fail!(UnknownName, "the group has no parameter {extra}, and its {missing} is missing")
        }
    }
}
