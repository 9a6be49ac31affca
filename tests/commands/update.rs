mod forecasts;
mod forms;
mod layout;
mod maps;
mod pest;
mod review;
mod rounds;
mod runs;
mod study;

use std::fs;
use std::path::Path;

use assimilo::analysis::{self, Method, Problem, Settings};
use assimilo::model::{Grid, Group, Mda, ObservationSet};
use assimilo::ndarray::{Array2, Axis, array};
use support::released;

use crate::assimilo;

fn write(directory: &Path, name: &str, text: impl AsRef<[u8]>) {
    let path = directory.join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, text).unwrap();
}

fn read_json(path: impl AsRef<Path>) -> serde_json::Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

#[test]
fn one_update_equals_the_scalar_kalman_formula() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    write(at, "x.json", "[[1, 2, 3]]");
    write(at, "d.csv", "key;date;value\nx;03/04/2020;4,0\n");
    write(at, "h.json", "[[1]]");
    write(at, "noise.csv", "0.5,0,-0.5");
    let command = "update --parameters x.json --observations d.csv --operator h.json --method enkf \
                   --perturbations noise.csv --option relative_error=0.25 --output out";

    let complaint = assimilo(at, command).unwrap_err();
    assert!(complaint.contains("d.csv: line 2, column 2"), "{complaint}");
    assert_eq!(fs::read_dir(at).unwrap().count(), 4, "a failure leaves nothing behind");

    // Both variances are 1, so each member moves half way to its perturbed datum.
    let command = format!("{command} --option dates=dmy");
    assimilo(at, &command).unwrap();
    let [updated]: [[f64; 3]; 1] =
        serde_json::from_value(read_json(at.join("out/x.json"))).unwrap();
    assert!(
        updated.iter().zip([2.75, 3.0, 3.25]).all(|(x, y)| (x - y).abs() < 1e-12),
        "{updated:?}"
    );
    assert!(assimilo(at, &command).unwrap_err().contains("not empty"));
}

#[test]
fn schedules_that_the_first_release_left_half_done_are_finished() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    std::os::unix::fs::symlink(fs::canonicalize(released::SCHEDULES).unwrap(), at.join("old"))
        .unwrap();
    for name in released::METHODS {
        let command = format!(
            "update --parameters old/{name}/step-2/x.json --grid 6,6 --observations old/data.json \
             --responses old/{name}/responses.json --method {name} --step 3 --seed 1 \
             --previous old/{name}/step-2 --output {name}"
        );
        assimilo(at, &command).unwrap();
        released::assert_finished(name, &released::read_rows(at.join(name).join("x.json")));
    }
}

const CELLS: usize = 12;
const INACTIVE: usize = 5;

fn respond(members: &Array2<f64>) -> Array2<f64> {
    members.select(Axis(0), &[1, 8]).mapv(|x| x + 0.1 * x * x)
}

/// A directory for each run, with a table of responses unless the run crashed.
fn write_runs(at: &Path, name: &str, ids: &[u32], responses: &Array2<f64>) {
    for (id, y) in ids.iter().zip(responses.columns()) {
        write(at, &format!("{name}/real-{id}/flow.log"), "");
        if !y[0].is_nan() {
            let table = format!("DAYS\tFOPT\tBHP\n60\t0\t{}\n30\t0\t{}\n", y[1], y[0]);
            write(at, &format!("{name}/real-{id}/summary.tsv"), table);
        }
    }
}

#[test]
fn mda_over_grdecl_files_with_a_crash_equals_the_library() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let mut ids: Vec<u32> = (1..=20).collect();
    let mut members = Array2::from_shape_fn((CELLS, 20), |(i, j)| {
        ((i + 3) as f64 * 0.37 * (j * j + 1) as f64).sin()
    });
    for (id, member) in ids.iter().zip(members.columns()) {
        let values: Vec<_> = member.iter().map(f64::to_string).collect();
        write(
            at,
            &format!("iter-0/poro-{id:03}.grdecl"),
            format!("PORO\n{} /\n", values.join("\n")),
        );
    }
    write(at, "grid.grdecl", "ACTNUM\n5*1 0 6*1 /\n");
    write(at, "wells.csv", "key,days,value,std\nBHP,30,0.4,0.2\nBHP,60,-0.3,0.2\n");
    let mask: Vec<_> = (0..CELLS).map(|cell| cell != INACTIVE).collect();
    let group = Group::on_grid("poro", Grid::new(&[4, 3]).unwrap()).with_active(&mask).unwrap();
    let keys = vec!["BHP@30".into(), "BHP@60".into()];
    let set = ObservationSet::keyed("wells", keys, vec![0.4, -0.3], vec![0.2; 2]).unwrap();

    let mut fitted = Default::default();
    for step in 1..=2 {
        let (before, mut responses) = (step - 1, respond(&members));
        responses.column_mut(6).assign(&array![f64::NAN, f64::NAN]);
        write_runs(at, &format!("runs-{before}"), &ids, &responses);
        let command = format!(
            "update --parameters iter-{before}/poro-{{member}}.grdecl --grid 4,3 --active grid.grdecl \
             --observations wells.csv --responses runs-{before}/real-{{member}}/summary.tsv \
             --weights 2,1 --step {step} --seed 3 --output iter-{step}"
        );
        let output = if step == 1 {
            assimilo(at, &command)
        } else {
            assert!(assimilo(at, &command).unwrap_err().contains("--previous"));
            let other_weights = format!("{} --previous iter-1", command.replace("2,1", "1,1"));
            assert!(assimilo(at, &other_weights).unwrap_err().contains("same weights"));
            assimilo(at, &format!("{command} --previous iter-1"))
        };
        assert!(output.unwrap().contains(&format!("member {} left out", ids[6])));

        let mut settings = Settings::new(Method::Enif(Default::default()));
        (settings.mda, settings.seed) = (Some(Mda::new(&[2.0, 1.0], step)), 3);
        let problem = Problem::new().group(&group, &members).observed(&set, responses.view());
        let problem = problem.member_ids(&ids);
        let problem = if step == 1 { problem } else { problem.previous(&fitted) };
        let mut posterior = analysis::update(&problem, &settings).unwrap();
        (members, fitted) = (posterior.groups.remove(0).into_f64(), posterior.fitted);
        ids = posterior.record.members;
    }

    assert_eq!(
        read_json(at.join("iter-2/analysis.record.json"))["record"]["members"],
        serde_json::json!(ids)
    );
    for (id, member) in ids.iter().zip(members.columns()) {
        let text = fs::read_to_string(at.join(format!("iter-2/poro-{id}.grdecl"))).unwrap();
        let values: Vec<f64> =
            text.split_whitespace().filter_map(|word| word.parse().ok()).collect();
        assert_eq!(values, member.to_vec());
    }
}
