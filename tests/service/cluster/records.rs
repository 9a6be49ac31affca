//! The records in NATS: many writers, lost replies, sizes, the sweep, and old formats.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};

use serde_json::json;

use super::wire::Wire;
use crate::nats::Nats;
use crate::server::{eventually, refusal_to_start};
use crate::stored::{TAR, assert_whole, copy_directory};
use crate::study::{Study, small};

const PRIOR: &str = "/ensembles/prior/parameters/x";

#[test]
#[ignore = "needs nats-server"]
fn members_sent_at_once_through_two_front_ends_all_arrive() {
    let (nats, study) = (Nats::start(), Study::new(3, 400));
    let fronts = [nats.front_end(), nats.front_end()];
    study.open(&fronts[0], "s");
    std::thread::scope(|scope| {
        for sender in 0..8 {
            let (session, prior) = (fronts[sender % 2].at("/v1/sessions/s"), &study.prior);
            scope.spawn(move || {
                for id in (sender..400).step_by(8) {
                    let member = json!(prior.column(id).to_vec());
                    assert_eq!(session.post(&format!("{PRIOR}/members/{id}"), &member).status, 201);
                }
            });
        }
    });
    assert!(fronts.iter().any(|front| front.metric("assimilo_commit_conflicts_total") > 0.0));
    assert_eq!(nats.front_end().at("/v1/sessions/s").download(PRIOR), study.prior);
}

#[test]
#[ignore = "needs nats-server"]
fn a_change_whose_reply_was_lost_is_made_once_and_acknowledged() {
    let nats = Nats::start();
    let wire = Wire::to(&nats);
    let front = nats.process("serve", &["--nats", &wire.url], |_| ());
    let session = small(&front);
    wire.loses_a_reply.store(true, SeqCst);
    // Made twice, this would be a 404.
    session.delete("/ensembles/prior").ok();
    assert!(!wire.loses_a_reply.swap(true, SeqCst));
    let prior = Study::new(6, 8).prior;
    assert_eq!(session.upload(PRIOR, &prior).status, 201);
    assert!(!wire.loses_a_reply.load(SeqCst));
    assert_eq!(session.download(PRIOR), prior);
}

#[test]
#[ignore = "needs nats-server"]
fn a_record_may_be_larger_than_a_message_and_an_array_than_a_part() {
    let (nats, study) = (Nats::start(), Study::new(300_000, 9));
    let name = |number| format!("{number:0>128}");
    let groups: Vec<_> = (0..9000).map(|n| json!({"name": name(n), "size": 1})).collect();
    let (first, second) = (nats.front_end(), nats.front_end());
    first.session("many", json!(groups));
    study.send(&first, "large");
    assert_eq!(second.get("/v1/sessions").json()["items"][1]["groups"][8999]["name"], name(8999));
    assert!(second.at("/v1/sessions/large").download(PRIOR) == study.prior);
}

#[test]
#[ignore = "needs nats-server"]
fn only_arrays_that_are_old_and_unnamed_or_deleted_are_removed() {
    let (nats, study) = (Nats::on_disk(""), Study::new(3, 200));
    let mut front = nats.front_end();
    let session = study.open(&front, "s");
    for (id, member) in study.prior.columns().into_iter().enumerate() {
        session.post(&format!("{PRIOR}/members/{id}"), &json!(member.to_vec())).ok();
    }
    let arrays = nats.directory("arrays");
    let files = || fs::read_dir(&arrays).unwrap().map(|entry| entry.unwrap().path());
    assert!(files().count() > 202, "some records have left the head");

    let [old, young, foreign] =
        [&*"0a".repeat(16), &"0b".repeat(16), "notes.txt"].map(|name| arrays.join(name));
    [&old, &foreign].iter().for_each(|path| fs::write(path, "x").unwrap());
    let long_ago = SystemTime::now() - Duration::from_secs(8 * 24 * 3600);
    files().for_each(|path| File::open(path).unwrap().set_modified(long_ago).unwrap());
    fs::write(&young, "x").unwrap();
    let sweeper = nats.front_end();
    eventually(|| !old.exists());
    assert_eq!(sweeper.at("/v1/sessions/s").download(PRIOR), study.prior);

    session.delete("").ok();
    front.terminate();
    assert!(front.process.wait().unwrap().success());
    let mut left: Vec<_> = files().collect();
    left.sort();
    assert_eq!(left, [young, arrays.join("cluster"), foreign]);
}

