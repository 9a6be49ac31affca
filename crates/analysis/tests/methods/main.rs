//! The methods, and the steps that they share, against independent answers.

mod case;
mod enif;
mod enkf;
mod faults;
mod findings;
mod folds;
mod graphs;
mod iteration;
mod large;
mod maps;
mod mda;
mod memory;
mod model_based;
mod parametric;
mod priors;
mod settings;
mod silent;
mod study;
mod ties;
mod transport_map;
