//! The service under load, on loopback: `cargo bench --bench service [-- PART...]`.
//!
//! The parts are `load`, `health`, `transfer`, `large`, `direct` and `cancel`. Each starts its own
//! server, and is bounded in count and time.

// The tests' client has more than is needed here.
#![allow(dead_code)]

#[path = "../tests/service/nats.rs"]
mod nats;
mod parts;
#[path = "../tests/service/server.rs"]
mod server;
#[path = "../tests/service/study.rs"]
mod study;

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use assimilo::model::{Group, ObservationSet};
use ndarray::{Array2, s};
use serde_json::{Value, json};
use support::{normals, rng};

use parts::{PRIOR, seconds};
use server::{Server, eventually};
use study::{NPY, Study, field, npy_with, rows};

fn main() {
    parts::run(&[
        ("load", load),
        ("health", health),
        ("transfer", transfer),
        ("large", large),
        ("direct", direct),
        ("cancel", cancel),
    ]);
}

fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

/// 64 clients run 10,000 small analyses, and check and delete each result.
fn load() {
    const ANALYSES: usize = 10_000;
    let (server, study) = (Server::start(), Study::new(100, 20));
    let reference = study.send(&server, "reference");
    reference.analyse("post", json!({}));
    let expected = reference.download("/ensembles/post/parameters/x");
    let (next, right, start) = (AtomicUsize::new(0), AtomicUsize::new(0), Instant::now());
    let client = |number| {
        let session = study.send(&server, &format!("client-{number}"));
        while let job @ ..ANALYSES = next.fetch_add(1, Ordering::Relaxed) {
            assert!(start.elapsed() < Duration::from_secs(300), "out of time");
            session.analyse("post", json!({}));
            let same = session.download("/ensembles/post/parameters/x") == expected;
            right.fetch_add(same.into(), Ordering::Relaxed);
            session.delete("/ensembles/post").ok();
            if (job + 1) % 2000 == 0 {
                let resident = server.metric("process_resident_memory_bytes") / 1e6;
                println!("load: {resident:.0} MB resident after {} analyses", job + 1);
            }
        }
    };
    scope(|scope| (0..64).for_each(|number| drop(scope.spawn(move || client(number)))));
    let (right, seconds) = (right.into_inner(), start.elapsed().as_secs_f64());
    println!("load: {right} of {ANALYSES} right, in {seconds:.1} s");
    assert_eq!(right, ANALYSES);
}

/// How long `/healthz` takes while the workers keep every core busy.
fn health() {
    let server = Server::start();
    let session = field(&server, 400);
    let method = json!({"method": {"name": "enkf", "localization": {"kind": "adaptive"}}});
    (0..60).for_each(|job| drop(session.submit(&format!("post-{job}"), method.clone()).ok()));
    let mut times = Vec::new();
    while times.len() < 1000 && server.metric("assimilo_jobs_queued") > 0.0 {
        sleep(Duration::from_millis(5));
        times.push(1e3 * seconds(|| server.get("/healthz").ok()));
    }
    let [median, p99, worst] = [0.5, 0.99, 1.0].map(|share| quantile(times.clone(), share));
    println!(
        "health: {} calls, median {median:.2} ms, p99 {p99:.2} ms, worst {worst:.2} ms",
        times.len()
    );
}

/// Writes 10^6 x 100 doubles as an npy file, and returns its first 1,200 rows.
fn write_large(path: &Path) -> Array2<f64> {
    let block = normals(&mut rng(1), 10_000, 100);
    let mut file = BufWriter::new(File::create(path).unwrap());
    file.write_all(&npy_with("<f8", false, &[1_000_000, 100], &[])).unwrap();
    (0..100).for_each(|_| file.write_all(bytemuck::cast_slice(block.as_slice().unwrap())).unwrap());
    file.into_inner().unwrap().sync_all().unwrap();
    block.slice(s![..1200, ..]).to_owned()
}

/// Sends a file as fast as the system can, so that the client is not what is measured.
fn send_file(server: &Server, path: &Path) {
    let (mut stream, length) = (server.connect(), path.metadata().unwrap().len());
    let head = format!(
        "POST /v1/sessions/s{PRIOR} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\
         Content-Type: {NPY}\r\nContent-Length: {length}\r\n\r\n"
    );
    stream.write_all(head.as_bytes()).unwrap();
    pump(File::open(path).unwrap(), &mut stream);
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    assert!(reply.starts_with("HTTP/1.1 201"), "{reply}");
}

fn pump(from: impl Read, to: &mut impl Write) -> u64 {
    // The chain hides the file, so that the system cannot clone it in place of copying.
    io::copy(&mut BufReader::with_capacity(1 << 20, from.chain(io::empty())), to).unwrap()
}

fn write_synced(from: impl Read, path: &Path) {
    let mut file = File::create(path).unwrap();
    assert!(pump(from, &mut file) > 800_000_000);
    file.sync_all().unwrap();
}

