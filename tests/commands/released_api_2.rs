//! A program that uses all that release 0.2.0 added to the Rust API. That it compiles is the test,
//! so no line of it is ever changed.

#![allow(dead_code, deprecated, clippy::type_complexity)]

use std::fmt::Debug;

use assimilo::analysis::{
    self, DropReason, GroupSettings, IterationRecord, Problem, Record, Settings, Transform,
};
use assimilo::model::{Fault, Grid, Group, ObservationSet, Relation, Result};
use assimilo::ndarray::{Array2, ArrayView2};
use serde::Serialize;
use serde::de::DeserializeOwned;
use utoipa::ToSchema;

fn traits() {
    fn stored<T>()
    where
        T: Clone + Debug + PartialEq + Send + Sync + Serialize + DeserializeOwned + ToSchema,
    {
    }
    fn plain<T: Copy + Eq + Default>() {}
    stored::<IterationRecord>();
    stored::<Relation>();
    plain::<Relation>();
}

fn functions() {
    let _: fn(Grid, &[f64]) -> Result<Grid> = Grid::with_origin;
    let _: fn(Grid, f64) -> Result<Grid> = Grid::with_rotation;
    let _: fn(&Grid) -> &[f64] = Grid::origin;
    let _: fn(&Grid) -> f64 = Grid::rotation;
    let _: fn(Group, Vec<String>) -> Result<Group> = Group::with_names;
    let _: fn(&Group) -> Option<&[String]> = Group::names;
    type Set = ObservationSet;
    let _: fn(Set, Vec<Relation>) -> Result<Set> = Set::with_relations;
    let _: fn(&Set) -> Option<&[Relation]> = Set::relations;
    let _: fn(&Problem, ArrayView2<f64>, u64) -> Result<Array2<f64>> =
        analysis::condition_forecasts;
}

fn public_fields(settings: Settings, group: GroupSettings, record: Record, own: IterationRecord) {
    let _: Option<usize> = settings.iteration;
    let _: Option<bool> = group.keep_histogram;
    let _: Option<IterationRecord> = record.iteration;
    let _: [usize; 2] = [own.number, own.members_recovered];
    let _: [f64; 2] = [own.expected_misfit, own.damping];
    let _: (Vec<f64>, bool) = (own.misfits, own.another_round_pays);
}

fn variants() {
    let _ = [Relation::Equal, Relation::AtMost, Relation::AtLeast];
    let _ = (Fault::Incomplete, DropReason::Satisfied, Transform::Discrete);
}
