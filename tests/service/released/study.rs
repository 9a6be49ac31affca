//! The study of the fixture: two tied fields in three layers, two named scalars and four wells.
//! What the fixture holds was made with this simulator, so it never changes.

use ndarray::{Array1, Array2, Axis, s};
use serde_json::{Value, json};
use support::{normals, rng};

use crate::server::Client;

pub const METHODS: [&str; 2] = ["enif", "enkf"];

/// The rounds that the release has done.
pub const ROUNDS: usize = 2;

pub const SIDE: usize = 4;
pub const CELLS: usize = 3 * SIDE * SIDE;
pub const MEMBERS: usize = 40;
pub const WELLS: [[usize; 2]; 4] = [[0, 0], [3, 0], [1, 2], [3, 3]];
const TIMES: usize = 3;
pub const STD: f64 = 0.02;

pub struct Members {
    /// The logarithm, which has a mode for each of two facies.
    pub perm: Array2<f64>,
    pub poro: Array2<f64>,
    pub faults: Array2<f64>,
}

/// A standard normal field that is smooth within each layer.
fn smooth(seed: u64, count: usize) -> Array2<f64> {
    let mut field = normals(&mut rng(seed), CELLS, count);
    for step in [1, SIDE] {
        for cell in (0..CELLS).filter(|cell| cell / step % SIDE > 0) {
            let (before, mut here) = field.multi_slice_mut((s![cell - step, ..], s![cell, ..]));
            here.zip_mut_with(&before, |x, before| *x = 0.8 * before + 0.6 * *x);
        }
    }
    field
}

impl Members {
    fn draw(seed: u64, count: usize) -> Self {
        let rock = smooth(seed, count);
        let short = |x: f64| (x * 1e4).round() / 1e4;
        Self {
            perm: rock.mapv(|z| short(5.0 + 0.5 * z.signum() + 0.5 * z)),
            poro: (0.2 + 0.03 * rock + 0.01 * smooth(seed + 1, count)).mapv(short),
            faults: normals(&mut rng(seed + 2), 2, count).mapv(short),
        }
    }

    pub fn prior() -> Self {
        Self::draw(10, MEMBERS)
    }

    pub fn observed() -> Array1<f64> {
        let noise = normals(&mut rng(30), WELLS.len() * TIMES, 1) * STD;
        (Self::draw(20, 1).responses() + noise).remove_axis(Axis(1))
    }

    pub fn fetch(session: &Client, ensemble: &str) -> Self {
        let [perm, poro, faults] = ["perm", "poro", "faults"]
            .map(|group| session.download(&format!("/ensembles/{ensemble}/parameters/{group}")));
        Self { perm, poro, faults }
    }

    pub fn keys() -> Vec<String> {
        (0..WELLS.len() * TIMES)
            .map(|row| format!("WOPR:P{}@{}", row / TIMES, row % TIMES + 1))
            .collect()
    }

    /// Layers conduct side by side, so a well sees the arithmetic mean of its column.
    fn responses(&self) -> Array2<f64> {
        Array2::from_shape_fn((WELLS.len() * TIMES, self.perm.ncols()), |(row, member)| {
            let ([i, j], time) = (WELLS[row / TIMES], (row % TIMES) as f64);
            let column = (0..3).map(|layer| i + SIDE * (j + SIDE * layer));
            let flow: f64 = column.clone().map(|cell| self.perm[[cell, member]].exp()).sum();
            let room: f64 = column.map(|cell| self.poro[[cell, member]]).sum();
            (flow / 450.0).ln() + time * (room - 0.6) + 0.3 * self.faults[[row / TIMES % 2, member]]
        })
    }

    /// The median member's.
    pub fn misfit(&self) -> f64 {
        let residuals = (self.responses() - Self::observed().insert_axis(Axis(1))) / STD;
        let mut misfits = residuals.pow2().mean_axis(Axis(0)).unwrap().to_vec();
        misfits.sort_by(f64::total_cmp);
        misfits[misfits.len() / 2]
    }

    /// The correlation of the two fields, over all cells and members.
    pub fn tie(&self) -> f64 {
        let [a, b] = [&self.perm, &self.poro].map(|x| (x - x.mean().unwrap()) / x.std(0.0));
        (a * b).mean().unwrap()
    }

    pub fn response_table(&self) -> String {
        table("key", &Self::keys(), &self.responses())
    }

    pub fn forecast_table(&self) -> String {
        let totals = self.responses().exp().sum_axis(Axis(0)).insert_axis(Axis(0));
        let keys = ["FOPT@2030-01-01", "FOPT@2031-01-01"].map(String::from);
        table("key", &keys, &ndarray::concatenate![Axis(0), totals, 2.0 * &totals])
    }

    pub fn fault_table(&self) -> String {
        table("name", &["F_EAST", "F_WEST"].map(String::from), &self.faults)
    }

    pub fn keyword(&self, member: usize) -> String {
        let values: Vec<_> = self.perm.column(member).iter().map(f64::to_string).collect();
        format!("PERM\n{} /\n", values.join(" "))
    }

    pub fn send_runs(&self, session: &Client, ensemble: &str) {
        let at = format!("/ensembles/{ensemble}");
        session.post_as(&format!("{at}/responses/data"), "text/csv", self.response_table()).ok();
        session.post_as(&format!("{at}/forecasts/later"), "text/csv", self.forecast_table()).ok();
    }
}

fn table(title: &str, names: &[String], values: &Array2<f64>) -> String {
    let header: Vec<_> = (0..values.ncols()).map(|id| format!("member_{id}")).collect();
    let line = |(name, row): (&String, ndarray::ArrayView1<f64>)| {
        format!("{name},{}\n", Vec::from_iter(row.iter().map(f64::to_string)).join(","))
    };
    let lines: String = names.iter().zip(values.rows()).map(line).collect();
    format!("{title},{}\n{lines}", header.join(","))
}

/// Makes the ensemble `METHOD-ROUND`, and runs it.
pub fn run_round(session: &Client, method: &str, round: usize) -> Value {
    let prior = if round == 1 { "prior".into() } else { format!("{method}-{}", round - 1) };
    let posterior = format!("{method}-{round}");
    let more =
        json!({"prior": prior, "method": {"name": method}, "iteration": round, "screening": true});
    let analysis = session.analyse(&posterior, more);
    Members::fetch(session, &posterior).send_runs(session, &posterior);
    analysis
}
