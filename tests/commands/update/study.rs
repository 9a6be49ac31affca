//! A small study on disk: eight members, three named scalars or a field of four cells, one well.

use std::fs;
use std::path::PathBuf;

use assimilo::ndarray::Array2;
use serde_json::Value;
use tempfile::TempDir;

pub const NAMES: [&str; 3] = ["FAULT:MULT", "OWC", "SWL"];
pub const MEMBERS: usize = 8;
pub const OBSERVED: &str = "--observations obs.csv --method enkf --seed 1";
pub const RESPONSES: &str = "--responses real-{member}/rates.csv";

/// Between 0 and 1, and different in every row and member.
fn share(row: usize, member: usize) -> f64 {
    ((member + 1) * (7 * row + 13) * (member + row + 5) % 97) as f64 / 97.0
}

pub fn scalar(row: usize, member: usize) -> f64 {
    ([1000.0, 1_700_000.0, 100.0][row] + [8000.0, 40_000.0, 200.0][row] * share(row, member))
        .round()
        / 1000.0
}

pub fn permeability(cell: usize, member: usize) -> f64 {
    (50.0 + 300.0 * share(cell, member)).round()
}

pub fn rates(member: usize) -> [f64; 2] {
    [10.0 * scalar(0, member), 9.0 * scalar(0, member) + 20.0 * scalar(2, member)]
}

pub fn joined(values: impl IntoIterator<Item = impl ToString>, between: &str) -> String {
    values.into_iter().map(|value| value.to_string()).collect::<Vec<_>>().join(between)
}

pub fn keyword(name: &str, value: impl Fn(usize) -> f64) -> String {
    format!("{name}\n{} /\n", joined((0..4).map(value), " "))
}

pub fn rate_table([first, second]: [f64; 2]) -> String {
    format!("DATE,WOPR:A1\n2021-03-01,{first}\n2021-04-01,{second}\n")
}

pub fn assert_close(left: &[f64], right: &[f64]) {
    let close = |(a, b): (&f64, &f64)| (a - b).abs() <= 1e-9 * b.abs().max(1.0);
    assert!(left.len() == right.len() && left.iter().zip(right).all(close), "{left:?} {right:?}");
}

pub struct Study(TempDir);

impl Study {
    pub fn new() -> Self {
        let study = Self(tempfile::tempdir().unwrap());
        study.write(
            "obs.csv",
            "key,date,value,std\nWOPR:A1,2021-03-01,48,4\nWOPR:A1,2021-04-01,47,4\n",
        );
        let header = joined((0..MEMBERS).map(|id| format!("member_{id}")), ",");
        let row =
            |row| format!("{},{}", NAMES[row], joined((0..MEMBERS).map(|id| scalar(row, id)), ","));
        study
            .write("prior.csv", format!("name,{header}\n{}\n", joined((0..3usize).map(row), "\n")));
        study.each("real-{member}/rates.csv", |id| rate_table(rates(id)));
        study.each("real-{member}/PERMX.grdecl", |id| {
            keyword("PERMX", |cell| permeability(cell, id))
        });
        study
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        super::write(self.0.path(), name, text);
    }

    pub fn each(&self, pattern: &str, text: impl Fn(usize) -> String) {
        (0..MEMBERS)
            .for_each(|id| self.write(&pattern.replace("{member}", &id.to_string()), text(id)));
    }

    pub fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    /// Every word of a file that is a number.
    pub fn numbers(&self, name: &str) -> Vec<f64> {
        self.text(name).split([' ', '\n', ',']).filter_map(|word| word.parse().ok()).collect()
    }

    /// A table with a header, a first column of keys and a column for each member.
    pub fn table(&self, name: &str) -> Array2<f64> {
        let (rows, values) = (self.text(name).lines().count() - 1, self.numbers(name));
        Array2::from_shape_vec((rows, values.len() / rows), values).unwrap()
    }

    pub fn record(&self, output: &str) -> Value {
        super::read_json(self.path(output).join("analysis.record.json"))
    }

    #[track_caller]
    pub fn update(&self, flags: &str) -> String {
        crate::assimilo(self.0.path(), &format!("update {flags}")).unwrap()
    }

    #[track_caller]
    pub fn assert_refused(&self, flags: &str, words: &str) {
        let complaint = crate::assimilo(self.0.path(), &format!("update {flags} --output refused"))
            .unwrap_err();
        assert!(complaint.contains(words), "{complaint}");
        assert!(!self.path("refused").exists());
    }

    /// The update of the scalars in the plainest form, which all other forms must equal.
    pub fn control(&self) -> Array2<f64> {
        self.update(&format!("{OBSERVED} {RESPONSES} --parameters prior.csv --output control"));
        self.table("control/prior.csv")
    }
}
