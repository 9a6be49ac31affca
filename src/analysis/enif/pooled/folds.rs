//! The groups in which members are held out. A member's fold follows from the vector lane that it
//! is summed in, so that sums by fold cost no more than plain ones.

use crate::numeric::single::{self, LANES};

pub(super) const FOLDS: usize = 4;

/// With fewer members than this, some fold would be empty or alone, and nothing is chosen.
pub(super) const MIN_MEMBERS: usize = 8;

/// The members of a fold.
pub(super) fn members_of(fold: usize, members: usize) -> Vec<usize> {
    (0..members).filter(|&j| single::lane_of(j, members) % FOLDS == fold).collect()
}

/// The members in each fold.
pub(super) fn sizes(members: usize) -> [f64; FOLDS] {
    std::array::from_fn(|fold| members_of(fold, members).len() as f64)
}

#[inline(always)]
pub(super) fn by_fold(lanes: [f32; LANES]) -> [f32; FOLDS] {
    std::array::from_fn(|fold| lanes[fold] + lanes[fold + FOLDS])
}
