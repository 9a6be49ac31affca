//! The methods, against independent answers.

#[path = "../support/mod.rs"]
mod support;
