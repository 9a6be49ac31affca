//! Small random history matches, on which the default must not do much worse than `enkf`.

use std::fmt;

use assimilo_analysis::{self as analysis, Problem};
use assimilo_model::{Fitted, Grid, Group, ObservationSet};
use ndarray::{Array1, Array2, Axis, s};
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

use crate::fields::{GaussianField, exponential};
use crate::{normals, rng};

const ROUNDS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Geometry {
    Scalars,
    Grid,
    /// A field that is sent without its grid.
    List,
}

/// The distribution of each parameter.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Marginal {
    Gaussian,
    Skewed,
    /// Between stated bounds.
    Bounded,
}

/// The parameters that a datum sums.
#[derive(Clone, Copy, Debug)]
enum Reach {
    All,
    Few,
    Nearby,
}

/// What a datum does to that sum.
#[derive(Clone, Copy, Debug)]
enum Curve {
    Straight,
    Saturating,
    Steep,
    Bowed,
}

/// One problem, with a truth from its prior.
pub struct Case {
    kind: (Geometry, Marginal, Reach, Curve),
    group: Group,
    prior: Array2<f64>,
    weights: Array2<f64>,
    set: ObservationSet,
}

/// The median member's mean squared residual after four updates.
pub struct Misfits {
    pub default: f64,
    pub es_mda: f64,
    pub iterated_enkf: f64,
}

impl Misfits {
    /// Whether the default is matched, or close to the better of the others.
    pub fn hold(&self) -> bool {
        self.default < 2.5 || self.default <= 1.5 * self.es_mda.min(self.iterated_enkf)
    }
}

fn log_uniform(rng: &mut ChaCha8Rng, low: f64, high: f64) -> f64 {
    rng.random_range(low.ln()..high.ln()).exp()
}

fn pick<T: Copy>(rng: &mut ChaCha8Rng, choices: &[T]) -> T {
    *choices.choose(rng).unwrap()
}

impl Case {
    pub fn new(seed: u64) -> Self {
        let rng = &mut rng(seed);
        let geometry = pick(rng, &[Geometry::Scalars, Geometry::Grid, Geometry::List]);
        let marginal = pick(rng, &[Marginal::Gaussian, Marginal::Skewed, Marginal::Bounded]);
        let reach = pick(rng, &[Reach::All, Reach::Few, Reach::Nearby]);
        let curve = pick(rng, &[Curve::Straight, Curve::Saturating, Curve::Steep, Curve::Bowed]);
        let [size, members, count] = [(3.0, 5000.0), (20.0, 400.0), (3.0, 60.0)]
            .map(|(low, high)| log_uniform(rng, low, high).round() as usize);
        let side = size.isqrt().max(2);
        let (group, scores) = match geometry {
            Geometry::Scalars => (Group::new("x", size).unwrap(), normals(rng, size, members + 1)),
            _ => {
                let ranges = [(); 2].map(|()| side as f64 * rng.random_range(0.2..0.8));
                let field = GaussianField::new(
                    &[side, side],
                    exponential(&ranges, rng.random_range(0.0..3.0)),
                );
                let group = match geometry {
                    Geometry::Grid => Group::on_grid("x", Grid::new(&[side, side]).unwrap()),
                    _ => Group::new("x", side * side).unwrap(),
                };
                (group, field.sample(rng, members + 1))
            }
        };
        let draws = scores.mapv(|z| marginal.of(z));
        let mut weights = reach.weights(rng, (count, group.size()), side);
        weights /= &weights.dot(&marginal.read(&draws)).std_axis(Axis(1), 0.0).insert_axis(Axis(1));
        let clean = curve.of(weights.dot(&marginal.read(&draws.slice(s![.., ..1]).to_owned())));
        let std = log_uniform(rng, 0.03, 0.3);
        let values = clean + normals(rng, count, 1) * std;
        let set = ObservationSet::new("data", values.column(0).to_vec(), vec![std; count]).unwrap();
        Self {
            kind: (geometry, marginal, reach, curve),
            group,
            prior: draws.slice(s![.., 1..]).to_owned(),
            weights,
            set,
        }
    }

