//! Nearest sites by position, in trees small enough that a cancel need not wait long for one.

use assimilo_model::{MAX_AXES, Result};
use rayon::prelude::*;
use rstar::RTree;
use rstar::primitives::GeomWithData;

use super::state::Node;
use crate::shared::monitor::Phase;

pub(super) type Position = [f64; MAX_AXES];
type Tree = RTree<GeomWithData<Position, Node>>;

const SITES_PER_TREE: usize = 1 << 17;

pub(super) struct Forest(Vec<Tree>);

impl Forest {
    pub fn new(sites: impl Iterator<Item = (Position, Node)>, phase: &Phase) -> Result<Self> {
        let sites: Vec<_> = sites.map(|(at, site)| GeomWithData::new(at, site)).collect();
        let trees = sites.par_chunks(SITES_PER_TREE);
        let trees = trees.map(|sites| phase.advance(0).map(|()| RTree::bulk_load(sites.to_vec())));
        trees.collect::<Result<_>>().map(Self)
    }

    /// The `count` nearest sites with their squared distances, nearest first.
    pub fn nearest(&self, position: Position, count: usize) -> Vec<(f64, Node)> {
        let gap = |tree: &Tree| tree.root().envelope().distance_2(&position);
        let mut trees: Vec<_> = self.0.iter().map(|tree| (gap(tree), tree)).collect();
        trees.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut found = Vec::<(f64, Node)>::new();
        for (gap, tree) in trees {
            if found.len() == count && found.last().is_none_or(|last| last.0 <= gap) {
                break;
            }
            let nearest = tree.nearest_neighbor_iter_with_distance_2(position);
            found.extend(nearest.take(count).map(|(site, square)| (square, site.data)));
            found.sort_by(|a, b| a.0.total_cmp(&b.0));
            found.truncate(count);
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shared::monitor::Unwatched;

    #[test]
    fn neighbours_are_found_across_the_trees() {
        let place = |site: usize| [(site % 512) as f64, (site / 512) as f64, 0.0, 0.0];
        let sites = || (0..SITES_PER_TREE + 2000).map(|site| (place(site), site));
        let forest = Forest::new(sites(), &Phase::start(&Unwatched, "", 1)).unwrap();
        for [x, y] in [[7.13, 255.31], [300.37, 256.23], [-3.11, 20.43]] {
            let square = |at: Position| (at[0] - x).powi(2) + (at[1] - y).powi(2);
            let mut all: Vec<_> = sites().map(|(at, site)| (square(at), site)).collect();
            all.sort_by(|a, b| a.0.total_cmp(&b.0));
            let found = forest.nearest([x, y, 0.0, 0.0], 12);
            assert!(found.iter().map(|near| near.1).eq(all[..12].iter().map(|near| near.1)));
        }
    }
}
