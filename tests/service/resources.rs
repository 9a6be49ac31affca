//! Everything that is created can be listed, read and deleted.

use serde_json::{Value, json};

use crate::server::{Client, Server};
use crate::study::{Study, small};

fn all_pages(client: &Client, path: &str, field: &str) -> Vec<Value> {
    let (mut items, mut query) = (Vec::new(), String::new());
    loop {
        let page = client.get(&format!("{path}?limit=2{query}")).json();
        assert!((1..=2).contains(&page["items"].as_array().unwrap().len()));
        items.extend(page["items"].as_array().unwrap().iter().map(|item| item[field].clone()));
        let Some(next) = page["next"].as_str() else { return items };
        query = format!("&after={next}");
    }
}

#[test]
fn lists_are_paged() {
    let (server, study) = (Server::start(), Study::new(6, 8));
    let session = study.send(&server, "s");
    for name in ["b", "a.1", "a"] {
        server.session(name, json!([{"name": "x", "size": 1}]));
        session.post("/groups", &json!({"name": name, "size": 1})).ok();
        session.post(&format!("/observations/{name}"), &json!({"values": [1], "std": 1})).ok();
        session.analyse(name, json!({}));
    }
    assert_eq!(all_pages(&server, "/v1/sessions", "name"), ["a", "a.1", "b", "s"]);
    assert_eq!(all_pages(&session, "/groups", "name"), ["a", "a.1", "b", "x"]);
    assert_eq!(all_pages(&session, "/observations", "name"), ["a", "a.1", "b", "data"]);
    assert_eq!(all_pages(&session, "/ensembles", "name"), ["a", "a.1", "b", "prior"]);
    assert_eq!(all_pages(&session, "/analyses", "posterior"), ["b", "a.1", "a"]);
    server.get("/v1/sessions?limit=0").refused(422, "invalid_option", "limit");

    server.delete("/v1/sessions/a").ok();
    session.delete("/ensembles/a").ok();
    assert_eq!(all_pages(&server, "/v1/sessions", "name"), ["a.1", "b", "s"]);
    assert_eq!(session.download("/ensembles/a.1/parameters/x").dim(), (6, 8));
}

#[test]
fn parts_and_matrices_are_read_back_and_deleted() {
    let server = Server::start();
    let session = server.session("s", json!([{"name": "x", "size": 2}]));
    let set = json!({"values": [1.0, 2.0], "std": [0.5, 0.5], "keys": ["a", "b"], "locations": [[1.0], [null]]});
    let matrix = json!({"shape": [2, 2], "rows": [0, 0, 1, 1], "columns": [0, 1, 0, 1], "values": [2.0, -1.0, -1.0, 2.0]});
    let things = [
        ("/groups/x/active", json!([1.0, 1.0])),
        (
            "/groups/x/graph",
            json!({"shape": [2, 2], "rows": [0, 1], "columns": [1, 0], "values": [1.0, 1.0]}),
        ),
        ("/groups/x/coordinates", json!([[0.5, 1.0], [2.0, 3.0]])),
        ("/groups/x/regions", json!([-3.0, 7.0])),
        ("/groups/x/precision", matrix.clone()),
        ("/observations/data", set),
        ("/observations/data/covariance", matrix.clone()),
        ("/observations/data/operator/x", matrix),
        ("/ensembles/e/parameters/x", json!([[1.0, 2.0], [3.0, 4.0]])),
        ("/ensembles/e/responses/data", json!([[1.0, 2.0], [3.0, 5.0]])),
        ("/ensembles/e/perturbations/data", json!([[1.0, 2.0], [3.0, 6.0]])),
    ];
    for (path, body) in &things {
        let (first, again) = (session.post(path, body), session.post(path, body));
        assert_eq!((first.status, again.status), (201, 200), "{path}: {}", first.text());
        assert_eq!(first.body, again.body);
        assert_eq!(session.get(path).json(), *body);
    }
    let npz = session.get_as("/groups/x/precision", "application/x-npz").ok().body;
    assert_eq!(session.post_as("/groups/x/precision", "application/x-npz", npz).status, 200);
    session.delete("/groups/x").refused(409, "in_use", "ensemble e");
    let paths = things.iter().rev().map(|(path, _)| *path);
    for path in paths.chain(["/ensembles/e", "/groups/x", ""]) {
        assert_eq!(session.delete(path).status, 204, "{path}");
        assert_eq!((session.get(path).status, session.delete(path).status), (404, 404), "{path}");
    }
}

#[test]
fn a_set_keeps_its_rows_while_responses_rely_on_them() {
    let server = Server::start();
    let session = small(&server);
    let set = |keys| json!({"values": [1, 2, 3], "std": 2, "keys": keys});
    session.post("/observations/data", &set(["a", "b", "c"])).ok();
    session.post("/observations/data", &set(["b", "a", "c"])).refused(409, "in_use", "responses");
    session.delete("/observations/data").ok();
    assert_eq!(session.get("/ensembles/prior").json()["responses"], json!({}));
}

#[test]
fn a_session_is_created_once() {
    let server = Server::start();
    let create = |size| {
        server.post("/v1/sessions", &json!({"name": "s", "groups": [{"name": "x", "size": size}]}))
    };
    let (first, again) = (create(3), create(3));
    assert_eq!((first.status, again.status), (201, 200));
    assert_eq!(first.body, again.body);
    create(4).refused(409, "name_taken", "other groups");
}

#[test]
fn a_deleted_analysis_leaves_its_posterior_and_frees_its_inputs() {
    let server = Server::start();
    let session = small(&server);
    let path = format!("/analyses/{}", session.analyse("post", json!({}))["id"].as_str().unwrap());
    session.delete(&path).ok();
    session.get(&path).refused(404, "not_found", "no analysis");
    assert_eq!(session.download("/ensembles/post/parameters/x").dim(), (6, 8));
    session.post("/ensembles/prior/responses/data/members/0", &json!([1, 2, 3])).ok();
}
