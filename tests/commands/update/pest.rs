//! A match from PEST's files, of a model whose two heads are sums of its parameters.

use std::collections::BTreeMap;
use std::process::Command;

use super::study::{Study, assert_close, joined};

const CONTROL: &str = "pcf
* parameter data
k1 log factor 10 0.01 1e4 k
k2 log factor 10 0.01 1e4 k
k3 tied factor 30 1 2 k
rain none relative 0 -9 0.75 rain
sy fixed factor 0.1 0 1 sy
k3 k1
* observation data
h1 2.5 20 heads
h2 1.5 20 heads
later 0 0 heads
";

/// h1 = log k1 + rain, h2 = log k2, and later = h1 - h2. Member 3 fails.
const MODEL: &str = r#"NR == 1 { print "run_id,input_run_id,failed_flag,H1,H2,LATER"; next }
{ h1 = log($4) / log(10) + $2; h2 = log($3) / log(10)
  printf "%d,%s,%d,%.15g,%.15g,%.15g\n", NR - 2, $1, $1 == "3", h1, h2, h1 - h2 }"#;

const HEADER: &str = "real_name,RAIN,K2,K1,K3,SY";
const FIRST: &str =
    "--pst case.pst --parameters case.0.par.csv --responses case.0.obs.csv --seed 1";

fn study() -> Study {
    let study = Study::new();
    let row = |member: usize| {
        let draw = |factor: usize| (member * factor % 31) as f64 / 15.0 - 1.0;
        let [k1, k2] = [7, 12].map(|factor| 10_f64.powf(1.0 + draw(factor)));
        let name = if member == 30 { "BASE".into() } else { member.to_string() };
        format!("{name},{},{k2},{k1},{},0.{}", 0.7 * draw(20), 3.0 * k1, member + 1)
    };
    study.write("case.pst", CONTROL);
    study.write("model.awk", MODEL);
    study.write("case.0.par.csv", format!("{HEADER}\n{}\n", joined((0..31).rev().map(row), "\n")));
    shell(&study, "awk -F, -f model.awk case.0.par.csv > case.0.obs.csv");
    study
}

fn shell(study: &Study, commands: &str) -> String {
    let assimilo = format!("assimilo() {{ '{}' \"$@\"; }}\n", env!("CARGO_BIN_EXE_assimilo"));
    let mut shell = Command::new("bash");
    shell.current_dir(study.path("")).envs([("ASSIMILO_SEED", "1"), ("LC_ALL", "C")]);
    let done = shell.args(["-ec", &(assimilo + commands)]).output().unwrap();
    assert!(done.status.success(), "{}", String::from_utf8_lossy(&done.stderr));
    String::from_utf8(done.stdout).unwrap()
}

fn rows(study: &Study, name: &str) -> BTreeMap<String, Vec<f64>> {
    let row = |line: &str| {
        let (name, rest) = line.split_once(',').unwrap();
        (name.to_owned(), rest.split(',').map(|cell| cell.parse().unwrap()).collect())
    };
    study.text(name).lines().skip(1).map(row).collect()
}

#[test]
fn the_guides_commands_match_the_heads_and_keep_to_the_control_file() {
    let (study, guide) = (study(), include_str!("../../../docs/pest.md"));
    let commands = guide.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    // It stands in for PEST++'s sweep, and takes the same files.
    let sweep = "pestpp-swp() { awk -F, -f model.awk sweep_in.csv > sweep_out.csv; }\n";
    let said = shell(&study, &format!("{sweep}{commands}"));
    assert!(said.contains("member 3 left out: sweep_out.csv has no run of it"), "{said}");

    let last = "round-3/case.3.par.csv";
    assert!(study.text(last).starts_with(&format!("{HEADER}\nBASE,")));
    let (prior, posterior) = (rows(&study, "case.0.par.csv"), rows(&study, last));
    assert!(posterior.keys().eq(prior.keys().filter(|name| *name != "3")));
    let forecasts = rows(&study, "forecast/forecasts.conditioned.csv");
    let mut squares = 0.0;
    for (name, row) in &posterior {
        let &[rain, k2, k1, k3, sy] = &row[..] else { panic!("five parameters") };
        squares += (k1.log10() + rain - 2.5).powi(2) + (k2.log10() - 1.5).powi(2);
        assert!(rain <= 0.75 && k3 == 3.0 * k1 && sy == prior[name][4], "{row:?}");
        assert!((forecasts[name][0] - 1.0).abs() < 0.3);
    }
    let misfit = squares / 60.0 / 0.05_f64.powi(2);
    assert!(misfit < 5.0, "{misfit}, from about 600");
    assert!(study.record("round-1")["record"]["groups"][1]["clipped"].as_u64() > Some(0));
}

