//! What has a name is matched by it, and comes back in the form that it came in.

use super::study::*;

#[test]
fn a_field_keeps_its_keyword_and_an_extension_of_its_own() {
    let study = Study::new();
    let field = |id| keyword("PERMX", |cell| permeability(cell, id));
    study.each("real-{member}/east.k.prop", |id| {
        format!("BOX\n1 2 1 2 1 1 /\n{}ENDBOX\n", field(id))
    });
    let common = format!("{OBSERVED} {RESPONSES} --grid 2,2,1");
    study.update(&format!("{common} --parameters real-{{member}}/east.k.prop --output a"));
    study.update(&format!("{common} --parameters real-{{member}}/PERMX.grdecl --output b"));
    assert!(study.text("a/east.k-3.prop").starts_with("PERMX\n"));
    assert_eq!(study.text("a/east.k-3.prop"), study.text("b/PERMX-3.grdecl"));
}

#[test]
fn a_table_with_a_row_for_each_member_is_read_and_written_so() {
    let study = Study::new();
    let control = study.control();
    for title in ["", "REAL", "real_name"] {
        let row = |id| format!("{id},{}\n", joined((0..3).map(|row| scalar(row, id)), ","));
        let header = format!("{title},{}\n", NAMES.join(","));
        study.write("design.csv", header.clone() + &joined((0..MEMBERS).map(row), ""));
        study.update(&format!("{OBSERVED} {RESPONSES} --parameters design.csv --output o{title}"));
        let written = format!("o{title}/design.csv");
        assert!(
            study.text(&written).replace('"', "").starts_with(&header),
            "{}",
            study.text(&written)
        );
        for (id, row) in study.numbers(&written).chunks(4).enumerate() {
            assert_close(row, &[vec![id as f64], control.column(id).to_vec()].concat());
        }
    }
}

#[test]
fn a_bare_array_the_wrong_way_round_is_refused_with_the_option_that_turns_it() {
    let study = Study::new();
    let rows: Vec<[f64; 3]> = (0..MEMBERS).map(|id| [0, 1, 2].map(|row| scalar(row, id))).collect();
    study.write("rows.json", serde_json::to_string(&rows).unwrap());
    let flags = format!("{OBSERVED} {RESPONSES} --parameters rows.json");
    study.assert_refused(&flags, "members=rows");
    study.update(&format!("{flags} --option rows:members=rows --iteration 1 --output o"));
    let written: Vec<[f64; 3]> = serde_json::from_str(&study.text("o/rows.json")).unwrap();
    assert_eq!(written.len(), MEMBERS);
    assert!(written.iter().all(|member| (1600.0..1800.0).contains(&member[1])), "{written:?}");
    assert!(study.update(&format!("{RESPONSES} --previous o --output p")).starts_with("8 members"));
}

#[test]
fn lists_are_matched_by_name_and_each_comes_back_in_its_own_order() {
    let study = Study::new();
    let control = study.control();
    let order = |id| if id == 3 { [1, 2, 0] } else { [0, 1, 2] };
    let line = |row: usize, id| format!("{} {}\n", NAMES[row], scalar(row, id));
    study.each("real-{member}/parameters.txt", |id| joined(order(id).map(|row| line(row, id)), ""));
    let flags = format!("{OBSERVED} {RESPONSES} --parameters real-{{member}}/parameters.txt");
    study.update(&format!("{flags} --output o"));
    for id in 0..MEMBERS {
        let name = format!("o/parameters-{id}.txt");
        let text = study.text(&name);
        let names: Vec<_> = text.lines().map(|line| line.split(' ').next().unwrap()).collect();
        assert_eq!(names, order(id).map(|row| NAMES[row]));
        assert_close(&study.numbers(&name), &order(id).map(|row| control[[row, id]]));
        assert_eq!(text, study.text(&format!("o/parameters-{id}.csv")), "the first release's name");
    }
    assert_eq!(study.record("o")["study"]["names"]["parameters"], serde_json::json!(NAMES));

    study.write("real-5/parameters.txt", line(0, 5) + &line(1, 5) + "SWCR 0.2\n");
    study.assert_refused(&flags, "real-5/parameters.txt");
}

