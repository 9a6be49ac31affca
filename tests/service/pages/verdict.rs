//! Faults that are planted in a small history match, which is sound without them.

use ndarray::{Array1, Array2, Axis, array, s};
use serde_json::{Value, json};
use support::{normals, rng};

use super::{codes, diagnostics, part};
use crate::server::{Client, Server};

const WELLS: usize = 6;
const TIMES: usize = 5;
const MEMBERS: usize = 60;
const STD: f64 = 0.2;

/// Each well's rate follows its own parameter.
fn simulate(members: &Array2<f64>) -> Array2<f64> {
    let rate = |(row, j)| members[[row / TIMES, j]] * (1.0 + 0.1 * (row % TIMES) as f64);
    Array2::from_shape_fn((WELLS * TIMES, members.ncols()), rate)
}

fn measured() -> Array1<f64> {
    let truth = array![[0.5], [-1.0], [1.2], [0.0], [-0.4], [0.8]];
    (simulate(&truth) + normals(&mut rng(2), WELLS * TIMES, 1) * STD).remove_axis(Axis(1))
}

struct Match {
    session: Client,
    rounds: usize,
    last: Value,
}

impl Match {
    fn new(server: &Client, name: &str, values: Array1<f64>) -> Self {
        let session = server.session(name, json!([{"name": "x", "size": WELLS}]));
        let keys: Vec<_> = (0..WELLS * TIMES)
            .map(|row| format!("WOPR:P{}@{}", row / TIMES, row % TIMES))
            .collect();
        let data = json!({"keys": keys, "values": values.to_vec(), "std": STD});
        session.post("/observations/data", &data).ok();
        session.upload("/ensembles/0/parameters/x", &normals(&mut rng(1), WELLS, MEMBERS)).ok();
        let own = Self { session, rounds: 0, last: Value::Null };
        own.send(&own.responses(0));
        own
    }

    fn responses(&self, round: usize) -> Array2<f64> {
        simulate(&self.session.download(&format!("/ensembles/{round}/parameters/x")))
    }

    fn send(&self, responses: &Array2<f64>) {
        self.session.upload(&format!("/ensembles/{}/responses/data", self.rounds), responses).ok();
    }

    /// One round, whose posterior's responses are then `spoilt`.
    fn round(&mut self, spoilt: impl FnOnce(Array2<f64>) -> Array2<f64>) -> Value {
        let prior = self.rounds.to_string();
        self.rounds += 1;
        let more = json!({"prior": prior, "iteration": self.rounds, "screening": true});
        self.last = self.session.analyse(&self.rounds.to_string(), more);
        self.send(&spoilt(self.responses(self.rounds)));
        diagnostics(&self.session, &self.last)
    }

    fn report(&self) -> String {
        self.session.get(&part(&self.last, "report")).ok().text()
    }
}

fn warning<'a>(numbers: &'a Value, code: &str) -> &'a Value {
    let mut all = numbers["warnings"].as_array().unwrap().iter();
    all.find(|own| own["code"] == code).unwrap_or_else(|| panic!("{}", numbers["warnings"]))
}

#[test]
fn a_sound_match_raises_no_warning_in_any_round() {
    let server = Server::start();
    let mut sound = Match::new(&server, "s", measured());
    for _ in 0..4 {
        let numbers = sound.round(|y| y);
        assert_eq!(codes(&numbers), [""; 0]);
        assert_eq!(numbers["fit_members"].as_array().unwrap().len(), MEMBERS);
    }
    assert!(sound.report().contains("The prior covers the data"));
}

#[test]
fn stragglers_are_named_with_the_series_that_they_miss() {
    let server = Server::start();
    for (count, misfit) in [(6, 16.0), (1, 70.0)] {
        let mut study = Match::new(&server, &format!("s{count}"), measured());
        let numbers = study.round(|mut y| {
            let miss = STD * (misfit * WELLS as f64).sqrt();
            y.slice_mut(s![2 * TIMES..3 * TIMES, 10..10 + count]).mapv_inplace(|y| y + miss);
            y
        });
        assert_eq!(codes(&numbers), ["stragglers"]);
        let (said, behind) = (warning(&numbers, "stragglers"), 10..10 + count as u32);
        let mut named: Vec<u32> = serde_json::from_value(said["members"].clone()).unwrap();
        named.sort_unstable();
        assert_eq!((named, &said["keys"]), (behind.clone().collect(), &json!(["WOPR:P2"])));
        let fit: Vec<_> = (0..MEMBERS as u32).filter(|id| !behind.contains(id)).collect();
        assert_eq!(numbers["fit_members"], json!(fit));
        assert!(study.report().contains("fit to forecast with"));
    }
}

