//! A twin experiment: a truth that is drawn from the prior, its noisy history, and a prior ensemble.

use assimilo_numeric::random::{Streams, normal};
use ndarray::Array2;
use rayon::prelude::*;

use crate::simulator::{Control, Failure, Flood, Report, Well};
use crate::study::{DAYS, HISTORY, STEPS, Study};

/// Rates are good to 8%, and at best to 1% of an injector's; pressures above the producers' to 4%.
const RATE_ERROR: f64 = 0.08;
const LEAST_RATE_ERROR: f64 = 0.01;
const PRESSURE_ERROR: f64 = 0.04;

/// The history: producers' oil and water rates, and injectors' pressures.
#[derive(Default)]
pub struct Data {
    pub keys: Vec<String>,
    pub values: Vec<f64>,
    pub std: Vec<f64>,
    /// In metres from the centre of the first cell.
    pub locations: Vec<[f64; 2]>,
}

#[derive(Clone, Copy)]
pub enum Until {
    EndOfHistory,
    EndOfForecast,
}

/// What the members give, with a column for each. One whose run failed has NaN.
#[derive(Clone, Default)]
pub struct Runs {
    pub responses: Array2<f64>,
    /// Each producer's oil and water after the history, in cubic metres; NaN until that is run.
    pub forecasts: Array2<f64>,
}

pub struct Twin {
    pub study: Study,
    pub wells: Vec<Well>,
    pub data: Data,
    /// The members of each of the study's unknowns.
    pub prior: Vec<Array2<f64>>,
    pub prior_runs: Runs,
    pub(crate) true_permeability: Vec<f64>,
    pub true_forecasts: Vec<f64>,
}

/// One quantity of one well.
struct Series {
    well: usize,
    /// Its summary keyword, but for the R or T that makes it a rate or a total.
    stem: &'static str,
    value: fn(&Report) -> f64,
}

impl Series {
    fn of(wells: &[Well]) -> Vec<Self> {
        let of_well = |(well, own): (usize, &Well)| match own.control {
            Control::Rate(_) => vec![Self { well, stem: "WBHP", value: |report| report.pressure }],
            Control::Pressure => vec![
                Self { well, stem: "WOP", value: |report| report.oil },
                Self { well, stem: "WWP", value: |report| report.water },
            ],
        };
        wells.iter().enumerate().flat_map(of_well).collect()
    }

    fn observed(wells: &[Well]) -> impl Iterator<Item = Self> {
        Self::of(wells).into_iter().filter(|series| wells[series.well].opens == 0)
    }

    fn forecast(wells: &[Well]) -> impl Iterator<Item = Self> {
        Self::of(wells).into_iter().filter(|series| wells[series.well].control == Control::Pressure)
    }
}

/// One member's columns of [`Runs`].
struct Run {
    responses: Vec<f64>,
    forecasts: Vec<f64>,
}

fn run(study: &Study, wells: &[Well], member: &[Vec<f64>], until: Until) -> Result<Run, Failure> {
    let (rock, fluids) = study.reservoir(member);
    let mut flood = Flood::new(study.flow_grid(), &rock, &fluids, wells)?;
    let mut advance =
        |steps| (0..steps).map(|_| flood.advance(DAYS)).collect::<Result<Vec<_>, _>>();
    let values = |series: Series, steps: &[Vec<Report>]| -> Vec<_> {
        steps.iter().map(|reports| (series.value)(&reports[series.well])).collect()
    };
    let history = advance(HISTORY)?;
    let responses = Series::observed(wells).flat_map(|series| values(series, &history)).collect();
    let Until::EndOfForecast = until else { return Ok(Run { responses, forecasts: Vec::new() }) };
    let future = advance(STEPS - HISTORY)?;
    let total = |series| DAYS * values(series, &future).iter().sum::<f64>();
    Ok(Run { responses, forecasts: Series::forecast(wells).map(total).collect() })
}

impl Twin {
    /// The seed decides the wells' places, the truth, the noise and the prior.
    pub fn new(study: Study, members: usize, seed: u64) -> Result<Self, Failure> {
        let streams = Streams::new(seed);
        let wells = study.drill(&mut streams.named("wells").stream(0));
        let mut truth = study.draw(&mut streams.named("truth").stream(0));
        let true_run = run(&study, &wells, &truth, Until::EndOfForecast)?;
        let data = measure(&study, &wells, &true_run.responses, streams.named("noise"));

        let draw = |member: usize| study.draw(&mut streams.named("prior").stream(member as u64));
        let drawn: Vec<_> = (0..members).into_par_iter().map(draw).collect();
        let group = |(at, values): (usize, &Vec<f64>)| {
            Array2::from_shape_fn((values.len(), members), |(row, member)| drawn[member][at][row])
        };
        let mut twin = Self {
            study,
            wells,
            data,
            prior: truth.iter().enumerate().map(group).collect(),
            prior_runs: Runs::default(),
            true_permeability: truth.swap_remove(0),
            true_forecasts: true_run.forecasts,
        };
        twin.prior_runs = twin.simulate(&twin.prior, Until::EndOfForecast, &|| ());
        Ok(twin)
    }

    /// What each row of the forecasts is, such as `WOPT:INFILL`.
    pub fn forecast_keys(&self) -> Vec<String> {
        let key = |series: Series| format!("{}T:{}", series.stem, self.wells[series.well].name);
        Series::forecast(&self.wells).map(key).collect()
    }

    /// Runs every member on rayon's threads, and calls `done` after each.
    pub fn simulate(&self, groups: &[Array2<f64>], until: Until, done: &(dyn Fn() + Sync)) -> Runs {
        let one = |member: usize| {
            let values: Vec<_> = groups.iter().map(|group| group.column(member).to_vec()).collect();
            let run = run(&self.study, &self.wells, &values, until);
            done();
            run.ok()
        };
        let runs: Vec<_> = (0..groups[0].ncols()).into_par_iter().map(one).collect();
        let gather = |rows: usize, part: fn(&Run) -> &[f64]| {
            Array2::from_shape_fn((rows, runs.len()), |(row, member)| {
                *runs[member].as_ref().and_then(|run| part(run).get(row)).unwrap_or(&f64::NAN)
            })
        };
        Runs {
            responses: gather(self.data.values.len(), |run| &run.responses),
            forecasts: gather(self.true_forecasts.len(), |run| &run.forecasts),
        }
    }
}

fn measure(study: &Study, wells: &[Well], exact: &[f64], noise: Streams) -> Data {
    let (mut data, mut rng, flow) = (Data::default(), noise.stream(0), study.flow_grid());
    for (series, exact) in Series::observed(wells).zip(exact.chunks(HISTORY)) {
        let Well { name, column, control, .. } = &wells[series.well];
        let place = [0, 1].map(|axis| {
            (column[axis] as f64 + 0.5) * flow.spacing[axis] - 0.5 * study.grid.spacing[axis]
        });
        for (step, &exact) in exact.iter().enumerate() {
            let (ending, std) = match control {
                Control::Rate(_) => ("", PRESSURE_ERROR * exact),
                Control::Pressure => {
                    ("R", (RATE_ERROR * exact).max(LEAST_RATE_ERROR * study.rate()))
                }
            };
            data.keys.push(format!("{}{ending}:{name}@{}", series.stem, (step + 1) as f64 * DAYS));
            data.values.push(exact + std * normal(&mut rng));
            data.std.push(std);
            data.locations.push(place);
        }
    }
    data
}
