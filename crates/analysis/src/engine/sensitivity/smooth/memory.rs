//! What the smooth fits hold, which follows the fields and the members and not the sites.

use assimilo_model::Group;

use super::POOLED_SERIES;
use super::tuning::MOST_MEMBERS;
use crate::shared::field::has_geometry;

/// About the most features that a series' windows have in one field. Windows overlap, so a small
/// field has up to so many for each site.
const FEATURES_A_FIELD: u64 = 3000;
const FEATURES_A_SITE: u64 = 4;

/// The pooled series' kernels, and each thread's regression. `has_steps` doubles the runs.
pub(crate) fn bytes(
    groups: &[&Group],
    series: usize,
    members: usize,
    has_steps: bool,
    most_scalars: usize,
) -> u64 {
    let runs_of = |members: usize| members as u64 * (1 + u64::from(has_steps));
    let (runs, tuned) = (runs_of(members), runs_of(members.min(MOST_MEMBERS)));
    let (mut features, mut scalars, mut kernel) = (0, 0, 0);
    for group in groups {
        let sites = group.active_count() as u64;
        if has_geometry(group) {
            let own = FEATURES_A_FIELD.min(FEATURES_A_SITE * sites);
            // About two wide windows a level, each a triangle in single precision.
            let triangles = u64::from(sites.max(1).ilog2()) + 5;
            features += own;
            kernel += (triangles * 2 * tuned * tuned).min(16 * own * tuned);
        } else if group.active_count() <= most_scalars {
            scalars += sites;
        }
    }
    (features, kernel) = (features + scalars, kernel + 4 * scalars * tuned);
    let system = features.min(runs);
    let regression = runs * (12 * features + 16 * system) + 24 * system * system;
    let threads = rayon::current_num_threads().min(series) as u64;
    (series.min(POOLED_SERIES) as u64 * kernel).max(threads * kernel) + threads * regression
}
