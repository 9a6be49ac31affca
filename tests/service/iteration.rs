//! Iterations through the routes, and which earlier fit an analysis goes on from.

use assimilo::analysis::{self, Problem};
use assimilo::model::{Fitted, Grid, Group, ObservationSet};
use ndarray::{Array2, s};
use serde_json::{Value, json};
use support::{dense, normals, rng};

use crate::server::{Client, Server};
use crate::stored::TAR;
use crate::study::{STD, Study, VALUES, request, rows};

/// A simulator that is not linear.
pub fn simulate(members: &Array2<f64>) -> Array2<f64> {
    members.slice(s![..3, ..]).mapv(|x| x + 0.1 * x.powi(3))
}

/// The name of the ensemble that this round makes.
pub fn iterate(round: usize) -> String {
    if round == 0 { "prior".into() } else { format!("iter-{round}") }
}

/// Runs the members of an ensemble, and sends their responses.
pub fn respond(session: &Client, ensemble: &str) {
    let members = session.download(&format!("/ensembles/{ensemble}/parameters/x"));
    session.upload(&format!("/ensembles/{ensemble}/responses/data"), &simulate(&members)).ok();
}

pub fn run_round(session: &Client, method: &str, round: usize) -> Value {
    respond(session, &iterate(round - 1));
    let more = json!({"prior": iterate(round - 1), "method": {"name": method}, "iteration": round});
    session.analyse(&iterate(round), more)
}

fn path(analysis: &Value) -> String {
    format!("/analyses/{}", analysis["id"].as_str().unwrap())
}

#[test]
fn rounds_equal_the_librarys_past_restarts_archives_deletions_and_a_crashed_member() {
    let (mut server, study) = (Server::start(), Study::new(24, 40));
    let group = Group::on_grid("x", Grid::new(&[24]).unwrap());
    let set = ObservationSet::new("data", VALUES.into(), STD.into()).unwrap();
    let noise = normals(&mut rng(3), 3, 40) * dense::column(ndarray::aview1(&STD));
    for method in ["enif", "enkf"] {
        study.send(&server, method).upload("/ensembles/prior/perturbations/data", &noise).ok();
        let at = format!("/v1/sessions/{method}");
        let (mut members, mut fitted) = (study.prior.clone(), None::<Fitted>);
        let mut ids = Vec::from_iter(0..40);
        for round in 1..=3 {
            let mut settings = json!({"method": {"name": method}, "iteration": round, "seed": 1});
            let mut responses = simulate(&members);
            if round == 2 {
                responses.column_mut(5).fill(f64::NAN);
            }
            let problem = Problem::new().member_ids(&ids).group(&group, &members);
            let sent = (round == 1).then(|| noise.view());
            let problem = problem.observed_with(&set, Some(responses.view()), sent);
            let problem = fitted.iter().fold(problem, Problem::previous);
            let mut expected =
                analysis::update(&problem, &support::settings(settings.clone())).unwrap();
            (members, fitted) = (expected.groups.remove(0).into_f64(), Some(expected.fitted));
            ids = expected.record.members;

            let (session, prior, posterior) = (server.at(&at), iterate(round - 1), iterate(round));
            session.upload(&format!("/ensembles/{prior}/responses/data"), &responses).ok();
            settings["prior"] = prior.clone().into();
            let analysis = session.analyse(&posterior, settings);
            assert_eq!(analysis["record"]["iteration"]["number"], round);
            assert_eq!(session.get(&format!("/ensembles/{posterior}")).json()["iteration"], round);
            assert_eq!(session.download(&format!("/ensembles/{posterior}/parameters/x")), members);

            session.delete(&path(&analysis)).ok();
            session.delete(&format!("/ensembles/{prior}")).ok();
            if round == 1 {
                server.restart(&[]);
            } else {
                let archive = session.get("/archive").ok().body;
                session.delete("").ok();
                session.post_as("/archive", TAR, archive).ok();
            }
        }
        assert_eq!(ids.len(), 39);
    }
}

