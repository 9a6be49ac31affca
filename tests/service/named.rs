//! Parameters' names and forms, and grids on the map, through the routes.

use serde_json::json;

use crate::server::Server;
use crate::stored::TAR;

const ANY: &str = "application/octet-stream";
const CSV: &str = "text/csv";
const P: &str = "/ensembles/prior/parameters/p";

#[test]
fn members_that_arrive_at_once_are_matched_by_name() {
    let server = Server::start();
    let session = server.session("s", json!([{"name": "p", "size": 2}]));
    let send = |id: u32, file: String| session.post_as(&format!("{P}/members/{id}"), ANY, file);
    std::thread::scope(|threads| {
        for id in 0..6 {
            let lines = [format!("F:EAST {id}\n"), format!("GWC 180{id}\n")];
            let file = lines[id as usize % 2].clone() + &lines[1 - id as usize % 2];
            threads.spawn(move || send(id, file).ok());
        }
    });
    send(6, r#"{"GWC": 1806, "F": {"EAST": 6}}"#.into()).ok();
    send(7, "F:WEST 1\nGWC 2\n".into()).refused(422, "unknown_name", "F:WEST");
    session.post("/groups/p/names", &json!(["A", "B"])).refused(409, "in_use", "delete the names");

    let copy = server.at("/v1/sessions/copy");
    copy.post_as("/archive", TAR, session.get("/archive").ok().body).ok();
    let sorted = |text: String| {
        Vec::from_iter(std::collections::BTreeSet::from_iter(text.lines().map(String::from)))
    };
    assert_eq!(
        sorted(copy.get_as(&format!("{P}/members/3"), CSV).ok().text()),
        ["F:EAST 3", "GWC 1803"]
    );
    assert_eq!(
        copy.get(&format!("{P}/members/2?form=original")).json(),
        json!({"GWC": 1802.0, "F": {"EAST": 2.0}})
    );
    assert!(copy.get(&format!("{P}/members/2")).json().is_array());
    let table = sorted(copy.get_as(&format!("{P}?form=plain"), CSV).ok().text());
    assert_eq!(table[0], "\"F:EAST\",0.0,1.0,2.0,3.0,4.0,5.0,6.0");
    assert!(table[2].starts_with("name,member_0,"));
}

#[test]
fn a_design_matrix_comes_back_as_one_after_an_update() {
    let server = Server::start();
    let session = server.session("s", json!([{"name": "p", "size": 2}]));
    let receipt = session.post_as(P, CSV, ",CASE,A,B\n4,low,1,5\n1,mid,2,7\n9,high,3,6\n").json();
    assert_eq!(receipt, json!({"rows": 2, "columns": 3, "dtype": "f64", "skipped": ["CASE"]}));
    session.post_as("/observations/data", CSV, "key,value,std\na,2,1\n").ok();
    let responses = "/ensembles/prior/responses/data";
    session.post_as(responses, CSV, "real_name,a\n9,3\n0,1\n").refused(
        404,
        "not_found",
        "no member 0",
    );
    session.post_as(&format!("{responses}/members/1"), ANY, "").refused(422, "incomplete", "empty");
    session.post_as(responses, CSV, ",a\n9,3\n4,1\n").ok();
    assert_eq!(session.get(responses).json(), json!([[null, 1.0, 3.0]]));
    session.analyse("next", json!({}));
    let table = session.get_as("/ensembles/next/parameters/p", CSV).ok().text();
    let firsts = Vec::from_iter(table.lines().map(|line| line.split(',').next().unwrap()));
    assert_eq!((table.lines().next(), firsts), (Some(",A,B"), vec!["", "4", "9"]));
}

#[test]
fn a_surface_makes_its_group_and_a_field_keeps_its_keyword() {
    let server = Server::start();
    server.post("/v1/sessions", &json!({"name": "s"})).ok();
    let session = server.at("/v1/sessions/s");
    let surface =
        "-996 2 50 20\n1000 1050 5000 5020\n2 30 1000 5000\n0 0 0 0 0 0 0\n1.0 9999900.0 3.0 4.0\n";
    assert_eq!(
        [(); 2].map(|()| session.post_as("/groups/p/grid", ANY, surface).status),
        [201, 200]
    );
    let grid = json!({"shape": [2, 2], "spacing": [50.0, 20.0], "origin": [1000.0, 5000.0], "rotation": 30.0});
    assert_eq!(session.get("/groups/p").json()["grid"], grid);
    let member = format!("{P}/members/0");
    session.post_as(&member, ANY, surface).ok();
    assert_eq!(session.get(&member).json(), json!([1.0, null, 3.0, 4.0]));
    assert_eq!(session.get_as(&member, "application/x-irap").ok().text(), surface);
    session.post_as(&member, ANY, "BOX\n 1 2 1 2 1 1 /\nPERMX\n 11 12 13 14 /\nENDBOX\n").ok();
    assert_eq!(session.get_as(&member, ANY).ok().text(), "PERMX\n 11.0 12.0 13.0 14.0\n/\n");
}

#[test]
fn observations_in_map_coordinates_reach_the_cells_of_a_turned_grid() {
    let server = Server::start();
    let grid =
        json!({"shape": [3, 2], "spacing": [100, 100], "origin": [5e5, 6e6], "rotation": 90});
    let session = server.session("s", json!([{"name": "p", "grid": grid}]));
    session.post(P, &json!(vec![[1.0, 2.0, 4.0]; 6])).ok();
    session
        .post(
            "/observations/data",
            &json!({"values": [9], "std": 1, "locations": [[5e5 - 100.0, 6e6 + 200.0]]}),
        )
        .ok();
    session.post("/ensembles/prior/responses/data", &json!([[1, 2, 4]])).ok();
    session.analyse(
        "next",
        json!({"method": {"name": "enkf", "localization": {"kind": "distance", "half_width": 40}}}),
    );
    let moved =
        session.download("/ensembles/next/parameters/p").column(0).mapv(|x| (x - 1.0).abs() > 1e-9);
    assert_eq!(moved.to_vec(), [false, false, false, false, false, true]);
}
