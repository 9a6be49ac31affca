//! Analyses: their results, their order, and what they fix.

use assimilo::analysis::{self, Problem};
use assimilo::model::{Group, ObservationSet};
use ndarray::{Array2, Axis, s};
use serde_json::{Value, json};

use crate::server::Server;
use crate::study::{STD, Study, VALUES, rows, small};

const POSTERIOR: &str = "/ensembles/post/parameters/x";

/// What the library gives with no server in between.
pub fn by_library(study: &Study) -> Array2<f64> {
    let group = Group::new("x", study.prior.nrows()).unwrap();
    let set = ObservationSet::new("data", VALUES.into(), STD.into()).unwrap();
    let settings = support::settings(json!({"method": {"name": "enkf"}, "seed": 1}));
    support::update((&group, &study.prior), (&set, Some(&study.responses)), None, &settings).0
}

#[test]
fn the_posterior_is_the_librarys_on_any_number_of_threads() {
    let study = Study::new(60_000, 20);
    for threads in ["1", "2"] {
        let server = Server::with(&["--threads", threads]);
        let session = study.send(&server, "s");
        let accepted = session.submit("post", json!({}));
        assert_eq!(accepted.status, 202);
        let location = accepted.headers["location"].to_str().unwrap();
        let analysis = server.get(&format!("{location}?wait=100")).json();
        assert_eq!(analysis["status"], "succeeded");
        assert_eq!(analysis["record"]["groups"][0]["updated"], 60_000);
        let phases = analysis["phases"].as_array().unwrap();
        assert!(phases.iter().any(|phase| phase["name"] == "write the posterior"));
        assert!(phases.iter().all(|phase| phase["seconds"].as_f64().unwrap() > 0.0));
        assert_eq!(session.download(POSTERIOR), by_library(&study));
    }
}

#[test]
fn a_known_operator_and_given_draws_give_the_update_worked_by_hand() {
    let server = Server::start();
    let session = server.session("s", json!([{"name": "x", "size": 1}]));
    session.post("/observations/data", &json!({"values": [4], "std": [2]})).ok();
    session.post("/observations/data/operator/x", &json!([[2]])).ok();
    session.post("/ensembles/prior/parameters/x", &json!([[0, 1, 2]])).ok();
    session.post("/ensembles/prior/perturbations/data", &json!([[2, 0, -2]])).ok();
    session.analyse("post", json!({}));
    // The gain is cov(x, y) / (var(y) + 4) = 2 / 8, and the innovations are 6, 2 and -2.
    assert!(session.download(POSTERIOR).iter().all(|x| (x - 1.5).abs() < 1e-12));
}

#[test]
fn one_request_gives_what_a_session_does() {
    let (server, study) = (Server::start(), Study::new(6, 8));
    let mut problem = json!({
        "groups": [{"name": "x", "parameters": rows(&study.prior)}],
        "observations": [{"name": "data", "values": VALUES, "std": STD, "responses": rows(&study.responses)}],
        "method": {"name": "enkf"}, "seed": 1, "screening": false,
    });
    let update = server.post("/v1/assimilate", &problem).json();
    assert_eq!(update["parameters"]["x"], rows(&by_library(&study)));
    assert_eq!(server.get("/v1/sessions").json()["items"], json!([]));

    problem["observations"][0]["sdt"] = json!(1);
    server.post("/v1/assimilate", &problem).refused(422, "invalid_option", "observations[0].sdt");
    problem["groups"][0]["grid"] = json!({"shape": [7]});
    server.post("/v1/assimilate", &problem).refused(422, "wrong_shape", "7 cells");
}

#[test]
fn a_queued_job_runs_after_a_restart() {
    let (mut server, study) = (Server::with(&["--workers", "0"]), Study::new(6, 8));
    let queued = study.send(&server, "s").submit("post", json!({})).json();
    assert_eq!(queued["status"], "queued");
    server.restart(&[]);
    let session = server.at("/v1/sessions/s");
    assert_eq!(session.wait(&queued)["status"], "succeeded");
    assert_eq!(session.download(POSTERIOR), by_library(&study));
}

