//! What an analysis reads, fixed when it is accepted.

use ndarray::Array2;
use serde::{Deserialize, Serialize};

use super::array::Pieces;
use super::ensembles::Origin;
use super::error::{Code, Error, Result, refuse};
use super::groups::OpenGeometry;
use super::observations::{OpenSet, WholeSet};
use super::{
    Analysis, ArrayReader, Blob, BlobReader, FileShelf, Geometry, Kind, Request, Scope, Slot,
};
use assimilo_analysis::{Method, Problem};
use assimilo_model::{self as model, Fault, Fitted, Group, ObservationSet, Round};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Inputs {
    /// The records that were read.
    pub(super) keys: Vec<String>,
    members: Vec<u32>,
    groups: Vec<(Geometry, Pieces)>,
    sets: Vec<SetInputs>,
    previous: Option<Blob>,
    /// Whether an iteration left it.
    #[serde(default)]
    iterated: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct SetInputs {
    set: WholeSet,
    responses: Option<Pieces>,
    perturbations: Option<Pieces>,
}

/// A name in a body that refers to nothing is the body's fault, and not the URL's.
fn named_in_body(error: Error) -> Error {
    if error.code == Code::NotFound { Error::new(Fault::UnknownName, error.detail) } else { error }
}

impl Scope<'_> {
    /// What the request would read if it were accepted now.
    pub fn inputs(&self, request: &Request) -> Result<Inputs> {
        let prior = self.ensemble(&request.prior).map_err(named_in_body)?;
        let previous = self.previous_fit(request, prior.origin.as_ref())?;

        let (members, mut keys) = (prior.members, Vec::new());
        let mut array = |kind, name: &str| -> Result<_> {
            let slot = Slot::new(&request.prior, kind, name);
            let Some(pieces) = self.pieces(&slot, &members)? else { return Ok(None) };
            // Only responses may be absent: that is how a crashed member looks.
            if let (Some(&column), false) = (pieces.absent().first(), kind == Kind::Responses) {
                refuse!(Fault::MissingInput, "the {slot} lack member {}; send it", members[column]);
            }
            keys.push(slot.key());
            Ok(Some(pieces))
        };
        let (mut groups, mut sets) = (Vec::new(), Vec::new());
        for spec in &self.session.groups {
            if let Some(pieces) = array(Kind::Parameters, &spec.name)? {
                groups.push((self.geometry(&spec.name)?, pieces));
            }
        }
        for name in &request.observations {
            if sets.iter().any(|earlier: &SetInputs| earlier.set.name == *name) {
                refuse!(Fault::InvalidOption, "observation set {name} is given twice");
            }
            sets.push(SetInputs {
                set: self.whole_set(name).map_err(named_in_body)?,
                responses: array(Kind::Responses, name)?,
                perturbations: array(Kind::Perturbations, name)?,
            });
        }
        for (geometry, _) in &groups {
            keys.extend(geometry.parts.iter().map(|(part, _)| part.key(&geometry.spec.name)));
        }
        for SetInputs { set, .. } in &sets {
            keys.push(format!("set/{}", set.name));
            keys.extend(set.matrices.iter().map(|(part, _)| part.key(&set.name)));
        }
        let iterated = request.settings.iteration.is_some();
        Ok(Inputs { keys, members, groups, sets, previous, iterated })
    }

    /// The fit that the analysis goes on from. Fails if its round does not follow the prior's.
    fn previous_fit(&self, request: &Request, origin: Option<&Origin>) -> Result<Option<Blob>> {
        let made = origin.map(|made| Round { mda: made.mda.as_ref(), iteration: made.iteration });
        let (round, made) = (request.round(), made.unwrap_or_default());
        round.check_follows(made)?;
        if let (Some(2..), Some(origin)) = (round.iteration, origin) {
            self.check_same_sets(request, &origin.analysis)?;
        }
        let Some(id) = &request.start_from else {
            // What an iteration leaves is large, and holds nothing for parametric.
            let warm = uses_parametric(request) && made.iteration.is_none();
            return Ok(origin
                .filter(|_| round.number() > 1 || warm)
                .and_then(|o| o.fitted.clone()));
        };
        if !uses_parametric(request) {
            refuse!(Fault::InvalidOption, "start_from is for parametric, which updates no group");
        }
        if round.number() > 1 {
            refuse!(
                Fault::InvalidOption,
                "start_from is for a first step; later ones keep its fit"
            );
        }
        let named = self.analysis(id).map_err(named_in_body)?;
        if named.fitted.is_none() || !uses_parametric(&named.request) {
            refuse!(
                Fault::MissingInput,
                "start_from is analysis {id}, which has fitted no parametric covariance; name one \
                 that used parametric and has succeeded"
            );
        }
        Ok(named.fitted)
    }

    /// If the round before was deleted, the job finds this out from what that round fitted.
    fn check_same_sets(&self, request: &Request, before: &str) -> Result<()> {
        if let Some(before) = self.get::<Analysis>(&format!("analysis/{before}"))?
            && before.request.observations != request.observations
        {
            refuse!(
                Fault::MdaConflict,
                "observations is {:?}, but the prior was made with {:?}; keep the same sets in the \
                 same order, or start again at iteration 1",
                request.observations,
                before.request.observations
            );
        }
        Ok(())
    }
}

fn uses_parametric(request: &Request) -> bool {
    let own = request.settings.groups.values().filter_map(|group| group.method.as_ref());
    own.chain([&request.settings.method]).any(|method| matches!(method, Method::Parametric(_)))
}

impl Inputs {
    pub fn geometry(&self, group: &str) -> Option<&Geometry> {
        self.groups
            .iter()
            .map(|(geometry, _)| geometry)
            .find(|geometry| geometry.spec.name == group)
    }

