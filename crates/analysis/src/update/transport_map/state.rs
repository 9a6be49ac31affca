//! The variables that maps move: every field's sites, then the responses, all in memory.

use std::ops::Range;

use assimilo_model::{Result, sparse};
use assimilo_numeric::dense::{centred, product, tall_product};
use ndarray::{Array2, ArrayViewMut2, Axis, s};

use super::link::Link;
use crate::shared::field::{Field, Sample};
use crate::shared::step::{RowUpdate, Step};

/// A variable's number. Sites count through the fields, and the responses follow.
pub(super) type Node = usize;

/// Sites in units of their prior spread, and responses in units of their errors.
pub(super) struct State<'a> {
    pub samples: Vec<Sample<'a, f64>>,
    /// The first node of each field, and then that of the responses.
    starts: Vec<Node>,
    responses: Array2<f64>,
    /// Each observation's H where it is known. Its row of `responses` then holds only what H leaves
    /// out, and never moves.
    pub operators: Vec<Option<Vec<(Node, f64)>>>,
    /// Where there is one, the operator reads a site, and the response is this function of it.
    pub links: Vec<Option<Link>>,
}

impl<'a> State<'a> {
    /// `rows` are the responses' rows in the step's data.
    pub fn load(step: &Step<'a>, rows: &[Option<usize>], responses: Array2<f64>) -> Result<Self> {
        let phase = step.phase("read the prior", step.fields.iter().map(Field::rows).sum());
        let samples: Vec<Sample<f64>> =
            step.fields.iter().map(|field| field.load(&phase)).collect::<Result<_>>()?;
        let mut starts = vec![0];
        let known = |row: &Option<usize>| row.filter(|&row| step.data.known[row]);
        let mut operators: Vec<_> = rows.iter().map(|row| known(row).map(|_| Vec::new())).collect();
        for (field, sample) in step.fields.iter().zip(&samples) {
            let (start, h) = (starts[starts.len() - 1], step.data.operator(field, &sample.domain));
            for (operator, row) in operators.iter_mut().zip(rows) {
                if let (Some(operator), Some(row)) = (operator, row) {
                    let weight = |(site, h): (usize, f64)| (start + site, h * sample.std[site]);
                    operator.extend(sparse::row(&h, *row).map(weight));
                }
            }
            starts.push(start + sample.domain.len());
        }
        let operators = operators.into_iter().map(|h| h.filter(|h| !h.is_empty())).collect();
        let links = rows.iter().map(|_| None).collect();
        let mut state = Self { samples, starts, responses, operators, links };
        for observation in 0..rows.len() {
            let mut rest = state.responses.row(observation).to_vec();
            state.add_operator(observation, -1.0, &mut rest);
            state.row_mut(state.node_of(observation)).copy_from_slice(&rest);
        }
        Ok(state)
    }

    /// Takes an observation for one of a site, if its response is a monotone function of any of these.
    pub fn link(&mut self, observation: usize, sites: &[Node]) {
        let response = self.response(observation);
        let link = |&site: &Node| Some((site, Link::find(self.row(site), &response)?));
        if let Some((site, link)) = sites.iter().find_map(link) {
            self.row_mut(self.node_of(observation)).fill(0.0);
            (self.operators[observation], self.links[observation]) =
                (Some(vec![(site, 1.0)]), Some(link));
        }
    }

    pub fn sites(&self) -> usize {
        self.starts[self.samples.len()]
    }

    pub fn members(&self) -> usize {
        self.responses.ncols()
    }

    pub fn nodes(&self) -> usize {
        self.sites() + self.responses.nrows()
    }

    pub fn node_of(&self, observation: usize) -> Node {
        self.sites() + observation
    }

    pub fn nodes_of(&self, field: usize) -> Range<Node> {
        self.starts[field]..self.starts[field + 1]
    }

    /// A node's field, with the responses as one more, and its row there.
    pub fn locate(&self, node: Node) -> (usize, usize) {
        let field = self.starts.partition_point(|&start| start <= node) - 1;
        (field, node - self.starts[field])
    }

