//! The row or column in which a spreadsheet adds up the others, and which is no parameter.

use super::header::plain;
use crate::choice::among;
use crate::io::quoted;
use assimilo_model::{Result, fail};

const SUMS: &str = "gesamt grandtotal subtotal sum summe sums total totals totalt";
const MEANS: &str = "average avg mean";

/// A sheet may round what it shows, to about this share of the sum.
const ROUNDING: f64 = 5e-3;

/// One member's values so far.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    count: usize,
    sum: f64,
    size: f64,
}

#[derive(Clone, Copy)]
pub(super) enum Total {
    Sum,
    Mean,
}

impl Tally {
    pub fn with(self, value: f64) -> Self {
        Self { count: self.count + 1, sum: self.sum + value, size: self.size + value.abs() }
    }
}

impl Total {
    pub fn named(label: &str) -> Option<Self> {
        // Most labels are spared the closer look.
        let label = label
            .starts_with(['a', 'A', 'g', 'G', 'm', 'M', 's', 'S', 't', 'T'])
            .then(|| plain(label))?;
        among(SUMS, &label).then_some(Self::Sum).or(among(MEANS, &label).then_some(Self::Mean))
    }

    pub fn is_of(self, Tally { count, sum, size }: Tally, value: f64) -> bool {
        let factor = if matches!(self, Self::Mean) { count as f64 } else { 1.0 };
        count > 1 && (factor * value - sum).abs() <= ROUNDING * size
    }

    pub fn refuse(self, label: &str, place: &str) -> Result<()> {
        fail!(
            Ambiguous,
            "{place}: {} is the {} of the values before it, and so no parameter; remove it, or set \
             the option keys to !{label}",
            quoted(label),
            if matches!(self, Self::Mean) { "mean" } else { "sum" }
        )
    }
}
