//! Rounds, forecasts, inequalities and names, in the diagnostics and the report.

use ndarray::{Array2, Axis, array, s};
use serde_json::{Value, json};
use support::{normals, rng};

use super::{codes, diagnostics, part};
use crate::iteration::{iterate, respond, run_round, simulate};
use crate::server::{Client, Server};
use crate::study::{STD, Study, VALUES};

fn report(session: &Client, analysis: &Value) -> String {
    session.get(&part(analysis, "report")).ok().text()
}

#[track_caller]
fn assert_near(found: &Value, expected: f64) {
    assert!((found.as_f64().unwrap() - expected).abs() < 1e-9, "{found} against {expected}");
}

#[test]
fn each_series_fit_is_followed_over_iterations_and_mda_steps_and_outlives_the_ensembles() {
    let (server, study) = (Server::start(), Study::new(6, 21));
    for plan in ["iteration", "mda"] {
        let (session, mut last, mut squares) = (study.send(&server, plan), Value::Null, Vec::new());
        for round in 0..=3 {
            if round > 0 {
                let place = if plan == "mda" { json!({"step": round}) } else { json!(round) };
                last = session
                    .analyse(&iterate(round), json!({"prior": iterate(round - 1), plan: place}));
            }
            respond(&session, &iterate(round));
            let y =
                simulate(&session.download(&format!("/ensembles/{}/parameters/x", iterate(round))));
            squares.push(Array2::from_shape_fn(y.dim(), |(i, j)| {
                ((y[[i, j]] - VALUES[i]) / STD[i]).powi(2)
            }));
        }
        let numbers = diagnostics(&session, &last);
        assert_eq!(numbers["rounds"].as_array().unwrap().len(), 4);
        for (round, squares) in squares.iter().enumerate() {
            let (fit, mut members) =
                (&numbers["rounds"][round], squares.mean_axis(Axis(0)).unwrap().to_vec());
            members.sort_by(f64::total_cmp);
            assert_eq!(
                (&fit["updates"], &fit["ensemble"]),
                (&json!(round), &json!(iterate(round)))
            );
            assert_near(&fit["misfit"], squares.mean().unwrap());
            assert_near(&fit["median_misfit"], members[10]);
            for key in 0..3 {
                assert_near(
                    &numbers["keys"][key]["misfit_by_round"][round],
                    squares.row(key).mean().unwrap(),
                );
            }
        }
        let page = report(&session, &last);
        assert!(page.contains("Misfit after update"));
        assert_eq!(page.contains("Another round is"), plan == "iteration");
        assert_eq!(page.contains("the first prior"), plan == "iteration");
        assert!(server.get(&format!("/sessions/{plan}")).ok().text().contains("iter-3"));

        for round in 0..3 {
            session.delete(&format!("/ensembles/{}", iterate(round))).ok();
        }
        assert_eq!(diagnostics(&session, &last), numbers);
        report(&session, &last);
    }
}

#[test]
fn an_iterate_is_judged_by_its_median_member_and_the_data_by_the_first_prior() {
    let (server, members) = (Server::start(), 40);
    let session = server.session("s", json!([{"name": "x", "size": 30}]));
    session.post("/observations/data", &json!({"values": vec![0; 30], "std": vec![1; 30]})).ok();
    let prior = normals(&mut rng(1), 30, members) * 10.0;
    session.upload("/ensembles/prior/parameters/x", &prior).ok();
    session.upload("/ensembles/prior/responses/data", &prior).ok();
    session.analyse("one", json!({"iteration": 1}));
    // The iterate is narrow, and misses every datum by 4 errors.
    let missing_by = |miss: f64| &prior / 1000.0 + miss;
    session.upload("/ensembles/one/responses/data", &missing_by(4.0)).ok();
    let second = session.analyse("two", json!({"prior": "one", "iteration": 2}));
    let predicted = &second["record"]["iteration"]["another_round_pays"];
    assert_eq!(&diagnostics(&session, &second)["iteration"]["another_round_pays"], predicted);

    let judge = |responses: &Array2<f64>| {
        session.upload("/ensembles/two/responses/data", responses).ok();
        let numbers = diagnostics(&session, &second);
        let about_the_fit = codes(&numbers).into_iter().filter(|&code| code != "ensemble_collapse");
        (
            about_the_fit.collect::<Vec<_>>().join(" "),
            numbers["iteration"]["another_round_pays"].clone(),
        )
    };
    let mut one_astray = missing_by(1.0);
    one_astray.column_mut(0).fill(100.0);
    assert_eq!(judge(&one_astray), ("stragglers".into(), json!(false)));
    assert_eq!(judge(&missing_by(6.0)), ("misfit_rose".into(), json!(true)));
    let stuck = if *predicted == true { "" } else { "poor_fit" };
    assert_eq!(judge(&missing_by(4.1)), (stuck.into(), predicted.clone()));
}

