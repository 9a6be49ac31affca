//! Who runs a job, and what becomes of it when that worker fails. Needs a debug build's faults.

use std::fs;
use std::time::Instant;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::wire::Wire;
use crate::analyses::by_library;
use crate::nats::Nats;
use crate::server::{Client, Server, eventually};
use crate::study::{Study, small};

impl Nats {
    /// One on which a job named `stall` waits for [`Self::release`].
    fn faulty_worker(&self, flags: &[&str]) -> Server {
        self.process("worker", flags, |c| _ = c.env("ASSIMILO_TEST_FAULTS", self.directory("go")))
    }

    fn release(&self) {
        fs::write(self.directory("go"), "").unwrap();
    }
}

fn running(session: &Client, posterior: &str) -> Value {
    let analysis = session.submit(posterior, json!({})).json();
    eventually(|| session.status(&analysis) == "running");
    analysis
}

#[track_caller]
fn assert_right(session: &Client, analysis: &Value) -> Value {
    let ended = session.wait(analysis);
    assert_eq!(ended["status"], "succeeded", "{ended}");
    let path = format!("/ensembles/{}/parameters/x", analysis["posterior"].as_str().unwrap());
    assert_eq!(session.download(&path), by_library(&Study::new(6, 8)));
    ended
}

/// Time for a lease to run out twice, which must pass for it to be seen that nothing happens.
fn outwait_the_lease(session: &Client, analysis: &Value) -> Value {
    session.get(&format!("/analyses/{}?wait=5", analysis["id"].as_str().unwrap())).json()
}

#[test]
#[ignore = "needs nats-server"]
fn any_front_end_shows_waits_for_and_cancels_a_job() {
    let nats = Nats::start();
    let [first, second, third] = [(); 3].map(|()| nats.front_end());
    let worker = nats.faulty_worker(&[]);
    let analysis = running(&small(&first), "stall");
    let [second, third] = [&second, &third].map(|front| front.at("/v1/sessions/s"));
    let path = format!("/analyses/{}", analysis["id"].as_str().unwrap());
    assert_eq!(second.get(&path).json()["progress"]["phase"], "read the inputs");
    let next = second.submit("post", json!({})).json();
    assert_eq!(first.metric("assimilo_jobs_queued"), 1.0);
    std::thread::scope(|scope| {
        let waiter = scope.spawn(|| second.wait(&analysis));
        assert_eq!(third.cancel(&analysis)["status"], "cancelled");
        assert_eq!(waiter.join().unwrap()["status"], "cancelled");
    });
    assert_right(&third, &next);
    let queue = || nats.request("$JS.API.STREAM.INFO.assimilo-jobs", "");
    eventually(|| queue()["state"]["messages"] == 0);
    worker.get("/readyz").ok();
    worker.get("/v1/sessions").refused(404, "not_found", "route");
}

#[test]
#[ignore = "needs nats-server"]
fn a_job_stays_with_a_live_worker_and_leaves_a_dead_one() {
    let mut nats = Nats::start();
    let (front, mut first) = (nats.front_end(), nats.faulty_worker(&[]));
    let session = small(&front);
    let analysis = running(&session, "stall");
    let _second = nats.worker(&[]);
    assert_eq!(outwait_the_lease(&session, &analysis)["status"], "running");
    first.kill();
    assert_right(&session, &analysis);

    nats.kill();
    front.get("/readyz").refused(503, "unavailable", "NATS");
    front.get("/healthz").ok();
    nats.restart();
    assert_right(&session, &session.submit("post", json!({})).json());
}

#[test]
#[ignore = "needs nats-server"]
fn the_late_result_of_a_worker_that_was_cut_off_changes_nothing() {
    let nats = Nats::on_disk("");
    let (front, wire) = (nats.front_end(), Wire::to(&nats));
    let first = nats.faulty_worker(&["--nats", &wire.url]);
    let session = small(&front);
    let analysis = running(&session, "stall");
    wire.set_cut(true);
    let _second = nats.worker(&[]);
    let ended = assert_right(&session, &analysis);

    let arrays = || fs::read_dir(nats.directory("arrays")).unwrap().count();
    let before = arrays();
    nats.release();
    // The members, the findings and their summary.
    eventually(|| arrays() == before + 3);
    wire.set_cut(false);
    eventually(|| first.log().contains("worker done"));
    assert_eq!((assert_right(&session, &analysis), arrays()), (ended, before));
}

#[test]
#[ignore = "needs nats-server"]
fn the_late_failure_of_a_worker_that_was_cut_off_changes_nothing() {
    let nats = Nats::start();
    let (front, wire) = (nats.front_end(), Wire::to(&nats));
    let first = nats.faulty_worker(&["--nats", &wire.url]);
    let session = small(&front);
    let analysis = running(&session, "stall-panic");
    wire.set_cut(true);
    let second = nats.process("worker", &[], |_| ());
    eventually(|| second.log().contains("analysis begun"));
    wire.set_cut(false);
    nats.release();
    eventually(|| first.log().contains("worker done"));
    assert_eq!(outwait_the_lease(&session, &analysis)["status"], "running");
    assert_eq!(first.log().matches("analysis begun").count(), 1);
}

