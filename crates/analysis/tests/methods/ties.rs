use assimilo_model::Group;
use ndarray::{Array2, Axis, array, concatenate};
use serde_json::{Value, json};
use support::fields::{GaussianField, exponential};
use support::{dense, normals, rng};

use crate::study::{Study, field, observed};

const SHAPE: [usize; 2] = [16, 16];
const METHODS: [&str; 3] = ["enif", "parametric", "model_based"];

fn prior() -> GaussianField {
    GaussianField::new(&SHAPE, exponential(&[8.0, 6.0], 0.0))
}

/// Twelve precise values of the first field.
fn study(parts: Vec<(Group, Array2<f64>)>) -> (Study, Array2<f64>) {
    let cells: Vec<usize> = (0..12).map(|k| (37 * k + 20) % 256).collect();
    let values = prior().sample(&mut rng(40), 1).select(Axis(0), &cells).column(0).to_vec();
    let study = Study::new(parts, observed(&values, 0.2));
    let perturbations = Some(0.2 * normals(&mut rng(41), 12, 100));
    (Study { perturbations, ..study }, support::selection(&cells, 256).to_dense())
}

fn ties(record: &assimilo_analysis::Record) -> Vec<Value> {
    record.methods[0].details["ties"].as_array().unwrap().clone()
}

#[test]
fn porosity_follows_data_on_permeability() {
    let (perm, own) = (prior().sample(&mut rng(1), 100), prior().sample(&mut rng(2), 100));
    let poro = 0.2 + 0.03 * (0.9 * &perm + 0.19_f64.sqrt() * own);
    let (start, h) =
        study(vec![(field("perm", &SHAPE), perm.clone()), (field("poro", &SHAPE), poro.clone())]);
    let innovations = dense::column(ndarray::aview1(start.set.values()))
        + start.perturbations.as_ref().unwrap()
        - h.dot(&perm);
    let shift = 0.027 * prior().gain(&h, 0.2).dot(&innovations);
    for method in METHODS {
        let mut study = start.clone();
        let record = study.update(&h.dot(&perm), json!({"method": {"name": method}}));
        let (moved, tie) = (&study.members[1] - &poro, &ties(&record)[0]);
        assert_eq!((&tie["group"], &tie["parent"]), (&json!("poro"), &json!("perm")));
        // model_based moves members by no perturbations, so only its mean compares.
        let (error, limit) = match method {
            "model_based" => (
                (dense::mean(&moved) - dense::mean(&shift)).pow2().sum()
                    / dense::mean(&shift).pow2().sum(),
                0.25,
            ),
            _ => ((moved - &shift).pow2().sum() / shift.pow2().sum(), 0.15),
        };
        assert!(error.sqrt() < limit, "{method}: {}", error.sqrt());
    }
}

#[test]
fn copies_multiples_and_sums_stay_so_and_the_data_are_matched() {
    let (x, other) = (prior().sample(&mut rng(1), 100), prior().sample(&mut rng(2), 100));
    let parts = [
        ("x", x.clone()),
        ("y", x.clone()),
        ("z", 0.1 * &x + 3.0),
        ("w", other.clone()),
        ("sum", &x - 2.0 * other),
    ];
    let (start, h) = study(parts.map(|(name, members)| (field(name, &SHAPE), members)).to_vec());
    let runs = METHODS.map(|name| json!({"method": {"name": name}}));
    for settings in runs.into_iter().chain([
        json!({"iteration": 1}),
        json!({"method": {"name": "enif", "solver": "iterative"}}),
    ]) {
        let mut study = start.clone();
        study.update(&h.dot(&x), settings.clone());
        let [x, y, z, w, sum] = &study.members[..] else { panic!() };
        dense::assert_close(y, x, 1e-6);
        dense::assert_close(z, &(0.1 * x + 3.0), 1e-6);
        dense::assert_close(sum, &(x - 2.0 * w), 1e-5);
        assert!(study.misfit(&h.dot(x)) < 1.3, "{settings}");
    }
}

#[test]
fn a_scalar_follows_the_one_that_it_correlates_with_and_unrelated_ones_stay() {
    let draws = normals(&mut rng(3), 502, 100);
    // Whitened, so that the members' correlation is 0.9 exactly.
    let pair = assimilo_numeric::dense::centred(draws.select(Axis(0), &[0, 1]).view());
    let pair = dense::inverse(&dense::cholesky(&dense::covariance(&pair, &pair))).dot(&pair);
    let pair = array![[1.0, 0.0], [0.9, 0.19_f64.sqrt()]].dot(&pair);
    let (first, rest) = (
        pair.select(Axis(0), &[0]),
        concatenate![
            Axis(0),
            pair.select(Axis(0), &[1]),
            draws.select(Axis(0), &Vec::from_iter(2..502))
        ],
    );
    let parts = vec![
        (Group::new("a", 1).unwrap(), first.clone()),
        (Group::new("b", 501).unwrap(), rest.clone()),
    ];
    let mut study = Study {
        perturbations: Some(Array2::zeros((1, 100))),
        ..Study::new(parts, observed(&[2.0], 0.3))
    };
    assert_eq!(ties(&study.update(&first, json!({}))).len(), 1);
    let moved = dense::mean(&(&study.members[1] - &rest));
    assert!((moved[0] - 0.9 * 2.0 / 1.09).abs() < 1e-4, "{}", moved[0]);
    assert!(moved.iter().skip(1).all(|shift| shift.abs() < 1e-6));
}

#[test]
fn fractions_keep_their_sum() {
    let shares = normals(&mut rng(3), 12, 100).exp();
    let shares = &shares / &shares.sum_axis(Axis(0));
    let mut study = Study::new(
        vec![(Group::new("shares", 12).unwrap(), shares.clone())],
        observed(&[0.2], 0.01),
    );
    study.update(&shares.select(Axis(0), &[3]), json!({}));
    assert!(study.members[0].sum_axis(Axis(0)).iter().all(|sum| (sum - 1.0).abs() < 1e-5));
    assert!(study.misfit(&study.members[0].select(Axis(0), &[3])) < 2.0);
}

#[test]
fn a_sampled_mean_follows_its_field_and_unrelated_groups_are_not_tied() {
    let (mean, own) = (normals(&mut rng(5), 1, 100), prior().sample(&mut rng(1), 100));
    let (x, scalars) = (&own + &mean, concatenate![Axis(0), mean, normals(&mut rng(6), 30, 100)]);
    let unrelated = (field("other", &SHAPE), prior().sample(&mut rng(2), 100));
    let (mut study, h) = study(vec![
        (field("x", &SHAPE), x.clone()),
        (Group::new("scalars", 31).unwrap(), scalars),
        unrelated,
    ]);
    let innovations = dense::column(ndarray::aview1(study.set.values()))
        + study.perturbations.as_ref().unwrap()
        - h.dot(&x);
    let total = Array2::from_shape_fn((12, 12), |(i, j)| {
        h.row(i).dot(&prior().covariance_times(h.row(j))) + 1.0 + 0.04 * f64::from(i == j)
    });
    let exact =
        &mean + &Array2::<f64>::ones((1, 12)).dot(&dense::inverse(&total)).dot(&innovations);
    assert_eq!(ties(&study.update(&h.dot(&x), json!({}))).len(), 1);
    let error = dense::update_error(&study.members[1].select(Axis(0), &[0]), &exact, &mean);
    assert!(error < 0.15, "{error}");
}
