//! The step that the members take.

mod course;
mod damping;
mod learned;
mod members;
mod outcome;
pub(crate) mod round;
pub(crate) mod single;
mod stride;
mod trust;
pub(crate) mod turn;
mod width;

use super::sensitivity::learn::OperatorOptions;
use super::solve::Route;

/// What a method chooses, besides its prior.
pub(crate) struct Choices<'a> {
    /// The name under which the fitted model is kept.
    pub method: &'a str,
    pub operator: &'a OperatorOptions,
    pub route: Route,
}
