//! The twin experiments of Gryvill and Tjelmeland (2023), "A sparse matrix formulation of
//! model-based ensemble Kalman filter", section 6, on a lattice of any size.

use assimilo_model::{Grid, Group, ObservationSet, Sparse};
use ndarray::{Array1, Array2, Axis};
use serde_json::{Value, json};
use sprs::TriMat;

use crate::{dense, normals, rng};

pub const STEPS: usize = 5;

/// The variance of the first state, and of the observation errors.
const VARIANCE: f64 = 20.0;

/// The radius of the moving average that makes the first state.
const RADIUS: i32 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dynamics {
    /// Eq. (50): smoothing in a ring that moves outwards.
    Linear,
    /// Eq. (53).
    Arctangent,
}

pub struct Experiment {
    side: usize,
    dynamics: Dynamics,
    group: Group,
    /// Eq. (49), from white noise on the extended lattice.
    average: Sparse,
    /// Eq. (51).
    blur: Sparse,
    pub truth: Vec<Array1<f64>>,
    data: Vec<Array1<f64>>,
}

/// The paper's hyper-prior and sweeps, with this update.
pub fn as_published(update: &str) -> Value {
    json!({"name": "model_based", "update": update, "hyper_prior": {"kind": "fixed"}, "sweeps": 5})
}

/// For each node, the mean over a disc in a lattice that is wider by `border` on every side.
fn disc_means(side: usize, border: i32, squared_radius: impl Fn(i32, i32) -> i32) -> Sparse {
    let (side, wide) = (side as i32, side as i32 + 2 * border);
    let mut means = TriMat::new(((side * side) as usize, (wide * wide) as usize));
    for node in 0..side * side {
        let (i, j) = (node % side, node / side);
        let square = (-RADIUS..=RADIUS).flat_map(|a| (-RADIUS..=RADIUS).map(move |b| (a, b)));
        let disc: Vec<_> = (square.filter(|(a, b)| a * a + b * b <= squared_radius(i, j)))
            .map(|(a, b)| (i + a + border, j + b + border))
            .filter(|(i, j)| (0..wide).contains(i) && (0..wide).contains(j))
            .collect();
        for (i, j) in &disc {
            means.add_triplet(node as usize, (i + wide * j) as usize, 1.0 / disc.len() as f64);
        }
    }
    means.to_csr()
}

impl Experiment {
    pub fn new(side: usize, dynamics: Dynamics, seed: u64) -> Self {
        let average =
            disc_means(side, RADIUS, |_, _| RADIUS * RADIUS).map(|share| (VARIANCE * share).sqrt());
        let group = Group::on_grid("x", Grid::new(&[side, side]).unwrap());
        let (blur, truth, data) = (disc_means(side, 0, |_, _| 2), Vec::new(), Vec::new());
        let mut this = Self { side, dynamics, group, average, blur, truth, data };
        let mut rng = rng(seed);
        let mut x = &this.average * &normals(&mut rng, this.average.cols(), 1);
        for step in 0..STEPS {
            x = this.forecast(step, x);
            let y = &this.blur * &x + normals(&mut rng, side * side, 1) * VARIANCE.sqrt();
            this.truth.push(x.column(0).to_owned());
            this.data.push(y.column(0).to_owned());
        }
        this
    }

    fn smoothing(&self, step: usize) -> Sparse {
        let (half, t) = (self.side as f64 / 2.0, step as f64 + 1.0);
        let radius = |t: f64| ((half - 1.0) * t / (STEPS - 1) as f64).floor().max(0.0);
        let ring = radius(t - 2.5)..=radius(t - 1.0);
        let distance = |i, j| f64::hypot(f64::from(i) + 0.5 - half, f64::from(j) + 0.5 - half);
        disc_means(self.side, 0, |i, j| i32::from(step > 0 && ring.contains(&distance(i, j))))
    }

    /// The state at `step`, counted from 0, from the one before.
    fn forecast(&self, step: usize, x: Array2<f64>) -> Array2<f64> {
        match self.dynamics {
            Dynamics::Linear => &self.smoothing(step) * &x,
            Dynamics::Arctangent if step == 0 => x,
            Dynamics::Arctangent => x.mapv(|x| x + 0.5 * (x / 2.0).atan()),
        }
    }

    pub fn first_members(&self, members: usize, seed: u64) -> Array2<f64> {
        let mut rng = rng(seed);
        rng.set_stream(1);
        &self.average * &normals(&mut rng, self.average.cols(), members)
    }

