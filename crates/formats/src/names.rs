//! Choosing things by name, and pairing them by name.

use std::collections::{HashMap, HashSet};

use super::io::quoted;
use super::text::check_decoded;
use assimilo_model::{Result, fail};

/// The option `keys`: patterns with a shell's `*`, `?` and `[1-3]`, where `!` in front excludes.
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

/// Brackets may also be part of a name, as in `RFT[3]`.
fn fits(pattern: &str, name: &str) -> bool {
    matches(pattern, name, false) || pattern.contains('[') && matches(pattern, name, true)
}

fn matches(mut pattern: &str, mut name: &str, with_classes: bool) -> bool {
    // Where to go on if the last star must stand for more.
    let mut star = None;
    loop {
        if let Some(rest) = pattern.strip_prefix('*') {
            (pattern, star) = (rest, Some((rest, name)));
            continue;
        }
        let Some(next) = name.chars().next() else { return pattern.is_empty() };
        if let Some(rest) = after_one(pattern, next, with_classes) {
            (pattern, name) = (rest, &name[next.len_utf8()..]);
            continue;
        }
        let Some((rest, from)) = star else { return false };
        (pattern, name) = (rest, &from[from.chars().next().map_or(0, char::len_utf8)..]);
        star = Some((pattern, name));
    }
}

/// The rest of a pattern, if its start stands for this character.
fn after_one(pattern: &str, next: char, with_classes: bool) -> Option<&str> {
    let class = pattern.strip_prefix('[').filter(|_| with_classes);
    let Some((class, rest)) = class.and_then(|class| class.split_once(']')) else {
        return pattern.strip_prefix(['?', next]);
    };
    let listed: Vec<_> = class.strip_prefix('!').unwrap_or(class).chars().collect();
    let in_range = |three: &[char]| three[1] == '-' && (three[0]..=three[2]).contains(&next);
    let holds = next != '-' && listed.contains(&next) || listed.windows(3).any(in_range);
    (holds != class.starts_with('!')).then_some(rest)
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