    /// Whether every array has the ensemble's columns, and rows that were really sent.
    pub(super) fn is_consistent(&self) -> bool {
        let of_sets = self.sets.iter().flat_map(|s| s.responses.iter().chain(&s.perturbations));
        self.groups.iter().map(|(_, pieces)| pieces).chain(of_sets).all(|pieces| {
            pieces.columns == self.members.len()
                && pieces.single.iter().all(|(column, _)| *column < pieces.columns)
                && (pieces.whole.is_some() || !pieces.single.is_empty())
        })
    }

    /// The bytes that [`OpenInputs::load`] holds: all but the parameters.
    pub fn resident_bytes(&self) -> u64 {
        let parts = self.groups.iter().flat_map(|(geometry, _)| &geometry.parts).map(|p| &p.1.blob);
        let matrices = self.sets.iter().flat_map(|s| &s.set.matrices).map(|matrix| &matrix.1.blob);
        let sets = self.sets.iter().map(|inputs| &inputs.set.stored.blob);
        let blobs = parts.chain(matrices).chain(sets);
        let arrays = self.sets.iter().flat_map(|s| s.responses.iter().chain(&s.perturbations));
        // A blob is held twice while it is decoded, but a fit is read straight into place.
        let sizes = blobs.map(|blob| blob.bytes.saturating_mul(2));
        // An iteration's is mostly ensembles, which stay in the store; its estimate counts the rest.
        let sizes = sizes.chain(self.previous.iter().filter(|_| !self.iterated).map(|f| f.bytes));
        let values =
            arrays.map(|array| (array.rows as u64).saturating_mul(8 * array.columns as u64));
        sizes.chain(values).fold(0, u64::saturating_add)
    }

    pub fn open(&self, scope: &Scope) -> Result<OpenInputs> {
        let open = |pieces: &Option<Pieces>| pieces.as_ref().map(|p| p.open(scope)).transpose();
        let groups =
            self.groups.iter().map(|(g, pieces)| Ok((g.open(scope)?, pieces.open(scope)?)));
        let sets = (self.sets.iter())
            .map(|s| Ok((s.set.open(scope)?, open(&s.responses)?, open(&s.perturbations)?)));
        Ok(OpenInputs {
            members: self.members.clone(),
            groups: groups.collect::<Result<_>>()?,
            sets: sets.collect::<Result<_>>()?,
            previous: self.previous.as_ref().map(|blob| scope.open(blob)).transpose()?,
            shelf: FileShelf::in_directory(&scope.txn.arrays.scratch),
        })
    }
}

pub struct OpenInputs {
    members: Vec<u32>,
    groups: Vec<(OpenGeometry, ArrayReader)>,
    sets: Vec<(OpenSet, Option<ArrayReader>, Option<ArrayReader>)>,
    previous: Option<BlobReader>,
    shelf: FileShelf,
}

/// An analysis's inputs in memory, but for the parameters, which are read as they are needed.
pub struct Loaded {
    pub members: Vec<u32>,
    pub groups: Vec<Group>,
    /// One for each group.
    pub parameters: Vec<ArrayReader>,
    pub sets: Vec<LoadedSet>,
    pub previous: Option<Fitted>,
    shelf: FileShelf,
}

pub struct LoadedSet {
    pub set: ObservationSet,
    pub responses: Option<Array2<f64>>,
    pub perturbations: Option<Array2<f64>>,
}

impl OpenInputs {
    /// Leaves out the fitted model, which can be large and which no check reads.
    pub fn without_previous(self) -> Self {
        Self { previous: None, ..self }
    }

    pub fn load(self) -> model::Result<Loaded> {
        let (groups, parameters): (Vec<_>, _) = self.groups.into_iter().unzip();
        let groups: Vec<_> =
            groups.into_iter().map(OpenGeometry::load).collect::<model::Result<_>>()?;
        let load = |array: Option<ArrayReader>| array.map(|array| array.load()).transpose();
        let sets = self.sets.into_iter().map(|(set, responses, perturbations)| {
            let (responses, perturbations) = (load(responses)?, load(perturbations)?);
            Ok(LoadedSet { set: set.load(&groups)?, responses, perturbations })
        });
        let sets = sets.collect::<model::Result<_>>()?;
        let previous = self.previous.map(BlobReader::into_previous).transpose()?;
        Ok(Loaded { members: self.members, groups, parameters, sets, previous, shelf: self.shelf })
    }
}

impl Loaded {
    /// What the responses that have not been sent will take.
    pub fn absent_response_bytes(&self) -> u64 {
        let absent = self.sets.iter().filter(|loaded| loaded.responses.is_none());
        absent.map(|loaded| 8 * loaded.set.size() as u64 * self.members.len() as u64).sum()
    }

    /// Stands zeros in for the responses, so that all else can be checked before any run.
    pub fn assume_responses(&mut self) {
        for LoadedSet { set, responses, .. } in &mut self.sets {
            *responses = Some(Array2::zeros((set.size(), self.members.len())));
        }
    }

    pub fn problem(&self) -> Problem<'_> {
        let mut problem = Problem::new().member_ids(&self.members).shelf(&self.shelf);
        for (group, members) in self.groups.iter().zip(&self.parameters) {
            problem = problem.group(group, members);
        }
        for LoadedSet { set, responses, perturbations } in &self.sets {
            let [responses, perturbations] =
                [responses, perturbations].map(|array| array.as_ref().map(|array| array.view()));
            problem = problem.observed_with(set, responses, perturbations);
        }
        self.previous.iter().fold(problem, Problem::previous)
    }
}
