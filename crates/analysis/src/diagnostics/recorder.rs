//! Watches the posterior on its way to the caller's sink.

use assimilo_model::{Dtype, Group, ObservationSet, Result, Sparse, sparse};
use ndarray::{Array2, ArrayView1};

use super::fit::SetFit;
use super::map::Canvas;
use super::packed::Packed;
use super::rescaled::{Rescaled, Rescaler};
use super::ties::{self, Sample};
use super::{Findings, Map, Picture, Scalar, SetFindings, Well, conflict, series, unplaced};
use crate::engine::LinearModel;
use crate::keys;
use crate::maps::{Maps, Source};
use crate::problem::Problem;
use crate::run::Outcome;
use crate::settings::Settings;
use crate::shared::transform::{Bounds, Transform};
use crate::write::{CellChange, RowSink};

/// The pixels of all maps together, and the groups that share them.
const MOST_PIXELS: usize = 200_000;
const MOST_MAPS: usize = 8;

/// A group with no geometry and at most this many parameters is a list of scalars.
const MOST_IN_A_LIST: usize = 2000;
const MOST_SCALARS: usize = 12;
const MOST_WELLS: usize = 150;

/// A [`RowSink`] that passes everything on.
pub struct Recorder<'a> {
    problem: &'a Problem<'a>,
    sink: &'a mut dyn RowSink,
    current: Option<Current<'a>>,
    /// For the group that is to come, if it needs one.
    next_scale: Option<Rescaler>,
    rescaled: Vec<Rescaled>,
    maps: Vec<Map>,
    /// Some cells of each field that has a map.
    samples: Vec<Sample<'a>>,
    /// Each scalar's change, group, row and posterior members.
    scalars: Vec<(f32, usize, usize, Vec<f64>)>,
    /// H X, for the sets whose responses come from their operators.
    responses: Vec<Option<Array2<f64>>>,
}

/// The group that is going by.
struct Current<'a> {
    at: usize,
    shape: (usize, usize),
    next_row: usize,
    canvas: Option<Canvas<'a>>,
    scale: Option<Rescaler>,
    /// Each set that reads it, and the transpose of that H.
    operators: Vec<(usize, Sparse)>,
}

fn is_list(group: &Group) -> bool {
    let placed = group.grid().is_some() || group.coordinates().is_some();
    group.active_count() <= if placed { 1 } else { MOST_IN_A_LIST }
}

impl<'a> Recorder<'a> {
    pub fn new(problem: &'a Problem<'a>, sink: &'a mut dyn RowSink) -> Self {
        let responses = vec![None; problem.sets.len()];
        let (current, next_scale, rescaled, maps, samples, scalars) = Default::default();
        Self { problem, sink, current, next_scale, rescaled, maps, samples, scalars, responses }
    }

    pub fn finish(mut self, outcome: &Outcome, settings: &Settings) -> Result<Findings> {
        self.end_group();
        let methods = outcome.record.methods.iter().map(|method| method.name.as_str());
        let linear = { methods }.find(|method| LinearModel::is_in(method, &outcome.fitted));
        let mut explained =
            linear.map(|name| LinearModel::explained(name, &outcome.fitted)).transpose()?;
        let blocks = Maps::of(self.problem, Source::Kept(&outcome.fitted))?;
        let (problem, mut pictures) = (&blocks.problem(self.problem), Vec::new());
        for own in &blocks.0 {
            let mut picture = Picture::new(self.problem, own, &outcome.record.members)?;
            let posterior = &mut self.responses[own.at];
            *posterior = posterior.take().map(|pixels| picture.add_posterior(pixels.view()));
            pictures.push(picture);
        }
        let mut sets = Vec::new();
        for (at, set) in problem.sets.iter().map(|observed| observed.set).enumerate() {
            let mut own =
                SetFindings::of_record(set, &outcome.record, outcome.responses[at].view());
            let used = set.size() - own.dropped.len();
            let shares = explained.as_mut().and_then(|all| all.split_off(..used));
            own.explained = shares.map(|shares| Packed(shares.to_vec()));
            own.posterior = self.responses[at].as_ref().map(|y| SetFit::new(y.view(), &own));
            sets.push(own);
        }
        let drawn = Vec::from_iter(pictures.iter().map(|picture| picture.set));
        let (mut series, series_count) = series::choose(&sets, &drawn);
        for series in &mut series {
            series.prior = series.lines(outcome.responses[series.set].view());
            let posterior = self.responses[series.set].as_ref();
            series.posterior = posterior.map_or(Vec::new(), |y| series.lines(y.view()));
        }
        let (scalar_count, scalars) =
            (self.scalars.len(), self.most_changed(&outcome.record.members)?);
        let wells = wells(self.problem.sets.iter().map(|observed| observed.set));
        for (map, sample) in self.maps.iter_mut().zip(&self.samples) {
            map.place_wells(sample.group, &wells);
        }
        let ties = ties::between_fields(&self.samples)?;
        let conflicts = match settings.step() {
            1 => conflict::find(problem, &sets, &outcome.responses),
            _ => Vec::new(),
        };
        let (field_count, maps) = (self.field_count(), self.maps);
        Ok(Findings {
            sets,
            maps,
            series,
            scalars,
            field_count,
            series_count,
            scalar_count,
            wells,
            ties,
            conflicts,
            unplaced: unplaced::wells(self.problem, &outcome.record),
            rescaled: self.rescaled,
            pictures,
        })
    }

    fn field_count(&self) -> usize {
        self.problem.groups.iter().filter(|(group, _)| !is_list(group)).count()
    }

