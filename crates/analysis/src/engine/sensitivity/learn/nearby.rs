//! The features around an observation's location, at every scale.
//!
//! A search by correlation misses the many weak influences near a well, and lets in far ones by
//! chance. These candidates cost the members nothing to find.

use ndarray::ArrayView1;

use super::candidates::Candidate;
use super::features::Features;

/// The features taken from the sites, and from each tier of averages.
const COUNT: usize = 24;

/// A place with no depth is equally near to all layers. Such ties are kept, up to this many.
const WITH_TIES: usize = 8 * COUNT;

/// Each is scored by 1 over its rank in distance within its tier, which takes no length scale. The
/// search descends from the widest averages, and looks only among what the nearest of those read.
pub(super) fn candidates(features: &Features, place: ArrayView1<f64>) -> Vec<Candidate> {
    let (mut found, mut reached) = (Vec::new(), Vec::new());
    for block in features.blocks.iter().rev().filter(|block| features.has_places(block)) {
        let own = block.first..block.first + block.anomalies.nrows();
        let mut pool: Vec<usize> = reached
            .extract_if(.., |entry: &mut (usize, f64)| own.contains(&entry.0))
            .map(|entry| entry.0)
            .collect();
        if pool.is_empty() {
            pool.extend(own);
        }
        pool.sort_unstable();
        pool.dedup();
        let mut pool: Vec<_> = pool.into_iter().map(|f| (features.distance(f, place), f)).collect();
        pool.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut rank = 0;
        for ties in pool[..pool.len().min(WITH_TIES)].chunk_by(|a, b| a.0 == b.0) {
            rank += ties.len();
            for &(_, feature) in ties {
                found.push(Candidate { feature: feature as u32, score: (rank as f32).recip() });
                features.sources(feature, &mut reached);
            }
            if rank >= COUNT {
                break;
            }
        }
    }
    found
}
