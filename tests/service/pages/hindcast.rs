//! Data that are held out move nothing, and are predicted.

use ndarray::{Array2, Axis, s};
use serde_json::{Value, json};
use support::{normals, rng};

use super::{codes, diagnostics, part};
use crate::server::{Client, Server};

const MEMBERS: usize = 400;
const DATES: [&str; 4] = ["2020-01-01", "2021-01-01", "2021-01-01T06:00:00", "2023-01-01"];

/// Two cells, each observed directly on four dates. `late` are the values of each one's last two.
fn study(server: &Client, name: &str, late: [f64; 4]) -> Client {
    let session = server.session(name, json!([{"name": "x", "size": 2}]));
    let keys = ["A", "B"].map(|name| DATES.map(|date| format!("{name}@{date}"))).concat();
    let values = [0.5, 0.7, late[0], late[1], -1.0, -0.8, late[2], late[3]];
    session.post("/observations/data", &json!({"keys": keys, "values": values, "std": 0.5})).ok();
    session.upload("/ensembles/prior/parameters/x", &normals(&mut rng(1), 2, MEMBERS)).ok();
    session.upload("/ensembles/prior/responses/data", &respond(&session, "prior")).ok();
    session
}

fn respond(session: &Client, ensemble: &str) -> Array2<f64> {
    let members = session.download(&format!("/ensembles/{ensemble}/parameters/x"));
    members.select(Axis(0), &[0, 0, 0, 0, 1, 1, 1, 1])
}

fn after_2021() -> Value {
    json!({"hold_out": {"after": "2021-01-01"}, "screening": true})
}

#[test]
fn neither_their_values_nor_their_responses_change_the_update() {
    let server = Server::start();
    let [plain, other] = [("plain", [0.0; 4]), ("other", [2.0, -1.0, 1e6, 0.3])]
        .map(|(name, late)| study(&server, name, late));
    // These runs stopped where the history ends.
    let mut short = respond(&other, "prior");
    [2, 3, 6, 7].into_iter().for_each(|row| short.slice_mut(s![row, ..50]).fill(f64::NAN));
    other.upload("/ensembles/prior/responses/data", &short).ok();
    let by_key = ["A@2021-01-01T06:00:00", "A@2023-01-01", "B@2021-01-01T06:00:00", "B@2023-01-01"];
    for method in ["enkf", "enif"] {
        let update = |session: &Client, held: Value| {
            let more = json!({"hold_out": held, "method": {"name": method}, "iteration": 1});
            let record = session.analyse(method, more)["record"].take();
            let dropped = record["dropped_observations"].as_array().unwrap();
            assert!(dropped.iter().all(|own| own["reason"] == "held_out") && dropped.len() == 4);
            session.download(&format!("/ensembles/{method}/parameters/x"))
        };
        let members = update(&plain, json!({"after": "2021-01-01"}));
        assert_eq!(members, update(&other, json!({"keys": by_key})));
        assert_eq!(members.ncols(), MEMBERS);
    }
}

#[test]
fn cover_and_score_are_those_of_the_responses_plus_the_errors() {
    let server = Server::start();
    // Against responses of N(0, 0.75), a prediction is N(0, 1), with P90 at 1.28.
    let session = study(&server, "s", [0.0, 1.1, -1.1, 1.5]);
    let analysis = session.analyse("post", after_2021());
    assert!(diagnostics(&session, &analysis).get("hindcast").is_none());
    let row = normals(&mut rng(5), 1, MEMBERS);
    let row = (&row - row.mean().unwrap()) / row.std(0.0) * 0.75_f64.sqrt();
    session.upload("/ensembles/post/responses/data", &row.select(Axis(0), &[0; 8])).ok();

    let hindcast = diagnostics(&session, &analysis)["hindcast"].take();
    assert_eq!((&hindcast["observations"], &hindcast["covers"]), (&json!(4), &json!(0.75)));
    assert_eq!([0, 1].map(|at| hindcast["series"][at]["covers"].as_f64().unwrap()), [1.0, 0.5]);
    // The standard normal's score at 0, 1.1, 1.1 and 1.5, in errors of 0.5.
    let expected = (0.2337 + 2.0 * 0.6730 + 0.9944) / 4.0 / 0.5;
    assert!((hindcast["score"].as_f64().unwrap() - expected).abs() < 0.05, "{hindcast}");
    assert!(hindcast["prior_score"].is_number());
    let page = session.get(&part(&analysis, "report")).ok().text();
    for words in ["75% of the 4 with responses", ">held out", "covers 50%", "4 of 4"] {
        assert!(page.contains(words), "{words}");
    }
}

#[test]
fn forecasts_are_not_conditioned_on_them() {
    let server = Server::start();
    let conditioned = |name: &str, late: f64| {
        let session = study(&server, name, [late; 4]);
        let analysis = session.analyse("post", after_2021());
        let responses = respond(&session, "post");
        session.upload("/ensembles/post/responses/data", &responses).ok();
        session.upload("/ensembles/post/forecasts/later", &responses).ok();
        diagnostics(&session, &analysis)["forecasts"][0]["quantities"][0]["conditioned"].take()
    };
    let plain = conditioned("plain", 0.0);
    assert!(plain["p50"].is_number() && plain == conditioned("other", 1.0));
}

#[test]
fn data_that_an_earlier_round_used_are_no_fair_test() {
    let server = Server::start();
    for (name, first, seen) in [("fair", json!({"keys": ["B"]}), false), ("not", Value::Null, true)]
    {
        let session = study(&server, name, [0.6, 0.6, -0.9, -0.9]);
        session.analyse("one", json!({"iteration": 1, "hold_out": first}));
        session.upload("/ensembles/one/responses/data", &respond(&session, "one")).ok();
        let second = json!({"prior": "one", "iteration": 2, "hold_out": {"keys": ["B"]}});
        let second = session.analyse("two", second);
        session.upload("/ensembles/two/responses/data", &respond(&session, "two")).ok();
        let numbers = diagnostics(&session, &second);
        assert_eq!(codes(&numbers).contains(&"hindcast_seen"), seen);
        assert_eq!(numbers["hindcast"]["prior_score"].is_number(), !seen);
    }
}

#[test]
fn a_hold_out_that_cannot_be_meant_is_refused() {
    let server = Server::start();
    let session = study(&server, "s", [0.0; 4]);
    for (held, code, cause) in [
        (json!({}), "invalid_option", "empty"),
        (json!({"after": "01/02/2021"}), "invalid_option", "such as 2021-03-01"),
        (json!({"after": 900}), "invalid_option", "the time in A@2020-01-01"),
        (json!({"after": "2023-01-01"}), "invalid_option", "holds nothing out"),
        (json!({"after": "2019-12-31"}), "no_observations", "all 8"),
        (json!({"keys": ["A", "C"]}), "unknown_name", "names C"),
    ] {
        session.submit("post", json!({"hold_out": held})).refused(422, code, cause);
    }
}
