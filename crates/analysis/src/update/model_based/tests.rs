//! The kernels against the paper's own formulas, on dense matrices.

use std::ops::Range;

use assimilo_model::{Domain, Graph, Grid, Sparse, sparse};
use assimilo_numeric::random::{Streams, normal};
use faer::linalg::solvers::DenseSolveCore;
use faer::{Col, Mat, Side};
use ndarray::{Array1, Array2, Axis};

use super::blocks::{Block, partition};
use super::neighbourhood::{Neighbourhoods, stencil};
use super::response::Response;
use super::shifts::{Term, inverse_square_root};
use super::theta::Theta;
use super::transport::Transport;
use super::window::{Readers, Window};
use super::*;
use crate::shared::monitor::Phase;
use crate::shared::monitor::Unwatched;
use crate::shared::noise::Noise;

const PAPER: HyperPrior = HyperPrior::Fixed { shape: 0.0, rate: 0.0, variance: 100.0 };

fn phase() -> Phase<'static> {
    Phase::start(&Unwatched, "test", 1)
}

fn lattice(shape: &[usize]) -> Group {
    Group::on_grid("x", Grid::new(shape).unwrap())
}

/// Autoregressive members, with narrow observations and a last one that reads every site.
fn state<'a>(group: &'a Group, noise: &'a Noise, n: usize) -> State<'a> {
    let (p, mut rng) = (group.size(), Streams::new(1).stream(0));
    let mut members = Array2::from_shape_simple_fn((p, n), || 0.5 * normal(&mut rng));
    members.accumulate_axis_inplace(Axis(0), |before, x| *x += 0.8 * before);
    members -= &members.mean_axis(Axis(1)).unwrap().insert_axis(Axis(1));
    let domain = Domain { group, cells: (0..p as u32).collect() };
    let mut neighbourhoods = Neighbourhoods::default();
    neighbourhoods.add(&domain, (None, true), &phase()).unwrap();
    let m = p / 3;
    let operator = sparse::from_rows((m, p), |row, out| match row + 1 < m {
        true => out.extend([(3 * row, 2.0), (3 * row + 1, 1.0)]),
        false => out.extend((0..p).map(|site| (site, 0.1))),
    });
    let misfit = Array1::from_shape_simple_fn(m, || normal(&mut rng));
    let part = Part { domain, updated: true, sites: 0..p, regions: vec![0; p] };
    let (averages, latent) = (Sparse::zero((0, p)), Sparse::zero((m, 0)));
    let response = Response { averages, rows: operator, scale: vec![1.0; p], latent };
    let (is_curved, innovations, tied, fitted) = Default::default();
    let parts = vec![part];
    State {
        parts,
        members,
        neighbourhoods,
        response,
        misfit,
        is_curved,
        innovations,
        noise,
        tied,
        fitted,
    }
}

fn readers(state: &State) -> Readers {
    Readers::new(state, state.response.matrix(usize::MAX).unwrap())
}

fn correlated(m: usize) -> Noise {
    let correlation = sparse::from_rows((m, m), |i, out| {
        out.push((i, 1.0));
        out.extend((i < 6).then_some((i ^ 1, 0.6)));
    });
    Noise::new(correlation).unwrap()
}

fn some_theta<'a>(state: &'a State, regressions: &Regressions<'a>) -> Theta<'a> {
    let (own, x) = (state.members.column(0).to_vec(), state.members.column(1).to_vec());
    regressions.draw((&own, &x), &mut Streams::new(2).stream(0), &phase()).unwrap()
}

fn dense(matrix: &Sparse) -> Mat<f64> {
    Mat::from_fn(matrix.rows(), matrix.cols(), |i, j| *matrix.get(i, j).unwrap_or(&0.0))
}

fn inverse(matrix: &Mat<f64>) -> Mat<f64> {
    matrix.partial_piv_lu().inverse()
}

/// Q, H^T R and Q-tilde.
fn precisions(state: &State, theta: &Theta) -> [Mat<f64>; 3] {
    let c = dense(&sparse::from_rows((state.len(), state.len()), |site, out| {
        let values = &theta.factor[state.neighbourhoods.span(site)];
        out.extend(state.neighbourhoods.row(site).iter().map(|&j| j as usize).zip(values.to_vec()));
    }));
    let h = dense(&readers(state).operator);
    let errors = state.noise.correlation().map_or(Mat::identity(h.nrows(), h.nrows()), dense);
    let (q, pull) = (c.transpose() * &c, h.transpose() * inverse(&errors));
    let posterior = &q + &pull * h;
    [q, pull, posterior]
}

