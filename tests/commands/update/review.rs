//! What the command says of the members that were run.

use super::read_json;
use super::study::*;

#[test]
fn held_out_data_move_nothing_stay_held_out_and_are_predicted() {
    let study = Study::new();
    let first = format!("{OBSERVED} {RESPONSES} --parameters prior.csv --iteration 1");
    let said = study.update(&format!("{first} --hold-out-after 2021-03-01 --output a"));
    assert!(said.contains("1 observations used, 0 dropped"), "{said}");
    assert!(said.contains("100% of 1 held-out data"), "{said}");

    study.write(
        "obs.csv",
        "key,date,value,std\nWOPR:A1,2021-03-01,48,4\nWOPR:A1,2021-04-01,300,4\n",
    );
    study.update(&format!("{first} --hold-out-key WOPR:A1@2021-04-01 --output b"));
    assert_eq!(study.text("a/prior.csv"), study.text("b/prior.csv"));
    let said = study.update(&format!("{RESPONSES} --previous b --forecasts-only --output c"));
    assert!(said.contains(" 0% of 1 held-out data"), "{said}");
    assert_eq!(read_json(study.path("c/analysis.review.json"))["hindcast"]["covers"], 0.0);
    study.assert_refused(&format!("{first} --hold-out-after 2030-01-01"), "holds nothing out");
}

#[test]
fn responses_that_do_not_change_end_the_match() {
    let study = Study::new();
    study
        .update(&format!("{OBSERVED} {RESPONSES} --parameters prior.csv --iteration 1 --output a"));
    let said = study.update(&format!("{RESPONSES} --previous a --output b"));
    assert!(said.contains("warning: responses_unchanged") && said.contains("unlikely"), "{said}");
}
