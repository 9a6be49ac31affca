//! Stored data outlive the release and the machine that wrote them.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::server::{Client, Server, refusal_to_start, serve};
use crate::study::{Study, small};

const TAR: &str = "application/x-tar";

/// Everything that can be read from a session, by path.
fn contents(session: &Client) -> BTreeMap<String, Value> {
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
    let mut server = Server::start();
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
        assert!(server.array_files().is_empty());
    }
}
