//! A small problem in one request, answered with the updated members.

use std::collections::BTreeMap;

use axum::Json;
use axum::response::IntoResponse;
use ndarray::Array2;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::analysis::{self, CellChange, Monitor, Record, RowSink, Settings};
use crate::api::http::json::{self, Document};
use crate::api::{App, Content, Operation, Reply, Routes, Service};
use crate::formats::{Edges, Limits, Observations, Triplets, from_rows};
use crate::jobs::memory::shown;
use crate::model::{self, Dtype, Fault, Group, ObservationSet, fail};
use crate::store::{Code, GridSpec, GroupSpec, Result, check_name, refuse};

/// The most memory that a problem may need and still skip the queue.
const MAX_MEMORY: u64 = 1 << 29;

pub(super) fn add(routes: &mut Routes) {
    let text = "Update a small ensemble at once\nNothing is stored, so the order of MDA steps is the \
                caller's to keep, and no fitted model is carried from one to the next. For the \
                same reason, `iteration` can only be 1.";
    let operation = Operation::post("/v1/assimilate", "assimilate", text);
    let operation = operation.body(Content::json::<SmallProblem>());
    routes.add(operation.reply(200, "The updated members.", Content::json::<Update>()), assimilate);
}

/// Everything that a session would hold, and the settings. If `seed` is left out, one is drawn.
#[derive(Deserialize, ToSchema)]
#[schema(example = json!({
    "groups": [{"name": "state", "parameters": [[1.0, 2.0, 3.0], [0.5, 0.1, 0.9]]}],
    "observations": [{"name": "gauge", "values": [2.5], "std": [0.5], "responses": [[1.0, 2.0, 3.0]]}],
    "method": {"name": "enkf"}, "seed": 1
}))]
struct SmallProblem {
    groups: Vec<InlineGroup>,
    observations: Vec<InlineSet>,
    /// The id of each column; 0, 1, 2, ... by default.
    members: Option<Vec<u32>>,
    #[serde(flatten)]
    #[schema(value_type = Settings)]
    settings: Map<String, Value>,
}

/// A group with its members.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct InlineGroup {
    name: String,
    /// A row for each cell or active cell, and a column for each member.
    parameters: Vec<Vec<Option<f64>>>,
    /// The number of cells, if neither the grid, the mask nor the rows tell.
    size: Option<usize>,
    grid: Option<GridSpec>,
    active: Option<Vec<bool>>,
    graph: Option<Edges>,
    coordinates: Option<Vec<Vec<Option<f64>>>>,
    regions: Option<Vec<i64>>,
    precision: Option<Triplets>,
    /// Choices for this group alone.
    settings: Option<analysis::GroupSettings>,
}

/// An observation set with the members' responses, or with operators.
#[derive(Deserialize, ToSchema)]
struct InlineSet {
    name: String,
    responses: Option<Vec<Vec<Option<f64>>>>,
    perturbations: Option<Vec<Vec<Option<f64>>>>,
    covariance: Option<Triplets>,
    /// A known H on each named group.
    #[serde(default)]
    operators: BTreeMap<String, Triplets>,
    #[serde(flatten)]
    #[schema(value_type = Observations)]
    measurements: Map<String, Value>,
}

/// The updated members.
#[derive(Serialize, ToSchema)]
#[schema(example = json!({
    "parameters": {"state": [[2.1, 2.6, 2.4], [0.72, 0.22, 0.78]]}, "seed": 1,
    "record": {
        "members": [0, 1, 2], "dropped_members": [], "observations_used": 1,
        "dropped_observations": [], "inflation": 1.0, "groups": [], "methods": [], "warnings": []
    }
}))]
struct Update {
    /// By group, with a column for each of `record.members`.
    #[schema(value_type = BTreeMap<String, Vec<Vec<Option<f64>>>>)]
    parameters: BTreeMap<String, Vec<Vec<f64>>>,
    /// The seed that was given or drawn.
    seed: u64,
    record: Record,
}

async fn assimilate(app: App, body: Document) -> Reply {
    let service = app.0.clone();
    let work = move |monitor: &dyn Monitor| {
        Ok(Json(solve(body.parse()?, &service, monitor)?).into_response())
    };
    Ok(app.direct.run(work).await?)
}

