//! Forecasts: gathered from the runs, conditioned on the observations, and written as tables.

use std::fs::File;
use std::io::{BufWriter, Write};

use ndarray::{Array2, ArrayView1, Axis};

use super::files::{self, Crashes, Files};
use super::inputs::Inputs;
use super::output::Output;
use super::pattern;
use super::plan::Input;
use crate::analysis::diagnostics::Conditioned;
use crate::analysis::{Problem, Settings};
use crate::cli::Outcome;
use crate::formats::{self, Format, Labels};
use crate::model::{Forecast, Result, fail};

/// The shares of the members that lie below each percentile.
const PERCENTILES: [usize; 3] = [10, 50, 90];

pub(super) struct Forecasts {
    pub name: String,
    pub raw: Forecast,
    pub conditioned: Array2<f64>,
    /// Why that is only a rough guide, if it is.
    pub warning: Option<String>,
    /// The members that have responses and no forecast.
    pub lacking: Crashes,
}

impl Forecasts {
    pub fn make(
        files: Files,
        input: &Input,
        inputs: &Inputs,
        problem: &Problem,
        settings: &Settings,
    ) -> Result<Self> {
        let mut lacking = Crashes::new();
        let parts = match pattern::is_pattern(&input.value) {
            true => read_runs(files, input, inputs, &mut lacking)?,
            false => vec![read_table(files, input, inputs)?],
        };
        if let (true, Some(cause)) = (parts.is_empty(), lacking.values().next()) {
            fail!(MissingInput, "no member has the forecast {}: {cause}", input.name());
        }
        for &id in inputs.members.iter().filter(|id| !inputs.crashes.contains_key(id)) {
            if !parts.iter().any(|part| part.members.contains(&id)) {
                lacking.entry(id).or_insert_with(|| files::absence(input, id));
            }
        }
        let raw = Forecast::gather(&inputs.members, &parts)
            .map_err(|error| error.within(&input.value))?;
        let forecasts = Self::of(input.name(), raw, problem, settings);
        Ok(Self { lacking, ..forecasts.map_err(|error| inputs.explain(error))? })
    }

    pub fn of(name: &str, raw: Forecast, problem: &Problem, settings: &Settings) -> Result<Self> {
        let Conditioned { values: conditioned, warning } = Conditioned::new(
            problem,
            raw.values.clone(),
            settings.seed,
            settings.hold_out.clone(),
        )?;
        Ok(Self { name: name.into(), raw, conditioned, warning, lacking: Crashes::new() })
    }

    pub fn write(&self, output: &Output) -> Outcome {
        let Forecast { members, keys, values } = &self.raw;
        let labels = Labels { members: Some(members), keys: keys.as_deref(), ..Default::default() };
        for (kind, values) in [("raw", values), ("conditioned", &self.conditioned)] {
            output.write(format!("{}.{kind}.csv", self.name), |file| {
                Ok(formats::write_array(Format::Csv, values, &labels, file)?)
            })?;
        }
        output.write(format!("{}.percentiles.csv", self.name), |file| self.write_percentiles(file))
    }

    pub fn write_percentiles(&self, file: &mut File) -> Outcome {
        let mut table = BufWriter::new(file);
        let titles = ["raw", "conditioned"].map(|kind| PERCENTILES.map(|p| format!("{kind}_p{p}")));
        writeln!(table, "key,{}", titles.as_flattened().join(","))?;
        for (at, raw) in self.raw.values.rows().into_iter().enumerate() {
            let key =
                self.raw.keys.as_ref().map_or(at.to_string(), |keys| formats::to_cell(&keys[at]));
            let figures =
                [raw, self.conditioned.row(at)].map(|row| percentiles(row).map(|x| x.to_string()));
            writeln!(table, "{key},{}", figures.as_flattened().join(","))?;
        }
        Ok(table.flush()?)
    }
}

fn read_runs(
    files: Files,
    input: &Input,
    inputs: &Inputs,
    lacking: &mut Crashes,
) -> Result<Vec<Forecast>> {
    let mut paths = files.paths(input)?;
    paths.retain(|id, _| !inputs.crashes.contains_key(id));
    let parts = files::each_member(&paths, lacking, |id, path| {
        files.read_at(input, path, |reader, file| {
            let (values, layout) = reader.forecasts(file, Some(1))?;
            files::one_member(layout.columns)?;
            Ok(Forecast { members: vec![id], keys: layout.names, values: values.into_f64() })
        })
    })?;
    Ok(parts.into_values().collect())
}

fn read_table(files: Files, input: &Input, inputs: &Inputs) -> Result<Forecast> {
    let wanted = inputs.members.len();
    files.read(input, |reader, file| {
        let (values, layout) = reader.forecasts(file, Some(wanted))?;
        if layout.members.is_none() && layout.columns != wanted {
            fail!(WrongShape, "it has {} members, but the ensemble has {wanted}", layout.columns);
        }
        let ids = layout.members.unwrap_or_else(|| inputs.members.clone());
        let ran =
            |&(_, id): &(usize, u32)| !files.was_dropped(id) && !inputs.crashes.contains_key(&id);
        let (columns, members): (Vec<_>, Vec<_>) = ids.into_iter().enumerate().filter(ran).unzip();
        let values = values.into_f64().select(Axis(1), &columns);
        Ok(Forecast { members, keys: layout.names, values })
    })
}

/// Interpolated between the members that have a value.
pub(super) fn percentiles(members: ArrayView1<f64>) -> [f64; 3] {
    let mut sorted: Vec<_> = members.iter().copied().filter(|value| value.is_finite()).collect();
    sorted.sort_by(f64::total_cmp);
    PERCENTILES.map(|percent| {
        let Some(last) = sorted.len().checked_sub(1) else { return f64::NAN };
        let (below, rest) = (last * percent / 100, (last * percent % 100) as f64 / 100.0);
        sorted[below] + rest * (sorted[last.min(below + 1)] - sorted[below])
    })
}