#[test]
fn a_simulator_that_reads_old_files_is_found_out_at_once() {
    let server = Server::start();
    let mut always = Match::new(&server, "always", measured());
    let old = always.responses(0);
    for round in 1..=3 {
        let numbers = always.round(|_| old.clone());
        assert!(codes(&numbers).contains(&"responses_unchanged"), "{}", numbers["warnings"]);
        assert_eq!(numbers["iteration"]["another_round_pays"], false);
        assert!(round == 1 || always.last["record"]["iteration"]["another_round_pays"] == false);
    }

    // This one goes back to them later, does not give quite the same answer twice, and loses a run.
    let mut later = Match::new(&server, "later", measured());
    later.round(|y| y);
    let mut noisy = &old + normals(&mut rng(3), WELLS * TIMES, MEMBERS) * 1e-4;
    noisy.column_mut(7).fill(f64::NAN);
    let numbers = later.round(|_| noisy);
    let said = warning(&numbers, "responses_unchanged")["message"].as_str().unwrap();
    assert!(said.contains("ensemble 2 to data are still those of ensemble 0"), "{said}");
}

#[test]
fn a_match_that_stalls_says_where_and_that_no_round_pays() {
    let server = Server::start();
    let mut study = Match::new(&server, "s", measured());
    let mut numbers = Value::Null;
    for round in 1..=3 {
        // Whatever the update does, one well stays 10 errors off.
        numbers = study.round(|mut y| {
            let jitter = normals(&mut rng(round), TIMES, MEMBERS) * 0.01;
            let stuck = measured().slice(s![..TIMES]).insert_axis(Axis(1)).to_owned() + 10.0 * STD;
            y.slice_mut(s![..TIMES, ..]).assign(&(jitter + stuck));
            y
        });
    }
    assert_eq!(numbers["iteration"]["another_round_pays"], false);
    let said = warning(&numbers, "poor_fit");
    assert!(said["message"].as_str().unwrap().starts_with("The match has stalled"), "{said}");
    assert_eq!(said["keys"], json!(["WOPR:P0"]));
}

#[test]
fn data_that_contradict_each_other_are_named_in_every_round() {
    let server = Server::start();
    let mut values = measured();
    values[TIMES + 2] += 14.0 * STD;
    let mut study = Match::new(&server, "s", values);
    for _ in 0..2 {
        let numbers = study.round(|y| y);
        assert_eq!(warning(&numbers, "data_conflict")["keys"][0], "WOPR:P1@2");
    }
}

#[test]
fn a_total_conflicts_with_its_parts_unless_it_is_a_bound_that_they_meet() {
    let server = Server::start();
    let x = normals(&mut rng(1), 3, 100);
    let responses = ndarray::concatenate![Axis(0), x, x.sum_axis(Axis(0)).insert_axis(Axis(0))];
    for (relation, conflicts) in [("equal", true), ("at_most", true), ("at_least", false)] {
        let session = server.session(relation, json!([{"name": "x", "size": 3}]));
        let relations = ["equal", "equal", "equal", relation];
        let data = json!({"values": [0.5, 0.5, 0.5, -1.5], "std": 0.05, "relations": relations});
        session.post("/observations/data", &data).ok();
        session.upload("/ensembles/prior/parameters/x", &x).ok();
        session.upload("/ensembles/prior/responses/data", &responses).ok();
        let numbers = diagnostics(&session, &session.analyse("post", json!({})));
        assert_eq!(codes(&numbers).contains(&"data_conflict"), conflicts, "{relation}");
    }
}