#[test]
fn a_round_equals_the_same_update_from_plain_tables() {
    let study = study();
    study.update(&format!("{FIRST} --output pest"));
    shell(
        &study,
        r#"cut -d, -f1,3,4 case.0.par.csv | awk -F, '$1 != "3" { print $1 "," $3 "," $2 }' > k.csv
        cut -d, -f1,2 case.0.par.csv | grep -v ^3, > rain.csv
        awk -F, '$3 != 1' case.0.obs.csv | cut -d, -f2,4,5 | sed s/input_run_id/member/ > y.csv"#,
    );
    study.write("d.csv", "key,value,std\nh1,2.5,0.05\nh2,1.5,0.05\n");
    study.write(
        "s.json",
        r#"{"groups": {"k": {"transform": "log10"}, "rain": {"bounds": {"max": 0.75}}}}"#,
    );
    study.update(
        "--parameters k.csv --parameters rain.csv --observations observations=d.csv --responses y.csv \
         --settings s.json --method enkf --seed 1 --output plain",
    );
    let (k, rain) = (rows(&study, "plain/k.csv"), rows(&study, "plain/rain.csv"));
    for (name, row) in rows(&study, "pest/case.1.par.csv") {
        let name = name.to_lowercase();
        assert_close(&row[..3], &[rain[&name][0], k[&name][1], k[&name][0]]);
    }
}

#[test]
fn a_parameter_leaves_the_priors_range_as_far_as_its_own_bound() {
    // No prior member has k2 below 1, or a negative logarithm. The datum asks for 0.5.
    for (bound, expected) in [("0.01", 0.4..0.6), ("0.9", 0.9..0.9001)] {
        let study = study();
        let control =
            CONTROL.replace("k2 log factor 10 0.01", &format!("k2 log factor 10 {bound}"));
        study.write("case.pst", control.replace("h2 1.5 20", "h2 -0.3 200"));
        study.update(&format!("{FIRST} --output one"));
        let posterior = rows(&study, "one/case.1.par.csv");
        assert!(posterior.values().all(|row| expected.contains(&row[1])), "{posterior:?}");
    }
}

#[test]
fn members_keep_their_names_when_a_later_file_lacks_some_and_places_choose_the_method() {
    let study = study();
    shell(
        &study,
        r"sed -i 's/^[0-9]/draw_&/' case.0.par.csv; awk -F, -f model.awk case.0.par.csv > case.0.obs.csv",
    );
    study.write("places.csv", "name,x,y\nk1,0,0\nk2,100,0\nh1,0,0\n");
    study.update(&format!("{FIRST} --coordinates places.csv --iteration 1 --output one"));
    assert_eq!(study.record("one")["settings"]["method"]["name"], "enif");
    shell(
        &study,
        "grep -v ^draw_12, one/case.1.par.csv > fewer.csv; awk -F, -f model.awk fewer.csv > y.csv",
    );
    let said = study.update("--previous one --parameters fewer.csv --responses y.csv --output two");
    assert!(said.contains("left out: draw_12: the parameters lack it"), "{said}");
    assert!(rows(&study, "two/case.2.par.csv").keys().eq(rows(&study, "fewer.csv").keys()));
}

#[test]
fn bad_input_is_named_with_its_file() {
    let cases = [
        ("case.pst", "k2 log", "k9 log", "case.0.par.csv: it lacks the adjustable parameter k9"),
        (
            "case.pst",
            "rain none relative 0 -9",
            "rain log factor 1 0.1",
            "in member BASE; it must be positive",
        ),
        ("case.pst", " 20 ", " 0 ", "case.pst: every observation has the weight 0"),
        ("case.0.obs.csv", "H2", "H9", "case.0.obs.csv: it has no response for the observation h2"),
        ("case.0.obs.csv", "BASE", "other", "it has the member other, which the parameters lack"),
    ];
    for (file, old, new, words) in cases {
        let study = study();
        study.write(file, study.text(file).replace(old, new));
        study.assert_refused(FIRST, words);
    }
    study().assert_refused(&format!("{FIRST} --grid 2,2"), "--grid does not go with --pst");
    let bounds = r#"--settings {"groups":{"k":{"bounds":{"min":1}}}}"#;
    study().assert_refused(&format!("{FIRST} {bounds}"), "k takes its transform and bounds from");
}