    pub fn row(&self, node: Node) -> &[f64] {
        let (field, row) = self.locate(node);
        let array = self.samples.get(field).map_or(&self.responses, |sample| &sample.anomalies);
        array.row(row).to_slice().expect("rows are contiguous")
    }

    pub fn row_mut(&mut self, node: Node) -> &mut [f64] {
        let (field, row) = self.locate(node);
        let array = self.samples.get_mut(field).map_or(&mut self.responses, |s| &mut s.anomalies);
        array.row_mut(row).into_slice().expect("rows are contiguous")
    }

    /// What the members now predict for an observation, or have at its site if it has a link.
    pub fn response(&self, observation: usize) -> Vec<f64> {
        let mut response = self.row(self.node_of(observation)).to_vec();
        self.add_operator(observation, 1.0, &mut response);
        response
    }

    /// What they predict, through any link.
    pub fn predicted(&self, observation: usize) -> Vec<f64> {
        let response = self.response(observation);
        self.links[observation].as_ref().map(|link| link.responses(&response)).unwrap_or(response)
    }

    fn add_operator(&self, observation: usize, sign: f64, out: &mut [f64]) {
        for &(node, weight) in self.operators[observation].iter().flatten() {
            super::kernels::add_scaled(out, sign * weight, self.row(node));
        }
    }

    fn arrays(&mut self) -> impl Iterator<Item = &mut Array2<f64>> {
        self.samples.iter_mut().map(|sample| &mut sample.anomalies).chain([&mut self.responses])
    }

    pub fn mix(&mut self, mixing: &Mixing) {
        for array in self.arrays() {
            for mut rows in array.axis_chunks_iter_mut(Axis(0), 1 << 13) {
                rows += &tall_product(centred(rows.view()).view(), mixing.0.view());
            }
        }
    }

    pub fn into_updates(self) -> impl Iterator<Item = Box<dyn RowUpdate + 'a>> {
        self.samples.into_iter().map(|sample| Box::new(Moved(sample)) as Box<dyn RowUpdate>)
    }
}

/// A field after the update.
struct Moved<'a>(Sample<'a, f64>);

impl RowUpdate for Moved<'_> {
    fn apply(&self, cells: &[u32], mut members: ArrayViewMut2<f64>) -> Result<()> {
        let Sample { domain, mean, std, anomalies } = &self.0;
        let first = domain.cells.partition_point(|&cell| cell < cells[0]);
        let moved = anomalies.slice(s![first..first + cells.len(), ..]);
        for ((mut row, moved), site) in
            members.rows_mut().into_iter().zip(moved.rows()).zip(first..)
        {
            // A site that did not move comes back bit for bit.
            let (mean, std, scale) = (mean[site], std[site], std[site].recip());
            row.zip_mut_with(&moved, |x, z| *x += std * (z - (*x - mean) * scale));
        }
        Ok(())
    }
}

/// An update, after which the members' deviations from their mean are multiplied by a factor.
pub(super) struct Inflated<'a>(pub Box<dyn RowUpdate + 'a>, pub f64);

impl RowUpdate for Inflated<'_> {
    fn apply(&self, cells: &[u32], mut members: ArrayViewMut2<f64>) -> Result<()> {
        self.0.apply(cells, members.view_mut())?;
        if self.1 != 1.0 {
            let deviations = centred(members.view());
            members.scaled_add(self.1 - 1.0, &deviations);
        }
        Ok(())
    }
}

/// An n x n matrix W that moves any variable's members x by (x - mean) W.
#[derive(Clone)]
pub(super) struct Mixing(pub Array2<f64>);

impl RowUpdate for Mixing {
    fn apply(&self, _: &[u32], mut members: ArrayViewMut2<f64>) -> Result<()> {
        members += &product(centred(members.view()).view(), self.0.view());
        Ok(())
    }
}
