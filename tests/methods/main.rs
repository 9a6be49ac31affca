//! The EnKF, EnIF and the steps that all methods share, against independent answers.

mod case;
mod enif;
mod enkf;
#[path = "../../examples/enif_paper/experiments/mod.rs"]
mod experiments;
mod faults;
#[path = "../../examples/filter_scores/filters.rs"]
mod filters;
mod findings;
mod mda;
mod priors;
mod settings;
#[path = "../support/mod.rs"]
mod support;
