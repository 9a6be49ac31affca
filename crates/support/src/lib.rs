//! Test problems and independent answers, shared by the tests, experiments and benchmarks.

pub mod dense;
pub mod fields;
pub mod lorenz;
pub mod papers;
pub mod released;
pub mod sweep;
pub mod usage;

use assimilo_analysis::{self as analysis, CellChange, Problem, Record, RowSink, Settings};
use assimilo_model::{Dtype, Fitted, Group, Mda, ObservationSet, Result, Sparse};
use ndarray::{Array2, ArrayView2};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

pub fn rng(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

pub fn normals(rng: &mut ChaCha8Rng, rows: usize, columns: usize) -> Array2<f64> {
    Array2::from_shape_simple_fn((rows, columns), || rng.sample(StandardNormal))
}

/// Settings as a client would write them, with screening off unless they say otherwise.
pub fn settings(mut json: serde_json::Value) -> Settings {
    json.as_object_mut().unwrap().entry("screening").or_insert(false.into());
    serde_json::from_value(json).unwrap()
}

/// A sink that keeps nothing.
pub struct Discard;

impl RowSink for Discard {
    fn start(&mut self, _: &str, _: (usize, usize), _: Dtype) -> Result<()> {
        Ok(())
    }

    fn write(&mut self, _: &[f64], _: &[CellChange]) -> Result<()> {
        Ok(())
    }
}

/// Updates one group on one observation set.
pub fn update(
    (group, members): (&Group, &Array2<f64>),
    (set, responses): (&ObservationSet, Option<&Array2<f64>>),
    perturbations: Option<&Array2<f64>>,
    settings: &Settings,
) -> (Array2<f64>, Record) {
    let (responses, perturbations) = (responses.map(|y| y.view()), perturbations.map(|e| e.view()));
    let problem = Problem::new().group(group, members).observed_with(set, responses, perturbations);
    let mut posterior = analysis::update(&problem, settings).unwrap();
    (posterior.groups.remove(0).into_f64(), posterior.record)
}

/// Three MDA steps on a set whose operator is known.
pub fn mda(
    (group, prior): (&Group, &Array2<f64>),
    set: &ObservationSet,
    mut settings: Settings,
) -> (Array2<f64>, Fitted) {
    let (mut members, mut fitted) = (prior.clone(), Fitted::default());
    for step in 1..=3 {
        settings.mda = Some(Mda::new(&[4.0, 2.0, 1.0], step));
        let problem = Problem::new().group(group, &members).observed_with(set, None, None);
        let mut posterior = analysis::update(&problem.previous(&fitted), &settings).unwrap();
        (members, fitted) = (posterior.groups.remove(0).into_f64(), posterior.fitted);
    }
    (members, fitted)
}

pub fn sparse(dense: ArrayView2<f64>) -> Sparse {
    Sparse::csr_from_dense(dense, 0.0)
}

/// The operator that reads these cells.
pub fn selection(cells: &[usize], size: usize) -> Sparse {
    let count = cells.len();
    Sparse::new((count, size), (0..=count).collect(), cells.to_vec(), vec![1.0; count])
}

/// Runs `work` on a pool of this many threads.
pub fn on_threads<T: Send>(threads: usize, work: impl FnOnce() -> T + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(work)
}
