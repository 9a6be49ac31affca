//! What a cluster costs, on loopback: `cargo bench --bench cluster [-- PART...]`.
//!
//! The parts are `scaling`, `jobs`, `commits` and `arrays`. It needs `nats-server` and `taskset` on
//! the PATH. `.ci/cluster bench` runs it with S3; by itself it keeps the arrays in a directory.

// The tests' client has more than is needed here.
#![allow(dead_code)]

#[path = "../tests/service/nats.rs"]
mod nats;
mod parts;
#[path = "../tests/service/server.rs"]
mod server;
#[path = "../tests/service/study.rs"]
mod study;

use std::process::Command;
use std::thread::scope;

use nats::Nats;
use parts::{PRIOR, seconds};
use serde_json::{Value, json};
use server::{Client, Server, after};
use study::{NPY, Study, npy};

fn main() {
    parts::run(&[("scaling", scaling), ("jobs", jobs), ("commits", commits), ("arrays", arrays)]);
}

fn busy(pid: u32) -> f64 {
    support::usage::cpu_seconds_of(pid).unwrap()
}

fn worker_on_core(nats: &Nats, core: usize) -> Server {
    Server::exactly(tempfile::tempdir().unwrap(), |scratch| {
        let command = nats.command("worker", scratch, &["--lease-seconds", "30"]);
        after(Command::new("sh"), &format!("taskset -cp {core} $$ >&2"), &command)
    })
}

/// Starts workers on queued jobs. Returns them, and the seconds until all the jobs had ended.
fn clear(nats: &Nats, session: &Client, cores: usize, jobs: &[Value]) -> (Vec<Server>, f64) {
    let mut workers = Vec::new();
    let taken = seconds(|| {
        workers.extend((0..cores).map(|core| worker_on_core(nats, core)));
        jobs.iter().for_each(|job| assert_eq!(session.wait(job)["status"], "succeeded"));
    });
    (workers, taken)
}

fn queue(session: &Client, count: usize, method: &str) -> Vec<Value> {
    let submit = |_| {
        let name = format!("post-{:x}", rand::random::<u64>());
        session.submit(&name, json!({"method": {"name": method}})).json()
    };
    (0..count).map(submit).collect()
}

/// One worker and then two, on a core each, clear 12 `enif` analyses of 50,000 cells and 100 members.
fn scaling() {
    for _ in 0..3 {
        let nats = Nats::start();
        let front = nats.front_end();
        let session = study::field(&front, 224);
        let [one, two] =
            [1, 2].map(|cores| clear(&nats, &session, cores, &queue(&session, 12, "enif")).1);
        println!("scaling: one worker {one:.1} s, two {two:.1} s, {:.2} times as fast", one / two);
    }
}

/// The processor time that each process spends on an analysis that has next to nothing to compute.
fn jobs() {
    const COUNT: usize = 500;
    let nats = Nats::start();
    let front = nats.front_end();
    let session = study::small(&front);
    let shared = || [nats.process.id(), front.process.id()].map(busy);
    let before = shared();
    let (workers, taken) = clear(&nats, &session, 1, &queue(&session, COUNT, "enkf"));
    let each = |seconds: f64| 1e3 * seconds / COUNT as f64;
    let [in_nats, in_front] = [0, 1].map(|at| each(shared()[at] - before[at]));
    let in_worker = each(busy(workers[0].process.id()));
    println!(
        "jobs: {:.1} ms each; processor time {in_nats:.1} ms in NATS, {in_front:.1} ms in the front \
         end, {in_worker:.1} ms in the worker",
        each(taken)
    );
    let before = shared()[0];
    std::thread::sleep(std::time::Duration::from_secs(20));
    println!("jobs: an idle worker takes {:.2}% of a core in NATS", 5.0 * (shared()[0] - before));
}

/// 16 clients send 1,600 members through two front ends, to one session and then to one each.
fn commits() {
    let nats = Nats::start();
    let (fronts, study) = ([nats.front_end(), nats.front_end()], Study::new(3, 2));
    for sessions in [1, 16] {
        let send = |client: usize| {
            let session =
                study.open(&fronts[client % 2], &format!("{sessions}-{}", client % sessions));
            for id in 100 * client..100 * (client + 1) {
                session.post(&format!("{PRIOR}/members/{id}"), &json!([1, 2, 3])).ok();
            }
        };
        let taken =
            seconds(|| scope(|scope| (0..16).for_each(|n| _ = scope.spawn(move || send(n)))));
        println!("commits: {:.0} a second to {sessions} session(s)", 1600.0 / taken);
    }
}

/// 400 MB in through a front end, through `enkf` on a worker, and out again.
fn arrays() {
    let (nats, study) = (Nats::start(), Study::new(500_000, 100));
    let (front, worker) = (nats.front_end(), worker_on_core(&nats, 0));
    let (session, body) = (study.open(&front, "s"), npy(&study.prior));
    let measure = |what: &str, process: &Server, work: &mut dyn FnMut()| {
        let (before, taken) = (busy(process.process.id()), seconds(work));
        let used = busy(process.process.id()) - before;
        println!("arrays: {what} {taken:.1} s, with {used:.1} s of its own processor time");
    };
    let mut body = Some(body);
    measure("upload", &front, &mut || _ = session.post_as(PRIOR, NPY, body.take().unwrap()).ok());
    session.upload("/ensembles/prior/responses/data", &study.responses).ok();
    measure("enkf", &worker, &mut || _ = session.analyse("post", json!({})));
    measure("download", &front, &mut || {
        _ = session.get_as("/ensembles/post/parameters/x", NPY).ok()
    });
}
