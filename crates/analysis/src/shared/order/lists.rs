//! Lists of sites, each counted from a site of its own. On a grid most are then the same few.

use std::collections::HashMap;

use assimilo_numeric::stencils::digest;

/// The most lists that a new one is compared with.
const REMEMBERED: usize = 1 << 16;

#[derive(Clone, Debug, Default)]
pub(super) struct Lists {
    /// List i has the offsets of kind `kinds[i]`.
    kinds: Vec<u32>,
    /// Where each kind's offsets end.
    ends: Vec<usize>,
    /// They wrap around, to stand for negative ones.
    offsets: Vec<u32>,
    by_digest: HashMap<u64, u32>,
}

impl Lists {
    pub fn len(&self) -> usize {
        self.kinds.len()
    }

    #[inline]
    fn offsets(&self, kind: u32) -> &[u32] {
        let start = kind.checked_sub(1).map_or(0, |before| self.ends[before as usize]);
        &self.offsets[start..self.ends[kind as usize]]
    }

    /// Takes the site that the list was pushed with.
    #[inline]
    pub fn get(&self, at: usize, from: u32) -> impl ExactSizeIterator<Item = u32> + Clone {
        self.offsets(self.kinds[at]).iter().map(move |offset| from.wrapping_add(*offset))
    }

    pub fn push(&mut self, from: u32, sites: &[u32]) {
        let offsets = sites.iter().map(|site| site.wrapping_sub(from));
        let is_same = |kind: &u32| self.offsets(*kind).iter().copied().eq(offsets.clone());
        if let Some(kind) = self.kinds.last().copied().filter(is_same) {
            return self.kinds.push(kind);
        }
        let digest = digest(offsets.clone().map(|offset| (offset as usize, 1.0)));
        if let Some(kind) = self.by_digest.get(&digest).copied().filter(is_same) {
            return self.kinds.push(kind);
        }
        if self.by_digest.len() == REMEMBERED {
            self.by_digest.clear();
        }
        self.by_digest.insert(digest, self.ends.len() as u32);
        self.kinds.push(self.ends.len() as u32);
        self.offsets.extend(offsets);
        self.ends.push(self.offsets.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_come_back_as_they_were_and_shifted_copies_are_kept_once() {
        let list =
            |site: u32| [vec![site - 1, site + 9], vec![], vec![0]][site as usize % 3].clone();
        let mut lists = Lists::default();
        (1..31).for_each(|site| lists.push(site, &list(site)));
        assert!((1..31).all(|site| lists.get(site as usize - 1, site).eq(list(site))));
        assert_eq!(lists.offsets.len(), 2 + 10);
    }
}
