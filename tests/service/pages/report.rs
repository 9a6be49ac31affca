//! The pages as text. `.ci/browser` opens them in a browser.

use base64::Engine;
use ndarray::{Array2, s};
use serde_json::json;
use support::{normals, rng};

use super::part;
use crate::server::{Server, eventually};
use crate::study::small;

/// The palette indices of a page's images, each with its top row first. 0 is clear.
fn images(page: &str) -> Vec<Vec<u8>> {
    let decode = |rest: &str| {
        let bytes =
            base64::engine::general_purpose::STANDARD.decode(rest.split('"').next().unwrap());
        let mut reader =
            png::Decoder::new(std::io::Cursor::new(bytes.unwrap())).read_info().unwrap();
        let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
        reader.next_frame(&mut pixels).unwrap();
        pixels
    };
    page.split("data:image/png;base64,").skip(1).map(decode).collect()
}

#[test]
fn a_change_is_drawn_in_its_cell_and_layer_on_a_scale_centred_on_zero() {
    let server = Server::start();
    let session = server.session("s", json!([{"name": "x", "grid": {"shape": [3, 2, 2]}}]));
    session.post("/groups/x/active", &json!([0, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1])).ok();
    session.post("/observations/data", &json!({"values": [-2], "std": [0.1]})).ok();
    // Only cell (2, 0, 1) varies.
    let (mut prior, varied) = (Array2::zeros((11, 10)), normals(&mut rng(1), 1, 10));
    prior.row_mut(7).assign(&varied.row(0));
    session.upload("/ensembles/prior/parameters/x", &prior).ok();
    session.upload("/ensembles/prior/responses/data", &varied).ok();
    let images =
        images(&session.get(&part(&session.analyse("post", json!({})), "report")).ok().text());
    // Each panel has two layers and a colour bar of 63 levels; the change is the second panel.
    assert_eq!(images[3], [32, 32, 32, 0, 32, 32]);
    assert_eq!(images[4], [32, 32, 32, 32, 32, 1]);
}

#[test]
fn a_large_report_is_downsampled_to_under_two_megabytes_and_says_so() {
    let server = Server::start();
    let groups =
        json!([{"name": "x", "grid": {"shape": [250, 250, 16]}}, {"name": "list", "size": 50}]);
    let (session, m) = (server.session("s", groups), 100_000);
    let keys: Vec<_> = (0..m).map(|row| format!("WOPR:W{}@{}", row / 200, row % 200)).collect();
    let places: Vec<_> = (0..m).map(|row| [row / 200 % 10 * 25, row / 2000 % 15 * 16]).collect();
    let data = json!({"keys": keys, "values": vec![0; m], "std": vec![1; m], "locations": places});
    session.post("/observations/data", &data).ok();
    // Noise is the hardest thing to compress.
    session.upload("/ensembles/prior/parameters/x", &normals(&mut rng(1), 1_000_000, 3)).ok();
    session.upload("/ensembles/prior/parameters/list", &normals(&mut rng(2), 50, 3)).ok();
    let responses = normals(&mut rng(3), m, 3);
    session.upload("/ensembles/prior/responses/data", &responses).ok();
    let analysis = session.analyse("post", json!({}));
    session.upload("/ensembles/post/responses/data", &responses).ok();
    let page = session.get(&part(&analysis, "report")).ok().text();
    assert!(page.len() < 2_000_000, "{} bytes", page.len());
    for words in [
        "125 × 125 pixels",
        "12 of 16 layers",
        "shown, of 500",
        "40 of 200 points",
        "shown, of 50.",
    ] {
        assert!(page.contains(words), "{words}");
    }
    assert!(!page.contains("<script") && !page.contains("://"));
}

#[test]
fn any_units_and_any_geometry_can_be_drawn() {
    let server = Server::start();
    let groups = json!([
        {"name": "tiny", "grid": {"shape": [4, 1, 5]}}, {"name": "line", "grid": {"shape": [20]}},
        {"name": "points", "size": 20}, {"name": "huge", "size": 20}, {"name": "same", "grid": {"shape": [5, 4]}},
    ]);
    let (session, x) = (server.session("s", groups), normals(&mut rng(1), 20, 2));
    session.upload("/groups/points/coordinates", &normals(&mut rng(2), 20, 3)).ok();
    for (group, scale, offset) in [
        ("tiny", 1e-30, 0.0),
        ("line", 1e-6, 1e6),
        ("points", 1.0, 0.0),
        ("huge", 1e100, 0.0),
        ("same", 0.0, 3.0),
    ] {
        session
            .upload(&format!("/ensembles/prior/parameters/{group}"), &(&x * scale + offset))
            .ok();
    }
    let keys = ["a@2020-01-01", "a@2021-06-01", "alone@5", "plain"];
    session
        .post(
            "/observations/data",
            &json!({"keys": keys, "values": [0, 0, 0, 0], "std": [1e-20, 1e-20, 1e-20, 1e-20]}),
        )
        .ok();
    session.upload("/ensembles/prior/responses/data", &(&x.slice(s![..4, ..]) * 1e-20)).ok();
    let page = session.get(&part(&session.analyse("post", json!({})), "report")).ok().text();
    let text: String = page.split('"').filter(|part| !part.starts_with("data:")).collect();
    assert!(!text.contains("NaN") && !text.contains("inf\n"));
    for words in [
        "Map of tiny",
        "\nz\n",
        "Map of points",
        "Map of same",
        "Mean ± std",
        "e-30",
        "e-20",
        "e100",
        "2020-",
    ] {
        assert!(text.contains(words), "{words}");
    }
}

#[test]
fn pages_follow_a_job_while_it_runs_and_show_why_it_failed() {
    let server = Server::start();
    let session = small(&server);
    let stalled = session.submit("stall", json!({})).json();
    eventually(|| server.get("/").text().contains("<progress"));
    for page in [server.get("/sessions/s"), session.get(&part(&stalled, "report"))] {
        let page = page.ok().text();
        assert!(page.contains("running: ") && page.contains(r#"http-equiv="refresh""#));
    }
    session.get(&part(&stalled, "diagnostics")).refused(409, "no_results", "has not ended");
    session.post(&part(&stalled, "cancel"), &json!({})).ok();
    let failed = session.wait(&session.submit("panic", json!({})).json());
    let page = session.get(&part(&failed, "report")).ok().text();
    assert!(page.contains("failed: ") && !page.contains("refresh"));
    assert!(server.get("/").ok().text().contains("Nothing is queued"));
}
