//! A keyword's values with their repeat counts, and the quick way through a text of plain numbers.

use std::io::Write;

use crate::io::{buffered, write_doubles, write_failed};
use assimilo_model::Result;

/// Nothing is expanded before the total has been checked.
#[derive(Default)]
pub(super) struct Runs {
    values: Vec<f64>,
    /// The place and the count of each value that stands for several.
    repeats: Vec<(usize, usize)>,
}

impl Runs {
    pub fn push(&mut self, count: usize, value: f64) {
        if count > 1 {
            self.repeats.push((self.values.len(), count));
        }
        self.values.push(value);
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.values[..]) + size_of_val(&self.repeats[..])
    }

    pub fn cells(&self) -> usize {
        self.repeats.iter().fold(self.values.len(), |sum, (_, count)| sum.saturating_add(count - 1))
    }

    pub fn write(&self, out: &mut dyn Write) -> Result<()> {
        let (mut out, mut next) = (buffered(out), 0);
        let mut write = || {
            for &(at, count) in &self.repeats {
                write_doubles(&self.values[next..at], &mut out)?;
                (0..count).try_for_each(|_| out.write_all(&self.values[at].to_le_bytes()))?;
                next = at + 1;
            }
            write_doubles(&self.values[next..], &mut out).and_then(|()| out.flush())
        };
        write().map_err(write_failed)
    }
}

/// Hands over the `value` and `count*value` items that a text starts with, as long as they are
/// finite and white space follows them. Returns the bytes that it has passed.
pub(super) fn plain_runs(text: &[u8], mut take: impl FnMut(usize, f64)) -> usize {
    let mut rest = text.trim_ascii_start();
    while let Some((count, value, after)) = plain_run(rest) {
        take(count, value);
        rest = after.trim_ascii_start();
    }
    text.len() - rest.len()
}

fn plain_run(text: &[u8]) -> Option<(usize, f64, &[u8])> {
    let number = |text| fast_float2::parse_partial::<f64, &[u8]>(text).ok();
    let (mut value, length) = number(text)?;
    let (mut count, (first, mut rest)) = (1, text.split_at(length));
    if let [b'*', after @ ..] = rest {
        let is_count = first.iter().all(u8::is_ascii_digit) && (1.0..1e15).contains(&value);
        let (repeated, length) = number(after).filter(|_| is_count)?;
        (count, value, rest) = (value as usize, repeated, &after[length..]);
    }
    (value.is_finite() && rest.first().is_none_or(u8::is_ascii_whitespace))
        .then_some((count, value, rest))
}
