//! Stored data outlive the release and the machine that wrote them.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use ndarray::Array2;
use serde_json::{Value, json};
use support::released;

use crate::server::{Client, Server, refusal_to_start, serve};
use crate::study::{NPY, Study, npy_with, small};

pub const TAR: &str = "application/x-tar";

/// Everything that can be read from a session, by path.
pub fn contents(session: &Client) -> BTreeMap<String, Value> {
    let mut paths = Vec::new();
    let list = |path| session.get(path).json()["items"].as_array().unwrap().clone();
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    for group in list("/groups") {
        let at = format!("/groups/{}", text(&group["name"]));
        paths
            .extend(group["parts"].as_array().unwrap().iter().map(|p| format!("{at}/{}", text(p))));
        paths.push(at);
    }
    for set in list("/observations") {
        let (at, operators) = (format!("/observations/{}", text(&set["name"])), &set["operators"]);
        paths.extend(
            operators.as_array().unwrap().iter().map(|g| format!("{at}/operator/{}", text(g))),
        );
        paths.extend((set["correlated"] == true).then(|| format!("{at}/covariance")));
        paths.push(at);
    }
    for ensemble in list("/ensembles") {
        let at = format!("/ensembles/{}", text(&ensemble["name"]));
        for kind in ["parameters", "responses", "perturbations"] {
            paths.extend(
                ensemble[kind]
                    .as_object()
                    .unwrap()
                    .keys()
                    .map(|name| format!("{at}/{kind}/{name}")),
            );
        }
        paths.push(at);
    }
    paths.extend(
        list("/analyses").iter().map(|analysis| format!("/analyses/{}", text(&analysis["id"]))),
    );
    paths.into_iter().map(|path| (path.clone(), session.get(&path).json())).collect()
}

fn files(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let entries = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let within = |path: PathBuf| match path.is_dir() {
        true => files(&path),
        false => [(path.clone(), fs::read(path).unwrap())].into(),
    };
    entries.flat_map(within).collect()
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let mut server = Server::embedded(&[]);
    small(&server);
    server.kill();
    let data = server.data_dir();
    fs::write(data.join("format"), "assimilo store 999\n").unwrap();
    fs::write(data.join("arrays").join("0a".repeat(16)), "not ours to sweep").unwrap();
    let before = files(&data);
    assert!(refusal_to_start(serve(&data, &[])).contains("format 999"));
    assert!(files(&data) == before);
}

#[test]
fn an_archive_moves_a_session_in_the_middle_of_mda() {
    let (mut source, study) = (Server::start(), Study::new(5000, 4));
    let session = study.send(&source, "s");
    session.post("/groups/x/graph", &json!({"edges": [[0, 1]]})).ok();
    session.analyse("one", json!({"method": {"name": "enif"}, "mda": {"step": 1}}));
    session.upload("/ensembles/one/responses/data", &study.responses).ok();
    let (expected, archive) = (contents(&session), session.get("/archive").ok().body);

    let target = Server::start();
    let moved = target.at("/v1/sessions/moved");
    assert_eq!(moved.post_as("/archive", TAR, &*archive).status, 201);
    assert_eq!(moved.post_as("/archive", TAR, &*archive).status, 200);
    assert!(contents(&moved) == expected);
    moved.upload("/ensembles/prior/responses/data", &-&study.responses).refused(
        409,
        "input_fixed",
        "",
    );
    let next = json!({"prior": "one", "method": {"name": "enif"}, "mda": {"step": 2}});
    let [here, there] = [&session, &moved].map(|session| {
        session.analyse("two", next.clone());
        session.download("/ensembles/two/parameters/x")
    });
    assert_eq!(here, there);

    // A copy beside the original shares nothing with it.
    session.post_as("/archive", TAR, &*archive).refused(409, "name_taken", "session s");
    source.post_as("/v1/sessions/copy/archive", TAR, archive).ok();
    session.delete("").ok();
    source.restart(&["--workers", "0"]);
    let copy = source.at("/v1/sessions/copy");
    assert!(contents(&copy) == expected);

    let queued = copy.submit("two", next.clone()).json();
    let resumed = target.at("/v1/sessions/resumed");
    resumed.post_as("/archive", TAR, copy.get("/archive").ok().body).ok();
    assert_eq!(resumed.status(&queued), "cancelled");
    resumed.analyse("two", next);
}

#[test]
fn a_damaged_archive_imports_nothing() {
    let server = Server::start();
    let session = Study::new(5000, 4).send(&server, "s");
    let archive = session.get("/archive").ok().body;
    session.delete("").ok();
    let flipped = |at: usize| [&archive[..at], &[archive[at] ^ 1], &archive[at + 1..]].concat();
    let middle = archive.len() / 2;
    for damaged in [flipped(3), flipped(600), flipped(middle), archive[..middle].into(), vec![]] {
        session.post_as("/archive", TAR, damaged).refused(400, "malformed", "not a sound archive");
        assert_eq!(session.get("").status, 404);
        server.assert_array_files(0);
    }
}

/// Whether `now` has all that `then` had. A later release may add fields.
pub fn keeps(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(_), Value::Object(then)) => then.iter().all(|(k, v)| keeps(&now[k], v)),
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| keeps(now, then))
        }
        _ => now == then,
    }
}

fn large_array() -> Array2<f64> {
    Array2::from_shape_fn((8300, 2), |(row, member)| (row % 7 + member) as f64)
}

fn second_step() -> Value {
    json!({"prior": "one", "observations": ["data", "core"], "method": {"name": "enif"}, "mda": {"step": 2}})
}

