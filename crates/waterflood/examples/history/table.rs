//! The scores as lines of text.

use assimilo_waterflood::{ForecastScores, Scores};

pub const COLUMNS: [&str; 7] =
    ["misfit", "forecast", "covers", "conditioned", "then_covers", "field", "spread"];

#[derive(Clone, Copy)]
pub struct Row([f64; COLUMNS.len()]);

impl Row {
    pub fn new(scores: Scores, conditioned: ForecastScores) -> Self {
        let Scores { misfit, forecast, field, spread } = scores;
        let ForecastScores { crps, coverage } = conditioned;
        Self([misfit, forecast.crps, forecast.coverage, crps, coverage, field, spread])
    }

    pub fn mean(rows: &[Self]) -> Self {
        let total = |column: usize| rows.iter().map(|row| row.0[column]).sum::<f64>();
        Self(std::array::from_fn(|column| total(column) / rows.len() as f64))
    }

    pub fn line(&self, study: &str, method: &str) -> String {
        line(study, method, self.0.map(|score| format!("{score:.3}")))
    }
}

pub fn heading() -> String {
    line("study", "method", COLUMNS.map(String::from))
}

fn line(study: &str, method: &str, cells: [String; COLUMNS.len()]) -> String {
    format!("{study:12} {method:16}{}", cells.map(|cell| format!("{cell:>12}")).concat())
}
