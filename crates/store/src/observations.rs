//! Observation sets, with their covariances and operators.

use serde::{Deserialize, Serialize};

use super::bundle::{self, Bundle};
use super::error::{Code, Result, refuse};
use super::groups::StoredPart;
use super::uses::check_unchanged;
use super::{Blob, BlobReader, Change, Geometry, Kind, Part, Range, Scope, Store, check_name};
use assimilo_model::{self as model, Group, ObservationSet, Relation, Sparse, Survey, Vector};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredSet {
    pub size: usize,
    /// A digest of the keys, which give each row its meaning.
    pub keys: Option<String>,
    pub located: bool,
    /// Whether the values came with correlated errors.
    pub correlated: bool,
    /// Whether they are the pixels of a map.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub map: bool,
    pub blob: Blob,
}

/// A matrix that belongs to an observation set.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SetPart {
    Covariance,
    /// H on the named group.
    Operator(String),
}

impl SetPart {
    pub(super) fn key(&self, set: &str) -> String {
        match self {
            Self::Covariance => format!("matrix/{set}/covariance"),
            Self::Operator(group) => format!("matrix/{set}/operator/{group}"),
        }
    }

    fn described(&self, set: &str) -> String {
        match self {
            Self::Covariance => format!("covariance of observation set {set}"),
            Self::Operator(group) => format!("operator of observation set {set} on group {group}"),
        }
    }
}

/// A set and the matrices that it was given.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WholeSet {
    pub name: String,
    pub stored: StoredSet,
    pub matrices: Vec<(SetPart, StoredPart)>,
}

pub struct OpenSet {
    name: String,
    values: BlobReader,
    matrices: Vec<(SetPart, BlobReader)>,
}

impl WholeSet {
    pub fn open(&self, scope: &Scope) -> Result<OpenSet> {
        let matrices =
            self.matrices.iter().map(|(part, m)| Ok((part.clone(), scope.open(&m.blob)?)));
        Ok(OpenSet {
            name: self.name.clone(),
            values: scope.open(&self.stored.blob)?,
            matrices: matrices.collect::<Result<_>>()?,
        })
    }
}

impl OpenSet {
    /// The set, with operators on some of `groups`.
    pub fn load(self, groups: &[Group]) -> model::Result<ObservationSet> {
        let mut set = unpack(&self.name, &self.values.vectors()?)?;
        for (part, blob) in &self.matrices {
            let matrix = blob.vectors()?.sparse("matrix")?;
            set = match part {
                SetPart::Covariance => set.with_checked_covariance(matrix)?,
                SetPart::Operator(name) => match groups.iter().find(|group| group.name() == name) {
                    Some(group) => set.with_operator(group, matrix)?,
                    None => model::fail!(
                        MissingInput,
                        "{} has an operator on group {name}, which the prior lacks",
                        self.name
                    ),
                },
            };
        }
        Ok(set)
    }
}

/// Each is stored as its place here.
const RELATIONS: [Relation; 3] = [Relation::Equal, Relation::AtMost, Relation::AtLeast];

fn pack(set: &ObservationSet) -> (Bundle, Option<String>) {
    let mut bundle = Bundle::default();
    bundle.put("values", Vector::F64(set.values().to_vec()));
    bundle.put("std", Vector::F64(set.std().to_vec()));
    if let Some(locations) = set.locations() {
        bundle::put_dense(&mut bundle, "locations", locations);
    }
    if let Some(covariance) = set.covariance() {
        bundle.copy_sparse("covariance", covariance);
    }
    if let Some(relations) = set.relations() {
        let code =
            |own| RELATIONS.iter().position(|known| known == own).expect("a listed relation");
        bundle
            .put("relations", Vector::U32(relations.iter().map(|own| code(own) as u32).collect()));
    }
    if let Some(survey) = set.survey() {
        bundle.put("map/range", Vector::F64(Vec::from_iter(survey.range)));
        bundle.put("map/layers", Vector::U32(survey.layers.into_iter().flatten().collect()));
    }
    let digest = set.keys().map(|keys| {
        // JSON, padded with spaces to whole words.
        let mut text = serde_json::to_vec(keys).expect("strings");
        text.resize(text.len().next_multiple_of(4), b' ');
        bundle.put("keys", Vector::U32(bytemuck::pod_collect_to_vec(&text)));
        blake3::hash(&text).to_string()
    });
    (bundle, digest)
}

