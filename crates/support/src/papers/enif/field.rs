//! Section 6.3: an anisotropic exponential field, measured along its diagonal through an unknown H.

use assimilo_model::{Grid, Group, ObservationSet};
use ndarray::{Axis, s};
use serde_json::json;

use crate::fields::{GaussianField, exponential};
use crate::{dense, normals, rng};

pub struct Score {
    pub method: &'static str,
    /// The distance to the exact update.
    pub error: f64,
    /// The share of the mean update's size that lies far from the diagonal, where it should be 0.
    pub far: f64,
}

/// The paper's four methods, and then the default EnIF.
pub fn scores(side: usize, members: usize) -> Vec<Score> {
    let (ranges, rng) = ([0.3 * side as f64, 0.1 * side as f64], &mut rng(0));
    let field =
        GaussianField::new(&[side, side], exponential(&ranges, -std::f64::consts::FRAC_PI_6));
    let draws = field.sample(rng, members + 1);
    let (truth, prior) = (draws.column(0), draws.slice(s![.., 1..]).to_owned());
    let diagonal: Vec<_> = (0..side).map(|k| k * (side + 1)).collect();
    let responses = prior.select(Axis(0), &diagonal) + 0.1 * normals(rng, side, members);
    let values = truth.select(Axis(0), &diagonal) + normals(rng, side, 1).column(0);
    let perturbations = normals(rng, side, members);
    let gain = field.gain(&crate::selection(&diagonal, field.size()).to_dense(), 1_f64.hypot(0.1));
    let exact = &prior + &gain.dot(&(dense::column(values.view()) + &perturbations - &responses));

    let group = Group::on_grid("u", Grid::new(&[side, side]).unwrap());
    let set = ObservationSet::new("diagonal", values.to_vec(), vec![1.0; side]).unwrap();
    let paper = |kind| json!({"name": "enif", "prior": {"kind": kind}, "operator": {"learner": "boosting"}});
    let methods = [
        ("ES", json!({"name": "enkf"})),
        ("adaptive ES", json!({"name": "enkf", "localization": {"kind": "adaptive"}})),
        ("complete EnIF", paper("complete")),
        ("direct EnIF", paper("direct")),
        ("default EnIF", json!({"name": "enif"})),
    ];
    let score = |(method, options)| {
        let settings = crate::settings(json!({ "method": options }));
        let (posterior, _) = crate::update(
            (&group, &prior),
            (&set, Some(&responses)),
            Some(&perturbations),
            &settings,
        );
        let moved = dense::mean(&(&posterior - &prior)).pow2();
        let far =
            moved.indexed_iter().filter(|(cell, _)| 2 * (cell % side).abs_diff(cell / side) > side);
        let far = (far.map(|(_, square)| square).sum::<f64>() / moved.sum()).sqrt();
        Score { method, error: dense::update_error(&posterior, &exact, &prior), far }
    };
    methods.map(score).into()
}
