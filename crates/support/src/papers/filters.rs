//! Twin experiments with the set-ups of Sakov and Oke (2008), Sakov, Oliver and Bertino (2012)
//! and Spantini, Baptista and Marzouk (2019), tuned as in DAPPER.

use assimilo_model::{Grid, Group, ObservationSet};
use ndarray::{Array2, Axis};
use serde_json::{Value, json};

use crate::lorenz::{advance, lorenz63, lorenz96};
use crate::{dense, normals, rng};

/// Cycles that are not scored, while the filter settles.
const SPIN_UP: usize = 200;

#[derive(Clone)]
pub struct Filter {
    pub name: &'static str,
    pub recorded: f64,
    pub members: usize,
    pub size: usize,
    rate: fn(&Array2<f64>) -> Array2<f64>,
    dt: f64,
    steps_per_cycle: usize,
    observe_every: usize,
    variance: f64,
    pub method: Value,
}

pub fn all() -> [Filter; 6] {
    let letkf = |inflation: f64, rotate: bool| {
        let localization = json!({"kind": "distance", "half_width": 7.3});
        json!({"name": "enkf", "update": "square_root", "localization": localization, "inflation": inflation, "rotate": rotate})
    };
    let stochastic = Filter {
        name: "Lorenz-96, stochastic, 40 members",
        recorded: 0.22,
        members: 40,
        size: 40,
        rate: lorenz96,
        dt: 0.05,
        steps_per_cycle: 1,
        observe_every: 1,
        variance: 1.0,
        method: json!({"name": "enkf", "inflation": 1.06}),
    };
    let base = || stochastic.clone();
    // DAPPER itself misses this record: see docs/benchmarks.md.
    let hard = Filter {
        name: "Lorenz-96 half observed, LETKF, 100 members",
        recorded: 0.84,
        members: 100,
        dt: 0.02,
        steps_per_cycle: 20,
        observe_every: 2,
        variance: 0.5,
        method: letkf(1.02, false),
        ..base()
    };
    [
        base(),
        Filter {
            name: "Lorenz-96, square root, 24 members",
            recorded: 0.18,
            members: 24,
            method: json!({"name": "enkf", "update": "square_root", "rotate": true, "inflation": 1.013}),
            ..base()
        },
        Filter {
            name: "Lorenz-96, LETKF, 7 members",
            recorded: 0.22,
            members: 7,
            method: letkf(1.04, true),
            ..base()
        },
        Filter {
            name: "Lorenz-63, stochastic, 100 members",
            recorded: 0.56,
            members: 100,
            size: 3,
            rate: lorenz63,
            dt: 0.01,
            steps_per_cycle: 25,
            variance: 2.0,
            method: json!({"name": "enkf", "inflation": 1.01}),
            ..base()
        },
        Filter {
            name: "Lorenz-96 half observed, LETKF, rotated",
            method: letkf(1.02, true),
            ..hard.clone()
        },
        hard,
    ]
}

impl Filter {
    /// The time mean of the analysis mean's root mean square error.
    pub fn rmse(&self, cycles: usize, seed: u64) -> f64 {
        let (rng, size) = (&mut rng(seed), self.size);
        let group =
            Group::on_grid("x", Grid::new(&[size]).unwrap().with_periodic(&[true]).unwrap());
        let observed: Vec<usize> = (0..size).step_by(self.observe_every).collect();
        let locations = Array2::from_shape_fn((observed.len(), 1), |(row, _)| observed[row] as f64);
        let mut truth = advance(self.rate, normals(rng, size, 1), self.dt, 1000);
        let mut members = 0.1 * normals(rng, size, self.members) + &truth;
        let (mut settings, std) =
            (crate::settings(json!({ "method": self.method })), self.variance.sqrt());
        let mut total = 0.0;
        for cycle in 0..SPIN_UP + cycles {
            [truth, members] =
                [truth, members].map(|x| advance(self.rate, x, self.dt, self.steps_per_cycle));
            let values = truth.select(Axis(0), &observed) + std * normals(rng, observed.len(), 1);
            let set =
                ObservationSet::new("y", values.column(0).to_vec(), vec![std; observed.len()])
                    .unwrap();
            let set = set.with_locations(locations.clone()).unwrap();
            settings.seed = (seed << 32) + cycle as u64;
            let responses = members.select(Axis(0), &observed);
            members =
                crate::update((&group, &members), (&set, Some(&responses)), None, &settings).0;
            total += if cycle < SPIN_UP { 0.0 } else { dense::rmse(&members, truth.column(0)) };
        }
        total / cycles as f64
    }
}
