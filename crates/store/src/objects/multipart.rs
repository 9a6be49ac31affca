//! Sends a file to a bucket, in parts that S3 accepts.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use object_store::multipart::PartId;
use object_store::path::Path;
use object_store::{MultipartId, ObjectStoreExt, PutPayload};
use tokio::task::JoinSet;

use super::bucket::{Bucket, Room};
use super::{Object, Objects, Patience};
use assimilo_model::{Error, Fault, Result};

/// S3 wants at least 5 MiB in every part but the last.
const LEAST_PART_BYTES: u64 = 8 << 20;

/// S3's limit. With parts of up to 5 GiB, it is also its limit on an object's size.
const MOST_PARTS: u64 = 10_000;

const PARTS_AT_ONCE: usize = 4;

/// Equal parts, since some stores ask for that too.
fn parts(size: u64) -> impl Iterator<Item = Range<u64>> {
    let length = size.div_ceil(MOST_PARTS).max(LEAST_PART_BYTES);
    (0..size).step_by(length as usize).map(move |start| start..size.min(start + length))
}

fn read(source: &Object, part: Range<u64>) -> Result<PutPayload> {
    let mut bytes = vec![0; (part.end - part.start) as usize];
    source.read_at(part.start, &mut bytes).map(|()| bytes.into())
}

pub(super) struct Upload<'a> {
    pub bucket: &'a Arc<Bucket>,
    pub source: Object,
    pub size: u64,
    pub name: &'a str,
    pub patience: &'a Patience,
}

impl Objects {
    /// The object appears whole, or not at all.
    pub(super) fn upload(&self, upload: &Upload) -> Result<()> {
        let &Upload { bucket, size, name, patience, .. } = upload;
        if size <= LEAST_PART_BYTES {
            return self.put_whole(name, read(&upload.source, 0..size)?, patience);
        }
        let path = name.into();
        let id = self.ask(patience, Room::Needed, || bucket.parts.create_multipart(&path))?;
        let sent = self.send_parts(upload, &id).and_then(|parts| self.complete(upload, &id, parts));
        sent.inspect_err(|_| {
            let abort = || bucket.parts.abort_multipart(&path, &id);
            if let Err(error) = self.ask(&Patience::of_one_try(), Room::NotNeeded, abort) {
                tracing::warn!(%error, name, "the bucket keeps the parts of a failed upload");
            }
        })
    }

    fn send_parts(&self, upload: &Upload, id: &MultipartId) -> Result<Vec<PartId>> {
        let (mut waiting, mut sending) = (parts(upload.size).enumerate(), JoinSet::new());
        let mut sent = std::collections::BTreeMap::new();
        loop {
            for (number, part) in waiting.by_ref().take(PARTS_AT_ONCE - sending.len()) {
                let (bucket, patience) = (upload.bucket.clone(), upload.patience.clone());
                let (path, id) = (Path::from(upload.name), id.clone());
                let bytes = read(&upload.source, part)?;
                let send = async move {
                    let put = || bucket.parts.put_part(&path, &id, number, bytes.clone());
                    bucket.retry(&patience, Room::Needed, put).await.map(|part| (number, part))
                };
                sending.spawn_on(send, self.runtime.handle());
            }
            let Some(joined) = self.runtime.wait(sending.join_next()) else {
                return Ok(sent.into_values().collect());
            };
            let (number, part) =
                joined.map_err(|e| Error::new(Fault::Storage, e.to_string()))??;
            sent.insert(number, part);
        }
    }

    fn complete(&self, upload: &Upload, id: &MultipartId, parts: Vec<PartId>) -> Result<()> {
        let (path, asked) = (Path::from(upload.name), AtomicBool::new(false));
        self.ask(upload.patience, Room::Needed, || async {
            let asked_before = asked.swap(true, Ordering::Relaxed);
            match upload.bucket.completions.complete_multipart(&path, id, parts.clone()).await {
                // A try whose reply was lost may have completed the upload, which is then unknown.
                Err(unknown @ object_store::Error::NotFound { .. }) if asked_before => {
                    let whole = self.store.head(&path).await?.size == upload.size;
                    if whole { Ok(()) } else { Err(unknown) }
                }
                outcome => outcome.map(drop),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn parts_keep_to_the_limits_of_s3() {
        for size in [(8 << 20) + 1, 8_000_000_000, 83_886_080_001, 1 << 40, 50_000 << 30] {
            let parts: Vec<_> = super::parts(size).collect();
            assert!(
                parts.len() <= 10_000 && parts.windows(2).all(|two| two[0].end == two[1].start)
            );
            assert_eq!((parts[0].start, parts.last().unwrap().end), (0, size));
            assert!((5 << 20..=5 << 30).contains(&parts[0].end));
        }
    }
}
