//! A later iteration, seen from the first prior. What one such round moves is too little to show.

use assimilo_model::{Result, RowSource};
use ndarray::Array2;

use super::packed::Packed;
use super::{Findings, Map, Series};

pub struct FirstRound {
    pub findings: Findings,
    /// Its prior's responses to each of its sets, as far as they are still stored.
    pub responses: Vec<Option<Array2<f64>>>,
}

impl Findings {
    /// Puts the first round's prior in place of this round's, in all that is drawn. `posterior` has
    /// this round's members by group, for the scalars that the first round changed most.
    pub fn since(&mut self, first: FirstRound, posterior: &[(&str, &dyn RowSource)]) -> Result<()> {
        for series in &mut self.series {
            series.prior = first.lines(&self.sets[series.set].name, series);
        }
        let Findings { maps, scalars, ties, pictures, .. } = first.findings;
        for (own, first) in self.pictures.iter_mut().zip(pictures) {
            if (own.set, own.prior.len()) == (first.set, first.prior.len()) {
                own.prior = first.prior;
            }
        }
        self.maps.retain_mut(|map| maps.iter().any(|first| map.since(first)));
        self.ties = (ties.into_iter())
            .filter_map(|mut tie| {
                tie.posterior =
                    self.ties.iter().find(|own| own.names == tie.names)?.posterior.clone();
                Some(tie)
            })
            .collect();
        self.scalars.clear();
        for mut scalar in scalars {
            let row = scalar.row.unwrap_or(0);
            let group = posterior.iter().find(|(group, _)| *group == scalar.group);
            let Some((_, members)) = group.filter(|group| row < group.1.shape().0) else {
                continue;
            };
            scalar.posterior = Packed(vec![0.0; members.shape().1]);
            members.read(row, &mut scalar.posterior.0)?;
            self.scalars.push(scalar);
        }
        Ok(())
    }
}

impl FirstRound {
    /// The prior's lines for a later round's series, which need not be one that this round kept.
    fn lines(&self, set: &str, series: &Series) -> Vec<Packed<f64>> {
        let Some(at) = self.findings.sets.iter().position(|own| own.name == set) else {
            return Vec::new();
        };
        let kept = self.findings.series.iter().find(|own| own.set == at && own.rows == series.rows);
        match (kept, &self.responses[at]) {
            (Some(kept), _) => kept.prior.clone(),
            (None, Some(stored)) if series.rows.iter().all(|&row| row < stored.nrows()) => {
                series.lines(stored.view())
            }
            _ => Vec::new(),
        }
    }
}

impl Map {
    /// Changes nothing, and says so, unless `first` is a map of the same pixels.
    fn since(&mut self, first: &Self) -> bool {
        if self.group != first.group || self.prior_mean.len() != first.prior_mean.len() {
            return false;
        }
        if self.scale != first.scale {
            self.alone = true;
            return true;
        }
        let earlier = self.prior_mean.iter().zip(&*first.prior_mean).map(|(now, then)| now - then);
        self.mean_change.0.iter_mut().zip(earlier).for_each(|(change, earlier)| *change += earlier);
        (self.prior_mean, self.prior_std) = (first.prior_mean.clone(), first.prior_std.clone());
        true
    }
}
