//! One analysis of a forecaster's loop and of a reservoir study, beside `enkf`.

#[path = "../tests/support/mod.rs"]
mod support;
#[path = "../tests/transport_map/twin.rs"]
mod twin;

use assimilo::model::{Group, ObservationSet};
use criterion::{Criterion, criterion_group, criterion_main};
use serde_json::{Value, json};
use twin::Twin;

fn methods() -> [(&'static str, Value); 3] {
    [
        ("enkf", json!({"name": "enkf"})),
        ("stochastic map", json!({"name": "transport_map"})),
        ("deterministic map", json!({"name": "transport_map", "update": "deterministic"})),
    ]
}

fn hard_lorenz96(criterion: &mut Criterion) {
    let mut twin = Twin::new(twin::HARD, 400, 1);
    twin.run(&json!({"name": "transport_map"}), 20);
    let observed = twin.forecast();
    let mut group = criterion.benchmark_group("hard Lorenz-96, 400 members");
    for (name, method) in methods() {
        group.bench_function(name, |bencher| bencher.iter(|| twin.analyse(&observed, &method)));
    }
}

fn reservoir(criterion: &mut Criterion) {
    let rng = &mut support::rng(1);
    let (x, y) = (support::normals(rng, 200_000, 100), support::normals(rng, 1000, 100));
    let field = Group::new("field", x.nrows()).unwrap();
    let set = ObservationSet::new("rates", vec![0.0; 1000], vec![5.0; 1000]).unwrap();
    let mut group = criterion.benchmark_group("200000 cells, 1000 responses, 100 members");
    for (name, method) in methods() {
        let settings = support::settings(json!({"method": method}));
        let update = || support::update((&field, &x), (&set, Some(&y)), None, &settings);
        group.bench_function(name, |bencher| bencher.iter(update));
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10);
    targets = hard_lorenz96, reservoir
}
criterion_main!(benches);
