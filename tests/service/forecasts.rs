//! Forecasts and inequalities, through the routes.

use ndarray::{Axis, array};
use serde_json::json;
use support::{normals, rng};

use crate::server::{Client, Server};
use crate::stored::TAR;
use crate::study::small;

const CSV: &str = "text/csv";
const TOTALS: &str = "/ensembles/prior/forecasts/totals";

/// Members 2, 5 and 7.
fn three(server: &Client) -> Client {
    let session = server.session("s", json!([{"name": "x", "size": 1}]));
    session.post_as("/ensembles/prior/parameters/x", CSV, "real-2,real-5,real-7\n1,2,3\n").ok();
    session
}

#[test]
fn a_forecast_is_kept_listed_archived_and_deleted() {
    let server = Server::start();
    let session = small(&server);
    let values = normals(&mut rng(1), 2, 8);
    session.get(TOTALS).refused(404, "not_found", "no forecast totals");
    session.upload(TOTALS, &values.t().to_owned()).refused(422, "wrong_shape", "8 members");
    assert_eq!([(); 2].map(|()| session.upload(TOTALS, &values).status), [201, 200]);
    let listed =
        json!({"totals": {"rows": 2, "columns": 8, "dtype": "f64", "missing_members": []}});
    assert_eq!(session.get("/ensembles/prior").json()["forecasts"], listed);

    let copy = server.at("/v1/sessions/copy");
    copy.post_as("/archive", TAR, session.get("/archive").ok().body).ok();
    session.delete(TOTALS).ok();
    assert_eq!(session.get("/ensembles/prior").json()["forecasts"], json!({}));
    assert_eq!(copy.download(TOTALS), values);
    copy.delete("/ensembles/prior").ok();
    copy.upload("/ensembles/prior/parameters/x", &normals(&mut rng(1), 6, 8)).ok();
    assert_eq!(copy.get(TOTALS).status, 404);
}

#[test]
fn members_are_joined_by_key_in_whatever_order_they_arrive() {
    let server = Server::start();
    let session = three(&server);
    let send = |id, table: &str| session.post_as(&format!("{TOTALS}/members/{id}"), CSV, table);
    send(7, "DATE,FOPT\n2030-01-01,5\n").ok();
    send(2, "DATE,FOPT\n2030-01-01,3\n2031-01-01,4\n").ok();
    send(5, "DATE,FOPT\n").refused(422, "incomplete", "");
    send(5, "DATE,FWPT\n2030-01-01,1\n").refused(422, "unknown_name", "FOPT@2030-01-01");
    send(3, "DATE,FOPT\n2030-01-01,1\n").refused(404, "not_found", "no member 3");
    assert_eq!(
        session.get_as(TOTALS, CSV).ok().text(),
        "key,member_2,member_5,member_7\n\"FOPT@2030-01-01\",3.0,NaN,5.0\n\"FOPT@2031-01-01\",4.0,NaN,NaN\n"
    );
    assert_eq!(session.get(&format!("{TOTALS}/members/2")).json(), json!([3.0, 4.0]));
    assert_eq!(session.get(&format!("{TOTALS}/members/5")).status, 404);
    assert_eq!(
        session.get("/ensembles/prior").json()["forecasts"]["totals"]["missing_members"],
        json!([5])
    );
}

