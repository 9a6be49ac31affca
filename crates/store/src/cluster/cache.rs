//! The sealed layers of the sessions that this process used last.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use super::layers::Layer;
use crate::error::Result;
use crate::objects::Objects;
use crate::records::decode;
use crate::{Blob, BlobReader};

/// Of the layers as they are stored. The session in use stays, whatever its size.
const MOST_BYTES: u64 = 64 << 20;

#[derive(Default)]
pub(super) struct Cache(Mutex<HashMap<String, Cached>>);

#[derive(Clone)]
struct Cached {
    blobs: Vec<Blob>,
    layers: Vec<Arc<Layer>>,
    used: Instant,
}

impl Cache {
    /// A layer never changes, so one that is held here is never out of date.
    pub fn layers(
        &self,
        arrays: &Arc<Objects>,
        session: &str,
        blobs: &[Blob],
    ) -> Result<Vec<Arc<Layer>>> {
        let held = self.lock().get(session).cloned();
        let layer = |blob| {
            let known = held.iter().flat_map(|held| held.blobs.iter().zip(&held.layers));
            if let Some((_, layer)) = known.into_iter().find(|(own, _)| *own == blob) {
                return Ok(layer.clone());
            }
            let bytes = BlobReader::object(blob, arrays)?.read_all()?;
            decode(&blob.id, &String::from_utf8_lossy(&bytes))
        };
        let layers = blobs.iter().map(layer).collect::<Result<Vec<_>>>()?;
        self.remember(session, blobs, layers.clone());
        Ok(layers)
    }

    pub fn remember(&self, session: &str, blobs: &[Blob], layers: Vec<Arc<Layer>>) {
        let mut all = self.lock();
        all.remove(session);
        let bytes = |blobs: &[Blob]| blobs.iter().map(|blob| blob.bytes).sum::<u64>();
        let mut total = bytes(blobs) + all.values().map(|held| bytes(&held.blobs)).sum::<u64>();
        while total > MOST_BYTES
            && let Some((oldest, held)) = all.iter().min_by_key(|(_, held)| held.used)
        {
            total -= bytes(&held.blobs);
            let oldest = oldest.clone();
            all.remove(&oldest);
        }
        if !blobs.is_empty() {
            all.insert(
                session.into(),
                Cached { blobs: blobs.into(), layers, used: Instant::now() },
            );
        }
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, Cached>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
