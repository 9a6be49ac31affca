//! The simulated values that a table has given so far.

use std::collections::{BTreeMap, HashMap};

use ndarray::Array2;

use crate::Limits;
use crate::io::quoted;
use crate::keys;
use crate::time::Time;
use assimilo_model::{Dtype, Error, Fault, Result, fail};

/// A row for each key, and the columns' member ids if the table gives them.
pub(crate) struct Simulated {
    pub values: Array2<f64>,
    pub members: Option<Vec<u32>>,
}

pub(super) struct Found {
    limits: Limits,
    /// What to do about a value that is given twice, if the table's columns suggest a cause.
    hint: Option<String>,
    /// Each member's values, with the line that gave each, or 0.
    members: BTreeMap<u32, Vec<(f64, u64)>>,
    /// How far off the point of a member's value is, where it is at all.
    gaps: HashMap<(u32, usize), f64>,
    /// The last number and the last date among the times.
    latest: Option<[f64; 2]>,
    /// The table's first key.
    example: Option<String>,
}

impl Found {
    pub fn new(limits: Limits, hint: Option<String>) -> Self {
        Self {
            limits,
            hint,
            members: BTreeMap::new(),
            gaps: HashMap::new(),
            latest: None,
            example: None,
        }
    }

    fn check_size(&self, rows: usize) -> Result<()> {
        self.limits.check_array(rows, self.members.len(), Dtype::F64)?;
        self.limits.check_memory("the responses", rows * self.members.len(), 24)
    }

    pub fn admit(&mut self, member: u32, rows: usize) -> Result<()> {
        self.members.entry(member).or_default();
        self.check_size(rows)
    }

    pub fn note_name(&mut self, name: &str, times: [Option<Time>; 2]) {
        self.example.get_or_insert_with(|| {
            let (name, own) = keys::split(name);
            keys::join(name, own.or(times[0]).or(times[1]))
        });
    }

    pub fn note_times(&mut self, times: [Option<Time>; 2]) {
        for time in times.into_iter().flatten() {
            let latest = &mut self.latest.get_or_insert([f64::NAN; 2])[usize::from(time.is_date())];
            *latest = latest.max(time.position());
        }
    }

    /// Of rows whose points are only near an observation's, by `gap`, the nearest counts.
    pub fn put(
        &mut self,
        (member, at): (u32, usize),
        value: f64,
        line: u64,
        gap: f64,
    ) -> Result<()> {
        let column = self.members.entry(member).or_default();
        column.resize(column.len().max(at + 1), (f64::NAN, 0));
        let (first, before) = (column[at].1, self.gaps.get(&(member, at)).copied().unwrap_or(0.0));
        if first != 0 && gap > 0.0 && gap >= before {
            return Ok(());
        }
        column[at] = (value, line);
        if gap > 0.0 || before > 0.0 {
            self.gaps.insert((member, at), gap);
            return Ok(());
        }
        if first != 0 {
            let mend =
                self.hint.as_deref().unwrap_or("keep one, or add a column called member or time");
            fail!(Ambiguous, "is given again for the same member, after line {first}; {mend}");
        }
        Ok(())
    }

    /// An observation that the table never mentions is a mistake in a key or a time, unless the
    /// table is of a single run that stopped before then.
    pub fn check_mentions(&self, keys: &[String]) -> Result<()> {
        let mentioned = |at: usize| {
            self.members.values().any(|column| column.get(at).is_some_and(|v| v.1 != 0))
        };
        let stopped_before = |at: usize| match (keys::split(&keys[at]).1, self.latest) {
            (Some(time), Some(latest)) if self.members.len() == 1 => {
                time.position() > latest[usize::from(time.is_date())]
            }
            _ => false,
        };
        let started = (0..keys.len()).any(mentioned);
        let lacking: Vec<_> = (0..keys.len())
            .filter(|&at| !(mentioned(at) || started && stopped_before(at)))
            .collect();
        let Some(&at) = lacking.first() else { return Ok(()) };
        let count =
            format!("{} of the {} observations, such as {}", lacking.len(), keys.len(), keys[at]);
        if lacking.iter().all(|&at| stopped_before(at)) {
            fail!(Incomplete, "the run stopped before {count}");
        }
        let example = self.example.as_ref().map(|key| format!(" (its first is {})", quoted(key)));
        let detail = format!(
            "the table has no response for {count}; check its keys and times{}, or write NaN for what is missing",
            example.unwrap_or_default()
        );
        Err(Error::new(Fault::MissingInput, detail))
    }

    /// The values, and each column's member.
    pub fn finish(self, rows: usize) -> (Array2<f64>, Vec<u32>) {
        let (ids, columns): (Vec<_>, Vec<_>) = self.members.into_iter().unzip();
        let value = |(i, j): (usize, usize)| columns[j].get(i).map_or(f64::NAN, |given| given.0);
        (Array2::from_shape_fn((rows, ids.len()), value), ids)
    }
}