#[test]
fn a_drawn_seed_is_reported_and_a_repeat_returns_the_first_analysis() {
    let server = Server::start();
    let session = small(&server);
    let first = session.analyse("post", json!({"seed": null}));
    assert_eq!(session.submit("post", json!({"seed": null})).json(), first);
    session.submit("post", json!({"seed": 2})).refused(409, "name_taken", "posterior of analysis");
    session.submit("prior", json!({})).refused(409, "name_taken", "ensemble prior exists");
    assert_ne!(session.analyse("other", json!({"seed": null}))["seed"], first["seed"]);
    session.analyse("again", json!({"seed": first["seed"]}));
    assert_eq!(session.download("/ensembles/again/parameters/x"), session.download(POSTERIOR));
}

#[test]
fn an_old_result_is_not_passed_off_for_a_prior_that_was_sent_anew() {
    let (server, study) = (Server::start(), Study::new(6, 8));
    let session = study.send(&server, "s");
    let first = session.analyse("post", json!({}));
    session.delete("/ensembles/prior").ok();
    assert_eq!(session.submit("post", json!({})).json()["id"], first["id"]);
    Study { prior: &study.prior + 1.0, ..study }.send(&server, "s");
    session.submit("post", json!({})).refused(409, "name_taken", "differs");
    session.delete("/ensembles/post").ok();
    assert_ne!(session.analyse("post", json!({}))["id"], first["id"]);
}

#[test]
fn inputs_are_fixed_from_acceptance_until_a_cancel() {
    let (server, study) = (Server::with(&["--workers", "0"]), Study::new(6, 8));
    let session = study.send(&server, "s");
    session.post("/groups/x/graph", &json!({"edges": [[0, 1]]})).ok();
    let id = session.submit("post", json!({})).json()["id"].as_str().unwrap().to_owned();
    let changes = [
        ("/ensembles/prior/parameters/x", rows(&(&study.prior + 1.0))),
        ("/ensembles/prior/responses/data", rows(&(&study.responses + 1.0))),
        ("/ensembles/prior/responses/data/members/2", json!([1, 2, 3])),
        ("/observations/data", json!({"values": [1, 2, 3], "std": STD, "keys": ["a", "b", "c"]})),
        ("/groups/x/graph", json!({"edges": [[1, 2]]})),
    ];
    for (path, body) in &changes {
        session.post(path, body).refused(409, "input_fixed", &id);
    }
    assert_eq!(session.upload("/ensembles/prior/parameters/x", &study.prior).status, 200);
    for path in ["/ensembles/prior", "/observations/data", &format!("/analyses/{id}")] {
        session.delete(path).refused(409, "in_use", &id);
    }
    session.upload(POSTERIOR, &study.prior).refused(409, "name_taken", &id);

    let cancelled = session.post(&format!("/analyses/{id}/cancel"), &Value::Null).json();
    assert_eq!(cancelled["status"], "cancelled");
    for (path, body) in &changes {
        assert_eq!(session.post(path, body).status, 200);
    }
    assert_ne!(session.submit("post", json!({})).json()["id"], id);
}

#[test]
fn what_is_added_after_acceptance_is_not_read() {
    let (mut server, study) = (Server::with(&["--workers", "0"]), Study::new(6, 8));
    let session = study.send(&server, "s");
    let queued = session.submit("post", json!({})).json();
    session.upload("/ensembles/prior/perturbations/data", &Array2::ones((3, 8))).ok();
    session.post("/groups/x/active", &json!([1, 1, 1, 0, 0, 0])).ok();
    server.restart(&[]);
    let session = server.at("/v1/sessions/s");
    session.wait(&queued);
    assert_eq!(session.download(POSTERIOR), by_library(&study));
    session.upload(POSTERIOR, &study.prior).refused(409, "input_fixed", "made that ensemble");
}