#[test]
fn a_round_out_of_order_is_refused_at_submission() {
    let (server, study) = (Server::start(), Study::new(6, 20));
    let session = study.send(&server, "s");
    let submit = |prior: &str, round: usize| {
        session.submit("next", json!({"prior": prior, "iteration": round}))
    };
    submit("prior", 2).refused(409, "mda_conflict", "start at iteration 1");
    submit("prior", 0).refused(422, "invalid_option", "from 1");
    let both = json!({"iteration": 1, "mda": {"step": 1}});
    session.submit("next", both).refused(422, "invalid_option", "both");
    for method in ["model_based", "parametric", "transport_map"] {
        let more = json!({"method": {"name": method}, "iteration": 1});
        session.submit("next", more).refused(422, "invalid_option", "iterate");
    }

    run_round(&session, "enkf", 1);
    respond(&session, "iter-1");
    submit("iter-1", 3).refused(409, "mda_conflict", "iteration 2 must come next");
    session.post("/observations/other", &json!({"values": [1], "std": [1]})).ok();
    let other_sets = json!({"prior": "iter-1", "iteration": 2, "observations": ["data", "other"]});
    session.submit("next", other_sets).refused(409, "mda_conflict", "keep the same sets");
    let second_step = json!({"prior": "iter-1", "mda": {"step": 2}});
    session.submit("next", second_step).refused(409, "mda_conflict", "start at step 1");
    let replaced = session.upload("/ensembles/iter-1/parameters/x", &study.prior);
    replaced.refused(409, "input_fixed", "made that ensemble");

    session.analyse("half", json!({"mda": {"weights": [1, 1], "step": 1}}));
    respond(&session, "half");
    for round in [1, 2] {
        submit("half", round).refused(409, "mda_conflict", "step 2 must come next");
    }
    session.analyse("whole", json!({"prior": "half", "mda": {"weights": [1, 1], "step": 2}}));
    respond(&session, "whole");
    submit("whole", 3).refused(409, "mda_conflict", "start at iteration 1");
    assert!(session.get("/ensembles/whole").json().get("iteration").is_none());
    for prior in ["whole", "iter-1"] {
        let anew =
            session.analyse(&format!("{prior}-anew"), json!({"prior": prior, "iteration": 1}));
        assert_eq!(anew["record"]["iteration"]["misfits"].as_array().unwrap().len(), 1);
    }
}

#[test]
fn a_round_is_admitted_with_the_first_prior_and_no_other_ensemble() {
    let (server, study) = (Server::start(), Study::new(5000, 20));
    let session = study.send(&server, "s");
    let [first, second] = [1, 2].map(|round| run_round(&session, "enkf", round));
    let single = session.analyse("single", json!({"prior": "prior", "method": {"name": "enkf"}}));
    let memory = |analysis: &Value| analysis["estimated_memory_bytes"].as_u64().unwrap();
    assert!(memory(&first) >= memory(&single) + 4 * 5000 * 20, "{first} {single}");
    assert_eq!(memory(&second), memory(&first));
}

#[test]
fn an_iteration_has_a_precision_and_an_operator() {
    let server = Server::start();
    let session = server.session("s", json!([{"name": "x", "size": 2}]));
    session.post("/groups/x/precision", &json!([[2, -1], [-1, 3]])).ok();
    session.post("/observations/data", &json!({"values": [4], "std": [2]})).ok();
    session.post("/observations/data/operator/x", &json!([[5, 7]])).ok();
    session.upload("/ensembles/prior/parameters/x", &normals(&mut rng(1), 2, 10)).ok();
    for round in 1..=2 {
        let more =
            json!({"prior": iterate(round - 1), "method": {"name": "enif"}, "iteration": round});
        let at = path(&session.analyse(&iterate(round), more));
        for (what, expected) in
            [("precision", &[2.0, -1.0, -1.0, 3.0][..]), ("operator", &[5.0, 7.0])]
        {
            let values = session.get(&format!("{at}/{what}/x")).json()["values"].take();
            let values: Vec<f64> = serde_json::from_value(values).unwrap();
            assert_eq!(values.len(), expected.len());
            assert!(values.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-5), "{values:?}");
        }
    }
    let at = path(&session.analyse("plain", json!({"iteration": 1})));
    session.get(&format!("{at}/precision/x")).refused(422, "missing_input", "only enif");
}