#[test]
#[ignore = "needs nats-server"]
fn sessions_past_the_first_page_of_keys_are_listed_and_keep_their_arrays() {
    // The later block counts, and spares the keys a sync each.
    let home = tempfile::tempdir().unwrap();
    let unsynced = format!("jetstream {{ store_dir: {:?} }}", home.path());
    let nats = Nats::within(home, &unsynced);
    small(&nats.front_end());
    // These sort before every session, and name none, so that nobody reads them one by one.
    let mut stream = TcpStream::connect(("127.0.0.1", nats.port)).unwrap();
    let mut replies = BufReader::new(stream.try_clone().unwrap()).lines();
    stream.write_all(b"CONNECT {\"verbose\":false}\r\nSUB reply 1\r\n").unwrap();
    for batch in 0..101 {
        let key = |n| format!("PUB $KV.assimilo.session.-{batch}-{n} 1\r\nx\r\n");
        let keys: String = (0..1000).map(key).collect();
        let text = format!("{keys}PONG\r\nPUB $KV.assimilo.last reply 1\r\nx\r\n");
        stream.write_all(text.as_bytes()).unwrap();
        replies.find(|line| line.as_ref().unwrap().starts_with("MSG")).unwrap().unwrap();
    }
    let info = nats.request("$JS.API.STREAM.INFO.KV_assimilo", "");
    assert!(info["state"]["num_subjects"].as_u64().unwrap() > 101_000);

    let orphan = nats.directory("arrays").join("0a".repeat(16));
    fs::write(&orphan, "x").unwrap();
    let long_ago = SystemTime::now() - Duration::from_secs(8 * 24 * 3600);
    for entry in fs::read_dir(nats.directory("arrays")).unwrap() {
        File::open(entry.unwrap().path()).unwrap().set_modified(long_ago).unwrap();
    }
    let front = nats.front_end();
    eventually(|| !orphan.exists());
    assert_eq!(front.get("/v1/sessions").json()["items"][0]["name"], "s");
    assert_eq!(front.at("/v1/sessions/s").download(PRIOR), Study::new(6, 8).prior);
}

#[test]
#[ignore = "needs nats-server"]
fn a_newer_format_is_refused_untouched() {
    let nats = Nats::start();
    let front = nats.front_end();
    let newer = r#"{"format": 2, "value": "something else"}"#;
    nats.request("$KV.assimilo.session.cw", newer);
    let session = json!({"name": "s", "groups": [{"name": "x", "size": 1}]});
    front.post("/v1/sessions", &session).refused(500, "storage", "upgrade");
    nats.request("$KV.assimilo.cluster", newer);
    assert!(refusal_to_start(nats.command("worker", &front.data_dir(), &[])).contains("upgrade"));
}

const FIXTURE: &str = "tests/data/cluster-1";

#[test]
#[ignore = "needs nats-server"]
fn what_the_first_format_wrote_opens_whole() {
    let home = tempfile::tempdir().unwrap();
    copy_directory(Path::new(FIXTURE), home.path());
    let nats = Nats::within(home, "");
    let (front, _worker) = (nats.front_end(), nats.worker(&[]));
    assert_whole(&front.at("/v1/sessions/study"));
    let waiting = front.at("/v1/sessions/waiting");
    assert_eq!(waiting.wait(&waiting.get("/analyses").json()["items"][0])["status"], "succeeded");
    assert_eq!(waiting.get("").json()["groups"].as_array().unwrap().len(), 260);
}

/// Run this once for each new format, and add its directory to the test above.
#[test]
#[ignore = "writes a fixture"]
fn write_the_fixture_of_this_format() {
    fs::create_dir(FIXTURE).expect("a fixture is never rewritten");
    let (mut nats, study) = (Nats::on_disk(""), Study::new(6, 8));
    let front = nats.front_end();
    let archive = fs::read("tests/data/format-1/session.tar").unwrap();
    front.post_as("/v1/sessions/study/archive", TAR, archive).ok();
    // Enough for a sealed layer.
    let mut groups: Vec<_> =
        (1..260).map(|n| json!({"name": format!("{n:0>128}"), "size": 1})).collect();
    groups.push(json!({"name": "x", "size": 6}));
    let waiting = front.session("waiting", json!(groups));
    waiting.post("/observations/data", &json!({"values": [0, 0, 0], "std": 1})).ok();
    waiting.upload(PRIOR, &study.prior).ok();
    waiting.upload("/ensembles/prior/responses/data", &study.responses).ok();
    waiting.submit("post", json!({})).ok();
    nats.kill();
    for name in ["jetstream", "arrays"] {
        copy_directory(&nats.directory(name), &Path::new(FIXTURE).join(name));
    }
}
