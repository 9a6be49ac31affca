//! What got a 2xx survives `kill -9` at any moment.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use ndarray::{Array2, s};
use rand::RngExt;
use reqwest::Method;
use reqwest::blocking::RequestBuilder;
use serde_json::json;
use support::rng;

use crate::server::{Answer, Client, Server};
use crate::study::{NPY, Study, from_npy, npy, request};

const KILLS: usize = 60;

const ARRAYS: [&str; 4] = [
    "/ensembles/prior/parameters/x",
    "/ensembles/prior/responses/data",
    "/ensembles/post/parameters/x",
    "/ensembles/post/responses/data",
];

/// What a client can see of a session, once its analyses have ended.
#[derive(Clone, PartialEq)]
struct Visible {
    arrays: [Option<Array2<f64>>; 4],
    ensembles: usize,
    analyses: usize,
}

fn visible(session: &Client) -> Option<Visible> {
    if session.get("").status == 404 {
        return None;
    }
    let list = |path| session.get(path).json()["items"].as_array().unwrap().clone();
    let analyses = list("/analyses");
    for analysis in &analyses {
        assert_eq!(session.wait(analysis)["status"], "succeeded");
    }
    let arrays = ARRAYS.map(|path| {
        Some(session.get_as(path, NPY)).filter(|a| a.status != 404).map(|a| from_npy(&a.ok().body))
    });
    // NaN equals nothing, itself included.
    let arrays = arrays.map(|array| Some(array?.mapv(|x| if x.is_nan() { f64::MAX } else { x })));
    Some(Visible { arrays, ensembles: list("/ensembles").len(), analyses: analyses.len() })
}

/// A request, or with none a wait for the analysis.
type Step = Option<RequestBuilder>;

fn script(session: &Client, study: &Study) -> Vec<Step> {
    let upload = |path: &str, values: &Array2<f64>| {
        Some(session.request(Method::POST, path).header("content-type", NPY).body(npy(values)))
    };
    let delete = |path| Some(session.request(Method::DELETE, path));
    let member = |array: &Array2<f64>| &array.slice(s![.., ..1]) * 0.5;
    vec![
        upload(ARRAYS[0], &(&study.prior + 1.0)),
        upload(ARRAYS[0], &study.prior),
        upload(&format!("{}/members/3", ARRAYS[0]), &member(&study.prior)),
        upload(ARRAYS[1], &study.responses),
        Some(session.request(Method::POST, "/analyses").json(&request("post", json!({})))),
        None,
        upload(&format!("{}/members/1", ARRAYS[3]), &member(&study.responses)),
        delete("/ensembles/prior"),
        delete(""),
    ]
}

/// Whether the step was acknowledged.
fn take(step: Step, session: &Client) -> bool {
    let answer = |request| Answer::to(request).ok().map(Answer::ok);
    match step {
        Some(request) => answer(request).is_some(),
        None => answer(session.request(Method::GET, "/analyses")).is_some_and(|list| {
            let path =
                format!("/analyses/{}?wait=100", list.json()["items"][0]["id"].as_str().unwrap());
            answer(session.request(Method::GET, &path)).is_some()
        }),
    }
}

#[test]
fn nothing_acknowledged_is_lost_and_nothing_is_half_done() {
    let (mut server, study) = (Server::start(), Study::new(17_000, 4));

    // An undisturbed run gives the state after each step, and how long each takes.
    let session = study.open(&server, "s");
    let mut states = vec![visible(&session)];
    for step in script(&session, &study) {
        assert!(take(step, &session));
        states.push(visible(&session));
    }
    let session = study.open(&server, "s");
    let timed = |step| (Instant::now(), take(step, &session)).0.elapsed();
    let durations: Vec<Duration> = script(&session, &study).into_iter().map(timed).collect();

    let (mut rng, mut cut_short) = (rng(1), 0);
    for kill in 0..KILLS {
        let (session, target) = (study.open(&server, "s"), kill % durations.len());
        let (steps, (reached, at_target)) = (script(&session, &study), mpsc::channel());
        let client = std::thread::spawn(move || {
            let steps = steps.into_iter().enumerate().map(|(number, step)| {
                if number == target {
                    reached.send(()).unwrap();
                }
                take(step, &session)
            });
            steps.take_while(|&acknowledged| acknowledged).count()
        });
        at_target.recv().unwrap();
        std::thread::sleep(durations[target].mul_f64(rng.random()));
        server.kill();
        let acknowledged = client.join().unwrap();
        cut_short += usize::from(acknowledged < durations.len());

        server.restart(&[]);
        let session = server.at("/v1/sessions/s");
        let state = visible(&session);
        let allowed = &states[acknowledged..states.len().min(acknowledged + 2)];
        assert!(allowed.contains(&state), "kill {kill} came after {acknowledged} steps");
        if state.is_some() {
            session.delete("").ok();
        }
        server.assert_array_files(0);
    }
    assert!(cut_short > KILLS / 2, "only {cut_short} kills interrupted anything");
}
