//! The main kernels of `enkf` and `enif`, beside this machine's peaks. Each is one phase of a real
//! analysis, on all threads. Throughput is in flops, but for `copy` (bytes) and `prior` (cells).
//!
//! `cargo bench --bench kernels`

use std::sync::Mutex;
use std::time::{Duration, Instant};

use assimilo_analysis::{self as analysis, Monitor, Problem, Record};
use assimilo_model::{Grid, Group, ObservationSet};
use criterion::{Criterion, SamplingMode, Throughput};
use ndarray::Axis;
use rayon::prelude::*;
use serde_json::{Value, json};
use support::Discard;
use support::fields::{GaussianField, exponential};

const SHAPE: [usize; 2] = [300, 300];
const MEMBERS: usize = 100;
const OBSERVATIONS: usize = 640;

/// With more than three for each member, the solve would leave out most of the flops that are counted.
const SOLVED: usize = 256;

/// When each phase began.
#[derive(Default)]
struct Stopwatch(Mutex<Vec<(&'static str, Instant)>>);

impl Monitor for Stopwatch {
    fn progress(&self, phase: &'static str, _: f64) {
        let mut starts = self.0.lock().unwrap();
        if starts.last().is_none_or(|last| last.0 != phase) {
            starts.push((phase, Instant::now()));
        }
    }

    fn cancelled(&self) -> bool {
        false
    }
}

fn time_phase(problem: &Problem, method: &Value, phase: &str) -> (Duration, Record) {
    let (watch, settings) = (Stopwatch::default(), support::settings(json!({ "method": method })));
    let record = analysis::run(problem, &settings, &mut Discard, &watch).unwrap().record;
    watch.progress("end", 0.0);
    let starts = watch.0.into_inner().unwrap();
    let spans = starts.windows(2).filter(|pair| pair[0].0 == phase);
    (spans.map(|pair| pair[1].1 - pair[0].1).sum(), record)
}

fn matrix_product<T: faer::traits::RealField + From<f32>>(c: &mut Criterion, name: &str) {
    const SIDE: usize = 768;
    let a = faer::Mat::<T>::from_fn(SIDE, SIDE, |i, j| ((i + 2 * j) as f32).sin().into());
    let mut products = vec![a.clone(); rayon::current_num_threads()];
    let flops = Throughput::Elements((2 * SIDE.pow(3) * products.len()) as u64);
    let multiply = |product: &mut faer::Mat<T>| {
        faer::linalg::matmul::matmul(
            product,
            faer::Accum::Replace,
            &a,
            &a,
            T::from(1.0),
            faer::Par::Seq,
        );
    };
    (c.benchmark_group("peak").throughput(flops))
        .bench_function(name, |b| b.iter(|| products.par_iter_mut().for_each(multiply)));
}

fn copy(c: &mut Criterion) {
    let (from, mut to) = (vec![1_u8; 1 << 28], vec![0_u8; 1 << 28]);
    let copy = |(to, from): (&mut [u8], &[u8])| to.copy_from_slice(from);
    (c.benchmark_group("peak").throughput(Throughput::Bytes(2 << 28))).bench_function(
        "copy",
        |b| {
            b.iter(|| to.par_chunks_mut(1 << 26).zip(from.par_chunks(1 << 26)).for_each(copy));
        },
    );
}

fn phases(c: &mut Criterion) {
    let field = GaussianField::new(&SHAPE, exponential(&[60.0, 30.0], 0.5));
    let (members, cells) = (field.sample(&mut support::rng(0), MEMBERS), field.size());
    let observed = rand::seq::index::sample(&mut support::rng(1), cells, OBSERVATIONS).into_vec();
    let group = Group::on_grid("x", Grid::new(&SHAPE).unwrap());
    let data = [OBSERVATIONS, SOLVED].map(|count| {
        let set = ObservationSet::new("y", vec![0.0; count], vec![0.3; count]).unwrap();
        (set, members.select(Axis(0), &observed[..count]))
    });
    let [problem, fewer] = data
        .each_ref()
        .map(|(set, y)| Problem::new().group(&group, &members).observed(set, y.view()));

    let (enkf, enif) = (json!({"name": "enkf"}), json!({"name": "enif"}));
    let adaptive = json!({"name": "enkf", "localization": {"kind": "adaptive"}});
    let record = time_phase(&problem, &enif, "solve").1;
    let levels = record.methods[0].details["priors"]["x"]["levels"].as_array().unwrap();
    let entries: u64 =
        levels.iter().map(|l| l["cells"].as_u64().unwrap() * l["parents"].as_u64().unwrap()).sum();
    let correlations = 2 * cells * MEMBERS * OBSERVATIONS;
    let kernels = [
        ("transform", &enkf, "write the posterior", 2 * cells * MEMBERS * MEMBERS),
        ("adaptive", &adaptive, "write the posterior", correlations),
        // The local averages of a plane add a third to its cells.
        ("operator", &enif, "fit the operator", correlations * 4 / 3),
        ("prior", &enif, "fit the prior", cells),
        ("solve", &enif, "solve", 4 * entries as usize * (SOLVED + MEMBERS)),
    ];
    let mut group = c.benchmark_group("kernel");
    group.sampling_mode(SamplingMode::Flat);
    for (name, method, phase, work) in kernels {
        let problem = if name == "solve" { &fewer } else { &problem };
        group.throughput(Throughput::Elements(work as u64)).bench_function(name, |b| {
            b.iter_custom(|runs| (0..runs).map(|_| time_phase(problem, method, phase).0).sum());
        });
    }
}

fn main() {
    let brief = Duration::from_millis(500);
    let criterion =
        Criterion::default().sample_size(10).warm_up_time(brief).measurement_time(2 * brief);
    let mut criterion = criterion.configure_from_args();
    matrix_product::<f64>(&mut criterion, "product_f64");
    matrix_product::<f32>(&mut criterion, "product_f32");
    copy(&mut criterion);
    phases(&mut criterion);
}
