//! A session as one tar file: its records as JSON lines, then the blobs that they name.
//!
//! The first entry is `records-{CRC-32}.jsonl`: a line with the format and the session, and a line
//! `[key, record]` for each record. Each further entry is `blobs/{id}`. No entry's name is ever
//! used as a path.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::array::StoredArray;
use super::ensembles::SlotRecord;
use super::error::{Code, Error, Result, disk, refuse};
use super::groups::StoredPart;
use super::observations::StoredSet;
use super::records::{Durability, FORMAT, for_each_blob};
use super::scope::SESSIONS;
use super::{
    Analysis, Blob, BlobReader, Change, Draft, Ensemble, Inputs, Range, Scope, Session, Status,
    Store, check_name,
};
use assimilo_model::{self as model, Fault};

/// The key of the digest of the archive that a session came from.
const IMPORTED: &str = "imported";

const TAR_BLOCK: u64 = 512;

#[derive(Serialize, Deserialize)]
struct Heading<S> {
    format: usize,
    session: S,
}

/// A session's records at one moment.
pub struct Export {
    session: String,
    records: Vec<u8>,
    blobs: BTreeMap<String, Blob>,
}

impl Store {
    /// Takes a session's records, and checks every blob so that no damaged backup is made.
    pub fn export(&self, session: &str) -> Result<Export> {
        let (mut records, mut blobs) = (Vec::new(), BTreeMap::new());
        self.read(session, |scope| {
            push_line(&mut records, &Heading { format: FORMAT, session: &scope.session });
            let mut after = String::new();
            loop {
                let page = scope.list::<Value>("", Range { after: &after, limit: 256 })?;
                let Some((last, _)) = page.last() else { return Ok(()) };
                after = last.clone();
                for (key, mut record) in page.into_iter().filter(|(key, _)| key != IMPORTED) {
                    note_blobs(&mut record, &mut blobs)?;
                    push_line(&mut records, &(key, record));
                }
            }
        })?;
        let export = Export { session: session.to_owned(), records, blobs };
        for blob in export.blobs.values() {
            export.open(self, blob)?.chunks(|_, _| Ok(()))?;
        }
        Ok(export)
    }

    /// Creates the session `name` from an archive, whole or not at all. `admit` may refuse its
    /// groups. Analyses that had not ended arrive as cancelled.
    pub fn import(
        &self,
        name: &str,
        input: &mut dyn Read,
        max_record_bytes: u64,
        admit: impl FnOnce(&Session) -> Result<()>,
    ) -> Result<(Change, Session)> {
        let mut archive = tar::Archive::new(input);
        let mut entries = archive.entries().map_err(unsound)?.raw(true);
        let first = entries.next().ok_or_else(|| unsound("it is empty"))?.map_err(unsound)?;
        let text = read_records(first, max_record_bytes)?;
        let digest = blake3::hash(text.as_bytes()).to_string();
        let mut lines = text.lines();
        let session = session_of(lines.next().unwrap_or_default(), name)?;
        admit(&session)?;
        let key = format!("{SESSIONS}{name}");
        let earlier = |txn: &super::Txn| match txn.get::<Session>(&key)? {
            Some(first) if Scope::of(txn, name)?.get(IMPORTED)? == Some(digest.clone()) => {
                Ok(Some((Change::Unchanged, first)))
            }
            Some(_) => refuse!(Code::NameTaken, "session {name} exists; import under another name"),
            None => Ok(None),
        };
        if let Some(first) = self.view(name, earlier)? {
            return Ok(first);
        }

        let mut wanted = BTreeMap::new();
        for line in lines.clone() {
            let (key, mut record) =
                serde_json::from_str::<(String, Value)>(line).map_err(unsound)?;
            check_record(&key, &record).map_err(|error| unsound(format!("{key}: {error}")))?;
            note_blobs(&mut record, &mut wanted)?;
        }
        // Blobs get new ids, so that no archive can name another session's.
        let (mut drafts, mut renamed) = (Vec::new(), BTreeMap::new());
        for entry in entries {
            let (id, draft) = self.import_blob(entry.map_err(unsound)?, &mut wanted)?;
            renamed.insert(id, draft.blob.clone());
            drafts.push(draft);
        }
        if let Some(id) = wanted.keys().next() {
            return Err(unsound(format!("it ends before array {id}")));
        }
        self.commit(name, Durability::Synced, drafts, |txn| {
            if let Some(first) = earlier(txn)? {
                return Ok(first);
            }
            txn.put(&key, &session)?;
            let scope = Scope::of(txn, name)?;
            for line in lines.clone() {
                let (key, mut record): (String, Value) =
                    serde_json::from_str(line).map_err(unsound)?;
                for_each_blob(&mut record, &mut |blob| {
                    *blob = serde_json::json!(renamed[&typed::<Blob>(blob)?.id]);
                    Ok(())
                })?;
                scope.put(&key, &record)?;
            }
            for id in scope.keys("analysis/")? {
                let mut analysis = scope.analysis(&id)?;
                if !analysis.status.has_ended() {
                    scope.end(&mut analysis, Status::Cancelled)?;
                }
            }
            scope.put(IMPORTED, &digest).map(|()| (Change::Created, session.clone()))
        })
    }

