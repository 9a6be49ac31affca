//! What one round hands to the next, and runs that crash.

use std::fs;

use assimilo::analysis::{self, Problem, Settings};
use assimilo::model::{Grid, Group, ObservationSet};
use assimilo::ndarray::{Array2, Axis};
use serde_json::json;

use super::study::*;

const FIELD: &str = "--parameters real-{member}/PERMX.grdecl";
const LOG: &str = r#"{"groups":{"PERMX":{"transform":"log","bounds":{"min":1}}}}"#;

#[test]
fn iterations_that_are_given_only_their_responses_equal_the_library() {
    let study = Study::new();
    study.write("mask.grdecl", "ACTNUM\n3*1 0 /\n");
    study.write("wide.csv", "DATE,WOPR:A1\n2021-03-01,50\n2021-04-01,40\n");
    let grid = Grid::new(&[2, 2]).unwrap();
    let group = Group::on_grid("PERMX", grid).with_active(&[true, true, true, false]).unwrap();
    let set = ObservationSet::new("wide", vec![50.0, 40.0], vec![5.0, 4.5]).unwrap();
    let mut settings: Settings = serde_json::from_str(LOG).unwrap();
    (settings.method, settings.seed) =
        (serde_json::from_value(json!({"name": "enkf"})).unwrap(), 7);
    let mut members = Array2::from_shape_fn((4, MEMBERS), |(cell, id)| permeability(cell, id));
    let (mut ids, mut fitted) = ((0..MEMBERS as u32).collect::<Vec<_>>(), None);

    for round in 1..=3 {
        let mut responses = members.select(Axis(0), &[0, 2]).mapv(|k| 3.0 * k.sqrt());
        responses.column_mut(round).fill(f64::NAN);
        for (id, y) in ids.iter().zip(responses.columns()) {
            let table = if y[0].is_nan() { String::new() } else { rate_table([y[0], y[1]]) };
            study.write(&format!("real-{id}/{round}.csv"), table);
        }
        let rest = match round {
            1 => format!(
                "--iteration 1 {FIELD} --grid 2,2 --active mask.grdecl --observations wide.csv \
                 --option relative_error=0.1 --option min_error=4.5 --method enkf --seed 7 --settings {LOG}"
            ),
            2 => "--iteration 2 --previous u1".into(),
            _ => "--previous u2".into(),
        };
        let said = study
            .update(&format!("--responses real-{{member}}/{round}.csv --output u{round} {rest}"));
        let crashed = ids[round];
        assert!(
            said.contains(&format!("member {crashed} left out: real-{crashed}/{round}.csv")),
            "{said}"
        );
        assert!(said.contains(&format!("iteration {round}: misfit")), "{said}");

        settings.iteration = Some(round);
        let problem = Problem::new().group(&group, &members).observed(&set, responses.view());
        let problem = fitted.iter().fold(problem.member_ids(&ids), Problem::previous);
        let mut posterior = analysis::update(&problem, &settings).unwrap();
        (members, fitted) = (posterior.groups.remove(0).into_f64(), Some(posterior.fitted));
        ids = posterior.record.members;
        for (id, member) in ids.iter().zip(members.columns()) {
            assert_close(&study.numbers(&format!("u{round}/PERMX-{id}.grdecl")), &member.to_vec());
        }
    }
    study
        .assert_refused("--responses real-{member}/3.csv --iteration 3 --previous u1", "iteration");
    study.assert_refused(&format!("{OBSERVED} {RESPONSES} {FIELD} --iteration 2"), "--previous");
}

#[test]
fn a_later_step_inherits_the_settings_that_it_does_not_change() {
    let study = Study::new();
    study.update(&format!(
        "{OBSERVED} {RESPONSES} {FIELD} --settings {LOG} --weights 2,1 --step 1 --output o"
    ));
    fs::rename(study.path("o"), study.path("moved")).unwrap();
    let second = format!("{RESPONSES} --step 2 --previous moved");
    study.update(&format!("{second} --output same"));
    let mut expected = study.record("moved")["settings"].clone();
    expected["mda"]["step"] = 2.into();
    assert_eq!(study.record("same")["settings"], expected);

    let change = r#"{"groups":{"PERMX":{"transform":null,"bounds":{"max":900}}}}"#;
    study.update(&format!("{second} --settings {change} --output changed"));
    let own = &study.record("changed")["settings"]["groups"]["PERMX"];
    assert_eq!(
        (&own["transform"], &own["bounds"]),
        (&json!(null), &json!({"min": 1.0, "max": 900.0}))
    );
    let renamed = format!("{second} --parameters k=moved/PERMX-{{member}}.grdecl");
    study.assert_refused(&renamed, "settings for group PERMX");
}

