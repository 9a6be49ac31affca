//! Each parameter's scale and bounds: those that the user states, and those that its prior keeps to.

use std::collections::BTreeMap;

use super::transform::{Bounds, Transform};

/// What a parameter's first prior shows of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Habit {
    pub never_negative: bool,
    pub is_fraction: bool,
    /// Whether it is updated by its logarithm.
    pub is_logarithmic: bool,
}

impl Habit {
    /// The limits that these values keep to.
    pub fn of(values: &[f64]) -> Self {
        let never_negative = values.iter().all(|&x| x >= 0.0);
        let is_fraction = never_negative && values.iter().all(|&x| x <= 1.0);
        Self { never_negative, is_fraction, is_logarithmic: false }
    }

    pub fn bits(self) -> u32 {
        u32::from(self.never_negative)
            | u32::from(self.is_fraction) << 1
            | u32::from(self.is_logarithmic) << 2
    }

    pub fn from_bits(bits: u32) -> Self {
        Self {
            never_negative: bits & 1 != 0,
            is_fraction: bits & 2 != 0,
            is_logarithmic: bits & 4 != 0,
        }
    }

    /// The `stated` bounds, and its own on a side that has none.
    pub fn bounds(self, stated: Bounds) -> Bounds {
        let min = (self.never_negative && stated.max.is_none_or(|max| max > 0.0)).then_some(0.0);
        let max = (self.is_fraction && stated.min.is_none_or(|min| min < 1.0)).then_some(1.0);
        Bounds { min: stated.min.or(min), max: stated.max.or(max) }
    }
}

/// What holds for a group's parameters, besides the group's own transform and bounds.
#[derive(Clone, Default)]
pub(crate) struct Limits {
    /// By cell, in place of the group's.
    pub stated: BTreeMap<u32, (Option<Transform>, Bounds)>,
    /// One for the whole group, one for each cell, or none.
    pub habits: Vec<Habit>,
    /// Whether the update is on normal scores, which no bound applies to.
    pub has_scores: bool,
}

impl Limits {
    pub fn habit(&self, cell: u32) -> Habit {
        match self.habits[..] {
            [of_all] => of_all,
            _ => self.habits.get(cell as usize).copied().unwrap_or_default(),
        }
    }
}