pub fn copy_directory(from: &Path, to: &Path) {
    for (path, bytes) in files(from) {
        let copy = to.join(path.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::write(copy, bytes).unwrap();
    }
}

/// Asserts that the session is the first format's study, and that its MDA can go on.
pub fn assert_whole(session: &Client) {
    let expected = fs::read_to_string("tests/data/format-1/contents.json").unwrap();
    for (path, then) in expected.parse::<Value>().unwrap().as_object().unwrap() {
        assert!(keeps(&session.get(path).json(), then), "{}{path} has changed", session.url);
    }
    for analysis in session.get("/analyses").json()["items"].as_array().unwrap() {
        let at = format!("/analyses/{}", analysis["id"].as_str().unwrap());
        if analysis["posterior"] == "one" {
            for view in ["precision/x", "diagnostics", "report"] {
                session.get(&format!("{at}/{view}")).ok();
            }
        }
    }
    session.analyse("two", second_step());
}

#[test]
fn what_the_first_format_wrote_opens_whole() {
    let fixture = Path::new("tests/data/format-1");
    let server = Server::exactly(tempfile::tempdir().unwrap(), |data| {
        copy_directory(&fixture.join("data"), data);
        serve(data, &[])
    });
    assert_whole(&server.at("/v1/sessions/study"));
    let (other, archive) = (Server::start(), fs::read(fixture.join("session.tar")).unwrap());
    other.post_as("/v1/sessions/imported/archive", TAR, archive).ok();
    assert_whole(&other.at("/v1/sessions/imported"));
    let waiting = server.at("/v1/sessions/waiting");
    assert_eq!(waiting.wait(&waiting.get("/analyses").json()["items"][0])["status"], "succeeded");
    assert_eq!(waiting.download("/ensembles/prior/parameters/x"), large_array());
}

#[test]
fn schedules_that_the_first_release_left_half_done_are_finished() {
    let server = Server::start();
    let session = server.at("/v1/sessions/resumed");
    let archive = fs::read(format!("{}/session.tar", released::SCHEDULES)).unwrap();
    session.post_as("/archive", TAR, archive).ok();
    for name in released::METHODS {
        let last =
            json!({"prior": format!("{name}-2"), "method": {"name": name}, "mda": {"step": 3}});
        session.analyse(name, last);
        released::assert_finished(
            name,
            &session.download(&format!("/ensembles/{name}/parameters/x")),
        );
    }
}

/// Run this once for each new format, and add its directory to the test above.
#[test]
#[ignore = "writes a fixture"]
fn write_the_fixture_of_this_format() {
    let (mut server, study) = (Server::embedded(&[]), Study::new(12, 10));
    let format = fs::read_to_string(server.data_dir().join("format")).unwrap();
    let fixture = PathBuf::from(format.trim().replace("assimilo store ", "tests/data/format-"));
    fs::create_dir(&fixture).expect("a fixture is never rewritten");

    let session = study.send(&server, "study");
    let core = json!({"values": [0.1, 0.2], "std": 0.5, "locations": [[4], null]});
    let sent = [
        ("/groups", json!({"name": "y", "size": 3})),
        ("/groups/y/active", json!([1, 0, 1])),
        ("/groups/y/graph", json!({"edges": [[0, 2]]})),
        ("/groups/y/coordinates", json!([[0, 1], [2, 3]])),
        ("/groups/y/regions", json!([1, 1, -2])),
        ("/groups/y/precision", json!([[2, -1], [-1, 2]])),
        ("/observations/core", core),
        ("/observations/core/covariance", json!([[1, 0.5], [0.5, 1]])),
        ("/observations/core/operator/y", json!([[1, 0], [0, 1]])),
    ];
    sent.iter().for_each(|(path, body)| drop(session.post(path, body).ok()));
    let single: Vec<_> = study.prior.iter().skip(100).map(|&x| x as f32).collect();
    let single = npy_with("<f4", false, &[2, 10], bytemuck::cast_slice(&single));
    session.post_as("/ensembles/prior/parameters/y", NPY, single).ok();
    session.upload("/ensembles/prior/perturbations/data", &(&study.responses * 0.1)).ok();
    session.post("/ensembles/prior/responses/data/members/4", &json!([null, null, null])).ok();
    let bounded = json!({"x": {"bounds": {"min": -9.0}}});
    let first = json!({"observations": ["data", "core"], "method": {"name": "enif"}, "mda": {"step": 1}, "groups": bounded});
    session.analyse("one", first);
    for id in [0, 1, 2, 3, 5, 6, 7, 8] {
        let responses = json!(study.responses.column(id).to_vec());
        session.post(&format!("/ensembles/one/responses/data/members/{id}"), &responses).ok();
    }
    session.wait(
        &session.submit("failed", json!({"screening": true, "outlier_threshold": 1e-9})).json(),
    );
    fs::write(fixture.join("contents.json"), json!(contents(&session)).to_string() + "\n").unwrap();
    fs::write(fixture.join("session.tar"), session.get("/archive").ok().body).unwrap();

    server.restart(&["--workers", "0"]);
    let prior = large_array();
    let waiting = Study { responses: prior.slice(ndarray::s![..3, ..]).to_owned(), prior };
    waiting.send(&server, "waiting").submit("post", json!({})).ok();
    server.terminate();
    server.process.wait().unwrap();
    fs::create_dir_all(fixture.join("data/arrays")).unwrap();
    for (path, bytes) in files(&server.data_dir()) {
        if !path.ends_with("lock") && !path.ends_with("reserve") {
            let copy = fixture.join("data").join(path.strip_prefix(server.data_dir()).unwrap());
            fs::write(copy, bytes).unwrap();
        }
    }
}