#[test]
fn a_grid_for_all_groups_passes_over_a_list_of_scalars() {
    let study = Study::new();
    let control = study.control();
    study.update(&format!(
        "{OBSERVED} {RESPONSES} --parameters real-{{member}}/PERMX.grdecl --parameters prior.csv \
         --grid 2,2,1 --output o"
    ));
    assert_close(study.table("o/prior.csv").as_slice().unwrap(), control.as_slice().unwrap());
}

#[test]
fn each_group_of_one_file_gets_its_own_keyword_and_the_mask_none() {
    let study = Study::new();
    study.each("real-{member}/rock.grdecl", |id| {
        keyword("PORO", |cell| permeability(cell, id) / 1500.0)
            + &keyword("PERMX", |cell| permeability(cell, id))
    });
    study.write("mask.grdecl", "ACTNUM\n0 3*1 /\n");
    let file = "real-{member}/rock.grdecl";
    let flags = |first: &str| {
        format!(
            "{OBSERVED} {RESPONSES} --parameters {first}={file} --parameters k={file} --active mask.grdecl"
        )
    };
    study.update(&format!("{} --option keyword=PERMX --output a", flags("poro")));
    assert!(study.text("a/poro-0.grdecl").starts_with("PORO\n"));
    assert!(study.numbers("a/poro-0.grdecl").iter().all(|&porosity| porosity < 0.5));
    assert_eq!(study.numbers("a/k-2.grdecl")[0], permeability(0, 2), "the inactive cell");

    study.assert_refused(&format!("{} --option keyword=PERMX", flags("phi")), "phi:keyword=");
    study.assert_refused(&format!("{} --option psi:keyword=PORO", flags("phi")), "psi is no name");
    let both = "--option phi:keyword=PORO --option keyword=PERMX --layout real-{member}/next";
    study.update(&format!("{} {both} --output b", flags("phi")));
    let joined = study.text("a/poro-4.grdecl") + &study.text("a/k-4.grdecl");
    assert_eq!(study.text("real-4/next/rock.grdecl"), joined);
}

#[test]
fn a_mask_is_only_actnum() {
    let study = Study::new();
    study.write("net.grdecl", "NTG\n1 1 0 1 /\n");
    let flags = format!(
        "{OBSERVED} {RESPONSES} --parameters real-{{member}}/PERMX.grdecl --active net.grdecl"
    );
    study.assert_refused(&flags, "ACTNUM");
    assert!(
        study
            .update(&format!("{flags} --option active:keyword=NTG --output o"))
            .contains("3 cells")
    );
}

#[test]
fn rows_of_responses_go_to_the_members_that_they_name() {
    let study = Study::new();
    let control = study.control();
    let flags = format!("{OBSERVED} --parameters prior.csv --responses all.csv");
    let table = |title: &str, ids: &[usize]| {
        let rows = ids.iter().map(|&id| format!("{id},{}\n", joined(rates(id), ",")));
        format!("{title},WOPR:A1@2021-03-01,WOPR:A1@2021-04-01\n{}", joined(rows, ""))
    };
    for title in ["", "REAL", "real_name"] {
        study.write("all.csv", table(title, &[5, 0, 7, 2, 1, 6, 4, 3]));
        study.update(&format!("{flags} --output o{title}"));
        assert_eq!(study.table(&format!("o{title}/prior.csv")), control);
    }
    study.write("all.csv", table("REAL", &[0, 1, 2, 3, 4, 5, 6, 7, 8]));
    study.assert_refused(&flags, "member 8, which the parameters lack");
}

#[test]
fn one_iteration_is_chosen_from_a_table_of_several() {
    let study = Study::new();
    let control = study.control();
    let rows = (0..2 * MEMBERS).map(|at| {
        let (round, id) = (at / MEMBERS, at % MEMBERS);
        let [march, april] = rates(id).map(|rate| rate + round as f64);
        format!(
            "iter-{round},{id},2021-03-01,59,1,3,2021,{march}\niter-{round},{id},2021-04-01,90,1,4,2021,{april}\n"
        )
    });
    study.write(
        "all.csv",
        format!("ENSEMBLE,REAL,DATE,TIME,DAY,MONTH,YEAR,WOPR:A1\n{}", joined(rows, "")),
    );
    let flags = format!("{OBSERVED} --parameters prior.csv --responses all.csv");
    study.assert_refused(&flags, "ENSEMBLE");
    study.update(&format!("{flags} --option responses:ensemble=iter-0 --output o"));
    assert_eq!(study.table("o/prior.csv"), control);
}

