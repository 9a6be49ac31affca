//! The subjects in a stream, which NATS lists in order, 100,000 to a page.

use std::collections::{BTreeMap, BTreeSet};

use async_nats::jetstream::response::Response;
use async_nats::jetstream::stream::ClusterInfo;
use serde::Deserialize;

use super::nats::{Deadline, Nats, RETRY_PAUSE};
use crate::error::Result;

/// A page is asked for by its offset, so subjects that go meanwhile move others out of it. Pages
/// therefore overlap by this many, and one that does not reach back to the last starts it all again.
const OVERLAP: usize = 1000;

/// It has every subject that was there throughout.
#[derive(Default)]
pub struct Listing {
    pub subjects: BTreeSet<String>,
    /// The stream's last sequence number, as its oldest page saw it.
    pub revision: u64,
}

#[derive(Deserialize)]
struct Page {
    total: usize,
    state: State,
    cluster: Option<ClusterInfo>,
}

#[derive(Deserialize)]
struct State {
    last_seq: u64,
    #[serde(default)]
    subjects: BTreeMap<String, u64>,
}

#[derive(Debug, PartialEq)]
enum Step {
    Done,
    GoOnFrom(usize),
    StartAgain,
}

impl Listing {
    fn add(&mut self, offset: usize, Page { total, state, .. }: Page) -> Step {
        if offset == 0 {
            *self = Self { subjects: BTreeSet::new(), revision: state.last_seq };
        } else if state.subjects.keys().next().is_none_or(|own| Some(own) > self.subjects.last()) {
            return Step::StartAgain;
        }
        let length = state.subjects.len();
        self.subjects.extend(state.subjects.into_keys());
        self.revision = self.revision.min(state.last_seq);
        match length {
            _ if offset + length >= total => Step::Done,
            0..=OVERLAP => Step::StartAgain,
            _ => Step::GoOnFrom(offset + length - OVERLAP),
        }
    }
}

impl Nats {
    /// Those that match `filter`.
    pub async fn subjects(
        &self,
        stream: &str,
        filter: &str,
        deadline: Deadline,
    ) -> Result<Listing> {
        let (mut listing, mut offset) = (Listing::default(), 0);
        loop {
            let page = deadline.retry(|| self.page(stream, filter, offset)).await?;
            offset = match listing.add(offset, page) {
                Step::Done => return Ok(listing),
                Step::GoOnFrom(next) => next,
                Step::StartAgain => {
                    deadline.pause(RETRY_PAUSE, "its list of keys keeps changing").await?;
                    0
                }
            };
        }
    }

    async fn page(
        &self,
        stream: &str,
        filter: &str,
        offset: usize,
    ) -> Result<Page, async_nats::Error> {
        let request = serde_json::json!({"subjects_filter": filter, "offset": offset});
        match self.jetstream.request(format!("STREAM.INFO.{stream}"), &request).await? {
            Response::Err { error } => Err(error.into()),
            // A stream with no leader is described by any replica, however far behind.
            Response::Ok(Page { cluster: Some(group), .. }) if group.leader.is_none() => {
                Err(format!("stream {stream} has no leader").into())
            }
            Response::Ok(page) => Ok(page),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From a stream that has the subjects from `first` to 8,000, and pages of 5,000.
    fn page(first: usize, offset: usize) -> Page {
        let names = (first..8000).skip(offset).take(5000);
        let subjects = names.map(|number| (format!("{number:04}"), 1)).collect();
        Page { total: 8000 - first, state: State { last_seq: 1, subjects }, cluster: None }
    }

    #[test]
    fn subjects_that_go_between_two_pages_hide_no_others() {
        for gone in [0, 1, OVERLAP - 1, OVERLAP, OVERLAP + 1, 7000] {
            let mut listing = Listing::default();
            assert_eq!(listing.add(0, page(0, 0)), Step::GoOnFrom(4000));
            let step = listing.add(4000, page(gone, 4000));
            if gone < OVERLAP {
                assert_eq!((step, listing.subjects.len()), (Step::Done, 8000));
            } else {
                assert_eq!(step, Step::StartAgain);
            }
        }
    }
}
