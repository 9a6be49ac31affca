//! The members that fit far worse than the rest, and those that are fit to forecast with.

use assimilo_numeric::special::median;
use serde::Serialize;
use utoipa::ToSchema;

use super::SetFindings;
use super::assess::{Side, member_misfit};
use super::fit::WORST_SERIES;
use super::warnings::{self, POOR_FIT, Warning, listed};

/// A straggler's misfit is over `FACTOR + BY_CHANCE / m` times the median's, or that many times 1
/// if the median's is less. With few data, m, a sound member's can be large by chance.
const FACTOR: f64 = 5.0;
const BY_CHANCE: f64 = 25.0;

/// A series is named if it holds this share of what the member's worst one does.
const NOTABLE: f64 = 0.2;

/// A member that fits far worse than the rest.
#[derive(Serialize, ToSchema)]
pub struct Straggler {
    pub id: u32,
    pub misfit: f64,
    /// The series that it misses most, worst first.
    pub series: Vec<String>,
}

pub(super) struct Census {
    pub median: f64,
    pub stragglers: Vec<Straggler>,
    pub fit: Vec<u32>,
}

impl Census {
    pub fn take(sets: &[SetFindings], ids: &[u32], side: Side) -> Self {
        let misfit = |column| Some((column, member_misfit(sets, column, side)?));
        let misfits: Vec<_> = (0..ids.len()).filter_map(misfit).collect();
        let median = median(misfits.iter().map(|member| member.1).collect());
        let used: usize = sets.iter().map(|set| set.values.len() - set.dropped.len()).sum();
        let most = median.max(1.0) * (FACTOR + BY_CHANCE / used as f64);
        let (mut behind, fit): (Vec<_>, Vec<_>) = misfits.into_iter().partition(|own| own.1 > most);
        behind.sort_by(|a, b| b.1.total_cmp(&a.1));
        let straggler = |(column, misfit): (usize, f64)| Straggler {
            id: ids[column],
            misfit,
            series: missed(sets, column, side),
        };
        Self {
            median,
            stragglers: behind.into_iter().map(straggler).collect(),
            fit: fit.into_iter().map(|(column, _)| ids[column]).collect(),
        }
    }
}

fn missed(sets: &[SetFindings], column: usize, side: Side) -> Vec<String> {
    let mut all = Vec::new();
    for set in sets {
        let worst = side(set).and_then(|fit| fit.worst.get(column));
        all.extend(worst.into_iter().flatten().map(|&(row, sum)| (set.series_name(row), sum)));
    }
    all.sort_by(|a, b| b.1.total_cmp(&a.1));
    let notable = all.iter().take(WORST_SERIES).filter(|own| own.1 >= NOTABLE * all[0].1);
    notable.map(|own| own.0.to_owned()).collect()
}

/// While the median member is far from the data too, a long tail is nothing to remark on.
pub(super) fn warning(stragglers: &[Straggler], median: Option<f64>) -> Option<Warning> {
    let (worst, median) = (stragglers.first()?.misfit, median.filter(|&own| own <= POOR_FIT)?);
    let members: Vec<_> = stragglers.iter().map(|member| member.id).collect();
    let mut keys = Vec::new();
    for name in stragglers.iter().flat_map(|member| &member.series) {
        if !keys.contains(name) {
            keys.push(name.clone());
        }
    }
    let (who, they) = match members.len() {
        1 => (format!("Member {} has a misfit of", members[0]), "It misses"),
        _ => (format!("Members {} have misfits of up to", listed(&members)), "They miss"),
    };
    let missed =
        if keys.is_empty() { String::new() } else { format!(" {they} {}.", listed(&keys)) };
    let message = format!("{who} {worst:.1}, where the median member has {median:.1}.{missed}");
    let mend = "Check those runs. Another round may bring them in; otherwise forecast with the \
                other members, which fit_members lists.";
    Some(Warning { members, keys, ..warnings::warning("stragglers", message, mend) })
}
