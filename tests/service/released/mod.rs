//! What release 0.2.0 stored opens whole, and its history matches can be finished.
//!
//! The methods may change, so the later rounds are held to what a user needs and not to numbers.

mod study;
mod write;

use std::fs;
use std::path::Path;

use ndarray::{Array2, Axis};
use serde_json::{Value, json};
use support::released::read_rows;

use self::study::{METHODS, Members, ROUNDS};
use crate::server::{Client, Server, serve};
use crate::stored::{TAR, contents, copy_directory, keeps};

const FIXTURE: &str = "tests/data/release-0.2.0";

/// The rounds that are added to the release's.
const MORE: usize = 3;

/// Everything that a session gives, by path, with each array cut down to a checksum.
fn digest(session: &Client) -> Value {
    let checksum = |bytes: &[u8]| {
        let hash = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        json!(format!("{:016x}", bytes.iter().fold(0xcbf2_9ce4_8422_2325, hash)))
    };
    let mut all = contents(session);
    for value in all.values_mut().filter(|value| value.is_array()) {
        *value = checksum(value.to_string().as_bytes());
    }
    for ensemble in session.get("/ensembles").json()["items"].as_array().unwrap() {
        let at = format!("/ensembles/{}", ensemble["name"].as_str().unwrap());
        for path in [
            "forecasts/later",
            "forecasts/later/members/1",
            "parameters/faults",
            "parameters/perm/members/1",
        ] {
            // With their keys and names, and in the form that they were sent in.
            let form = if path.contains("perm") { "application/octet-stream" } else { "text/csv" };
            let path = format!("{at}/{path}");
            let body = session.get_as(&path, form).ok().body;
            all.insert(format!("{path} as {form}"), checksum(&body));
        }
    }
    for analysis in session.get("/analyses").json()["items"].as_array().unwrap() {
        let at = format!("/analyses/{}", analysis["id"].as_str().unwrap());
        session.get(&format!("{at}/report")).ok();
        let numbers = session.get(&format!("{at}/diagnostics")).json();
        let kept = ["prior", "posterior", "groups", "keys", "rounds"];
        all.extend(kept.map(|part| (format!("{at}/diagnostics {part}"), numbers[part].clone())));
    }
    json!(all)
}

/// Asserts that a match has gone on improving, and has kept the prior's geology.
#[track_caller]
fn assert_improved(method: &str, before: &Members, after: &Members) {
    let (then, now) = (before.misfit(), after.misfit());
    assert!(now < 0.8 * then, "{method}: the misfit went from {then} to {now}");
    let prior = Members::prior();
    // Hardly any cell of the prior lies between its two facies.
    let between = after.perm.iter().filter(|&&perm| (4.6..5.4).contains(&perm)).count();
    assert!(between < after.perm.len() / 20, "{method}: {between} cells are of neither facies");
    assert!((after.tie() - prior.tie()).abs() < 0.15, "{method}: the tie is {}", after.tie());
    let spread = |members: &Members| members.poro.std_axis(Axis(1), 1.0).mean().unwrap();
    assert!(spread(after) > 0.5 * spread(before), "{method}: the members have collapsed");
}

fn assert_whole_and_finish(session: &Client) {
    let expected: Value =
        fs::read_to_string(format!("{FIXTURE}/contents.json")).unwrap().parse().unwrap();
    let found = digest(session);
    for (path, then) in expected.as_object().unwrap() {
        assert!(keeps(&found[path], then), "{path} has changed from {then} to {}", found[path]);
    }
    for method in METHODS {
        let name = |round: usize| format!("{method}-{round}");
        let mut last = Value::Null;
        for round in ROUNDS + 1..=ROUNDS + MORE {
            last = study::run_round(session, method, round);
        }
        let [before, after] = [ROUNDS, ROUNDS + MORE].map(|at| Members::fetch(session, &name(at)));
        assert_improved(method, &before, &after);
        let at = format!("/analyses/{}", last["id"].as_str().unwrap());
        let numbers = session.get(&format!("{at}/diagnostics")).json();
        assert_eq!(numbers["rounds"].as_array().unwrap().len(), ROUNDS + MORE + 1);
        assert!(numbers["forecasts"][0]["quantities"][0]["conditioned"]["p50"].is_number());
        assert!(session.get(&format!("{at}/report")).ok().text().contains("F_EAST"));
    }
}

#[test]
fn its_data_directory_opens_whole_and_its_iterations_go_on() {
    let server = Server::exactly(tempfile::tempdir().unwrap(), |data| {
        copy_directory(&Path::new(FIXTURE).join("data"), data);
        serve(data, &[])
    });
    assert_whole_and_finish(&server.at("/v1/sessions/study"));
}

#[test]
fn its_archive_opens_whole_and_its_iterations_go_on() {
    let server = Server::start();
    let session = server.at("/v1/sessions/study");
    session.post_as("/archive", TAR, fs::read(format!("{FIXTURE}/session.tar")).unwrap()).ok();
    assert_whole_and_finish(&session);
}

/// The members that a round of the command wrote.
fn written(directory: &Path, method: &str, round: usize) -> Members {
    let at = directory.join(format!("{method}-{round}"));
    let numbers = |name: String| -> Vec<f64> {
        let text = fs::read_to_string(at.join(name)).unwrap();
        text.split([' ', '\n', ',']).filter_map(|word| word.parse().ok()).collect()
    };
    let perm: Vec<_> =
        (0..study::MEMBERS).map(|id| numbers(format!("runs/{id}/PERM.grdecl"))).collect();
    Members {
        perm: Array2::from_shape_fn((study::CELLS, study::MEMBERS), |(cell, id)| perm[id][cell]),
        poro: read_rows(at.join("poro.json")),
        faults: Array2::from_shape_vec((2, study::MEMBERS), numbers("faults.csv".into())).unwrap(),
    }
}

/// One round of the command, which takes all else from `flags` or the round before.
fn update(binary: &Path, directory: &Path, method: &str, round: usize, flags: &str) {
    let members = if round == 1 { Members::prior() } else { written(directory, method, round - 1) };
    fs::write(directory.join("responses.csv"), members.response_table()).unwrap();
    fs::write(directory.join("later.csv"), members.forecast_table()).unwrap();
    let output = format!("{method}-{round}");
    let flags = format!(
        "update --responses responses.csv --forecasts later.csv --output {output} \
         --layout perm={output}/runs/{{member}}/PERM.grdecl {flags}"
    );
    let mut command = std::process::Command::new(binary);
    let said = command.current_dir(directory).args(flags.split_whitespace()).output().unwrap();
    assert!(said.status.success(), "{}", String::from_utf8_lossy(&said.stderr));
}

#[test]
fn the_iterations_of_its_command_go_on() {
    let directory = tempfile::tempdir().unwrap();
    let (at, binary) = (directory.path(), Path::new(env!("CARGO_BIN_EXE_assimilo")));
    copy_directory(&Path::new(FIXTURE).join("update"), at);
    for method in METHODS {
        for round in ROUNDS + 1..=ROUNDS + MORE {
            // The observations were at an absolute path of the machine that wrote the fixture.
            let flags = format!("--previous {method}-{} --observations data.json", round - 1);
            update(binary, at, method, round, &flags);
        }
        let [before, after] = [ROUNDS, ROUNDS + MORE].map(|round| written(at, method, round));
        assert_improved(method, &before, &after);
    }
}
