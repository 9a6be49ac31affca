//! Whether a field's members are far from Gaussian.

use assimilo_model::Result;
use assimilo_numeric::special::mean_and_std;

use crate::shared::field::{Field, has_geometry};

/// Fewer sites or members than these show no shape.
const MIN_SITES: usize = 16;
const MIN_MEMBERS: usize = 10;

/// A log-normal whose logarithm has a standard deviation of 0.16 has this skewness.
const SKEWED: f64 = 0.5;

/// A uniform distribution has an excess kurtosis of -1.2, and two equal facies have nearly -2.
const FLAT: f64 = -0.7;

/// The shape of each site's members about their own mean, so that a trend or a zone has no part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    Gaussian,
    LogNormal,
    Other,
}

impl Shape {
    /// On the scale of the field's transform. A group with no geometry counts as Gaussian.
    pub fn of(field: &Field) -> Result<Self> {
        let n = field.members();
        if !has_geometry(field.group) || n < MIN_MEMBERS {
            return Ok(Self::Gaussian);
        }
        let mut values = field.glimpse()?;
        if values.len() < MIN_SITES * n || !is_far_from_gaussian(&values, n) {
            return Ok(Self::Gaussian);
        }
        let positive = values.iter().all(|&x| x > 0.0);
        values.iter_mut().for_each(|x| *x = x.ln());
        Ok(if positive && !is_far_from_gaussian(&values, n) {
            Self::LogNormal
        } else {
            Self::Other
        })
    }
}

/// Sites are correlated but members are not, so the members give the moments' standard errors.
fn is_far_from_gaussian(values: &[f64], n: usize) -> bool {
    let (mut third, mut fourth, mut sites) = (vec![0.0; n], vec![0.0; n], 0.0);
    for members in values.chunks_exact(n) {
        let (mean, std) = mean_and_std(members);
        let scale = (n as f64 / (n - 1) as f64).sqrt() / std;
        if scale.is_normal() {
            for ((x, third), fourth) in members.iter().zip(&mut third).zip(&mut fourth) {
                let z = (x - mean) * scale;
                // Hermite polynomials, which leave out the part that the first two moments fix.
                *third += z * (z * z - 3.0);
                *fourth += z * z * (z * z - 6.0) + 3.0;
            }
            sites += 1.0;
        }
    }
    let moment = |sums: &[f64]| {
        let (mean, std) = mean_and_std(sums);
        (mean / sites, 2.0 * std / sites / (n as f64).sqrt())
    };
    let ((skewness, skewness_doubt), (kurtosis, kurtosis_doubt)) =
        (moment(&third), moment(&fourth));
    let unbiased = kurtosis + 6.0 / (n + 1) as f64;
    skewness.abs() - skewness_doubt > SKEWED || unbiased + kurtosis_doubt < FLAT
}
