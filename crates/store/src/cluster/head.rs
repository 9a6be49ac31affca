//! The one value that stands for a session, and how it is replaced exactly once.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use super::bucket::{Bucket, Swap};
use super::layers::Layer;
use super::nats::Deadline;
use crate::Blob;
use crate::error::{Result, refuse};
use assimilo_model::Fault;

const PREFIX: &str = "session.";

/// A writer whose reply was lost can learn the outcome until this many commits have followed.
const COMMITS_KEPT: usize = 64;

#[derive(Default, Deserialize, Serialize)]
pub(super) struct Head {
    /// The number of commits so far.
    version: usize,
    /// A random id for each of the latest, the oldest first.
    commits: Vec<u64>,
    /// The lower layers of the records, the lowest first.
    pub sealed: Vec<Blob>,
    pub top: Layer,
    /// Whether the session has analyses that have not ended.
    pub unfinished: bool,
    /// The bucket's own count; 0 if it has no such key.
    #[serde(skip)]
    pub revision: u64,
}

/// A name may hold characters that a key may not.
pub(super) fn key(session: &str) -> String {
    format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode(session))
}

/// The names of all heads, those of deleted sessions too, in order; and the revision they are from.
pub(super) fn names(bucket: &Bucket) -> Result<(Vec<String>, u64)> {
    let (keys, revision) = bucket.keys(PREFIX)?;
    let name = |key| String::from_utf8(URL_SAFE_NO_PAD.decode(key).ok()?).ok();
    let mut names: Vec<_> = keys.into_iter().filter_map(name).collect();
    names.sort();
    Ok((names, revision))
}

impl Head {
    pub fn read(bucket: &Bucket, session: &str, deadline: Deadline) -> Result<Self> {
        let entry = bucket.get(&key(session), deadline)?;
        Ok(entry
            .map_or_else(Self::default, |entry| Self { revision: entry.revision, ..entry.value }))
    }

    /// Whether the session was deleted, or never made.
    pub fn is_empty(&self) -> bool {
        self.sealed.is_empty() && self.top.is_empty()
    }

    /// The head to follow this one, with no records yet.
    pub fn successor(&self) -> Self {
        let kept = &self.commits[self.commits.len().saturating_sub(COMMITS_KEPT - 1)..];
        let commits = [kept, &[rand::random()]].concat();
        Self { version: self.version + 1, commits, revision: self.revision, ..Self::default() }
    }

    /// Writes a successor. Returns `false` if another came first, and an error if it cannot tell.
    pub fn publish(&self, bucket: &Bucket, session: &str, deadline: Deadline) -> Result<bool> {
        let mut doubt = None;
        loop {
            let cause = match (bucket.swap(&key(session), self.revision, self), doubt.take()) {
                (Swap::Done(_), _) => return Ok(true),
                (Swap::Refused, None) => return Ok(false),
                // This may have been refused because an earlier try arrived after all.
                (Swap::Unknown(cause), _) | (Swap::Refused, Some(cause)) => cause,
            };
            let now = Self::read(bucket, session, deadline)?;
            if now.revision > self.revision {
                return self.is_ancestor_of(&now);
            }
            bucket.nats.runtime.wait(deadline.pause(Duration::from_millis(20), &cause))?;
            doubt = Some(cause);
        }
    }

    fn is_ancestor_of(&self, later: &Self) -> Result<bool> {
        let Some(since) = later.version.checked_sub(self.version) else { return Ok(false) };
        match later.commits.iter().rev().nth(since) {
            Some(commit) => Ok(Some(commit) == self.commits.last()),
            None => refuse!(
                Fault::Unavailable,
                "NATS did not say whether it stored the change; send the request again"
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_head_tells_which_of_two_rivals_won_for_as_long_as_it_can() {
        let base = Head::default().successor();
        let (winner, loser) = (base.successor(), base.successor());
        assert_eq!(loser.is_ancestor_of(&winner), Ok(false));
        let mut later = winner.successor();
        for _ in 1..COMMITS_KEPT {
            assert_eq!(winner.is_ancestor_of(&later), Ok(true));
            assert_eq!(loser.is_ancestor_of(&later), Ok(false));
            later = later.successor();
        }
        assert!(winner.is_ancestor_of(&later).unwrap_err().is_transient());
    }
}
