//! What counts as the next round: data in another order, and the steps of MDA.

use assimilo_model::{Fault, ObservationSet};
use ndarray::{Array2, Axis};
use serde_json::json;
use support::{dense, normals, rng};

use crate::matching::{Forward, list, twin, unit_rows};
use crate::study::Study;

fn keyed(set: &ObservationSet, rows: &[usize], key: impl Fn(usize) -> String) -> ObservationSet {
    let of = |column: &[f64]| Vec::from_iter(rows.iter().map(|&row| column[row]));
    let keys = rows.iter().map(|&row| key(row)).collect();
    ObservationSet::keyed("data", keys, of(set.values()), of(set.std())).unwrap()
}

#[test]
fn observations_in_another_order_are_matched_by_key() {
    let mix = unit_rows(12, 8);
    let forward: Forward = &|x| mix.dot(&x[0]).mapv(f64::sinh);
    let mut kept = twin(list(8), &normals(&mut rng(1), 8, 61), forward, |_| 0.1);
    let (set, key) = (kept.set.clone(), |row| format!("well{row}@1"));
    let [same, other] = [1, 5].map(|stride| Vec::from_iter((0..12).map(|row| row * stride % 12)));
    kept.set = keyed(&set, &same, key);
    kept.iterate(1..=1, forward, json!({}));
    let shuffled: Forward = &|x| forward(x).select(Axis(0), &other);

    let mut renamed = Study { set: keyed(&set, &other, |row| key(row + row / 11)), ..kept.clone() };
    let error = renamed.try_update(&shuffled(&kept.members), json!({"iteration": 2})).unwrap_err();
    assert!(error.fault == Fault::MdaConflict && error.to_string().contains("well12@1"), "{error}");

    let mut moved = Study { set: keyed(&set, &other, key), ..kept.clone() };
    moved.iterate(2..=3, shuffled, json!({}));
    kept.iterate(2..=3, forward, json!({}));
    dense::assert_close(&moved.members[0], &kept.members[0], 5e-3);
}

#[test]
fn mda_with_a_learned_operator_reaches_the_analytic_posterior() {
    let mix = unit_rows(4, 6);
    let forward: Forward = &|x| mix.dot(&x[0]);
    let mut study = twin(list(6), &normals(&mut rng(2), 6, 2001), forward, |_| 0.7);
    let gain = mix.t().dot(&dense::inverse(&(mix.dot(&mix.t()) + Array2::<f64>::eye(4) * 0.49)));
    let (mean, variances) =
        (gain.dot(&ndarray::aview1(study.set.values())), 1.0 - &gain.dot(&mix).diag());
    study.mda(forward, json!({}));
    assert!(study.fitted.has("iteration/schedule"));
    let members = &study.members[0];
    assert!((members.mean_axis(Axis(1)).unwrap() - mean).iter().all(|gap| gap.abs() < 0.1));
    assert!(
        (members.var_axis(Axis(1), 1.0) / variances).iter().all(|ratio| (ratio - 1.0).abs() < 0.12)
    );
}

#[test]
fn a_schedule_whose_data_change_goes_on_with_single_updates() {
    let mix = unit_rows(12, 8);
    let forward: Forward = &|x| mix.dot(&x[0]);
    let mut study = twin(list(8), &normals(&mut rng(3), 8, 101), forward, |_| 0.1);
    study.update(&forward(&study.members), json!({"mda": {"step": 1}}));
    study.set = keyed(&study.set, &Vec::from_iter(0..10), |row| row.to_string());
    let fewer: Forward = &|x| forward(x).slice_move(ndarray::s![..10, ..]);
    for step in 2..=3 {
        study.update(&fewer(&study.members), json!({"mda": {"step": step}}));
    }
    let misfit = study.misfit(&fewer(&study.members));
    assert!(misfit < 2.0 && !study.fitted.has("iteration/schedule"), "{misfit}");
}