fn unpack(name: &str, bundle: &Bundle) -> model::Result<ObservationSet> {
    let (values, std) = (bundle.f64s("values")?.to_vec(), bundle.f64s("std")?.to_vec());
    let mut set = if bundle.has("keys") {
        let keys = serde_json::from_slice(bytemuck::cast_slice(bundle.u32s("keys")?));
        ObservationSet::keyed(name, keys.map_err(bundle::unreadable)?, values, std)?
    } else {
        ObservationSet::new(name, values, std)?
    };
    if bundle.has("relations") {
        let known =
            bundle.u32s("relations")?.iter().map(|&code| RELATIONS.get(code as usize).copied());
        let known: Option<_> = known.collect();
        set =
            set.with_relations(known.ok_or_else(|| bundle::unreadable("a relation is unknown"))?)?;
    }
    if bundle.has("locations") {
        set = set.with_locations(bundle::dense(bundle, "locations")?)?;
    }
    if bundle.has("map/range") {
        let mut survey = Survey::default();
        survey.range = bundle.f64s("map/range")?.first().copied();
        survey.layers = bundle.u32s("map/layers")?.try_into().ok();
        set = set.with_survey(survey)?;
    }
    if bundle.has("covariance/shape") {
        set = set.with_checked_covariance(bundle.sparse("covariance")?)?;
    }
    Ok(set)
}

impl Scope<'_> {
    pub fn sets(&self, range: Range) -> Result<Vec<(String, StoredSet)>> {
        self.list("set/", range)
    }

    pub fn set(&self, name: &str) -> Result<StoredSet> {
        self.need(&format!("set/{name}"), &format!("observation set {name}"))
    }

    pub fn whole_set(&self, name: &str) -> Result<WholeSet> {
        let part = |key: String| match key.strip_prefix("operator/") {
            Some(group) => SetPart::Operator(group.to_owned()),
            None => SetPart::Covariance,
        };
        let matrices = self.list(&format!("matrix/{name}/"), Range::ALL)?;
        let matrices = matrices.into_iter().map(|(key, stored)| (part(key), stored)).collect();
        Ok(WholeSet { name: name.to_owned(), stored: self.set(name)?, matrices })
    }

    pub(super) fn set_matrix(&self, set: &str, part: &SetPart) -> Result<Option<StoredPart>> {
        self.get(&part.key(set))
    }

    fn arrays_of_set(&self, name: &str) -> Result<Vec<super::Slot>> {
        let mut slots = self.slots_named(Kind::Responses, name)?;
        slots.extend(self.slots_named(Kind::Perturbations, name)?);
        Ok(slots)
    }
}

impl Store {
    /// A set as it was sent, without the matrices that followed, and its record.
    pub fn load_set(&self, session: &str, name: &str) -> Result<(StoredSet, ObservationSet)> {
        let (stored, blob) = self.read(session, |scope| {
            let stored = scope.set(name)?;
            scope.open(&stored.blob).map(|blob| (stored, blob))
        })?;
        Ok((stored, unpack(name, &blob.vectors()?)?))
    }

