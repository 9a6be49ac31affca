//! Scales and bounds of single parameters, and those that a prior evidently keeps to.

use assimilo_model::{Fault, Group};
use ndarray::{Array2, Axis};
use serde_json::json;
use support::{dense, normals, rng};

use crate::matching::smooth;
use crate::study::{Study, field, observed};

fn table() -> (Group, Array2<f64>) {
    let names = ["fault", "contact", "aquifer"].map(String::from).to_vec();
    let mut members = normals(&mut rng(1), 3, 60);
    members.row_mut(0).mapv_inplace(f64::exp);
    (Group::new("x", 3).unwrap().with_names(names).unwrap(), members)
}

#[test]
fn a_parameter_has_its_own_transform_and_bounds() {
    let (group, members) = table();
    let mut logs = members.clone();
    logs.row_mut(0).mapv_inplace(f64::ln);
    let (set, enkf) = (observed(&[-1.0, 2.0, 2.0], 0.3), json!({"name": "enkf"}));
    let mut by_hand = Study::new(vec![(group.clone(), logs.clone())], set.clone());
    by_hand.update(&logs, json!({ "method": enkf }));
    let mut expected = by_hand.members.remove(0);
    expected.row_mut(0).mapv_inplace(f64::exp);
    expected.row_mut(1).mapv_inplace(|x| x.min(1.7));

    let parameters = json!({"fault": {"transform": "log"}, "contact": {"bounds": {"max": 1.7}}});
    let mut study = Study::new(vec![(group, members)], set);
    study.update(&logs, json!({"method": enkf, "groups": {"x": {"parameters": parameters}}}));
    dense::assert_close(&study.members[0], &expected, 1e-10);
}

#[test]
fn settings_of_parameters_that_cannot_hold_are_refused() {
    let (group, members) = table();
    let mut study = Study::new(vec![(group, members.clone())], observed(&[1.0; 3], 0.3));
    let with = |own, round: usize| json!({"groups": {"x": own}, "iteration": round});
    for (own, fault, word) in [
        (json!({"parameters": {"faults": {}}}), Fault::UnknownName, "faults"),
        (
            json!({"parameters": {"fault": {"transform": "discrete"}}}),
            Fault::InvalidOption,
            "whole groups",
        ),
        (
            json!({"bounds": {"min": 1}, "parameters": {"fault": {"bounds": {"max": 0}}}}),
            Fault::InvalidOption,
            "fault",
        ),
        (json!({"parameters": {"contact": {"transform": "log"}}}), Fault::InvalidValue, "positive"),
    ] {
        let error = study.try_update(&members, with(own, 1)).unwrap_err();
        assert!(error.fault == fault && error.to_string().contains(word), "{error}");
    }
    study.update(&members, with(json!({"parameters": {"fault": {"transform": "log10"}}}), 1));
    assert_eq!(
        study.try_update(&members, with(json!({}), 2)).unwrap_err().fault,
        Fault::MdaConflict
    );
}

#[test]
fn a_porosity_stays_positive_and_a_fraction_below_one_unless_bounds_say_otherwise() {
    let prior = (smooth(12, 2, 50) * 0.1 + 0.5).mapv(|x| x.clamp(0.01, 0.99));
    let responses = prior.select(Axis(0), &[0, 143]);
    let range = |mut settings: serde_json::Value, bounds| {
        settings["groups"] = json!({"x": {"bounds": bounds}});
        settings["adapt"] = false.into();
        let mut study =
            Study::new(vec![(field("x", &[12, 12]), prior.clone())], observed(&[-0.1, 1.1], 0.02));
        study.update(&responses, settings);
        study.members[0].fold((1.0, 0.0), |(low, high), &x| (x.min(low), x.max(high)))
    };
    for settings in [json!({}), json!({"iteration": 1}), json!({"method": {"name": "enkf"}})] {
        let (low, high) = range(settings.clone(), json!({}));
        assert!(low > 0.0 && high <= 1.0, "{settings}: {low} to {high}");
        let (low, high) = range(settings.clone(), json!({"min": -1, "max": 2}));
        assert!(low < 0.0 && high > 1.0, "{settings}: {low} to {high}");
    }
}
