//! A named block of parameters and its geometry.

use std::borrow::Cow;
use std::collections::HashMap;

use ndarray::Array2;

use super::grid::MAX_CELLS;
use super::{Graph, Grid, MAX_AXES, Result, Sparse, fail, sparse};

/// A named block of parameters, such as a field or a list of multipliers.
///
/// With an active mask, everything that has an entry per cell (members, graph, coordinates,
/// regions, precision, operators) may instead have one per active cell. Set the mask first.
#[derive(Clone, Debug)]
pub struct Group {
    name: String,
    size: usize,
    grid: Option<Grid>,
    active: Option<Vec<u32>>,
    graph: Option<Graph>,
    coordinates: Option<Array2<f64>>,
    regions: Option<Vec<i64>>,
    precision: Option<Sparse>,
    names: Option<Vec<String>>,
}

impl Group {
    /// A group of `size` parameters, independent until it is given a geometry.
    pub fn new(name: impl Into<String>, size: usize) -> Result<Self> {
        let name = name.into();
        match size {
            0 => fail!(WrongShape, "group {name} has size 0; it needs at least one parameter"),
            1..=MAX_CELLS => Ok(Self::bare(name, size, None)),
            _ => fail!(TooLarge, "group {name} has size {size}; the limit is {MAX_CELLS}"),
        }
    }

    /// A group with one parameter in each cell of a grid.
    pub fn on_grid(name: impl Into<String>, grid: Grid) -> Self {
        Self::bare(name.into(), grid.size(), Some(grid))
    }

    fn bare(name: String, size: usize, grid: Option<Grid>) -> Self {
        let (active, graph, coordinates, regions, precision, names) = Default::default();
        Self { name, size, grid, active, graph, coordinates, regions, precision, names }
    }

    /// Gives each parameter, active or not, a unique name, such as `FAULT:F_EAST`.
    pub fn with_names(mut self, names: Vec<String>) -> Result<Self> {
        let (group, size, given) = (&self.name, self.size, names.len());
        if given != size {
            fail!(WrongShape, "{given} names are given, but group {group} has {size} parameters");
        }
        let mut places = HashMap::new();
        for (at, name) in names.iter().enumerate() {
            if name.is_empty() || name.trim() != name || name.contains(char::is_control) {
                fail!(
                    InvalidValue,
                    "parameter {at} of group {group} is called {name:?}; a name is one line of \
                     text, with no space at its ends"
                );
            }
            if let Some(first) = places.insert(name, at) {
                fail!(
                    Ambiguous,
                    "parameters {first} and {at} of group {group} share the name {name}"
                );
            }
        }
        self.names = Some(names);
        Ok(self)
    }

    /// Marks the cells that take part. The others are never read or changed.
    pub fn with_active(mut self, mask: &[bool]) -> Result<Self> {
        let (name, size, entries) = (&self.name, self.size, mask.len());
        if entries != size {
            fail!(WrongShape, "the mask has {entries} entries, but group {name} has {size} cells");
        }
        if !mask.contains(&true) {
            fail!(InvalidValue, "the mask of group {name} has no active cell");
        }
        self.active = Some((0..size as u32).filter(|&cell| mask[cell as usize]).collect());
        let parts = [
            ("the graph", self.graph.as_ref().map(Graph::vertices)),
            ("the coordinates", self.coordinates.as_ref().map(Array2::nrows)),
            ("the regions", self.regions.as_ref().map(Vec::len)),
            ("the precision", self.precision.as_ref().map(Sparse::rows)),
        ];
        for (what, entries) in parts {
            entries.map_or(Ok(()), |entries| self.check_entries(what, entries))?;
        }
        Ok(self)
    }

    /// States which parameters depend directly on each other.
    pub fn with_graph(mut self, graph: Graph) -> Result<Self> {
        self.check_entries("the graph", graph.vertices())?;
        self.graph = Some(graph);
        Ok(self)
    }

    /// Places each parameter at a point of one to four coordinates.
    pub fn with_coordinates(mut self, points: Array2<f64>) -> Result<Self> {
        self.check_entries("the coordinates", points.nrows())?;
        let (name, axes) = (&self.name, points.ncols());
        if !(1..=MAX_AXES).contains(&axes) {
            fail!(WrongShape, "the points of group {name} have {axes} coordinates; give 1 to 4");
        }
        let used = self.entries_of(points.nrows(), &self.active_cells()).into_owned();
        let unplaced = |&&row: &&u32| points.row(row as usize).iter().any(|x| !x.is_finite());
        if let Some(row) = used.iter().find(unplaced) {
            fail!(InvalidValue, "point {row} of group {name} has a coordinate that is not finite");
        }
        self.coordinates = Some(points);
        Ok(self)
    }

