//! What the command makes of the files that runs have left, and of its own when it is killed.

use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, Instant, SystemTime};

use super::study::{MEMBERS, OBSERVED, RESPONSES, Study, joined, rates};

#[test]
fn a_list_that_ends_before_its_last_index_is_a_crash_beside_whole_ones() {
    let study = Study::new();
    study.write("obs.csv", "key,value,std\nD[1]@0,48,4\nD[3]@0,47,4\n");
    let flags = format!("{OBSERVED} --parameters prior.csv --responses d-{{member}}");
    study.each("d-{member}", |id| joined(rates(id), "\n"));
    assert!(study.update(&format!("{flags} --output in-order")).starts_with("8 members"));
    for id in (0..MEMBERS).filter(|&id| id != 3) {
        study.write(&format!("d-{id}"), joined(rates(id).map(|rate| format!("0\n{rate}")), "\n"));
    }
    let said = study.update(&format!("{flags} --output by-index"));
    assert!(said.contains("member 3 left out: d-3: it ends before the last index"), "{said}");
}

#[test]
fn a_members_id_may_be_part_of_its_cases_name() {
    let study = Study::new();
    study.each("runs/case-{member}.DATA", |_| String::new());
    study.each("runs/CASE-{member}.FSMSPEC", |_| {
        "'KEYWORDS' 2 'CHAR' 'TIME' 'WOPR'\n'WGNAMES' 2 'CHAR' '' 'A1'\n'STARTDAT' 3 'INTE' 1 3 2021\n".into()
    });
    study.each("runs/CASE-{member}.FUNSMRY", |id| {
        let [first, second] = rates(id);
        format!("'PARAMS' 2 'DOUB' 0 {first}\n'PARAMS' 2 'DOUB' 31 {second}\n")
    });
    study.update(&format!(
        "{OBSERVED} --parameters prior.csv --responses runs/case-{{member}} --output out"
    ));
    let gaps = study.table("out/prior.csv") / study.control() - 1.0;
    assert!(gaps.iter().all(|gap| gap.abs() < 1e-5), "{gaps}");
}

#[test]
fn responses_from_before_the_last_update_are_warned_of() {
    let study = Study::new();
    study.update(&format!(
        "{OBSERVED} {RESPONSES} --parameters prior.csv --iteration 1 --output one"
    ));
    let file = File::options().write(true).open(study.path("real-5/rates.csv")).unwrap();
    file.set_modified(SystemTime::now() - Duration::from_secs(3600)).unwrap();
    let said = study.update(&format!("{RESPONSES} --previous one --output two"));
    assert!(said.contains("warning: the responses of members [5], such as real-5/"), "{said}");
}

#[test]
fn a_layout_that_cannot_hold_the_members_is_refused_before_the_analysis() {
    let study = Study::new();
    // The analysis would fail too.
    let flags =
        format!("{OBSERVED} {RESPONSES} --parameters prior.csv --settings {{\"min_members\":99}}");
    study.assert_refused(
        &format!("{flags} --layout top-{{member}}.irap"),
        "needs a group on a grid",
    );
}

#[test]
fn the_next_update_sweeps_up_after_a_killed_one() {
    let study = Study::new();
    let hidden = || {
        let entries = fs::read_dir(study.path("")).unwrap().map(|entry| entry.unwrap().file_name());
        entries.filter(|name| name.to_string_lossy().starts_with('.')).count()
    };
    assert!(Command::new("mkfifo").arg(study.path("pipe.csv")).status().unwrap().success());
    let mut command = Command::new(env!("CARGO_BIN_EXE_assimilo"));
    let flags = "update --observations pipe.csv --parameters prior.csv --output out";
    let mut waiting = command.current_dir(study.path("")).args(flags.split(' ')).spawn().unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    while hidden() == 0 && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(10));
    }
    waiting.kill().and_then(|()| waiting.wait()).unwrap();
    assert_eq!(hidden(), 1);
    study.update(&format!("{OBSERVED} {RESPONSES} --parameters prior.csv --output out"));
    assert_eq!(hidden(), 0);
}
