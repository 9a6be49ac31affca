//! The words of a line, and the values that they stand for.

use crate::text::parse_number;
use assimilo_model::{Error, Fault, Result};

/// A line's items and their offsets, up to a comment or a slash. The rest is a comment too.
pub(super) fn items(line: &str) -> impl Iterator<Item = (usize, &str)> {
    let (mut rest, separates) = (line, |c: char| c.is_whitespace() || c == ',' || c == '\x1a');
    std::iter::from_fn(move || {
        rest = rest.trim_start_matches(separates);
        let length = match rest.chars().next().filter(|_| !rest.starts_with("--"))? {
            '/' => 1,
            '\'' => rest[1..].find('\'').map_or(rest.len(), |end| end + 2),
            _ => {
                let end = rest.find(|c| separates(c) || c == '/').unwrap_or(rest.len());
                rest[..end].find("--").unwrap_or(end)
            }
        };
        let (offset, item) = (line.len() - rest.len(), &rest[..length]);
        rest = if item == "/" { "" } else { &rest[length..] };
        Some((offset, item))
    })
}

pub(super) fn is_keyword(item: &str) -> bool {
    item.starts_with(|c: char| c.is_ascii_alphabetic())
        && item.len() <= 64
        && item.chars().all(|c| c.is_ascii_alphanumeric() || "_-+".contains(c))
        && parse_number(item).is_none()
}

/// `value`, `count*value`, or `count*` for values left to the simulator's default.
pub(super) fn parse_run(item: &str) -> Option<(usize, f64)> {
    let Some((count, value)) = item.split_once('*') else { return Some((1, parse_number(item)?)) };
    let digits = !count.is_empty() && count.bytes().all(|c| c.is_ascii_digit());
    let count = digits.then(|| count.parse().unwrap_or(usize::MAX)).filter(|&count| count > 0)?;
    Some((count, if value.is_empty() { f64::NAN } else { parse_number(value)? }))
}

/// The first `N` values of a record, with NaN for defaults.
pub(super) fn leading<const N: usize>(items: &[String]) -> [f64; N] {
    let runs = items.iter().map_while(|item| parse_run(item));
    let mut values = runs.flat_map(|(count, value)| std::iter::repeat_n(value, count));
    [(); N].map(|()| values.next().unwrap_or(f64::NAN))
}

/// A simulator reads `2,5` as two values, but a spreadsheet may have meant 2.5.
#[derive(Default)]
pub(super) struct Commas {
    /// The place of the first that could be a decimal mark.
    doubtful: Option<String>,
    /// Whether some item shows that none is.
    cleared: bool,
}

impl Commas {
    pub fn note(&mut self, line: &str, offset: usize, item: &str, place: impl Fn() -> String) {
        let after = line[offset + item.len()..].strip_prefix(',');
        self.cleared |= item.contains('.') || after.is_some() && line[..offset].ends_with(',');
        if after.is_some_and(|after| after.starts_with(|c: char| c.is_ascii_digit())) {
            self.doubtful.get_or_insert_with(place);
        }
    }

    /// Notes numbers that have no comma after them.
    pub fn note_plain(&mut self, text: &[u8]) {
        self.cleared = self.cleared || text.contains(&b'.');
    }

    pub fn check(self) -> Result<()> {
        let detail = "this comma may be a decimal mark; write a point, or a space between values";
        let place = self.doubtful.filter(|_| !self.cleared);
        place.map_or(Ok(()), |place| Err(Error::new(Fault::Malformed, detail).within(place)))
    }
}
