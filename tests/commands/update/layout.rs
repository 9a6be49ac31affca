//! Members that go to the user's own directories.

use std::fs;

use super::study::*;

#[test]
fn members_go_into_the_runs_directories_and_the_next_round_finds_them() {
    let study = Study::new();
    for id in 0..MEMBERS {
        fs::rename(study.path(&format!("real-{id}")), study.path(&format!("real-0{id}"))).unwrap();
    }
    let flags =
        format!("{OBSERVED} {RESPONSES} --parameters real-{{member}}/PERMX.grdecl --iteration 1");
    study.update(&format!("{flags} --output plain"));
    study.update(&format!("{flags} --layout real-{{member}}/iter-1 --output own"));
    assert_eq!(study.text("real-06/iter-1/PERMX.grdecl"), study.text("plain/PERMX-6.grdecl"));
    assert_eq!(fs::read_dir(study.path("own")).unwrap().count(), 2, "the record and the model");

    study.update(&format!(
        "{RESPONSES} --previous plain --layout real-{{member}}/iter-2 --output a"
    ));
    study.update(&format!("{RESPONSES} --previous own --layout b/r{{member}}/k.inc --output b"));
    assert_eq!(study.text("b/r06/k.inc"), study.text("real-06/iter-2/PERMX-06.grdecl"));
}

#[test]
fn a_layout_is_written_whole_or_not_at_all() {
    let study = Study::new();
    let flags = format!(
        "{OBSERVED} {RESPONSES} --parameters real-{{member}}/PERMX.grdecl --layout real-{{member}}/next/"
    );
    let untouched = |id| fs::read_dir(study.path(&format!("real-{id}"))).unwrap().count() == 2;
    study.write("real-7/next/PERMX.grdecl", "mine");
    study.assert_refused(&flags, "nothing is ever overwritten");
    assert_eq!(study.text("real-7/next/PERMX.grdecl"), "mine");
    assert!((0..7).all(untouched));

    // Only placing the last file finds this, so the others have to be taken back.
    fs::remove_dir_all(study.path("real-7/next")).unwrap();
    std::os::unix::fs::symlink("nowhere", study.path("real-7/next")).unwrap();
    study.assert_refused(&flags, "real-7/next");
    assert!((0..7).all(untouched));
}

#[test]
fn a_layouts_extension_turns_one_array_into_a_file_for_each_member() {
    let study = Study::new();
    let cells: Vec<Vec<_>> =
        (0..4).map(|cell| (0..MEMBERS).map(|id| permeability(cell, id)).collect()).collect();
    study.write("permx.json", serde_json::to_string(&cells).unwrap());
    let flags = format!("{OBSERVED} {RESPONSES} --parameters permx.json");
    study.assert_refused(&format!("{flags} --layout all.grdecl"), "add {member}");
    study.update(&format!("{flags} --layout k/{{member}}.grdecl --output a"));
    study.update(&format!(
        "{OBSERVED} {RESPONSES} --parameters real-{{member}}/PERMX.grdecl --output b"
    ));
    assert_eq!(study.text("k/2.grdecl"), study.text("b/PERMX-2.grdecl"));
}
