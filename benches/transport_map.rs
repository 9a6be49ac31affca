//! One analysis of a forecaster's loop and of a reservoir study, beside `enkf`.

#[cfg(feature = "service")]
#[allow(dead_code)]
#[path = "../tests/service/nats.rs"]
mod nats;
#[cfg(feature = "service")]
#[allow(dead_code)]
#[path = "../tests/service/server.rs"]
mod server;

use assimilo::model::{Group, ObservationSet};
use criterion::{Criterion, criterion_group, criterion_main};
use serde_json::{Value, json};
use support::papers::transport_map::{self as twin, Twin};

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

/// What `/v1/assimilate` adds to the library call. The client's own JSON is left out.
#[cfg(feature = "service")]
fn one_request(criterion: &mut Criterion) {
    let x = support::normals(&mut support::rng(1), 40, 40);
    let state = Group::new("state", 40).unwrap();
    let set = ObservationSet::new("seen", vec![0.1; 40], vec![1.0; 40]).unwrap();
    let settings = support::settings(json!({"method": {"name": "enkf"}}));
    let rows: Value = x.rows().into_iter().map(|row| row.to_vec()).collect();
    let body = json!({
        "groups": [{"name": "state", "parameters": rows}],
        "observations": [{"name": "seen", "values": set.values(), "std": set.std(), "responses": rows}],
        "method": {"name": "enkf"}, "screening": false,
    });
    let (server, body) = (server::Server::start(), body.to_string());
    let mut group = criterion.benchmark_group("enkf, 40 x 40");
    let library = || support::update((&state, &x), (&set, Some(&x)), None, &settings);
    group.bench_function("library", |bencher| bencher.iter(library));
    let request = || server.post_as("/v1/assimilate", "application/json", body.as_str()).ok();
    group.bench_function("request", |bencher| bencher.iter(request));
}

#[cfg(not(feature = "service"))]
fn one_request(_: &mut Criterion) {}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10);
    targets = hard_lorenz96, reservoir, one_request
}
criterion_main!(benches);