#[test]
fn a_failed_analysis_says_why_and_lets_its_inputs_be_mended() {
    let (server, study) = (Server::start(), Study::new(6, 8));
    let session =
        Study { prior: Array2::ones((6, 8)), responses: study.responses }.send(&server, "s");
    let failed = session.wait(&session.submit("post", json!({})).json());
    assert_eq!(
        (&failed["status"], &failed["error"]["code"]),
        (&json!("failed"), &json!("no_spread"))
    );
    session.get("/ensembles/post").refused(404, "not_found", "no ensemble post");
    session.upload("/ensembles/prior/parameters/x", &study.prior).ok();
    session.analyse("post", json!({}));
}

#[test]
fn mda_steps_come_in_order_across_restarts() {
    let mut server = Server::start();
    small(&server);
    let step = |prior: &str, step: usize, weights: &[u32]| json!({"prior": prior, "mda": {"weights": weights, "step": step}});
    let mut prior = "prior".to_owned();
    for (number, inflation) in [(1, 7.0), (2, 3.5), (3, 1.75)] {
        let (session, posterior) = (server.at("/v1/sessions/s"), format!("iter-{number}"));
        for wrong in (1..=4).filter(|&wrong| wrong != number) {
            session.submit("no", step(&prior, wrong, &[4, 2, 1])).refused(
                409,
                "mda_conflict",
                "step",
            );
        }
        if number > 1 {
            let changed = step(&prior, number, &[1, 1, 1]);
            session.submit("no", changed).refused(409, "mda_conflict", "same weights");
            session.submit("no", json!({"prior": prior})).refused(409, "mda_conflict", "come next");
        }
        let analysis = session.analyse(&posterior, step(&prior, number, &[4, 2, 1]));
        assert_eq!(analysis["record"]["inflation"], inflation);
        assert_eq!(session.get(&format!("/ensembles/{posterior}")).json()["mda"]["step"], number);
        let members = session.download(&format!("/ensembles/{posterior}/parameters/x"));
        let responses = members.slice(s![..3, ..]).to_owned();
        session.upload(&format!("/ensembles/{posterior}/responses/data"), &responses).ok();
        prior = posterior;
        server.restart(&[]);
    }
}

#[test]
fn members_report_by_themselves_and_keep_their_ids() {
    let (server, study) = (Server::start(), Study::new(20_000, 6));
    let session = study.open(&server, "s");
    let column = |array: &Array2<f64>, id: usize| array.select(Axis(1), &[id]);
    for id in [4, 0, 5, 2, 1, 3] {
        let at = |array| format!("/ensembles/prior/{array}/members/{id}");
        assert_eq!(session.upload(&at("parameters/x"), &column(&study.prior, id)).status, 201);
        if id != 2 {
            session.upload(&at("responses/data"), &column(&study.responses, id)).ok();
        }
    }
    let prior = session.get("/ensembles/prior").json();
    assert_eq!(prior["responses"]["data"]["missing_members"], json!([2]));
    assert_eq!(session.download("/ensembles/prior/parameters/x"), study.prior);
    let record = &session.analyse("post", json!({}))["record"];
    assert_eq!(
        (&record["members"], &record["dropped_members"][0]["id"]),
        (&json!([0, 1, 3, 4, 5]), &json!(2))
    );

    let mut crashed = Study::new(20_000, 6);
    crashed.responses.column_mut(2).fill(f64::NAN);
    let expected = by_library(&crashed);
    assert_eq!(session.download(POSTERIOR), expected);
    assert_eq!(session.download(&format!("{POSTERIOR}/members/3")), column(&expected, 2));
    session.get(&format!("{POSTERIOR}/members/2")).refused(404, "not_found", "member 2");
    let responses = "/ensembles/post/responses/data";
    session.post(&format!("{responses}/members/2"), &json!(VALUES)).refused(
        404,
        "not_found",
        "member 2",
    );
    session.upload(responses, &study.responses).refused(422, "wrong_shape", "has 5 members");
    let late = column(&study.prior, 0);
    session.upload("/ensembles/prior/parameters/x/members/9", &late).refused(
        409,
        "input_fixed",
        "prior",
    );
}

