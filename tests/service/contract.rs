//! The OpenAPI document tells the truth.

use serde_json::Value;

use crate::server::Server;

fn operations(document: &Value) -> impl Iterator<Item = (&String, &Value)> {
    let paths = document["paths"].as_object().unwrap();
    paths.iter().flat_map(|(path, item)| item.as_object().unwrap().values().map(move |o| (path, o)))
}

#[test]
fn the_file_in_the_repository_is_current() {
    let served = Server::start().get("/openapi.json").ok().text();
    assert!(
        served == std::fs::read_to_string("openapi/openapi.json").unwrap(),
        "run `cargo run -- openapi > openapi/openapi.json`"
    );
}

#[test]
fn every_body_has_an_example_and_every_reference_a_target() {
    let document = Server::start().get("/openapi.json").json();
    for (path, operation) in operations(&document) {
        let bodies = operation["responses"].as_object().unwrap().values();
        for body in bodies.chain([&operation["requestBody"]]) {
            for (media_type, form) in body["content"].as_object().into_iter().flatten() {
                assert!(!form["example"].is_null(), "{path} has no example of {media_type}");
            }
        }
    }
    for rest in document.to_string().split(r##""$ref":"#"##).skip(1) {
        let pointer = rest.split('"').next().unwrap();
        assert!(document.pointer(pointer).is_some(), "nothing is at {pointer}");
    }
}

#[test]
fn the_examples_make_a_study_that_runs() {
    let server = Server::start();
    let document = server.get("/openapi.json").json();
    for (path, operation) in operations(&document) {
        let mut path = path.clone();
        for parameter in operation["parameters"].as_array().unwrap() {
            let (name, example) =
                (parameter["name"].as_str().unwrap(), parameter["example"].to_string());
            path = path.replace(&format!("{{{name}}}"), example.trim_matches('"'));
        }
        for (media_type, form) in
            operation["requestBody"]["content"].as_object().into_iter().flatten()
        {
            let body = form["example"].as_str().map_or(form["example"].to_string(), String::from);
            if form["schema"]["format"] != "binary" {
                let answer = server.post_as(&path, media_type, body);
                assert!(answer.status < 300, "{path} as {media_type}: {}", answer.text());
            }
        }
    }
    let session = server.at("/v1/sessions/egg");
    assert_eq!(session.wait(&session.get("/analyses").json()["items"][0])["status"], "succeeded");
}

#[test]
fn the_docs_need_nothing_from_elsewhere() {
    let server = Server::start();
    let page = server.get("/docs").ok().text();
    assert!(page.contains("swagger-ui-bundle.js") && !page.contains("://"));
    server.get("/docs/swagger-ui-bundle.js").ok();
    let settings = server.get("/docs/swagger-initializer.js").ok().text();
    assert!(settings.contains("/openapi.json") && settings.contains(r#""validatorUrl": "none""#));
}