fn solve(small: SmallProblem, service: &Service, monitor: &dyn Monitor) -> Result<Update> {
    let (mut settings, _) = json::settings(small.settings)?;
    if let (Some(later @ 2..), None) = (settings.iteration, &settings.mda) {
        refuse!(
            Fault::MdaConflict,
            "iteration {later} goes on from what the round before it fitted, and this route stores \
             nothing; iterate in a session"
        );
    }
    let most = MAX_MEMORY.min(service.capacity.memory);
    // No true size can exceed the bytes that were sent, so none that is only declared may.
    let rows = service.limits.arrays.rows.min(service.limits.request_bytes as usize);
    let limits = Limits { rows, memory_bytes: most, ..service.limits.arrays };
    let mut groups = Vec::new();
    for mut inline in small.groups {
        settings.groups.extend(inline.settings.take().map(|own| (inline.name.clone(), own)));
        groups.push(inline.build(limits)?);
    }
    let sets = small.observations.into_iter().enumerate();
    let sets: Vec<_> =
        sets.map(|(at, set)| set.build(at, &groups, limits)).collect::<Result<_>>()?;

    let mut problem = analysis::Problem::new();
    for (group, members) in &groups {
        problem = problem.group(group, members);
    }
    for (set, arrays) in &sets {
        let [responses, perturbations] = arrays.each_ref().map(|a| a.as_ref().map(|a| a.view()));
        problem = problem.observed_with(set, responses, perturbations);
    }
    if let Some(ids) = &small.members {
        problem = problem.member_ids(ids);
    }
    let needed = analysis::check(&problem, &settings)?;
    if needed > most {
        let (needed, most) = (shown(needed), shown(most));
        refuse!(Code::NotEnoughMemory, "this needs about {needed}, above {most}; use a session");
    }
    let mut rows = Rows::default();
    let record = analysis::run(&problem, &settings, &mut rows, monitor)?.record;
    Ok(Update { parameters: rows.groups.into_iter().collect(), seed: settings.seed, record })
}

/// Finishes the check of a precision or covariance whose factor stays within the request's memory.
fn finish_check(check: model::sparse::Check, limits: Limits) -> model::Result<model::Sparse> {
    let needed = check.memory();
    if needed > limits.memory_bytes {
        fail!(TooLarge, "checking the matrix needs about {}; use a session", shown(needed));
    }
    check.finish()
}

impl InlineGroup {
    fn build(self, limits: Limits) -> Result<(Group, Array2<f64>)> {
        let (name, rows) = (self.name, self.parameters.len());
        let cells = self.active.as_ref().map_or(rows, Vec::len);
        let size = self.size.or(self.grid.is_none().then_some(cells));
        let mut group = GroupSpec { name: name.clone(), size, grid: self.grid }.group()?;
        let build = || {
            if let Some(mask) = self.active {
                group = group.with_active(&mask)?;
            }
            group.check_entries("the rows of the parameters", rows)?;
            if let Some(edges) = self.graph {
                let graph = edges.into_graph(&group)?;
                group = group.with_graph(graph)?;
            }
            if let Some(points) = self.coordinates {
                group = group.with_coordinates(from_rows(&points)?)?;
            }
            if let Some(labels) = self.regions {
                group = group.with_regions(labels)?;
            }
            if let Some(precision) = self.precision {
                group.check_entries("the precision's rows", precision.shape[0])?;
                let check = group.check_precision(precision.into_sparse(limits)?)?;
                group = group.with_checked_precision(finish_check(check, limits)?)?;
            }
            Ok((group, from_rows(&self.parameters)?))
        };
        Ok(build().map_err(|error: model::Error| error.within(format!("group {name}")))?)
    }
}

impl InlineSet {
    /// The set, and its responses and perturbations.
    fn build(
        self,
        at: usize,
        groups: &[(Group, Array2<f64>)],
        limits: Limits,
    ) -> Result<(ObservationSet, [Option<Array2<f64>>; 2])> {
        let place = format!("observations[{at}]");
        check_name("observation set", &self.name)?;
        let measurements: Observations = json::parse_rest(self.measurements, &place)?;
        let build = || {
            let mut set = measurements.into_set(&self.name, limits)?;
            if let Some(covariance) = self.covariance {
                set.check_rows("the covariance's rows", covariance.shape[0])?;
                let check = set.check_covariance(covariance.into_sparse(limits)?)?;
                set = set.with_checked_covariance(finish_check(check, limits)?)?;
            }
            for (name, operator) in self.operators {
                let Some((group, _)) = groups.iter().find(|(group, _)| group.name() == name) else {
                    fail!(UnknownName, "there is an operator on {name}, but no such group");
                };
                set.check_rows("the operator's rows", operator.shape[0])?;
                set = set.with_operator(group, operator.into_sparse(limits)?)?;
            }
            let array = |rows: Option<Vec<_>>| rows.map(|rows| from_rows(&rows)).transpose();
            Ok((set, [array(self.responses)?, array(self.perturbations)?]))
        };
        Ok(build().map_err(|error: model::Error| error.within(place))?)
    }
}

/// Gathers the posterior as lists of rows. serde_json writes NaN as `null`.
#[derive(Default)]
struct Rows {
    groups: Vec<(String, Vec<Vec<f64>>)>,
    members: usize,
}

impl RowSink for Rows {
    fn start(&mut self, group: &str, (_, members): (usize, usize), _: Dtype) -> model::Result<()> {
        self.groups.push((group.to_owned(), Vec::new()));
        self.members = members;
        Ok(())
    }

    fn write(&mut self, rows: &[f64], _: &[CellChange]) -> model::Result<()> {
        let (_, all) = self.groups.last_mut().expect("a group was started");
        all.extend(rows.chunks(self.members).map(Vec::from));
        Ok(())
    }
}
