//! The parts of a group's geometry.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::bundle::{self, Bundle};
use super::error::{Code, Result, refuse};
use super::uses::check_unchanged;
use super::{Blob, BlobReader, Change, GroupSpec, Kind, Range, Scope, Store};
use assimilo_model::{self as model, Fault, Graph, Group, Vector};

/// Something that a group can be given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Part {
    Active,
    Graph,
    Coordinates,
    Regions,
    Precision,
    Names,
}

impl Part {
    /// The mask is first, since the others are checked against it.
    pub const ALL: [Self; 6] =
        [Self::Active, Self::Graph, Self::Coordinates, Self::Regions, Self::Precision, Self::Names];

    pub fn name(self) -> &'static str {
        ["active", "graph", "coordinates", "regions", "precision", "names"][self as usize]
    }

    pub(super) fn key(self, group: &str) -> String {
        format!("part/{group}/{}", self.name())
    }

    fn described(self, group: &str) -> String {
        format!("{} of group {group}", if self == Self::Active { "mask" } else { self.name() })
    }

    /// This part of a group that has it, and how many cells it covers.
    pub(super) fn pack(self, group: &Group) -> Option<(Bundle, usize)> {
        let mut bundle = Bundle::default();
        let entries = match self {
            Self::Active => {
                bundle.put("cells", Vector::U32(group.active_cells().into_owned()));
                group.active_count()
            }
            Self::Graph => {
                let graph = group.graph()?;
                let lists = || (0..graph.vertices()).map(|vertex| graph.neighbours(vertex));
                bundle.put("degrees", Vector::U32(lists().map(|l| l.len() as u32).collect()));
                bundle.put("neighbours", Vector::U32(lists().flatten().copied().collect()));
                graph.vertices()
            }
            Self::Coordinates => {
                bundle::put_dense(&mut bundle, "points", group.coordinates()?);
                group.coordinates()?.nrows()
            }
            Self::Regions => {
                let labels = group.regions()?;
                bundle.put("labels", Vector::U64(bytemuck::cast_slice(labels).to_vec()));
                labels.len()
            }
            Self::Precision => {
                bundle.copy_sparse("matrix", group.precision()?);
                group.precision()?.rows()
            }
            Self::Names => {
                // JSON, padded with spaces to whole words.
                let mut text = serde_json::to_vec(group.names()?).expect("strings");
                text.resize(text.len().next_multiple_of(4), b' ');
                bundle.put("names", Vector::U32(bytemuck::pod_collect_to_vec(&text)));
                group.size()
            }
        };
        Some((bundle, entries))
    }

    fn unpack(self, group: Group, bundle: &Bundle) -> model::Result<Group> {
        let outside = || bundle::unreadable("a cell lies outside its group");
        match self {
            Self::Active => {
                let mut mask = vec![false; group.size()];
                for &cell in bundle.u32s("cells")? {
                    *mask.get_mut(cell as usize).ok_or_else(outside)? = true;
                }
                group.with_active(&mask)
            }
            Self::Graph => {
                let (degrees, neighbours) = (bundle.u32s("degrees")?, bundle.u32s("neighbours")?);
                if neighbours.iter().any(|&vertex| vertex as usize >= degrees.len()) {
                    return Err(outside());
                }
                let mut rest = neighbours.iter();
                group.with_graph(Graph::from_neighbours(degrees.len(), |vertex, out| {
                    out.extend(rest.by_ref().take(degrees[vertex] as usize));
                }))
            }
            Self::Coordinates => group.with_coordinates(bundle::dense(bundle, "points")?),
            Self::Regions => {
                group.with_regions(bytemuck::cast_slice(bundle.u64s("labels")?).into())
            }
            Self::Precision => group.with_checked_precision(bundle.sparse("matrix")?),
            Self::Names => {
                let names = serde_json::from_slice(bytemuck::cast_slice(bundle.u32s("names")?));
                group.with_names(names.map_err(bundle::unreadable)?)
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredPart {
    /// How many cells it covers; for a mask, how many are active.
    pub entries: usize,
    pub blob: Blob,
}

/// A group and the parts that it was given.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Geometry {
    pub spec: GroupSpec,
    pub parts: Vec<(Part, StoredPart)>,
}

pub struct OpenGeometry {
    bare: Group,
    parts: Vec<(Part, BlobReader)>,
}

impl Geometry {
    pub(super) fn part(&self, part: Part) -> Option<&StoredPart> {
        self.parts.iter().find(|(own, _)| *own == part).map(|(_, stored)| stored)
    }

    pub fn need(&self, part: Part) -> Result<()> {
        if self.part(part).is_none() {
            refuse!(Code::NotFound, "no {} was sent", part.described(&self.spec.name));
        }
        Ok(())
    }

    /// The number of cells, and of active cells.
    pub fn cells(&self) -> Result<(usize, usize)> {
        let size = self.spec.group()?.size();
        Ok((size, self.part(Part::Active).map_or(size, |mask| mask.entries)))
    }

    /// With the mask, and of the other parts only `kept`.
    pub fn only(mut self, kept: Part) -> Self {
        self.parts.retain(|(part, _)| [Part::Active, kept].contains(part));
        self
    }

    pub fn open(&self, scope: &Scope) -> Result<OpenGeometry> {
        let parts = self.parts.iter().map(|(part, stored)| Ok((*part, scope.open(&stored.blob)?)));
        Ok(OpenGeometry { bare: self.spec.group()?, parts: parts.collect::<Result<_>>()? })
    }
}

impl OpenGeometry {
    pub fn load(self) -> model::Result<Group> {
        let add = |group, (part, blob): &(Part, BlobReader)| part.unpack(group, &blob.vectors()?);
        self.parts.iter().try_fold(self.bare, add)
    }
}

impl Scope<'_> {
    pub fn geometry(&self, group: &str) -> Result<Geometry> {
        let (spec, mut parts) = (self.session.group(group)?.clone(), Vec::new());
        for part in Part::ALL {
            parts.extend(self.get(&part.key(group))?.map(|stored| (part, stored)));
        }
        Ok(Geometry { spec, parts })
    }

    pub(super) fn part_blob(&self, group: &str, part: Part) -> Result<Option<Blob>> {
        Ok(self.get::<StoredPart>(&part.key(group))?.map(|stored| stored.blob))
    }

    /// Refuses to change a mask that gives stored rows their meaning.
    pub(super) fn check_mask_is_free(&self, geometry: &Geometry) -> Result<()> {
        let (group, (size, _)) = (&geometry.spec.name, geometry.cells()?);
        let parts = geometry.parts.iter().filter(|(part, _)| *part != Part::Active);
        let mut users: Vec<_> =
            parts.map(|(part, stored)| (part.described(group), stored.entries)).collect();
        for (set, _) in self.sets(Range::ALL)? {
            let operator = self.set_matrix(&set, &super::SetPart::Operator(group.clone()))?;
            users.extend(operator.map(|h| (format!("operator of {set}"), h.entries)));
        }
        for slot in self.slots_named(Kind::Parameters, group)? {
            users.extend(self.rows_of(&slot)?.map(|rows| (slot.to_string(), rows)));
        }
        if let Some((what, _)) = users.iter().find(|(_, entries)| *entries != size) {
            refuse!(
                Code::InUse,
                "the mask of group {group} cannot change while the {what} cover its active cells \
                 alone; delete those first"
            );
        }
        Ok(())
    }
}

impl Store {
    /// A group with its mask and at most one other part, and the record that it was loaded from.
    pub fn load_group(&self, session: &str, name: &str, part: Part) -> Result<(Geometry, Group)> {
        let (geometry, open) = self.read(session, |scope| {
            let geometry = scope.geometry(name)?.only(part);
            geometry.open(scope).map(|open| (geometry, open))
        })?;
        Ok((geometry, open.load()?))
    }

    /// Stores one part of `group`, which was built on the mask of `seen`.
    pub fn put_part(
        &self,
        session: &str,
        seen: &Geometry,
        (part, group): (Part, &Group),
    ) -> Result<Change> {
        let (name, key) = (group.name(), part.key(group.name()));
        let what = format!("the {}", part.described(name));
        let Some((bundle, entries)) = part.pack(group) else {
            refuse!(Fault::MissingInput, "{what} is missing");
        };
        let draft = self.draft_vectors(&bundle)?;
        let old = |scope: &Scope| scope.part_blob(name, part);
        let same = self.same_blob(session, &draft, old)?;
        let stored = StoredPart { entries, blob: draft.blob.clone() };
        self.write(session, vec![draft], |scope| {
            let now = scope.geometry(name)?;
            let change = scope.change((&key, &what), old(scope)?.as_ref(), same.as_ref())?;
            if change == Change::Unchanged {
                return Ok(change);
            }
            if (part, change) == (Part::Names, Change::Replaced)
                && let Some(slot) = scope.slots_named(Kind::Parameters, name)?.first()
            {
                refuse!(
                    Code::InUse,
                    "{what} say what the {slot} are; to rename them, delete the names first"
                );
            }
            if part == Part::Active {
                check_unchanged(&seen.spec, &now.spec, "the group")?;
                scope.check_mask_is_free(&now)?;
            } else {
                check_unchanged(seen, &now.only(Part::Active), "the group's mask")?;
            }
            scope.put(&key, &stored).map(|()| change)
        })
    }

    pub fn delete_part(&self, session: &str, group: &str, part: Part) -> Result<()> {
        self.write_even_if_full(session, |scope| {
            let geometry = scope.geometry(group)?;
            geometry.need(part)?;
            if part == Part::Active {
                scope.check_mask_is_free(&geometry)?;
            }
            scope.delete_input(&part.key(group), &format!("the {}", part.described(group)))
        })
    }

    /// Adds a group to a session that has fewer than `most`.
    pub fn add_group(&self, session: &str, spec: &GroupSpec, most: usize) -> Result<Change> {
        spec.group()?;
        self.write(session, Vec::new(), |scope| match scope.session.group(&spec.name) {
            Ok(first) if first == spec => Ok(Change::Unchanged),
            Ok(_) => refuse!(Code::NameTaken, "group {} exists with another shape", spec.name),
            Err(_) if scope.session.groups.len() >= most => {
                refuse!(Fault::TooLarge, "a session can have at most {most} groups")
            }
            Err(_) => {
                let mut session = scope.session.clone();
                session.groups.push(spec.clone());
                scope.save_session(&session).map(|()| Change::Created)
            }
        })
    }

    /// Deletes a group that no ensemble has parameters for, with its parts and operators.
    pub fn delete_group(&self, session: &str, group: &str) -> Result<()> {
        self.write_even_if_full(session, |scope| {
            scope.session.group(group)?;
            if let Some(slot) = scope.slots_named(Kind::Parameters, group)?.first() {
                refuse!(
                    Code::InUse,
                    "group {group} cannot go before the {slot}; delete those first"
                );
            }
            let operator = super::SetPart::Operator(group.to_owned());
            let sets = scope.keys("set/")?;
            let operators = sets.iter().map(|set| operator.key(set));
            for key in Part::ALL.iter().map(|part| part.key(group)).chain(operators) {
                scope.delete_input(&key, &format!("group {group}"))?;
            }
            scope.delete_under(&format!("form/{group}/"))?;
            let mut session = scope.session.clone();
            session.groups.retain(|spec| spec.name != group);
            scope.save_session(&session)
        })
    }
}
