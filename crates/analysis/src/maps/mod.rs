//! Maps, such as seismic attributes, as the methods see them: averaged in blocks.
//!
//! Pixels that share their error say little more than their mean does. So a map is cut into blocks
//! a third of its errors' range wide, and each block's mean is one observation. The blocks'
//! covariance follows from the pixels', and is sparse. These are the super-observations of Lorenc
//! (1981), "A global three-dimensional multivariate statistical interpolation scheme".

mod blocks;
mod errors;
pub(crate) mod plane;
mod variogram;

use assimilo_model::{Fitted, ObservationSet, Result, Survey, Vector, fail};
use ndarray::{Array2, ArrayView2};
use serde_json::{Value, json};

pub(crate) use self::blocks::{Averages, MOST_BLOCKS};
use self::errors::Correlation;
use self::plane::Plane;
use crate::prepare::{self, screen::Survivors};
use crate::problem::{Observed, Problem};
use crate::record::Record;
use crate::settings::Settings;
use crate::shared::monitor::Unwatched;
use crate::update::Method;

/// A block's share of the covariance and of its factor, in all the copies that an update holds.
const BYTES_A_BLOCK: u64 = 32_000;

/// A pixel's place, weight and block, and its entries while they are sorted.
const BYTES_A_PIXEL: u64 = 200;

/// Where the blocks of each map come from.
#[derive(Clone, Copy)]
pub(crate) enum Source<'a> {
    /// The given range, or else the one that the responses show.
    Found,
    /// An earlier analysis, as far as it had the map. All rounds must see the same blocks.
    Kept(&'a Fitted),
    /// The given range, or else none, which makes the most blocks. No response is read.
    Finest,
}

/// One map's blocks, as an observation set with its arrays.
pub(crate) struct Blocks {
    /// Which of the problem's sets it stands for.
    pub at: usize,
    pub averages: Averages,
    correlation: Correlation,
    set: ObservationSet,
    responses: Option<Array2<f64>>,
    perturbations: Option<Array2<f64>>,
}

/// The blocks of all of a problem's maps.
pub(crate) struct Maps(pub Vec<Blocks>);

/// What it takes to put a map in blocks, and to hold those.
pub(crate) fn bytes(pixels: usize, blocks: usize, members: usize) -> u64 {
    pixels as u64 * BYTES_A_PIXEL + blocks as u64 * (BYTES_A_BLOCK + 32 * members as u64)
}

/// Where a map's blocks and its correlation are kept.
pub(crate) fn names(set: &str) -> [String; 2] {
    ["blocks", "correlation"].map(|part| format!("maps/{set}/{part}"))
}

/// What the members predict for every pixel: as it was sent, or else H X.
fn with_pixels<T>(
    problem: &Problem,
    observed: &Observed,
    read: impl FnOnce(ArrayView2<f64>) -> T,
) -> Result<T> {
    if let Some(sent) = observed.responses {
        return Ok(read(sent));
    }
    let (mut alone, ids) = (problem.clone(), problem.ids());
    alone.sets = vec![observed.clone()];
    let all = Survivors { columns: (0..ids.len()).collect(), ids, dropped: Vec::new() };
    let fields = prepare::fields(&alone, &Settings::new(Method::default()), &all);
    Ok(read(prepare::responses(&alone, &fields, &all, &Unwatched)?[0].view()))
}

impl Maps {
    pub fn of(problem: &Problem, source: Source) -> Result<Self> {
        let mut maps = Vec::new();
        for (at, observed) in problem.sets.iter().enumerate() {
            if let Some(survey) = observed.set.survey() {
                problem.check_parts()?;
                maps.push(Blocks::new(problem, at, survey, source)?);
            }
        }
        Ok(Self(maps))
    }

    /// The problem with each map's blocks in the place of its pixels.
    pub fn problem<'a>(&'a self, pixels: &Problem<'a>) -> Problem<'a> {
        let mut problem = pixels.clone();
        for Blocks { at, set, responses, perturbations, .. } in &self.0 {
            let [responses, perturbations] =
                [responses, perturbations].map(|array| array.as_ref().map(|array| array.view()));
            problem.sets[*at] = Observed { set, responses, perturbations };
        }
        problem
    }

    /// What the maps take, besides what their blocks would as plain observations.
    pub fn memory(&self, problem: &Problem) -> u64 {
        let of_map = |own: &Blocks| {
            let (observed, members) = (&problem.sets[own.at], problem.members());
            let (pixels, operators) = (observed.set.size(), own.set.operators().values());
            let computed = if observed.responses.is_none() { 8 * pixels * members } else { 0 };
            let entries: usize = operators.map(|h| h.nnz()).sum();
            bytes(pixels, own.set.size(), members) + (computed + 32 * entries) as u64
        };
        self.0.iter().map(of_map).sum()
    }