#[test]
fn an_inequality_counts_only_where_it_is_violated() {
    let server = Server::start();
    let session = server.session("s", json!([{"name": "x", "size": 1}]));
    let relations = ["at_most", "at_least", "equal"];
    let data = json!({"values": [3, 3, 3], "std": [1, 2, 1], "relations": relations});
    session.post("/observations/data", &data).ok();
    let x = array![[0.0, 1.0, 2.0, 5.0]];
    session.upload("/ensembles/prior/parameters/x", &x).ok();
    session.upload("/ensembles/prior/responses/data", &x.select(Axis(0), &[0; 3])).ok();
    let analysis = session.analyse("post", json!({}));
    let after = json!([[-50, 3, 4, null], [90, 3, 1, null], [2, 3, 4, null]]);
    session.post("/ensembles/post/responses/data", &after).ok();

    let numbers = diagnostics(&session, &analysis);
    let expected = [(1.0, 1.0 / 3.0), (3.5 / 4.0, 1.0 / 3.0), (4.5, 2.0 / 3.0)];
    for (observation, (before, after)) in
        numbers["observations"].as_array().unwrap().iter().zip(expected)
    {
        assert_near(&observation["misfit"], before);
        assert_near(&observation["posterior_misfit"], after);
    }
    assert_near(&numbers["observations"][0]["innovation"], 0.0);
    assert_near(&numbers["observations"][1]["innovation"], 1.0 / (14.0_f64 / 3.0 + 4.0).sqrt());
    assert_eq!(numbers["observations"][1]["relation"], "at_least");
    assert!(numbers["members"][3]["posterior_misfit"].is_null());
    assert!(report(&session, &analysis).contains("▼ at most"));
}

#[test]
fn members_that_meet_many_inequalities_are_not_overfitted() {
    let server = Server::start();
    let session = server.session("s", json!([{"name": "x", "size": 100}]));
    let data = json!({"values": vec![1; 100], "std": vec![3; 100], "relations": "at_most"});
    session.post("/observations/data", &data).ok();
    let prior = normals(&mut rng(1), 100, 30);
    session.upload("/ensembles/prior/parameters/x", &prior).ok();
    session.upload("/ensembles/prior/responses/data", &prior).ok();
    let analysis = session.analyse("post", json!({}));
    session.upload("/ensembles/post/responses/data", &(prior - 10.0)).ok();
    let numbers = diagnostics(&session, &analysis);
    assert_eq!((codes(&numbers), &numbers["posterior"]["misfit"]), (vec![], &json!(0.0)));
}

