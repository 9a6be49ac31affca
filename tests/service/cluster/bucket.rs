//! Buckets that are full, away or slow, or lose their power. These tests mostly wait.

use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, Instant};

use ndarray::Array2;
use serde_json::json;

use super::seaweed::{Fate, Relay, Seaweed};
use crate::analyses::by_library;
use crate::nats::Nats;
use crate::server::{Client, eventually};
use crate::study::{Study, small};

const PRIOR: &str = "/ensembles/prior/parameters/x";
const MORE: &str = "/ensembles/more/parameters/x";

fn is_write(line: &str) -> bool {
    line.starts_with("PUT")
}

fn is_completion(line: &str) -> bool {
    line.starts_with("POST") && line.contains("uploadId=")
}

/// A session, and an array for it that goes to a bucket in two parts.
fn in_two_parts(front: &Client) -> (Client, Array2<f64>) {
    let values = Array2::from_shape_fn((11_000, 100), |(i, j)| (100 * i + j) as f64);
    (front.session("large", json!([{"name": "x", "size": 11_000}])), values)
}

/// Writes fail in every passing way, for `seconds` from the first.
fn outage(seconds: u64) -> impl FnMut(&str) -> Fate + Send {
    let fates = [Fate::Answer(500, "InternalError"), Fate::HangUp, Fate::Answer(503, "SlowDown")];
    let (mut start, mut fates) = (None, fates.into_iter().cycle());
    move |line| {
        let begun = is_write(line) || start.is_some();
        if begun && start.get_or_insert_with(Instant::now).elapsed() < Duration::from_secs(seconds)
        {
            return fates.next().unwrap();
        }
        Fate::Pass
    }
}

#[test]
#[ignore = "needs nats-server, weed and the right to mount a disk"]
fn a_full_seaweedfs_fails_uploads_and_jobs_but_not_reads_or_deletes() {
    let (store, nats) = (Seaweed::on_disk("-t tmpfs -o size=5m tmpfs"), Nats::on_disk(""));
    let [front, worker] = ["serve", "worker"].map(|role| nats.with_bucket(role, store.port(), &[]));
    let study = Study::new(10_000, 40);
    let session = study.send(&front, "s");
    let analysis = session.submit("post", json!({})).json();
    session.upload(MORE, &study.prior).refused(507, "storage_full", "most likely full");
    assert_eq!(session.wait(&analysis)["error"]["code"], "storage_full");
    assert_eq!(worker.log().matches("analysis begun").count(), 1);
    assert!(session.download(PRIOR) == study.prior);
    session.delete("/ensembles/prior").ok();
    session.delete("").ok();
}

#[test]
#[ignore = "needs nats-server and weed"]
fn what_a_store_refuses_is_named_and_not_sent_again() {
    let (store, nats) = (Seaweed::start(), Nats::on_disk(""));
    let relay = Relay::to(&store);
    let [front, _worker] = ["serve", "worker"].map(|role| nats.with_bucket(role, relay.port, &[]));
    let (session, prior) = (small(&front), Study::new(6, 8).prior);
    let answers = [
        (400, "InvalidRequest", 500, "storage"),
        (403, "AccessDenied", 500, "storage"),
        (501, "NotImplemented", 500, "storage"),
        (400, "XMinioAdminBucketQuotaExceeded", 507, "storage_full"),
        (403, "QuotaExceeded", 507, "storage_full"),
        (507, "InsufficientStorage", 507, "storage_full"),
        (507, "XMinioStorageFull", 507, "storage_full"),
    ];
    for (status, code, own_status, own_code) in answers {
        relay.set(move |line| if is_write(line) { Fate::Answer(status, code) } else { Fate::Pass });
        session.upload(MORE, &prior).refused(own_status, own_code, code);
        let failed = session.wait(&session.submit("post", json!({})).json());
        assert_eq!(failed["error"]["code"], own_code);
        assert_eq!(relay.count(is_write), 2, "{code}");
    }
    relay.set(|_| Fate::Answer(301, "PermanentRedirect"));
    session.get(PRIOR).refused(500, "storage", "region");
    relay.set(|_| Fate::Answer(404, "NoSuchBucket"));
    session.get(PRIOR).refused(503, "unavailable", "bucket is missing");
    front.get("/readyz").refused(503, "unavailable", "bucket is missing");

    // Records that have outgrown their head can still change, so that deleting goes on.
    relay.set(|line| if is_write(line) { Fate::Answer(500, "InternalError") } else { Fate::Pass });
    let groups: Vec<_> =
        (0..300).map(|n| json!({"name": format!("{n:0>128}"), "size": 1})).collect();
    front.session("many", json!(groups)).delete("").ok();
    assert_eq!(relay.count(is_write), 1);
    session.delete("/ensembles/prior").ok();
}