#[test]
#[ignore = "needs nats-server"]
fn a_worker_that_is_stopped_hands_its_job_on_without_waiting_for_the_lease() {
    let nats = Nats::start();
    let (front, flags) = (nats.front_end(), ["--lease-seconds", "3600", "--drain-seconds", "0"]);
    let mut first = nats.faulty_worker(&flags);
    let session = small(&front);
    let analysis = running(&session, "stall");
    let second = nats.worker(&flags);
    first.terminate();
    assert!(first.process.wait().unwrap().success());
    assert_right(&session, &analysis);
    assert!(second.log().contains("attempt=1"));
}

#[test]
#[ignore = "needs nats-server"]
fn a_job_that_was_handed_back_or_whose_worker_died_counts_as_waiting() {
    for stop in [Server::kill, |worker: &mut Server| worker.terminate()] {
        let nats = Nats::start();
        let front = nats.process("serve", &["--max-queue", "1"], |_| ());
        let flags = ["--lease-seconds", "3600", "--drain-seconds", "0"];
        let [mut lost, _busy] = [(); 2].map(|()| nats.faulty_worker(&flags));
        let session = small(&front);
        running(&session, "stall-1");
        running(&session, "stall-2");
        assert_eq!(front.metric("assimilo_jobs_queued"), 0.0);
        stop(&mut lost);
        lost.process.wait().unwrap();
        assert_eq!(front.metric("assimilo_jobs_queued"), 1.0);
        session.submit("post", json!({})).refused(429, "queue_full", "1 analyses");
    }
}

#[test]
#[ignore = "needs nats-server"]
fn outages_put_a_job_off_for_longer_each_time_and_at_last_fail_it() {
    let nats = Nats::start();
    let (front, worker) = (nats.front_end(), nats.faulty_worker(&[]));
    let (session, start) = (small(&front), Instant::now());
    let analysis = session.submit("outage", json!({})).json();
    eventually(|| worker.log().matches("worker done").count() == 3);
    assert!(start.elapsed().as_secs() >= 2 + 4);
    assert_eq!(front.metric("assimilo_jobs_queued"), 1.0);

    // The next six would take minutes, so the record is told that they have been.
    let key = "$KV.assimilo.session.cw";
    let last = json!({"last_by_subj": key}).to_string();
    let stored = nats.request("$JS.API.STREAM.MSG.GET.KV_assimilo", &last);
    let head = BASE64_STANDARD.decode(stored["message"]["data"].as_str().unwrap()).unwrap();
    nats.request(
        key,
        &String::from_utf8(head).unwrap().replace(r#"outages\":3"#, r#"outages\":9"#),
    );
    let error = &session.wait(&analysis)["error"];
    assert_eq!(error["code"], "unavailable");
    assert!(error["detail"].as_str().unwrap().contains("10 attempts"), "{error}");
}

#[test]
#[ignore = "needs nats-server"]
fn a_job_that_kills_three_workers_is_failed() {
    let nats = Nats::start();
    let front = nats.front_end();
    let mut workers = [(); 4].map(|()| nats.faulty_worker(&[]));
    let session = small(&front);
    assert_eq!(session.wait(&session.submit("exit", json!({})).json())["error"]["code"], "crashed");
    assert_eq!(workers.iter_mut().filter_map(|w| w.process.try_wait().unwrap()).count(), 3);
    assert_right(&session, &session.submit("post", json!({})).json());
}

#[test]
#[ignore = "needs nats-server"]
fn a_worker_takes_only_what_fits_its_memory() {
    let nats = Nats::start();
    let front = nats.front_end();
    let large = Study::new(30_000, 8).send(&front, "large");
    let enif = json!({"method": {"name": "enif"}});
    let waiting = large.submit("post", enif.clone()).json();
    let needed = waiting["estimated_memory_bytes"].as_u64().unwrap();
    let _small = nats.worker(&["--memory", &(needed - 1).to_string()]);
    let session = small(&front);
    assert_right(&session, &session.submit("post", json!({})).json());
    assert_eq!(outwait_the_lease(&large, &waiting)["status"], "queued");
    // By now the front end has heard how large the workers are.
    large.submit("more", enif).refused(422, "not_enough_memory", "--memory");
    let _large = nats.worker(&["--memory", &needed.to_string()]);
    assert_eq!(large.wait(&waiting)["status"], "succeeded");
}

#[test]
#[ignore = "needs nats-server"]
fn a_queue_that_was_lost_is_made_again_from_the_records() {
    let nats = Nats::start();
    let analysis = small(&nats.front_end()).submit("post", json!({})).json();
    assert_eq!(nats.request("$JS.API.STREAM.DELETE.assimilo-jobs", "")["success"], true);
    let (_worker, front) = (nats.worker(&[]), nats.front_end());
    assert_right(&front.at("/v1/sessions/s"), &analysis);
}
