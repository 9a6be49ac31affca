//! The twin experiments of Spantini, Baptista and Marzouk (2022), "Coupling techniques for
//! nonlinear ensemble filtering".

use std::time::{Duration, Instant};

use assimilo_analysis::Record;
use assimilo_model::{Grid, Group, ObservationSet};
use ndarray::{Array1, Array2, Axis};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rand_distr::{Exp1, StandardNormal};
use serde_json::{Value, json};

use crate::{dense, lorenz};

/// A model, and how it is observed.
#[derive(Clone, Copy)]
pub struct Setup {
    size: usize,
    dt: f64,
    steps: usize,
    /// Every how many variables one is observed.
    stride: usize,
    error_variance: f64,
    laplace: bool,
    square_root: bool,
}

/// Section 4.2.
pub const LORENZ63: Setup =
    Setup { size: 3, dt: 0.05, steps: 2, stride: 1, error_variance: 4.0, ..HARD };

/// Section 4.3: Lorenz-96 with a long time between observations.
pub const HARD: Setup = Setup {
    size: 40,
    dt: 0.01,
    steps: 40,
    stride: 2,
    error_variance: 0.5,
    laplace: false,
    square_root: false,
};

/// Appendix E.
pub const HEAVY_TAILED: Setup =
    Setup { steps: 10, stride: 4, error_variance: 2.0, laplace: true, ..HARD };

/// Appendix F.
pub const NON_LINEAR: Setup = Setup { error_variance: 0.25, square_root: true, ..HARD };

/// Means over the scored cycles.
#[derive(Debug, Default)]
pub struct Scores {
    pub rmse: f64,
    pub spread: f64,
    /// How often the members' central 95% holds the truth.
    pub coverage: f64,
    pub per_analysis: Duration,
}

/// A true trajectory and an ensemble that follows it.
pub struct Twin {
    setup: Setup,
    group: Group,
    truth: Array2<f64>,
    pub members: Array2<f64>,
    /// The truth has its own stream, so that every filter meets the same observations.
    nature: ChaCha8Rng,
    draws: ChaCha8Rng,
}

/// One cycle's observations, responses and perturbations.
pub type Observed = (ObservationSet, Array2<f64>, Array2<f64>);

impl Twin {
    pub fn new(setup: Setup, members: usize, seed: u64) -> Self {
        let group = match setup.size {
            3 => Group::new("state", 3).unwrap(),
            size => {
                Group::on_grid("state", Grid::new(&[size]).unwrap().with_periodic(&[true]).unwrap())
            }
        };
        let (mut nature, mut draws) = (crate::rng(seed), crate::rng(!seed));
        let truth = setup.advance(crate::normals(&mut nature, setup.size, 1), 2000);
        let members = crate::normals(&mut draws, setup.size, members) + &truth;
        Self { setup, group, truth, members, nature, draws }
    }

    /// Runs truth and members to the next observation time.
    pub fn forecast(&mut self) -> Observed {
        let setup = self.setup;
        self.truth = setup.advance(std::mem::take(&mut self.truth), setup.steps);
        self.members = setup.advance(std::mem::take(&mut self.members), setup.steps);
        let cells: Vec<_> = (0..setup.size).step_by(setup.stride).collect();
        let observe = |state: &Array2<f64>| {
            let root = |x: f64| if setup.square_root { x.signum() * x.abs().sqrt() } else { x };
            state.select(Axis(0), &cells).mapv(root)
        };
        let values = observe(&self.truth) + setup.errors(&mut self.nature, (cells.len(), 1));
        let std = vec![setup.error_variance.sqrt(); cells.len()];
        let places = Array1::from_iter(cells.iter().map(|&cell| cell as f64)).insert_axis(Axis(1));
        let set = ObservationSet::new("seen", values.into_iter().collect(), std).unwrap();
        let mut set = set.with_locations(places).unwrap();
        if !setup.square_root {
            set = set.with_operator(&self.group, crate::selection(&cells, setup.size)).unwrap();
        }
        let perturbations = setup.errors(&mut self.draws, (cells.len(), self.members.ncols()));
        (set, observe(&self.members), perturbations)
    }

    pub fn analyse(
        &self,
        (set, responses, errors): &Observed,
        method: &Value,
    ) -> (Array2<f64>, Record) {
        let settings = crate::settings(json!({"method": method}));
        crate::update((&self.group, &self.members), (set, Some(responses)), Some(errors), &settings)
    }

    /// Filters for `cycles`, after a tenth as many that are not scored.
    pub fn run(&mut self, method: &Value, cycles: usize) -> Scores {
        let mut scores = Scores::default();
        for cycle in 0..cycles + cycles / 10 {
            let (observed, start) = (self.forecast(), Instant::now());
            self.members = self.analyse(&observed, method).0;
            if cycle >= cycles / 10 {
                scores.per_analysis += start.elapsed() / cycles as u32;
                scores.rmse += dense::rmse(&self.members, self.truth.column(0)) / cycles as f64;
                scores.spread += dense::spread(&self.members) / cycles as f64;
                scores.coverage += self.coverage() / cycles as f64;
            }
        }
        scores
    }

    fn coverage(&self) -> f64 {
        let rows = self.members.rows().into_iter().zip(&self.truth);
        let ranks = rows.map(|(row, truth)| {
            row.iter().filter(|&x| x < truth).count() as f64 / row.len() as f64
        });
        ranks.filter(|rank| (0.025..=0.975).contains(rank)).count() as f64 / self.setup.size as f64
    }
}

impl Setup {
    /// The inflations and localisations among which `enkf` is tuned.
    pub fn enkf_settings(&self) -> Vec<Value> {
        let half_widths: &[_] =
            if self.size == 3 { &[None] } else { &[Some(10.0), Some(20.0), None] };
        let mut settings = Vec::new();
        for half_width in half_widths {
            for inflation in [1.0, 1.02, 1.05] {
                let mut method = json!({"name": "enkf", "inflation": inflation});
                if let Some(half_width) = half_width {
                    method["localization"] = json!({"kind": "distance", "half_width": half_width});
                }
                settings.push(method);
            }
        }
        settings
    }

    fn advance(&self, state: Array2<f64>, steps: usize) -> Array2<f64> {
        let rate = if self.size == 3 { lorenz::lorenz63 } else { lorenz::lorenz96 };
        lorenz::advance(rate, state, self.dt, steps)
    }

    fn errors(&self, rng: &mut ChaCha8Rng, shape: (usize, usize)) -> Array2<f64> {
        let draw = || match self.laplace {
            true => (rng.sample::<f64, _>(Exp1) - rng.sample::<f64, _>(Exp1)) / 2_f64.sqrt(),
            false => rng.sample(StandardNormal),
        };
        Array2::from_shape_simple_fn(shape, draw) * self.error_variance.sqrt()
    }
}