#[test]
fn data_beyond_the_prior_are_reported_and_taken_back_once_members_reach_them() {
    let server = Server::start();
    let mut values = measured();
    values.slice_mut(s![..TIMES]).fill(9.0);
    let mut study = Match::new(&server, "s", values);
    let numbers = study.round(|y| y);
    assert!(codes(&numbers).contains(&"data_outside_prior"));
    study.round(|mut y| {
        y.slice_mut(s![..TIMES, ..]).mapv_inplace(|y| 8.5 + 0.2 * y);
        y
    });
    assert_eq!(study.last["record"]["observations_used"], (WELLS - 1) * TIMES);
    study.round(|y| y);
    assert_eq!(study.last["record"]["observations_used"], WELLS * TIMES);
}

#[test]
fn one_series_that_is_screened_out_is_named_among_many_sound_data() {
    let server = Server::start();
    let session = server.session("s", json!([{"name": "x", "size": 5}]));
    let key = |row: usize| format!("{}@{row}", if row < 4 { "WBHP:I1" } else { "WOPR:P1" });
    let values: Vec<_> = (0..100).map(|row| if row < 4 { 20.0 } else { 0.0 }).collect();
    let data = json!({"keys": Vec::from_iter((0..100).map(key)), "values": values, "std": 1});
    session.post("/observations/data", &data).ok();
    session.upload("/ensembles/prior/parameters/x", &normals(&mut rng(1), 5, 200)).ok();
    session.upload("/ensembles/prior/responses/data", &normals(&mut rng(2), 100, 200)).ok();
    let numbers = diagnostics(&session, &session.analyse("post", json!({"screening": true})));
    assert_eq!(warning(&numbers, "data_outside_prior")["keys"], json!(["WBHP:I1"]));
}

#[test]
fn wells_need_locations_where_the_method_would_use_them() {
    let server = Server::start();
    let said = |name: &str, method: &str, locations: Value| {
        let session = server.session(name, json!([{"name": "x", "grid": {"shape": [5, 4]}}]));
        let keys = ["WOPR:P1@1", "WOPR:P2@1", "FOPR@1"];
        let data = json!({"keys": keys, "values": [0, 0, 0], "std": 1, "locations": locations});
        session.post("/observations/data", &data).ok();
        let prior = normals(&mut rng(1), 20, 30);
        session.upload("/ensembles/prior/parameters/x", &prior).ok();
        let responses = prior.select(Axis(0), &[0, 7, 19]);
        session.upload("/ensembles/prior/responses/data", &responses).ok();
        let analysis = session.analyse("post", json!({"method": {"name": method}}));
        let all = diagnostics(&session, &analysis)["warnings"].take();
        let found = all.as_array().unwrap().iter().find(|own| own["code"] == "no_locations");
        found.map(|own| own["message"].as_str().unwrap().to_owned())
    };
    assert!(said("none", "enif", Value::Null).unwrap().starts_with("Wells P1 and P2 have"));
    assert!(said("one", "enif", json!([[0, 0], null, null])).unwrap().starts_with("Well P2 has"));
    assert_eq!(said("both", "enif", json!([[0, 0], [2, 1], null])), None);
    assert_eq!(said("global", "enkf", Value::Null), None);
}

#[test]
fn conditioning_members_that_are_far_from_the_data_says_so() {
    let server = Server::start();
    let mut study = Match::new(&server, "s", measured());
    study.round(|y| y);
    let warns = |round: usize| {
        let path = format!("/ensembles/{round}/forecasts/later");
        study.session.upload(&path, &study.responses(round)).ok();
        let request = study.session.request(reqwest::Method::GET, &format!("{path}?given=data"));
        request
            .send()
            .unwrap()
            .error_for_status()
            .unwrap()
            .headers()
            .contains_key("assimilo-warning")
    };
    assert_eq!([0, 1].map(warns), [true, false]);
    assert!(diagnostics(&study.session, &study.last)["forecasts"][0].get("warning").is_none());
    study.send(&study.responses(0));
    assert!(study.report().contains("the members are far from the data"));
}