#[test]
fn forecasts_are_summarised_for_the_first_prior_the_posterior_and_that_conditioned() {
    let (server, study) = (Server::start(), Study::new(6, 21));
    let session = study.send(&server, "s");
    run_round(&session, "enkf", 1);
    let analysis = run_round(&session, "enkf", 2);
    let send = |ensemble: &str, rows: [(&str, usize); 3]| {
        let x = session.download(&format!("/ensembles/{ensemble}/parameters/x"));
        let line = |cells: Vec<String>| cells.join(",") + "\n";
        let mut table =
            "key,".to_owned() + &line((0..21).map(|id| format!("member_{id}")).collect());
        for (key, row) in rows {
            table += &format!("{key},{}", line(x.row(row).iter().map(f64::to_string).collect()));
        }
        let path = format!("/ensembles/{ensemble}/forecasts/future");
        session.post_as(&path, "text/csv", table).ok();
        x
    };
    let prior = send("prior", [("NPV", 2), ("FOPT@1", 0), ("FOPT@2", 1)]);
    let posterior = send("iter-2", [("FOPT@1", 0), ("FOPT@2", 1), ("NPV", 2)]);
    let early = diagnostics(&session, &analysis)["forecasts"][0].take();
    assert!(early["quantities"][0]["conditioned"].is_null());
    assert!(early["not_conditioned"].as_str().unwrap().contains("responses"), "{early}");

    respond(&session, "iter-2");
    let conditioned = session.download("/ensembles/iter-2/forecasts/future?given=data");
    let forecast = diagnostics(&session, &analysis)["forecasts"][0].take();
    for (stage, members) in
        [("prior", prior), ("posterior", posterior), ("conditioned", conditioned)]
    {
        for row in 0..3 {
            let mut values = members.row(row).to_vec();
            values.sort_by(f64::total_cmp);
            for (name, rank) in [("p10", 2), ("p50", 10), ("p90", 18)] {
                assert_near(&forecast["quantities"][row][stage][name], values[rank]);
            }
        }
    }
    let page = report(&session, &analysis);
    assert!(page.contains("<bdi>FOPT</bdi>") && page.contains("<bdi>NPV</bdi>"));
    assert_eq!(page.matches(r#"class="range""#).count(), 3);
}

#[test]
fn the_report_names_scalars_and_shows_what_is_tied() {
    let server = Server::start();
    let field = |name: &str| json!({"name": name, "grid": {"shape": [6, 5]}});
    let groups = json!([field("poro"), field("perm"), field("ntg"), {"name": "faults", "size": 3}]);
    let (session, z) = (server.session("s", groups), normals(&mut rng(1), 93, 100));
    session.post("/groups/faults/names", &json!(["F_EAST", "F_WEST", "F_NORTH"])).ok();
    session.post("/observations/data", &json!({"values": [1], "std": [0.5]})).ok();
    let rows = |from: usize| z.slice(s![from..from + 30, ..]).to_owned();
    let faults =
        array![[1.0, 0.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, 1.0]].dot(&z.slice(s![90.., ..]));
    let members =
        [("poro", rows(0)), ("perm", rows(0) * 3.0), ("ntg", rows(60)), ("faults", faults)];
    for (group, members) in members {
        session.upload(&format!("/ensembles/prior/parameters/{group}"), &members).ok();
    }
    session.upload("/ensembles/prior/responses/data", &z.slice(s![..1, ..]).to_owned()).ok();
    let page = report(&session, &session.analyse("post", json!({})));
    assert!(page.contains("<bdi>F_NORTH</bdi>") && !page.contains("faults["));
    assert_eq!(page.matches(" correlated ").count(), 2);
    let plain =
        page.replace("<bdi>", "").replace("</bdi>", "").replace(r#"<span class="note">"#, "");
    for tie in ["poro and perm correlated 1.00", "F_EAST and F_WEST correlated -1.00"] {
        assert!(plain.contains(tie), "{tie}");
    }
}

#[test]
fn wells_are_drawn_in_their_cells_on_a_grid_that_is_moved_and_turned() {
    let server = Server::start();
    let marks = |name: &str, placing: Value, place: [f64; 2]| {
        let mut grid = placing;
        (grid["shape"], grid["spacing"]) = (json!([4, 3]), json!([16, 16]));
        let session = server.session(name, json!([{"name": "x", "grid": grid}]));
        let data = json!({"values": [1], "std": [1], "locations": [place]});
        session.post("/observations/data", &data).ok();
        let prior = normals(&mut rng(1), 12, 10);
        session.upload("/ensembles/prior/parameters/x", &prior).ok();
        session
            .upload("/ensembles/prior/responses/data", &prior.slice(s![..1, ..]).to_owned())
            .ok();
        let page = report(&session, &session.analyse("post", json!({})));
        let circles = page.split(r#"<circle class="well""#).skip(1);
        circles.map(|rest| rest.split('>').next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    let plain = marks("plain", json!({}), [33.0, 17.0]);
    assert_eq!(plain.len(), 4);
    assert_eq!(
        marks("turned", json!({"origin": [5e5, 7e6], "rotation": 90}), [5e5 - 17.0, 7e6 + 33.0]),
        plain
    );
}