#[test]
fn the_directory_of_a_member_that_was_dropped_is_passed_over() {
    let study = Study::new();
    fs::remove_file(study.path("real-5/rates.csv")).unwrap();
    study.update(&format!("{OBSERVED} {RESPONSES} {FIELD} --weights 2,1 --step 1 --output o"));
    fs::remove_file(study.path("real-5/PERMX.grdecl")).unwrap();
    let second = format!("{OBSERVED} {RESPONSES} {FIELD} --weights 2,1 --step 2 --previous o");
    let said = study.update(&format!("{second} --output p"));
    assert!(said.starts_with("7 members") && !said.contains("left out"), "{said}");

    study.write("real-8/rates.csv", rate_table(rates(8)));
    study.assert_refused(&second, "member 8, which the parameters lack");

    // The first release wrote only the settings and the record.
    let record = study.record("o");
    let released = json!({"settings": record["settings"], "record": record["record"]});
    study.write("o/analysis.record.json", released.to_string());
    study.update(&format!("{second} --output q"));
    assert_eq!(study.text("q/PERMX-6.grdecl"), study.text("p/PERMX-6.grdecl"));
}

#[test]
fn names_keep_the_order_of_the_first_round_whatever_the_files_do() {
    let study = Study::new();
    study
        .update(&format!("{OBSERVED} {RESPONSES} --parameters prior.csv --iteration 1 --output o"));
    let text = study.text("o/prior.csv");
    let lines: Vec<_> = text.lines().collect();
    study.write("turned/prior.csv", joined([0, 3, 1, 2].map(|at| lines[at]), "\n") + "\n");
    study.each("real-{member}/rates.csv", |id| rate_table(rates(id).map(|rate| 0.2 * rate + 38.0)));
    study.update(&format!("{RESPONSES} --previous o --output a"));
    study.update(&format!("{RESPONSES} --previous o --parameters turned/prior.csv --output b"));
    assert_eq!(study.table("b/prior.csv"), study.table("a/prior.csv").select(Axis(0), &[2, 0, 1]));
}

#[test]
fn a_run_with_no_whole_file_is_left_out_and_named() {
    let study = Study::new();
    study.write("real-1/rates.csv", "");
    study.write("real-2/rates.csv", "DATE,WOPR:A1\n");
    fs::remove_file(study.path("real-3/rates.csv")).unwrap();
    study.write("real-4/PERMX.grdecl", "PERMX\n 120 130");
    let flags = format!("{OBSERVED} {RESPONSES} {FIELD}");
    study.assert_refused(&flags, "member 4, which the parameters lack (real-4/PERMX.grdecl");
    fs::remove_file(study.path("real-4/rates.csv")).unwrap();

    let said = study.update(&format!("{flags} --output o"));
    assert_eq!(study.record("o")["record"]["members"], json!([0, 5, 6, 7]));
    for (id, file) in [(1, "rates.csv"), (2, "rates.csv"), (3, "rates.csv"), (4, "PERMX.grdecl")] {
        assert!(said.contains(&format!("member {id} left out: real-{id}/{file}: ")), "{said}");
    }
    study.assert_refused(&format!("{flags} --settings {{\"min_members\":5}}"), "real-1/rates.csv");

    study.write("real-6/rates.csv", "DATE,WOPR:A1\n2021-03-01,fifty\n2021-04-01,45\n");
    study.assert_refused(&flags, "real-6/rates.csv");
}

#[test]
fn a_crash_that_shows_in_one_small_set_costs_the_member_and_not_the_set() {
    let study = Study::new();
    study.write("rft.json", r#"{"values": [5], "std": 1}"#);
    study.each("real-{member}/rft.json", |id| format!("[{}]", scalar(0, id)));
    fs::remove_file(study.path("real-2/rft.json")).unwrap();
    let said = study.update(&format!(
        "{OBSERVED} {FIELD} --responses obs=real-{{member}}/rates.csv --observations rft.json \
         --responses rft=real-{{member}}/rft.json --output o"
    ));
    assert!(said.starts_with("7 members, 3 observations used"), "{said}");
}