    pub fn update(
        &self,
        step: usize,
        prior: &Array2<f64>,
        method: &Value,
        seed: u64,
    ) -> Array2<f64> {
        let std = vec![VARIANCE.sqrt(); self.blur.rows()];
        let set = ObservationSet::new("y", self.data[step].to_vec(), std).unwrap();
        let set = set.with_operator(&self.group, self.blur.clone()).unwrap();
        let seed = seed * STEPS as u64 + step as u64;
        let settings = crate::settings(json!({"method": method, "seed": seed}));
        crate::update((&self.group, prior), (&set, None), None, &settings).0
    }

    /// The posterior at every step.
    pub fn filter(&self, method: &Value, members: usize, seed: u64) -> Vec<Array2<f64>> {
        let next = |x: &mut Array2<f64>, step| {
            *x = self.update(step, &self.forecast(step, x.clone()), method, seed);
            Some(x.clone())
        };
        (0..STEPS).scan(self.first_members(members, seed), next).collect()
    }

    /// Draws from the Kalman filter's distribution at `step`, shifted to have its exact mean. The
    /// state is linear in the white noise, which is conditioned by conjugate gradients.
    pub fn kalman(&self, step: usize, members: usize) -> Array2<f64> {
        assert_eq!(self.dynamics, Dynamics::Linear);
        let smoothing: Vec<_> = (0..=step).map(|step| self.smoothing(step)).collect();
        let states = |z: &Array2<f64>| {
            let next = |x: &mut Array2<f64>, f: &Sparse| {
                *x = f * &*x;
                Some(x.clone())
            };
            smoothing.iter().scan(&self.average * z, next).collect::<Vec<_>>()
        };
        let adjoint = |responses: Vec<Array2<f64>>| {
            let start = Array2::zeros(responses[0].dim());
            let back = |x: Array2<f64>, (f, y): (&Sparse, Array2<f64>)| {
                &f.transpose_view() * &(x + &self.blur.transpose_view() * &y)
            };
            let x = smoothing.iter().zip(responses).rev().fold(start, back);
            &self.average.transpose_view() * &x / VARIANCE
        };
        let mut rng = rng(0);
        rng.set_stream(2);
        let mut centred = |rows| {
            let z = normals(&mut rng, rows, members);
            &z - &dense::column(dense::mean(&z).view())
        };
        let perturb =
            |y: &Array1<f64>| centred(y.len()) * VARIANCE.sqrt() + dense::column(y.view());
        let pull = adjoint(self.data[..=step].iter().map(perturb).collect());
        let mut residual = pull + centred(self.average.cols());
        let (mut z, mut direction) = (Array2::zeros(residual.dim()), residual.clone());
        let mut squares = residual.pow2().sum_axis(Axis(0));
        while squares.sum() > 1e-8 * z.len() as f64 {
            let responses = states(&direction).iter().map(|x| &self.blur * x).collect();
            let image = adjoint(responses) + &direction;
            let length = &squares / (&direction * &image).sum_axis(Axis(0));
            z += &(&direction * &length);
            residual -= &(image * &length);
            let before = std::mem::replace(&mut squares, residual.pow2().sum_axis(Axis(0)));
            direction = direction * (&squares / before) + &residual;
        }
        states(&z).pop().unwrap()
    }
}

/// The two-sample Kolmogorov-Smirnov statistic of eq. (52), averaged over the nodes.
pub fn kolmogorov_smirnov(a: &Array2<f64>, b: &Array2<f64>) -> f64 {
    let at_node = |(a, b): (ndarray::ArrayView1<f64>, ndarray::ArrayView1<f64>)| {
        let below = |x: &f64, of: ndarray::ArrayView1<f64>| {
            of.iter().filter(|&value| value <= x).count() as f64 / of.len() as f64
        };
        a.iter().chain(b).map(|x| (below(x, a) - below(x, b)).abs()).fold(0.0, f64::max)
    };
    a.outer_iter().zip(b.outer_iter()).map(at_node).sum::<f64>() / a.nrows() as f64
}

/// How often the truth lies between the members of rank r and n + 1 - r, where r = n / 10, and how
/// often it should: 22 in 26 for 25 members.
pub fn coverage(members: &Array2<f64>, truth: &Array1<f64>) -> (f64, f64) {
    let (n, rank) = (members.ncols(), (members.ncols() / 10).max(1));
    let below =
        members.outer_iter().zip(truth).map(|(row, x)| row.iter().filter(|&m| m < x).count());
    let covered = below.filter(|count| (rank..=n - rank).contains(count)).count();
    (covered as f64 / truth.len() as f64, (n + 1 - 2 * rank) as f64 / (n + 1) as f64)
}
