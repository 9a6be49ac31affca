//! A program that uses all of the Rust API of release 0.1.0. That it compiles is the test, so no
//! line of it is ever changed. A later release adds a file of its own.

#![allow(dead_code, deprecated, clippy::type_complexity)]

use std::collections::BTreeMap;
use std::fmt::Debug;

use assimilo::analysis::enif::{self, Enif, Prior};
use assimilo::analysis::enkf::{Enkf, Localization, Scheme};
use assimilo::analysis::model_based::{HyperPrior, MemberUpdate, ModelBased};
use assimilo::analysis::parametric::{CellVariance, CovarianceModel, Parametric, SpdeBasis};
use assimilo::analysis::transport_map::{Likelihood, MapLocalization, MapUpdate, TransportMap};
use assimilo::analysis::{
    self, Bounds, CellChange, DropReason, DroppedMember, DroppedObservation, GroupRecord,
    GroupSettings, Learner, Method, MethodRecord, MissingRule, Monitor, OperatorOptions, Outcome,
    Posterior, Problem, Record, Role, Route, RowSink, Settings, Transform, Unwatched,
};
use assimilo::model::{
    Array, Dtype, Error, Fault, Fitted, Graph, Grid, Group, Mda, ObservationSet, Result, RowSource,
    Sparse, Vector,
};
use assimilo::ndarray::{ArcArray2, Array2, ArrayView2};
use assimilo::sprs::CsMat;
use serde::Serialize;
use serde::de::DeserializeOwned;
use utoipa::ToSchema;

/// Each of the types meets the bounds.
macro_rules! implement {
    ([$($bounds:tt)+]: $($type:ty),+) => {{
        fn check<T: $($bounds)+>() {}
        $(check::<$type>();)+
    }};
}

/// The type has these public fields, of these types.
macro_rules! fields {
    ($type:ty { $($field:ident: $of:ty),+ }) => {
        let _ = |value: $type| { $(let _: $of = value.$field;)+ };
    };
}

fn traits() {
    implement!([Clone + Debug + PartialEq + Send + Sync + Serialize + DeserializeOwned + ToSchema]:
        Bounds, CellVariance, CovarianceModel, DropReason, DroppedMember, DroppedObservation, Dtype,
        Enif, Enkf, GroupRecord, GroupSettings, HyperPrior, Learner, Likelihood, Localization,
        MapLocalization, MapUpdate, Mda, MemberUpdate, Method, MethodRecord, MissingRule,
        ModelBased, OperatorOptions, Parametric, Prior, Record, Role, Route, Scheme, Settings,
        SpdeBasis, Transform, TransportMap);
    implement!([Clone + Debug + Send + Sync]:
        Array, CellChange, Error, Fault, Fitted, Graph, Grid, Group, ObservationSet, Outcome,
        Posterior, Unwatched, Vector);
    implement!([PartialEq]: Array, CellChange, Fitted, Grid, Vector);
    implement!([Copy + Eq]:
        CellVariance, DropReason, Dtype, Fault, Learner, MapUpdate, MemberUpdate, MissingRule, Role,
        Route, Scheme, Transform);
    implement!([Copy]: Bounds, CellChange, HyperPrior, Likelihood, MapLocalization, Unwatched);
    implement!([Eq]: Error, Graph);
    implement!([Default]:
        Bounds, CellChange, Enif, Enkf, Fitted, GroupRecord, GroupSettings, Learner, Likelihood,
        MapLocalization, MapUpdate, MemberUpdate, MissingRule, ModelBased, OperatorOptions,
        Parametric, Prior, Role, Route, SpdeBasis, TransportMap, Unwatched);
    implement!([Clone + Default + Send + Sync]: Problem);
    implement!([Serialize + DeserializeOwned]: Fault);
    implement!([std::error::Error]: Error);
    implement!([Monitor]: Unwatched);
    implement!([RowSource]: Array, Array2<f32>, Array2<f64>, ArrayView2<f64>, ArcArray2<f32>);
}

/// A user's type, with no more than the methods that the traits required.
struct Own;

impl RowSource for Own {
    fn shape(&self) -> (usize, usize) {
        (0, 0)
    }

    fn dtype(&self) -> Dtype {
        Dtype::F64
    }

