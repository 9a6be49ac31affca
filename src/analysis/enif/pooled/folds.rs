//! The groups in which members are held out. Member j is in fold j mod 4, which is also how
//! vector lanes split a sum, so sums by fold cost no more than plain ones.

pub(super) const FOLDS: usize = 4;

/// With fewer members than this, some fold would be empty or alone, and nothing is chosen.
pub(super) const MIN_MEMBERS: usize = 8;

/// The members of a fold.
pub(super) fn members_of(fold: usize, members: usize) -> Vec<usize> {
    (fold..members).step_by(FOLDS).collect()
}

/// The members in each fold.
pub(super) fn sizes(members: usize) -> [f64; FOLDS] {
    std::array::from_fn(|fold| members_of(fold, members).len() as f64)
}