#[test]
fn observations_in_other_forms_give_the_same_update() {
    let study = Study::new();
    let control = study.control();
    let ert = |name, date, value| {
        format!(
            "SUMMARY_OBSERVATION {name} {{ KEY=WOPR:A1; DATE={date}; VALUE={value}; ERROR=4; }};\n"
        )
    };
    study.write("in/april.txt", ert("B", "2021-04-01", 47));
    study.write("in/ert.txt", ert("A", "2021-03-01", 48) + "include \"april.txt\";\n");
    study.write("in/bulk.csv", "well, keyword, value, error, date\nA1, WOPR, 48, 4, 2021-03-01\nA1, WOPR, 47, 4, 2021-04-01\n");
    study.write("in/units.csv", "WELL,DATE,WOPR\n,,SM3/D\nA1,2021-03-01,48\nA1,2021-04-01,47\n");
    let errors = "--option obs:relative_error=0.01 --option obs:min_error=4";
    for (file, options) in [("ert.txt", ""), ("bulk.csv", ""), ("units.csv", errors)] {
        study.update(&format!(
            "--observations obs=in/{file} {options} --method enkf --seed 1 {RESPONSES} \
             --parameters prior.csv --output {file}"
        ));
        assert_eq!(study.table(&format!("{file}/prior.csv")), control, "{file}");
    }
}

#[test]
fn wells_locate_the_observations_and_a_well_off_the_grid_is_pointed_out() {
    let study = Study::new();
    let flags = format!(
        "--observations obs.csv {RESPONSES} --parameters real-{{member}}/PERMX.grdecl --grid 4,1 --spacing 100,1 \
         --wells wells.csv --method {}",
        r#"{"name":"enkf","localization":{"kind":"distance","half_width":60}}"#
    );
    study.write("wells.csv", "well,x,y\nA1,0,0\n");
    study.update(&format!("{flags} --output near"));
    let moved = |(cell, &value): (usize, &f64)| (value - permeability(cell, 0)).abs() > 1e-9;
    let moved: Vec<_> =
        study.numbers("near/PERMX-0.grdecl").iter().enumerate().map(moved).collect();
    assert_eq!(moved, [true, true, false, false]);
    study.write("wells.csv", "well,x,y\nA1,463000,5931000\n");
    let said = study.update(&format!("{flags} --output far"));
    assert!(said.contains("warning") && said.contains("no cell"), "{said}");
}

#[test]
fn settings_are_read_as_powershell_writes_them() {
    let study = Study::new();
    let text = "\u{feff}{\"min_members\": 9}\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    study.write("settings.json", text.collect::<Vec<_>>());
    let flags = format!("{OBSERVED} {RESPONSES} --parameters prior.csv --settings settings.json");
    study.assert_refused(&flags, "9 are needed");
}

#[test]
fn an_inequality_brings_the_members_to_its_own_side() {
    let study = Study::new();
    // The rate is ten times the first scalar, which lies on both sides of 5.
    let beyond = |relation, sign: f64| -> Vec<f64> {
        let table = format!("key,date,value,std,relation\nWOPR:A1,2021-03-01,50,0.5,{relation}\n");
        study.write("limit.csv", table);
        study.update(&format!(
            "--observations limit.csv --method enkf --seed 1 {RESPONSES} --parameters prior.csv \
             --output {relation}"
        ));
        let updated = study.table(&format!("{relation}/prior.csv"));
        updated.row(0).iter().map(|value| sign * (value - 5.0)).collect()
    };
    for excess in [beyond("at_most", 1.0), beyond("at_least", -1.0)] {
        assert!(excess.iter().all(|&excess| excess < 0.15), "three errors: {excess:?}");
        assert!(excess.iter().any(|&excess| excess < -1.0), "it is no equality: {excess:?}");
    }
}
