//! The methods, and the steps that they share, against independent answers.

mod adapting;
mod case;
mod enif;
mod enkf;
mod faults;
mod findings;
mod folds;
mod graphs;
mod iteration;
mod large;
mod limits;
mod maps;
mod matching;
mod mda;
mod memory;
mod model_based;
mod parametric;
mod priors;
mod rounds;
mod settings;
mod silent;
mod study;
mod ties;
mod transport_map;