    /// Keeps the blocks for the next round, and says in the record what they are.
    pub fn finish(&self, record: &mut Record, fitted: &mut Fitted) {
        for own @ Blocks { averages, set, .. } in &self.0 {
            let [blocks, errors] = names(set.name());
            fitted.put(blocks, Vector::U32(averages.blocks.clone()));
            fitted.put(errors, Vector::F64(own.correlation()));
            let places = set.locations().expect("blocks have places");
            for own in record.dropped_observations.iter_mut().filter(|own| own.set == set.name()) {
                let [x, y] = [0, 1].map(|axis| places[[own.row, axis]]);
                own.detail = format!("the block around ({x:.6e}, {y:.6e}): {}", own.detail);
            }
        }
        for method in record.methods.iter_mut().filter(|_| !self.0.is_empty()) {
            if let Value::Object(details) = &mut method.details {
                details.insert("maps".into(), self.0.iter().map(Blocks::details).collect());
            }
        }
    }
}

impl Blocks {
    fn new(problem: &Problem, at: usize, survey: Survey, source: Source) -> Result<Self> {
        let observed = &problem.sets[at];
        let (pixels, plane) = (observed.set, Plane::of(observed.set));
        let given = survey.range.map(Correlation::with_range);
        let (blocks, correlation) = match source {
            Source::Kept(fitted) if fitted.has(&names(pixels.name())[0]) => kept(pixels, fitted)?,
            Source::Finest => {
                let correlation = given.unwrap_or(Correlation::with_range(0.0));
                (blocks::cut(&plane, correlation.range, &vec![true; pixels.size()]), correlation)
            }
            _ => with_pixels(problem, observed, |responses| {
                let estimate = || variogram::estimate(pixels, &plane, responses);
                let correlation = given.unwrap_or_else(estimate);
                (blocks::cut(&plane, correlation.range, &blocks::answered(responses)), correlation)
            })?,
        };
        let averages = Averages::new(blocks, pixels.std());
        let covariance = errors::covariance(&plane, &averages, pixels.std(), correlation);
        let std = covariance.diag().iter().map(|(_, variance)| variance.sqrt()).collect();
        let values = averages.of(ndarray::aview1(pixels.values()).insert_axis(ndarray::Axis(1)));
        let places = pixels.locations().expect("a map has places").slice(ndarray::s![.., ..2]);
        let mut set = ObservationSet::new(pixels.name(), values.column(0).to_vec(), std)?
            .with_locations(averages.of(places))?
            .with_survey(survey)?;
        if covariance.nnz() > set.size() {
            set = set.with_checked_covariance(covariance)?;
        }
        for (group, _) in &problem.groups {
            if let Some(h) = pixels.operators().get(group.name()) {
                set = set.with_operator(group, &averages.matrix() * h)?;
            }
        }
        let [responses, perturbations] = [observed.responses, observed.perturbations]
            .map(|array| array.map(|array| averages.of(array)));
        Ok(Self { at, averages, correlation, set, responses, perturbations })
    }

    pub fn range(&self) -> f64 {
        self.correlation.range
    }

    /// As it is kept.
    pub fn correlation(&self) -> Vec<f64> {
        vec![self.correlation.range, self.correlation.nugget]
    }

    /// Reads what the members predict for every pixel.
    pub fn with_pixels<T>(
        &self,
        problem: &Problem,
        read: impl FnOnce(ArrayView2<f64>) -> T,
    ) -> Result<T> {
        with_pixels(problem, &problem.sets[self.at], read)
    }

    fn details(&self) -> Value {
        json!({
            "set": self.set.name(),
            "pixels": self.averages.used().count(),
            "blocks": self.set.size(),
            "range": self.correlation.range,
            "nugget": self.correlation.nugget,
            "estimated": self.set.survey().is_some_and(|survey| survey.range.is_none()),
        })
    }
}

fn kept(set: &ObservationSet, fitted: &Fitted) -> Result<(Vec<u32>, Correlation)> {
    let (name, [blocks, errors]) = (set.name(), names(set.name()));
    let (blocks, &[range, nugget]) = (fitted.u32s(&blocks)?, fitted.f64s(&errors)?) else {
        fail!(Damaged, "part {errors} of the fitted model has the wrong length");
    };
    let given = set.survey().and_then(|survey| survey.range);
    let is_block = |&block: &u32| block == blocks::UNUSED || (block as usize) < set.size();
    if blocks.len() != set.size()
        || !blocks.iter().all(is_block)
        || given.is_some_and(|given| given != range)
    {
        fail!(
            MdaConflict,
            "map {name} has other pixels or another range than in the round before; keep the same, \
             or start again from the first prior"
        );
    }
    Ok((blocks.to_vec(), Correlation { range, nugget }))
}

/// Refuses what the settings or the groups rule out for a map.
pub(crate) fn check(problem: &Problem, settings: &Settings) -> Result<()> {
    let grids = problem.groups.iter().filter_map(|(group, _)| group.grid());
    let most_layers = grids.map(|grid| grid.extent()[2] as u32).max().unwrap_or(0);
    for set in problem.sets.iter().map(|observed| observed.set) {
        let (Some(survey), name) = (set.survey(), set.name()) else { continue };
        if let Some([_, last]) = survey.layers.filter(|layers| layers[1] > most_layers) {
            fail!(
                InvalidOption,
                "map {name} reads layer {last}, but no group has a grid of more than {most_layers}"
            );
        }
        if settings.held_out(set).contains(&true) {
            fail!(
                InvalidOption,
                "hold_out takes pixels of map {name}, which are averaged; leave that set out instead"
            );
        }
    }
    Ok(())
}
