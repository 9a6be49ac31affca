//! Past a limit comes a quick refusal, on a server whose memory is capped.

use std::io::{Cursor, Read, Write};
use std::process::Command;

use ndarray::Array2;
use serde_json::json;

use crate::server::{Server, after, eventually, serve};
use crate::study::{NPY, npy_with, small};

const X: &str = "/ensembles/e/parameters/x";

/// A server that dies if it asks for more than 512 MB, touched or not, or runs for a minute.
fn capped(flags: &[&str]) -> Server {
    let flags = [flags, &["--threads", "1", "--workers", "1"]].concat();
    Server::launch(tempfile::tempdir().unwrap(), |data| {
        let mut command = serve(data, &flags);
        command.env("TOKIO_WORKER_THREADS", "2");
        after(Command::new("sh"), "ulimit -d 500000 && ulimit -t 60", &command)
    })
}

/// Sends these bytes alone, and reads until the server hangs up.
fn exchange(server: &Server, request: &str) -> String {
    let (mut stream, mut reply) = (server.connect(), String::new());
    stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut reply)).unwrap();
    reply
}

fn head(path: &str, media_type: &str, length: u64) -> String {
    format!(
        "POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: {media_type}\r\nContent-Length: {length}\r\n\r\n"
    )
}

#[test]
fn the_defaults_admit_real_use_and_take_no_memory_on_a_headers_word() {
    let server = capped(&[]);
    let session = server.session("s", json!([{"name": "x", "grid": {"shape": [1000, 1000, 10]}}]));
    let promise = |shape: &[usize], fortran| {
        session.post_as(X, NPY, npy_with("<f4", fortran, shape, &[0; 64]))
    };
    for fortran in [false, true] {
        promise(&[10_000_000, 10_000], fortran).refused(400, "malformed", "");
        promise(&[10_000_000, 1 << 40], fortran).refused(413, "too_large", "limit");
    }
    let reply = exchange(&server, &head(&format!("/v1/sessions/s{X}"), NPY, 1 << 60));
    assert!(reply.starts_with("HTTP/1.1 413"), "{reply}");

    for group in [
        json!({"name": "y", "size": 1_u64 << 30}),
        json!({"name": "y", "grid": {"shape": [1_u64 << 40, 1_u64 << 40]}}),
    ] {
        session.post("/groups", &group).refused(413, "too_large", "group y");
    }
    let huge =
        json!({"shape": [1_u64 << 40, 1_u64 << 40], "rows": [], "columns": [], "values": []});
    session.post("/groups/x/precision", &huge).refused(422, "wrong_shape", "rows");
    let inline =
        json!({"name": "x", "size": 2_000_000_000, "parameters": [[1, 2]], "graph": {"edges": []}});
    let problem = json!({"groups": [inline], "observations": [], "method": {"name": "enkf"}});
    server.post("/v1/assimilate", &problem).refused(422, "wrong_shape", "rows");
    for path in [X, "/analyses", "/observations/o", "/groups"] {
        let nested =
            session.post_as(path, "application/json", format!(r#"{{"a":{}"#, "[".repeat(100_000)));
        assert!([400, 422].contains(&nested.status), "{}", nested.text());
    }
    let name = "n".repeat(129);
    session.post("/groups", &json!({"name": name, "size": 1})).refused(422, "invalid_value", "128");
    session.post("/observations/many", &json!({"values": vec![1; 1_000_000], "std": 1})).ok();
}

#[test]
fn what_unfolds_is_stopped_at_the_limit() {
    let server = capped(&["--max-body", "4MB", "--max-decoded", "4MB"]);
    let session = small(&server);
    let repeats = "PERMX\n99999999999*1.0 /\n";
    for path in [&format!("{X}/members/0"), "/groups/x/regions"] {
        session.post_as(path, "text/x-grdecl", repeats).refused(413, "too_large", "limit");
    }
    let mut npz = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let arrays = [
        ("format", npy_with("|S3", false, &[], b"coo")),
        ("shape", npy_with("<i8", false, &[2], bytemuck::cast_slice(&[6_i64, 6]))),
        ("row", npy_with("<i4", false, &[1 << 20], &[0; 4 << 20])),
        ("col", npy_with("<i4", false, &[1 << 20], &[0; 4 << 20])),
        ("data", npy_with("<f4", false, &[1 << 20], &[0; 4 << 20])),
    ];
    for (name, bytes) in arrays {
        npz.start_file(format!("{name}.npy"), zip::write::SimpleFileOptions::default()).unwrap();
        npz.write_all(&bytes).unwrap();
    }
    let npz = npz.finish().unwrap().into_inner();
    assert!(npz.len() < 100_000);
    session.post_as("/groups/x/precision", "application/x-npz", npz).refused(
        413,
        "too_large",
        "limit",
    );
}

#[test]
fn each_limit_can_be_set() {
    let flags = "--max-body 1kB --max-request 300 --max-rows 10 --max-members 8 --max-groups 1 --memory 1MB";
    let server = capped(&flags.split(' ').collect::<Vec<_>>());
    let session = small(&server);
    session.post_as(X, "text/csv", "1,2\n".repeat(251)).refused(413, "too_large", "1000 bytes");
    let unsized_body = reqwest::blocking::Body::new(Cursor::new(" ".repeat(5000)));
    let chunked =
        session.request(reqwest::Method::POST, X).header("content-type", "application/json");
    crate::server::Answer::from(chunked.body(unsized_body)).refused(413, "too_large", "1000 bytes");
    session.post_as("/analyses", "application/json", " ".repeat(301)).refused(
        413,
        "too_large",
        "300",
    );
    session.post("/groups", &json!({"name": "y", "size": 11})).refused(
        413,
        "too_large",
        "limit is 10",
    );
    session.post("/groups", &json!({"name": "y", "size": 1})).refused(413, "too_large", "1 groups");
    session.upload(X, &Array2::zeros((6, 9))).refused(413, "too_large", "limit is 8");
    let member = |id| session.post(&format!("{X}/members/{id}"), &json!([1, 2, 3, 4, 5, 6]));
    (0..8).for_each(|id| drop(member(id).ok()));
    member(8).refused(413, "too_large", "limit of 8");
    session.submit("post", json!({})).refused(
        422,
        "not_enough_memory",
        "MB of memory, and the server has 1.0 MB",
    );
}

#[test]
fn a_small_matrix_with_a_vast_factor_is_refused_unless_it_needs_none() {
    // Links at random leave no order that keeps the factor sparse.
    let (size, mut rng) = (60_000, support::rng(1));
    let links = (0..3 * size).map(|k| (k % size, rand::RngExt::random_range(&mut rng, 0..size)));
    let links: std::collections::BTreeSet<_> =
        links.flat_map(|(i, j)| [(i, j), (j, i)]).chain((0..size).map(|i| (i, i))).collect();
    let (rows, columns): (Vec<_>, Vec<_>) = links.iter().copied().unzip();
    let matrix = |diagonal| {
        let values: Vec<_> = links.iter().map(|(i, j)| if i == j { diagonal } else { 1 }).collect();
        json!({"shape": [size, size], "rows": rows, "columns": columns, "values": values})
    };
    let server = capped(&["--memory", "300MB"]);
    let session = server.session("s", json!([{"name": "x", "size": size}]));
    session.post("/observations/data", &json!({"values": vec![0; size], "std": 1})).ok();
    for path in ["/groups/x/precision", "/observations/data/covariance"] {
        session.post(path, &matrix(8)).refused(422, "not_enough_memory", "positive definite");
        session.post(path, &matrix(100)).ok();
    }
    let group = json!({"name": "x", "parameters": vec![[0, 1]; size], "precision": matrix(8)});
    let problem = json!({"groups": [group], "observations": [], "method": {"name": "enif"}});
    server.post("/v1/assimilate", &problem).refused(413, "too_large", "checking the matrix");
}

#[test]
fn a_full_queue_says_when_to_retry() {
    let server = Server::with(&["--workers", "0", "--max-queue", "2"]);
    let session = small(&server);
    let [first, _] = ["a", "b"].map(|name| session.submit(name, json!({})).json());
    let refused = session.submit("c", json!({}));
    refused.refused(429, "queue_full", "2 analyses");
    assert!(refused.headers.contains_key("retry-after"));
    assert_eq!(session.submit("a", json!({})).json(), first);
    session.cancel(&first);
    session.submit("c", json!({})).ok();
}

#[test]
fn large_requests_share_a_budget() {
    let server = Server::with(&["--max-request", "1MB"]);
    let padded = || server.post_as("/v1/assimilate", "application/json", " ".repeat(900_000));
    let unfinished = head("/v1/assimilate", "application/json", 1_000_000) + &" ".repeat(950_000);
    let held: Vec<_> = (0..6).map(|_| server.connect()).collect();
    held.iter().for_each(|mut stream| stream.write_all(unfinished.as_bytes()).unwrap());
    eventually(|| {
        server.metric(r#"assimilo_requests_total{route="/v1/assimilate",status="429"}"#) > 0.0
    });
    small(&server).analyse("post", json!({}));
    drop(held);
    eventually(|| padded().status == 400);
}

#[test]
fn slow_clients_are_cut_off() {
    let mut server = Server::start();
    let session = server.session("s", json!([{"name": "x", "size": 1_500_000}]));
    session.upload(X, &Array2::zeros((1_500_000, 2))).ok();
    server.restart(&["--client-timeout", "0.3", "--max-connections", "1"]);
    assert_eq!(exchange(&server, "GET /healthz HTTP/1.1\r\nHo"), "");
    let reply =
        exchange(&server, &(head(&format!("/v1/sessions/s{X}"), "text/csv", 1000) + "1,2\n"));
    assert!(reply.starts_with("HTTP/1.1 408") && reply.contains("too_slow"), "{reply}");

    // The only connection goes to a client that reads nothing, until that is cut off.
    let mut deaf = server.connect();
    write!(deaf, "GET /v1/sessions/s{X} HTTP/1.1\r\nHost: localhost\r\nAccept: {NPY}\r\n\r\n")
        .unwrap();
    let reply =
        exchange(&server, "GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
    assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
    assert!(std::io::copy(&mut deaf, &mut std::io::sink()).unwrap_or(0) < 24_000_000);
}