    fn read(&self, _: usize, _: &mut [f64]) -> Result<()> {
        Ok(())
    }
}

impl RowSink for Own {
    fn start(&mut self, _: &str, _: (usize, usize), _: Dtype) -> Result<()> {
        Ok(())
    }

    fn write(&mut self, _: &[f64], _: &[CellChange]) -> Result<()> {
        Ok(())
    }
}

impl Monitor for Own {
    fn progress(&self, _: &'static str, _: f64) {}

    fn cancelled(&self) -> bool {
        false
    }
}

fn functions_of_the_model() {
    let _: fn(CsMat<f64>) -> Sparse = |matrix| matrix;
    let _: fn(Result<(), u8>) -> std::result::Result<(), u8> = |result| result;
    let _: [Error; 2] =
        [Error::new(Fault::Storage, "text"), Error::new(Fault::Storage, String::new())];
    let _: fn(Dtype) -> usize = Dtype::bytes;
    let _: fn(Array) -> Array2<f64> = Array::into_f64;

    let _: fn(usize, &[[usize; 2]]) -> Result<Graph> = Graph::from_edges;
    let _: fn(&Sparse) -> Result<Graph> = Graph::from_adjacency;
    let _: fn(&Graph, usize) -> Result<Graph> = Graph::through_time;
    let _: fn(&Graph) -> usize = Graph::vertices;
    let _: fn(&Graph) -> Vec<[usize; 2]> = |graph| graph.edges().collect();

    let _: fn(&[usize]) -> Result<Grid> = Grid::new;
    let _: fn(Grid, &[f64]) -> Result<Grid> = Grid::with_spacing;
    let _: fn(Grid, &[bool]) -> Result<Grid> = Grid::with_periodic;
    let _: fn(&Grid) -> &[usize] = Grid::shape;
    let _: fn(&Grid) -> &[f64] = Grid::spacing;
    let _: fn(&Grid) -> &[bool] = Grid::periodic;
    let _: fn(&Grid) -> usize = Grid::size;

    let _: fn(&'static str, usize) -> Result<Group> = Group::new;
    let _: fn(String, Grid) -> Group = Group::on_grid;
    let _: fn(Group, &[bool]) -> Result<Group> = Group::with_active;
    let _: fn(Group, Graph) -> Result<Group> = Group::with_graph;
    let _: fn(Group, Array2<f64>) -> Result<Group> = Group::with_coordinates;
    let _: fn(Group, Vec<i64>) -> Result<Group> = Group::with_regions;
    let _: fn(Group, Sparse) -> Result<Group> = Group::with_precision;
    let _: fn(&Group) -> &str = Group::name;
    let _: [fn(&Group) -> usize; 2] = [Group::size, Group::active_count];
    let _: fn(&Group) -> Option<&Grid> = Group::grid;
    let _: fn(&Group) -> Option<&Graph> = Group::graph;
    let _: fn(&Group) -> Option<&Array2<f64>> = Group::coordinates;
    let _: fn(&Group) -> Option<&[i64]> = Group::regions;
    let _: fn(&Group) -> Option<&Sparse> = Group::precision;

    type Set = ObservationSet;
    let _: fn(&'static str, Vec<f64>, Vec<f64>) -> Result<Set> = Set::new;
    let _: fn(String, Vec<String>, Vec<f64>, Vec<f64>) -> Result<Set> = Set::keyed;
    let _: fn(Set, Array2<f64>) -> Result<Set> = Set::with_locations;
    let _: fn(Set, Sparse) -> Result<Set> = Set::with_covariance;
    let _: fn(Set, &Group, Sparse) -> Result<Set> = Set::with_operator;
    let _: fn(&Set) -> &str = Set::name;
    let _: fn(&Set) -> usize = Set::size;
    let _: [fn(&Set) -> &[f64]; 2] = [Set::values, Set::std];
    let _: fn(&Set) -> Option<&[String]> = Set::keys;
    let _: fn(&Set) -> Option<&Array2<f64>> = Set::locations;
    let _: fn(&Set) -> Option<&Sparse> = Set::covariance;
    let _: fn(&Set) -> &BTreeMap<String, Sparse> = Set::operators;

    let _: fn(&[f64], usize) -> Mda = Mda::new;
    let _: fn(&Mda) -> Result<f64> = Mda::inflation;
    let _: fn(Option<&Mda>, Option<&Mda>) -> Result<()> = Mda::check_order;
}

fn functions_of_the_analysis<'a>(problem: Problem<'static>) -> Problem<'a> {
    type View<'a> = ArrayView2<'a, f64>;
    let _: fn() -> Problem<'a> = Problem::new;
    let _: fn(Problem<'a>, &'a Group, &'a dyn RowSource) -> Problem<'a> = Problem::group;
    let _: fn(Problem<'a>, &'a ObservationSet, View<'a>) -> Problem<'a> = Problem::observed;
    let _: fn(Problem<'a>, &'a ObservationSet, Option<View<'a>>, Option<View<'a>>) -> Problem<'a> =
        Problem::observed_with;
    let _: fn(Problem<'a>, &'a [u32]) -> Problem<'a> = Problem::member_ids;
    let _: fn(Problem<'a>, &'a Fitted) -> Problem<'a> = Problem::previous;

    let _: fn(Method) -> Settings = Settings::new;
    let _: fn(&Method) -> &'static str = Method::name;
    let _: fn(&Problem, &Settings) -> Result<u64> = analysis::check;
    let _: fn(&Problem, &Settings) -> Result<Posterior> = analysis::update;
    let _: fn(&Problem, &Settings, &mut dyn RowSink, &dyn Monitor) -> Result<Outcome> =
        analysis::run;
    let _: [fn(&Fitted, &Group) -> Result<Sparse>; 2] = [enif::precision, enif::operator];
    let _: fn() -> std::process::ExitCode = assimilo::cli::main;
    // A problem is covariant in its lifetime.
    problem
}

fn public_fields() {
    fields! { Error { fault: Fault, detail: String } }
    fields! { Mda { weights: Vec<f64>, step: usize } }
    fields! { Settings {
        method: Method, mda: Option<Mda>, seed: u64, screening: bool, outlier_threshold: f64,
        collapse_threshold: f64, missing: MissingRule, auto_scale: bool, min_members: usize,
        groups: BTreeMap<String, GroupSettings>
    } }
    fields! { GroupSettings {
        role: Role, method: Option<Method>, transform: Option<Transform>, bounds: Bounds
    } }
    fields! { OperatorOptions { learner: Learner, half_width: Option<f64> } }
    fields! { Enif { prior: Prior, operator: OperatorOptions, solver: Route } }
    fields! { Enkf {
        update: Scheme, localization: Option<Localization>, truncation: f64, inflation: f64,
        nugget: f64, rotate: bool
    } }
    fields! { ModelBased {
        update: MemberUpdate, block_size: Option<usize>, overlap: Option<usize>,
        margin: Option<usize>, neighbours: Option<usize>, hyper_prior: HyperPrior, sweeps: usize,
        operator: OperatorOptions, tolerance: f64, max_seconds: f64, max_bytes: u64
    } }
    fields! { Parametric {
        covariance: CovarianceModel, variance: Option<CellVariance>, anisotropy: bool, nugget: bool,
        parents: usize, max_iterations: usize, operator: OperatorOptions, solver: Route
    } }
    fields! { TransportMap {
        update: MapUpdate, likelihood: Likelihood, basis_functions: Option<usize>,
        neighbours: Option<usize>, localization: MapLocalization, inflation: f64
    } }
    fields! { Outcome { record: Record, fitted: Fitted, responses: Vec<Array2<f64>> } }
    fields! { Posterior { groups: Vec<Array>, record: Record, fitted: Fitted } }
    fields! { CellChange { prior_mean: f32, prior_std: f32, mean_change: f32, posterior_std: f32 } }
    fields! { Record {
        members: Vec<u32>, dropped_members: Vec<DroppedMember>, observations_used: usize,
        dropped_observations: Vec<DroppedObservation>, inflation: f64, groups: Vec<GroupRecord>,
        methods: Vec<MethodRecord>, warnings: Vec<String>
    } }
    fields! { DroppedMember { id: u32, detail: String } }
    fields! { DroppedObservation {
        set: String, row: usize, key: Option<String>, reason: DropReason, detail: String
    } }
    fields! { GroupRecord {
        name: String, method: Option<String>, updated: usize, constant: usize, absent: usize,
        incomplete: usize, incomplete_rows: Vec<usize>, clipped: usize, mean_shift: f64,
        variance_ratio: f64
    } }
    fields! { MethodRecord { name: String, groups: Vec<String>, details: serde_json::Value } }
}

/// These can gain no field and no variant.
fn closed_types(dtype: Dtype, array: Array, vectors: BTreeMap<String, Vector>) {
    let _ = (Unwatched, Fitted { vectors }, Bounds { min: Some(0_f64), max: Some(1_f64) });
    let (Dtype::F32 | Dtype::F64) = dtype;
    let _: Array2<f64> = match array {
        Array::F32(single) => single.mapv(|x: f32| x.into()),
        Array::F64(double) => double,
    };
}

/// These enums can gain variants, but their variants can gain no field.
fn variants(real: f64, count: usize, hops: u32, values: BTreeMap<String, Vec<f64>>) {
    use Fault::*;
    let _ = [Malformed, Ambiguous, WrongShape, InvalidValue, InvalidOption, UnknownName];
    let _ = [NotSymmetric, NotPositiveDefinite, MissingInput, MissingGeometry, TooFewMembers];
    let _ = [NoSpread, NoObservations, MdaConflict, TooLarge, NotConverged, Numerical, Storage];
    let _ = [StorageFull, Damaged, Cancelled, Unavailable];
    let _ = [Vector::U32(vec![0_u32]), Vector::U64(vec![0_u64])];
    let _ = [Vector::F32(vec![0_f32]), Vector::F64(vec![real])];

    let _ = [Method::Enkf(Enkf::default()), Method::Enif(Enif::default())];
    let _ = [Method::ModelBased(ModelBased::default()), Method::Parametric(Parametric::default())];
    let _ = Method::TransportMap(TransportMap::default());
    let _ = [MissingRule::Auto, MissingRule::DropObservations, MissingRule::DropMembers];
    let _ = [Role::Update, Role::Explain, Role::Carry];
    let _ = [Transform::Log, Transform::Log10, Transform::Logit, Transform::NormalScore];
    let _ = [DropReason::Missing, DropReason::WildResponse];
    let _ = [DropReason::Outlier, DropReason::Collapsed];
    let _ = [Learner::Auto, Learner::Boosting, Learner::Lasso];
    let _ = [Route::Auto, Route::ObservationSpace, Route::Iterative, Route::Factorization];

    let _ = Prior::Pooled { parents: Some(count), weight: Some(real) };
    let _ = [Prior::Complete { hops, ridge: real }, Prior::KHop { hops, ridge: real }];
    let _ = Prior::Direct { hops, ridge: real };

    let _ = [Scheme::Stochastic, Scheme::SquareRoot];
    let _ = Localization::Adaptive { threshold: Some(real) };
    let _ = Localization::Distance { half_width: real, stretch: vec![real] };

    let _ = [MemberUpdate::Auto, MemberUpdate::Exact];
    let _ = [MemberUpdate::Blocks, MemberUpdate::Perturbed];
    let _ = [HyperPrior::Pooled {}, HyperPrior::Fixed { shape: real, rate: real, variance: real }];

    let _ = [CovarianceModel::Matern { smoothness: Some(real) }, CovarianceModel::Exponential {}];
    let _ = [CovarianceModel::Gaussian {}, CovarianceModel::Spherical {}];
    let _ = CovarianceModel::Spde { basis: SpdeBasis::None {} };
    let _ = [SpdeBasis::Variance {}, SpdeBasis::Given { values }];
    let _ = [CellVariance::Pooled, CellVariance::Stationary, CellVariance::PerCell];

    let _ = [MapUpdate::Stochastic, MapUpdate::Deterministic];
    let _ = [Likelihood::Gaussian {}, Likelihood::Laplace {}];
    let _ = Likelihood::StudentT { degrees_of_freedom: real };
    let _ = [MapLocalization::Auto {}, MapLocalization::None {}];
    let _ = [MapLocalization::Distance { radius: real }, MapLocalization::Graph { hops: count }];
}
