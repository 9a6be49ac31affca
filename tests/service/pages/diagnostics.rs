//! The numbers, against values worked out by hand.

use ndarray::{Array2, Axis, array};
use serde_json::{Value, json};
use support::{dense, normals, rng};

use super::{diagnostics, part};
use crate::server::Server;
use crate::study::{Study, small};

/// Asserts one field of every item; NaN stands for null.
#[track_caller]
fn assert_each(items: &Value, field: &str, expected: &[f64]) {
    let actual =
        items.as_array().unwrap().iter().map(|item| item[field].as_f64().unwrap_or(f64::NAN));
    let actual: Vec<_> = actual.collect();
    let close = |(a, e): (&f64, &f64)| (a - e).abs() < 1e-9 || (a.is_nan() && e.is_nan());
    assert!(
        actual.len() == expected.len() && actual.iter().zip(expected).all(close),
        "{field}: {actual:?}"
    );
}

#[test]
fn misfits_innovations_and_coverage_match_hand_calculation() {
    let (server, none) = (Server::start(), f64::NAN);
    let session = server.session("s", json!([{"name": "x", "size": 1}]));
    let keys = ["a@1", "a@2", "b@1", "flat@1", "far@1"];
    let data = json!({"keys": keys, "values": [2, 0, 14, 6, 100], "std": [1, 2, 0.5, 1, 1]});
    session.post("/observations/data", &data).ok();
    session.upload("/ensembles/prior/parameters/x", &array![[1.0, 2.0, 9.0, 3.0, 6.0]]).ok();
    let responses = json!([
        [1, 2, null, 3, 6],
        [0, 4, null, 0, 4],
        [10, 10, null, 12, 12],
        [5, 5, null, 5, 5],
        [0, 1, null, 0, 1]
    ]);
    session.post("/ensembles/prior/responses/data", &responses).ok();
    let analysis = session.analyse("post", json!({"screening": true}));

    let before = diagnostics(&session, &analysis);
    let observations = &before["observations"];
    assert_each(observations, "misfit", &[4.5, 2.0, 40.0, 1.0, 9900.5]);
    assert_each(observations, "mean", &[3.0, 2.0, 11.0, 5.0, 0.5]);
    let innovations =
        [(-1.0, 17.0 / 3.0), (-2.0, 28.0 / 3.0), (3.0, 19.0 / 12.0), (1.0, 1.0), (99.5, 4.0 / 3.0)];
    assert_each(
        observations,
        "innovation",
        &innovations.map(|(miss, variance): (f64, f64)| miss / variance.sqrt()),
    );
    let fates: Vec<_> = (2..5)
        .map(|row| json!([observations[row]["status"], observations[row]["reason"]]))
        .collect();
    assert_eq!(
        json!(fates),
        json!([["used", null], ["dropped", "collapsed"], ["dropped", "outlier"]])
    );
    assert_eq!(
        before["prior"],
        json!({"misfit": 15.5, "unscreened_misfit": 1989.6, "coverage": 0.6})
    );
    assert_each(&before["keys"], "misfit", &[3.25, 40.0, none, none]);
    assert_each(&before["members"], "id", &[0.0, 1.0, 3.0, 4.0]);
    assert_each(&before["members"], "misfit", &[65.0 / 3.0, 68.0 / 3.0, 17.0 / 3.0, 12.0]);
    assert!(before["posterior"].is_null());
    assert!(before["phases"].as_array().unwrap().iter().any(|phase| phase["name"] == "diagnose"));

    let members = session.download("/ensembles/post/parameters/x");
    assert_each(&before["groups"], "variance_ratio", &[members.var(1.0) / (14.0 / 3.0)]);
    assert_each(
        &before["groups"],
        "mean_shift",
        &[(members.mean().unwrap() - 3.0).abs() / (14.0_f64 / 3.0).sqrt()],
    );

    // The last member of the posterior crashes.
    let responses = json!([
        [2, 3, 4, null],
        [2, 2, 2, null],
        [14, 13, 15, null],
        [5, 5, 5, null],
        [0, 0, 0, null]
    ]);
    session.post("/ensembles/post/responses/data", &responses).ok();
    let after = diagnostics(&session, &analysis);
    assert_each(&after["keys"], "posterior_misfit", &[4.0 / 3.0, 8.0 / 3.0, none, none]);
    assert_each(&after["members"], "posterior_misfit", &[1.0 / 3.0, 2.0, 3.0, none]);
    assert_each(&json!([after["posterior"]]), "misfit", &[16.0 / 9.0]);
}

