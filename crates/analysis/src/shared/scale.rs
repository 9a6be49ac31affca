//! The scale of each site of a field.

use assimilo_model::Domain;
use assimilo_numeric::special::mean_and_std;

/// Moves each standard deviation towards its region's, as far as sampling error explains their
/// differences. No site moves by more than that error allows, so one that truly differs keeps its
/// own scale: Efron and Morris (1972), "Limiting the risk of Bayes and empirical Bayes estimators".
pub(crate) fn pooled_scales(domain: &Domain, std: &[f64], members: usize) -> Vec<f64> {
    const MOST_ERRORS: f64 = 3.0;
    let regions = &domain.regions().unwrap_or_else(|| vec![0; std.len()]);
    // The variance of the logarithm of a standard deviation with this many degrees of freedom.
    let freedom = members as f64 - 1.0;
    let noise = 0.5 / freedom + 0.5 / (freedom * freedom);
    let most = MOST_ERRORS * noise.sqrt();
    let mut logs = vec![Vec::new(); regions.iter().max().map_or(0, |&last| last as usize + 1)];
    std.iter().zip(regions).for_each(|(std, &region)| logs[region as usize].push(std.ln()));
    let moments: Vec<_> = logs.iter().map(|logs| mean_and_std(logs)).collect();
    let shrunk = |(std, &region): (&f64, &u32)| {
        let (mean, spread) = moments[region as usize];
        let share = if spread * spread > noise { noise / (spread * spread) } else { 1.0 };
        std * (share * (mean - std.ln())).clamp(-most, most).exp()
    };
    std.iter().zip(regions).map(shrunk).collect()
}