    /// Labels each cell with a zone or facies. Statistics are pooled within a region only.
    pub fn with_regions(mut self, labels: Vec<i64>) -> Result<Self> {
        self.check_entries("the regions", labels.len())?;
        self.regions = Some(labels);
        Ok(self)
    }

    /// Gives the prior precision, so that it need not be estimated.
    pub fn with_precision(self, precision: Sparse) -> Result<Self> {
        let checked = self.check_precision(precision)?.finish()?;
        self.with_checked_precision(checked)
    }

    /// Begins the check that [`Self::with_precision`] makes.
    #[doc(hidden)]
    pub fn check_precision(&self, precision: Sparse) -> Result<sparse::Check> {
        self.check_entries("the precision's rows", precision.rows())?;
        if precision.rows() != precision.cols() {
            fail!(WrongShape, "the precision is {:?}; it must be square", precision.shape());
        }
        sparse::Check::begin(precision, format!("the precision of group {}", self.name))
    }

    /// Takes a matrix that [`Self::precision`] once returned, without factorising it again.
    #[doc(hidden)]
    pub fn with_checked_precision(mut self, precision: Sparse) -> Result<Self> {
        self.check_entries("the precision", precision.rows())?;
        self.precision = Some(precision.into_csr());
        Ok(self)
    }

    /// Checks that `what` has one entry per cell or per active cell.
    #[doc(hidden)]
    pub fn check_entries(&self, what: &str, entries: usize) -> Result<()> {
        let (name, size, active) = (&self.name, self.size, self.active_count());
        if entries == size || entries == active {
            return Ok(());
        }
        let or_active = if active == size { String::new() } else { format!(", {active} active") };
        fail!(WrongShape, "{what}: {entries} given, but group {name} has {size} cells{or_active}")
    }

    /// Where these active cells stand in something with that many entries.
    #[doc(hidden)]
    pub fn entries_of<'a>(&self, entries: usize, cells: &'a [u32]) -> Cow<'a, [u32]> {
        match &self.active {
            Some(active) if entries != self.size => {
                let place = |cell: &u32| active.partition_point(|other| other < cell) as u32;
                cells.iter().map(place).collect()
            }
            _ => cells.into(),
        }
    }

    /// The active cell that an entry stands for, in something with that many entries.
    #[inline]
    #[doc(hidden)]
    pub fn cell_of(&self, entries: usize, entry: usize) -> Option<u32> {
        match &self.active {
            None => Some(entry as u32),
            Some(active) if entries != self.size => Some(active[entry]),
            Some(active) => active.binary_search(&(entry as u32)).ok().map(|_| entry as u32),
        }
    }

    /// The numbers of the active cells, in order.
    #[doc(hidden)]
    pub fn active_cells(&self) -> Cow<'_, [u32]> {
        match &self.active {
            Some(active) => active.into(),
            None => (0..self.size as u32).collect(),
        }
    }

    /// The group's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The parameters' names that were given.
    pub fn names(&self) -> Option<&[String]> {
        self.names.as_deref()
    }

    /// What messages call a parameter: its name, or else `group[cell]`.
    #[doc(hidden)]
    pub fn label(&self, cell: usize) -> String {
        let name = self.names.as_ref().and_then(|names| names.get(cell));
        name.cloned().unwrap_or_else(|| format!("{}[{cell}]", self.name))
    }

    /// The number of cells, active or not.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The number of active cells.
    pub fn active_count(&self) -> usize {
        self.active.as_ref().map_or(self.size, Vec::len)
    }

    /// The grid, if the group lies on one.
    pub fn grid(&self) -> Option<&Grid> {
        self.grid.as_ref()
    }

    /// The graph that was given.
    pub fn graph(&self) -> Option<&Graph> {
        self.graph.as_ref()
    }

    /// The coordinates that were given.
    pub fn coordinates(&self) -> Option<&Array2<f64>> {
        self.coordinates.as_ref()
    }

    /// The region labels that were given.
    pub fn regions(&self) -> Option<&[i64]> {
        self.regions.as_deref()
    }

    /// The prior precision that was given.
    pub fn precision(&self) -> Option<&Sparse> {
        self.precision.as_ref()
    }
}
