//! Each warning is raised by its fault, and by no other.

use ndarray::{Array2, s};
use serde_json::{Value, json};
use support::{normals, rng};

use super::diagnostics;
use crate::server::{Client, Server};

/// 200 independent cells and 40 members. The first cells are observed directly, with errors of 1.
struct Case {
    observed: usize,
    bias: f64,
    crashed: usize,
    /// What the members miss each observation by afterwards.
    miss: f64,
    more: Value,
}

fn sound() -> Case {
    Case { observed: 30, bias: 0.0, crashed: 4, miss: 1.0, more: json!({}) }
}

impl Case {
    fn analyse(&self, session: &Client) -> Value {
        let (prior, m) = (normals(&mut rng(1), 200, 40), self.observed);
        let values = normals(&mut rng(2), m, 1) * 2_f64.sqrt() + self.bias;
        session
            .post("/observations/data", &json!({"values": values.as_slice(), "std": vec![1; m]}))
            .ok();
        let mut responses = prior.slice(s![..m, ..]).to_owned();
        responses.slice_mut(s![.., ..self.crashed]).fill(f64::NAN);
        session.upload("/ensembles/prior/parameters/x", &prior).ok();
        session.upload("/ensembles/prior/responses/data", &responses).ok();
        let analysis = session.analyse("post", self.more.clone());
        let after = Array2::from_elem((m, 40 - self.crashed), self.miss) + values;
        session.upload("/ensembles/post/responses/data", &after).ok();
        analysis
    }

    fn warnings(&self) -> Vec<String> {
        let server = Server::start();
        let session = server.session("s", json!([{"name": "x", "size": 200}]));
        codes(&diagnostics(&session, &self.analyse(&session)))
    }
}

/// Those that the method itself gives are left aside.
fn codes(diagnostics: &Value) -> Vec<String> {
    let warnings =
        diagnostics["warnings"].as_array().unwrap().iter().filter(|w| w["code"] != "analysis");
    warnings
        .inspect(|w| assert!(w["mend"].is_string()))
        .map(|w| w["code"].as_str().unwrap().into())
        .collect()
}

#[test]
fn a_sound_update_raises_none() {
    assert_eq!(sound().warnings(), [""; 0]);
}

#[test]
fn far_more_data_than_members_collapse_the_ensemble() {
    assert_eq!(Case { observed: 200, ..sound() }.warnings(), ["ensemble_collapse"]);
}

#[test]
fn a_collapse_that_builds_up_over_mda_steps_is_seen() {
    let server = Server::start();
    let session = server.session("s", json!([{"name": "x", "size": 200}]));
    let mda = |step| json!({"weights": [1, 1], "step": step});
    let first = Case { observed: 200, more: json!({"mda": mda(1)}), ..sound() }.analyse(&session);
    session
        .upload("/ensembles/post/responses/data", &session.download("/ensembles/post/parameters/x"))
        .ok();
    let second = session.analyse("last", json!({"prior": "post", "mda": mda(2)}));
    let [first, second] = [first, second].map(|analysis| diagnostics(&session, &analysis));
    let ratio = |step: &Value, name: &str| step["groups"][0][name].as_f64().unwrap();
    let product = ratio(&first, "variance_ratio") * ratio(&second, "variance_ratio");
    assert_eq!(ratio(&second, "cumulative_variance_ratio"), product);
    let collapsed = |step| codes(step).contains(&"ensemble_collapse".into());
    assert!(ratio(&second, "variance_ratio") > ratio(&first, "variance_ratio"));
    assert!(!collapsed(&first) && collapsed(&second), "{} {}", first["groups"], second["groups"]);
}

#[test]
fn biased_data_lie_outside_the_prior() {
    assert_eq!(Case { bias: 4.0, ..sound() }.warnings(), ["data_outside_prior"]);
}

#[test]
fn more_than_a_tenth_of_the_members_is_many_to_lose() {
    assert_eq!(Case { crashed: 5, ..sound() }.warnings(), ["members_lost"]);
}

#[test]
fn members_that_fit_the_noise_are_overfitted_unless_the_data_are_too_few_to_tell() {
    assert_eq!(Case { miss: 0.2, ..sound() }.warnings(), ["overfit"]);
    assert_eq!(Case { miss: 0.2, observed: 3, ..sound() }.warnings(), [""; 0]);
}

#[test]
fn a_misfit_that_rises_is_named() {
    assert_eq!(Case { miss: 3.0, ..sound() }.warnings(), ["misfit_rose"]);
}

#[test]
fn a_poor_fit_is_named_only_when_no_step_is_left() {
    let poor = Case { bias: 4.0, miss: 3.0, ..sound() };
    assert_eq!(poor.warnings(), ["data_outside_prior", "poor_fit"]);
    let early = Case { more: json!({"mda": {"weights": [1, 1], "step": 1}}), ..poor };
    assert_eq!(early.warnings(), ["data_outside_prior"]);
}
