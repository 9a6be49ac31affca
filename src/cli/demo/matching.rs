//! One history match of the demo's reservoir, as a workflow would run it through the service.

use std::time::Instant;

use assimilo_waterflood::{Data, Runs, Twin, Unknown, Until};
use indicatif::ProgressBar;
use ndarray::Array2;
use serde_json::{Value, json};

use super::client::Session;
use crate::cli::Outcome;

pub(super) const ROUNDS: usize = 4;
const WEIGHTS: [f64; ROUNDS] = [8.0, 4.0, 2.0, 1.0];

const SET: &str = "wells";
const FORECAST: &str = "totals";

pub(super) struct Method {
    pub title: &'static str,
    /// The start of its ensembles' names.
    prefix: &'static str,
    options: Value,
    /// Whether it iterates, or else follows an MDA schedule.
    iterates: bool,
}

impl Method {
    pub fn all(twin: &Twin) -> [Self; 3] {
        let es_mda = |title, prefix, localization: Value| {
            let options = json!({"name": "enkf", "localization": localization});
            Self { title, prefix, options, iterates: false }
        };
        // Knowing the prior's true ranges is a help that only this method gets.
        let distance = json!({"kind": "distance", "half_width": twin.study.half_width()});
        let enif = json!({"name": "enif"});
        [
            Self { title: "EnIF, iterated", prefix: "enif", options: enif, iterates: true },
            es_mda("ES-MDA, adaptive localisation", "adaptive", json!({"kind": "adaptive"})),
            es_mda("ES-MDA, distance localisation", "distance", distance),
        ]
    }

    fn ensemble(&self, round: usize) -> String {
        if round == 0 { "prior".into() } else { format!("{}-{round}", self.prefix) }
    }
}

/// An update, and the runs of its members.
pub(super) struct Round {
    pub analysis: String,
    /// Of the analysis alone.
    pub seconds: f64,
    pub members: Vec<Array2<f64>>,
    pub runs: Runs,
    pub conditioned: Array2<f64>,
}

pub(super) struct Workflow<'a> {
    twin: &'a Twin,
    pub session: Session,
    seed: u64,
}

impl<'a> Workflow<'a> {
    /// Creates the session, with the observations and the prior.
    pub fn start(twin: &'a Twin, service: &str, name: &str, seed: u64) -> Outcome<Self> {
        let grid = json!({"shape": twin.study.grid.shape, "spacing": twin.study.grid.spacing});
        let group = |Unknown { name, size, on_grid }| match on_grid {
            true => json!({"name": name, "grid": grid}),
            false => json!({"name": name, "size": size}),
        };
        let groups = twin.study.unknowns().into_iter().map(group).collect();
        let session = Session::create(service, name, groups)?;
        let Data { keys, values, std, locations } = &twin.data;
        let data = json!({"keys": keys, "values": values, "std": std, "locations": locations});
        session.post(&format!("observations/{SET}"), &data)?;
        for (unknown, members) in twin.study.unknowns().iter().zip(&twin.prior) {
            session.upload(&format!("ensembles/prior/parameters/{}", unknown.name), members)?;
        }
        let workflow = Self { twin, session, seed };
        let ids: Vec<_> = (0..twin.prior[0].ncols() as u32).collect();
        workflow.send("prior", &ids, &twin.prior_runs).map(|()| workflow)
    }

    /// Updates the ensemble of the round before, and runs the result.
    pub fn round(&self, method: &Method, round: usize, bar: &ProgressBar) -> Outcome<Round> {
        let (name, start) = (method.ensemble(round), Instant::now());
        let mut request = json!({
            "prior": method.ensemble(round - 1), "observations": [SET], "posterior": name,
            "method": method.options, "seed": self.seed,
        });
        match method.iterates {
            true => request["iteration"] = round.into(),
            false => request["mda"] = json!({"weights": WEIGHTS, "step": round}),
        }
        bar.set_message(name.clone());
        let (analysis, record) = self.session.analyse(&request)?;
        let seconds = start.elapsed().as_secs_f64();

        let download = |path: String| self.session.download(&format!("ensembles/{name}/{path}"));
        let unknowns = self.twin.study.unknowns().into_iter();
        let members = unknowns.map(|unknown| download(format!("parameters/{}", unknown.name)));
        let members = members.collect::<Outcome<Vec<_>>>()?;
        let runs = self.twin.simulate(&members, Until::EndOfForecast, &|| bar.inc(1));
        self.send(&name, &record.members, &runs)?;
        let conditioned = download(format!("forecasts/{FORECAST}?given={SET}"))?;
        Ok(Round { analysis, seconds, members, runs, conditioned })
    }

    fn send(&self, ensemble: &str, ids: &[u32], runs: &Runs) -> Outcome {
        self.session.upload(&format!("ensembles/{ensemble}/responses/{SET}"), &runs.responses)?;
        let (path, keys) =
            (format!("ensembles/{ensemble}/forecasts/{FORECAST}"), self.twin.forecast_keys());
        self.session.upload_table(&path, &keys, ids, &runs.forecasts)
    }
}
