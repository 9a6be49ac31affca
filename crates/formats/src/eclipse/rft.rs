//! A run's RFT file: for each well and date, the values in the cells that the well connects to.
//!
//! An observation's response is that of the connection whose cell holds its point, which needs the
//! EGRID file first, or else that of the connection at its depth.

use std::collections::HashMap;
use std::io::Read;

use chrono::NaiveDate;
use ndarray::Array2;

use super::egrid::Cells;
use super::records::{Element, Records};
use super::summary::slack;
use crate::Limits;
use crate::keys::{self, Probe};
use crate::time::Time;
use assimilo_model::{Result, fail};

/// Keys have their depths to two decimals.
const SAME_DEPTH: f64 = 0.011;

/// Six tetrahedra around a cell's diagonal from corner 0 to corner 7, by their other corners.
const TETRAHEDRA: [[usize; 2]; 6] = [[1, 3], [3, 2], [2, 6], [6, 4], [4, 5], [5, 1]];

/// What the file has of one well at one time.
#[derive(Default)]
struct Survey {
    well: String,
    arrays: HashMap<String, Vec<f64>>,
    /// For each connection, the local grid that it lies in, if any.
    hosts: Vec<String>,
}

struct File {
    cells: Option<Cells>,
    surveys: Vec<Survey>,
}

pub(super) fn responses(
    input: &mut dyn Read,
    keys: &[String],
    locations: Option<&Array2<f64>>,
    limits: Limits,
) -> Result<Vec<f64>> {
    let File { cells, surveys } = File::read(input, limits)?;
    let mut by_well = HashMap::<_, Vec<_>>::new();
    surveys.iter().for_each(|survey| by_well.entry(&survey.well).or_default().push(survey));
    let (mut values, mut surveyed) = (Vec::new(), false);
    for (row, key) in keys.iter().enumerate() {
        let (name, time) = keys::split(key);
        let Some((probe, time)) = Probe::of(name).zip(time) else {
            fail!(
                MissingInput,
                "an RFT file answers keys such as PRESSURE:P1:2110.5@2020-01-31, and not {key}; \
                 make a set for each file with the option keys"
            );
        };
        if surveys.iter().all(|survey| survey.after(time) < 0.0) {
            fail!(Incomplete, "the RFT file ends before the observation {key}");
        }
        let place = [0, 1, 2].map(|axis| locations.and_then(|all| all.get((row, axis))));
        let place = place.map(|x| x.copied().unwrap_or(f64::NAN));
        let of_well = by_well.get(&probe.well.to_uppercase()).into_iter().flatten();
        let property = probe.property.to_uppercase();
        let found = (of_well.filter(|survey| survey.after(time) == 0.0))
            .find_map(|survey| Some((survey, survey.values(&property)?)));
        let Some((survey, own)) = found else {
            values.push(f64::NAN);
            continue;
        };
        surveyed = true;
        let connection = survey.connection(cells.as_ref(), place, probe.depth);
        let connection = connection.map_err(|error| error.within(key))?;
        values.push(connection.and_then(|at| own.get(at).copied()).unwrap_or(f64::NAN));
    }
    if !surveyed {
        fail!(
            MissingInput,
            "the RFT file has no observation's well, date and property, such as those of {}; ask \
             for them with WRFTPLT",
            keys[0]
        );
    }
    if values.iter().all(|value| value.is_nan()) {
        fail!(
            Incomplete,
            "no observation lies in a cell that its well connects to; check east, north and tvd"
        );
    }
    Ok(values)
}

impl File {
    fn read(input: &mut dyn Read, limits: Limits) -> Result<Self> {
        let mut records = Records::new(input, limits);
        let (cells, mut next) = match records.next()? {
            Some(first) if first.keyword != "TIME" => {
                let (cells, next) = Cells::read(&mut records, first, "TIME", limits)?;
                (Some(cells), next)
            }
            first => (None, first),
        };
        let (mut surveys, mut bytes) = (Vec::<Survey>::new(), 0);
        while let Some(heading) = next {
            if heading.keyword == "TIME" {
                surveys.push(Survey::default());
            }
            let survey = surveys.last_mut().expect("TIME comes first");
            bytes += 256 + 32 * heading.count;
            limits.check_memory("the RFT file", bytes, 1)?;
            match (heading.keyword.as_str(), heading.element) {
                ("WELLETC", _) => {
                    let name = records.texts(&heading)?.into_iter().nth(1).unwrap_or_default();
                    survey.well = name.trim().to_uppercase();
                }
                ("HOSTGRID", _) => survey.hosts = records.texts(&heading)?,
                (_, Element::Text(_)) => records.skip(&heading)?,
                (name, _) => drop(survey.arrays.insert(name.into(), records.numbers(&heading)?)),
            }
            next = records.next()?;
        }
        match surveys.last() {
            None => fail!(
                Incomplete,
                "this is a grid with no RFT file after it, and not a summary; has the run crashed?"
            ),
            Some(last) if last.arrays.len() < 3 => fail!(Incomplete, "the RFT file is cut short"),
            _ if surveys.iter().any(|survey| survey.date().is_none()) => {
                fail!(Malformed, "an entry of the RFT file has no DATE")
            }
            _ => Ok(Self { cells, surveys }),
        }
    }
}