    fn end_group(&mut self) {
        let Some(Current { at, canvas, scale, .. }) = self.current.take() else { return };
        let rescaled = scale.map(|scale| scale.finish(self.problem.groups[at].0.name()));
        let scale = rescaled.as_ref().map(|rescaled| rescaled.scale);
        self.maps.extend(canvas.map(|canvas| Map { scale, ..canvas.finish() }));
        self.rescaled.extend(rescaled);
    }

    fn most_changed(&mut self, survivors: &[u32]) -> Result<Vec<Scalar>> {
        self.scalars.sort_by(|a, b| b.0.total_cmp(&a.0));
        self.scalars.truncate(MOST_SCALARS);
        self.scalars.sort_by_key(|scalar| (scalar.1, scalar.2));
        let (ids, survivors) =
            (self.problem.ids(), std::collections::HashSet::<_>::from_iter(survivors));
        let scalar = |(_, at, row, posterior): (f32, usize, usize, Vec<f64>)| {
            let ((group, source), mut prior) = (self.problem.groups[at], vec![0.0; ids.len()]);
            source.read(row, &mut prior)?;
            let prior = prior.into_iter().zip(&ids).filter(|(_, id)| survivors.contains(id));
            Ok(Scalar {
                group: group.name().to_owned(),
                row: (group.size() > 1).then_some(row),
                name: (group.names().zip(group.cell_of(source.shape().0, row)))
                    .map(|(names, cell)| names[cell as usize].clone()),
                prior: prior.map(|(value, _)| value).collect(),
                posterior: Packed(posterior),
            })
        };
        self.scalars.drain(..).map(scalar).collect()
    }
}

impl RowSink for Recorder<'_> {
    fn start(&mut self, name: &str, shape: (usize, usize), dtype: Dtype) -> Result<()> {
        self.end_group();
        let at = self.problem.group_named(name).expect("a group of the problem");
        let (group, prior) = self.problem.groups[at];
        let fields = self.field_count();
        let drawn = !is_list(group) && self.maps.len() < MOST_MAPS;
        let canvas = drawn.then(|| Canvas::new(group, MOST_PIXELS / fields.min(MOST_MAPS)));
        self.samples.extend(drawn.then(|| Sample::new(group, prior)));
        let mut operators = Vec::new();
        for (set, observed) in self.problem.sets.iter().enumerate() {
            if let (None, Some(h)) = (observed.responses, observed.set.operators().get(name)) {
                self.responses[set].get_or_insert_with(|| Array2::zeros((h.rows(), shape.1)));
                operators.push((set, h.transpose_view().to_csr()));
            }
        }
        let scale = self.next_scale.take();
        self.current = Some(Current { at, shape, next_row: 0, canvas, scale, operators });
        self.sink.start(name, shape, dtype)
    }

    fn write(&mut self, values: &[f64], changes: &[CellChange]) -> Result<()> {
        let current = self.current.as_mut().expect("a group was started");
        let ((group, prior), (rows, n)) = (self.problem.groups[current.at], current.shape);
        let rescale =
            |scale: &mut Rescaler| scale.changes(prior, current.next_row, (values, changes));
        let rescaled = current.scale.as_mut().map(rescale).transpose()?;
        let members = || (current.next_row..).zip(values.chunks_exact(n));
        if let Some(canvas) = &mut current.canvas {
            canvas.add((current.next_row, rows), rescaled.as_deref().unwrap_or(changes));
            self.samples.last_mut().expect("made with the canvas").add(members());
        } else if is_list(group) {
            for ((row, members), change) in
                members().zip(changes).filter(|(_, c)| c.prior_std > 0.0)
            {
                let narrowing = change.prior_std - change.posterior_std;
                let moved = change.mean_change.hypot(narrowing) / change.prior_std;
                self.scalars.push((moved, current.at, row, members.to_vec()));
            }
        }
        for (set, by_cell) in &current.operators {
            let responses = self.responses[*set].as_mut().expect("made at the start");
            for (row, members) in members() {
                let Some(cell) = group.cell_of(rows, row) else { continue };
                let column = group.entries_of(by_cell.rows(), &[cell])[0] as usize;
                for (observation, weight) in sparse::row(by_cell, column).filter(|h| h.1 != 0.0) {
                    responses.row_mut(observation).scaled_add(weight, &ArrayView1::from(members));
                }
            }
        }
        current.next_row += changes.len();
        self.sink.write(values, changes)
    }

    fn transformed(&mut self, transform: Transform, bounds: Bounds, columns: &[usize]) {
        self.next_scale = Rescaler::new(transform, bounds, columns);
    }
}

/// The distinct places of the observations, each named by what follows the colon in its first key.
/// Data that cover a field densely would hide it, and give none.
fn wells<'a>(sets: impl Iterator<Item = &'a ObservationSet>) -> Vec<Well> {
    let mut wells: Vec<Well> = Vec::new();
    for set in sets.filter(|set| set.survey().is_none()) {
        let Some(locations) = set.locations().filter(|places| places.ncols() > 1) else { continue };
        let earlier = wells.len();
        for (row, place) in locations.rows().into_iter().map(|at| [at[0], at[1]]).enumerate() {
            if place.iter().all(|x| x.is_finite())
                && !wells.iter().rev().any(|well| well.place == place)
            {
                let name = set.keys().map_or("", |keys| keys::split(&keys[row]).0);
                wells.push(Well {
                    name: name.split_once(':').map_or(name, |parts| parts.1).into(),
                    place,
                });
            }
            if wells.len() > MOST_WELLS {
                wells.truncate(earlier);
                break;
            }
        }
    }
    wells
}