/// With a, b ~ N(0, 1) and data of 1 ± 0.5 on each, each has the mean 0.8 and the variance 0.2.
#[test]
fn a_forecast_is_conditioned_on_one_set_or_several() {
    let server = Server::start();
    let (session, members) =
        (server.session("s", json!([{"name": "x", "size": 2}])), normals(&mut rng(3), 2, 400));
    session.upload("/ensembles/prior/parameters/x", &members).ok();
    session.upload(TOTALS, &members.sum_axis(Axis(0)).insert_axis(Axis(0))).ok();
    for set in ["a", "b"] {
        session.post(&format!("/observations/{set}"), &json!({"values": [1.0], "std": 0.5})).ok();
    }
    session.get(&format!("{TOTALS}?given=a")).refused(422, "missing_input", "no responses to a");
    session.get(&format!("{TOTALS}?given=c")).refused(404, "not_found", "observation set c");
    session.get(&format!("{TOTALS}?gven=a")).refused(422, "invalid_option", "gven");
    let mut responses = members.select(Axis(0), &[0]);
    responses[[0, 9]] = f64::NAN;
    session.upload("/ensembles/prior/responses/a", &responses).ok();
    session.upload("/observations/b/operator/x", &array![[0.0, 1.0]]).ok();

    for (given, mean, variance) in [("a", 0.8, 1.2), ("a,b", 1.6, 0.4), ("b&given=a", 1.6, 0.4)] {
        let mut values = session.download(&format!("{TOTALS}?given={given}")).row(0).to_vec();
        assert_eq!(
            session.get(&format!("{TOTALS}/members/0?given={given}")).json(),
            json!([values[0]])
        );
        assert!(values.remove(9).is_nan());
        let values = ndarray::Array1::from(values);
        let found = (values.mean().unwrap(), values.var(1.0));
        assert!(
            (found.0 - mean).abs() < 0.2 && (found.1 / variance - 1.0).abs() < 0.25,
            "{given}: {found:?}"
        );
    }
}

/// The forecast takes 24 MB in double precision, and every row is a multiple of the first.
#[test]
#[cfg(target_os = "linux")]
fn a_large_forecast_is_conditioned_within_the_memory_or_refused() {
    let members = normals(&mut rng(3), 1, 100);
    let factors = ndarray::Array2::from_shape_fn((30_000, 1), |(row, _)| 1.0 + row as f64);
    let (forecast, given) = (&factors * &members, format!("{TOTALS}?given=a"));
    let session_on = |server: &Server| {
        let session = server.session("s", json!([{"name": "x", "size": 1}]));
        session.upload("/ensembles/prior/parameters/x", &members).ok();
        session.post("/observations/a", &json!({"values": [1.0], "std": 0.5})).ok();
        session.upload("/ensembles/prior/responses/a", &members).ok();
        session.upload(TOTALS, &forecast).ok();
        session
    };
    let tight = Server::with(&["--memory", "20MB"]);
    session_on(&tight).get(&given).refused(422, "not_enough_memory", "conditioning the forecast");

    let server = Server::with(&["--memory", "50MB"]);
    let session = session_on(&server);
    let peak = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.id()));
        let (status, name) = (status.unwrap(), "VmHWM:");
        let kilobytes = status.split_whitespace().skip_while(|word| *word != name).nth(1);
        1024.0 * kilobytes.unwrap().parse::<f64>().unwrap()
    };
    // Lowers the mark to what the process holds now.
    std::fs::write(format!("/proc/{}/clear_refs", server.process.id()), "5").unwrap();
    let before = peak();
    let conditioned = session.download(&given);
    let taken = peak() - before;
    assert!(taken < 50e6, "{taken}");
    support::dense::assert_close(&conditioned, &(&factors * &conditioned.row(0)), 1e-9);
    assert!((conditioned.row(0).mean().unwrap() - 0.8).abs() < 0.2);
}

#[test]
fn inequalities_are_stored_and_archived() {
    let server = Server::start();
    let session = three(&server);
    session
        .post_as("/observations/o", CSV, "key,value,std\nWWCT:P1,<=0.1,0.01\nWOPR:P1,5,1\n")
        .ok();
    session.post_as("/observations/o/wells", CSV, "well,x,y\nP1,3,4\n").ok();
    let copy = server.at("/v1/sessions/copy");
    copy.post_as("/archive", TAR, session.get("/archive").ok().body).ok();
    let set = copy.get("/observations/o").json();
    assert_eq!(
        (&set["relations"], &set["locations"][1]),
        (&json!(["at_most", "equal"]), &json!([3.0, 4.0]))
    );
    assert_eq!(copy.post("/observations/o", &set).status, 200);
}
