//! A map beside the wells, from surfaces.

use super::study::{OBSERVED, Study, joined, scalar};

/// Six nodes a side, all with one value.
fn level(value: f64) -> String {
    format!("-996 6 10 10\n0 50 0 50\n6 0 0 0\n0 0 0 0 0 0 0\n{}\n", joined([value; 36], " "))
}

#[test]
fn a_surface_is_matched_and_its_options_are_kept_for_the_next_round() {
    let study = Study::new();
    study.write("contact.irap", level(1720.0));
    study.each("real-{member}/contact.irap", |id| level(scalar(1, id)));
    let runs =
        "--responses obs=real-{member}/rates.csv --responses contact=real-{member}/contact.irap";
    let first = format!("{OBSERVED} {runs} --observations contact.irap --parameters prior.csv");
    study.assert_refused(&format!("{first} --option std=0.1"), "is for one set");
    let options = "--option contact:std=0.1 --option contact:map_range=60";
    study.update(&format!("{first} {options} --iteration 1 --output one"));
    let contacts = study.table("one/prior.csv").row(1).to_vec();
    assert!(contacts.iter().all(|depth| (depth - 1720.0).abs() < 0.5), "{contacts:?}");

    study.each("real-{member}/contact.irap", |id| level(contacts[id]));
    study.update(&format!("--previous one {runs} --output two"));
    for round in ["one", "two"] {
        let record = &study.record(round)["record"];
        assert_eq!(record["observations_used"], 2 + 9, "{record}");
        assert_eq!(record["methods"][0]["details"]["maps"][0]["range"], 60.0);
    }
}