impl Survey {
    fn array(&self, name: &str) -> Option<&[f64]> {
        self.arrays.get(name).map(Vec::as_slice)
    }

    fn date(&self) -> Option<NaiveDate> {
        let &[day, month, year] = self.array("DATE")? else { return None };
        NaiveDate::from_ymd_opt(year as i32, month as u32, day as u32)
    }

    /// The days by which it comes after a time. The file's dates have no time of day.
    fn after(&self, time: Time) -> f64 {
        match (time, self.date(), self.array("TIME")) {
            (Time::Date(wanted), Some(own), _) => (own - wanted.date()).num_days() as f64,
            (Time::Number(days), _, Some(&[own])) if (own - days).abs() <= slack(days) => 0.0,
            (Time::Number(days), _, Some(&[own])) => own - days,
            _ => f64::NAN,
        }
    }

    /// A property at each connection. Those of segments have another length, and are not read.
    fn values(&self, property: &str) -> Option<Vec<f64>> {
        let values = match (self.array(property), self.array("SWAT")) {
            (Some(values), _) => values.to_vec(),
            (None, Some(water)) if property == "SOIL" => {
                let gas =
                    self.array("SGAS").unwrap_or_default().iter().chain(std::iter::repeat(&0.0));
                water.iter().zip(gas).map(|(water, gas)| 1.0 - water - gas).collect()
            }
            _ => return None,
        };
        (values.len() == self.array("CONIPOS")?.len() && !property.starts_with("SEG"))
            .then_some(values)
    }

    /// `None` if the cell is of a local grid.
    fn corners(&self, cells: &Cells, at: usize) -> Result<Option<[[f64; 3]; 8]>> {
        if self.hosts.get(at).is_some_and(|host| !host.trim().is_empty()) {
            return Ok(None);
        }
        let index = ["CONIPOS", "CONJPOS", "CONKPOS"]
            .map(|name| self.array(name).and_then(|all| all.get(at)).map_or(0, |&n| n as usize));
        match cells.corners(index.map(|n| n.wrapping_sub(1))) {
            None => fail!(Malformed, "the grid has no cell {index:?}; is it of the same run?"),
            corners => Ok(corners),
        }
    }

    /// The connection of a point, whose unknown coordinates are NaN, or of the depth in its key.
    fn connection(
        &self,
        cells: Option<&Cells>,
        place: [f64; 3],
        key: f64,
    ) -> Result<Option<usize>> {
        let (count, tvd) = (self.array("CONIPOS").map_or(0, <[f64]>::len), place[2]);
        let is_placed = place.iter().all(|x| x.is_finite());
        let mut around = Vec::new();
        for (at, cells) in (0..count).zip(cells.into_iter().cycle()) {
            let Some(corners) = self.corners(cells, at)? else { continue };
            let [top, bottom]: [f64; 2] =
                [0, 4].map(|first| corners[first..first + 4].iter().map(|c| c[2] / 4.0).sum());
            if is_placed && holds(&corners, place) {
                return Ok(Some(at));
            }
            around.extend(((top..bottom).contains(&tvd) && !is_placed).then_some(at));
        }
        let depth = if tvd.is_nan() { key } else { tvd };
        let depths = self.array("DEPTH").or(self.array("CONDEPTH")).unwrap_or_default();
        let level = |&at: &usize| (depths[at] - depth).abs() <= SAME_DEPTH;
        let level = Vec::from_iter((0..depths.len()).filter(level));
        match (&level[..], &around[..]) {
            (&[at], _) | ([], &[at]) => Ok(Some(at)),
            _ if cells.is_some() && is_placed => Ok(None),
            ([], []) if cells.is_some() && !tvd.is_nan() => Ok(None),
            ([], []) => fail!(
                MissingInput,
                "no connection is at the vertical depth {depth}; give the observation its tvd, and \
                 the EGRID file beside or before the RFT file"
            ),
            _ => fail!(
                Ambiguous,
                "several connections are at the vertical depth {depth}; give the observation its \
                 east, north and tvd, and the EGRID file beside or before the RFT file"
            ),
        }
    }
}

/// Whether a point lies in a cell or on its faces.
fn holds(corners: &[[f64; 3]; 8], point: [f64; 3]) -> bool {
    let from_first = |to: [f64; 3]| [0, 1, 2].map(|axis| to[axis] - corners[0][axis]);
    let volume = |a: [f64; 3], b: [f64; 3], c: [f64; 3]| {
        a[0] * (b[1] * c[2] - b[2] * c[1]) - a[1] * (b[0] * c[2] - b[2] * c[0])
            + a[2] * (b[0] * c[1] - b[1] * c[0])
    };
    TETRAHEDRA.iter().any(|&[second, third]| {
        let [a, b, c, p] = [corners[second], corners[third], corners[7], point].map(from_first);
        let weights = [volume(p, b, c), volume(a, p, c), volume(a, b, p)];
        let weights = weights.map(|part| part / volume(a, b, c));
        weights.iter().all(|&weight| weight >= -1e-9) && weights.iter().sum::<f64>() <= 1.0 + 1e-9
    })
}
