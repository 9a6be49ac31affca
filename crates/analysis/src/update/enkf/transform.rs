//! The update in ensemble space.
//!
//! With W^T W = R^-1 and the thin SVD W Y' = U S V^T, the gain is X' V S (I + S^2)^-1 U^T W. The
//! SVD, unlike the normal equations, stays accurate when some errors are tiny.

use assimilo_model::{Error, Fault, Result, sparse};
use assimilo_numeric::dense::{self, Svd};
use ndarray::{Array1, Array2, ArrayViewMut2, Axis, s};

use super::{Enkf, Scheme, inequalities};
use crate::shared::data::Data;
use crate::shared::noise::Noise;
use crate::shared::step::RowUpdate;

/// The data side of an update.
pub(super) struct System {
    pub scheme: Scheme,
    /// Y', after truncation.
    pub anomalies: Array2<f64>,
    /// D; in the square-root update, the single column d - mean(Y).
    pub innovations: Array2<f64>,
    /// R, with the nugget.
    pub noise: Noise,
    /// The directions in ensemble space that the update may use.
    pub rank: usize,
}

/// The members move by their anomalies times `basis` (if any) times `weights`.
pub(super) struct Transform {
    basis: Option<Array2<f64>>,
    weights: Array2<f64>,
}

impl System {
    pub fn new(data: &Data, options: &Enkf) -> Result<Self> {
        let innovations = match options.update {
            Scheme::Stochastic => inequalities::innovations(data)?,
            Scheme::SquareRoot => {
                let mean = data.responses.sum_axis(Axis(1)) / data.responses.ncols() as f64;
                (&data.values - mean).insert_axis(Axis(1))
            }
        };
        let (anomalies, noise) = (data.anomalies(), data.noise.clone());
        let rank = anomalies.nrows().min(anomalies.ncols() - 1);
        let mut system = Self { scheme: options.update, anomalies, innovations, noise, rank };
        if options.nugget > 0.0 {
            system.add_nugget(options.nugget, &data.scale)?;
        }
        if options.truncation < 1.0 {
            system.truncate(options.truncation)?;
        }
        Ok(system)
    }

    /// R + v^2 I, rescaled to a unit diagonal again.
    fn add_nugget(&mut self, nugget: f64, scale: &[f64]) -> Result<()> {
        let shrink: Array1<f64> = scale.iter().map(|s| s / s.hypot(nugget.sqrt())).collect();
        self.anomalies *= &shrink.view().insert_axis(Axis(1));
        self.innovations *= &shrink.view().insert_axis(Axis(1));
        if let Some(r) = self.noise.correlation() {
            self.noise = Noise::new(sparse::from_rows(r.shape(), |i, out| {
                let entry = |j, value| if i == j { 1.0 } else { value * shrink[i] * shrink[j] };
                out.extend(sparse::row(r, i).map(|(j, value)| (j, entry(j, value))));
            }))?;
        }
        Ok(())
    }

    /// Projects Y' on its leading singular directions.
    fn truncate(&mut self, share: f64) -> Result<()> {
        let Svd { values, v, .. } = self.svd()?;
        let (wanted, mut sum) = (share * values.sum(), 0.0);
        let short = values.iter().take_while(|&&value| {
            sum += value;
            sum < wanted
        });
        self.rank = (short.count() + 1).min(self.rank);
        let kept = v.slice(s![.., ..self.rank]);
        self.anomalies =
            dense::product(dense::product(self.anomalies.view(), kept).view(), kept.t());
        Ok(())
    }

    fn svd(&self) -> Result<Svd> {
        dense::thin_svd(self.noise.whiten(self.anomalies.view()).view()).ok_or_else(|| {
            Error::new(Fault::Numerical, "the responses overflow when divided by their errors")
        })
    }

    /// Some of the observations, each with its precision multiplied by a weight.
    pub fn local(&self, rows: &[usize], weights: &[f64]) -> Result<Self> {
        let roots = weights.iter().map(|w| w.sqrt()).collect::<Array1<_>>().insert_axis(Axis(1));
        Ok(Self {
            scheme: self.scheme,
            anomalies: self.anomalies.select(Axis(0), rows) * &roots,
            innovations: self.innovations.select(Axis(0), rows) * &roots,
            noise: self.noise.among(rows)?,
            rank: self.rank.min(rows.len()),
        })
    }

    /// G^T, m x n, where the gain is G times the members less their mean.
    pub fn gain_weights(&self) -> Result<Array2<f64>> {
        let Svd { u, values, v } = self.svd()?;
        let gains = gains(&values, v.nrows());
        Ok(self.noise.whiten_transposed(dense::tall_product((u * gains).view(), v.t())))
    }

    pub fn transform(&self) -> Result<Transform> {
        let Svd { u, values, v } = self.svd()?;
        let (members, rank) = v.dim();
        let whitened = self.noise.whiten(self.innovations.view());
        let shift =
            dense::product(u.t(), whitened.view()) * gains(&values, members).insert_axis(Axis(1));
        let weights = match self.scheme {
            Scheme::Stochastic => shift,
            Scheme::SquareRoot => {
                let shrink = values.mapv(|s| s.hypot(1.0).recip() - 1.0).insert_axis(Axis(1));
                &v.t() * &shrink + shift
            }
        };
        Ok(if 2 * rank < members {
            Transform { basis: Some(v), weights }
        } else {
            Transform { basis: None, weights: dense::product(v.view(), weights.view()) }
        })
    }
}

/// The diagonal of S (I + S^2)^-1 / sqrt(n - 1).
fn gains(values: &Array1<f64>, members: usize) -> Array1<f64> {
    // Centring leaves one singular value that is round-off, but would count beside a huge first.
    let floor = values[0] * f64::EPSILON * members as f64;
    let root = (members as f64 - 1.0).sqrt();
    values.mapv(|s| if s > floor { 1.0 / ((s + s.recip()) * root) } else { 0.0 })
}

impl RowUpdate for Transform {
    fn apply(&self, _: &[u32], members: ArrayViewMut2<f64>) -> Result<()> {
        let mut anomalies = dense::centred(members.view());
        if let Some(basis) = &self.basis {
            anomalies = dense::product(anomalies.view(), basis.view());
        }
        dense::multiply_add(members, 1.0, anomalies.view(), self.weights.view());
        Ok(())
    }
}
