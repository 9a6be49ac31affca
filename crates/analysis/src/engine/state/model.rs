//! The fitted linear-Gaussian model, as it is kept with the posterior.
//!
//! It is what the next MDA step builds on, and it answers later questions about the analysis.

use std::ops::Range;

use assimilo_model::{Fitted, Group, Result, Sparse, Vector, fail, sparse};
use assimilo_numeric::gaussian::Gaussian;
use ndarray::Array2;

use crate::engine::prior::Fields;
use crate::engine::scale::errors::Errors;
use crate::engine::sensitivity::operator::Operator;
use crate::engine::solve::{Params, Route, System};
use crate::shared::kept_stencils;
use crate::shared::monitor::Unwatched;

/// The entries allowed in a matrix that is asked for.
const MAX_ENTRIES: usize = 200_000_000;

/// A system whose last rows are one analysis's observations, after those of earlier MDA steps.
pub struct LinearModel {
    pub(crate) fields: Fields,
    pub(crate) system: System,
    /// One per observation that the analysis used.
    pub(crate) rows: Rows,
}

pub(crate) struct Rows {
    /// The error's standard deviation, by which the row was divided.
    pub scale: Vec<f64>,
    /// The mean of the innovations.
    pub innovation: Vec<f64>,
    /// The share of the response's variance that H explains.
    pub explained: Vec<f64>,
}

impl LinearModel {
    pub(crate) fn save(self, method: &str) -> Fitted {
        let (mut fitted, System { prior, operator, errors }) = (Fitted::default(), self.system);
        operator.save(&format!("{method}/operator"), &mut fitted);
        errors.save(&format!("{method}/errors"), &mut fitted);
        kept_stencils::save_prior(&format!("{method}/prior"), prior, &mut fitted);
        let mut put = |part: &str, vector| fitted.put(format!("{method}/{part}"), vector);
        for (at, (name, cells)) in self.fields.into_iter().enumerate() {
            put(&format!("cells/{at:06}/{name}"), Vector::U32(cells));
        }
        put("rows/scale", Vector::F64(self.rows.scale));
        put("rows/innovation", Vector::F64(self.rows.innovation));
        put("rows/explained", Vector::F64(self.rows.explained));
        fitted
    }

    /// Whether this method left a model here.
    pub fn is_in(method: &str, fitted: &Fitted) -> bool {
        fitted.has(&format!("{method}/prior/order"))
    }

    /// The share of the variance that H explains, for each observation that was used, in order.
    pub fn explained<'a>(method: &str, fitted: &'a Fitted) -> Result<&'a [f64]> {
        fitted.f64s(&format!("{method}/rows/explained"))
    }

    /// The model that this method left.
    pub fn load(method: &str, fitted: &Fitted) -> Result<Self> {
        let name = |part: &str| format!("{method}/{part}");
        let system = System {
            prior: load_prior(method, fitted)?,
            operator: Operator::load(&name("operator"), fitted)?,
            errors: Errors::load(&name("errors"), fitted)?,
        };
        let rows = Rows {
            scale: fitted.f64s(&name("rows/scale"))?.to_vec(),
            innovation: fitted.f64s(&name("rows/innovation"))?.to_vec(),
            explained: Self::explained(method, fitted)?.to_vec(),
        };
        Ok(Self { fields: load_fields(method, fitted)?, system, rows })
    }

    /// The number of rows that earlier MDA steps left.
    fn earlier_rows(&self) -> usize {
        self.system.operator.rows() - self.rows.scale.len()
    }

    /// The first step's prior precision among a group's active cells.
    pub fn precision(method: &str, fitted: &Fitted, group: &Group) -> Result<Sparse> {
        let (sites, places) = sites_of(&load_fields(method, fitted)?, group)?;
        let root = load_prior(method, fitted)?.factor().root(sites);
        if root.nnz() > MAX_ENTRIES / 5 {
            fail!(TooLarge, "the precision of {} is too large to send as a matrix", group.name());
        }
        let spread = sparse::from_rows((root.rows(), group.active_count()), |i, out| {
            out.extend(sparse::row(&root, i).map(|(site, value)| (places[site] as usize, value)));
        });
        Ok(sparse::gram(&spread))
    }

    /// H in the data's own units, with a row per observation used and a column per active cell.
    pub fn operator(method: &str, fitted: &Fitted, group: &Group) -> Result<Sparse> {
        let (sites, places) = sites_of(&load_fields(method, fitted)?, group)?;
        let scale = fitted.f64s(&format!("{method}/rows/scale"))?;
        let Some(h) = Operator::load(&format!("{method}/operator"), fitted)?.expand(MAX_ENTRIES)
        else {
            fail!(TooLarge, "H has more than {MAX_ENTRIES} entries, too many to send as a matrix");
        };
        let earlier = h.rows() - scale.len();
        Ok(sparse::from_rows((scale.len(), group.active_count()), |i, out| {
            let own = sparse::row(&h, earlier + i).filter(|(site, _)| sites.contains(site));
            out.extend(own.map(|(site, h)| (places[site - sites.start] as usize, h * scale[i])));
        }))
    }

    /// The part of the mean's change, in each active cell and on the scale of the update, that is
    /// due to these observations, numbered among those used. All the parts sum to the whole.
    pub fn contribution(&self, group: &Group, observations: &[usize]) -> Result<Vec<f64>> {
        let (sites, places) = sites_of(&self.fields, group)?;
        let mut innovations = Array2::zeros((self.system.operator.rows(), 1));
        for &row in observations {
            let Some(&innovation) = self.rows.innovation.get(row) else {
                fail!(
                    UnknownName,
                    "the analysis used {} observations, so there is no row {row}",
                    self.rows.scale.len()
                );
            };
            innovations[[self.earlier_rows() + row, 0]] = innovation;
        }
        let params = Params { route: Route::Auto, tolerance: 1e-8 };
        let solution = self.system.solve::<f64>(innovations.view(), params, &Unwatched)?;
        let mut change = vec![0.0; group.active_count()];
        let own = solution.increments[0].column(0).into_iter().skip(sites.start);
        places.iter().zip(own).for_each(|(&place, &value)| change[place as usize] = value);
        Ok(change)
    }
}

pub(crate) fn load_fields(method: &str, fitted: &Fitted) -> Result<Fields> {
    let prefix = format!("{method}/cells/");
    let fields = fitted.vectors.keys().filter_map(|key| {
        let (_, group) = key.strip_prefix(&prefix)?.split_once('/')?;
        Some(fitted.u32s(key).map(|cells| (group.to_owned(), cells.to_vec())))
    });
    fields.collect()
}

pub(crate) fn load_prior(method: &str, fitted: &Fitted) -> Result<Gaussian> {
    kept_stencils::load_prior(&format!("{method}/prior"), fitted)
}

/// A group's sites, and each one's place among the group's active cells.
fn sites_of(fields: &[(String, Vec<u32>)], group: &Group) -> Result<(Range<usize>, Vec<u32>)> {
    let Some(at) = fields.iter().position(|(name, _)| name == group.name()) else {
        fail!(UnknownName, "group {} took no part in the fitted model", group.name());
    };
    let first = fields[..at].iter().map(|(_, cells)| cells.len()).sum();
    let cells = &fields[at].1;
    let places = group.entries_of(group.active_count(), cells).into_owned();
    if places.last().is_some_and(|&last| last as usize >= group.active_count()) {
        fail!(WrongShape, "group {} is not the one that the model was fitted to", group.name());
    }
    Ok((first..first + cells.len(), places))
}