#[test]
fn an_iterations_change_is_split_among_the_series_that_caused_it() {
    let server = Server::start();
    let mut study = Match::new(&server, "s", measured());
    study.round(|mut y| {
        y.column_mut(3).fill(f64::NAN);
        y
    });
    study.round(|y| y);
    let session = &study.session;
    let survivors: Vec<_> = (0..MEMBERS).filter(|&id| id != 3).collect();
    let [first, last] = [0, 2].map(|at| session.download(&format!("/ensembles/{at}/parameters/x")));
    let moved = (&last - first.select(Axis(1), &survivors)).mean_axis(Axis(1)).unwrap();
    let spread = first.std_axis(Axis(1), 0.0);
    let due = |query: &str| {
        session
            .download(&part(&study.last, &format!("contributions/x{query}")))
            .column(0)
            .to_owned()
    };
    let parts: Vec<_> = (0..WELLS).map(|well| due(&format!("?key=WOPR:P{well}"))).collect();
    let sum = parts.iter().fold(Array1::<f64>::zeros(WELLS), |sum, part| sum + part);
    assert!((&sum - &moved).iter().chain(&(due("") - &moved)).all(|gap| gap.abs() < 1e-9));
    for (well, part) in parts.iter().enumerate() {
        assert!((part[well] - moved[well]).abs() < 0.1, "{part} against {moved}");
    }

    for (at, members) in [(0, first), (2, last)] {
        let fifth = members.select(Axis(0), &[5]);
        session.upload(&format!("/ensembles/{at}/forecasts/later"), &fifth).ok();
    }
    let influence = session.get(&part(&study.last, "influence")).json();
    let shift = |well: &usize| parts[*well][*well].abs() / spread[*well];
    let furthest = (0..WELLS).max_by(|a, b| shift(a).total_cmp(&shift(b))).unwrap();
    assert_eq!(influence["groups"][0]["series"][0]["key"], format!("WOPR:P{furthest}"));
    assert_eq!(influence["forecasts"][0]["series"][0]["key"], "WOPR:P5");
    assert!(study.report().contains("What moved why"));

    session.delete("/ensembles/0").ok();
    session.get(&part(&study.last, "influence")).refused(422, "missing_input", "deleted");
    assert!(!study.report().contains("What moved why"));
}

#[test]
fn a_log_normal_field_is_judged_and_drawn_by_its_logarithm() {
    let server = Server::start();
    let session = server.session("s", json!([{"name": "k", "grid": {"shape": [2, 2]}}]));
    let logarithms = normals(&mut rng(1), 4, 200);
    session.post("/observations/data", &json!({"values": [2, 2, 2, 2], "std": 1})).ok();
    session.upload("/ensembles/prior/parameters/k", &logarithms.exp()).ok();
    session.upload("/ensembles/prior/responses/data", &logarithms).ok();
    let analysis = session.analyse("post", json!({"groups": {"k": {"transform": "log"}}}));
    let after = session.download("/ensembles/post/parameters/k").ln();
    let kept = (after.var_axis(Axis(1), 1.0) / logarithms.var_axis(Axis(1), 1.0)).mean().unwrap();
    let group = diagnostics(&session, &analysis)["groups"][0].take();
    assert_eq!(group["scale"], "log");
    assert!((group["variance_ratio"].as_f64().unwrap() - kept).abs() < 1e-9 && kept < 0.6);
    let page = session.get(&part(&analysis, "report")).ok().text();
    assert!(page.contains("as its logarithm to base 10") && page.contains("on a log scale"));
}

#[test]
fn every_forecast_series_is_on_the_page() {
    let server = Server::start();
    let mut study = Match::new(&server, "s", measured());
    study.round(|y| y);
    let line = |start: String, cell: fn(usize) -> String| {
        format!("{start},{}\n", Vec::from_iter((0..MEMBERS).map(cell)).join(","))
    };
    let mut table = line("key".into(), |id| format!("member_{id}"));
    table
        .extend((0..500).map(|row| line(format!("W{}@{}", row / 2, row % 2), |id| id.to_string())));
    study.session.post_as("/ensembles/1/forecasts/later", "text/csv", table).ok();
    let page = study.report();
    let is_shown = |well| ["<", "@1<"].iter().any(|end| page.contains(&format!(">W{well}{end}")));
    assert!((0..250).all(is_shown));
}
