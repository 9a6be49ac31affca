//! Everything that outlives a request: records, and the blobs that they name.
//!
//! A blob is durable before a record names it, and a request's records change in one transaction.
//! So a crash leaves at worst a file that nothing names, which is swept away later. Every call
//! blocks.
//!
//! This is a part of `assimilo`, and its interface is not stable.

mod analyses;
mod archive;
mod array;
mod blob;
mod bundle;
mod cluster;
mod described;
mod embedded;
mod ensembles;
mod error;
mod evidence;
mod forecasts;
mod grids;
mod groups;
mod inputs;
mod objects;
mod observations;
mod outages;
mod records;
mod runtime;
mod scope;
mod sessions;
mod shelf;
mod uploads;
mod uses;

use std::path::Path;
use std::sync::Arc;

pub use analyses::{Analysis, Attempt, JobId, PhaseCost, Products, Request, Status};
pub use array::{ArrayReader, ArrayWriter, NewArray};
use blob::Destination;
pub use blob::{Blob, BlobReader, BlobWriter, Draft};
use cluster::Cluster;
pub use cluster::{Address, Deadline, Nats, NatsOptions, REQUEST_TIMEOUT};
pub use described::Described;
use embedded::Embedded;
pub use ensembles::{Ensemble, Kind, Slot};
pub use error::{Code, Error, Result, disk};
pub use evidence::Evidence;
pub use forecasts::{ForecastOutline, ForecastSlot, NewForecast};
pub use groups::{Geometry, Part};
pub use inputs::{Inputs, Loaded};
use objects::Objects;
pub use objects::{Location, Patience};
pub use observations::SetPart;
pub use records::Range;
use records::{Durability, Txn};
pub use scope::Scope;
pub use sessions::{GridSpec, GroupSpec, Session, check_name};
pub use shelf::FileShelf;
pub use uploads::Upload;

pub struct Store(Backend);

enum Backend {
    Embedded(Box<Embedded>),
    Cluster(Box<Cluster>),
}

/// What sending something did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    /// The same thing was there already.
    Unchanged,
    Replaced,
    Created,
}

impl Store {
    /// Opens the data directory, making or migrating it as needed.
    pub fn open(root: &Path) -> Result<Self> {
        Ok(Self(Backend::Embedded(Embedded::open(root)?.into())))
    }

    /// Joins a cluster, or founds it. Nothing in `scratch` outlives the process.
    pub fn join(address: &Address, scratch: &Path) -> Result<Self> {
        Ok(Self(Backend::Cluster(Cluster::join(address, scratch)?.into())))
    }

    fn cluster(&self) -> Option<&Cluster> {
        match &self.0 {
            Backend::Embedded(_) => None,
            Backend::Cluster(cluster) => Some(cluster),
        }
    }

    /// The connection, if this is a cluster's store.
    pub fn nats(&self) -> Option<&Arc<Nats>> {
        self.cluster().map(Cluster::nats)
    }

    /// Fails if the store does not answer.
    pub fn check(&self) -> Result<()> {
        self.cluster().map_or_else(|| self.sessions("", Range::FIRST).map(drop), Cluster::check)
    }

    /// Removes what a cluster's dead processes left. A data directory is swept when it is opened.
    pub fn sweep(&self) -> Result<()> {
        self.cluster().map_or(Ok(()), Cluster::sweep)
    }

    /// Does what was put off, before the process ends.
    pub fn close(&self) {
        self.cluster().into_iter().for_each(Cluster::close);
    }

    fn arrays(&self) -> &Arc<Objects> {
        match &self.0 {
            Backend::Embedded(embedded) => embedded.arrays(),
            Backend::Cluster(cluster) => &cluster.arrays,
        }
    }

    /// Starts a blob for a record to name.
    pub fn blob_writer(&self) -> BlobWriter {
        let destination = self.cluster().map_or(Destination::BySize, |_| Destination::Objects);
        BlobWriter::new(self.arrays().clone(), destination)
    }

    /// Starts a blob that will only be read back, and so is never synced.
    pub fn scratch_writer(&self) -> BlobWriter {
        BlobWriter::new(self.arrays().clone(), Destination::Scratch)
    }

    /// Where to make files with no name, for what is too large to hold in memory.
    pub fn scratch(&self) -> &Path {
        &self.arrays().scratch
    }

    pub fn draft(&self, bytes: &[u8]) -> assimilo_model::Result<Draft> {
        let mut writer = self.blob_writer();
        writer.push(bytes)?;
        writer.finish()
    }

    /// Reads a session at one moment. Every other request may have to wait, so open blobs here and
    /// read them afterwards.
    pub fn read<T>(&self, session: &str, work: impl FnOnce(&Scope) -> Result<T>) -> Result<T> {
        self.view(session, |txn| work(&Scope::of(txn, session)?))
    }

    /// Changes a session, durably and all at once. Drafts that no record then names are deleted.
    /// In a cluster `work` runs again if another change comes first.
    fn write<T>(
        &self,
        session: &str,
        drafts: Vec<Draft>,
        work: impl Fn(&Scope) -> Result<T>,
    ) -> Result<T> {
        self.commit(session, Durability::Synced, drafts, |txn| work(&Scope::of(txn, session)?))
    }

    /// As [`Self::write`], for a change that must go through on a full disk.
    fn write_even_if_full<T>(
        &self,
        session: &str,
        work: impl Fn(&Scope) -> Result<T>,
    ) -> Result<T> {
        let change = || self.write(session, Vec::new(), &work);
        match &self.0 {
            Backend::Embedded(embedded) => embedded.even_if_full(change),
            Backend::Cluster(_) => change(),
        }
    }

    fn view<T>(&self, session: &str, work: impl FnOnce(&Txn) -> Result<T>) -> Result<T> {
        match &self.0 {
            Backend::Embedded(embedded) => embedded.view(work),
            Backend::Cluster(cluster) => cluster.view(session, work),
        }
    }

    fn commit<T>(
        &self,
        session: &str,
        durability: Durability,
        drafts: Vec<Draft>,
        work: impl Fn(&Txn) -> Result<T>,
    ) -> Result<T> {
        // Behind `dyn`, so that the backends are compiled once and not for each caller.
        let mut result = None;
        let run = &mut |txn: &Txn| work(txn).map(|latest| result = Some(latest));
        match &self.0 {
            Backend::Embedded(embedded) => embedded.commit(durability, drafts, run)?,
            Backend::Cluster(cluster) => cluster.commit(session, drafts, run)?,
        }
        Ok(result.expect("a commit has run its work"))
    }

    /// Gives a damaged blob the draft's bytes.
    fn mend(&self, blob: &Blob, draft: &Draft) -> Result<()> {
        match &self.0 {
            Backend::Embedded(embedded) => embedded.mend(blob, draft),
            Backend::Cluster(cluster) => cluster.mend(blob, draft),
        }
    }
}
