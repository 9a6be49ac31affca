//! Sessions, and the groups that they are created with.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::error::{Code, Result, refuse};
use super::records::Durability;
use super::scope::SESSIONS;
use super::{Backend, Change, JobId, Range, Scope, Store};
use assimilo_model::{Fault, Grid, Group};

const MAX_NAME_CHARS: usize = 128;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub name: String,
    pub created: DateTime<Utc>,
    pub groups: Vec<GroupSpec>,
}

/// A named block of parameters. Give either `size` or `grid`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct GroupSpec {
    #[schema(min_length = 1, max_length = 128)]
    pub name: String,
    /// The number of parameters.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size: Option<usize>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grid: Option<GridSpec>,
}

/// A regular grid. Its rows run with the first axis fastest.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct GridSpec {
    /// The number of cells along each of 1 to 4 axes.
    #[schema(min_items = 1, max_items = 4)]
    pub shape: Vec<usize>,
    /// The distance between cells along each axis; 1 by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spacing: Option<Vec<f64>>,
    /// Whether each axis wraps around; none does by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub periodic: Option<Vec<bool>>,
    /// The map coordinates of the first cell's centre; 0 by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Vec<f64>>,
    /// The degrees by which the first two axes are turned about the origin, anticlockwise.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rotation: Option<f64>,
}

impl GroupSpec {
    /// The group, with no mask or geometry but its grid.
    pub fn group(&self) -> Result<Group> {
        let name = &self.name;
        check_name("group", name)?;
        let group = match (self.size, &self.grid) {
            (_, Some(spec)) => {
                let grid = spec.grid().map_err(|error| error.within(format!("group {name}")))?;
                Group::on_grid(name, grid)
            }
            (Some(size), None) => Group::new(name, size)?,
            (None, None) => refuse!(Fault::MissingInput, "group {name} needs a size or a grid"),
        };
        if let Some(size) = self.size.filter(|&size| size != group.size()) {
            let cells = group.size();
            refuse!(
                Fault::WrongShape,
                "group {name} has size {size}, but its grid has {cells} cells"
            );
        }
        Ok(group)
    }
}

impl GridSpec {
    pub(super) fn of(grid: &Grid) -> Self {
        Self {
            shape: grid.shape().into(),
            spacing: Some(grid.spacing().into()),
            periodic: Some(grid.periodic().to_vec()).filter(|axes| axes.contains(&true)),
            origin: Some(grid.origin().to_vec()).filter(|origin| origin.iter().any(|&x| x != 0.0)),
            rotation: Some(grid.rotation()).filter(|&degrees| degrees != 0.0),
        }
    }

    fn grid(&self) -> assimilo_model::Result<Grid> {
        let mut grid = Grid::new(&self.shape)?;
        if let Some(spacing) = &self.spacing {
            grid = grid.with_spacing(spacing)?;
        }
        if let Some(origin) = &self.origin {
            grid = grid.with_origin(origin)?;
        }
        grid = grid.with_rotation(self.rotation.unwrap_or(0.0))?;
        self.periodic.iter().try_fold(grid, |grid, periodic| grid.with_periodic(periodic))
    }
}

/// A name is any short text that can stand as one segment of a URL's path. None is ever a file's.
pub fn check_name(what: &str, name: &str) -> Result<()> {
    let length = name.chars().count();
    let fault = if !(1..=MAX_NAME_CHARS).contains(&length) {
        format!("has {length} characters; use 1 to {MAX_NAME_CHARS}")
    } else if name.contains(|c: char| c.is_control() || c == '/' || c == '\\') {
        format!("{name:?} holds a slash or a control character; leave those out")
    } else if name.trim() != name {
        format!("{name:?} starts or ends with a space; leave it out")
    } else if name == "." || name == ".." {
        format!("{name:?} cannot stand in a URL; choose another")
    } else {
        return Ok(());
    };
    refuse!(Fault::InvalidValue, "the {what} name {fault}")
}

impl Session {
    pub fn new(name: String, groups: Option<Vec<GroupSpec>>) -> Result<Self> {
        if groups.as_ref().is_some_and(Vec::is_empty) {
            refuse!(
                Fault::MissingInput,
                "the session has no groups; give at least one, or leave the field out to add them later"
            );
        }
        Self { name, created: Utc::now(), groups: groups.unwrap_or_default() }.checked()
    }

    pub(super) fn checked(self) -> Result<Self> {
        check_name("session", &self.name)?;
        let mut names = std::collections::BTreeSet::new();
        for spec in &self.groups {
            spec.group()?;
            if !names.insert(&spec.name) {
                refuse!(Fault::InvalidValue, "group {} is given twice", spec.name);
            }
        }
        Ok(self)
    }

    pub fn group(&self, name: &str) -> Result<&GroupSpec> {
        match self.groups.iter().find(|spec| spec.name == name) {
            Some(spec) => Ok(spec),
            None => refuse!(Code::NotFound, "session {} has no group {name}", self.name),
        }
    }
}

impl Scope<'_> {
    pub(super) fn save_session(&self, session: &Session) -> Result<()> {
        self.txn.put(&format!("{SESSIONS}{}", session.name), session)
    }
}

impl Store {
    pub fn create_session(&self, session: Session) -> Result<(Change, Session)> {
        let key = format!("{SESSIONS}{}", session.name);
        self.commit(&session.name, Durability::Synced, Vec::new(), |txn| {
            match txn.get::<Session>(&key)? {
                None => txn.put(&key, &session).map(|()| (Change::Created, session.clone())),
                Some(first) if session.groups.is_empty() || first.groups == session.groups => {
                    Ok((Change::Unchanged, first))
                }
                Some(Session { name, .. }) => refuse!(
                    Code::NameTaken,
                    "session {name} exists with other groups; choose another name, or delete it"
                ),
            }
        })
    }

    /// The sessions whose names start with `prefix`, in order.
    pub fn sessions(&self, prefix: &str, range: Range) -> Result<Vec<Session>> {
        let embedded = match &self.0 {
            Backend::Embedded(embedded) => embedded,
            Backend::Cluster(cluster) => return cluster.sessions(prefix, range),
        };
        embedded.view(|txn| {
            let exact = txn.get(&format!("{SESSIONS}{prefix}"))?.filter(|_| range.after < prefix);
            let later = txn.list(SESSIONS, Range { after: range.after.max(prefix), ..range })?;
            let all = exact.into_iter().chain(later.into_iter().map(|(_, session)| session));
            Ok(all.take_while(|s: &Session| s.name.starts_with(prefix)).take(range.limit).collect())
        })
    }

    /// Deletes a session whole, and returns the jobs that it still had.
    pub fn delete_session(&self, name: &str) -> Result<Vec<JobId>> {
        self.write_even_if_full(name, |scope| {
            let jobs = scope.drop_queued()?;
            scope.delete_under("")?;
            scope.txn.delete(&format!("{SESSIONS}{name}")).map(|()| jobs)
        })
    }
}