#[test]
fn one_request_can_be_a_first_iteration_and_no_later_one() {
    let (server, study) = (Server::start(), Study::new(6, 20));
    let assimilate = |round: usize| {
        let responses = rows(&simulate(&study.prior));
        let body = json!({
            "groups": [{"name": "x", "grid": {"shape": [6]}, "parameters": rows(&study.prior)}],
            "observations": [{"name": "data", "values": VALUES, "std": STD, "responses": responses}],
            "method": {"name": "enkf"}, "iteration": round, "seed": 1, "screening": false,
        });
        server.post("/v1/assimilate", &body)
    };
    let session = study.send(&server, "s");
    run_round(&session, "enkf", 1);
    let stored = session.download("/ensembles/iter-1/parameters/x");
    assert_eq!(assimilate(1).json()["parameters"]["x"], rows(&stored));
    assimilate(2).refused(409, "mda_conflict", "in a session");
}

#[test]
fn an_analysis_can_be_checked_before_any_member_is_run() {
    let (server, study) = (Server::start(), Study::new(6, 20));
    let session = study.open(&server, "s");
    session.upload("/ensembles/prior/parameters/x", &study.prior).ok();
    let check = |more: Value| session.post("/checks", &request("post", more));
    let memory = check(json!({"iteration": 1})).json()["estimated_memory_bytes"].take();
    check(json!({"iteration": 2})).refused(409, "mda_conflict", "iteration 1");
    check(json!({"groups": {"y": {}}})).refused(422, "unknown_name", "group y");
    check(json!({"posterior": "prior"})).refused(409, "name_taken", "prior");
    assert_eq!(session.get("/analyses").json()["items"], json!([]));
    assert_eq!(run_round(&session, "enkf", 1)["estimated_memory_bytes"], memory);

    let cramped = Server::with(&["--memory", "1MiB"]);
    let refusal = study.send(&cramped, "s").post("/checks", &request("post", json!({})));
    refusal.refused(422, "not_enough_memory", "raise --memory");
}

#[test]
fn parametric_starts_from_the_fit_that_made_the_prior_or_from_a_named_one() {
    let server = Server::start();
    let session = Study::new(30, 20).send(&server, "s");
    let parametric = |mut more: Value| {
        more["method"] = json!({"name": "parametric"});
        more
    };
    let fit = |posterior, more| session.analyse(posterior, parametric(more));
    let warm = |analysis: &Value| analysis["record"].to_string().contains(r#""warm_start":true"#);
    let members = |name: &str| session.download(&format!("/ensembles/{name}/parameters/x"));
    let (first, again) = (fit("a", json!({})), fit("again", json!({})));
    assert!(!warm(&first) && !warm(&again));
    assert_eq!(members("a"), members("again"));

    let named = fit("named", json!({"start_from": first["id"]}));
    assert!(warm(&named) && named["start_from"] == first["id"]);
    session.delete(&path(&first)).ok();
    respond(&session, "a");
    assert!(warm(&fit("child", json!({"prior": "a"}))));

    let plain = session.analyse("plain", json!({"method": {"name": "enif"}}));
    let from = |analysis: &Value| json!({"start_from": analysis["id"]});
    session.submit("no", parametric(from(&first))).refused(422, "unknown_name", "no analysis");
    session.submit("no", parametric(from(&plain))).refused(422, "missing_input", "has fitted no");
    session.submit("no", from(&again)).refused(422, "invalid_option", "is for parametric");
    fit("half", json!({"mda": {"step": 1}, "start_from": again["id"]}));
    let later = json!({"prior": "half", "mda": {"step": 2}, "start_from": again["id"]});
    session.submit("no", parametric(later)).refused(422, "invalid_option", "first step");
}
