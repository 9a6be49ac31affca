//! Updates against those with the true covariance.

use assimilo_analysis::{self as analysis, Method, Problem};
use assimilo_model::{Fitted, Grid, Group, ObservationSet};
use ndarray::{Array1, Array2, Axis, array};
use serde_json::json;
use support::dense::{assert_close, column, mean, spread, update_error};
use support::fields::{GaussianField, exponential};
use support::papers::parametric::{Estimator, Square};
use support::{normals, rng};

use super::{analyse, draw, lattice, settings};

fn averaged(replicates: u64, scores: impl Fn(u64) -> Array2<f64>) -> Array1<f64> {
    let means = (0..replicates).map(|seed| scores(seed).mean_axis(Axis(0)).unwrap());
    means.fold(Array1::zeros(3), |sum, mean| sum + mean) / replicates as f64
}

#[test]
fn intervals_cover_the_truth_where_the_sample_covariance_fails() {
    let square = Square::new(25);
    let scores = |by| averaged(3, |seed| square.observe_everywhere(by, 100, seed));
    let (exact, sample) = (scores(Estimator::Exact), scores(Estimator::Sample));
    assert!((0.24..0.36).contains(&sample[1]), "{sample}");
    for by in [Estimator::Parametric, Estimator::SemiParametric, Estimator::Default] {
        let ours = scores(by);
        assert!((0.76..0.84).contains(&ours[1]), "{by:?}: {ours}");
        assert!((&ours / &exact - 1.0).iter().all(|x| x.abs() < 0.03), "{by:?}: {ours}, {exact}");
    }
}

#[test]
fn a_semi_parametric_filter_comes_close_to_the_kalman_gain() {
    // Sparse data make the forecast's correlation non-stationary, which the model cannot follow.
    let (square, cells) = (Square::new(12), [5, 31, 58, 80, 106, 129]);
    let [ours, exact] = [Estimator::SemiParametric, Estimator::Exact]
        .map(|by| averaged(4, |seed| square.filter(by, &cells, 100, seed)));
    assert!((&ours / &exact - 1.0).iter().all(|x| x.abs() < 0.08), "{ours}, {exact}");
}

/// Point values along the diagonal of an anisotropic field that needs the sparse factor.
struct Diagonal {
    group: Group,
    prior: Array2<f64>,
    h: Array2<f64>,
    set: ObservationSet,
    perturbations: Array2<f64>,
    exact: Array2<f64>,
}

impl Diagonal {
    fn new(side: usize) -> Self {
        let field = GaussianField::new(
            &[side, side],
            exponential(&[0.3 * side as f64, 0.1 * side as f64], -0.5),
        );
        let cells: Vec<_> = (0..side).map(|k| k * (side + 1)).collect();
        let (h, mut rng) = (support::selection(&cells, field.size()).to_dense(), rng(1));
        let (prior, perturbations) = (field.sample(&mut rng, 100), normals(&mut rng, side, 100));
        let values = h.dot(&field.sample(&mut rng, 1)) + normals(&mut rng, side, 1);
        let exact = field.gain(&h, 1.0).dot(&(&values + &perturbations - h.dot(&prior))) + &prior;
        let set = ObservationSet::new("y", values.column(0).to_vec(), vec![1.0; side]).unwrap();
        Self { group: lattice(&[side, side]), prior, h, set, perturbations, exact }
    }

    fn learned(&self) -> Array2<f64> {
        let (responses, errors) = (self.h.dot(&self.prior), Some(&self.perturbations));
        support::update(
            (&self.group, &self.prior),
            (&self.set, Some(&responses)),
            errors,
            &settings(json!({})),
        )
        .0
    }
}

#[test]
fn the_sparse_factor_and_a_learned_operator_near_the_exact_update_on_any_threads() {
    let case = Diagonal::new(50);
    let [one, three] = [1, 3].map(|threads| support::on_threads(threads, || case.learned()));
    assert_eq!(one, three);
    let error = update_error(&one, &case.exact, &case.prior);
    assert!(error < 0.08, "{error}");
}