#[test]
fn a_known_operator_gives_the_posterior_fit_at_once() {
    let (server, study) = (Server::start(), Study::new(6, 8));
    let session = study.open(&server, "s");
    let h = Array2::from_shape_fn((3, 6), |(i, j)| f64::from(j == 2 * i) * 2.0);
    let triplets =
        json!({"shape": [3, 6], "rows": [0, 1, 2], "columns": [0, 2, 4], "values": [2, 2, 2]});
    session.post("/observations/data/operator/x", &triplets).ok();
    session.upload("/ensembles/prior/parameters/x", &study.prior).ok();
    let analysis = session.analyse("post", json!({}));
    let y = h.dot(&session.download("/ensembles/post/parameters/x"));
    let misfit = |row: usize| {
        ((&y.row(row) - crate::study::VALUES[row]) / crate::study::STD[row]).pow2().mean().unwrap()
    };
    assert_each(
        &diagnostics(&session, &analysis)["observations"],
        "posterior_misfit",
        &[0, 1, 2].map(misfit),
    );
}

#[test]
fn contributions_sum_to_the_whole_update() {
    let server = Server::start();
    let session = server.session("s", json!([{"name": "x", "grid": {"shape": [8, 5]}}]));
    let prior = normals(&mut rng(1), 40, 60);
    let mut responses = prior.select(Axis(0), &[3, 0, 20, 33]);
    responses.row_mut(1).fill(1.0);
    responses.row_mut(3).scaled_add(1.0, &normals(&mut rng(2), 1, 60).row(0));
    let data = json!({"keys": ["a@1", "flat", "a@2", "b@1"], "values": [1, 1, -1, 0.5], "std": [0.3, 0.3, 0.3, 0.3]});
    session.post("/observations/data", &data).ok();
    session.upload("/ensembles/prior/parameters/x", &prior).ok();
    session.upload("/ensembles/prior/responses/data", &responses).ok();
    let analysis = session.analyse("post", json!({"method": {"name": "enif"}, "screening": true}));
    let due_to =
        |query: &str| session.download(&part(&analysis, &format!("contributions/x{query}")));

    let change =
        dense::mean(&session.download("/ensembles/post/parameters/x")) - dense::mean(&prior);
    let change = dense::column(change.view());
    dense::assert_close(&(due_to("?key=a") + due_to("?key=b@1")), &change, 1e-5);
    dense::assert_close(&due_to(""), &change, 1e-5);
    dense::assert_close(&(due_to("?key=a@1") + due_to("?set=data&row=2")), &due_to("?key=a"), 1e-6);
    assert!(due_to("?key=a@2")[[20, 0]] < -0.5 && due_to("?key=flat").iter().all(|&x| x == 0.0));

    let observations = &diagnostics(&session, &analysis)["observations"];
    let explained = |row: usize| observations[row]["explained"].as_f64();
    assert!(
        explained(0) > Some(0.9) && explained(1).is_none() && explained(3) < Some(0.75),
        "{observations}"
    );

    session.get(&part(&analysis, "contributions/x?key=c")).refused(
        422,
        "unknown_name",
        "no observation",
    );
    let plain = session.analyse("plain", json!({}));
    session.get(&part(&plain, "contributions/x")).refused(422, "invalid_option", "enif");
}

#[test]
fn diagnostics_outlive_a_restart_and_their_ensembles() {
    let mut server = Server::start();
    let analysis = small(&server).analyse("post", json!({}));
    let first = diagnostics(&server.at("/v1/sessions/s"), &analysis);
    server.restart(&[]);
    let session = server.at("/v1/sessions/s");
    for path in ["/ensembles/post", "/ensembles/prior", "/observations/data"] {
        session.delete(path).ok();
    }
    assert_eq!(diagnostics(&session, &analysis), first);
    session.get(&part(&analysis, "report")).ok();
    server.get("/sessions/s").ok();
}