#[test]
#[ignore = "needs nats-server and weed"]
fn an_upload_outlasts_a_short_outage_and_a_result_a_long_one() {
    let (store, nats) = (Seaweed::start(), Nats::on_disk(""));
    let relays = [(); 3].map(|()| Relay::to(&store));
    let [front, unlucky, worker] = [("serve", 0), ("serve", 1), ("worker", 2)]
        .map(|(role, at)| nats.with_bucket(role, relays[at].port, &[]));
    let (session, (large, values)) = (small(&front), in_two_parts(&front));
    relays.iter().zip([10, 3600, 25]).for_each(|(relay, seconds)| relay.set(outage(seconds)));
    let analysis = session.submit("post", json!({})).json();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let upload = unlucky.at("/v1/sessions/s").upload(MORE, &Study::new(6, 8).prior);
            upload.refused(503, "unavailable", "the store of arrays");
            unlucky.get("/readyz").refused(503, "unavailable", "the store of arrays");
        });
        large.upload(PRIOR, &values).ok();
        assert!(large.download(PRIOR) == values);
    });
    assert_eq!(session.wait(&analysis)["status"], "succeeded");
    assert_eq!(session.download("/ensembles/post/parameters/x"), by_library(&Study::new(6, 8)));
    assert_eq!(worker.log().matches("analysis begun").count(), 1);

    // A result that waits does not keep its worker from a cancel.
    relays[2].set(outage(3600));
    let analysis = session.submit("next", json!({})).json();
    eventually(|| relays[2].count(is_write) > 0);
    session.cancel(&analysis);
    eventually(|| worker.metric("assimilo_jobs_running") == 0.0);
}

#[test]
#[ignore = "needs nats-server and weed"]
fn timeouts_and_slow_or_lost_completions_cost_no_upload() {
    let (store, nats) = (Seaweed::start(), Nats::on_disk(""));
    let relay = Relay::to(&store);
    let front = nats.with_bucket("serve", relay.port, &[("AWS_TIMEOUT", "4s")]);
    let (session, values) = in_two_parts(&front);
    let completions = [
        vec![Fate::Dawdle(6)],
        vec![Fate::LoseReply, Fate::Answer(404, "NoSuchUpload")],
        vec![Fate::Answer(200, "InternalError"), Fate::Pass],
    ];
    for (round, fates) in completions.into_iter().enumerate() {
        let (tries, mut fates) = (fates.len(), fates.into_iter());
        let mut silence = (round == 0).then_some(Fate::Silence);
        relay.set(move |line| {
            let first_part = silence.take_if(|_| is_write(line));
            if is_completion(line) { fates.next() } else { first_part }.unwrap_or(Fate::Pass)
        });
        let path = format!("/ensembles/{round}/parameters/x");
        session.upload(&path, &values).ok();
        assert_eq!(relay.count(is_completion), tries);
        assert!(session.download(&path) == values);
    }
    // An upload that the store has lost is not taken for complete.
    let mut fates = [Fate::HangUp, Fate::Answer(404, "NoSuchUpload")].into_iter();
    relay.set(move |line| if is_completion(line) { fates.next().unwrap() } else { Fate::Pass });
    session.upload(PRIOR, &values).refused(500, "storage", "refused");
}

/// The file behind a loop device holds what has reached the disk, and nothing of the cache above it.
#[test]
#[ignore = "needs nats-server, weed and the right to mount a disk"]
fn an_acknowledged_array_outlives_a_power_cut_of_the_shipped_store() {
    let (home, nats) = (tempfile::tempdir().unwrap(), Nats::on_disk(""));
    let [disk, after_cut] = ["disk", "after-cut"].map(|name| home.path().join(name));
    File::create(&disk).unwrap().set_len(64 << 20).unwrap();
    assert!(Command::new("mkfs.ext4").arg("-q").arg(&disk).status().unwrap().success());
    let store = Seaweed::on_disk(&format!("-o loop '{}'", disk.display()));
    let front = nats.with_bucket("serve", store.port(), &[]);
    let (large, values) = in_two_parts(&front);
    large.upload(PRIOR, &values).ok();
    small(&front);
    fs::copy(&disk, &after_cut).unwrap();
    drop((front, store));

    let store = Seaweed::on_disk(&format!("-o loop '{}'", after_cut.display()));
    let front = nats.with_bucket("serve", store.port(), &[]);
    assert!(front.at("/v1/sessions/large").download(PRIOR) == values);
    let responses = front.download("/v1/sessions/s/ensembles/prior/responses/data");
    assert_eq!(responses, Study::new(6, 8).responses);
}
