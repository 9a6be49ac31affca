//! Maps, from surfaces and tables to the report.

use ndarray::{Array2, Axis};
use serde_json::json;
use support::{dense, normals, rng};

use crate::server::Server;

const IRAP: &str = "application/x-irap";
const CSV: &str = "text/csv";
const MAP: &str = "/observations/data";

/// A square surface of `count` nodes a side, turned about its first node.
fn surface(
    count: usize,
    (origin, step, degrees): (f64, f64, f64),
    value: impl Fn(f64, f64) -> f64,
) -> String {
    let (end, (sin, cos)) = (origin + step * (count - 1) as f64, degrees.to_radians().sin_cos());
    let node = |at: usize| {
        let [i, j] = [at % count, at / count].map(|index| step * index as f64);
        value(origin + cos * i - sin * j, origin + sin * i + cos * j).to_string()
    };
    format!(
        "-996 {count} {step} {step}\n{origin} {end} {origin} {end}\n\
         {count} {degrees} {origin} {origin}\n0 0 0 0 0 0 0\n{}\n",
        Vec::from_iter((0..count * count).map(node)).join(" ")
    )
}

#[test]
fn surfaces_are_matched_and_drawn() {
    let server = Server::start();
    let (session, slopes) =
        (server.session("s", json!([{"name": "x", "size": 2}])), normals(&mut rng(1), 2, 12));
    let observed = |x: f64, y: f64| if x == 0.0 && y == 0.0 { 9_999_900.0 } else { 0.5 * x - y };
    let observed = surface(12, (0.0, 1.0, 30.0), observed);
    session.post_as(MAP, IRAP, observed.clone()).refused(422, "invalid_option", "std");
    session.post_as(&format!("{MAP}?std=0.1&map_range=6"), IRAP, observed).ok();
    let set = session.get(MAP).json();
    assert_eq!(
        (&set["map"], set["values"].as_array().unwrap().len()),
        (&json!({"range": 6.0}), 143)
    );
    assert_eq!(session.post(MAP, &set).status, 200);

    // Bilinear interpolation from another lattice is exact for a plane.
    let run = |ensemble: &str, slopes: &Array2<f64>| {
        for (id, own) in slopes.axis_iter(Axis(1)).enumerate() {
            let plane = surface(9, (-10.0, 4.0, 0.0), |x, y| own[0] * x + own[1] * y);
            let path = format!("/ensembles/{ensemble}/responses/data/members/{id}");
            session.post_as(&path, IRAP, plane).ok();
        }
    };
    session.upload("/ensembles/prior/parameters/x", &slopes).ok();
    run("prior", &slopes);
    let place = |(row, axis): (usize, usize)| set["locations"][row][axis].as_f64().unwrap();
    let exact = Array2::from_shape_fn((143, 2), place).dot(&slopes);
    dense::assert_close(&session.download("/ensembles/prior/responses/data"), &exact, 1e-12);
    let elsewhere = surface(3, (5e5, 1.0, 0.0), |_, _| 1.0);
    let first = "/ensembles/prior/responses/data/members/0";
    session.post_as(first, IRAP, elsewhere).refused(422, "wrong_shape", "covers no pixel");

    let analysis = session.analyse("posterior", json!({"method": {"name": "enif"}}));
    assert_eq!(analysis["record"]["observations_used"], 36);
    let updated = session.download("/ensembles/posterior/parameters/x");
    assert!(dense::rmse(&updated, ndarray::aview1(&[0.5, -1.0])) < 0.05);
    let at = format!("/analyses/{}", analysis["id"].as_str().unwrap());
    let report = || session.get(&format!("{at}/report")).ok().text();
    assert!(
        report().contains("Residual of the prior") && !report().contains("Mean of the posterior")
    );
    run("posterior", &updated);
    assert!(report().contains("Residual of the posterior"));
    assert!(report().contains("143 pixels count as 36 blocks"));
    let diagnostics = session.get(&format!("{at}/diagnostics")).json();
    assert!(diagnostics["posterior"]["misfit"].as_f64().unwrap() < 1.0);
    let influence = session.get(&format!("{at}/influence")).json();
    assert_eq!(influence["groups"][0]["series"][0]["key"], "data");

    let forecast = "/ensembles/prior/forecasts/slopes";
    session.upload(forecast, &slopes).ok();
    let conditioned = session.download(&format!("{forecast}?given=data"));
    assert!((dense::mean(&conditioned)[1] + 1.0).abs() < 0.2);
}

#[test]
fn a_table_is_a_map_if_it_is_said_to_be_and_its_responses_are_matched_by_place() {
    let server = Server::start();
    let session = server.session("s", json!([{"name": "x", "size": 1}]));
    session.post("/ensembles/prior/parameters/x", &json!([[1, 2, 3]])).ok();
    let send =
        |options: &str, table: &str| session.post_as(&format!("{MAP}?{options}"), CSV, table);
    let table = "x,y,value,std\n0,0,1,1\n10,0,2,1\n0,10,3,1\n";
    send("map=yes", "value,std\n1,1\n").refused(422, "missing_input", "x and y");
    send("map=yes", &format!("{table}0,0,4,1\n")).refused(422, "ambiguous", "same place");
    send("map_layers=3-2", table).refused(422, "invalid_option", "3 to 2");
    send("map_range=-1", table).refused(422, "invalid_option", "range");
    send("map=yes&std=2", table).refused(422, "invalid_option", "surfaces");
    send("map_layers=2-3", table).ok();
    assert_eq!(session.get(MAP).json()["map"], json!({"layers": [2, 3]}));
    let covariance = json!([[1, 0, 0], [0, 1, 0], [0, 0, 1]]);
    session.post(&format!("{MAP}/covariance"), &covariance).refused(422, "invalid_option", "a map");

    let member = "/ensembles/prior/responses/data/members/1";
    session.post_as(member, CSV, "x,y,value\n0,10,7\n50,50,0\n10,0,6\n0,0,5\n").ok();
    assert_eq!(session.get(member).json(), json!([5.0, 6.0, 7.0]));
}