/// 800 MB up to the store, and down to a synced file, beside a synced copy on the same disk.
fn transfer() {
    let (server, folder) = (Server::start(), tempfile::tempdir().unwrap());
    let session = server.session("s", json!([{"name": "x", "size": 1_000_000}]));
    let [source, target] = ["source", "target"].map(|name| folder.path().join(name));
    write_large(&source);
    let settle = || {
        let _ = std::fs::remove_file(&target);
        File::open(folder.path()).unwrap().sync_all().unwrap();
    };
    let mut times: [Vec<f64>; 3] = Default::default();
    for _ in 0..3 {
        times[0].push(seconds(|| write_synced(File::open(&source).unwrap(), &target)));
        settle();
        times[1].push(seconds(|| send_file(&server, &source)));
        times[2].push(seconds(|| {
            let mut stream = server.connect();
            let head = format!("GET /v1/sessions/s{PRIOR} HTTP/1.1\r\nHost: localhost\r\nAccept: {NPY}\r\nConnection: close\r\n\r\n");
            stream.write_all(head.as_bytes()).unwrap();
            write_synced(stream, &target);
        }));
        session.delete("/ensembles/prior").ok();
        settle();
    }
    let [copy, up, down] = times.map(|times| quantile(times, 0.5));
    let resident = server.metric("process_resident_memory_bytes") / 1e6;
    println!(
        "transfer: copy {copy:.2} s, upload {up:.2} s, download {down:.2} s, {resident:.0} MB resident"
    );
}

/// `enkf` on 10^6 cells, 100 members and 1,200 observations, from submission to its durable end.
fn large() {
    let (server, folder) = (Server::start(), tempfile::tempdir().unwrap());
    let session = server.session("s", json!([{"name": "x", "size": 1_000_000}]));
    let responses = write_large(&folder.path().join("prior"));
    send_file(&server, &folder.path().join("prior"));
    session.post("/observations/data", &json!({"values": vec![0.5; 1200], "std": 1})).ok();
    session.upload("/ensembles/prior/responses/data", &responses).ok();
    for run in 0..3 {
        let mut analysis = Value::Null;
        let seconds = seconds(|| analysis = session.analyse(&format!("post-{run}"), json!({})));
        let peaks = analysis["phases"].as_array().unwrap().iter().map(|p| &p["peak_memory_bytes"]);
        let peak = peaks.filter_map(Value::as_u64).max().unwrap() / 1_000_000;
        println!("large: {seconds:.2} s, at most {peak} MB");
    }
}

/// What `/v1/assimilate` adds to the library on 40 cells, 40 members and 40 observations.
fn direct() {
    let (server, members) = (Server::start(), normals(&mut rng(1), 40, 40));
    let h = json!({"shape": [40, 40], "rows": Vec::from_iter(0..40), "columns": Vec::from_iter(0..40), "values": vec![1; 40]});
    let problem = json!({
        "groups": [{"name": "x", "parameters": rows(&members)}],
        "observations": [{"name": "y", "values": vec![0.5; 40], "std": 1, "operators": {"x": h}}],
        "method": {"name": "enkf"}, "seed": 1, "screening": false,
    });
    let body = problem.to_string();
    let group = Group::new("x", 40).unwrap();
    let set = ObservationSet::new("y", vec![0.5; 40], vec![1.0; 40]).unwrap();
    let set = set.with_operator(&group, support::selection(&Vec::from_iter(0..40), 40)).unwrap();
    let settings = support::settings(json!({"method": {"name": "enkf"}, "seed": 1}));
    let median = |work: &dyn Fn()| quantile((0..2000).map(|_| 1e3 * seconds(work)).collect(), 0.5);
    let library = support::on_threads(2, || {
        let update = || support::update((&group, &members), (&set, None), None, &settings);
        quantile((0..2000).map(|_| 1e3 * seconds(update)).collect(), 0.5)
    });
    let served =
        median(&|| drop(server.post_as("/v1/assimilate", "application/json", &*body).ok()));
    println!("direct: library {library:.2} ms, over HTTP {served:.2} ms");
}

/// The longest that a worker goes on after a cancel, over several moments of each method.
fn cancel() {
    let server = Server::with(&["--workers", "1"]);
    let session = field(&server, 500);
    for name in ["enkf", "enif", "model_based", "parametric", "transport_map"] {
        let mut worst = (0.0, Value::Null);
        for delay in [0.02, 0.1, 0.3, 0.7, 1.5, 3.0] {
            let posterior = format!("{name}-{delay}");
            let analysis = session.submit(&posterior, json!({"method": {"name": name}})).json();
            let path = format!("/analyses/{}?wait={delay}", analysis["id"].as_str().unwrap());
            let mut seen = session.get(&path).json();
            if seen["status"] != "running" {
                assert_eq!(seen["status"], "succeeded", "{}", seen["error"]);
                break;
            }
            let taken = seconds(|| {
                session.cancel(&analysis);
                eventually(|| server.metric("assimilo_jobs_running") == 0.0);
            });
            if taken > worst.0 {
                worst = (taken, seen["progress"]["phase"].take());
            }
        }
        println!("cancel: {name} stops within {:.3} s, slowest in {}", worst.0, worst.1);
    }
}