    /// `seen` is the record of the same measurements, if the set only adds their locations.
    pub fn put_set(
        &self,
        session: &str,
        set: &ObservationSet,
        seen: Option<&StoredSet>,
    ) -> Result<Change> {
        let name = set.name();
        check_name("observation set", name)?;
        let (key, what) = (format!("set/{name}"), format!("observation set {name}"));
        let (bundle, keys) = pack(set);
        let draft = self.draft_vectors(&bundle)?;
        let old = |scope: &Scope| scope.get::<StoredSet>(&key);
        let same = self.same_blob(session, &draft, |scope| Ok(old(scope)?.map(|old| old.blob)))?;
        let (located, correlated) = (set.locations().is_some(), set.covariance().is_some());
        let map = set.survey().is_some();
        let new = StoredSet {
            size: set.size(),
            keys,
            located,
            correlated,
            map,
            blob: draft.blob.clone(),
        };
        self.write(session, vec![draft], |scope| {
            let old = old(scope)?;
            let change =
                scope.change((&key, &what), old.as_ref().map(|o| &o.blob), same.as_ref())?;
            if change == Change::Unchanged {
                return Ok(change);
            }
            if seen.is_some() {
                check_unchanged(&seen, &old.as_ref(), "the observation set")?;
            } else if let Some(old) = old {
                let matrices = scope.whole_set(name)?.matrices;
                let mut dependents: Vec<_> = matrices.iter().map(|m| m.0.described(name)).collect();
                dependents.extend(scope.arrays_of_set(name)?.iter().map(ToString::to_string));
                if (old.size, &old.keys) != (new.size, &new.keys) && !dependents.is_empty() {
                    refuse!(
                        Code::InUse,
                        "{what} cannot change its size or keys under the {}; delete the set first",
                        dependents[0]
                    );
                }
                if scope.has(&SetPart::Covariance.key(name))? {
                    refuse!(
                        Code::InUse,
                        "the covariance of {what} would override the new errors; delete it first"
                    );
                }
            }
            scope.put(&key, &new).map(|()| change)
        })
    }

    /// Deletes a set, its matrices, and every ensemble's responses and perturbations for it.
    pub fn delete_set(&self, session: &str, name: &str) -> Result<()> {
        self.write_even_if_full(session, |scope| {
            let what = format!("observation set {name}");
            for (part, _) in scope.whole_set(name)?.matrices {
                scope.delete_input(&part.key(name), &what)?;
            }
            scope.arrays_of_set(name)?.iter().try_for_each(|slot| scope.delete_slot(slot))?;
            scope.delete_input(&format!("set/{name}"), &what)
        })
    }

    /// Stores a matrix that was checked against the set `seen` and, for H, against a group.
    pub fn put_set_matrix(
        &self,
        session: &str,
        (name, seen): (&str, &StoredSet),
        group: Option<&Geometry>,
        matrix: &Sparse,
    ) -> Result<Change> {
        let part = group.map_or(SetPart::Covariance, |g| SetPart::Operator(g.spec.name.clone()));
        let (key, what) = (part.key(name), format!("the {}", part.described(name)));
        let mut bundle = Bundle::default();
        bundle.copy_sparse("matrix", matrix);
        let draft = self.draft_vectors(&bundle)?;
        let old = |scope: &Scope| Ok(scope.set_matrix(name, &part)?.map(|stored| stored.blob));
        let same = self.same_blob(session, &draft, old)?;
        let stored = StoredPart { entries: matrix.cols(), blob: draft.blob.clone() };
        self.write(session, vec![draft], |scope| {
            check_unchanged(seen, &scope.set(name)?, "the observation set")?;
            if let Some(seen) = group {
                let now = scope.geometry(&seen.spec.name)?.only(Part::Active);
                check_unchanged(seen, &now, "the group's mask")?;
            }
            let change = scope.change((&key, &what), old(scope)?.as_ref(), same.as_ref())?;
            if change != Change::Unchanged {
                scope.put(&key, &stored)?;
            }
            Ok(change)
        })
    }

    pub fn load_set_matrix(&self, session: &str, set: &str, part: &SetPart) -> Result<Sparse> {
        let (blob, name) = self.read(session, |scope| {
            let stored = scope.set(set)?;
            if stored.correlated && *part == SetPart::Covariance && !scope.has(&part.key(set))? {
                return Ok((scope.open(&stored.blob)?, "covariance"));
            }
            let matrix: StoredPart = scope.need(&part.key(set), &part.described(set))?;
            Ok((scope.open(&matrix.blob)?, "matrix"))
        })?;
        Ok(blob.vectors()?.sparse(name)?)
    }

    pub fn delete_set_matrix(&self, session: &str, set: &str, part: &SetPart) -> Result<()> {
        self.write_even_if_full(session, |scope| {
            scope.need::<StoredPart>(&part.key(set), &part.described(set))?;
            scope.delete_input(&part.key(set), &format!("the {}", part.described(set)))
        })
    }
}