    fn import_blob(
        &self,
        mut entry: tar::Entry<impl Read>,
        wanted: &mut BTreeMap<String, Blob>,
    ) -> Result<(String, Draft)> {
        let name = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        let Some(blob) = name.strip_prefix("blobs/").and_then(|id| wanted.remove(id)) else {
            return Err(unsound(format!("no record names its entry {name:?}")));
        };
        let (mut writer, mut buffer) = (self.blob_writer(), vec![0; 1 << 18]);
        while let count @ 1.. = entry.read(&mut buffer).map_err(unsound)? {
            writer.push(&buffer[..count])?;
        }
        let draft = writer.finish()?;
        if (draft.blob.bytes, draft.blob.checksum) != (blob.bytes, blob.checksum) {
            return Err(unsound(format!("{name} does not match its checksum")));
        }
        Ok((blob.id, draft))
    }
}

impl Export {
    /// The size of the archive.
    pub fn bytes(&self) -> u64 {
        let sizes = self.blobs.values().map(|blob| blob.bytes).chain([self.records.len() as u64]);
        sizes.map(|size| TAR_BLOCK + size.next_multiple_of(TAR_BLOCK)).sum::<u64>() + 2 * TAR_BLOCK
    }

    /// Fails if one of the blobs has been deleted since the records were taken.
    pub fn write(&self, store: &Store, out: &mut dyn Write) -> model::Result<()> {
        let mut put = |bytes: &[u8]| out.write_all(bytes).map_err(disk);
        let padding = |size: u64| vec![0; (size.next_multiple_of(TAR_BLOCK) - size) as usize];
        let size = self.records.len() as u64;
        put(tar_header(&records_name(&self.records), size).map_err(disk)?.as_bytes())?;
        put(&self.records)?;
        put(&padding(size))?;
        for (id, blob) in &self.blobs {
            let reader = self.open(store, blob);
            let reader = reader.map_err(|error| model::Error::new(Fault::Storage, error.detail))?;
            put(tar_header(&format!("blobs/{id}"), blob.bytes).map_err(disk)?.as_bytes())?;
            reader.chunks(|_, chunk| put(chunk))?;
            put(&padding(blob.bytes))?;
        }
        put(&[0; 2 * TAR_BLOCK as usize])
    }

    fn open(&self, store: &Store, blob: &Blob) -> Result<BlobReader> {
        store.view(&self.session, |txn| {
            if !txn.table.is_linked(&blob.id)? {
                let session = &self.session;
                refuse!(
                    Code::ChangedMeanwhile,
                    "session {session} lost an array meanwhile; try again"
                );
            }
            txn.open(blob)
        })
    }
}

