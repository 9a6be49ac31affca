//! An SMSPEC file: which vector stands at each place of a summary's steps.

use chrono::{NaiveDate, NaiveDateTime, TimeDelta};

use super::records::{Heading, Records};
use crate::choice::among;
use assimilo_model::{Result, fail};

/// What stands for the well of a vector that has none.
const NO_NAME: &str = ":+:+:+:+";

/// These belong to no well, region or segment, whatever their first letter says.
const PLAIN: &str = "ELAPSED MAXDPR MAXDSG MAXDSO MAXDSW NAIMFRAC NBAKFL NEWTON NLINEARS NLINSMAX \
                     NLINSMIN NNUMFL NNUMST STEPTYPE WNEWTON";

/// Whether a vector is of some of a well's connections that are lumped together, as WOPRL is.
pub(crate) fn is_completion(keyword: &str) -> bool {
    matches!(keyword.as_bytes(), [b'W', b'O' | b'G' | b'W' | b'L' | b'V', _, b'R' | b'T', b'L'])
}

#[derive(Default)]
pub(super) struct Specification {
    /// The case that this one is a restart of.
    pub base: String,
    pub keywords: Vec<String>,
    wells: Vec<String>,
    local_grids: Vec<String>,
    units: Vec<String>,
    numbers: Vec<f64>,
    local_cells: [Vec<f64>; 3],
    dimensions: Vec<f64>,
    start: Vec<f64>,
}

/// Where the steps have their time.
pub(super) struct Clock {
    pub place: usize,
    pub days_per_unit: f64,
    pub start: NaiveDateTime,
}

impl Specification {
    /// Takes in an array, or skips it.
    pub fn read(&mut self, records: &mut Records, heading: &Heading) -> Result<()> {
        let mut texts = || -> Result<Vec<String>> {
            Ok(records.texts(heading)?.iter().map(|text| text.trim().to_owned()).collect())
        };
        match heading.keyword.as_str() {
            "KEYWORDS" => self.keywords = texts()?,
            "WGNAMES" | "NAMES" => self.wells = texts()?,
            "LGRS" => self.local_grids = texts()?,
            "UNITS" => self.units = texts()?,
            "RESTART" => self.base = records.texts(heading)?.concat().trim().to_owned(),
            "NUMS" => self.numbers = records.numbers(heading)?,
            "NUMLX" => self.local_cells[0] = records.numbers(heading)?,
            "NUMLY" => self.local_cells[1] = records.numbers(heading)?,
            "NUMLZ" => self.local_cells[2] = records.numbers(heading)?,
            "DIMENS" => self.dimensions = records.numbers(heading)?,
            "STARTDAT" => self.start = records.numbers(heading)?,
            _ => records.skip(heading)?,
        }
        Ok(())
    }

    /// The report step of the base from which this case starts.
    pub fn restart(&self) -> Option<usize> {
        let report = self.dimensions.get(5).filter(|&&n| !self.base.is_empty() && n < 1e9);
        report.map(|&report| report as usize).filter(|&report| report > 0)
    }

    pub fn clock(&self) -> Result<Clock> {
        if self.keywords.is_empty() {
            fail!(
                MissingInput,
                "the steps come with no list of vectors; send the SMSPEC file first, and the UNSMRY file after it in the same body"
            );
        }
        let Some(place) = self.keywords.iter().position(|keyword| keyword == "TIME") else {
            fail!(Malformed, "the summary has no vector TIME");
        };
        let days_per_unit = match self.units.get(place).map_or("", String::as_str) {
            "DAYS" | "DAY" | "" => 1.0,
            "HOURS" | "HOUR" | "HR" => 1.0 / 24.0,
            other => fail!(Malformed, "the summary's TIME is in {other:?}, not in days or hours"),
        };
        let at = |place: usize| self.start.get(place).map_or(0, |&number| number as i32);
        let day = NaiveDate::from_ymd_opt(at(2), at(1) as u32, at(0) as u32);
        let minute = day.and_then(|day| day.and_hms_opt(at(3) as u32, at(4) as u32, 0));
        match minute.and_then(|m| m.checked_add_signed(TimeDelta::microseconds(at(5).into()))) {
            Some(start) => Ok(Clock { place, days_per_unit, start }),
            None => fail!(Malformed, "the summary's STARTDAT is missing, or is no date"),
        }
    }

    /// A vector's usual name, such as `BPR:1,2,3`, then any other, such as `BPR:17`. A place that
    /// the simulator keeps free has none.
    pub fn names(&self, place: usize) -> Vec<String> {
        self.try_names(place).unwrap_or_default()
    }

    fn try_names(&self, place: usize) -> Option<Vec<String>> {
        let keyword = &self.keywords[place];
        let well = self.wells.get(place).filter(|well| !well.is_empty() && *well != NO_NAME);
        let whole =
            |list: &[f64], at| list.get(at).map(|&n| n as i32).filter(|&n| n > 0).map(i64::from);
        let number = whole(&self.numbers, place);
        let cell = || {
            let (at, nx, ny) =
                (number? - 1, whole(&self.dimensions, 1)?, whole(&self.dimensions, 2)?);
            Some(format!("{},{},{}", at % nx + 1, at / nx % ny + 1, at / (nx * ny) + 1))
        };
        let local_cell = || {
            let [i, j, k] = self.local_cells.each_ref().map(|list| whole(list, place));
            Some(format!("{},{},{}", i?, j?, k?))
        };
        let local = self.local_grids.get(place);
        let either = |prefix: String, usual: Option<String>| {
            let parts = usual.into_iter().chain([number?.to_string()]);
            Some(parts.map(|part| format!("{prefix}:{part}")).collect())
        };
        Some(vec![match keyword.as_bytes() {
            [] => return None,
            _ if among(PLAIN, keyword) => keyword.clone(),
            _ if is_completion(keyword) && number.is_some() => {
                let bare = format!("{keyword}:{}", well?);
                return Some(vec![format!("{bare}:{}", number?), bare]);
            }
            // Eclipse also has the completion in the keyword, as in WOPRL__2.
            [b'W', ..] if keyword.len() == 8 && keyword.get(..5).is_some_and(is_completion) => {
                let (stem, digits) = keyword.split_at(5);
                let usual = format!("{stem}:{}:{}", well?, digits.trim_start_matches('_'));
                return Some(vec![format!("{keyword}:{}", well?), usual]);
            }
            [b'N', ..] if well.is_some() => {
                return Some(vec![format!("{keyword}:{}", well?), keyword.clone()]);
            }
            [b'W' | b'G', ..] => format!("{keyword}:{}", well?),
            [b'B', ..] => return either(keyword.clone(), cell()),
            [b'C', ..] => return either(format!("{keyword}:{}", well?), cell()),
            [b'R', _, b'F', b'T' | b'R', ..] | [b'R', b'N', b'L', b'F', ..]
                if number? >> 15 > 10 =>
            {
                // A flow between two regions has the number r1 + 32768 (r2 + 10).
                let pair = format!("{}-{}", number? % 32768, number? / 32768 - 10);
                return either(keyword.clone(), Some(pair));
            }
            [b'R' | b'A', ..] => format!("{keyword}:{}", number?),
            [b'S', ..] => format!("{keyword}:{}:{}", well?, number?),
            [b'L', b'W', ..] => format!("{keyword}:{}:{}", local?, well?),
            [b'L', b'B', ..] => format!("{keyword}:{}:{}", local?, local_cell()?),
            [b'L', b'C', ..] => format!("{keyword}:{}:{}:{}", local?, well?, local_cell()?),
            _ => keyword.clone(),
        }])
    }
}