#[test]
fn the_precision_and_operator_that_enif_used_can_be_read() {
    let server = Server::start();
    let session = server.session("s", json!([{"name": "x", "size": 2}]));
    session.post("/groups/x/precision", &json!([[2, -1], [-1, 3]])).ok();
    session.post("/observations/data", &json!({"values": [4], "std": [2]})).ok();
    session.post("/observations/data/operator/x", &json!([[5, 7]])).ok();
    session.post("/ensembles/prior/parameters/x", &json!([[0, 1, 2], [3, 1, 0]])).ok();
    let fit = |method: &str, what: &str| {
        let analysis = session.analyse(method, json!({"method": {"name": method}}));
        session.get(&format!("/analyses/{}/{what}", analysis["id"].as_str().unwrap()))
    };
    for (what, expected) in
        [("precision/x", &[2.0, -1.0, -1.0, 3.0][..]), ("operator/x", &[5.0, 7.0])]
    {
        let values: Vec<f64> =
            serde_json::from_value(fit("enif", what).json()["values"].take()).unwrap();
        assert_eq!(values.len(), expected.len());
        assert!(values.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-5), "{values:?}");
    }
    fit("enif", "precision/y").refused(404, "not_found", "no group y");
    fit("enkf", "precision/x").refused(422, "missing_input", "enif");
}

#[test]
fn mda_carries_enifs_precision_even_past_a_deleted_analysis() {
    let (server, study) = (Server::start(), Study::new(30, 20));
    let session = study.send(&server, "s");
    let group = Group::on_grid("x", assimilo::model::Grid::new(&[30]).unwrap());
    let set = ObservationSet::new("data", VALUES.into(), STD.into()).unwrap();
    let (mut members, mut fitted, mut prior) = (study.prior, None, "prior".to_owned());
    for step in 1..=3 {
        let mut settings = json!({"method": {"name": "enif"}, "mda": {"step": step}, "seed": 1});
        let responses = members.slice(s![..3, ..]).to_owned();
        let problem = Problem::new().group(&group, &members).observed(&set, responses.view());
        let problem = fitted.iter().fold(problem, Problem::previous);
        let mut expected =
            analysis::update(&problem, &support::settings(settings.clone())).unwrap();

        session.upload(&format!("/ensembles/{prior}/responses/data"), &responses).ok();
        settings["prior"] = std::mem::replace(&mut prior, format!("iter-{step}")).into();
        let id = session.analyse(&prior, settings)["id"].take();
        session.delete(&format!("/analyses/{}", id.as_str().unwrap())).ok();
        (members, fitted) = (expected.groups.remove(0).into_f64(), Some(expected.fitted));
        assert_eq!(session.download(&format!("/ensembles/{prior}/parameters/x")), members);
    }
}

#[test]
fn a_record_of_absurd_changes_can_still_be_read() {
    let server = Server::start();
    let session = server.session("s", json!([{"name": "x", "size": 1}]));
    session.post("/observations/data", &json!({"values": [1e160], "std": [1]})).ok();
    session.post("/ensembles/prior/parameters/x", &json!([[0, 1e-100, 2e-100]])).ok();
    session.post("/ensembles/prior/responses/data", &json!([[0, 1, 2]])).ok();
    let analysis = session.wait(&session.submit("post", json!({})).json());
    assert_eq!(analysis["record"]["groups"][0]["mean_shift"], f64::MAX, "{analysis}");
}
