//! Numbers with either decimal mark. One table has one mark.

use crate::dialect::Decimal;
use crate::io::quoted;
use crate::text::parse_number;
use crate::xlsx::UNSCALED;
use assimilo_model::{Result, fail};

const MISSING: [&str; 7] = ["", "nan", "na", "n/a", "#n/a", "null", "none"];

/// What is known of how a table writes its numbers.
pub(super) struct Numbers {
    mark: Option<Decimal>,
    /// Whether the other mark is known to separate thousands.
    grouped: bool,
    /// The mark that goes with the table's delimiter.
    usual: Decimal,
    of_sheet: bool,
}

impl Numbers {
    pub fn new(given: Option<Decimal>, delimiter: u8) -> Self {
        let usual = if delimiter == b';' { Decimal::Comma } else { Decimal::Point };
        Self { mark: given, grouped: given.is_some(), usual, of_sheet: false }
    }

    /// A workbook's numbers have points, but 1,250 in a cell of text is still unclear.
    pub fn of_sheet() -> Self {
        Self { mark: Some(Decimal::Point), grouped: false, usual: Decimal::Point, of_sheet: true }
    }

    /// The number that a workbook holds in a cell which it shows in per cent.
    pub fn per_cent(&self, cell: &str) -> Option<f64> {
        let scaled = || Some(parse_number(cell.strip_suffix('%')?.trim_end())? / 100.0);
        self.of_sheet.then(|| scaled().or_else(|| parse_number(cell.strip_suffix(UNSCALED)?)))?
    }

    pub fn has_decimal_comma(&self) -> bool {
        self.mark == Some(Decimal::Comma)
    }

    /// Takes note of a cell that can be read with only one of the marks.
    pub fn learn(&mut self, cell: &str) {
        if self.mark == Some(Decimal::Point) && !cell.contains(',') {
            return;
        }
        let cell = cell.trim_end_matches(['%', ' ']);
        let mark = match (read(cell, Decimal::Point), read(cell, Decimal::Comma)) {
            (Some(_), None) => Decimal::Point,
            (None, Some(_)) => Decimal::Comma,
            _ => return,
        };
        if *self.mark.get_or_insert(mark) == mark {
            self.grouped |= cell.contains(marks(mark).1);
        }
    }

    /// Whether the cell is a number under either mark, or says that there is none.
    pub fn accepts(&self, cell: &str) -> bool {
        cell.parse().is_ok_and(f64::is_finite)
            || is_missing(cell)
            || self.per_cent(cell).is_some()
            || read(cell, Decimal::Point).or_else(|| read(cell, Decimal::Comma)).is_some()
    }

    /// The number in a cell that needs no thought, as nearly all of a large table's do.
    pub fn plain(&self, cell: &[u8]) -> Option<f64> {
        let has_no_mark = || cell.iter().all(|&byte| byte.is_ascii_digit() || byte == b'-');
        let value: f64 = fast_float2::parse(cell.trim_ascii_start()).ok()?;
        (value.is_finite() && (self.mark == Some(Decimal::Point) || has_no_mark())).then_some(value)
    }

    pub fn parse(&mut self, cell: &str) -> Result<f64> {
        if self.mark == Some(Decimal::Point)
            && let Some(value) = parse_number(cell)
        {
            return Ok(value);
        }
        if let Some(value) = self.per_cent(cell) {
            return Ok(value);
        }
        if is_missing(cell) {
            return Ok(f64::NAN);
        }
        if self.mark.is_none() || !self.grouped && cell.contains('.') {
            self.learn(cell);
        }
        let mark = self.mark.unwrap_or(self.usual);
        let other =
            || read(cell, if mark == Decimal::Point { Decimal::Comma } else { Decimal::Point });
        match read(cell, mark) {
            Some(value) if self.grouped || !cell.contains(marks(mark).1) => Ok(value),
            Some(value) => match other() {
                None => Ok(value),
                Some(other) => fail!(
                    Ambiguous,
                    "{} is either {other} or {value}; set the option decimal to point or comma",
                    quoted(cell)
                ),
            },
            None if other().is_some() => fail!(
                Ambiguous,
                "{} does not fit the table's decimal mark, which is \"{}\"; use one mark throughout",
                quoted(cell),
                marks(mark).0
            ),
            None => fail!(Malformed, "{} is not a number", quoted(cell)),
        }
    }
}

fn is_missing(cell: &str) -> bool {
    MISSING.iter().any(|missing| cell.eq_ignore_ascii_case(missing))
}

/// The decimal mark, and the one that may then separate thousands.
fn marks(mark: Decimal) -> (char, char) {
    match mark {
        Decimal::Point => ('.', ','),
        Decimal::Comma => (',', '.'),
    }
}

fn read(cell: &str, mark: Decimal) -> Option<f64> {
    let (point, thousands) = marks(mark);
    let cell = cell.replace('\u{2212}', "-");
    let digits = cell.trim_start_matches(['+', '-']);
    let (whole, rest) = digits.split_at(digits.find([point, 'e', 'E']).unwrap_or(digits.len()));
    let groups: Vec<_> =
        whole.split([thousands, ' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}']).collect();
    let in_threes = (1..=3).contains(&groups[0].len())
        && !groups[0].starts_with('0')
        && groups[1..].iter().all(|group| group.len() == 3)
        && groups.iter().all(|group| group.bytes().all(|c| c.is_ascii_digit()))
        && !rest.contains(['e', 'E']);
    if rest.contains(thousands) || groups.len() > 1 && !in_threes {
        return None;
    }
    let sign = &cell[..cell.len() - digits.len()];
    parse_number(&[sign, &groups.concat(), &rest.replace(point, ".")].concat())
}