/// Steps 2 to 6 of algorithm 1.
fn three_svds(prior: &Mat<f64>, posterior: &Mat<f64>) -> Mat<f64> {
    let scaled = |matrix: &Mat<f64>, power: f64| {
        let svd = matrix.svd().unwrap();
        Mat::from_fn(matrix.nrows(), matrix.ncols(), |i, j| {
            svd.U()[(i, j)] * svd.S()[j].powf(power)
        })
    };
    let left = scaled(posterior, -0.5);
    let z = (left.transpose() * scaled(prior, -0.5)).svd().unwrap();
    left * z.U() * z.V().transpose() * scaled(prior, 0.5).transpose()
}

#[track_caller]
fn assert_product(actual: &[f64], matrix: &Mat<f64>, v: &[f64]) {
    let expected = matrix * Col::from_fn(v.len(), |i| v[i]);
    let error = (Col::from_fn(actual.len(), |i| actual[i]) - &expected).norm_l2();
    assert!(error < 1e-8 * expected.norm_l2(), "error {:e}", error / expected.norm_l2());
}

/// Checks the closed form, and the shifted solves split in every kind of way.
fn assert_every_kernel_gives(b: &Mat<f64>, window: &Window, theta: &Theta) {
    let transport = Transport::new(window, &ModelBased { tolerance: 1e-10, ..Default::default() });
    let v: Vec<_> = (0..window.moved).map(|i| (i as f64).sin() + 0.5).collect();
    assert_product(&transport.closed_form(theta, &v, &phase()).unwrap(), b, &v);
    let splits: [fn(usize) -> Range<usize>; 3] = [|n| 0..n, |n| n / 2..n / 2, |n| n / 3..2 * n / 3];
    for split in splits {
        let split = |terms: &[Term], _| split(terms.len());
        assert_product(&transport.shifted_solves(theta, &v, split, &phase()).unwrap(), b, &v);
    }
}

#[test]
fn every_kernel_equals_the_three_svds() {
    let group = lattice(&[9, 8]);
    for (noise, hyper) in [(Noise::default(), PAPER), (correlated(24), HyperPrior::Pooled {})] {
        let state = state(&group, &noise, 25);
        let regressions = Regressions::fit(&state, hyper, &phase()).unwrap();
        let (theta, readers) = (some_theta(&state, &regressions), readers(&state));
        let [prior, _, posterior] = precisions(&state, &theta);
        let b = three_svds(&prior, &posterior);
        assert_every_kernel_gives(&b, &Window::whole(&state, &readers).unwrap(), &theta);
        let [block] = &partition(&state, &ModelBased::default()).unwrap()[..] else { panic!() };
        assert_every_kernel_gives(&b, &block.window(&state, &readers).unwrap(), &theta);
    }
}

#[test]
fn a_block_conditions_on_the_outside_and_integrates_out_its_margin() {
    let (group, noise) = (lattice(&[12, 11]), Noise::default());
    let state = state(&group, &noise, 25);
    let regressions = Regressions::fit(&state, PAPER, &phase()).unwrap();
    let theta = some_theta(&state, &regressions);
    let (block_size, overlap, margin) = (Some(4), Some(1), Some(2));
    let options = ModelBased { block_size, overlap, margin, ..Default::default() };
    let Block { core, moved, around } = &partition(&state, &options).unwrap()[4];
    assert_eq!((core.len(), moved.len(), around.len()), (16, 36, 64));

    let window = Window::new(&state, &readers(&state), (moved, around), |_, _| 0.0).unwrap();
    let marginal = |q: &Mat<f64>| {
        let site = |at: usize| window.sites[at] as usize;
        let clipped = Mat::from_fn(100, 100, |i, j| q[(site(i), site(j))]);
        inverse(&inverse(&clipped).submatrix(0, 0, 36, 36).to_owned())
    };
    let [prior, _, posterior] = precisions(&state, &theta);
    assert_every_kernel_gives(
        &three_svds(&marginal(&prior), &marginal(&posterior)),
        &window,
        &theta,
    );
}

#[test]
fn the_iterated_and_the_factorised_gain_equal_equation_20() {
    let (group, noise) = (lattice(&[9, 8]), correlated(24));
    let state = state(&group, &noise, 25);
    let regressions = Regressions::fit(&state, PAPER, &phase()).unwrap();
    let theta = some_theta(&state, &regressions);
    let [_, pull, posterior] = precisions(&state, &theta);
    let whole = Window::whole(&state, &readers(&state)).unwrap();
    for direct in [None, Some(&whole)] {
        let typical = (&regressions.centre(), &Array2::zeros((24, 25)));
        let gain = Gain::new(&state, direct, typical, &phase()).unwrap();
        let y = state.misfit.to_vec();
        let change = gain.apply(&theta, &y, 1e-11, &phase()).unwrap();
        assert_product(&change, &(inverse(&posterior) * &pull), &y);
    }
}