fn tar_header(name: &str, size: u64) -> io::Result<tar::Header> {
    let mut header = tar::Header::new_gnu();
    header.set_path(name)?;
    header.set_size(size);
    header.set_mode(0o644);
    header.set_cksum();
    Ok(header)
}

fn records_name(text: &[u8]) -> String {
    format!("records-{:08x}.jsonl", crc32fast::hash(text))
}

fn push_line(text: &mut Vec<u8>, line: &impl Serialize) {
    serde_json::to_writer(&mut *text, line).expect("JSON into memory");
    text.push(b'\n');
}

fn unsound(why: impl std::fmt::Display) -> Error {
    Error::new(Fault::Malformed, format!("this is not a sound archive of a session: {why}"))
}

fn typed<T: DeserializeOwned>(record: &Value) -> Result<T> {
    T::deserialize(record).map_err(|error| Error::new(Fault::Malformed, error.to_string()))
}

fn note_blobs(record: &mut Value, blobs: &mut BTreeMap<String, Blob>) -> Result<()> {
    for_each_blob(record, &mut |value| {
        let blob: Blob = typed(value)?;
        match blobs.insert(blob.id.clone(), blob.clone()) {
            Some(other) if other != blob => Err(unsound("two records disagree about an array")),
            _ => Ok(()),
        }
    })
}

fn read_records(mut entry: tar::Entry<impl Read>, most: u64) -> Result<String> {
    if entry.size() > most {
        refuse!(Fault::TooLarge, "the archive's records take {} bytes, above {most}", entry.size());
    }
    let mut text = String::new();
    entry.read_to_string(&mut text).map_err(unsound)?;
    if *entry.path_bytes() != *records_name(text.as_bytes()).as_bytes() {
        return Err(unsound("its records do not match their checksum"));
    }
    Ok(text)
}

fn session_of(heading: &str, name: &str) -> Result<Session> {
    let Heading::<Value> { format, session } = serde_json::from_str(heading).map_err(unsound)?;
    if format > FORMAT {
        refuse!(
            Fault::Malformed,
            "the archive has format {format}, above {FORMAT}; upgrade assimilo"
        );
    }
    let Session { created, groups, .. } = typed(&session).map_err(unsound)?;
    Session { name: name.to_owned(), created, groups }.checked()
}

/// Checks that a record is what its key says, since the rest of the store takes that on trust.
fn check_record(key: &str, record: &Value) -> Result<()> {
    let parts: Vec<_> = key.split('/').collect();
    let mut names = parts.iter().filter(|part| parts[0] != "use" || !part.is_empty());
    names.try_for_each(|name| check_name("record's", name))?;
    let sound = match parts[..] {
        ["part", _, _] | ["matrix", _, "covariance"] | ["matrix", _, "operator", _] => {
            typed::<StoredPart>(record).map(|_| true)?
        }
        ["set", _] => typed(record).map(|set: StoredSet| set.size as u64 <= set.blob.bytes)?,
        ["ensemble", _] => typed::<Ensemble>(record)?.members.is_sorted_by(|a, b| a < b),
        ["array", _, _, _] => typed::<SlotRecord>(record).map(|_| true)?,
        ["member", _, _, _, _] => typed::<StoredArray>(record)?.columns == 1,
        ["forecast", _, _, _] => typed::<super::forecasts::Piece>(record)?.is_sound(),
        ["form", _, _] => record.is_object(),
        ["analysis", id] => typed::<Analysis>(record)?.id == id,
        ["inputs", _] => typed::<Inputs>(record)?.is_consistent(),
        ["claim", _] => record.is_string(),
        ["latest", "parametric"] => typed::<(String, Blob)>(record).map(|_| true)?,
        ["use", .., "", _] => record.is_null(),
        _ => false,
    };
    if !sound {
        refuse!(Fault::Malformed, "the record does not fit its key");
    }
    Ok(())
}
