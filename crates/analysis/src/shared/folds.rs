//! The groups in which members are held out, for every choice that is cross-validated.
//!
//! A step's members are in the order of their ids, and are dealt out in turn: member j is in fold
//! j mod the number of folds. So every fold has its share of an ensemble that is sorted by scenario.

use std::ops::Range;

/// The usual number of folds. Vector lanes split a sum in just this way, so that sums by fold cost
/// no more than plain ones.
pub(crate) const FOLDS: usize = 4;

/// With fewer members than this, one of the usual folds would be empty or alone.
pub(crate) const MIN_MEMBERS: usize = 2 * FOLDS;

#[derive(Clone, Copy)]
pub(crate) struct Folds {
    pub count: usize,
    pub members: usize,
}

impl Folds {
    /// The usual number of folds.
    pub fn of(members: usize) -> Self {
        Self { count: FOLDS, members }
    }

    pub fn held_out(self, fold: usize) -> Vec<usize> {
        (fold..self.members).step_by(self.count).collect()
    }

    pub fn training(self, fold: usize) -> Vec<usize> {
        (0..self.members).filter(|member| member % self.count != fold).collect()
    }

    /// The members, one fold after another, for kernels that want each fold contiguous.
    pub fn order(self) -> Vec<usize> {
        (0..self.count).flat_map(|fold| self.held_out(fold)).collect()
    }

    /// Where a fold lies in [`Self::order`].
    pub fn range(self, fold: usize) -> Range<usize> {
        let (each, left_over) = (self.members / self.count, self.members % self.count);
        let start = |fold: usize| fold * each + fold.min(left_over);
        start(fold)..start(fold + 1)
    }
}

/// The number of members in each of the usual folds.
pub(crate) fn sizes(members: usize) -> [f64; FOLDS] {
    std::array::from_fn(|fold| Folds::of(members).range(fold).len() as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_of_the_order_are_the_folds_whatever_is_left_over() {
        for (count, members) in (1..6).flat_map(|count| (2..24).map(move |n| (count, n))) {
            let folds = Folds { count, members };
            for fold in 0..count {
                assert_eq!(folds.order()[folds.range(fold)], folds.held_out(fold));
                let mut all = [folds.held_out(fold), folds.training(fold)].concat();
                all.sort_unstable();
                assert_eq!(all, Vec::from_iter(0..members));
            }
        }
    }
}
