//! What the earlier steps of an MDA schedule left.

use assimilo_model::{Fitted, Result, fail};
use assimilo_numeric::gaussian::Gaussian;

use crate::engine::prior::Fields;
use crate::engine::solve::System;
use crate::engine::state::model::{self, LinearModel};
use crate::shared::step::Step;

pub(crate) struct Earlier<'a> {
    method: &'a str,
    fitted: &'a Fitted,
    /// The first step's sites.
    pub fields: Fields,
}

impl<'a> Earlier<'a> {
    /// `None` at the first step.
    pub fn find(step: &Step<'a>, method: &'a str) -> Result<Option<Self>> {
        if step.number == 1 {
            return Ok(None);
        }
        let number = step.number;
        let Some(fitted) = step.previous.filter(|fitted| LinearModel::is_in(method, fitted)) else {
            fail!(
                MdaConflict,
                "MDA step {number} of {method} builds on the model that {method} fitted at step {}, \
             which is missing; use one method for the whole schedule",
                number - 1
            );
        };
        let fields = model::load_fields(method, fitted)?;
        if !fields.iter().map(|(name, _)| name).eq(step.fields.iter().map(|f| f.group.name())) {
            fail!(
                MdaConflict,
                "the groups or their roles differ from those of MDA step {}",
                number - 1
            );
        }
        Ok(Some(Self { method, fitted, fields }))
    }

    pub fn prior(&self) -> Result<Gaussian> {
        model::load_prior(self.method, self.fitted)
    }

    /// The first step's prior, and the rows of all steps so far.
    pub fn system(&self) -> Result<System> {
        Ok(LinearModel::load(self.method, self.fitted)?.system)
    }
}
