//! One site's regression under its level's choice.

use std::collections::HashMap;

use assimilo_numeric::single;
use ndarray::Array2;

use super::Pool;
use super::select::{self, Choice};
use crate::update::enif::local::{Local, Members};

/// The most regressions that a thread remembers.
const REMEMBERED: usize = 4096;

#[derive(Default)]
pub(super) struct Scratch {
    local: Local,
    members: Members,
    sites: Vec<u32>,
    key: Vec<i64>,
    /// The last regression on pooled correlations alone, which most next sites can use again.
    last: (Vec<i64>, Vec<f64>, f64),
    /// Earlier ones, by their keys.
    known: HashMap<Vec<i64>, (Vec<f64>, f64)>,
    residual: Vec<f32>,
}

impl Scratch {
    /// Fills in a site's weights, and returns its residual variance.
    #[inline(always)]
    pub fn regress(
        &mut self,
        anomalies: &Array2<f32>,
        pool: Option<&dyn Pool>,
        choice: &Choice,
        site: u32,
        parents: &[u32],
        weights: &mut [f64],
    ) -> f64 {
        let n = anomalies.ncols();
        self.sites.clear();
        self.sites.extend(parents.iter().chain([&site]));
        if let Some(pool) = pool.filter(|_| choice.weight > 0.0)
            && let Some(variance) = self.regress_pooled(anomalies, pool, choice, weights)
        {
            // A site on a fault, or beside hard data, is not like the rest, and its members show it.
            self.residual.clear();
            self.residual.extend(single::row(anomalies, site as usize));
            for (&parent, &weight) in parents.iter().zip(&*weights) {
                single::add_scaled(
                    &mut self.residual,
                    -weight as f32,
                    single::row(anomalies, parent as usize),
                );
            }
            let seen = f64::from(single::dot(&self.residual, &self.residual)) / (n - 1) as f64;
            if seen <= select::tolerated_misfit(n) * variance {
                return variance;
            }
        }
        let own = if choice.weight > 0.0 { Choice::own(parents.len()) } else { *choice };
        self.local.reset(self.sites.len(), 0);
        self.local.add_sample(self.members.gather(anomalies, &self.sites, &[]), 1.0);
        self.local.eliminate(own.ridge(n));
        self.local.weights(weights)
    }

    #[inline(always)]
    fn regress_pooled(
        &mut self,
        anomalies: &Array2<f32>,
        pool: &dyn Pool,
        choice: &Choice,
        weights: &mut [f64],
    ) -> Option<f64> {
        let (last_key, last_weights, last_variance) = &mut self.last;
        if choice.weight == 1.0 {
            pool.key(&self.sites, choice.window, &mut self.key);
            if self.key != *last_key
                && let Some((weights, variance)) = self.known.get(&self.key)
            {
                last_key.clone_from(&self.key);
                last_weights.clone_from(weights);
                *last_variance = *variance;
            }
            if !self.key.is_empty() && self.key == *last_key {
                weights.copy_from_slice(last_weights);
                return Some(*last_variance);
            }
        }
        self.local.reset(self.sites.len(), 0);
        if !pool.add_to(&mut self.local, &self.sites, choice.window, None, choice.weight) {
            return None;
        }
        if choice.weight < 1.0 {
            self.local
                .add_sample(self.members.gather(anomalies, &self.sites, &[]), 1.0 - choice.weight);
        }
        self.local.eliminate(choice.ridge(anomalies.ncols()));
        *last_variance = self.local.weights(weights);
        if self.known.len() == REMEMBERED {
            self.known.clear();
        }
        if !self.key.is_empty() {
            self.known.insert(self.key.clone(), (weights.to_vec(), *last_variance));
        }
        std::mem::swap(last_key, &mut self.key);
        weights.clone_into(last_weights);
        Some(*last_variance)
    }
}