    pub fn misfits(&self) -> Misfits {
        let (enkf, weights) = (json!({"name": "enkf"}), [8, 4, 2, 1]);
        Misfits {
            default: self.misfit(|round| json!({ "iteration": round })),
            es_mda: self
                .misfit(|step| json!({"method": enkf, "mda": {"weights": weights, "step": step}})),
            iterated_enkf: self.misfit(|round| json!({"method": enkf, "iteration": round})),
        }
    }

    fn responses(&self, members: &Array2<f64>) -> Array2<f64> {
        self.kind.3.of(self.weights.dot(&self.kind.1.read(members)))
    }

    /// Infinite if an update is refused.
    fn misfit(&self, settings_of: impl Fn(usize) -> Value) -> f64 {
        let (mut members, mut fitted) = (self.prior.clone(), Fitted::default());
        let mut ids = Vec::from_iter(0..members.ncols() as u32);
        for round in 1..=ROUNDS {
            let (mut settings, responses) = (settings_of(round), self.responses(&members));
            if self.kind.1 == Marginal::Bounded {
                settings["groups"] = json!({"x": {"bounds": {"min": -2, "max": 2}}});
            }
            let problem =
                Problem::new().group(&self.group, &members).observed(&self.set, responses.view());
            let settings = serde_json::from_value(settings).unwrap();
            let mut posterior =
                match analysis::update(&problem.member_ids(&ids).previous(&fitted), &settings) {
                    Ok(posterior) => posterior,
                    Err(error) => {
                        eprintln!("round {round} is refused: {error}");
                        return f64::INFINITY;
                    }
                };
            (members, fitted) = (posterior.groups.remove(0).into_f64(), posterior.fitted);
            ids = posterior.record.members;
        }
        let values = Array1::from(self.set.values().to_vec()).insert_axis(Axis(1));
        let residuals = (self.responses(&members) - values) / self.set.std()[0];
        let mut misfits = residuals.pow2().mean_axis(Axis(0)).unwrap().to_vec();
        misfits.sort_by(f64::total_cmp);
        misfits[misfits.len() / 2]
    }
}

impl fmt::Display for Case {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (size, members) = self.prior.dim();
        write!(
            out,
            "{size} parameters, {members} members, {} data, {:?}",
            self.set.size(),
            self.kind
        )
    }
}

impl Marginal {
    fn of(self, score: f64) -> f64 {
        match self {
            Self::Gaussian => score,
            Self::Skewed => (0.8 * score).exp(),
            Self::Bounded => 2.0 * (0.9 * score).tanh(),
        }
    }

    /// What the simulator makes of the parameters. It survives a negative one, as real ones do.
    fn read(self, members: &Array2<f64>) -> Array2<f64> {
        if self == Self::Skewed {
            members.mapv(|x| (x.max(0.0) + 0.1).ln())
        } else {
            members.clone()
        }
    }
}

impl Reach {
    /// The parameters lie in rows of this `side`.
    fn weights(
        self,
        rng: &mut ChaCha8Rng,
        (count, size): (usize, usize),
        side: usize,
    ) -> Array2<f64> {
        let mut weights = normals(rng, count, size);
        let relevant = Vec::from_iter((0..15).map(|_| rng.random_range(0..size)));
        for mut row in weights.rows_mut() {
            let (few, middle) = ([(); 4].map(|()| pick(rng, &relevant)), rng.random_range(0..size));
            for (at, weight) in row.indexed_iter_mut() {
                let distance = ((at % side).abs_diff(middle % side) as f64)
                    .hypot((at / side).abs_diff(middle / side) as f64);
                *weight = match self {
                    Self::All => *weight,
                    Self::Few => *weight * f64::from(few.contains(&at)),
                    Self::Nearby => (-8.0 * distance / side as f64).exp(),
                };
            }
        }
        weights
    }
}

impl Curve {
    fn of(self, sums: Array2<f64>) -> Array2<f64> {
        sums.mapv(|sum| match self {
            Self::Straight => sum,
            Self::Saturating => 1.5 * sum.tanh(),
            Self::Steep => (0.8 * sum).exp(),
            Self::Bowed => sum + 0.25 * sum * sum,
        })
    }
}
