//! Members are held out by their ids, and evenly.

use assimilo_analysis::{self as analysis, CellChange, Problem, RowSink, Unwatched};
use assimilo_model::{Dtype, Group, ObservationSet, Result};
use ndarray::{Array2, Axis};
use serde_json::json;
use support::{normals, rng};

use crate::case::Case;

#[derive(Default)]
struct Rows(Vec<f64>);

impl RowSink for Rows {
    fn start(&mut self, _: &str, _: (usize, usize), _: Dtype) -> Result<()> {
        Ok(())
    }

    fn write(&mut self, rows: &[f64], _: &[CellChange]) -> Result<()> {
        self.0.extend(rows);
        Ok(())
    }
}

#[test]
fn the_order_of_the_columns_changes_no_bit_of_any_member() {
    const MEMBERS: usize = 31;
    const CRASHED: usize = 4;
    let mut case = Case::line(24, 4, MEMBERS);
    case.responses.mapv_inplace(|y| y + 0.2 * y * y);
    case.responses.column_mut(CRASHED).fill(f64::NAN);
    let set = case.set();
    for name in ["enkf", "enif", "model_based", "parametric", "transport_map"] {
        let run = |order: &[usize]| {
            let ids: Vec<_> = order.iter().map(|&column| column as u32).collect();
            let [x, y] = [&case.prior, &case.responses].map(|all| all.select(Axis(1), order));
            let problem = Problem::new().group(&case.group, &x).observed(&set, y.view());
            let (settings, mut rows) =
                (support::settings(json!({"method": {"name": name}})), Rows::default());
            let outcome =
                analysis::run(&problem.member_ids(&ids), &settings, &mut rows, &Unwatched).unwrap();
            let survivors: Vec<_> = order.iter().copied().filter(|&id| id != CRASHED).collect();
            assert!(outcome.record.members.iter().map(|&id| id as usize).eq(survivors.clone()));
            assert_eq!(outcome.responses[0], case.responses.select(Axis(1), &survivors));
            let posterior = Array2::from_shape_vec((24, MEMBERS - 1), rows.0).unwrap();
            let mut by_id = Vec::from_iter(0..MEMBERS - 1);
            by_id.sort_by_key(|&column| survivors[column]);
            posterior.select(Axis(1), &by_id)
        };
        let shuffled = Vec::from_iter((0..MEMBERS).map(|at| (7 * at + 3) % MEMBERS));
        assert_eq!(run(&shuffled), run(&Vec::from_iter(0..MEMBERS)), "{name}");
    }
}

#[test]
fn no_scenario_of_a_sorted_ensemble_is_held_out_whole() {
    // Each parameter varies within one scenario of 12 members, and can be learned only from them.
    let mut members = normals(&mut rng(1), 5, 60);
    members.indexed_iter_mut().filter(|((i, j), _)| j / 12 != *i).for_each(|(_, x)| *x = 0.0);
    let responses = members.sum_axis(Axis(0)).insert_axis(Axis(0));
    let group = Group::new("x", 5).unwrap();
    let set = ObservationSet::new("sum", vec![0.5], vec![0.1]).unwrap();
    let settings = support::settings(json!({"method": {"name": "enif"}}));
    let (_, record) =
        support::update((&group, &members), (&set, Some(&responses)), None, &settings);
    let explained = record.methods[0].details["operator"]["mean_explained"].as_f64().unwrap();
    assert!(explained > 0.99, "{explained}");
}