#[test]
fn units_change_the_result_by_round_off() {
    let mut case = Diagonal::new(16);
    let before = case.learned();
    (case.prior, case.h) = (&case.prior * 1e-13, &case.h * 1e13);
    case.group =
        Group::on_grid("x", Grid::new(&[16, 16]).unwrap().with_spacing(&[1e-9; 2]).unwrap());
    assert_close(&(case.learned() * 1e13), &before, 1e-6);
}

#[test]
fn mda_reaches_the_posterior_of_one_step_and_keeps_the_estimate() {
    let case = Diagonal::new(20);
    let set = case.set.clone().with_operator(&case.group, support::sparse(case.h.view())).unwrap();
    let (members, fitted) = support::mda((&case.group, &case.prior), &set, settings(json!({})));
    let [ours, exact, prior] = [&members, &case.exact, &case.prior].map(|x| column(mean(x).view()));
    assert!(update_error(&ours, &exact, &prior) < 0.2);
    assert!((spread(&members) / spread(&case.exact) - 1.0).abs() < 0.02);
    let next = analyse(&case.group, &members, json!({}), &fitted).unwrap();
    assert_eq!(super::details(&next)["warm_start"], true);
}

#[test]
fn an_update_crosses_the_seam_of_a_periodic_axis() {
    let ring = Array2::from_shape_fn((40, 40), |(i, j)| {
        (-(i.abs_diff(j).min(40 - i.abs_diff(j)) as f64) / 4.0).exp()
    });
    let group = Group::on_grid("x", Grid::new(&[40]).unwrap().with_periodic(&[true]).unwrap());
    let members = draw(&ring, 60, 1);
    for kind in ["matern", "spde"] {
        let options = json!({"covariance": {"kind": kind}, "variance": "stationary"});
        let change = analyse(&group, &members, options, &Fitted::default())
            .unwrap()
            .groups
            .remove(0)
            .into_f64()
            - &members;
        assert!((change[[39, 0]] / change[[1, 0]] - 1.0).abs() < 1e-4, "{kind}");
        assert!((change[[39, 0]] / change[[0, 0]] - ring[[0, 1]]).abs() < 0.1, "{kind}");
    }
}

#[test]
fn one_cell_and_two_members_get_the_scalar_kalman_gain() {
    let (group, members) = (lattice(&[1]), array![[1.0, 3.0]]);
    let set = ObservationSet::new("y", vec![5.0, 5.0], vec![2.0; 2]).unwrap();
    let set = set.with_operator(&group, support::selection(&[0, 0], 1)).unwrap();
    for options in
        [json!({}), json!({"variance": "per_cell"}), json!({"covariance": {"kind": "spde"}})]
    {
        let errors = Some(&Array2::zeros((2, 2)));
        let posterior =
            support::update((&group, &members), (&set, None), errors, &settings(options)).0;
        assert_close(&posterior, &array![[3.0, 4.0]], 1e-6);
    }
}

#[test]
fn a_group_with_no_geometry_may_take_another_method() {
    let (square, scalar) = (Square::new(6), Group::new("shift", 1).unwrap());
    let (field, shift) = (square.sample(&mut rng(1), 400), normals(&mut rng(2), 1, 400));
    let set = ObservationSet::new("y", vec![3.0], vec![1.0]).unwrap();
    let set = set.with_operator(&square.group, support::selection(&[8], 36)).unwrap();
    let set = set.with_operator(&scalar, support::selection(&[0], 1)).unwrap();
    let mut settings = settings(json!({}));
    settings.groups.entry("shift".into()).or_default().method =
        Some(Method::Enkf(Default::default()));
    let problem = Problem::new().group(&square.group, &field).group(&scalar, &shift);
    let posterior = analysis::update(&problem.observed_with(&set, None, None), &settings).unwrap();
    // The field, the shift and the error have equal variance, so each takes a third.
    assert!((mean(&posterior.groups[0].clone().into_f64())[8] - 1.0).abs() < 0.15);
}
