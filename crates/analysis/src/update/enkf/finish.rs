//! Inflation and random rotation, after the update proper.

use std::sync::Arc;

use assimilo_model::{Result, fail};
use assimilo_numeric::{dense, random};
use ndarray::{Array2, ArrayViewMut2};

use super::Enkf;
use crate::shared::step::{RowUpdate, Step};

#[derive(Clone)]
pub(super) struct Finish {
    inflation: f64,
    rotation: Option<Arc<Array2<f64>>>,
}

struct Finished<'a>(Arc<dyn RowUpdate + 'a>, Finish);

impl Finish {
    pub fn new(options: &Enkf, step: &Step) -> Result<Self> {
        let rotation = options.rotate.then(|| rotation(step)).transpose()?.map(Arc::new);
        Ok(Self { inflation: options.inflation, rotation })
    }

    pub fn after<'a>(&self, update: Arc<dyn RowUpdate + 'a>) -> Box<dyn RowUpdate + 'a> {
        Box::new(Finished(update, self.clone()))
    }
}

/// A uniformly random orthogonal map of the vectors that sum to zero: the polar factor of a
/// Gaussian matrix with centred rows and columns.
fn rotation(step: &Step) -> Result<Array2<f64>> {
    let (n, mut rng) = (step.members(), step.streams.named("rotation").stream(0));
    let draws = Array2::from_shape_simple_fn((n, n), || random::normal(&mut rng));
    let Some(svd) = dense::thin_svd(dense::centred(dense::centred(draws.view()).t()).view()) else {
        fail!(Numerical, "the random rotation could not be computed; try another seed");
    };
    // The last singular pair is the constant vector, which anomalies have no part of.
    Ok(dense::product(svd.u.view(), svd.v.t()))
}

impl RowUpdate for Finished<'_> {
    fn apply(&self, cells: &[u32], mut members: ArrayViewMut2<f64>) -> Result<()> {
        let Self(update, Finish { inflation, rotation }) = self;
        update.apply(cells, members.view_mut())?;
        if *inflation != 1.0 || rotation.is_some() {
            let anomalies = dense::centred(members.view());
            members -= &anomalies;
            match rotation {
                Some(turn) => {
                    dense::multiply_add(members, *inflation, anomalies.view(), turn.view())
                }
                None => members.scaled_add(*inflation, &anomalies),
            }
        }
        Ok(())
    }
}