#[test]
fn conjugate_draws_have_the_moments_of_equations_35_to_44() {
    let (group, noise, n) = (lattice(&[3]), Noise::default(), 8);
    let (state, x) = (state(&group, &noise, n), [1.5, -0.5, 2.0]);
    let (shape, rate, variance) = (2.0, 0.3, 0.5);
    let hyper = HyperPrior::Fixed { shape, rate, variance };
    let regressions = Regressions::fit(&state, hyper, &phase()).unwrap();

    // The last site on an intercept and the two before it, with x in place of member 0.
    let value = |site: usize, j: usize| if j == 0 { x[site] } else { state.members[[site, j]] };
    let design = Mat::from_fn(n, 3, |j, k| if k == 0 { 1.0 } else { value(2 - k, j) });
    let target = Col::from_fn(n, |j| value(2, j));
    let spread = inverse(&(design.transpose() * &design + Mat::<f64>::identity(3, 3) / variance));
    let rho = design.transpose() * &target;
    let eta = &spread * &rho;
    let rate = rate + 0.5 * (target.squared_norm_l2() - rho.transpose() * &eta);
    let shape = shape + n as f64 / 2.0;

    let (own, mut rng, count) =
        (state.members.column(0).to_vec(), Streams::new(3).stream(0), 40_000);
    let (mut whitened, mut precision) = (Mat::zeros(3, count), Vec::new());
    let root = spread.llt(Side::Lower).unwrap();
    for j in 0..count {
        let theta = regressions.draw((&own, &x), &mut rng, &phase()).unwrap();
        let (&[first, second, pivot], mu) = (&theta.factor[3..], &theta.mean) else { panic!() };
        let (first, second) = (-first / pivot, -second / pivot);
        let drawn = [mu[2] - first * mu[1] - second * mu[0], first, second];
        (0..3).for_each(|k| whitened[(k, j)] = (drawn[k] - eta[k]) * pivot);
        precision.push(pivot * pivot);
    }
    root.L().solve_lower_triangular_in_place(whitened.as_mut());
    let (mean, std) = assimilo_numeric::special::mean_and_std(&precision);
    assert!((mean * rate / shape - 1.0).abs() < 0.01, "{mean}");
    assert!((std * rate / shape.sqrt() - 1.0).abs() < 0.02, "{std}");
    assert!((&whitened * Col::<f64>::ones(count)).norm_max() < 0.02 * count as f64);
    let covariance = &whitened * whitened.transpose() / count as f64;
    assert!((covariance - Mat::<f64>::identity(3, 3)).norm_max() < 0.025);
}

#[test]
fn the_shifts_meet_their_tolerance_over_the_whole_spectrum() {
    for (condition, tolerance) in [(1.0, 1e-8), (9.0, 0.1), (1e7, 1e-4), (1e7, 1e-12), (1e20, 1e-6)]
    {
        let terms = inverse_square_root((0.01, 0.01 * condition), tolerance);
        for step in 0..=500 {
            let x = 0.01 * f64::powf(condition, f64::from(step) / 500.0);
            let sum: f64 = terms.iter().map(|term| term.weight / (x + term.shift)).sum();
            assert!((sum * x.sqrt() - 1.0).abs() <= 1.01 * tolerance, "{condition}: {x}, {sum}");
        }
    }
}

#[test]
fn ten_neighbours_fill_the_two_rows_before_a_cell() {
    let mut offsets: Vec<_> =
        stencil(&Grid::new(&[9, 9]).unwrap(), 10).iter().map(|o| (o[1], o[0])).collect();
    offsets.sort_unstable();
    let rows = [(-2, -1..=1), (-1, -2..=2), (0, -2..=-1)];
    assert_eq!(
        offsets,
        rows.into_iter().flat_map(|(j, i)| i.map(move |i| (j, i))).collect::<Vec<_>>()
    );
}

#[test]
fn a_graph_gives_only_the_neighbours_that_it_implies() {
    let ring: Vec<_> = (0..6).map(|i| [i, (i + 1) % 6]).collect();
    let group =
        Group::new("x", 6).unwrap().with_graph(Graph::from_edges(6, &ring).unwrap()).unwrap();
    let noise = Noise::default();
    let neighbourhoods = state(&group, &noise, 4).neighbourhoods;
    assert_eq!(neighbourhoods.row(1), [0, 1]);
    assert_eq!(neighbourhoods.row(3), [2, 0, 3]);
    assert_eq!(neighbourhoods.row(5), [4, 0, 5]);
}
