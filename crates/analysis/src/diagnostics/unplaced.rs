//! Notices wells whose locations the method would have used.

use std::collections::BTreeSet;

use super::warnings::{self, Warning, listed};
use crate::keys;
use crate::problem::Problem;
use crate::record::Record;

/// The methods that look for a datum's causes around its location.
const USERS: [&str; 2] = ["enif", "parametric"];

/// The wells that keys such as `WOPR:PROD1` name, and that have no coordinate.
pub(super) fn wells(problem: &Problem, record: &Record) -> Vec<String> {
    let would_use = problem.groups.iter().zip(&record.groups).any(|((group, _), own)| {
        (group.grid().is_some() || group.coordinates().is_some())
            && own.method.as_deref().is_some_and(|method| USERS.contains(&method))
    });
    let sets = problem.sets.iter().map(|observed| observed.set);
    let mut wells = BTreeSet::new();
    for set in sets.filter(|set| would_use && set.operators().is_empty()) {
        let is_placed =
            |row| set.locations().is_some_and(|all| all.row(row).iter().any(|x| !x.is_nan()));
        for (row, key) in set.keys().into_iter().flatten().enumerate() {
            let well = keys::split(key).0.split_once(':').filter(|parts| parts.0.starts_with('W'));
            wells.extend(well.filter(|_| !is_placed(row)).map(|parts| parts.1));
        }
    }
    wells.into_iter().map(String::from).collect()
}

pub(super) fn warning(wells: &[String]) -> Option<Warning> {
    let who = match wells {
        [] => return None,
        [only] => format!("Well {only} has"),
        _ => format!("Wells {} have", listed(wells)),
    };
    Some(warnings::warning(
        "no_locations",
        format!("{who} no location, so the update must guess which cells the data speak of."),
        "Give the observations their locations, or send a table of wells, and start again from the \
         first prior.",
    ))
}
