//! The update under a fitted prior and a learned sensitivity, which is the default method's.
//!
//! Its stages, each of which imports only those above it:
//!
//! | stage | job |
//! | --- | --- |
//! | [`scale`] | the scales of the responses, and their errors |
//! | [`prior`] | Sigma, fitted once |
//! | [`sensitivity`] | what the runs so far say of each member's J, and how sure that is |
//! | [`solve`] | the routes to the step's solution |
//! | [`state`] | what the next step needs |
//! | [`step`] | a single update, an MDA step or a round |

mod memory;
mod prior;
mod scale;
mod sensitivity;
mod solve;
mod state;
mod step;

pub(crate) use self::memory::{Outline, iteration_memory, memory, memory_of_layout};
pub(crate) use self::sensitivity::Sensitivity;
pub use self::sensitivity::learn::{Learner, OperatorOptions};
pub use self::solve::Route;
pub use self::state::model::LinearModel;
pub(crate) use self::step::round::iterate;
pub(crate) use self::step::single::{continues_first_release, update};
pub(crate) use self::step::{Choices, turn::Turn};
