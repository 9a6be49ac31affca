//! A session's records as a stack of layers, each of which overrides those below.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::error::Result;
use crate::records::{Keys, Table, blob_ids, decode, end};

/// Records by key. `None` hides a record of a lower layer.
pub(super) type Layer = BTreeMap<String, Option<Arc<str>>>;

/// Under this, each blob's id is the key of the number of records that name it.
const LINKS: &str = "link/";

pub(super) fn bytes(layer: &Layer) -> usize {
    layer.iter().map(|(key, text)| key.len() + text.as_deref().map_or(0, str::len)).sum()
}

/// The top layer takes the changes; the others never change.
pub(super) struct Stack {
    /// The lowest first.
    pub sealed: Vec<Arc<Layer>>,
    pub top: RefCell<Layer>,
    /// The blobs that have lost a reference.
    unlinked: RefCell<BTreeSet<String>>,
}

impl Stack {
    pub fn new(sealed: Vec<Arc<Layer>>, top: Layer) -> Self {
        Self { sealed, top: top.into(), unlinked: RefCell::default() }
    }

    /// The blobs that some record names.
    pub fn linked(&self) -> Result<Vec<String>> {
        let links = self.scan(LINKS..&end(LINKS), usize::MAX)?;
        Ok(links.into_iter().map(|(key, _)| key[LINKS.len()..].to_owned()).collect())
    }

    /// The blobs whose last reference went in this transaction.
    pub fn unused(&self) -> Vec<String> {
        self.unlinked.take().into_iter().filter(|id| self.links(id).is_none()).collect()
    }

    pub fn has_under(&self, prefix: &str) -> Result<bool> {
        Ok(!self.scan(prefix..&end(prefix), 1)?.is_empty())
    }

    /// The top, merged with the sealed layers that are not much larger, and how many it leaves.
    /// So sizes at least double downwards, and a record is rewritten a logarithmic number of times.
    pub fn merged(&self) -> (Layer, usize) {
        let (mut merged, mut left) = (self.top.borrow().clone(), self.sealed.len());
        while left > 0 && bytes(&self.sealed[left - 1]) <= 2 * bytes(&merged) {
            left -= 1;
            let newer = std::mem::replace(&mut merged, Layer::clone(&self.sealed[left]));
            merged.extend(newer);
        }
        merged.retain(|key, text| text.is_some() || find(&self.sealed[..left], key).is_some());
        (merged, left)
    }

    fn set(&self, key: &str, text: Option<Arc<str>>) {
        let mut top = self.top.borrow_mut();
        if text.is_some() || find(&self.sealed, key).is_some() {
            top.insert(key.to_owned(), text);
        } else {
            top.remove(key);
        }
    }

    fn links(&self, id: &str) -> Option<Arc<str>> {
        let key = format!("{LINKS}{id}");
        self.top.borrow().get(&key).cloned().unwrap_or_else(|| find(&self.sealed, &key))
    }

    fn add_links(&self, id: &str, change: i64) -> Result<()> {
        let key = format!("{LINKS}{id}");
        let count = self.links(id).map_or(Ok(0), |text| decode::<i64>(&key, &text))? + change;
        self.set(&key, (count > 0).then(|| count.to_string().into()));
        Ok(())
    }
}

fn find(layers: &[Arc<Layer>], key: &str) -> Option<Arc<str>> {
    layers.iter().rev().find_map(|layer| layer.get(key))?.clone()
}

impl Table for Stack {
    fn scan(&self, keys: Keys, limit: usize) -> Result<Vec<(String, String)>> {
        use std::ops::Bound::{Excluded, Included};
        let (top, bounds) = (self.top.borrow(), (Included(keys.start), Excluded(keys.end)));
        let layers = self.sealed.iter().map(|layer| &**layer).chain([&*top]);
        let mut cursors: Vec<_> = layers.map(|l| l.range::<str, _>(bounds).peekable()).collect();
        let merged = std::iter::from_fn(|| {
            let key = cursors.iter_mut().filter_map(|cursor| Some(cursor.peek()?.0)).min()?;
            // Every layer that has the key moves on, and the highest one counts.
            cursors.iter_mut().filter_map(|cursor| cursor.next_if(|(own, _)| *own == key)).last()
        });
        let records = merged.filter_map(|(key, text)| Some((key.clone(), text.as_deref()?.into())));
        Ok(records.take(limit).collect())
    }

    fn insert(&self, key: &str, text: String, blobs: &BTreeSet<String>) -> Result<()> {
        self.set(key, Some(text.into()));
        blobs.iter().try_for_each(|id| self.add_links(id, 1))
    }

    fn delete(&self, keys: Keys) -> Result<()> {
        for (key, text) in self.scan(keys, usize::MAX)? {
            self.set(&key, None);
            for id in blob_ids(&mut decode(&key, &text)?)? {
                self.add_links(&id, -1)?;
                self.unlinked.borrow_mut().insert(id);
            }
        }
        Ok(())
    }

    fn is_linked(&self, id: &str) -> Result<bool> {
        Ok(self.links(id).is_some())
    }

    fn inline(&self, _: &str) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn any_changes_and_merges_leave_what_one_map_would_hold() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let (mut stack, mut model) = (Stack::new(Vec::new(), Layer::new()), BTreeMap::new());
        let text = |blob: &String| format!(r#"{{"blob/id":"{blob}"}}"#);
        let named = |model: &BTreeMap<_, String>| model.values().cloned().collect::<BTreeSet<_>>();
        let mut deepest = 0;
        for _ in 0..3000 {
            let (first, before) = (rng.random_range(0..400), named(&model));
            let width = if rng.random_bool(0.05) { 20 } else { 1 };
            let [start, end] = [first, first + width].map(|number| format!("data/{number:03}"));
            stack.delete(&start..&end).unwrap();
            model.retain(|key, _| !(&start..&end).contains(&key));
            if width == 1 {
                let blob = rng.random_range(0..150).to_string();
                stack.insert(&start, text(&blob), &[blob.clone()].into()).unwrap();
                model.insert(start.clone(), blob);
            }
            assert!(stack.unused().iter().eq(before.difference(&named(&model))));
            assert!(stack.linked().unwrap().into_iter().eq(named(&model)));
            let expected =
                model.range(start.clone()..).map(|(key, blob)| (key.clone(), text(blob)));
            assert_eq!(stack.scan(&start.."data0", 30).unwrap(), Vec::from_iter(expected.take(30)));
            if rng.random_bool(0.2) {
                let (merged, left) = stack.merged();
                stack =
                    Stack::new([&stack.sealed[..left], &[merged.into()]].concat(), Layer::new());
                deepest = deepest.max(stack.sealed.len());
            }
        }
        assert!((3..10).contains(&deepest), "{deepest} layers");
    }
}
