//! Sparse matrices and graphs as lists of entries.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::layout::{Limits, check_not_empty};
use super::npy::LARGEST_WHOLE;
use assimilo_model::{Graph, Group, Result, Sparse, fail};

/// A sparse matrix as its entries. Entries in the same place are added up.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"shape": [2, 3], "rows": [0, 1], "columns": [0, 2], "values": [1.0, 0.5]}))]
pub struct Triplets {
    /// The numbers of rows and of columns.
    pub shape: [usize; 2],
    /// Each entry's row, from 0.
    pub rows: Vec<usize>,
    /// Each entry's column, from 0.
    pub columns: Vec<usize>,
    /// Each entry's value.
    pub values: Vec<f64>,
}

/// A graph as its edges.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"edges": [[0, 1], [1, 2]]}))]
pub struct Edges {
    /// Pairs of cells, numbered from 0.
    pub edges: Vec<[usize; 2]>,
    /// For smoothing: the group is this many states in a row, and the edges number the cells of
    /// one. Each cell is then also joined to itself and its neighbours one step before and after.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1)]
    pub time_steps: Option<usize>,
}

impl Edges {
    pub fn into_graph(self, group: &Group) -> Result<Graph> {
        let (name, size) = (group.name(), group.size());
        match self.time_steps {
            None => Graph::from_edges(size, &self.edges),
            Some(steps) if size.is_multiple_of(steps) => {
                Graph::from_edges(size / steps, &self.edges)?.through_time(steps)
            }
            Some(steps) => fail!(
                WrongShape,
                "time_steps is {steps}, which does not divide the {size} cells of group {name}"
            ),
        }
    }
}

impl Triplets {
    pub fn of(matrix: &Sparse) -> Self {
        let mut triplets = Self { shape: matrix.shape().into(), ..Default::default() };
        matrix.iter().for_each(|(&value, (row, column))| triplets.push(row, column, value));
        triplets
    }

    pub(super) fn push(&mut self, row: usize, column: usize, value: f64) {
        self.rows.push(row);
        self.columns.push(column);
        self.values.push(value);
    }

    /// The matrix in compressed rows.
    pub fn into_sparse(self, limits: Limits) -> Result<Sparse> {
        let Self { shape: [height, width], rows, columns, values } = self;
        check_shape([height, width], limits)?;
        if rows.len() != values.len() || columns.len() != values.len() {
            let (rows, columns, values) = (rows.len(), columns.len(), values.len());
            fail!(
                WrongShape,
                "the matrix lists {rows} rows, {columns} columns and {values} values; give one of each per entry"
            );
        }
        if let Some(at) = (0..values.len()).find(|&at| rows[at] >= height || columns[at] >= width) {
            let (row, column) = (rows[at], columns[at]);
            fail!(
                InvalidValue,
                "entry {at} is at ({row}, {column}), outside a {height} x {width} matrix numbered from 0"
            );
        }
        Ok(sprs::TriMat::from_triplets((height, width), rows, columns, values).to_csr())
    }
}

pub(super) fn check_shape([rows, columns]: [usize; 2], limits: Limits) -> Result<()> {
    check_not_empty(rows, columns)?;
    if rows.max(columns) > limits.rows {
        let limit = limits.rows;
        fail!(TooLarge, "the matrix is {rows} x {columns}; the limit is {limit} each way");
    }
    limits.check_memory("the matrix's rows", rows, size_of::<usize>())
}

/// Checks that every value is a whole number of at least `least`.
pub(super) fn check_whole(values: &[f64], least: f64, what: &str) -> Result<()> {
    let whole = |x: &f64| x.fract() == 0.0 && (least..=LARGEST_WHOLE as f64).contains(x);
    if let Some(at) = values.iter().position(|x| !whole(x)) {
        fail!(InvalidValue, "entry {at} is {}; it must be {what}", values[at]);
    }
    Ok(())
}

pub(super) fn indices(values: Vec<f64>) -> Result<Vec<usize>> {
    check_whole(&values, 0.0, "a whole number, from 0")?;
    Ok(values.into_iter().map(|value| value as usize).collect())
}
