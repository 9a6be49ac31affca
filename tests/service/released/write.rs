//! Has a release's own binary write the fixture.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::json;

use super::study::{self, MEMBERS, METHODS, Members, ROUNDS, SIDE, STD, WELLS};
use super::{digest, update};
use crate::server::Server;
use crate::stored::copy_directory;
use crate::study::rows;

#[test]
#[ignore = "writes a fixture"]
fn write_the_fixture_of_a_release() {
    let binary = std::env::var_os("ASSIMILO_RELEASED").expect("the path of the release's binary");
    let binary = fs::canonicalize(binary).unwrap();
    let version =
        String::from_utf8(Command::new(&binary).arg("--version").output().unwrap().stdout);
    let fixture =
        PathBuf::from(version.unwrap().trim().replace("assimilo ", "tests/data/release-"));
    fs::create_dir(&fixture).expect("a fixture is never rewritten");
    write_session(&binary, &fixture);
    write_outputs(&binary, &fixture.join("update"));
}

fn observations() -> serde_json::Value {
    let (keys, values) = (Members::keys(), Members::observed().to_vec());
    let places = WELLS.map(|well| vec![well; keys.len() / WELLS.len()]).concat();
    json!({"keys": keys, "values": values, "std": STD, "locations": places})
}

fn write_session(binary: &Path, fixture: &Path) {
    let mut server = Server::exactly(tempfile::tempdir().unwrap(), |data| {
        let mut command = Command::new(binary);
        command.args(["serve", "--listen", "127.0.0.1:0", "--data-dir"]).arg(data);
        command
    });
    let field = |name: &str| json!({"name": name, "grid": {"shape": [SIDE, SIDE, 3]}});
    let groups = json!([field("perm"), field("poro"), {"name": "faults", "size": 2}]);
    let (session, prior) = (server.session("study", groups), Members::prior());
    session.post("/observations/data", &observations()).ok();
    session.post_as("/observations/bounds", "text/csv", "key,value,std\nWWCT:P1,<=0.1,0.01\n").ok();
    let turned =
        json!({"shape": [2, 2], "spacing": [50, 20], "origin": [1000, 5000], "rotation": 30});
    let at = "/ensembles/prior/parameters";
    session.post_as(&format!("{at}/faults"), "text/csv", prior.fault_table()).ok();
    session.upload(&format!("{at}/poro"), &prior.poro).ok();
    for id in 0..MEMBERS {
        let path = format!("{at}/perm/members/{id}");
        session.post_as(&path, "application/octet-stream", prior.keyword(id)).ok();
    }
    prior.send_runs(&session, "prior");
    for method in METHODS {
        (1..=ROUNDS).for_each(|round| drop(study::run_round(&session, method, round)));
    }
    session.post("/groups", &json!({"name": "surface", "grid": turned})).ok();
    fs::write(fixture.join("contents.json"), digest(&session).to_string() + "\n").unwrap();
    fs::write(fixture.join("session.tar"), session.get("/archive").ok().body).unwrap();
    server.terminate();
    server.process.wait().unwrap();
    for name in ["lock", "reserve"] {
        fs::remove_file(server.data_dir().join(name)).ok();
    }
    copy_directory(&server.data_dir(), &fixture.join("data"));
}

fn write_outputs(binary: &Path, kept: &Path) {
    let (directory, prior) = (tempfile::tempdir().unwrap(), Members::prior());
    let at = directory.path();
    fs::write(at.join("data.json"), observations().to_string()).unwrap();
    fs::write(at.join("faults.csv"), prior.fault_table()).unwrap();
    fs::write(at.join("poro.json"), rows(&prior.poro).to_string()).unwrap();
    (0..MEMBERS)
        .for_each(|id| fs::write(at.join(format!("{id}.grdecl")), prior.keyword(id)).unwrap());
    for method in METHODS {
        let first = format!(
            "--iteration 1 --method {method} --seed 1 --observations data.json --parameters \
             perm={{member}}.grdecl --parameters poro.json --parameters faults.csv \
             --grid perm={SIDE},{SIDE},3 --grid poro={SIDE},{SIDE},3"
        );
        update(binary, at, method, 1, &first);
        for round in 2..=ROUNDS {
            update(binary, at, method, round, &format!("--previous {method}-{}", round - 1));
        }
        let last = format!("{method}-{ROUNDS}");
        copy_directory(&at.join(&last), &kept.join(&last));
    }
    fs::copy(at.join("data.json"), kept.join("data.json")).unwrap();
}
