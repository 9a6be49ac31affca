//! What the first release stored, as paths from the root of the repository.

use std::path::Path;

use ndarray::Array2;

use crate::dense::update_error;

pub const SCHEDULES: &str = "tests/data/schedule-1";

/// The methods whose schedules are there.
pub const METHODS: [&str; 3] = ["enif", "model_based", "parametric"];

pub fn read_rows(path: impl AsRef<Path>) -> Array2<f64> {
    let rows: Vec<Vec<f64>> = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    Array2::from_shape_vec((rows.len(), rows[0].len()), rows.concat()).unwrap()
}

/// Asserts that the last step of a schedule ended near the release's own. H is learned anew at each
/// step, so a better learner may move it a little.
#[track_caller]
pub fn assert_finished(method: &str, members: &Array2<f64>) {
    let [before, after] = ["step-2/x.json", "finished.json"]
        .map(|name| read_rows(format!("{SCHEDULES}/{method}/{name}")));
    let error = update_error(members, &after, &before);
    assert!(error < 0.3, "{method} is {error} of the last step away");
}
